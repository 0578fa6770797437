//! The projects that `elmbflash new` writes, from `make` to a rollout.

use std::fs;
use std::path::Path;
use std::process::Command;

use elmbflash_images::Image;
use elmbflash_protocol::{Chip, object};
use elmbflash_tests::firmware::{self, repository};
use elmbflash_tests::{Setup, elmbflash};
use tempfile::TempDir;

use crate::application::{ms, run, running};

struct Project(TempDir);

impl Project {
    /// It lies outside the checkout, in a folder with a space in its name.
    fn new(arguments: &str) -> Self {
        let folder = tempfile::Builder::new().prefix("new project").tempdir().unwrap();
        run(elmbflash().arg("new").arg(folder.path()).args(arguments.split(' ')));
        Self(folder)
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// A shell as a user has it, with `elmbflash` on its path.
    fn shell(&self, script: &str) -> Command {
        let program = elmbflash();
        let programs = Path::new(program.get_program()).parent().unwrap();
        let mut shell = Command::new("bash");
        shell.args(["-ec", script]).current_dir(self.0.path());
        shell.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
        shell.env_remove("VERSION").env_remove("ELMBFLASH_SIGNING_KEY");
        // scripts/firmware has built avr-device's code generator there, which takes minutes.
        shell.env("CARGO_TARGET_DIR", repository("target/firmware"));
        shell
    }

    fn make(&self, arguments: &str) -> Image {
        let output = run(&mut self.shell(&format!("make {arguments}")));
        assert!(!output.contains("warning"), "{output}");
        Image::read(self.0.path().join("app.hex")).unwrap()
    }

    #[track_caller]
    fn assert_fails(&self, script: &str, message: &str) {
        let output = self.shell(script).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && stderr.contains(message), "{stderr}");
    }

    /// Runs the workflow's last script, which signs the image and tests it.
    fn assert_workflow_passes(&self, key: &str) {
        let workflow = self.text(".github/workflows/firmware.yml");
        let (_, rest) = workflow.rsplit_once("run: |\n").unwrap();
        let (script, _) = rest.split_once("      - uses:").unwrap();
        let mut shell = self.shell(script);
        shell.envs([("VERSION", "v1.2.3"), ("TESTFLAGS", "--run 3s --json")]);
        let output = run(shell.env("ELMBFLASH_SIGNING_KEY", key));
        assert!(output.replace(' ', "").contains(r#""verdict":"pass""#), "{output}");
        assert_eq!(output.contains("thrown away"), key.is_empty(), "{output}");
        assert!(run(&mut self.shell("elmbflash inspect signed.hex")).contains("v1.2.3"));
    }

    /// Builds two releases, and replaces the first with the second as the README says.
    fn assert_rolls_out(&self, setup: Setup, device: &str) {
        let old = self.make("");
        let mut rig = running(&setup.holding(&old));
        assert_eq!(rig.read(object::SOFTWARE_VERSION).unwrap(), b"0.1");

        let new = self.make("VERSION=2");
        let readme = self.text("README.md");
        let rollout = readme.lines().find(|line| line.contains("elmbflash rollout")).unwrap();
        let output = rig.serve(|port| {
            let rollout = rollout.replace("can0", &format!("slcan:{port}"));
            self.shell(&format!("{rollout} --node 5 --yes --soak 0 --no-test"))
        });
        assert!(output.status.success(), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stdout).contains(device), "{output:?}");
        rig.assert_holds(&firmware::sealed_section(rig.chip().chip(), &new));
        rig.bus.run_for(ms(10));
        rig.forget_frames();
        assert_eq!(rig.read(object::SOFTWARE_VERSION).unwrap(), b"2");
    }
}

#[test]
fn a_c_project_is_built_tested_and_rolled_out() {
    let project = Project::new("--language c --chip at90can64 --device Pump");
    project.assert_rolls_out(Setup::new(Chip::At90can64), "Pump");
    project.assert_workflow_passes("");
    run(&mut project.shell("make test TESTFLAGS='--run 3s'"));
    project.assert_fails("make BITRATE=250000", "CAN_TIMING does not suit");
    project.assert_fails("make=$(command -v make); PATH=/nonexistent $make", "apt install gcc-avr");
}

#[test]
fn a_rust_project_is_built_tested_and_rolled_out() {
    let board = "--chip at90can128 --clock 8MHz --bitrate 500k";
    let project = Project::new(&format!("--language rust --device Flow-meter {board}"));
    let lock = project.text("Cargo.lock");
    project.assert_rolls_out(Setup::new(Chip::At90can128).at(8_000_000, 500_000), "Flow-meter");
    let key = firmware::test_key();
    fs::write(project.0.path().join("release.pub.pem"), key.public_key().to_pem()).unwrap();
    project.assert_workflow_passes(&key.to_pem());
    assert!(project.text("Cargo.lock") == lock, "templates/rust/app.lock is stale");
    project.assert_fails("make BITRATE=250000", "CAN_TIMING does not suit");
    project.assert_fails("make RUST_BIN=/nonexistent", "nightly --component rust-src");
}

#[test]
fn the_rust_kit_has_the_same_manifest_in_a_project_as_in_the_demo() {
    let [template, demo] =
        ["flasher-cli/templates/rust/kit.toml", "bootloader/at90can/kit/Cargo.toml"]
            .map(|path| fs::read_to_string(repository(path)).unwrap());
    let rest = demo.strip_prefix(&template).expect("the same beginning");
    assert!(rest.lines().all(|line| line.starts_with('#') || line.starts_with("path =")), "{rest}");
}
