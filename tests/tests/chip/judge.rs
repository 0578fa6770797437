//! The core in lock-step with simavr's, which was written independently.

use elmbflash_protocol::{ByteAddress, Chip};
use elmbflash_tests::chip::{Rule, register};
use elmbflash_tests::{Simavr, workload};
use fastrand::Rng;

use crate::program::*;

const NOP: u16 = 0x0000;
const IJMP: u16 = 0x9409;

/// The opcodes that the instruction set manual leaves out for this core: 00xxh but NOP, ten kinds
/// of load and store, 102 with one operand or none, and F8xxh up with bit 3, but erased flash.
const UNKNOWN_OPCODES: usize = 255 + 10 * 32 + 102 + 1023;

struct Pair {
    ours: Lenient,
    judge: Simavr,
}

impl Pair {
    fn new(flash: &[u8]) -> Self {
        let ours = lenient(Chip::At90can128, flash);
        Self { judge: Simavr::copy_of(&ours), ours }
    }

    /// Runs the instruction that is in the flash on both, and compares all but the SRAM.
    fn step(&mut self) {
        let at = self.ours.pc();
        self.ours.run_cycles(1);
        self.judge.run_cycles(1);
        self.compare(at);
    }

    fn compare(&self, at: ByteAddress) {
        let Self { ours, judge } = self;
        let special = [register::SPL, register::SPH, register::RAMPZ];
        assert_eq!(
            (ours.pc(), ours.cycles(), ours.register(register::SREG), &ours.data()[..32]),
            (judge.pc(), judge.cycles(), judge.status(), &judge.data()[..32]),
            "after {:02X?} at {at}",
            &ours.flash()[at.0 as usize..][..2],
        );
        assert_eq!(
            special.map(|r| ours.register(r)),
            special.map(|r| judge.data()[usize::from(r)])
        );
    }

    fn has_same_sram(&self) -> bool {
        self.ours.data()[0x100..] == self.judge.data()[0x100..0x1100]
    }

    /// Runs `opcode` wherever the program counter is. Returns whether the chip knows it; if it does
    /// not, it must act as a NOP.
    fn inject(&mut self, opcode: u16, next: u16) -> bool {
        let (at, bytes) = (self.ours.pc(), |first| [first, next].map(u16::to_le_bytes));
        self.ours.program_flash(at, bytes(opcode).as_flattened());
        self.ours.run_cycles(1);
        let known = self.ours.take_violations().iter().all(|v| v.rule != Rule::UnknownInstruction);
        self.judge.program_flash(at, bytes(opcode).as_flattened());
        if !known {
            self.judge.program_flash(at, &NOP.to_le_bytes());
        }
        self.judge.run_cycles(1);
        self.judge.program_flash(at, bytes(opcode).as_flattened());
        self.compare(at);
        known
    }

    /// LDI to r16, and MOV.
    fn set(&mut self, register: u16, value: u8) {
        let value = u16::from(value);
        self.inject(0xE000 | (value & 0xF0) << 4 | value & 0x0F, NOP);
        self.inject(0x2E00 | register << 4, NOP);
    }

    /// OUT from r16.
    fn set_io(&mut self, address: u8, value: u8) {
        let address = u16::from(address - 0x20);
        self.set(16, value);
        self.inject(0xB900 | (address & 0x30) << 5 | address & 0x0F, NOP);
    }
}

/// Whether the two must agree: simavr has no peripherals here, and the manual leaves a load or a
/// store undefined if it steps the pointer that holds its own register.
fn is_comparable(opcode: u16) -> bool {
    let (register, is_plain) =
        (opcode >> 4 & 0x1F, |io| matches!(io, 0x1E | 0x2A | 0x2B | 0x3B | 0x3F));
    match opcode {
        0x9000..=0x93FF => match opcode & 0x0F {
            0x1 | 0x2 => register / 2 != 15,
            0x5 | 0x7 => register / 2 != 15 || opcode >= 0x9200,
            0x9 | 0xA => register / 2 != 14,
            0xD | 0xE => register / 2 != 13,
            _ => true,
        },
        // SLEEP, BREAK and SPM.
        0x9588 | 0x9598 | 0x95E8 => false,
        0x9800..=0x9BFF => is_plain(opcode >> 3 & 0x1F),
        0xB000..=0xBFFF => is_plain(opcode >> 5 & 0x30 | opcode & 0x0F),
        _ => true,
    }
}

/// Half of the operands lie at the edges where flags change.
fn operand(rng: &mut Rng) -> u8 {
    let edge = rng.choice([0x00, 0x01, 0x0F, 0x10, 0x7F, 0x80, 0x81, 0xFF]).unwrap();
    if rng.bool() { edge } else { rng.u8(..) }
}

fn judge_every_opcode(seed: u64) {
    let (mut rng, mut flash) = (Rng::with_seed(seed), vec![0; 0x2_0000]);
    rng.fill(&mut flash);
    let (mut pair, mut unknown) = (Pair::new(&flash), 0);
    for opcode in (0..=u16::MAX).filter(|&opcode| is_comparable(opcode)) {
        // Only the chip wraps an instruction around the end of the flash, so keep away from there.
        pair.set(30, rng.u8(..));
        pair.set(31, rng.u8(..0xFF));
        pair.inject(IJMP, NOP);
        pair.set_io(register::SREG, rng.u8(..));
        for register in [opcode >> 4 & 0x1F, opcode >> 5 & 0x10 | opcode & 0x0F] {
            pair.set(if rng.bool() { register } else { register | 16 }, operand(&mut rng));
        }
        let mut next = if rng.bool() { rng.u16(..) } else { rng.u16(0x9000..0x9600) };
        if let 0x8000..=0xAFFF | 0xD000..=0xDFFF = opcode {
            pair.set_io(register::SPH, rng.u8(0x02..0x10));
        }
        if let 0x8000..=0x93FF | 0xA000..=0xAFFF = opcode {
            [27, 29, 31].into_iter().for_each(|high| pair.set(high, rng.u8(0x02..0x10)));
            next = rng.u16(0x100..0x1100);
        }
        unknown += usize::from(!pair.inject(opcode, next));
        assert!(pair.has_same_sram(), "after {opcode:04X}h, with seed {seed}");
        if pair.ours.pc().0 > 0x1_FFE0 {
            pair = Pair::new(&flash);
        }
    }
    assert_eq!(unknown, UNKNOWN_OPCODES);
}

#[test]
fn every_opcode_with_random_operands() {
    (1..=2).for_each(judge_every_opcode);
}

#[test]
#[ignore = "the long form of the test above"]
fn every_opcode_with_many_random_operands() {
    (3..=200).for_each(judge_every_opcode);
}

#[test]
fn whole_programs() {
    for optimisation in ["-O0", "-Os", "-O3"] {
        let mut pair = Pair::new(&workload(optimisation));
        for _ in 0..400 {
            (0..1000).for_each(|_| pair.step());
            assert!(pair.has_same_sram(), "{optimisation}, before {}", pair.ours.pc());
        }
        assert_eq!(pair.ours.violations(), []);
        assert_eq!(pair.ours.restarts().len(), 1, "the power-up is the only start");
    }
}
