//! SHA-256's padding and chaining (FIPS 180-4), around the board's compression function.

use crate::Board;

const BLOCK_SIZE: u8 = 64;

const START: [u8; 32] = [
    0x6A, 0x09, 0xE6, 0x67, 0xBB, 0x67, 0xAE, 0x85, 0x3C, 0x6E, 0xF3, 0x72, 0xA5, 0x4F, 0xF5, 0x3A,
    0x51, 0x0E, 0x52, 0x7F, 0x9B, 0x05, 0x68, 0x8C, 0x1F, 0x83, 0xD9, 0xAB, 0x5B, 0xE0, 0xCD, 0x19,
];

/// A hash of less than 2 MiB.
pub struct Sha256 {
    state: [u8; 32],
    block: [u8; BLOCK_SIZE as usize],
    filled: u8,
    /// The length in bits, over 256.
    half_blocks: u16,
}

impl Sha256 {
    /// All zeros: call [`reset`](Self::reset) before use.
    #[expect(clippy::new_without_default, reason = "it is not ready for use")]
    pub const fn new() -> Self {
        Self { state: [0; 32], block: [0; BLOCK_SIZE as usize], filled: 0, half_blocks: 0 }
    }

    /// Begins a message.
    #[inline(never)]
    pub fn reset(&mut self) {
        self.state = START;
        self.filled = 0;
        self.half_blocks = 0;
    }

    /// Continues the message.
    pub fn update(&mut self, board: &mut impl Board, bytes: &[u8]) {
        for &byte in bytes {
            self.push(board, byte);
        }
    }

    /// Ends the message.
    pub fn finish(&mut self, board: &mut impl Board) {
        let (half_blocks, low) = (self.half_blocks, self.filled << 3);
        self.push(board, 0x80);
        self.pad_to(board, BLOCK_SIZE - 8);
        // The length has eight bytes, and needs three.
        self.pad_to(board, BLOCK_SIZE - 3);
        self.push(board, (half_blocks >> 8) as u8);
        self.push(board, half_blocks as u8);
        self.push(board, low);
    }

    /// The hash, after [`finish`](Self::finish).
    pub fn digest(&self) -> &[u8; 32] {
        &self.state
    }

    #[inline(always)]
    fn pad_to(&mut self, board: &mut impl Board, filled: u8) {
        while self.filled != filled {
            self.push(board, 0);
        }
    }

    fn push(&mut self, board: &mut impl Board, byte: u8) {
        let at = self.filled % BLOCK_SIZE;
        self.block[usize::from(at)] = byte;
        self.filled = (at + 1) % BLOCK_SIZE;
        if at | (BLOCK_SIZE / 2) == BLOCK_SIZE - 1 {
            self.half_blocks += 1;
        }
        if self.filled == 0 {
            board.sha256_compress(&mut self.state, &mut self.block);
        }
    }
}
