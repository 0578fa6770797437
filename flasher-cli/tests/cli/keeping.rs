//! No command loses a backup, or writes to a file that it reads.

use std::fs::{self, File};

use crate::user::{User, ran};

#[test]
fn a_backup_keeps_what_its_name_held_unless_that_is_the_same() {
    let user = User::new();
    user.write("cal.hex", "first");
    let document = user.run("read --bus sim --eeprom -o cal.hex --json").exits(0).json();
    assert!(document["warnings"].to_string().contains("cal.1.hex"), "{document}");
    let eeprom = user.read("cal.hex");
    user.run("read --bus sim --eeprom -o cal.hex").exits(0);
    assert_eq!(user.files(), ["app.hex", "cal.1.hex", "cal.hex"]);

    user.run("read --bus sim -o cal.hex").exits(0).says("cal.2.hex");
    assert_eq!((user.text("cal.1.hex"), user.read("cal.2.hex")), ("first".into(), eeprom));
}

#[test]
fn a_trace_replaces_only_a_trace() {
    let user = User::new();
    let backup = user.take_released("eeprom-backup.bin");
    fs::hard_link(user.path("eeprom-backup.bin"), user.path("log")).unwrap();
    user.run("info --bus sim --trace log").exits(0).says("log.1");
    user.run("info --bus sim --trace log").exits(0);
    assert_eq!(user.files(), ["app.hex", "eeprom-backup.bin", "log", "log.1"]);
    assert!(user.read("log.1") == backup && user.read("eeprom-backup.bin") == backup);
    assert!(user.text("log").contains(" sim 61F#"));
}

#[test]
fn a_build_keeps_whatever_may_be_a_backup() {
    let user = User::new();
    user.take_released("test-key.pem");
    let sign = "sign app.hex --chip at90can64 --device MiHV";
    for line in [
        &format!("{sign} --version 1 --detached"),
        "bootloader --chip at90can64",
        "bootloader --chip at90can128",
        "seal app.hex --chip at90can64",
        "seal app.hex --chip at90can64",
    ] {
        user.run(&format!("{line} -o out.hex")).exits(0);
    }
    assert_eq!(user.files(), ["app.hex", "out.hex", "test-key.pem"]);

    for name in ["eeprom-backup.hex", "eeprom-backup.bin", "flash-backup.bin", "sealed.hex"] {
        let (backup, kept) = (user.take_released(name), name.replace('.', ".1."));
        user.run(&format!("seal app.hex --chip at90can64 -o {name}")).exits(0).says(&kept);
        assert!(user.read(&kept) == backup, "{name}");
    }
    let builds = [&format!("{sign} --version 1 --key test-key.pem"), "bootloader --chip at90can64"];
    for (number, line) in builds.iter().enumerate() {
        user.run(&format!("read --bus sim -o module{number}.hex")).exits(0);
        let backup = user.read(&format!("module{number}.hex"));
        user.run(&format!("{line} -o module{number}.hex")).exits(0);
        assert!(user.read(&format!("module{number}.1.hex")) == backup, "{line}");
    }
}

#[test]
fn an_input_is_known_under_any_name() {
    let user = User::new();
    let before = user.read("app.hex");
    fs::hard_link(user.path("app.hex"), user.path("twin")).unwrap();
    user.run("flash app.hex --bus sim --trace twin").exits(2).says("overwritten");
    user.run("seal twin --chip at90can64 -o app.hex").exits(2).says("overwritten");

    let open = || File::options().read(true).append(true).open(user.path("twin")).unwrap();
    ran(user.command("seal - --chip at90can64 -o app.hex").stdin(open())).exits(2);
    ran(user.command("flash - --bus sim --trace app.hex").stdin(open())).exits(2);
    ran(user.command("seal app.hex --chip at90can64 -o -").stdout(open())).exits(2);
    assert!(user.read("app.hex") == before);
    assert_eq!(user.files(), ["app.hex", "twin"]);
}
