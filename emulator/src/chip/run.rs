//! The run loop. The CPU runs from one event to the next, and all that is rare happens here.

use super::{EmulatedChip, Reset, State};
use crate::cpu::{Exit, Op, decode};
use crate::io::{Handler, Sleep};
use crate::rule::Rule;

/// The cycles that waking adds to an interrupt's response.
const WAKE_UP: u64 = 4;

impl EmulatedChip {
    /// Runs until the tick `end`, or up to one instruction beyond.
    pub(super) fn run_until(&mut self, end: u64) {
        while self.is_running() {
            let (tick, watchdog) = (self.tick(), self.io.watchdog.deadline());
            if tick >= self.power_fails_at {
                self.power_off();
            } else if tick >= watchdog {
                self.reset(Reset::Watchdog);
            } else if tick < end {
                self.run_to_event(end.min(watchdog).min(self.power_fails_at));
            } else {
                break;
            }
        }
        self.io.clock.stand_still(self.cpu.cycle, end);
        if self.io.can.notice_silence(self.cpu.cycle) {
            self.io.unsettle();
        }
    }

    /// Lets time pass, but not beyond the tick `limit`, or ends a sleep.
    fn run_to_event(&mut self, limit: u64) {
        if let Some(bytes) = self.io.flash.changed.take() {
            self.code.forget(bytes);
        }
        if self.cpu.cycle >= self.io.next_cycle {
            self.io.settle(self.cpu.cycle);
        }
        let stop_at = self.io.clock.cycle_at(limit).min(self.io.next_cycle);
        let requested = self.io.requests != 0 && self.cpu.interrupts_enabled();
        match self.state {
            State::Asleep(sleep) if self.io.requests & sleep.ended_by() != 0 => {
                self.cpu.cycle += WAKE_UP;
                self.state = State::Awake;
            }
            State::Asleep(Sleep::Idle) => self.cpu.cycle = stop_at,
            State::Asleep(_) => {
                self.io.clock.stand_still(self.cpu.cycle, limit.min(self.io.next_tick));
                self.io.unsettle();
            }
            _ if requested && !self.cpu.defers_interrupts() => self.interrupt(),
            _ if requested || self.is_profiling() => self.step(),
            _ => self.execute(stop_at),
        }
        self.take_notes();
    }

    /// Runs one instruction.
    pub(super) fn step(&mut self) {
        let start = self.cpu.cycle;
        self.execute(start + 1);
        self.add_to_profile(self.cpu.cycle - start);
    }

    fn execute(&mut self, stop_at: u64) {
        self.io.alerts.stop_at = stop_at;
        match self.cpu.run(self.code.section(self.in_boot_section), &mut self.io) {
            Exit::Stopped => {}
            Exit::Undecoded => self.decode_and_step(),
            Exit::Erased { after } => self.ran_erased_word(after),
            Exit::Spm => self.spm(),
            Exit::Sleep => {
                self.state = self.io.sleep(self.cpu.cycle).map_or(State::Awake, State::Asleep)
            }
        }
    }

    /// Address 0 is never left decoded, so that each arrival there is seen.
    fn decode_and_step(&mut self) {
        let pc = self.wrap(self.cpu.pc);
        self.cpu.pc = pc;
        if (pc >= self.boot_start()) != self.in_boot_section {
            self.change_section();
        } else if pc == 0 {
            self.arrived_at_zero();
        }
        if self.state == State::Awake {
            self.code.set(pc, self.op_at(pc));
            self.execute(self.cpu.cycle + 1);
            self.code.set(0, Op::Undecoded);
        }
    }

    pub(super) fn op_at(&self, pc: u16) -> Op {
        decode(pc, self.io.flash.word(pc), self.io.flash.word(pc.wrapping_add(1)))
    }

    fn interrupt(&mut self) {
        let (cycle, interrupted) = (self.cpu.cycle, self.wrap(self.cpu.pc));
        let vector = self.io.take_interrupt(cycle);
        let outer = self.io.polls.short_handler(cycle);
        self.io.polls.handler =
            outer.or(Some(Handler { interrupted, sp: self.cpu.sp, since: cycle }));
        self.history.last_interrupt = Some((vector, cycle));
        let table = if self.io.vectors_moved() { self.boot_start() } else { 0 };
        self.cpu.pc = interrupted;
        self.cpu.interrupt(&mut self.io, table + 2 * u16::from(vector));
    }

    fn spm(&mut self) {
        let (io, now) = (&mut *self.io, self.cpu.cycle);
        io.unsettle();
        if !io.alerts.require(self.in_boot_section, Rule::SpmOutsideBootSection) {
            return;
        }
        io.alerts
            .require(!self.cpu.interrupts_enabled() || io.vectors_moved(), Rule::SpmWithInterrupts);
        let (address, word) = self.cpu.spm_operands();
        let operands = (io.flash.wrap(address), word);
        let Some(operation) = io.spm.execute(operands, now - 1, &mut io.alerts) else { return };
        if !self.lets_operation_begin() {
            return;
        }
        let (io, now) = (&mut *self.io, self.cpu.cycle);
        let buffer = io.spm.start(operation, io.clock.at(now));
        io.flash.perform(operation, &buffer);
        // The CPU halts while its own section is programmed.
        if operation.page().start() >= io.chip.boot_start() {
            self.cpu.cycle = io.clock.cycle_at(io.clock.at(now).tick + io.spm.duration);
        }
    }
}
