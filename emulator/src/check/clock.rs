//! The chip's clock, and the bit rates that it can give.

use std::ops::ControlFlow;
use std::time::Duration;

use elmbflash_images::{ReadyBootloader, ready_bootloader};
use elmbflash_protocol::{ByteAddress, Chip};
use elmbflash_simulator::Device;

use super::Cancelled;
use super::procedure::START_TIME;
use crate::{EmulatedChip, Fuses, Reset, Rule};

/// Nodes whose bit rates differ by more than this cannot share a bus, however they are set up.
const TOLERANCE: f64 = 0.015;

/// The crystals that boards have. The first is the miniHV's.
const USUAL_CLOCKS: [u32; 16] = [
    4_000_000, 8_000_000, 16_000_000, 12_000_000, 10_000_000, 6_000_000, 2_000_000, 1_000_000,
    1_843_200, 3_686_400, 4_915_200, 7_372_800, 9_216_000, 11_059_200, 12_288_000, 14_745_600,
];

/// An application may set its bit timing in several steps, or change its clock prescaler after it.
const SETTLING_TIME: Duration = Duration::from_millis(100);
const SLICE: Duration = Duration::from_millis(1);

/// The clock at which to emulate a chip that has a crystal of `clock` Hz, on a bus at `bitrate`.
///
/// A crystal such as 11.0592 MHz only comes close to the usual bit rates, and no bootloader is made
/// for that. So the clock becomes the nearest that gives `bitrate` exactly.
pub(crate) fn exact_clock(clock: u32, bitrate: u32) -> u32 {
    let gives_rate = |&clock: &u32| ready_bootloader(Chip::At90can64, clock, bitrate, None).is_ok();
    let cycles = clock / bitrate.max(1);
    let near =
        (cycles.saturating_sub(2)..=cycles.saturating_add(3)).map(|it| it.saturating_mul(bitrate));
    let mut near: Vec<u32> = near.chain([clock]).filter(|&it| is_near(it, clock)).collect();
    near.sort_by_key(|it| it.abs_diff(clock));
    near.into_iter().find(gives_rate).unwrap_or(clock)
}

fn is_near(one: u32, other: u32) -> bool {
    f64::from(one.abs_diff(other)) <= f64::from(other) * TOLERANCE
}

/// The clock at which a program that gives `rate` at `clock` would give the `wanted` rate.
pub(super) fn clock_for(clock: u32, rate: u32, wanted: u32) -> u32 {
    ((clock + rate / 2) / rate.max(1)).saturating_mul(wanted)
}

/// The usual crystal that is near to `clock`, or else `clock`.
pub(super) fn crystal_near(clock: u32) -> u32 {
    let usual = USUAL_CLOCKS.into_iter().min_by_key(|usual| usual.abs_diff(clock));
    usual.filter(|&usual| is_near(clock, usual)).unwrap_or(clock)
}

/// What an application's bit rate tells of the clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Clock {
    /// It speaks at the bus's bit rate at this clock alone.
    Only(u32),
    /// It takes its bit timing from the bootloader, so this clock is as good as any.
    Any(u32),
    /// It does not switch its CAN controller on.
    Unknown,
}

/// A module without its application.
pub(super) struct Board<'a> {
    pub chip: Chip,
    pub bitrate: u32,
    pub eeprom: &'a [u8],
}

impl Board<'_> {
    /// Finds the clock that `application` is made for. `pulse` may cancel the search.
    pub fn clock_of(
        &self,
        application: &[u8],
        pulse: &mut dyn FnMut() -> ControlFlow<()>,
    ) -> Result<Clock, Cancelled> {
        let mut possible = USUAL_CLOCKS.into_iter().filter_map(|clock| {
            Some((clock, ready_bootloader(self.chip, clock, self.bitrate, None).ok()?))
        });
        let mut try_next = || match possible.next() {
            Some((clock, bootloader)) => {
                Ok(self.bitrate_of(application, clock, &bootloader, pulse)?.map(|it| (clock, it)))
            }
            None => Ok(None),
        };
        let Some((clock, rate)) = try_next()? else { return Ok(Clock::Unknown) };
        if !is_near(rate, self.bitrate) {
            return Ok(Clock::Only(clock_for(clock, rate, self.bitrate)));
        }
        let adapts = try_next()?.is_some_and(|(_, rate)| is_near(rate, self.bitrate));
        Ok(if adapts { Clock::Any(clock) } else { Clock::Only(clock) })
    }

    /// Runs `application` without a bus until its CAN controller is on. It gives up at once on bytes
    /// that are no program.
    fn bitrate_of(
        &self,
        application: &[u8],
        clock: u32,
        bootloader: &ReadyBootloader,
        pulse: &mut dyn FnMut() -> ControlFlow<()>,
    ) -> Result<Option<u32>, Cancelled> {
        let fuses = Fuses { boot_reset: false, ..Fuses::default() };
        let mut chip = EmulatedChip::new(self.chip, clock, fuses, 0);
        chip.program_flash(ByteAddress(0), bootloader.image.bytes());
        chip.program_flash(ByteAddress(0), application);
        chip.program_eeprom(0, self.eeprom);
        chip.reset(Reset::PowerOn);
        chip.clear_observations();
        let (mut now, mut end, mut rate) = (Duration::ZERO, START_TIME, None);
        while now < end {
            now += SLICE;
            chip.advance(now);
            let is_lost = chip.violations().iter().any(|it| it.rule == Rule::UnknownInstruction);
            if is_lost || !chip.is_in_application() || chip.restarts().len() > 1 {
                break;
            }
            if let Some(present) = chip.can_bitrate().filter(|&it| it > 0) {
                end = end.min(now + SETTLING_TIME);
                rate = Some(present);
            }
            if now.subsec_millis().is_multiple_of(100) && pulse().is_break() {
                return Err(Cancelled);
            }
        }
        Ok(rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_is_the_usual_crystal_that_comes_near() {
        for (cycles_per_bit, clock) in [
            (32, 4_000_000),
            (128, 16_000_000),
            (88, 11_059_200),
            (96, 12_000_000),
            (40, 5_000_000),
        ] {
            assert_eq!(
                crystal_near(clock_for(4_000_000, 4_000_000 / cycles_per_bit, 125_000)),
                clock
            );
        }
    }

    #[test]
    fn only_a_crystal_that_comes_near_is_made_exact() {
        assert_eq!(exact_clock(4_000_000, 125_000), 4_000_000);
        assert_eq!(exact_clock(11_059_200, 125_000), 11_000_000);
        assert_eq!(exact_clock(14_745_600, 125_000), 14_625_000);
        assert_eq!(exact_clock(1_843_200, 250_000), 1_843_200);
    }
}
