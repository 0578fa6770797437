//! Files on stdin and stdout.

use std::fs::File;

use crate::user::{User, ran};

const SEAL: &str = "seal app.hex --chip at90can64";
const SIGN: &str = "sign app.hex --chip at90can64 --device MiHV --version 1.0.0";

#[test]
fn a_dash_reads_stdin() {
    let user = User::new();
    for name in ["app.hex", "sealed.bin", "signed.hex", "test-key.pem", "test-key.pub.pem"] {
        user.take_released(name);
    }
    let run =
        |line: &str, name| ran(user.command(line).stdin(File::open(user.path(name)).unwrap()));
    run("flash - --bus sim", "sealed.bin").exits(0).prints("79FAh");
    run("flash signed.hex --from - --bus sim", "app.hex").exits(0);
    run("inspect signed.hex --key -", "test-key.pub.pem").exits(0).prints("good");
    let signed = run(&format!("{SIGN} --key - -o -"), "test-key.pem").exits(0);
    assert!(signed.stdout == user.text("signed.hex"));
    run("inspect - --key -", "test-key.pub.pem").exits(2).says("twice");
    user.run("inspect -").exits(3).says("stdin: the file is empty");
    assert!(!user.path("-").exists());
}

#[test]
fn stdout_carries_the_file_alone() {
    let user = User::new();
    let names: &[&str] = if cfg!(unix) { &["-", "/dev/stdout", "/dev/fd/1"] } else { &["-"] };
    for line in [SEAL, "bootloader --chip at90can64", "read --bus sim --eeprom"] {
        user.run(&format!("{line} -o out.hex")).exits(0);
        for name in names {
            let piped = user.run(&format!("{line} -o {name}")).exits(0);
            assert!(piped.stdout == user.text("out.hex"), "{line} -o {name}");
            let piped = user.run(&format!("{line} -o {name} --json")).says("\"ok\":true");
            assert!(piped.stdout == user.text("out.hex"), "{line} -o {name} --json");
        }
    }
    assert_eq!(user.run("seal absent --chip at90can64 -o - --json").exits(3).stdout, "");
    let trace = user.run("info --bus sim --trace -").exits(0).says("MiHV").prints("61F#");
    assert!(trace.stdout.lines().all(|line| line.starts_with('(')));
    user.run("read --bus sim -o - --trace -").exits(2).says("stdout");
}

#[cfg(unix)]
#[test]
fn a_file_behind_stdout_is_written_into_and_not_replaced() {
    let user = User::new();
    user.run(&format!("{SEAL} -o sealed.hex")).exits(0);
    std::os::unix::fs::symlink("/dev/stdout", user.path("link")).unwrap();
    for name in ["-", "/dev/stdout", "link", "log"] {
        user.write("log", "before\n");
        let log = File::options().append(true).open(user.path("log")).unwrap();
        ran(user.command(&format!("{SEAL} -o {name}")).stdout(log)).exits(0).says("sealed for");
        assert!(user.text("log") == format!("before\n{}", user.text("sealed.hex")), "{name}");
    }
}

#[test]
fn keygen_prints_only_the_public_key() {
    let user = User::new();
    assert_eq!(user.run("keygen -o -").exits(2).stdout, "");
    let public = user.run("keygen -o key.pem --public -").exits(0).stdout;
    assert!(public.starts_with("-----BEGIN PUBLIC") && public.ends_with("PUBLIC KEY-----\n"));
    assert_eq!(user.files(), ["app.hex", "key.pem"]);
}
