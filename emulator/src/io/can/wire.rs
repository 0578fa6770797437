//! The CAN controller, as the bus sees it.

use elmbflash_flasher::bus::Frame;

use super::interrupts::{BOFFIT, BXOK};
use super::mob::{AERR, BERR, Mode, RXOK, TXOK};
use super::{Can, ENA, LISTEN, MOBS, SYNTTC, TTC};

/// Bits of CANGSTA.
const TXBSY: u8 = 0x10;
const RXBSY: u8 = 0x08;
const ENFG: u8 = 0x04;
const BOFF: u8 = 0x02;
const ERRP: u8 = 0x01;

/// Recessive bits that show an idle bus.
const IDLE_BITS: u64 = 11;
/// No frame, with its error frame, lasts longer.
const LONGEST_FRAME_BITS: u64 = 180;
const ERROR_PASSIVE: u8 = 128;

#[derive(Default)]
pub struct Wire {
    /// The cycle at which ENFG rises.
    joins_at: u64,
    /// The cycle at which it has recovered from bus-off.
    recovers_at: u64,
    /// The object on the wire, and its offer. It goes on even if the object is disabled.
    sending: Option<(usize, (Frame, u64))>,
    /// The object that the identifier of this frame has hit.
    pub receiving: Option<(usize, Frame)>,
    frame_on_wire: bool,
    last_event_at: u64,
    /// CANTEC.
    pub send_errors: u8,
    /// Frames that were lost because every object that matched was still full.
    pub overruns: usize,
}

impl Can {
    /// Its bit rate with this I/O clock, unless it is in standby.
    pub fn bitrate(&self, clock_hz: u32) -> Option<u32> {
        let bit = self.bits(1);
        (self.general.control & ENA != 0).then(|| ((u64::from(clock_hz) + bit / 2) / bit) as u32)
    }

    /// Whether it takes part in a bus at `bitrate`, give or take half a percent. Unless it is
    /// `strict`, that is as much more as its bit timing absorbs.
    pub fn is_on_bus(&self, clock_hz: u32, bitrate: u32, strict: bool, now: u64) -> bool {
        let error = self.bits(bitrate.into()).abs_diff(clock_hz.into());
        let within = |ppm: u32| error * 1_000_000 <= u64::from(clock_hz) * u64::from(ppm);
        self.is_enabled(now)
            && now >= self.wire.recovers_at
            && (within(5000) || !strict && within(self.general.timing.tolerance()))
    }

    /// The frame that it wants to send, and from which cycle: that of the lowest waiting object.
    pub fn offer(&self) -> Option<(Frame, u64)> {
        self.wire.sending.map(|(_, offer)| offer).or_else(|| {
            let index = self.next_to_send().filter(|_| !self.is_in_mode(LISTEN))?;
            Some((self.mobs[index].frame(), self.ready_at(index)))
        })
    }

    pub fn send_started(&mut self, now: u64) {
        self.wire.sending = self.wire.sending.or(self.next_to_send().zip(self.offer()));
        self.note_frame(true, now);
    }

    /// Returns the object and the frame that it has sent.
    pub fn send_ended(&mut self, now: u64) -> Option<(usize, Frame)> {
        self.note_frame(false, now);
        let (index, (frame, _)) = self.wire.sending.take()?;
        self.complete(index, TXOK, now);
        self.wire.send_errors = self.wire.send_errors.saturating_sub(1);
        Some((index, frame))
    }

    /// The lowest matching object that is enabled by now takes the frame. One that is enabled
    /// later is too late.
    pub fn receive_started(&mut self, frame: &Frame, now: u64) {
        self.wire.sending = None;
        let matches = |i: &usize| self.mobs[*i].receives() && self.mobs[*i].accepts(frame);
        let hit = self.enabled().find(matches);
        self.wire.overruns += usize::from(hit.is_none() && (0..MOBS).any(|i| matches(&i)));
        self.wire.receiving = hit.map(|index| (index, *frame));
        if let Some(index) = hit {
            self.mobs[index].take_header(frame);
        }
        self.note_frame(true, now);
    }

    pub fn receive_ended(&mut self, frame: &Frame, now: u64) {
        if let Some((index, _)) = self.wire.receiving.take().filter(|(_, bound)| bound == frame) {
            let (ready_at, mob) = (now + self.bits(1), &mut self.mobs[index]);
            if frame.is_remote() && mob.replies_by_itself() {
                mob.prepare_reply(ready_at);
            } else {
                mob.take_data(frame);
                self.complete(index, RXOK, now);
            }
        }
        self.note_frame(false, now);
    }

