//! simavr's instruction interpreter, as an independent judge of the emulator's core.
//!
//! None of its chips is made, so none of its peripherals exists: its I/O space is plain memory.

use elmbflash_protocol::{ByteAddress, ERASED};
use simavr_ffi::{avr_irq_t, avr_t, cpu_Running};

use crate::chip::register::{FIRST, RAMPZ, SREG};

unsafe extern "C" {
    /// Runs one instruction, and returns the next one's byte address. The bindings leave it out.
    fn avr_run_one(avr: *mut avr_t) -> u32;
}

/// All that the interpreter can address: 128 KiB, and the words after a last instruction.
const PROGRAM_SPACE: usize = 0x2_0004;

/// simavr's core, with the memories of an emulated chip.
pub struct Simavr {
    avr: Box<avr_t>,
    /// The interpreter signals an unknown instruction here, and nothing listens.
    unknown_instruction: Box<avr_irq_t>,
    flash: Vec<u8>,
    /// It spans all 16 bits, so no address is out of bounds.
    data: Vec<u8>,
}

impl Simavr {
    /// A core with the flash, the registers and the SRAM that `chip` has now.
    pub fn copy_of(chip: &elmbflash_emulator::EmulatedChip) -> Self {
        // SAFETY: both are C structures of numbers and nullable pointers.
        let (mut avr, unknown_instruction): (Box<avr_t>, Box<avr_irq_t>) =
            unsafe { (Box::new(std::mem::zeroed()), Box::new(std::mem::zeroed())) };
        avr.ioend = 0xFF;
        avr.ramend = u16::MAX;
        avr.flashend = chip.chip().flash_size() - 1;
        avr.rampz = RAMPZ.into();
        avr.address_size = 2;
        avr.state = cpu_Running as _;
        avr.pc = chip.pc().0;
        avr.sreg = std::array::from_fn(|bit| chip.register(SREG) >> bit & 1);
        let (mut flash, mut data) = (chip.flash().to_vec(), chip.data().to_vec());
        flash.resize(PROGRAM_SPACE, ERASED);
        data.resize(0x1_0000, 0);
        for register in FIRST..=u8::MAX {
            data[usize::from(register)] = chip.register(register);
        }
        Self { avr, unknown_instruction, flash, data }
    }

    /// Runs until the cycle count has grown by `cycles`, and ends that instruction.
    pub fn run_cycles(&mut self, cycles: u64) {
        let end = self.avr.cycle + cycles;
        self.avr.flash = self.flash.as_mut_ptr();
        self.avr.data = self.data.as_mut_ptr();
        self.avr.irq = &raw mut *self.unknown_instruction;
        while self.avr.cycle < end {
            // SAFETY: the interpreter reads `flash` at the masked program counter or at 17 bits of
            // RAMPZ and Z, and indexes `data` with 16 bits. It has no hooks to call. The pointers
            // were set above, and nothing else uses the memories meanwhile.
            let next = unsafe {
                *self.avr.data.add(RAMPZ.into()) &= 1;
                avr_run_one(&raw mut *self.avr)
            };
            self.avr.pc = next & self.avr.flashend;
        }
        self.data[usize::from(RAMPZ)] &= 1;
    }

    /// Puts `bytes` in the flash.
    pub fn program_flash(&mut self, at: ByteAddress, bytes: &[u8]) {
        self.flash[at.0 as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    /// The next instruction.
    pub fn pc(&self) -> ByteAddress {
        ByteAddress(self.avr.pc)
    }

    /// The cycles that it has run.
    pub fn cycles(&self) -> u64 {
        self.avr.cycle
    }

    /// SREG.
    pub fn status(&self) -> u8 {
        self.avr.sreg.iter().rev().fold(0, |status, &flag| status << 1 | u8::from(flag != 0))
    }

    /// The registers, the I/O space and the SRAM, by address.
    pub fn data(&self) -> &[u8] {
        &self.data
    }
}
