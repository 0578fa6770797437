//! What scripts rely on: exit codes, JSON, and which stream gets what.

use crate::user::{Ran, User, ran};

#[test]
fn the_first_command_of_the_readme_prints_one_line_and_says_that_it_is_simulated() {
    let demo = concat!(env!("CARGO_MANIFEST_DIR"), "/../images/prebuilt/demo.hex");
    let ran = Ran::from(User::new().command("flash --bus sim").arg(demo).output().unwrap());
    let ran = ran.exits(0).prints("node 31 (simulated): flashed").prints("verified and running");
    assert_eq!(ran.stdout.lines().count(), 1);
    assert_eq!(ran.stderr.lines().count(), 1, "no progress without a terminal: {ran:?}");
}

#[cfg(unix)]
#[test]
fn a_terminal_gets_a_progress_bar_unless_it_is_dumb() {
    use std::io::Read;

    use serialport::{SerialPort, TTYPort};

    let user = User::new();
    for (kind, has_bar) in [(Some("xterm"), true), (None, true), (Some("dumb"), false)] {
        let (mut screen, terminal) = TTYPort::pair().unwrap();
        let stderr = std::fs::File::options().write(true).open(terminal.name().unwrap()).unwrap();
        let mut command = user.command("flash app.hex --bus sim");
        command.stderr(stderr).env_remove("TERM").envs(kind.map(|kind| ("TERM", kind)));
        let mut child = command.stdout(std::process::Stdio::null()).spawn().unwrap();
        let (mut shown, mut has_ended) = (Vec::new(), false);
        while !has_ended {
            has_ended = child.try_wait().unwrap().is_some();
            // It ends with a time-out whenever the terminal is quiet.
            let _ = screen.read_to_end(&mut shown);
        }
        assert!(child.wait().unwrap().success());
        let shown = String::from_utf8(shown).unwrap();
        assert_eq!(shown.contains("node 31: writing ["), has_bar, "{kind:?}: {shown}");
    }
}

#[test]
fn each_protocol_can_be_chosen() {
    let user = User::new();
    for (choice, used) in [("auto", "stream"), ("elmb", "elmb"), ("block", "block")] {
        let document = user.run(&format!("flash app.hex --bus sim --json --protocol {choice}"));
        let document = document.exits(0).json();
        assert_eq!(document["simulated"], true);
        let module = &document["modules"][0];
        assert_eq!((&module["protocol"], &module["length"]), (&used.into(), &702.into()));
    }
}

#[test]
fn each_class_of_failure_has_its_exit_code_and_its_json() {
    let user = User::new();
    user.write("cut.hex", ":020000000C945E\n");
    user.make_image("huge.hex", 70_000);
    for (line, code, kind) in [
        ("seal app.hex --chip at90can64 -o nowhere/out.hex", 1, "output"),
        ("flash app.hex", 2, "usage"),
        ("flash app.hex --bus sim --node 0", 2, "usage"),
        ("flash app.hex --bus sim --all", 2, "usage"),
        ("flash app.hex --bus sim --stream-id 200", 2, "usage"),
        ("flash app.hex --bus slcan:./absent", 2, "usage"),
        ("frobnicate", 2, "usage"),
        ("flash cut.hex --bus slcan:./absent --node 1", 3, "image"),
        ("flash app.hex --bus slcan:./absent --node 1 --key absent.pem", 3, "image"),
        ("flash huge.hex --bus sim", 3, "image"),
        ("flash app.hex --bus slcan:./absent --node 1", 4, "bus"),
        ("flash app.hex --bus sim --node 5", 5, "module"),
        ("flash app.hex --bus sim --device Other", 5, "module"),
        ("verify app.hex --bus sim", 6, "mismatch"),
    ] {
        assert_eq!(user.run(line).exits(code).says("error: ").stdout, "", "{line}");
        let error = &user.run(&format!("{line} --json")).exits(code).json()["error"];
        assert_eq!(error["kind"], kind, "{line}");
        assert!(error["message"] != "" && error["help"] != "", "{line}");
    }
}

