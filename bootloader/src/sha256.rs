//! SHA-256's padding and chaining (FIPS 180-4), around the board's compression function.

use heapless::Vec;

use crate::Board;

const BLOCK_SIZE: usize = 64;

const START: [u8; 32] = [
    0x6A, 0x09, 0xE6, 0x67, 0xBB, 0x67, 0xAE, 0x85, 0x3C, 0x6E, 0xF3, 0x72, 0xA5, 0x4F, 0xF5, 0x3A,
    0x51, 0x0E, 0x52, 0x7F, 0x9B, 0x05, 0x68, 0x8C, 0x1F, 0x83, 0xD9, 0xAB, 0x5B, 0xE0, 0xCD, 0x19,
];

/// A hash of less than 2 MiB.
pub struct Sha256 {
    state: [u8; 32],
    block: Vec<u8, BLOCK_SIZE, u8>,
    /// The length in bits, over 256.
    half_blocks: u16,
}

impl Sha256 {
    /// All zeros: call [`reset`](Self::reset) before use.
    #[expect(clippy::new_without_default, reason = "it is not ready for use")]
    pub const fn new() -> Self {
        Self { state: [0; 32], block: Vec::new(), half_blocks: 0 }
    }

    /// Begins a message.
    #[inline(never)]
    pub fn reset(&mut self) {
        self.state = START;
        self.block.clear();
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
        let (half_blocks, low) = (self.half_blocks, (self.block.len() << 3) as u8);
        self.push(board, 0x80);
        while self.block.len() != BLOCK_SIZE - 8 {
            self.push(board, 0);
        }
        // The length has eight bytes, and needs three.
        loop {
            self.push(board, 0);
            if self.block.len() == BLOCK_SIZE - 3 {
                break;
            }
        }
        self.push(board, (half_blocks >> 8) as u8);
        self.push(board, half_blocks as u8);
        self.push(board, low);
    }

    /// The hash, after [`finish`](Self::finish).
    pub fn digest(&self) -> &[u8; 32] {
        &self.state
    }

    fn push(&mut self, board: &mut impl Board, byte: u8) {
        // A full block never stays, so there is room.
        let _ = self.block.push(byte);
        if self.block.len().is_multiple_of(BLOCK_SIZE / 2) {
            self.half_blocks += 1;
        }
        if let Ok(block) = self.block.as_mut_slice().try_into() {
            board.sha256_compress(&mut self.state, block);
            self.block.clear();
        }
    }
}
