//! The CPU while it runs.

use std::ops::{Deref, DerefMut};

use super::Cpu;

/// Holds copies of the fields that every instruction changes, which the compiler can then keep in
/// the host's registers. They hide those of the [`Cpu`], whose other fields show through.
pub struct Running<'a> {
    pub pc: u16,
    pub last: u16,
    pub cycle: u64,
    pub sreg: u8,
    pub cpu: &'a mut Cpu,
}

impl Cpu {
    #[inline(always)]
    pub(super) fn with_running<T>(&mut self, work: impl FnOnce(&mut Running) -> T) -> T {
        let Self { pc, last, cycle, sreg, .. } = *self;
        let mut running = Running { pc, last, cycle, sreg, cpu: self };
        let result = work(&mut running);
        running.synced(|_| ());
        running.cpu.pc = running.pc;
        result
    }
}

impl Running<'_> {
    /// Calls a method of the [`Cpu`] that uses the cycle count, SREG or the instruction's address.
    #[inline(always)]
    pub fn synced<T>(&mut self, work: impl FnOnce(&mut Cpu) -> T) -> T {
        (self.cpu.last, self.cpu.cycle, self.cpu.sreg) = (self.last, self.cycle, self.sreg);
        let result = work(self.cpu);
        (self.cycle, self.sreg) = (self.cpu.cycle, self.cpu.sreg);
        result
    }
}

impl Deref for Running<'_> {
    type Target = Cpu;

    #[inline(always)]
    fn deref(&self) -> &Cpu {
        self.cpu
    }
}

impl DerefMut for Running<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Cpu {
        self.cpu
    }
}
