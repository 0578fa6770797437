//! The commands that need no bus, and the care taken with files.

use elmbflash_images::Image;
use elmbflash_protocol::Chip;
use serde_json::json;

use crate::user::User;

#[test]
fn inspect_and_seal_agree_with_the_published_vector() {
    let user = User::new();
    user.write("vector.bin", "123456789");
    let plain = user.run("inspect vector.bin --json").exits(0).json();
    assert_eq!(plain["ranges"], json!([{ "start": 0, "end": 9 }]));
    assert_eq!((&plain["crc"], &plain["sealed_for"]), (&json!(0x29B1), &json!(null)));

    user.run("seal vector.bin --chip AT90CAN64 -o sealed.bin").exits(0).prints("29B1h");
    let section = user.read("sealed.bin");
    assert_eq!(section[..12], *b"123456789\x29\xB1\xFF");
    assert_eq!(section[0xDFFD..], [0x00, 0x0B, 0x00]);
    user.run("inspect sealed.bin").exits(0).prints("29B1h, sealed for the AT90CAN64");
}

#[test]
fn sealing_twice_changes_nothing() {
    let user = User::new();
    user.run("seal app.hex --chip at90can128 -o once.hex").exits(0);
    user.run("seal once.hex --chip at90can128 -o twice.hex").exits(0);
    assert_ne!(user.read("once.hex"), user.read("app.hex"));
    assert_eq!(user.read("once.hex"), user.read("twice.hex"));
}

#[test]
fn inspect_measures_the_image_against_each_chip_and_fails_for_the_one_named() {
    let user = User::new();
    user.make_image("large.hex", 70_000);
    user.run("inspect large.hex").exits(0).prints("too large").prints("fits: 70000 of 122875");
    user.run("inspect large.hex --chip at90can64").exits(3).prints("70000 bytes").says("too large");
}

#[test]
fn a_damaged_file_is_refused_with_its_line() {
    let user = User::new();
    user.write("bad.hex", ":020000000C945E\n:020002000C945D\n:00000001FF\n");
    let document = user.run("inspect bad.hex --json").exits(3).says("bad.hex, line 2").json();
    assert_eq!(document["error"]["line"], 2);
}

#[test]
fn eeprom_data_is_left_out_with_a_warning() {
    let user = User::new();
    user.write("both.hex", ":020000000C945E\n:02000004008179\n:0100000055AA\n:00000001FF\n");
    let document = user.run("flash both.hex --bus sim --json").exits(0).says("warning").json();
    assert!(document["warnings"][0].as_str().unwrap().contains("EEPROM"));
}

#[test]
fn a_whole_chip_dump_needs_its_flag() {
    let user = User::new();
    let mut dump = user.make_image("app.hex", 700);
    dump.resize(0xE000, 0xFF);
    dump.extend([0x0C, 0x94, 0x00, 0x70]);
    user.write("dump.bin", dump);
    user.run("flash dump.bin --bus sim").exits(3).says("--drop-bootloader");
    user.run("flash dump.bin --bus sim --drop-bootloader").exits(0);
}

#[test]
fn no_output_replaces_an_input() {
    let user = User::new();
    let before = user.read("app.hex");
    user.run("seal app.hex --chip at90can64 -o ./app.hex").exits(2).says("overwritten");
    user.run("flash app.hex --bus sim --trace app.hex").exits(2).says("overwritten");
    user.run("read --bus sim -o same --trace ./same").exits(2);
    assert_eq!((user.read("app.hex"), user.files()), (before, vec!["app.hex".into()]));
}

#[test]
fn an_old_trace_outlasts_a_bus_that_does_not_open() {
    let user = User::new();
    user.write("log", "evidence");
    user.run("scan --bus slcan:./absent --trace log").exits(4);
    assert_eq!(user.text("log"), "evidence");
}

