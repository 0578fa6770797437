//! The AVR core, with the SRAM.

mod alu;
mod code;
mod decode;
mod execute;
mod memory;
mod running;
mod stack;

use elmbflash_protocol::{ByteAddress, Chip};

pub use code::Code;
pub use decode::{Op, decode, words};
pub use execute::Exit;
pub use stack::StackWatch;

use crate::io::Io;

const SRAM_START: u16 = 0x100;

/// A power of two above the end of the largest SRAM, so that a mask replaces a bounds check.
const DATA_SIZE: usize = 0x2000;

/// The most callers that a backtrace names.
const CALLERS: usize = 8;

pub struct Cpu {
    /// The word address of the next instruction.
    pub pc: u16,
    /// The word address of the instruction that is running, or that ran last.
    pub last: u16,
    /// Cycles of the CPU's clock so far.
    pub cycle: u64,
    pub sreg: u8,
    pub sp: u16,
    pub rampz: u8,
    pub stack: StackWatch,
    /// The cycle at which interrupts were enabled. One more instruction runs before any is taken.
    enabled_at: u64,
    sram_size: u16,
    /// The registers and the SRAM, by address. The I/O space between them is unused.
    data: [u8; DATA_SIZE],
    /// For each return address on the stack, the instruction that pushed it. Other slots hold 0.
    call_sites: [u16; DATA_SIZE],
}

/// The byte address of a word of flash.
pub fn byte_address(word: u16) -> ByteAddress {
    ByteAddress(u32::from(word) * 2)
}

impl Cpu {
    pub fn new(chip: Chip) -> Self {
        let sram_size = if chip == Chip::At90can32 { 0x800 } else { 0x1000 };
        Self {
            pc: 0,
            last: 0,
            cycle: 0,
            sreg: 0,
            sp: 0,
            rampz: 0,
            stack: StackWatch::new(SRAM_START + sram_size - 1),
            enabled_at: 0,
            sram_size,
            data: [0; _],
            call_sites: [0; _],
        }
    }

    /// The AT90CAN resets its stack pointer to 0, so firmware must set it.
    pub fn reset(&mut self, pc: u16) {
        (self.pc, self.last, self.sreg, self.sp, self.rampz) = (pc, pc, 0, 0, 0);
    }

    /// The registers and the SRAM, by address.
    pub fn data(&self) -> &[u8] {
        &self.data[..usize::from(SRAM_START + self.sram_size)]
    }

    pub fn data_mut(&mut self) -> &mut [u8] {
        &mut self.data[..usize::from(SRAM_START + self.sram_size)]
    }

    pub fn interrupts_enabled(&self) -> bool {
        self.sreg & alu::I != 0
    }

    /// Whether the last instruction enabled interrupts.
    pub fn defers_interrupts(&self) -> bool {
        self.cycle <= self.enabled_at
    }

    /// Enters the handler at the word address `vector`.
    pub fn interrupt(&mut self, io: &mut Io, vector: u16) {
        self.last = self.pc;
        self.sreg &= !alu::I;
        self.with_running(|cpu| cpu.call(io, vector, 4));
    }

    /// The calls whose return addresses lie above `sp`, innermost first.
    pub fn callers(&self, sp: u16) -> Vec<ByteAddress> {
        let call_at = |slot: usize| {
            let site = self.call_sites[slot];
            let returns_to = u16::from_be_bytes([self.data[slot], self.data[slot + 1]]);
            (site != 0 && returns_to.wrapping_sub(site) <= 2).then(|| byte_address(site))
        };
        (usize::from(sp) + 1..self.data().len() - 1).filter_map(call_at).take(CALLERS).collect()
    }

    /// The operands of SPM: the address in RAMPZ and Z, and the word in r1 and r0.
    pub fn spm_operands(&self) -> (u32, u16) {
        (self.far_address(), self.pair(0))
    }

    #[inline(always)]
    fn far_address(&self) -> u32 {
        u32::from(self.rampz) << 16 | u32::from(self.pair(decode::Z))
    }

    #[inline(always)]
    fn get(&self, register: u8) -> u8 {
        self.data[usize::from(register)]
    }

    #[inline(always)]
    fn set(&mut self, register: u8, value: u8) {
        self.data[usize::from(register)] = value;
    }

    #[inline(always)]
    fn pair(&self, low: u8) -> u16 {
        u16::from_le_bytes([self.data[usize::from(low)], self.data[usize::from(low) + 1]])
    }

    #[inline(always)]
    fn set_pair(&mut self, low: u8, value: u16) {
        self.data[usize::from(low)..][..2].copy_from_slice(&value.to_le_bytes());
    }

    #[inline(always)]
    fn set_sreg(&mut self, io: &mut Io, value: u8) {
        if value & !self.sreg & alu::I != 0 {
            self.enabled_at = self.cycle;
            if io.requests != 0 {
                io.alerts.stop();
            }
        }
        self.sreg = value;
    }
}
