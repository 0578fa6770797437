//! Runs the shell blocks of docs/releasing.md, in order, in a firmware project of one file.

use std::fs;
use std::path::Path;
use std::process::Command;

use elmbflash_tests::elmbflash;
use elmbflash_tests::firmware::repository;

#[test]
fn the_documented_commands_build_sign_and_test() {
    let page = fs::read_to_string(repository("docs/releasing.md")).unwrap();
    let blocks = page.split("```bash\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let project = tempfile::tempdir().unwrap();
    let file = |name| project.path().join(name);
    fs::copy(repository("tests/firmware/release.c"), file("main.c")).unwrap();
    // The command knows an ELF file by its content.
    let old = ["-mmcu=at90can64", "-Os", "-DVERSION=\"MH23\"", "main.c", "-o", "in-service.hex"];
    assert!(Command::new("avr-gcc").args(old).current_dir(&project).status().unwrap().success());

    let binary = elmbflash();
    let folder = Path::new(binary.get_program()).parent().unwrap();
    let path = format!("{}:{}", folder.display(), std::env::var("PATH").unwrap());
    let mut printed = String::new();
    for block in blocks {
        let mut bash = Command::new("bash");
        bash.args(["-e", "-c", block]).current_dir(project.path());
        bash.env("PATH", &path).env("VERSION", "1.4.0");
        // The CI system's secret, once there is a key.
        bash.env(
            "ELMBFLASH_SIGNING_KEY",
            fs::read_to_string(file("release.pem")).unwrap_or_default(),
        );
        let output = bash.output().unwrap();
        assert!(output.status.success(), "{block}\n{}", String::from_utf8_lossy(&output.stderr));
        printed += &String::from_utf8(output.stdout).unwrap();
    }

    for step in ["MiHV 1.4.0", "app.hex: pass on an emulated AT90CAN64", "MiHV MH24"] {
        assert!(printed.contains(step), "no {step:?} in:\n{printed}");
    }
    assert!(fs::read_to_string(file("test.xml")).unwrap().contains(r#"tests="6" failures="0""#));
    assert_eq!(fs::read(file("app-hsm.hex")).unwrap(), fs::read(file("app.hex")).unwrap());
}