#[test]
fn a_bad_backup_path_is_found_before_the_bus_is_opened() {
    let user = User::new();
    for path in ["nowhere/backup.hex", ".", "nowhere/"] {
        user.run(&format!("read --bus slcan:./absent --node 1 -o {path}")).exits(1);
    }
}

#[cfg(unix)]
#[test]
fn a_link_is_written_through_and_stays_a_link() {
    let user = User::new();
    user.write("real.hex", "old");
    std::os::unix::fs::symlink("real.hex", user.path("link.hex")).unwrap();
    user.run("seal app.hex --chip at90can64 -o link.hex").exits(0);
    assert!(user.path("link.hex").is_symlink() && user.text("real.hex").starts_with(':'));
    user.run("seal real.hex --chip at90can64 -o link.hex").exits(2);
}

#[test]
fn bootloader_writes_the_boot_section_and_says_how_to_install_it() {
    let user = User::new();
    let ran = user.run("bootloader --chip at90can128 -o default.hex").exits(0);
    let ran = ran.prints("avrdude").prints("hfuse").prints("lock").says("EESAVE");
    assert!(!ran.stdout.contains("lfuse"), "the clock fuses are the board's");
    let image = Image::read(user.path("default.hex")).unwrap();
    assert_eq!(image.ranges()[0].start, Chip::At90can128.boot_start());

    user.run("bootloader --chip at90can128 --clock 4000000 --bitrate 125000 -o same.hex").exits(0);
    user.run("bootloader --chip at90can128 --clock 16MHz --bitrate 1M -o fast.hex").exits(0);
    assert_eq!(user.read("same.hex"), user.read("default.hex"));
    assert_ne!(user.read("fast.hex"), user.read("default.hex"));

    user.run("bootloader --chip at90can64 --clock 4MHz --bitrate 1M -o no.hex").exits(2);
    user.run("bootloader --chip atmega128 -o no.hex").exits(2);
    assert!(!user.path("no.hex").exists());
}

#[test]
fn what_is_not_for_our_chips_needs_force() {
    let user = User::new();
    user.take_released("eeprom-backup.bin");
    user.write("uno.hex", ":02000000FFCF30\n:02000004008476\n:030000000F951E3B\n:00000001FF\n");
    for (file, words) in [("uno.hex", "ATmega328P"), ("eeprom-backup.bin", "EEPROM backup")] {
        user.run(&format!("flash {file} --bus slcan:./absent --node 1")).exits(3).says(words);
        user.run(&format!("inspect {file}")).exits(3).prints("Size").says("--force");
        let seal = format!("seal {file} --chip at90can64 -o out.hex");
        user.run(&seal).exits(3).says(words);
        user.run(&format!("{seal} --force")).exits(0).says(words);
        user.run(&format!("flash {file} --bus sim --force")).exits(0).says(words);
    }
}

#[test]
fn seal_warns_of_a_length_that_hangs_elmbio() {
    let user = User::new();
    for (size, hangs) in [(0xFFFD, false), (0xFFFE, true)] {
        let mut code = user.make_image("app.hex", size);
        code[100..114].copy_from_slice(b"ELMBio v4.3.3,");
        user.write("app.bin", code);
        for line in ["seal app.bin --chip at90can128 -o out.hex", "inspect app.bin"] {
            let said = user.run(line).exits(0).stderr;
            assert_eq!(said.contains("ELMBio v4.3.3 will never start"), hangs, "{line}: {said}");
        }
    }
}

#[test]
fn eeprom_data_is_not_flashed_unless_forced() {
    let user = User::new();
    let parameters = ":180000000100E80310276400050000000100E8031027640005000000D0";
    user.write("eeprom.a90", format!(":020000020000FC\n{parameters}\n:00000001FF\n"));
    user.run("flash eeprom.a90 --bus sim").exits(3).says("EEPROM").says("--force");
    user.run("flash eeprom.a90 --bus sim --force").exits(0);
}
