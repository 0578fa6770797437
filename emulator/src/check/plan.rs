//! Sets up the chips, and runs the image and its control side by side.
//!
//! The control is first started once by itself, so that the EEPROM is as that release leaves it.
//! Both then start from that EEPROM and go through the same steps. A boot counter or a first-start
//! initialisation is thus the same in both, and the image meets the control's stored settings.

use std::io::Write;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use elmbflash_flasher::bus::{Bus, Trace};
use elmbflash_images::{Image, ReadyBootloader, SealedImage, ready_bootloader};
use elmbflash_protocol::{ByteAddress, Chip, ERASED, NodeId, crc16, eeprom};

use super::bench::{Bench, Pulse};
use super::clock::exact_clock;
use super::judge::{Case, judge, protected_changes};
use super::master::Master;
use super::observation::{Observation, Start};
use super::procedure::{OVERHEAD, Procedure};
use super::{Cancelled, Error, Outcome, Progress, Report, Stage, Symbols, Test};
use super::{kilobits, megahertz, not_emulated};
use crate::{EmulatedChip, Fuses, Reset};

/// Neither the default of 31 nor a number that an author would write into a program.
const MADE_UP_NODE: NodeId = NodeId::new(43).unwrap();
const MINIHV_CALIBRATION: std::ops::Range<usize> = 0x0200..0x0248;

/// The progress that is shown once the estimated time is over.
const ALMOST_DONE: f32 = 0.99;

/// How often the observer is called while only the control is still running.
const WAITING_PULSE: Duration = Duration::from_millis(10);

/// What the chips of one test have in common.
struct Module {
    chip: Chip,
    clock: u32,
    bitrate: u32,
    eeprom: Vec<u8>,
    run: Duration,
}

pub(super) fn run(
    test: &Test,
    trace: Option<&mut dyn Write>,
    observer: &mut dyn FnMut(Progress) -> ControlFlow<()>,
) -> Result<Report, Error> {
    let &Test { chip, clock, bitrate, run, .. } = test;
    if let Some(reason) = not_emulated(chip) {
        return Ok(Report::not_run(Outcome::Undecided, reason, clock));
    }
    let exact = exact_clock(clock, bitrate);
    let ready = |key| ready_bootloader(chip, exact, bitrate, key).map_err(Error::Bootloader);
    let (bootloader, open) = (ready(test.key)?, ready(None)?);
    let eeprom = match test.eeprom {
        Some(bytes) if bytes.len() == chip.eeprom_size().into() => bytes.to_vec(),
        Some(bytes) => return Err(Error::EepromSize(bytes.len(), chip)),
        None => made_up_eeprom(chip, MADE_UP_NODE, *b"T043"),
    };
    test.control.map(|control| control.seal(chip)).transpose().map_err(Error::Control)?;
    let sealed = match seal(test) {
        Ok(sealed) => sealed,
        Err(error) => {
            let reason = format!("it cannot be installed: {error} ({})", error.help());
            return Ok(Report::not_run(Outcome::Fail, reason, clock));
        }
    };

    let mut module = Module { chip, clock: exact, bitrate, eeprom, run };
    let mut pulse = |_, _| observer(Progress { stage: Stage::Control, fraction: 0.0 });
    let first = test.control.map(|old| module.first_start(&open, old, &mut pulse)).transpose()?;
    if let Some(first) = first.as_ref().filter(|it| protected_changes(it, it).is_empty()) {
        module.eeprom.clone_from(&first.eeprom.after);
    }
    let control = test.control.filter(|_| first.as_ref().is_some_and(Observation::has_arrived));
    let (mut image, mut seen_control) = module.side_by_side(
        (&bootloader, test.image),
        control.map(|it| (&open, it)),
        trace,
        observer,
    )?;
    let mut pulse = |_, _| observer(Progress { stage: Stage::Running, fraction: ALMOST_DONE });
    module.try_another_node((&bootloader, test.image), &mut image, &mut pulse)?;
    if let (Some(old), Some(seen)) = (control, &mut seen_control) {
        module.try_another_node((&open, old), seen, &mut pulse)?;
    }
    let control = match (first, seen_control) {
        (Some(first), Some(mut control)) => {
            control.eeprom.written.extend(first.eeprom.written);
            control.strays.extend(first.strays);
            Some(control)
        }
        (first, _) => first,
    };

    let signed = sealed.signed();
    let mut report = judge(&Case {
        image: &image,
        control: control.as_ref(),
        clock: exact,
        bitrate,
        device: test.device,
        signed_for: signed.as_ref().map(|signed| signed.device.as_str()),
        crc: sealed.has_crc().then(|| sealed.crc()),
        eeprom_is_made_up: test.eeprom.is_none(),
        accept: test.accept,
        symbols: test.symbols.unwrap_or(&Symbols::default()),
    });
    report.clock = clock;
    if exact != clock {
        report.warnings.push(format!(
            "a clock of {} cannot give {} exactly, so the emulated chip ran at {}",
            megahertz(clock),
            kilobits(bitrate),
            megahertz(exact)
        ));
    }
    Ok(report)
}

