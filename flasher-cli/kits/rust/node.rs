//! The CANopen node: what arrives, and what is sent when.

use core::cell::Cell;

use avr_device::interrupt::{self, Mutex};

use crate::sdo::{Effect, Server};
use crate::{FlashCheck, Frame, eeprom, jump, registers, set};

const NMT_ID: u16 = 0x000;
const REPLY_ID: u16 = 0x580;
const REQUEST_ID: u16 = 0x600;
const BOOT_UP_ID: u16 = 0x700;
const NMT_RESET_NODE: u8 = 0x81;
const NMT_RESET_COMMUNICATION: u8 = 0x82;

#[derive(Clone, Copy)]
enum Arrival {
    Nothing,
    Request([u8; 8]),
    Reset,
}

/// A newer request replaces one that still waits.
static ARRIVAL: Mutex<Cell<Arrival>> = Mutex::new(Cell::new(Arrival::Nothing));
static NODE_ID: Mutex<Cell<u8>> = Mutex::new(Cell::new(0));

/// What the kit must know of the application.
#[derive(Clone, Copy)]
pub struct Config {
    name: &'static str,
    version: &'static str,
    check: FlashCheck,
    patience: u16,
    start_rounds: u16,
}

impl Config {
    /// `name` is object 1008h, and must not contain "boot". `version` is 100Ah.
    ///
    /// # Panics
    /// Unless each has 1 to 32 bytes. In a `const`, that is an error at compile time.
    pub const fn new(name: &'static str, version: &'static str, clock_hz: u32) -> Self {
        assert!(matches!(name.len(), 1..=32), "the name must have 1 to 32 bytes");
        assert!(matches!(version.len(), 1..=32), "the version must have 1 to 32 bytes");
        Self {
            name,
            version,
            check: FlashCheck::new(clock_hz),
            patience: jump::patience(clock_hz),
            // A round takes 5 cycles.
            start_rounds: if clock_hz <= 16_000_000 { clock_hz / 50 / 5 } else { 0xFFFF } as u16,
        }
    }
}

/// Takes a received frame. Give it all of them, or at least those on 000h and 600h + node-ID. It
/// may be called from an interrupt. It returns `true` if the frame was a request for the kit, and
/// of no other use.
pub fn receive(frame: &Frame) -> bool {
    if frame.extended || frame.remote {
        return false;
    }
    interrupt::free(|section| {
        let (arrival, node_id) = (ARRIVAL.borrow(section), NODE_ID.borrow(section).get());
        let id = frame.id as u16;
        if matches!(arrival.get(), Arrival::Reset) {
            return false;
        }
        if let [NMT_RESET_NODE | NMT_RESET_COMMUNICATION, to] = *frame.data
            && id == NMT_ID
            && (to == 0 || to == node_id)
        {
            arrival.set(Arrival::Reset);
        }
        match frame.data.first_chunk() {
            Some(&request) if id == REQUEST_ID | u16::from(node_id) => {
                arrival.set(Arrival::Request(request));
                true
            }
            _ => false,
        }
    })
}

/// The application's side of an update.
pub struct Kit {
    server: Server,
    patience: u16,
    reset_cause: u8,
    has_reply: bool,
}

impl Kit {
    /// Call it once. It takes 20 ms, and clears MCUSR: see [`reset_cause`](Self::reset_cause).
    #[inline(always)]
    pub fn start(config: Config) -> Self {
        let reset_cause = registers!(CPU).mcusr().read().bits();
        set!(registers!(CPU).mcusr(), 0);
        // Zephyr's master listens for the boot-up message only once it has dealt with the reply to
        // its start command.
        // SAFETY: only counts, and feeds the watchdog. It is assembly so that its time is known.
        unsafe {
            core::arch::asm!(
                "1:",
                "wdr",
                "sbiw {rounds}, 1",
                "brne 1b",
                rounds = inout(reg_iw) config.start_rounds => _,
                options(nostack, nomem),
            );
        }
        load_node_id();
        demand_boot_up();
        let server = Server::new(config.name, config.version, config.check);
        Self { server, patience: config.patience, reset_cause, has_reply: false }
    }

    /// What MCUSR held at the start.
    pub fn reset_cause(&self) -> u8 {
        self.reset_cause
    }

    /// The node-ID from the EEPROM, which is read again on an NMT reset.
    pub fn node_id(&self) -> u8 {
        interrupt::free(|section| NODE_ID.borrow(section).get())
    }

    /// Call it in the main loop, once the CAN driver runs. It returns within 1 ms, unless it is
    /// told to jump, or needs the EEPROM while a write is under way.
    ///
    /// `send` sends or queues a frame. It returns `false` if the driver has no room, and the kit
    /// then offers the frame again.
    ///
    /// `may_stop` is asked before the jump to the bootloader, which makes every pin an input. Make
    /// the outputs safe and return `true`, and `poll` never returns. Return `false` to refuse.
    pub fn poll(&mut self, mut send: impl FnMut(&Frame) -> bool, may_stop: impl FnOnce() -> bool) {
        let effect =
            match interrupt::free(|section| ARRIVAL.borrow(section).replace(Arrival::Nothing)) {
                Arrival::Reset => {
                    load_node_id();
                    self.server.reset();
                    self.has_reply = false;
                    if !self.send(&mut send, BOOT_UP_ID, 1) {
                        demand_boot_up();
                    }
                    return;
                }
                Arrival::Request(request) => self.server.serve(request, may_stop),
                Arrival::Nothing if self.has_reply => Effect::Reply,
                Arrival::Nothing => self.server.work(),
            };
        self.has_reply = match effect {
            Effect::None => false,
            Effect::Reply => !self.send(&mut send, REPLY_ID, 8),
            Effect::ReplyAndJump => {
                // The driver gets one try, at a moment when it should have room.
                jump::await_sent(self.patience);
                self.send(&mut send, REPLY_ID, 8);
                jump::enter(self.patience, 0)
            }
            Effect::LeaveReplyToBootloader => jump::enter(self.patience, jump::PENDING_STOP),
        };
    }

    #[inline(never)]
    fn send(&self, send: &mut impl FnMut(&Frame) -> bool, base_id: u16, length: u8) -> bool {
        send(&Frame::new(base_id | u16::from(self.node_id()), self.server.frame(), length))
    }
}

#[inline(never)]
fn load_node_id() {
    let id = eeprom::stored_node_id();
    interrupt::free(|section| NODE_ID.borrow(section).set(id));
}

fn demand_boot_up() {
    interrupt::free(|section| ARRIVAL.borrow(section).set(Arrival::Reset));
}
