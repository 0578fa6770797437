//! From reset to the application's start: the announcement, the window, and the main loop.

use elmbflash_protocol::settings::TICKS_PER_SECOND;
use elmbflash_protocol::{NMT_RESET_NODE, NodeId, eeprom, emergency, object, sdo};

use crate::job::Verdict;
use crate::{Board, Bootloader, Channel};

const WINDOW_TICKS: u8 = 4 * TICKS_PER_SECOND;

/// How long the reply to a start request may wait for the bus.
const LAST_REPLY_TICKS: u8 = TICKS_PER_SECOND / 2;

/// What [`Bootloader::step`] has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// There may be more to do.
    Working,
    /// Nothing will happen until a frame arrives, the last one has been sent or a tick passes.
    Idle,
    /// The caller must now hand the chip to the application.
    StartApplication,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Held,
    Window,
    Starting,
    /// The application could not start, and the emergency that says so waits for the sender.
    Refusing,
    /// Held, and the announcement waits for the sender.
    Announcing,
}

pub(crate) struct LifeCycle {
    phase: Phase,
    /// The tick at which the present step began.
    pub(crate) now: u8,
    starting_since: u8,
    /// The start that was last asked for is a trial.
    trial: bool,
    /// The node-ID, and the identifiers to send on.
    node: u8,
    emergency_id: u16,
    reply_id: u16,
}

impl LifeCycle {
    pub(crate) const fn new() -> Self {
        Self {
            phase: Phase::Held,
            now: 0,
            starting_since: 0,
            trial: false,
            node: 0,
            emergency_id: 0,
            reply_id: 0,
        }
    }

    /// Keeps the bootloader in control until it is told to start the application.
    pub(crate) fn hold(&mut self) {
        self.phase = Phase::Held;
    }

    /// Whether a command for `node` is for us; 0 means every node.
    #[inline(always)]
    pub(crate) fn is_addressed(&self, node: u8) -> bool {
        node == 0 || node == self.node
    }
}

impl<B: Board> Bootloader<B> {
    /// Announces the bootloader and opens the window. Call it once, before [`step`](Self::step).
    pub fn boot(&mut self) {
        self.load_node_id();
        if !self.board.is_secure() && self.board.take_pending_stop() {
            let [low, high] = object::PROGRAM_CONTROL.index.to_le_bytes();
            self.begin_reply([sdo::DOWNLOAD_REPLY, low, high, object::PROGRAM_CONTROL.sub]);
            self.send_reply(8);
            self.life.phase = Phase::Announcing;
        } else {
            // No reset cause means that the application jumped here, and wants an update.
            if self.board.reset_flags() != 0 {
                self.life.phase = Phase::Window;
            }
            self.announce();
        }
        // Checked during the window, so that a large application starts no later than a small one.
        self.start_check();
    }

    /// Handles one frame, or does one page's worth of other work.
    pub fn step(&mut self) -> Step {
        self.life.now = self.board.ticks();
        if !self.board.is_secure() {
            self.download.expire(self.life.now);
        }

        // A frame is taken only when its reply can be sent, so nothing ever waits for the bus.
        let can_send = self.board.can_send();
        if can_send && self.life.phase == Phase::Refusing {
            self.life.hold();
            self.send_emergency(emergency::CANNOT_START);
        } else if can_send && !self.board.is_secure() && self.life.phase == Phase::Announcing {
            self.life.hold();
            self.announce();
        } else if can_send && self.burst.is_running() {
            self.send_sdo_reply();
        } else if can_send && self.board.receive(&mut self.request) {
            self.handle_frame();
        } else if self.life.phase == Phase::Window && self.life.now >= WINDOW_TICKS {
            self.request_start(false);
            // Alone on the bus, the announcement is still unsent, and always will be.
            self.life.starting_since = self.life.now.wrapping_sub(LAST_REPLY_TICKS);
        } else if self.job.is_busy() {
            self.work();
        } else if self.life.phase == Phase::Starting {
            return self.try_start(can_send);
        } else if !self.take_record() {
            return Step::Idle;
        }
        Step::Working
    }

    /// Whether [`Step::StartApplication`] means a trial. The caller must then leave the watchdog
    /// running at its longest time-out, and clear MCUSR: the next announcement then tells a
    /// watchdog reset from a jump, even if the application leaves MCUSR alone.
    pub fn is_trial(&self) -> bool {
        self.life.trial
    }

    /// Starts the application as soon as it is known to be whole.
    pub(crate) fn request_start(&mut self, trial: bool) {
        self.life.trial = trial;
        self.life.phase = Phase::Starting;
        self.life.starting_since = self.life.now;
        self.stop_download();
        self.check_if_unknown();
    }

    fn try_start(&mut self, all_sent: bool) -> Step {
        let waited = self.life.now.wrapping_sub(self.life.starting_since);
        match self.job.verdict() {
            Verdict::Unknown => self.start_check(),
            Verdict::Unstartable => {
                // This is all the reset that a module without an application gets.
                self.load_node_id();
                self.life.phase = Phase::Refusing;
            }
            Verdict::Startable if all_sent || waited >= LAST_REPLY_TICKS => {
                return Step::StartApplication;
            }
            Verdict::Startable => return Step::Idle,
        }
        Step::Working
    }

    fn handle_frame(&mut self) {
        let (command, node) = (self.request.data[0], self.request.data[1]);
        match self.request.channel {
            Channel::Stream => self.handle_stream_frame(),
            Channel::Sdo if self.request.length == 8 => self.handle_sdo(),
            Channel::Nmt
                if self.request.length >= 2
                    && command == NMT_RESET_NODE
                    && self.life.is_addressed(node) =>
            {
                self.request_start(false);
            }
            Channel::Sdo | Channel::Nmt => {}
        }
    }

    fn announce(&mut self) {
        self.send_emergency(emergency::in_control(self.board.chip(), self.board.reset_flags()));
    }

    fn load_node_id(&mut self) {
        let node = NodeId::from_eeprom(self.board.read_eeprom(eeprom::NODE_ID));
        self.life.node = node.get();
        self.life.emergency_id = node.emergency_id();
        self.life.reply_id = node.sdo_reply_id();
        self.board.listen(Channel::Sdo, node.sdo_request_id());
    }

    #[inline(always)]
    fn send_emergency(&mut self, [a, b, c, d, rest @ ..]: [u8; 8]) {
        self.begin_reply([a, b, c, d]);
        self.reply_with(rest);
        self.send_as_emergency();
    }

    #[inline(never)]
    fn send_as_emergency(&mut self) {
        self.board.send(self.life.emergency_id, &self.reply, 8);
    }

    pub(crate) fn send_reply(&mut self, length: u8) {
        self.board.send(self.life.reply_id, &self.reply, length);
    }
}