fn seal(test: &Test) -> Result<SealedImage, elmbflash_images::ImageError> {
    let sealed = test.image.seal(test.chip)?;
    test.image.check()?;
    test.key.map(|key| sealed.verify(std::slice::from_ref(key))).transpose()?;
    Ok(sealed)
}

/// A blank EEPROM with a serial number, a node-ID, and noise in the place of a miniHV's calibration.
pub(crate) fn made_up_eeprom(chip: Chip, node: NodeId, serial: [u8; 4]) -> Vec<u8> {
    let mut bytes = vec![ERASED; chip.eeprom_size().into()];
    let record = [&serial[..], &crc16(&serial).to_be_bytes(), b"V"].concat();
    bytes[eeprom::SERIAL_NUMBER.into()..][..record.len()].copy_from_slice(&record);
    bytes[usize::from(eeprom::NODE_ID)] = node.get();
    // No byte is 00h or FFh, so that a write of either shows.
    let mut rng = fastrand::Rng::with_seed(node.get().into());
    bytes[MINIHV_CALIBRATION].fill_with(|| rng.u8(1..ERASED));
    bytes
}

type Program<'a> = (&'a ReadyBootloader, &'a Image);

impl Module {
    fn side_by_side(
        &self,
        image: Program,
        control: Option<Program>,
        trace: Option<&mut dyn Write>,
        observer: &mut dyn FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<(Observation, Option<Observation>), Error> {
        let is_over = AtomicBool::new(false);
        let flow = |stop| if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
        let observe_control =
            |control| self.whole(control, None, &mut |_, _| flow(is_over.load(Ordering::Relaxed)));
        thread::scope(|scope| {
            let control = control.map(|control| scope.spawn(move || observe_control(control)));
            let expected = self.run + OVERHEAD;
            let mut result = self.whole(image, trace, &mut |stage, now| {
                observer(Progress {
                    stage,
                    fraction: now.div_duration_f32(expected).min(ALMOST_DONE),
                })
            });
            while result.is_ok() && control.as_ref().is_some_and(|it| !it.is_finished()) {
                if observer(Progress { stage: Stage::Control, fraction: ALMOST_DONE }).is_break() {
                    result = Err(Cancelled.into());
                }
                thread::sleep(WAITING_PULSE);
            }
            is_over.store(true, Ordering::Relaxed);
            let control =
                control.map(|it| it.join().unwrap_or_else(|it| std::panic::resume_unwind(it)));
            Ok((result?, control.transpose()?))
        })
    }

    /// At the default node-ID, an application that ignores the EEPROM looks right. So it is started
    /// once more at another, and that start is added to what was `seen` if it stays at the default.
    fn try_another_node(
        &self,
        (bootloader, image): Program,
        seen: &mut Observation,
        pulse: Pulse,
    ) -> Result<(), Cancelled> {
        if seen.has_arrived() && seen.starts.iter().all(|it| it.stored_node == NodeId::DEFAULT) {
            let mut moved = Self { eeprom: self.eeprom.clone(), ..*self };
            moved.eeprom[usize::from(eeprom::NODE_ID)] = MADE_UP_NODE.get();
            let starts = moved.first_start(bootloader, image, pulse)?.starts.into_iter();
            let stayed = starts.filter(|start| start.node() == NodeId::DEFAULT);
            seen.starts.extend(stayed.map(|it| Start { mishap: None, faults: Vec::new(), ..it }));
        }
        Ok(())
    }

    fn first_start(
        &self,
        bootloader: &ReadyBootloader,
        image: &Image,
        pulse: Pulse,
    ) -> Result<Observation, Cancelled> {
        let bench = self.bench(bootloader, pulse);
        Procedure::new(Master { bus: &mut &bench, bench: &bench }, image, self.run)
            .first_start()?;
        Ok(bench.finish())
    }

    fn whole(
        &self,
        (bootloader, image): Program,
        trace: Option<&mut dyn Write>,
        pulse: Pulse,
    ) -> Result<Observation, Error> {
        let bench = self.bench(bootloader, pulse);
        let observe = |bus: &mut dyn Bus| {
            Procedure::new(Master { bus, bench: &bench }, image, self.run).whole()
        };
        match trace {
            Some(log) => {
                let mut bus = &bench;
                let mut traced = Trace::new(&mut bus, log, "emulated");
                observe(&mut traced)?;
                traced.finish().map_err(Error::Trace)?;
            }
            None => observe(&mut &bench)?,
        }
        Ok(bench.finish())
    }

    /// The bootloader waits as it does after an application's jump.
    fn bench<'a>(&self, bootloader: &ReadyBootloader, pulse: Pulse<'a>) -> Bench<'a> {
        let mut chip = EmulatedChip::new(self.chip, self.clock, Fuses::default(), 0);
        chip.program_flash(ByteAddress(0), bootloader.image.bytes());
        chip.program_eeprom(0, &self.eeprom);
        chip.reset(Reset::PowerOn);
        chip.clear_reset_flags();
        Bench::new(chip, self.bitrate, pulse)
    }
}
