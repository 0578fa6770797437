//! Ctrl-C, and a host that dies.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command};
use std::time::Duration;

use elmbflash_simulator::{Neighbour, Running};

use crate::rack::{BITRATE, Rack, module};
use crate::user::User;

pub fn signal(child: &Child, name: &str) {
    let kill = format!("kill -s {name} {}", child.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

#[test]
fn ctrl_c_tells_the_state_and_keeps_the_trace_and_the_next_run_finishes() {
    let user = User::new();
    let code = user.make_image("app.hex", 8000);
    let mut rack = Rack::new([module(31)]);
    let child = rack.start(&user, "flash app.hex --node 31 --device MiHV --json --trace log");
    rack.serve_until_half_written(0);
    signal(&child, "INT");
    let document =
        rack.finish(child).exits(130).says("flash it again").says("without --device").json();
    assert_eq!(document["error"]["state"], "half-written");
    let log = user.text("log");
    assert!(log.contains(" 6D0#") && log.ends_with('\n'));

    rack.run(&user, "scan --node 31").exits(0).prints("bootloader").prints("half-written");
    rack.run(&user, "start --node 31").exits(5);
    rack.run(&user, "flash app.hex --node 31").exits(0);
    rack.assert_runs(0, &code);
}

#[test]
fn a_killed_host_leaves_the_port_and_the_module_usable() {
    for protocol in ["block", "stream"] {
        let user = User::new();
        let code = user.make_image("app.hex", 6000);
        let mut rack = Rack::new([module(31)]);
        let line = format!("flash app.hex --node 31 --protocol {protocol}");
        let mut child = rack.start(&user, &line);
        rack.serve_until_half_written(0);
        child.kill().unwrap();
        assert_eq!(rack.finish(child).code, None);

        rack.run(&user, &line).exits(0);
        rack.assert_runs(0, &code);
    }
}

#[test]
fn an_interrupted_backup_leaves_the_old_file_alone() {
    let user = User::new();
    user.write("backup.hex", "precious");
    let mut rack = Rack::new([module(31)]);
    let child = rack.start(&user, "read --node 31 -o backup.hex");
    rack.serve_until(|bus| bus.frame_count() > 200);
    signal(&child, "TERM");
    rack.finish(child).exits(130).says("the flash is unchanged");
    assert_eq!(user.text("backup.hex"), "precious");
    assert_eq!(user.files(), ["app.hex", "backup.hex"]);
}

#[test]
fn ctrl_c_before_the_update_says_that_the_module_is_untouched() {
    let user = User::new();
    let mut rack = Rack::new([module(31)]);
    let mut child = rack.start(&user, "recover app.hex --json");
    let prompt = BufReader::new(child.stderr.as_mut().unwrap()).lines().next();
    assert!(prompt.unwrap().unwrap().contains("power off and on"));
    signal(&child, "INT");
    assert_eq!(rack.finish(child).exits(130).json()["error"]["state"], "untouched");
}

#[test]
fn ctrl_c_keeps_what_listening_has_heard() {
    let user = User::new();
    let mut rack = Rack::new([]);
    rack.bus.attach(Neighbour::iseg_ebs(BITRATE, 3, Duration::ZERO));
    let child = rack.start(&user, "scan --listen --timeout 5min --trace log");
    // The first announcement is known once a later one has been logged.
    let logged = || std::fs::read_to_string(user.path("log")).unwrap_or_default().lines().count();
    rack.serve_until(|_| logged() >= 3);
    signal(&child, "INT");
    rack.finish(child).exits(130).prints("iseg EBS at address 3");
}

#[test]
fn a_hang_up_stops_no_command_that_has_stopped_a_module() {
    let lines = [
        "flash app.hex --node 31",
        "flash app.hex --node 31 --trial",
        "read --node 31 -o backup.hex",
        "restore eeprom.bin --node 31",
        "probe --node 31 --write --yes",
        "rollout app.hex --device MiHV --record record --yes --soak 0",
    ];
    let hang_up = |line: &str| {
        let user = User::new();
        let mut rack = Rack::new([module(31)]);
        let id = rack.modules[0];
        user.write("eeprom.bin", rack.module(0).eeprom());
        let mut child = rack.start(&user, line);
        rack.serve_until(|bus| bus.device(id).running() != Running::Application);
        drop((child.stdout.take(), child.stderr.take()));
        signal(&child, "HUP");
        assert_eq!(rack.finish(child).code, Some(0), "{line}");
        assert_eq!(rack.module(0).running(), Running::Application, "{line}");
    };
    std::thread::scope(|scope| {
        for line in lines {
            scope.spawn(move || hang_up(line));
        }
    });
}
