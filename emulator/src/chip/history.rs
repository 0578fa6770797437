//! What the chip remembers of a run, in bounded memory, so that a report can say where and when.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_protocol::ByteAddress;

use super::{EmulatedChip, Reset, State, Wait};
use crate::cpu::byte_address;
use crate::rule::{Rule, Violation};

const MOST_RESTARTS: usize = 256;
const MOST_VIOLATIONS_OF_A_RULE: usize = 8;
const MOST_RECENT_FRAMES: usize = 1024;
const MOST_IDENTIFIERS: usize = 4096;

/// An interrupt's response and two jumps: from the vector to a default handler, and on to 0.
const UNHANDLED_INTERRUPT_CYCLES: u64 = 4 + 3 + 3;

/// A place in the program, at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Origin {
    /// The time since the bus's start.
    pub at: Duration,
    /// The instruction.
    pub pc: ByteAddress,
    /// The calls and the interrupted instructions that led to it, innermost first, at most eight.
    pub callers: Vec<ByteAddress>,
}

/// The end of one run of a program, and the start of another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restart {
    /// What ended the run.
    pub cause: RestartCause,
    /// Where the program was, or the jump that it took.
    pub origin: Origin,
    /// Whether the code that was running is in the boot section.
    pub in_bootloader: bool,
    /// For a reset by the watchdog, the [`waits`](EmulatedChip::waits) just before it.
    pub waits: Vec<Wait>,
}

/// Why a program stopped running. It displays as a sentence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RestartCause {
    /// The chip was reset.
    Reset(Reset),
    /// The application went to address 0, on purpose or through a null pointer.
    JumpToZero,
    /// An interrupt's vector led straight to address 0.
    UnhandledInterrupt {
        /// Its number in avr-libc, which counts the reset as 0.
        vector: u8,
    },
    /// The application went to the boot section.
    JumpToBootloader,
    /// The CPU ran through erased flash into the boot section.
    RanIntoErasedFlash,
}

impl fmt::Display for RestartCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Reset(Reset::PowerOn) => "the chip was powered up",
            Self::Reset(Reset::External) => "the reset pin reset the chip",
            Self::Reset(Reset::BrownOut) => "a brown-out reset the chip",
            Self::Reset(Reset::Watchdog) => "the watchdog reset the chip",
            Self::JumpToZero => "the program jumped to address 0",
            Self::UnhandledInterrupt { vector } => {
                return write!(f, "interrupt vector {vector} has no handler");
            }
            Self::JumpToBootloader => "the program jumped to the bootloader",
            Self::RanIntoErasedFlash => "the program ran into erased flash",
        })
    }
}

/// What [`EmulatedChip::clear_observations`] clears.
#[derive(Default)]
pub struct Observations {
    pub restarts: Vec<Restart>,
    pub violations: Vec<Violation>,
    pub eeprom_changes: BTreeMap<u16, Origin>,
    pub eeprom_written: BTreeSet<u16>,
    pub recent_frames: VecDeque<(Frame, Origin)>,
    pub first_frames: BTreeMap<u32, Origin>,
    /// The deepest stack of the applications that have ended.
    pub deepest_stack: u16,
}

#[derive(Default)]
pub struct History {
    pub seen: Observations,
    pub watchdog_resets: usize,
    pub application_started_at: Option<Duration>,
    /// The cycle of the last reset.
    pub reset_at: u64,
    /// The vector and the cycle of the last interrupt.
    pub last_interrupt: Option<(u8, u64)>,
    /// What gave each message object its frame.
    queued_by: [Origin; 15],
    /// What first led the running program into erased flash.
    wild_jump: Option<Origin>,
}

impl EmulatedChip {
    /// The instruction at the word address `pc`, with the calls above the stack pointer `sp`.
    pub(super) fn origin_at(&self, pc: u16, sp: u16) -> Origin {
        Origin { at: self.now(), pc: byte_address(self.wrap(pc)), callers: self.cpu.callers(sp) }
    }

    fn last_instruction(&self) -> Origin {
        self.origin_at(self.cpu.last, self.cpu.sp)
    }

    /// Records what the peripherals have reported of the last instruction.
    #[inline]
    pub(super) fn take_notes(&mut self) {
        if let Some(rule) = self.io.alerts.broken.take() {
            self.note_violation(rule, self.cpu.last);
        }
        if let Some((address, changed)) = self.io.eeprom.written.take() {
            let (origin, seen) = (self.last_instruction(), &mut self.history.seen);
            seen.eeprom_written.insert(address);
            if changed {
                seen.eeprom_changes.entry(address).or_insert(origin);
            }
        }
        if let Some(mob) = self.io.can.queued.take() {
            self.history.queued_by[mob] = self.last_instruction();
        }
    }

