//! Text from elsewhere stays text, and a terminal may go away.

use crate::rack::{Rack, module};
use crate::user::{Ran, User, ran};

/// Each character is followed by a letter, so that trimming takes none away.
const HOSTILE: &str =
    "a\x1b[2Jb\u{9B}c\x7Fd\u{202E}e\u{2066}f\u{200B}g\u{2028}h\ri\u{E0041}j\nerror: forged";

#[track_caller]
fn assert_harmless(ran: &Ran) {
    let shown = format!("{}\n{}", ran.stdout, ran.stderr);
    let is_plain = |character: char| matches!(character, ' '..='~' | '\n' | '\u{FFFD}');
    assert!(shown.chars().all(is_plain), "{ran:#?}");
    assert!(!shown.lines().any(|line| line.trim().starts_with("error: forged")), "{ran:#?}");
}

#[test]
fn arguments_are_escaped_in_errors() {
    let user = User::new();
    for (line, prefix) in [
        ("", ""),
        ("inspect", ""),
        ("inspect app.hex", "--"),
        ("inspect app.hex", "--chip="),
        ("info --bus sim --node", ""),
        ("info --node 1", "-bslcan:./"),
        ("flash app.hex --bus sim --device", ""),
        ("seal app.hex --chip at90can64 -o", "nowhere/"),
    ] {
        for json in ["", "--json"] {
            let ran =
                ran(user.command(&format!("{json} {line}")).arg(format!("{prefix}{HOSTILE}")));
            assert_harmless(&ran.says("\\u{202e}"));
        }
    }
    for line in ["info", "info --help"] {
        assert_harmless(&ran(user.command(line).env("ELMBFLASH_BITRATE", HOSTILE)));
    }
}

#[cfg(unix)]
#[test]
fn a_files_name_is_escaped_in_results_and_whole_in_json() {
    let user = User::new();
    for line in ["bootloader --chip at90can64 -o", "seal app.hex --chip at90can64 -o", "inspect"] {
        assert_harmless(&ran(user.command(line).arg(HOSTILE)).exits(0).prints("\\u{202e}"));
    }
    let ran = ran(user.command("inspect --json").arg(HOSTILE)).exits(0).prints("\\u202e");
    assert_harmless(&ran);
    assert_eq!(ran.json()["file"], HOSTILE);
}

#[test]
fn names_from_modules_and_manifests_are_escaped() {
    let user = User::new();
    let mut rack = Rack::new([module(31).name("\x1b[2J\u{202E}\nerror: forged")]);
    for line in ["scan --node 31", "info --node 31", "flash app.hex --node 31 --device MiHV"] {
        for json in ["", "--json"] {
            let ran = rack.run(&user, &format!("{line} {json}"));
            assert_harmless(&ran);
            assert!((ran.stdout + &ran.stderr).contains("[2J"), "{line}");
        }
    }
    user.take_released("test-key.pem");
    let sign =
        "sign app.hex --chip at90can64 --key test-key.pem -o out --device Mi\u{202E}HV --version 1";
    for line in [sign, "inspect out", "inspect out --json", "flash out --bus sim"] {
        let ran = user.run(line);
        assert_harmless(&ran);
        assert!((ran.stdout + &ran.stderr).contains("202e"), "{line}");
    }
}

#[cfg(unix)]
#[test]
fn an_update_succeeds_on_a_terminal_that_has_hung_up() {
    use std::io::Write;

    use serialport::{SerialPort, TTYPort};

    let (screen, terminal) = TTYPort::pair().unwrap();
    let mut gone = std::fs::File::options().write(true).open(terminal.name().unwrap()).unwrap();
    drop((screen, terminal));
    // Another test's child holds the other end until it has started its program.
    while gone.write_all(b".").is_ok() {
        std::thread::yield_now();
    }
    let user = User::new();
    for line in ["flash app.hex --bus sim", "flash app.hex --bus sim --json"] {
        let mut command = user.command(line);
        command.stdout(gone.try_clone().unwrap()).stderr(gone.try_clone().unwrap());
        assert_eq!(command.status().unwrap().code(), Some(0), "{line}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_not_taken_for_a_closed_terminal() {
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    ran(User::new().command("inspect app.hex").stdout(full)).exits(1).says("cannot write");
}
