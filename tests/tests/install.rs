//! `cargo install` gives a binary that works outside the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use elmbflash_tests::firmware::repository;
use tempfile::TempDir;

/// The crates that are published with the binary's.
const LIBRARIES: [&str; 7] = [
    "elmbflash-protocol",
    "elmbflash-bootloader",
    "elmbflash-images",
    "elmbflash-flasher",
    "elmbflash-rollout",
    "elmbflash-simulator",
    "elmbflash-emulator",
];

#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn program(name: impl AsRef<Path>, folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(name.as_ref());
    command.args(arguments.split_whitespace()).current_dir(folder);
    command
}

/// Installs into `home`. It reuses the tests' build of other people's crates, and saves time by not
/// optimising ours.
fn cargo_install(home: &Path) -> Command {
    let mut cargo = program(env!("CARGO"), home, "install --debug --root . --target-dir target");
    cargo.env("CARGO_BUILD_BUILD_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap());
    cargo.args(["--config=profile.dev.opt-level=2", "--config=profile.dev.debug=false"]);
    for name in LIBRARIES.into_iter().chain(["elmbflash"]) {
        cargo.arg(format!("--config=profile.dev.package.{name}.opt-level=0"));
    }
    cargo
}

fn assert_works(home: &Path) {
    let elmbflash =
        |arguments: &str| run(&mut program(home.join("bin/elmbflash"), home, arguments));
    fs::copy(repository("images/prebuilt/demo.hex"), home.join("demo.hex")).unwrap();
    assert!(elmbflash("flash demo.hex --bus sim").contains("verified and running"));

    let line = "bootloader --chip at90can128 --clock 16MHz --bitrate 500k -o";
    assert!(elmbflash(&format!("{line} installed.hex")).contains("avrdude"));
    run(elmbflash_tests::elmbflash().args(line.split(' ')).arg(home.join("built.hex")));
    let [installed, built] = ["installed.hex", "built.hex"].map(|name| fs::read(home.join(name)));
    assert!(installed.unwrap() == built.unwrap(), "the embedded bootloaders differ");

    // tests/kits builds and runs the projects that the checkout's program writes.
    for language in ["c", "rust"] {
        let line = format!("new --language {language} --chip at90can64 --device Pump");
        let [installed, built] = ["installed", "built"].map(|it| format!("{it}-{language}"));
        elmbflash(&format!("{line} {installed}"));
        run(elmbflash_tests::elmbflash().args(line.split(' ')).arg(home.join(&built)));
        run(&mut program("diff", home, &format!("-r {installed} {built}")));
    }
}

#[test]
fn from_a_git_url() {
    let home = TempDir::new().unwrap();
    // Cargo keeps a clone for each URL and a checkout for each commit, so neither varies needlessly.
    let origin = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("elmbflash.git");
    let git = |arguments| {
        let mut git = program("git", &repository(""), arguments);
        git.env("GIT_DIR", &origin).env("GIT_WORK_TREE", ".").env("GIT_CONFIG_GLOBAL", "/dev/null");
        git.env_remove("GIT_INDEX_FILE");
        for role in ["AUTHOR", "COMMITTER"] {
            git.env(format!("GIT_{role}_NAME"), "test").env(format!("GIT_{role}_EMAIL"), "");
            git.env(format!("GIT_{role}_DATE"), "2000-01-01T00:00:00Z");
        }
        run(&mut git)
    };
    let _ = fs::remove_dir_all(&origin);
    for step in ["init", "add --all", "commit --message sources"] {
        git(step);
    }

    let url = format!("file://{}", origin.display());
    run(cargo_install(home.path()).args(["--locked", "--git", &url, "elmbflash"]));
    fs::remove_dir_all(origin).unwrap();
    assert_works(home.path());
}

#[test]
fn from_packaged_crates() {
    let [home, crates] = [(); 2].map(|()| TempDir::new().unwrap());
    let package = "package --workspace --exclude elmbflash-tests --no-verify --allow-dirty";
    run(program(env!("CARGO"), &repository(""), package)
        .args(["--offline", "--target-dir"])
        .arg(crates.path()));
    let unpack = |name: &str| {
        let folder = format!("{name}-{}", env!("CARGO_PKG_VERSION"));
        run(&mut program("tar", crates.path(), &format!("xf package/{folder}.crate")));
        crates.path().join(folder)
    };

    let mut install = cargo_install(home.path());
    install.args(["--offline", "--path"]).arg(unpack("elmbflash"));
    // Stands in for the registry that they would be published to.
    for name in LIBRARIES {
        install.arg(format!("--config=patch.crates-io.{name}.path={:?}", unpack(name)));
    }
    run(&mut install);
    crates.close().unwrap();
    assert_works(home.path());
}
