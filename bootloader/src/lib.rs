//! The logic of the elmbflash bootloader, free of any chip: the same code runs on an AT90CAN and in
//! the simulator.
//!
//! ```
//! use elmbflash_bootloader::{Board, Bootloader, Step};
//!
//! /// Returns when the application is to start.
//! fn run(board: impl Board) {
//!     let mut bootloader = Bootloader::new(board);
//!     bootloader.boot();
//!     while bootloader.step() != Step::StartApplication {}
//! }
//! ```
//!
//! The `inline` attributes are there for size, which `scripts/firmware` prints: the AVR's
//! conditional branches are short, so small functions are smaller than one large one.
#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod board;
mod burst;
mod counter;
mod dictionary;
mod download;
mod job;
mod life_cycle;
mod place;
mod programming;
mod refusal;
mod rsa;
mod sdo;
mod secure;
mod sha256;
mod store;
mod stream;
mod window;

use elmbflash_protocol::{PAGE_SIZE, PageData};

pub use board::{Board, Channel, Frame};
pub use life_cycle::Step;
#[doc(hidden)]
pub use secure::verifier;

/// The bootloader's whole state.
///
/// A new one is all zeros, so that in a `static` it costs no flash.
pub struct Bootloader<B> {
    board: B,
    /// The frame being handled, and the answer to it.
    request: Frame,
    reply: [u8; 8],
    /// The page on its way to flash, whichever protocol brings it.
    page: PageData,
    life: life_cycle::LifeCycle,
    store: store::Store,
    job: job::Job,
    programming: programming::Programming,
    download: download::Download,
    stream: stream::Stream,
    burst: burst::Burst,
    authority: secure::Authority,
    node_id_unlocked: bool,
}

impl<B: Board> Bootloader<B> {
    /// Does nothing to the board until [`boot`](Self::boot).
    pub const fn new(board: B) -> Self {
        Self {
            board,
            request: Frame { channel: Channel::Nmt, length: 0, data: [0; 8] },
            reply: [0; 8],
            page: [0; PAGE_SIZE],
            life: life_cycle::LifeCycle::new(),
            store: store::Store::new(),
            job: job::Job::new(),
            programming: programming::Programming::new(),
            download: download::Download::new(),
            stream: stream::Stream::new(),
            burst: burst::Burst::new(),
            authority: secure::Authority::new(),
            node_id_unlocked: false,
        }
    }

    /// The board.
    pub fn board(&self) -> &B {
        &self.board
    }

    /// The board.
    pub fn board_mut(&mut self) -> &mut B {
        &mut self.board
    }

    /// Gives the flash to a new update: whatever else was under way is dropped.
    #[inline(never)]
    fn begin_update(&mut self) {
        self.life.hold();
        self.job.cancel();
        self.stream.stop();
        if !self.board.is_secure() {
            self.programming.forget_image();
        }
        self.store.clear_fault();
    }
}
