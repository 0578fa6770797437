//! `elmbflash test`. The verdicts themselves are tested in tests/tests/releases.

use elmbflash_images::Image;
use serde_json::json;

use crate::user::User;

/// A user who has the demo application as `demo.hex`.
pub fn author() -> User {
    let user = User::new();
    user.write("demo.hex", include_str!("../../../images/prebuilt/demo.hex"));
    user
}

#[test]
fn a_good_image_passes_and_leaves_its_reports() {
    let user = author();
    let line = "test demo.hex --chip at90can64 --run 1s --junit checks.xml --trace bus.log --json";
    let result = user.run(line).exits(0).says("running the image").json();
    assert_eq!((&result["verdict"], &result["name"]), (&json!("pass"), &json!("Demo")));
    let checks = result["checks"].as_array().unwrap();
    let names: Vec<_> = checks.iter().map(|check| check["name"].as_str().unwrap()).collect();
    assert_eq!(names, ["start", "identity", "health", "eeprom", "other-nodes", "hand-back"]);
    assert!(checks.iter().all(|check| check["result"] == "pass"));
    // The demo waits about 20 ms before its boot-up message.
    assert!((0.015..0.05).contains(&result["startup_s"].as_f64().unwrap()), "{result}");
    assert!((2..500).contains(&result["stack_bytes"].as_u64().unwrap()), "{result}");

    assert!(user.text("checks.xml").contains(r#"tests="6" failures="0" errors="0""#));
    assert_eq!(user.text("bus.log").matches(" 72B#00\n").count(), 3, "one boot-up for each start");
}

#[test]
fn a_failure_names_its_check_and_the_option_that_accepts_it() {
    let user = author();
    let line = "test demo.hex --chip at90can64 --run 100ms --device <MiHV> --junit checks.xml";
    user.run(line).exits(3).prints("fail       gives its name").says("--accept name");
    let junit = user.text("checks.xml");
    assert!(junit.contains(r#"failures="1""#) && junit.contains("&lt;MiHV&gt;"), "{junit}");
    user.run(&format!("{line} --accept name")).exits(0).says("warning: it calls itself \"Demo\"");
}

#[test]
fn a_wait_for_the_board_and_a_chip_without_a_model_are_undecided() {
    let user = author();
    // A jump to `sbis PINE, 4` and a jump back to that.
    let code = [0x0C, 0x94, 0x02, 0x00, 0x64, 0x9B, 0xFE, 0xCF, 0xFF, 0xCF];
    user.write("waits.hex", Image::from_flash(&code).to_hex());
    let line = "test waits.hex --chip at90can64 --clock 1MHz --run 1s --force --json";
    let result = user.run(line).exits(7).says("pin PE4").json();
    assert_eq!(result["verdict"], "undecided");
    assert!([4, 6].map(|it| json!(it)).contains(&result["checks"][0]["address"]), "{result}");

    let result = user.run("test demo.hex --chip atmega128 --json").exits(7).json();
    assert_eq!(result["verdict"], "undecided");
}

#[test]
fn bad_input_is_refused_before_the_run() {
    let user = author();
    user.write("large.eep", [0xFF; 4096]);
    for (options, code, words) in [
        ("", 2, "--chip at90can64"),
        ("--chip at90can64 --bitrate 1M", 2, "cannot give 1000 kbit/s"),
        ("--chip at90can64 --accept all", 2, "name, eeprom or faults"),
        ("--chip at90can64 --junit demo.hex", 2, "would be overwritten"),
        ("--chip at90can64 --junit a --trace a", 2, "would be overwritten"),
        ("--chip at90can64 --from missing.hex", 3, "missing.hex"),
        ("--chip at90can64 --eeprom large.eep", 3, "the AT90CAN64's has 2048"),
        ("--chip at90can64 --symbols demo.hex", 3, "does not hold the symbols"),
    ] {
        user.run(&format!("test demo.hex {options}")).exits(code).says(words);
    }
}
