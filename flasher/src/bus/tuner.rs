//! Trying one bit rate after another on one adapter.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::slcan::Slcan;
use super::{Adapter, Bus, BusError, Mode};

/// How soon the cancel flag is noticed on a silent bus.
const STEP: Duration = Duration::from_millis(50);

/// An adapter whose bit rate can be changed, from [`Adapter::tuner`].
pub struct Tuner {
    adapter: Adapter,
    open: Option<Slcan>,
    /// The adapter has opened at another rate, so a failure to open may only mean that it lacks this one.
    may_lack_rate: bool,
    /// It may have no listen-only mode, and is to listen without one.
    joins_to_listen: bool,
}

impl Tuner {
    /// The rates worth trying, the likeliest first.
    pub const BITRATES: [u32; 9] =
        [125_000, 250_000, 500_000, 1_000_000, 50_000, 100_000, 20_000, 10_000, 800_000];

    pub(super) fn new(adapter: Adapter) -> Self {
        Self { adapter, open: None, may_lack_rate: false, joins_to_listen: false }
    }

    /// Whether a frame passes at `bitrate` within `time`, and before `cancel` is set. Nothing is
    /// sent. An adapter with a listen-only mode does not acknowledge or flag errors either.
    pub fn hears(
        &mut self,
        bitrate: u32,
        time: Duration,
        cancel: &AtomicBool,
    ) -> Result<bool, BusError> {
        self.hears_with_warning(bitrate, time, cancel, &mut || {})
    }

    /// As [`hears`](Self::hears). It calls `warn` once, before an adapter that may have no
    /// listen-only mode first joins the bus.
    pub(super) fn hears_with_warning(
        &mut self,
        bitrate: u32,
        time: Duration,
        cancel: &AtomicBool,
        warn: &mut dyn FnMut(),
    ) -> Result<bool, BusError> {
        if !self.joins_to_listen {
            self.joins_to_listen = self.adapter.lacks_listen_only()
                || match self.tune(bitrate, Mode::ListenOnly)? {
                    Some(bus) => bus.declined_to_listen,
                    None => return Ok(false),
                };
            self.joins_to_listen.then(warn);
        }
        if self.joins_to_listen
            && (cancel.load(Ordering::Relaxed)
                || self.tune(bitrate, Mode::ListenOnlyIfAble)?.is_none())
        {
            return Ok(false);
        }
        let Some(bus) = &mut self.open else { return Ok(false) };
        let end = bus.now().saturating_add(time);
        while bus.now() < end && !cancel.load(Ordering::Relaxed) {
            if let Some(frame) = bus.receive(end.min(bus.now() + STEP))? {
                bus.put_back([frame].into());
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The bus at `bitrate`, to send on, or `None` if the adapter does not offer that rate. What
    /// was just heard at that rate is still there to be received.
    pub fn join(&mut self, bitrate: u32) -> Result<Option<&mut dyn Bus>, BusError> {
        let heard = self.open.as_mut().filter(|bus| bus.bitrate() == bitrate).map(Slcan::unread);
        self.may_lack_rate &= heard.is_none();
        let Some(bus) = self.tune(bitrate, Mode::Normal)? else { return Ok(None) };
        bus.put_back(heard.unwrap_or_default());
        Ok(Some(bus))
    }

    fn tune(&mut self, bitrate: u32, mode: Mode) -> Result<Option<&mut Slcan>, BusError> {
        // Opening a serial port again would reset an Arduino.
        if let Some(bus) = self.open.as_mut().filter(|bus| bus.can_retune()) {
            let is_open = bus.retune(bitrate, mode)?;
            return Ok(self.open.as_mut().filter(|_| is_open));
        }
        self.open = None;
        match self.adapter.open_lines(bitrate, mode) {
            Ok(bus) => (self.open, self.may_lack_rate) = (Some(bus), true),
            Err(_) if self.may_lack_rate => {}
            Err(error) => return Err(error),
        }
        Ok(self.open.as_mut())
    }
}
