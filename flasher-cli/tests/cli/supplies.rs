//! A miniHV with its voltage on.

use elmbflash_simulator::Quirk;

use crate::rack::{Rack, module};
use crate::user::User;

fn live_rack() -> Rack {
    let mut rack = Rack::new([module(1), module(2)]);
    rack.set_voltage(1, 1500);
    rack
}

#[test]
fn the_commands_that_refuse_it_leave_it_running() {
    let user = User::new();
    let mut rack = live_rack();
    user.write("eeprom.bin", rack.module(1).eeprom());
    for line in [
        "flash app.hex --node 2 --require-idle",
        "read --node 2 -o backup.hex --require-idle",
        "restore eeprom.bin --node 2",
        "probe --node 2 --yes",
    ] {
        let document = rack.run(&user, &format!("{line} --json")).exits(5).says("1500 V").json();
        assert_eq!(document["error"]["state"], "untouched", "{line}");
    }
    assert!(rack.was_never_stopped(1));
}

#[test]
fn flash_only_warns_in_a_dry_run_too() {
    let (user, mut rack) = (User::new(), live_rack());
    rack.run(&user, "flash app.hex --node 2 --dry-run").exits(0).says("1500 V");
    assert!(rack.was_never_stopped(1));
    rack.run(&user, "flash app.hex --node 2").exits(0).says("1500 V");
}

#[test]
fn it_stops_a_whole_rollout_until_it_is_excluded_or_allowed() {
    let (user, mut rack) = (User::new(), live_rack());
    let code = user.make_image("app.hex", 700);
    let line = "rollout app.hex --device MiHV --record record --yes --soak 0";
    rack.run(&user, line).exits(5).says("node 2 (S002)").says("--allow-live");
    assert!(rack.was_never_stopped(0) && rack.was_never_stopped(1));

    rack.run(&user, &format!("{line} --exclude 2")).exits(0);
    rack.assert_runs(0, &code);
    assert_eq!(rack.module(1).voltage(), 1500);

    rack.run(&user, &format!("{line} --allow-live")).exits(0);
    rack.assert_runs(1, &code);
    rack.set_voltage(0, 800);
    rack.run(&user, "rollback record --yes").exits(5).says("node 1 (S001)");
    rack.assert_runs(1, &code);
}

#[test]
fn one_that_does_not_tell_its_voltage_is_refused_too() {
    let mut rack = Rack::new([module(1).quirk(Quirk::IgnoresVoltageRequests)]);
    let ran = rack.run(&User::new(), "probe --node 1 --yes");
    ran.exits(5).says("may be live").says("--allow-live");
    assert!(rack.was_never_stopped(0));
}
