//! The host dies after every frame of an update, and another finds the module as it was left,
//! with no power cycle between.

use elmbflash_protocol::{Chip, isp, object};
use elmbflash_simulator::{Port, Running, When};

use crate::case::{Case, Plan, Route};
use crate::rig::{NODE, Rig, Verdict};
use crate::{in_parallel, master};

fn case(route: Route) -> Case {
    Plan::small(Chip::At90can64, route).case()
}

fn abandoned(case: &Case, after_frames: u64) -> Result<Rig<'_>, String> {
    let mut rig = Rig::new(case, after_frames);
    rig.bus.schedule(When::HostFrames(after_frames), |bus| bus.set_port(Port::Absent));
    let _honest_result = rig.update()?;
    // If that frame was the last, the host dies only now.
    rig.bus.run_for(master::PAUSE);
    rig.bus.set_port(Port::Active);
    Ok(rig)
}

/// Runs `successor` on the module as `case`'s host leaves it after every `step`th frame.
fn after_frames<'a>(
    case: &'a Case,
    step: usize,
    successor: impl Fn(Rig<'a>) -> Verdict + Sync,
) -> usize {
    let mut whole = Rig::new(case, 0);
    assert_eq!(whole.check_update_succeeds(), Ok(()));
    let frames = Vec::from_iter((1..whole.bus.host_frame_count()).step_by(step));
    let verdicts = in_parallel(&frames, |&frame| abandoned(case, frame).and_then(&successor));
    let breaches: Vec<_> =
        frames.iter().zip(verdicts).filter(|(_, verdict)| verdict.is_err()).collect();
    assert!(breaches.is_empty(), "{:?}: {breaches:?}", case.plan);
    frames.len()
}

fn assert_any_protocol_finishes_what_another_began(step: usize) {
    let open = [Route::Elmb, Route::Block, Route::Stream, Route::Delta].map(case);
    let secure = [Route::Secure, Route::SecureDelta].map(case);
    let mut handovers = 0;
    for family in [&open[..], &secure] {
        for (first, next) in
            family.iter().flat_map(|first| family.iter().map(move |next| (first, next)))
        {
            handovers += after_frames(first, step, |mut rig| {
                rig.case = next;
                rig.check_update_succeeds()
                    .map_err(|breach| format!("{:?}: {breach}", next.plan.route))
            });
        }
    }
    println!("{handovers} handovers");
}

fn assert_no_other_command_makes_it_startable(step: usize) {
    for case in &[Route::Elmb, Route::Block, Route::Stream, Route::Secure].map(case) {
        after_frames(case, step, |mut rig| {
            // Each may well fail on such a module.
            let _ = rig.flasher().read_eeprom(NODE);
            let _ = rig.flasher().verify(NODE, &case.new.image);
            let _ = rig.flasher().start(NODE);
            rig.check_power_up()
        });
    }
}

#[test]
fn after_some_frames() {
    assert_any_protocol_finishes_what_another_began(17);
    assert_no_other_command_makes_it_startable(17);
}

#[test]
#[ignore = "takes a minute"]
fn after_every_frame() {
    assert_any_protocol_finishes_what_another_began(1);
    assert_no_other_command_makes_it_startable(1);
}

#[test]
fn an_end_instruction_from_a_dead_hosts_session_does_not_spoil_a_later_update() {
    let case = case(Route::Elmb);
    let mut rig = abandoned(&case, 400).unwrap();
    assert!(rig.module().application_section()[256..512] == case.new.body[256..512]);
    master::download(&mut rig.bus, &case.new.body[..case.new.body.len() - 2]).unwrap();
    master::write(&mut rig.bus, object::PROGRAMMING, &[isp::END, 0, 0, 0]).unwrap();
    assert_eq!(rig.check_power_up(), Ok(()));
    assert_eq!(rig.module().running(), Running::Application);
}
