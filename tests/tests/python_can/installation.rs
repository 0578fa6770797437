//! What is missing or wrong before a channel is open.

use std::fs;
use std::process::Command;

use elmbflash_tests::python;

use crate::VENDORS;
use crate::bench::{Bench, assert_has};

fn failure(bench: &mut Bench, command: &mut Command) -> String {
    bench.finish(command.spawn().unwrap(), 4)
}

#[test]
fn without_python_only_the_buses_that_need_it_fail() {
    let mut bench = Bench::new();
    let without = |line| {
        let mut command = bench.plain(line);
        command.env_remove("ELMBFLASH_PYTHON").env("PATH", bench.path("empty"));
        command
    };
    let (mut vendor, mut simulated) = (without("scan -b kvaser:0"), without("scan -b sim"));
    assert_has(&failure(&mut bench, &mut vendor), &["no Python", "ELMBFLASH_PYTHON"]);
    bench.finish(simulated.spawn().unwrap(), 0);
    for wrong in ["/no/python", "false"] {
        let text = failure(&mut bench, vendor.env("ELMBFLASH_PYTHON", wrong).env("PATH", "/bin"));
        assert_has(&text, &[&format!("cannot run {wrong} (ELMBFLASH_PYTHON)")]);
    }
}

#[test]
fn a_python_without_python_can_is_named_or_passed_over() {
    let mut bench = Bench::new();
    let status = python().args(["-m", "venv", "--without-pip"]).arg(bench.path("bare")).status();
    assert!(status.unwrap().success());
    let mut command = bench.command("", "info --node 31 --bus kvaser:0");
    command.env_remove("ELMBFLASH_PYTHON").env("PATH", bench.path("bare/bin"));
    let words = ["python3 cannot import python-can", "python3 -m pip install"];
    assert_has(&failure(&mut bench, &mut command), &words);

    fs::remove_file(bench.path("bare/bin/python3")).unwrap();
    let interpreter = fs::canonicalize(bench.path("bare/bin/python")).unwrap();
    fs::remove_file(bench.path("bare/bin/python")).unwrap();
    std::os::unix::fs::symlink(interpreter, bench.path("bare/bin/python3")).unwrap();
    let good = std::path::Path::new(python().get_program()).parent().unwrap().to_owned();
    command.env("PATH", std::env::join_paths([bench.path("bare/bin"), good]).unwrap());
    bench.finish(command.spawn().unwrap(), 0);
}

#[test]
fn each_vendors_missing_driver_is_named_as_that() {
    for vendor in VENDORS {
        let mut bench = Bench::new();
        let mut command = bench.plain(&format!("scan --bus {vendor}:0"));
        let words = [&format!("cannot load the driver for {vendor}"), "help: install "];
        assert_has(&failure(&mut bench, &mut command), &words);
    }
}

#[test]
fn a_wrong_interface_channel_or_rate_is_named_as_that() {
    let mut bench = Bench::new();
    assert_has(&bench.run("", "scan --bus python-can:peak:0", 4), &["no interface `peak`", "pcan"]);
    assert_has(&bench.run("", "scan --bus kvaser:7", 4), &["no channel 7", "elmbflash buses"]);
    assert_has(&bench.run("", "scan --bus pcan:0 --bitrate 200k", 4), &["no setting for 200000"]);
}

#[test]
fn a_channel_stays_text_and_the_current_folder_is_not_imported_from() {
    let mut bench = Bench::new();
    for module in ["can", "queue", "__future__", "linecache", "serial"] {
        fs::write(bench.path(&format!("{module}.py")), "open('imported', 'w')").unwrap();
    }
    let channel = "-c'\";$(>made)`>made`é:x";
    bench.run("", &format!("scan --bus kvaser:{channel}"), 4);
    assert_eq!(bench.openings()[0]["channel"], channel);
    assert!(!bench.path("made").exists() && !bench.path("imported").exists());
}