#[test]
fn options_may_precede_the_command_and_the_bus_may_come_from_the_environment() {
    let user = User::new();
    assert_eq!(user.run("--json --bus sim --node 31 info").exits(0).json()["name"], "MiHV");
    let from_environment = user.command("info").env("ELMBFLASH_BUS", "sim").output().unwrap();
    Ran::from(from_environment).exits(0).prints("MiHV");
}

#[test]
fn an_option_before_the_command_may_be_short_and_its_value_may_be_a_commands_name() {
    let user = User::new();
    for options in ["-b sim", "-bsim", "-n 31 -b=sim", "--trace scan -b sim", "--trace=info -b sim"]
    {
        let document = user.run(&format!("{options} info --json")).exits(0).json();
        assert_eq!(document["name"], "MiHV", "{options}");
    }
    user.run("-o seal --chip at90can64 seal app.hex").exits(0);
    user.run("--version 1 --device sign --detached -o sign sign seal --chip at90can64").exits(0);
    assert_eq!(user.files(), ["app.hex", "info", "scan", "seal", "sign"]);
    user.run("--version flash").exits(0).prints(env!("CARGO_PKG_VERSION"));
    user.run("--bus sim --nod 31 info").exits(2).says("--node");
}

#[test]
fn closed_pipes_do_not_stop_an_update() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let user = User::new();
    for line in ["flash app.hex --bus sim", "completions bash", "--help"] {
        let mut command = user.command(line);
        command.stdout(writer.try_clone().unwrap()).stderr(writer.try_clone().unwrap());
        assert_eq!(command.status().unwrap().code(), Some(0), "{line}");
    }
}

#[test]
fn completions_and_the_version_are_printed() {
    let user = User::new();
    for shell in ["bash", "zsh", "fish", "powershell"] {
        user.run(&format!("completions {shell}")).exits(0).prints("set-node-id").prints("max-load");
    }
    user.run("--version").exits(0).prints(env!("CARGO_PKG_VERSION"));
}

#[test]
fn the_reference_names_every_command_and_option() {
    let reference = include_str!("../../../docs/commands.md");
    let user = User::new();
    let help = user.run("--help").exits(0).stdout;
    let list = help.lines().take_while(|line| *line != "Options:");
    let entries = list.filter(|line| line.starts_with("  "));
    let commands: Vec<_> = entries.filter_map(|line| line.split_whitespace().next()).collect();
    assert!(commands.contains(&"flash"));
    for command in commands.into_iter().filter(|&command| command != "help") {
        assert!(reference.contains(&format!("## {command}\n")), "{command}");
        let help = user.run(&format!("{command} --help")).exits(0).stdout;
        let words = help.split(|letter: char| !letter.is_ascii_lowercase() && letter != '-');
        for option in words.filter(|word| word.starts_with("--")) {
            assert!(reference.contains(option), "{command} {option}");
        }
    }
}

#[test]
fn an_empty_variable_is_unset_and_a_wrong_one_is_named() {
    let user = User::new();
    let with = |variable, value, line| ran(user.command(line).env(variable, value));
    for empty in ["", " "] {
        with("ELMBFLASH_BITRATE", empty, "info --bus sim").exits(0);
        with("ELMBFLASH_BUS", empty, "info").exits(2).says("no bus is named");
    }
    with("ELMBFLASH_BITRATE", "fast", "info --bus sim").exits(2).says("from ELMBFLASH_BITRATE");
    user.run("info --bus sim --bitrate=").exits(2);
}

#[test]
fn only_scans_help_offers_to_find_the_bit_rate() {
    let user = User::new();
    user.run("scan --help").exits(0).prints("auto to find it");
    assert!(!user.run("rollout --help").exits(0).stdout.contains("auto to find it"));
}
