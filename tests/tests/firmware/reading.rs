//! Backups by the flasher library, in bursts, on buses and adapters that lose frames.

use std::collections::VecDeque;
use std::num::NonZeroU8;
use std::time::Duration;

use elmbflash_flasher::bus::{Bus, BusError, Frame};
use elmbflash_flasher::{Cause, Flasher};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, NodeId};
use elmbflash_simulator::{Faults, Sender, Traffic, VirtualBus};
use elmbflash_tests::{Rig, Setup, firmware};

use crate::host::*;

/// A serial adapter that passes on one frame in each `interval`, and drops what finds it full.
struct SlowAdapter<'a> {
    bus: &'a mut VirtualBus,
    room: usize,
    interval: Duration,
    /// Each frame, with the time at which it reaches the host.
    buffer: VecDeque<(Duration, Frame)>,
    dropped: usize,
}

impl Bus for SlowAdapter<'_> {
    fn now(&self) -> Duration {
        self.bus.now()
    }

    fn bitrate(&self) -> u32 {
        self.bus.bitrate()
    }

    fn send(&mut self, frame: &Frame) -> Result<(), BusError> {
        self.bus.send(frame)
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        loop {
            let next = self.buffer.front().map(|&(time, _)| time);
            if next.is_some_and(|time| time <= self.now()) {
                return Ok(self.buffer.pop_front().map(|(_, frame)| frame));
            }
            match self.bus.receive(deadline.min(next.unwrap_or(deadline)))? {
                Some(_) if self.buffer.len() == self.room => self.dropped += 1,
                Some(frame) => {
                    let free = self.buffer.back().map_or(self.now(), |&(time, _)| time);
                    self.buffer.push_back((free + self.interval, frame));
                }
                None if self.now() >= deadline => return Ok(None),
                None => {}
            }
        }
    }

    fn flush(&mut self) -> Result<(), BusError> {
        self.bus.flush()
    }
}

fn running(setup: Setup, code: &Image) -> (Rig, Vec<u8>) {
    let image = suited(&setup, code.clone());
    let body = image.seal(setup.chip).unwrap().body().to_vec();
    let mut rig = in_application(&setup.holding(&image));
    rig.forget_frames();
    rig.bus.restart_log(true);
    (rig, body)
}

fn small_module(seed: u64) -> (Rig, Vec<u8>) {
    let chip = Chip::At90can64;
    running(Setup { seed, ..Setup::new(chip) }, &firmware::extended_demo(chip, 3000, 1))
}

#[track_caller]
fn assert_reads(bus: &mut dyn Bus, node: NodeId, body: &[u8]) {
    let mut flasher = Flasher::new(bus);
    assert!(flasher.read_flash(node).unwrap().bytes == body);
    let eeprom = flasher.read_eeprom(node).unwrap();
    assert!(eeprom.bytes == firmware::calibrated_eeprom(eeprom.chip, node));
}

#[test]
fn every_bootloader_is_read_with_few_requests_also_across_64_kib() {
    for setup in every_bootloader() {
        let code = firmware::padded_demo(setup.chip, room_for_code(&setup).min(67_000), 1);
        let (mut rig, body) = running(setup.at(4_000_000, 250_000), &code);
        assert_reads(&mut rig.bus, rig.node, &body);
        let requests = rig.bus.log().iter().filter(|logged| logged.sender == Sender::Host).count();
        assert!(requests < body.len() / 50, "{requests} requests");
        assert!(rig.chip().is_in_application());
        rig.assert_rest_untouched();
    }
}

#[test]
fn lost_repeated_and_delayed_frames_only_cost_time() {
    for (seed, loss) in (0..).zip([0.002, 0.01, 0.02, 0.05].repeat(3)) {
        let (mut rig, body) = small_module(seed);
        rig.bus.attach(Traffic::new(125_000, 0.2, rig.node, seed));
        let delays = Faults { delay: 0.002, longest_delay: ms(300), ..Faults::loss(loss) };
        rig.bus.set_faults(Faults { duplication: 0.02, ..delays });
        assert_reads(&mut rig.bus, rig.node, &body);
    }
}

#[test]
fn bursts_shrink_to_what_a_slow_adapter_can_take() {
    for (room, interval) in [(2, ms(2)), (3, ms(5)), (16, ms(2))] {
        let (mut rig, body) = small_module(1);
        let (bus, buffer) = (&mut rig.bus, VecDeque::new());
        let mut adapter = SlowAdapter { bus, room, interval, buffer, dropped: 0 };
        assert_reads(&mut adapter, rig.node, &body);
        assert!(adapter.dropped > 0, "the adapter was never full");
    }
}

#[test]
fn the_load_limit_counts_the_modules_frames() {
    let (mut rig, body) = small_module(1);
    let mut flasher = Flasher::new(&mut rig.bus).max_load(NonZeroU8::new(20).unwrap());
    assert!(flasher.read_flash(rig.node).unwrap().bytes == body);
    drop(flasher);
    let log = rig.bus.log();
    for (first, from) in log.iter().enumerate() {
        let second = log[first..].iter().take_while(|logged| logged.end < from.start + ms(1000));
        let busy: Duration = second.map(|logged| logged.end - logged.start).sum();
        // A second can end with one whole burst that has not been waited for yet.
        assert!(busy < ms(200 + 35), "{busy:?} of a second");
    }
}

#[test]
fn no_data_frame_is_a_command_to_a_cead20() {
    let (mut rig, body) = small_module(1);
    assert_reads(&mut rig.bus, rig.node, &body);
    let broadcasts = rig.bus.log().iter().filter(|logged| logged.frame.id() >> 8 == 5);
    let commands: Vec<u8> = broadcasts.map(|logged| logged.frame.data()[0]).collect();
    assert!(commands.len() > body.len() / 7);
    assert!(commands.iter().all(|command| ![0x03, 0x04, 0xFF].contains(command)));
}

/// They have one serial number, so only their calibrations tell them apart.
#[test]
fn two_modules_at_one_node_id_give_no_blend() {
    let setup = Setup::new(Chip::At90can64).with_demo();
    let mut twin = Setup { seed: 2, ..setup.clone() }.module();
    let mut calibration = vec![0; 0x600];
    fastrand::Rng::with_seed(1).fill(&mut calibration);
    twin.program_eeprom(0x200, &calibration);
    let mut rig = setup.rig();
    rig.bus.attach(twin);
    rig.bus.run_for(ms(4200));
    rig.forget_frames();
    let error = Flasher::new(&mut rig.bus).read_eeprom(rig.node).unwrap_err();
    assert_eq!(error.cause, Cause::SharedNodeId);
}