    fn note_violation(&mut self, rule: Rule, pc: u16) {
        if self.strict.is_some() {
            self.state = State::Halted;
        } else if rule == Rule::StackInStaticData && self.cpu.stack.forget_fill() {
            return;
        }
        let pc = byte_address(pc);
        let earlier = self.history.seen.violations.iter().filter(|earlier| earlier.rule == rule);
        let is_new = earlier.clone().all(|earlier| earlier.pc != pc);
        if is_new && earlier.count() < MOST_VIOLATIONS_OF_A_RULE {
            let violation = Violation { rule, pc, at: self.now() };
            self.history.seen.violations.push(violation);
        }
    }

    /// A program may restart every few cycles, so `origin` is found only if there is room for it.
    pub(super) fn note_restart(
        &mut self,
        cause: RestartCause,
        origin: impl FnOnce(&Self) -> Origin,
    ) {
        if self.history.seen.restarts.len() < MOST_RESTARTS {
            let bitten = cause == RestartCause::Reset(Reset::Watchdog);
            let waits = if bitten { self.waits() } else { Vec::new() };
            let (origin, in_bootloader) = (origin(self), self.in_boot_section);
            self.history.seen.restarts.push(Restart { cause, origin, in_bootloader, waits });
        }
    }

    pub(super) fn note_sent(&mut self, mob: usize, frame: Frame) {
        let (origin, seen) = (&self.history.queued_by[mob], &mut self.history.seen);
        if seen.first_frames.len() < MOST_IDENTIFIERS {
            seen.first_frames.entry(frame.id()).or_insert_with(|| origin.clone());
        }
        seen.recent_frames.truncate(MOST_RECENT_FRAMES - 1);
        seen.recent_frames.push_front((frame, origin.clone()));
    }

    /// Only the first word of a stretch of erased flash is reported.
    pub(super) fn ran_erased_word(&mut self, after: u16) {
        if self.io.flash.word(after) != u16::MAX || after == self.cpu.last {
            self.note_violation(Rule::ErasedFlashExecuted, self.cpu.last);
            if self.history.wild_jump.is_none() {
                self.history.wild_jump = Some(self.origin_at(after, self.cpu.sp));
            }
        }
    }

    /// The CPU has come to address 0 from within the application section.
    pub(super) fn arrived_at_zero(&mut self) {
        if self.cpu.cycle == self.history.reset_at {
            return;
        }
        match self.interrupt_within(UNHANDLED_INTERRUPT_CYCLES) {
            Some(vector) => {
                self.note_restart(RestartCause::UnhandledInterrupt { vector }, Self::origin)
            }
            None => self.note_restart(RestartCause::JumpToZero, Self::last_instruction),
        }
        self.io.polls.handler = None;
        self.end_program();
    }

    /// The CPU has crossed between the application and the boot section.
    pub(super) fn change_section(&mut self) {
        let ran_on = (1..=3).contains(&self.cpu.pc.wrapping_sub(self.cpu.last));
        if self.in_boot_section {
            if self.io.spm.application_blocked {
                self.note_violation(Rule::ApplicationSectionBusy, self.cpu.pc);
            }
            self.note_hand_over();
        } else if let Some(origin) = self.history.wild_jump.take().filter(|_| ran_on) {
            self.note_restart(RestartCause::RanIntoErasedFlash, |_| origin);
        } else if self.interrupt_within(4).is_none() {
            self.note_restart(RestartCause::JumpToBootloader, Self::last_instruction);
        }
        self.enter_section(!self.in_boot_section);
    }

    pub(super) fn enter_section(&mut self, boot_section: bool) {
        self.end_program();
        self.in_boot_section = boot_section;
        if self.cpu.pc == 0 {
            self.history.application_started_at = Some(self.now());
        }
    }

    /// Each program has the whole SRAM to itself.
    fn end_program(&mut self) {
        self.history.seen.deepest_stack = self.deepest_stack();
        self.note_bootloader_memory();
        self.cpu.stack.restart();
        self.history.wild_jump = None;
    }

    /// The vector of an interrupt that was taken at most so many cycles ago.
    fn interrupt_within(&self, cycles: u64) -> Option<u8> {
        let (vector, at) = self.history.last_interrupt?;
        (self.cpu.cycle - at <= cycles).then_some(vector)
    }
}
