//! `rollout` and `rollback`, and the trial that they share with `flash`.

use std::io::Write;
use std::process::Stdio;

use elmbflash_images::Image;
use elmbflash_simulator::{ModuleBuilder, Quirk};
use serde_json::{Value, json};

use crate::rack::{Rack, module};
use crate::user::User;

const ROLLOUT: &str = "rollout new.hex --device MiHV --record record --soak 0";

struct Releases {
    old: Vec<u8>,
    new: Vec<u8>,
}

impl Releases {
    fn of(user: &User) -> Self {
        Self { old: user.make_image("old.hex", 900), new: user.make_image("new.hex", 5000) }
    }

    fn module(&self, node: u8) -> ModuleBuilder {
        module(node).image(&Image::from_flash(&self.old)).unwrap()
    }

    fn module_that_hangs(&self, node: u8) -> ModuleBuilder {
        self.module(node).quirk_of(&Image::from_flash(&self.new), Quirk::Silent)
    }
}

fn results(document: &Value) -> Value {
    document["modules"].as_array().unwrap().iter().map(|it| it["result"].clone()).collect()
}

#[test]
fn the_plan_is_shown_and_nothing_is_touched_without_consent() {
    let user = User::new();
    let releases = Releases::of(&user);
    let current = module(2).image(&Image::from_flash(&releases.new)).unwrap();
    let mut rack = Rack::new([releases.module(1), current, module(3).name("BATC")]);

    let plan = rack.run(&user, &format!("{ROLLOUT} --dry-run --json")).exits(0).json();
    assert_eq!(results(&plan), json!(["planned", "unchanged", "left-out"]));
    rack.run(&user, ROLLOUT).exits(2).says("holds the image already").says("1 module?");
    assert!((0..3).all(|index| rack.was_never_stopped(index)));

    let mut child = rack.command(&user, ROLLOUT).stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"y\n").unwrap();
    rack.finish(child).exits(0).prints("1 module updated");
    rack.assert_runs(0, &releases.new);
    assert!(rack.was_never_stopped(1) && rack.was_never_stopped(2));
    assert!(user.text("record/report.md").contains("| S001 |"));
}

#[test]
fn a_killed_rollout_is_finished_by_the_same_command_and_then_rolled_back() {
    let user = User::new();
    let releases = Releases::of(&user);
    let mut rack = Rack::new([1, 2, 3].map(|node| releases.module(node)));
    let line = format!("{ROLLOUT} --yes --json");
    let mut child = rack.start(&user, &line);
    rack.serve_until_half_written(2);
    user.run(&format!("{line} --bus sim")).exits(2).says("in use");
    child.kill().unwrap();
    rack.finish(child);

    let document = rack.run(&user, &line).exits(0).json();
    assert_eq!(results(&document), json!(["unchanged", "updated", "updated"]));
    (0..3).for_each(|index| rack.assert_runs(index, &releases.new));
    rack.run(&user, "rollout app.hex --device MiHV --record record").exits(2).says("another image");

    let rollback = user.command("rollback record --yes --json").spawn().unwrap();
    let document = rack.finish(rollback).exits(0).json();
    assert_eq!(results(&document), json!(["rolled-back", "rolled-back", "rolled-back"]));
    (0..3).for_each(|index| rack.assert_runs(index, &releases.old));
}

#[test]
fn a_release_that_hangs_reaches_one_module_and_is_taken_back() {
    let user = User::new();
    let releases = Releases::of(&user);
    let mut rack = Rack::new([1, 2].map(|node| releases.module_that_hangs(node)));
    let ran = rack.run(&user, &format!("{ROLLOUT} --yes --json")).exits(5);
    let document = ran.says("no other was touched").json();
    assert_eq!(results(&document), json!(["failed", "not-begun"]));
    assert_eq!(document["modules"][0]["error"]["state"], "rolled-back");
    rack.run(&user, &format!("{ROLLOUT} --yes")).exits(5).says("failed before").says("--retry");
    rack.assert_runs(0, &releases.old);
    assert!(rack.was_never_stopped(1));
}

