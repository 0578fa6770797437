//! The speed of the emulator's core beside simavr's, and of a whole chip on the virtual bus.
//!
//! `cargo bench -p elmbflash-tests --bench core` prints a table, and fails if a target is missed.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use elmbflash_protocol::{ByteAddress, Chip};
use elmbflash_tests::chip::{EmulatedChip, Fuses, Reset};
use elmbflash_tests::{Setup, Simavr, workload};

/// The work is timed in short turns, whose median counts, so that other load matters little.
const TURNS: u32 = 3000;
const CYCLES_A_TURN: u64 = 50_000;

const LEAST_RATIO: f64 = 1.5;
const MOST_SECONDS_A_MINUTE: f64 = 3.0;

fn timed(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

fn median(mut seconds: Vec<f64>) -> f64 {
    seconds.sort_by(f64::total_cmp);
    seconds[seconds.len() / 2]
}

/// Millions of cycles a second: ours, and simavr's.
fn core_speeds() -> [f64; 2] {
    let fuses = Fuses { boot_reset: false, ..Fuses::default() };
    let mut ours = EmulatedChip::new(Chip::At90can128, 4_000_000, fuses, 1);
    ours.program_flash(ByteAddress(0), &workload("-Os"));
    ours.reset(Reset::PowerOn);
    let mut simavr = Simavr::copy_of(&ours);
    let mut turns = [Vec::new(), Vec::new()];
    for _ in 0..TURNS {
        turns[0].push(timed(|| ours.run_cycles(CYCLES_A_TURN)));
        turns[1].push(timed(|| simavr.run_cycles(CYCLES_A_TURN)));
    }
    assert_eq!((ours.pc(), &ours.data()[0x100..]), (simavr.pc(), &simavr.data()[0x100..0x1100]));
    turns.map(|seconds| CYCLES_A_TURN as f64 / median(seconds) / 1e6)
}

/// The seconds that one minute of the demo's polling loop takes, at 4 MHz on the virtual bus.
fn seconds_a_minute() -> f64 {
    let mut rig = Setup::new(Chip::At90can64).with_demo().rig();
    rig.emergency();
    rig.reset_node();
    rig.boot_up();
    let turn = Duration::from_secs(60) / TURNS;
    let turns = (0..TURNS).map(|_| timed(|| rig.bus.run_for(turn))).collect();
    assert!(rig.chip().is_in_application());
    median(turns) * f64::from(TURNS)
}

fn main() -> ExitCode {
    let ([ours, simavr], minute) = (core_speeds(), seconds_a_minute());
    let met = [ours / simavr >= LEAST_RATIO, minute <= MOST_SECONDS_A_MINUTE];
    let [ratio_mark, minute_mark] = met.map(|met| if met { "" } else { " **missed**" });
    println!("| Case | Figure | Target |\n|---|---|---|");
    println!("| The emulator's core, on a C workload | {ours:.0} million cycles/s | |");
    println!("| simavr's core, on the same | {simavr:.0} million cycles/s | |");
    println!("| Their ratio | {:.2} ×{ratio_mark} | ≥ {LEAST_RATIO} × |", ours / simavr);
    println!(
        "| 60 s of the demo at 4 MHz on the virtual bus | {minute:.2} s{minute_mark} | ≤ {MOST_SECONDS_A_MINUTE} s |"
    );
    if met == [true; 2] { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
