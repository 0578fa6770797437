//! `elmbflash new`. tests/tests/kits builds and runs what it writes.

use crate::user::{User, ran};

const C_PROJECT: &str = "new pump --language c --chip at90can64 --device Pump";

#[test]
fn it_lists_the_files_that_it_wrote_and_fills_every_blank() {
    for (language, source) in [("c", "elmbflash.c"), ("rust", "kit/src/lib.rs")] {
        let user = User::new();
        let options = "--chip AT90CAN128 --device P2 --clock 16MHz --bitrate 1M --json";
        let result = user.run(&format!("new a/b --language {language} {options}")).exits(0).json();
        assert_eq!((&result["language"], &result["clock"]), (&language.into(), &16_000_000.into()));
        let files = result["files"].as_array().unwrap();
        assert!(files.contains(&source.into()));
        for file in files {
            let text = user.text(&format!("a/b/{}", file.as_str().unwrap()));
            let is_blank = |part: &str| part.starts_with(|it: char| it.is_ascii_uppercase());
            assert!(!text.split('@').skip(1).any(is_blank), "{file}");
        }
        let makefile = user.text("a/b/Makefile");
        for line in ["DEVICE = P2", "CHIP = at90can128", "CLOCK = 16000000", "BITRATE = 1000000"] {
            assert!(makefile.lines().any(|it| it == line), "{line}");
        }
    }
}

#[test]
fn it_joins_other_files_but_overwrites_none() {
    let user = User::new();
    std::fs::create_dir(user.path("pump")).unwrap();
    user.write("pump/can.h", "mine");
    user.run(C_PROJECT).exits(1).says("can.h exists");
    assert_eq!(std::fs::read_dir(user.path("pump")).unwrap().count(), 1);

    std::fs::rename(user.path("pump/can.h"), user.path("pump/notes")).unwrap();
    user.run(C_PROJECT).exits(0).prints("make");
    assert_eq!(user.text("pump/notes"), "mine");
}

#[test]
fn a_failed_write_leaves_nothing_behind() {
    let user = User::new();
    user.write("kit", "a file where a folder must go");
    user.run("new . --language rust --chip at90can64 --device Pump").exits(1).says("cannot write");
    user.run(&C_PROJECT.replace("pump", "app.hex")).exits(1).says("cannot write");
    assert_eq!(user.files(), ["app.hex", "kit"]);
}

#[test]
fn settings_that_cannot_work_are_refused_before_anything_is_written() {
    let user = User::new();
    for (settings, cause) in [
        ("--chip atmega128", "ATmega128"),
        ("--chip at90can64 --clock 20MHz", "16 MHz"),
        ("--chip at90can64 --bitrate 1M", "choose a bit rate"),
    ] {
        user.run(&format!("new pump --language c --device Pump {settings}")).exits(2).says(cause);
    }
    let names =
        ["", "a'b", "$(shell x)", "a\"b", "a\nb", "Pümp", "Pump ", "@CHIP@", &"N".repeat(33)];
    for (name, cause) in names.map(|it| (it, "letters")).into_iter().chain([("ReBoot", "boot")]) {
        let mut command = user.command("new pump --language c --chip at90can64 --device");
        ran(command.arg(name)).exits(2).says(cause);
    }
    assert_eq!(user.files(), ["app.hex"]);
}
