//! The chip on a bus of its own, with a [`Recorder`] that sees all that happens there.

use std::cell::{Cell, RefCell, RefMut};
use std::ops::ControlFlow;
use std::time::Duration;

use elmbflash_flasher::bus::{Bus, BusError, Frame};
use elmbflash_simulator::{Device, DeviceId, VirtualBus};

use super::observation::Observation;
use super::recorder::Recorder;
use super::{Cancelled, Stage};
use crate::EmulatedChip;

/// The longest time between two looks at the chip.
const SLICE: Duration = Duration::from_millis(20);

/// Is told the stage and the bus's time, and may cancel the run.
pub(super) type Pulse<'a> = &'a mut dyn FnMut(Stage, Duration) -> ControlFlow<()>;

/// The flasher and the procedure share it, so `&Bench` is the [`Bus`].
pub(super) struct Bench<'a> {
    bus: RefCell<VirtualBus>,
    id: DeviceId<EmulatedChip>,
    recorder: RefCell<Recorder>,
    pulse: RefCell<Pulse<'a>>,
    next_pulse: Cell<Duration>,
    is_cancelled: Cell<bool>,
    pub stage: Cell<Stage>,
}

impl<'a> Bench<'a> {
    pub fn new(chip: EmulatedChip, bitrate: u32, pulse: Pulse<'a>) -> Self {
        let mut recorder = Recorder::default();
        recorder.bitrate = bitrate;
        recorder.observation.eeprom.before = chip.eeprom().to_vec();
        let mut bus = VirtualBus::new(bitrate, 0);
        bus.restart_log(false);
        bus.attach(Bystander);
        Self {
            id: bus.attach(chip),
            bus: bus.into(),
            recorder: recorder.into(),
            pulse: pulse.into(),
            next_pulse: Cell::default(),
            is_cancelled: false.into(),
            stage: Stage::Installing.into(),
        }
    }

    pub fn chip(&self) -> RefMut<'_, EmulatedChip> {
        RefMut::map(self.bus.borrow_mut(), |bus| bus.device_mut(self.id))
    }

    pub fn recorder(&self) -> RefMut<'_, Recorder> {
        self.recorder.borrow_mut()
    }

    pub fn check_cancelled(&self) -> Result<(), Cancelled> {
        if self.is_cancelled.get() { Err(Cancelled) } else { Ok(()) }
    }

    pub fn finish(&self) -> Observation {
        self.recorder.take().finish(&self.chip())
    }

    fn report_progress(&self) -> Result<(), BusError> {
        if self.now() >= self.next_pulse.get() && !self.is_cancelled.get() {
            self.next_pulse.set(self.now() + SLICE * 5);
            let flow = self.pulse.borrow_mut()(self.stage.get(), self.now());
            self.is_cancelled.set(flow.is_break());
        }
        self.check_cancelled().map_err(|error| BusError::new(error.to_string(), "run it again"))
    }
}

impl Bus for &Bench<'_> {
    fn now(&self) -> Duration {
        self.bus.borrow().now()
    }

    fn bitrate(&self) -> u32 {
        self.bus.borrow().bitrate()
    }

    fn send(&mut self, frame: &Frame) -> Result<(), BusError> {
        self.recorder().sent(frame, self.now());
        self.bus.borrow_mut().send(frame)
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        loop {
            self.report_progress()?;
            let end = deadline.min(self.now() + SLICE);
            let frame = self.bus.borrow_mut().receive(end)?;
            {
                let (mut recorder, mut chip) = (self.recorder(), self.chip());
                recorder.sample(&chip);
                frame.inspect(|frame| recorder.heard(frame, &chip));
                recorder.sample_waits(&mut chip);
            }
            if frame.is_some() || self.now() >= deadline {
                return Ok(frame);
            }
        }
    }

    fn flush(&mut self) -> Result<(), BusError> {
        self.bus.borrow_mut().flush()
    }
}

/// Stands for the other nodes of a real bus, which acknowledge the host's frames while the chip's
/// CAN controller is off.
struct Bystander;

impl Device for Bystander {
    fn advance(&mut self, _now: Duration) {}

    fn next_activity(&self) -> Option<Duration> {
        None
    }

    fn is_on_bus(&self, _bitrate: u32) -> bool {
        true
    }

    fn offer(&self) -> Option<(Frame, Duration)> {
        None
    }

    fn send_ended(&mut self, _now: Duration) {}

    fn receive_ended(&mut self, _frame: &Frame, _now: Duration) {}
}