#[cfg(unix)]
#[test]
fn the_hooks_get_each_batch_on_stdin_and_keep_off_stdout() {
    let user = User::new();
    let releases = Releases::of(&user);
    let mut rack = Rack::new([1, 2].map(|node| releases.module(node)));
    let mut run = |before: &str| {
        let mut command = rack.command(&user, &format!("{ROLLOUT} --yes --json --limit 1"));
        let hooks =
            command.args(["--before", before, "--after", "tee -a after"]).env("SHELL", "/bin/sh");
        rack.finish(hooks.spawn().unwrap())
    };
    assert_eq!(
        results(&run("exit 3").exits(5).says("--before").json()),
        json!(["not-begun", "left-out"])
    );
    assert_eq!(results(&run("cat > before").exits(0).json()), json!(["updated", "left-out"]));
    let modules = |line: &str| serde_json::from_str::<Value>(line).unwrap()["modules"].clone();
    assert_eq!(modules(&user.text("before"))[0]["serial"], "S001");
    let after: Vec<_> =
        user.text("after").lines().map(|line| modules(line)[0]["ok"].clone()).collect();
    assert_eq!(after, [json!(null), json!(true)]);
    assert!(rack.was_never_stopped(1));
}

#[test]
fn a_site_file_stands_for_the_image_the_device_and_the_buses() {
    let user = User::new();
    let releases = Releases::of(&user);
    let mut rack = Rack::new([releases.module(1)]);
    let site = format!(
        "version = 1\nimages.MiHV = 'new.hex'\n[[bus]]\nname = 'rack-a'\nport = 'slcan:{}'\n\
         modules = [{{ node = 1, device = 'MiHV' }}, {{ node = 2, device = 'MiHV' }}]",
        rack.server.address()
    );
    user.write("site.toml", site.as_bytes());
    let line = "rollout --site site.toml --record record --soak 0 --no-test --yes --json";
    for misuse in ["new.hex", "--device MiHV", "--bus sim"] {
        user.run(&format!("{line} {misuse}")).exits(2).says("--site");
    }
    let ran = rack.finish(user.command(line).spawn().unwrap()).exits(5);
    assert_eq!(
        results(&ran.says("rack-a, node 2: no answer").json()),
        json!(["updated", "failed"])
    );
    assert!(user.text("record/report.html").contains("rack-a"));
    rack.assert_runs(0, &releases.new);
}

#[test]
fn the_plan_names_the_quick_backup_only_where_it_saves_minutes() {
    let user = User::new();
    let releases = Releases::of(&user);
    let mut rack = Rack::new((1..=8).map(|node| releases.module(node)));
    rack.run(&user, &format!("{ROLLOUT} --dry-run")).exits(0).prints("--quick-backup");
    let one = rack.run(&user, &format!("{ROLLOUT} --dry-run --node 1")).exits(0);
    assert!(!one.stdout.contains("--quick-backup"));
}

#[test]
fn a_dead_bus_stops_no_other_and_the_trace_may_go_into_a_new_record() {
    let user = User::new();
    let releases = Releases::of(&user);
    let mut rack = Rack::new([releases.module(1)]);
    let line = format!("{ROLLOUT} --yes --json --bus slcan:no-such-port --trace record/trace.log");
    let document = rack.run(&user, &line).exits(4).json();
    assert_eq!(document["dead_buses"][0]["bus"], "slcan:no-such-port");
    rack.assert_runs(0, &releases.new);
    assert!(user.text("record/trace.log").contains(" 6D0#"));
}

#[test]
fn a_folder_without_a_record_is_not_rolled_back() {
    let user = User::new();
    let ran = user.run("rollback nowhere --yes").exits(2).says("nowhere");
    assert!(!ran.stderr.contains("untouched"));
    assert_eq!(user.files(), ["app.hex"]);
}

#[test]
fn a_trial_saves_the_old_application_and_goes_back_to_it() {
    let user = User::new();
    let releases = Releases::of(&user);
    user.run("flash new.hex --bus sim --soak 5").exits(2).says("--trial");
    let mut rack = Rack::new([releases.module(1), releases.module_that_hangs(2)]);
    let document = rack.run(&user, "flash new.hex --node 1,2 --trial --json").exits(5).json();
    let [passed, failed] = [0, 1].map(|index| &document["modules"][index]);
    assert_eq!(
        (&failed["error"]["state"], &passed["tried"]),
        (&json!("rolled-back"), &json!(true))
    );
    rack.assert_runs(0, &releases.new);
    rack.assert_runs(1, &releases.old);
    let backup = Image::read(user.path(failed["backup"].as_str().unwrap())).unwrap();
    assert!(backup.bytes().starts_with(&releases.old));
}
