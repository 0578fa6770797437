//! The strict chip on which this project tests its own firmware, with the faults that those tests
//! inject and the measurements that they take. None of this is part of the stable interface.

use std::time::Duration;

use elmbflash_protocol::{ByteAddress, Chip};
use fastrand::Rng;

use super::{EmulatedChip, Fuses, State};
use crate::io::{FlashOperation, Moment};
use crate::rule::Violation;

/// The moment at which the boot section passed control to the application.
#[derive(Clone, Debug)]
pub struct HandOver {
    /// The time since the bus's start.
    pub at: Duration,
    /// The application's first instruction.
    pub to: ByteAddress,
    /// [`EmulatedChip::register`] for each address.
    pub registers: [u8; 256],
}

/// The most SRAM that a program has used, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemoryUse {
    /// From the start of the SRAM to the last static byte written.
    pub static_data: u16,
    /// The stack at its deepest.
    pub stack: u16,
}

/// What only a strict chip keeps, since some of it grows without bound.
#[derive(Default)]
pub struct Strict {
    hand_overs: Vec<HandOver>,
    memory_use: MemoryUse,
    power_cut: Option<(usize, Moment)>,
    profile: Option<Vec<u64>>,
}

#[doc(hidden)]
impl EmulatedChip {
    /// A chip that halts at a broken rule, until it is reset.
    pub fn strict(chip: Chip, clock_hz: u32, fuses: Fuses, seed: u64) -> Self {
        Self { strict: Some(Box::default()), ..Self::new(chip, clock_hz, fuses, seed) }
    }

    /// Cuts the power of a strict chip at a later flash operation; 0 is the next one.
    pub fn cut_power_at(&mut self, operation: usize, moment: Moment) {
        let strict = self.strict.as_mut().expect("a strict chip");
        strict.power_cut = Some((self.io.flash.operations.len() + operation, moment));
    }

    /// From now on the bits `mask` of this flash byte hold those of `value`, whatever is done.
    pub fn stick_cell(&mut self, address: ByteAddress, mask: u8, value: u8) {
        self.io.flash.stick(address, mask, value);
    }

    /// Disturbs the bus so that the CAN controller is bus-off. It begins its recovery after
    /// `duration`.
    pub fn go_bus_off(&mut self, duration: Duration) {
        let cycles = self.ticks_in(duration) >> self.io.clock.shift();
        self.io.can.go_bus_off(cycles, self.cpu.cycle);
        self.io.unsettle();
    }

    /// What a register holds now. Nothing changes, and a message object's registers read as 0.
    pub fn register(&self, address: u8) -> u8 {
        self.cpu.own_register(address).unwrap_or_else(|| self.io.peek(address, self.cpu.cycle))
    }

    /// The CPU's registers and the SRAM, by address. For the I/O space, see
    /// [`register`](Self::register).
    pub fn data(&self) -> &[u8] {
        self.cpu.data()
    }

    /// Periods of the oscillator since the bus's start, with or without power.
    pub fn cycles(&self) -> u64 {
        self.tick()
    }

    /// Runs until [`cycles`](Self::cycles) has grown by `cycles`, and ends that instruction.
    pub fn run_cycles(&mut self, cycles: u64) {
        self.run_until(self.tick() + cycles);
    }

    /// The last 4096 bytes that USART 0 or 1 was given to send.
    pub fn serial_output(&self, usart: usize) -> Vec<u8> {
        self.io.usarts[usart].sent.iter().copied().collect()
    }

    /// Every erase and write of a strict chip so far.
    pub fn flash_operations(&self) -> &[FlashOperation] {
        &self.io.flash.operations
    }

    /// The application section as it would be had power failed at one of the
    /// [`flash_operations`](Self::flash_operations). Nothing else outlives a power cut, so one
    /// update yields every state that a cut could leave. `seed` decides what is undefined.
    pub fn section_if_cut(&self, operation: usize, moment: Moment, seed: u64) -> Vec<u8> {
        let mut flash = self.io.flash.rewound(operation, moment, &mut Rng::with_seed(seed));
        flash.truncate(self.application_section().len());
        flash
    }

    /// The longest time between two feeds of the running watchdog.
    pub fn longest_watchdog_gap(&self) -> Duration {
        self.time_of(self.io.watchdog.longest_gap)
    }

    /// Frames lost since the CAN controller's last reset because every matching message object
    /// was still full.
    pub fn can_overruns(&self) -> usize {
        self.io.can.overruns()
    }

    /// Every start of the application by a strict chip's boot section so far.
    pub fn hand_overs(&self) -> &[HandOver] {
        self.strict.as_ref().map_or(&[], |strict| &strict.hand_overs)
    }

    /// The most SRAM that the code in a strict chip's boot section has used so far.
    pub fn bootloader_memory(&self) -> MemoryUse {
        let earlier = self.strict.as_ref().map(|strict| strict.memory_use).unwrap_or_default();
        if !self.in_boot_section {
            return earlier;
        }
        MemoryUse {
            static_data: earlier.static_data.max(self.cpu.stack.static_size()),
            stack: earlier.stack.max(self.cpu.stack.reach()),
        }
    }

    /// Returns the rules broken so far, and forgets them.
    pub fn take_violations(&mut self) -> Vec<Violation> {
        std::mem::take(&mut self.history.seen.violations)
    }

    /// Counts, from now on, the cycles that a strict chip spends at each instruction.
    pub fn start_profile(&mut self) {
        let words = self.flash().len() / 2;
        self.strict.as_mut().expect("a strict chip").profile = Some(vec![0; words]);
    }

    /// Each instruction run since [`start_profile`](Self::start_profile), with its cycles.
    pub fn profile(&self) -> impl Iterator<Item = (ByteAddress, u64)> {
        let cycles = self.strict.iter().flat_map(|strict| strict.profile.iter().flatten().copied());
        (0..).map(|word| ByteAddress(2 * word)).zip(cycles).filter(|&(_, cycles)| cycles > 0)
    }
}

impl EmulatedChip {
    pub(super) fn is_profiling(&self) -> bool {
        self.strict.as_ref().is_some_and(|strict| strict.profile.is_some())
    }

    pub(super) fn add_to_profile(&mut self, cycles: u64) {
        if let Some(profile) = self.strict.as_mut().and_then(|strict| strict.profile.as_mut()) {
            profile[usize::from(self.cpu.last)] += cycles;
        }
    }

    pub(super) fn note_bootloader_memory(&mut self) {
        let memory_use = self.bootloader_memory();
        if let Some(strict) = &mut self.strict {
            strict.memory_use = memory_use;
        }
    }

    pub(super) fn note_hand_over(&mut self) {
        if let Some(mut strict) = self.strict.take() {
            let registers = std::array::from_fn(|address| self.register(address as u8));
            if self.state != State::Halted {
                strict.hand_overs.push(HandOver { at: self.now(), to: self.pc(), registers });
            }
            self.strict = Some(strict);
        }
    }

    /// Whether the flash operation that an SPM asks for begins. A planned power cut is set here.
    pub(super) fn lets_operation_begin(&mut self) -> bool {
        let (tick, due) = (self.tick(), self.io.flash.operations.len());
        let Some(strict) = &mut self.strict else {
            self.io.flash.forget_history();
            return true;
        };
        if let Some((_, moment)) = strict.power_cut.take_if(|(operation, _)| *operation == due) {
            self.power_fails_at = match moment {
                Moment::Before => tick,
                Moment::Inside => tick + self.io.spm.duration / 2,
                Moment::After => tick + self.io.spm.duration,
            };
        }
        tick < self.power_fails_at && self.io.alerts.broken.is_none()
    }
}