    /// The bus reports only frames that succeed. So a frame that has waited through the time of a
    /// whole one, with nothing on the wire, has gone unacknowledged. That makes a node error
    /// passive, but never takes it off the bus, and it tries for ever, except in TTC mode.
    ///
    /// Returns whether it has raised a flag.
    pub fn notice_silence(&mut self, now: u64) -> bool {
        let patience = self.bits(LONGEST_FRAME_BITS);
        if now < self.wire.last_event_at + patience {
            return false;
        }
        (self.wire.sending, self.wire.receiving, self.wire.frame_on_wire) = (None, None, false);
        let overdue =
            |&index: &usize| self.is_enabled(now) && now >= self.ready_at(index) + patience;
        let Some(index) = self.next_to_send().filter(overdue) else { return false };
        self.mobs[index].raise(AERR);
        if !self.is_in_mode(LISTEN) {
            self.wire.send_errors = (self.wire.send_errors + 8).min(ERROR_PASSIVE);
        }
        if self.is_in_mode(TTC) {
            self.general.enabled_mobs &= !(1 << index);
        }
        self.wire.last_event_at = now;
        true
    }

    /// The bus is disturbed for `cycles`. The controller then recovers by itself, after 128 times
    /// 11 recessive bits, and sends what was waiting.
    pub fn go_bus_off(&mut self, cycles: u64, now: u64) {
        if let Some(index) = self.next_to_send() {
            self.mobs[index].raise(BERR);
        }
        self.general.interrupt_flags |= BOFFIT;
        let recovers_at = now + cycles + self.bits(128 * IDLE_BITS);
        let Wire { joins_at, overruns, .. } = self.wire;
        self.wire = Wire { joins_at, recovers_at, overruns, ..Wire::default() };
    }

    pub fn overruns(&self) -> usize {
        self.wire.overruns
    }

    pub(super) fn join(&mut self, now: u64) {
        self.wire.joins_at = now + self.bits(IDLE_BITS);
        self.general.timer.start(self.wire.joins_at);
    }

    /// CANGSTA.
    pub(super) fn status(&self, now: u64) -> u8 {
        let sending = self.wire.sending.is_some();
        crate::io::bits([
            (TXBSY, sending),
            (RXBSY, self.wire.frame_on_wire && !sending),
            (ENFG, self.is_enabled(now)),
            (BOFF, now < self.wire.recovers_at),
            (ERRP, self.wire.send_errors >= ERROR_PASSIVE),
        ])
    }

    pub(super) fn is_sending_or_waiting(&self, index: usize) -> bool {
        let waiting =
            self.general.enabled_mobs >> index & 1 != 0 && self.mobs[index].mode() == Mode::Send;
        waiting || self.wire.sending.is_some_and(|(sending, _)| sending == index)
    }

    /// Cycles in `count` bits.
    pub(super) fn bits(&self, count: u64) -> u64 {
        count * self.general.timing.cycles_per_bit()
    }

    /// Standby lets a frame on the wire finish.
    fn is_enabled(&self, now: u64) -> bool {
        self.general.control & ENA != 0 && now >= self.wire.joins_at || self.wire.sending.is_some()
    }

    fn is_in_mode(&self, mode: u8) -> bool {
        self.general.control & mode != 0
    }

    /// The object has sent or received its frame.
    fn complete(&mut self, index: usize, flag: u8, now: u64) {
        self.mobs[index].raise(flag);
        self.mobs[index].stamp(self.general.timer.count(now));
        self.general.enabled_mobs &= !(1 << index);
        let buffers = self.mobs[index].mode() == Mode::FrameBuffer;
        if buffers && self.frame_buffer() & self.general.enabled_mobs == 0 {
            self.general.interrupt_flags |= BXOK;
        }
    }

    fn ready_at(&self, index: usize) -> u64 {
        self.mobs[index].ready_at.max(self.wire.joins_at).max(self.wire.recovers_at)
    }

    fn enabled(&self) -> impl Iterator<Item = usize> {
        let mut rest = self.general.enabled_mobs;
        std::iter::from_fn(move || {
            let lowest = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
            rest &= rest - 1;
            Some(lowest)
        })
    }

    fn next_to_send(&self) -> Option<usize> {
        self.enabled().find(|&index| self.mobs[index].mode() == Mode::Send)
    }

    fn note_frame(&mut self, on_wire: bool, now: u64) {
        (self.wire.frame_on_wire, self.wire.last_event_at) = (on_wire, now);
        if self.is_in_mode(TTC) && self.is_in_mode(SYNTTC) != on_wire {
            self.general.captured = self.general.timer.count(now);
        }
    }
}
