//! Tells what a silent program may be waiting for.

use elmbflash_protocol::ByteAddress;

use super::{EmulatedChip, State};
use crate::cpu::{Op, byte_address, words};
use crate::io::{NEVER, Outside, Sleep};

/// The most instructions that are followed in search of a loop's exit.
const LONGEST_LOOP: usize = 200;

/// Something outside the chip on which the program depends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wait {
    /// What it depends on.
    pub on: Outside,
    /// The instruction that reads it, or where the program is if it would come as an interrupt.
    pub pc: ByteAddress,
    /// How often that instruction has read it.
    pub reads: u64,
    /// Whether the program itself reads it, or sleeps until it comes. Otherwise it concerns an
    /// interrupt handler, whose result the program may or may not be waiting for.
    pub direct: bool,
}

impl EmulatedChip {
    /// Forgets the reads so far, so that [`waits`](Self::waits) tells of the time from now on.
    pub fn forget_waits(&mut self) {
        self.io.polls.forget();
    }

    /// All outside the chip that could change what the program does: the direct waits first, and
    /// the most often read first. It is empty if the program is in a loop that has no exit.
    ///
    /// A healthy main loop reads pins too, so this explains only a program that is silent.
    pub fn waits(&self) -> Vec<Wait> {
        let handler = self.io.polls.short_handler(self.cpu.cycle);
        let pc = self.wrap(handler.map_or(self.cpu.pc, |handler| handler.interrupted));
        if !self.is_running() || self.state == State::Awake && self.is_endless_loop(pc) {
            return Vec::new();
        }
        let polled = self.io.polls.iter().filter_map(|poll| {
            let on = self.io.source_of(poll.register, self.bits_tested(poll.pc))?;
            Some(Wait { on, pc: byte_address(poll.pc), reads: poll.reads, direct: poll.direct })
        });
        let mut waits: Vec<Wait> = polled.collect();

        let (direct, clocked) = match self.state {
            State::Asleep(Sleep::Idle) => {
                (self.io.next_cycle == NEVER && !self.io.can.interrupt_enabled(), true)
            }
            State::Asleep(_) => (true, false),
            _ => (false, true),
        };
        let needs_no_clock = |on: &Outside| {
            matches!(on, Outside::ExternalInterrupt(_) | Outside::Twi | Outside::TimerInput(2))
        };
        if direct || handler.is_some() || self.cpu.interrupts_enabled() {
            let sources = self.io.interrupting_sources().into_iter();
            let sources = sources.filter(|on| clocked || needs_no_clock(on));
            waits.extend(sources.map(|on| Wait { on, pc: byte_address(pc), reads: 0, direct }));
        }
        waits.sort_by_key(|wait| std::cmp::Reverse((wait.direct, wait.reads)));
        waits
    }

    /// Whether the code from `pc` on comes round with no branch, call or sleep on the way.
    fn is_endless_loop(&self, mut pc: u16) -> bool {
        let mut visited = Vec::new();
        while !visited.contains(&pc) && visited.len() < LONGEST_LOOP {
            visited.push(pc);
            pc = self.wrap(match self.op_at(pc) {
                Op::Rjmp(target) | Op::Jmp(target) => target,
                Op::Brbs(..) | Op::Brbc(..) | Op::Cpse(..) | Op::Erased(_) => return false,
                Op::Sbrc(..) | Op::Sbrs(..) | Op::Sbic(..) | Op::Sbis(..) => return false,
                Op::Rcall(_) | Op::Call(_) | Op::Icall | Op::Ijmp => return false,
                Op::Ret | Op::Reti | Op::Sleep => return false,
                _ => self.after(pc),
            });
        }
        visited.contains(&pc)
    }

    /// The bits that matter of what the instruction at `pc` reads, or FFh if that is not plain.
    fn bits_tested(&self, pc: u16) -> u8 {
        let loaded = match self.op_at(pc) {
            Op::Sbic(_, bit, _) | Op::Sbis(_, bit, _) => return bit,
            Op::In(register, _) | Op::Lds(register, _) | Op::Ldd(register, ..) => register,
            _ => return u8::MAX,
        };
        match self.op_at(self.after(pc)) {
            Op::Sbrc(register, bits, _)
            | Op::Sbrs(register, bits, _)
            | Op::Andi(register, bits)
                if register == loaded =>
            {
                bits
            }
            _ => u8::MAX,
        }
    }

    fn after(&self, pc: u16) -> u16 {
        pc.wrapping_add(words(self.io.flash.word(pc)).into())
    }
}
