//! The bridge lives exactly as long as the command needs it.

use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::bench::{Bench, assert_has, is_running};

fn signal(name: &str, target: &str) {
    let kill = format!("kill -s {name} -- {target}");
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

#[test]
fn it_ends_with_a_killed_command_whatever_the_driver_is_doing() {
    for (fault, sign) in [("", "opened"), ("never-opens", "opened"), ("freezes", "frozen")] {
        let mut bench = Bench::new();
        let mut child = bench.command(fault, "scan --bus kvaser:0").spawn().unwrap();
        bench.await_file(sign);
        let bridge = bench.bridge_id();
        assert!(is_running(&bridge));
        child.kill().unwrap();
        child.wait().unwrap();
        bench.serve_until(|_| !is_running(&bridge));
    }
}

#[test]
fn it_outlasts_ctrl_c_so_that_the_module_is_started_again() {
    let mut bench = Bench::new();
    let mut command = bench.command("", "read --node 31 -o backup.hex --bus kvaser:0");
    let child = command.process_group(0).spawn().unwrap();
    // The flash takes about 600 frames, however many of them each request asks for.
    bench.serve_until(|bus| bus.frame_count() > 150);
    // A service manager signals every process, and a terminal the whole group.
    ["HUP", "TERM", "INT"].iter().for_each(|name| signal(name, &bench.bridge_id()));
    let before = bench.bus.host_frame_count();
    bench.serve_until(|bus| bus.host_frame_count() > before + 1);
    signal("INT", &format!("-{}", child.id()));
    assert_has(&bench.finish(child, 130), &["the flash is unchanged"]);
    assert!(bench.path("closed").exists() && !is_running(&bench.bridge_id()));
}
