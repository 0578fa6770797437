//! The flash in decoded form. A word is decoded when the CPU first reaches it.

use std::ops::Range;

use super::decode::Op;

pub struct Code {
    ops: Vec<Op>,
    boot_start: u16,
}

/// One section of the flash. The CPU stops at its edge, so it needs no other check for a crossing.
#[derive(Clone, Copy)]
pub struct Section<'a> {
    start: u16,
    ops: &'a [Op],
}

impl Section<'_> {
    #[inline(always)]
    pub fn get(self, pc: u16) -> Op {
        *self.ops.get(usize::from(pc.wrapping_sub(self.start))).unwrap_or(&Op::Undecoded)
    }
}

impl Code {
    /// Both arguments count words.
    pub fn new(size: usize, boot_start: u16) -> Self {
        Self { ops: vec![Op::Undecoded; size], boot_start }
    }

    pub fn section(&self, boot: bool) -> Section<'_> {
        let (below, above) = self.ops.split_at(self.boot_start.into());
        if boot {
            Section { start: self.boot_start, ops: above }
        } else {
            Section { start: 0, ops: below }
        }
    }

    pub fn set(&mut self, pc: u16, op: Op) {
        self.ops[usize::from(pc)] = op;
    }

    /// Forgets the instructions in these bytes, and the one before, which depends on its successor.
    pub fn forget(&mut self, bytes: Range<usize>) {
        let (first, size) = (bytes.start / 2, self.ops.len());
        self.ops[first..bytes.end.div_ceil(2)].fill(Op::Undecoded);
        self.ops[(first + size - 1) % size] = Op::Undecoded;
    }
}
