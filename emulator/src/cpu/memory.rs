//! Loads, stores and the stack: the CPU's view of data space.

use super::running::Running;
use super::{Cpu, DATA_SIZE, SRAM_START};
use crate::io::Io;
use crate::register::{FIRST, RAMPZ, SPH, SPL, SREG};

#[inline(always)]
fn index(address: u16) -> usize {
    usize::from(address) % DATA_SIZE
}

impl Cpu {
    #[inline(always)]
    fn is_sram(&self, address: u16) -> bool {
        address.wrapping_sub(SRAM_START) < self.sram_size
    }

    /// What the CPU itself holds at an address below the SRAM.
    #[inline(always)]
    pub fn own_register(&self, address: u8) -> Option<u8> {
        match address {
            ..FIRST => Some(self.get(address)),
            RAMPZ => Some(self.rampz),
            SPL => Some(self.sp as u8),
            SPH => Some((self.sp >> 8) as u8),
            SREG => Some(self.sreg),
            _ => None,
        }
    }

    /// A peripheral is read in the instruction's last cycle.
    #[inline(never)]
    pub(super) fn load_elsewhere(&mut self, io: &mut Io, address: u16) -> u8 {
        let Ok(register) = u8::try_from(address) else {
            self.cycle += io.access_external_memory(address, self.last, self.cycle);
            // With no memory attached, the shared lines still hold the low byte of the address.
            return address as u8;
        };
        self.own_register(register).unwrap_or_else(|| io.read(register, self.last, self.cycle - 1))
    }

    /// A peripheral is written as the instruction ends.
    #[inline(never)]
    pub(super) fn store_elsewhere(&mut self, io: &mut Io, address: u16, value: u8) {
        match u8::try_from(address) {
            Ok(register @ ..FIRST) => self.set(register, value),
            Ok(RAMPZ) => self.rampz = value & 1,
            Ok(SPL) => {
                self.sp = self.sp & 0xFF00 | u16::from(value);
                // Compilers write SPH first, so the pointer is whole again here.
                if self.sp >= SRAM_START {
                    self.stack.reached(self.sp, &mut io.alerts);
                }
            }
            Ok(SPH) => self.sp = self.sp & 0x00FF | u16::from(value) << 8,
            Ok(SREG) => self.set_sreg(io, value),
            Ok(register) => self.cycle += io.write(register, value, self.cycle),
            Err(_) => self.cycle += io.access_external_memory(address, self.last, self.cycle),
        }
    }

    /// Returns whether `slot` is in the SRAM.
    #[cold]
    fn extend_stack(&mut self, io: &mut Io, slot: u16) -> bool {
        self.stack.used(slot, &mut io.alerts);
        self.is_sram(slot)
    }
}

impl Running<'_> {
    /// The read of a two-cycle load, whose first cycle has been counted.
    #[inline(always)]
    pub(super) fn load(&mut self, io: &mut Io, address: u16) -> u8 {
        self.cycle += 1;
        if self.is_sram(address) {
            self.data[index(address)]
        } else {
            self.synced(|cpu| cpu.load_elsewhere(io, address))
        }
    }

    /// The write of a two-cycle store, whose first cycle has been counted.
    #[inline(always)]
    pub(super) fn store(&mut self, io: &mut Io, address: u16, value: u8) {
        self.cycle += 1;
        if self.is_sram(address) {
            self.data[index(address)] = value;
            self.cpu.stack.stored(address, self.cpu.sp, &mut io.alerts);
        } else {
            self.synced(|cpu| cpu.store_elsewhere(io, address, value));
        }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, io: &mut Io, value: u8) {
        let slot = self.sp;
        self.sp = slot.wrapping_sub(1);
        if self.stack.covers(slot) || self.extend_stack(io, slot) {
            self.data[index(slot)] = value;
        } else {
            self.synced(|cpu| cpu.store_elsewhere(io, slot, value));
        }
    }

    #[inline(always)]
    pub(super) fn pop(&mut self, io: &mut Io) -> u8 {
        let slot = self.sp.wrapping_add(1);
        self.sp = slot;
        if self.stack.covers(slot) || self.extend_stack(io, slot) {
            self.data[index(slot)]
        } else {
            self.synced(|cpu| cpu.load_elsewhere(io, slot))
        }
    }

    #[inline(always)]
    pub(super) fn call(&mut self, io: &mut Io, target: u16, cycles: u64) {
        let [low, high] = self.pc.to_le_bytes();
        self.cycle += cycles;
        self.push(io, low);
        self.cpu.call_sites[index(self.cpu.sp)] = self.last;
        self.push(io, high);
        self.pc = target;
    }

    #[inline(always)]
    pub(super) fn return_from_call(&mut self, io: &mut Io) {
        self.cycle += 3;
        let high = self.pop(io);
        self.cpu.call_sites[index(self.cpu.sp)] = 0;
        self.pc = u16::from_le_bytes([self.pop(io), high]);
    }
}
