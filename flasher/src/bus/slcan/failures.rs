//! What can go wrong with an slcan adapter, in words.

use std::io;

use super::Slcan;
use super::codec::BITRATES;
use crate::bus::BusError;

pub(super) fn check_bitrate(bitrate: u32) -> Result<(), BusError> {
    if BITRATES.contains(&bitrate) {
        return Ok(());
    }
    Err(BusError::new(
        format!("slcan has no setting for {bitrate} bit/s"),
        "use --bitrate 10k, 20k, 50k, 100k, 125k, 250k, 500k, 800k or 1M, or SocketCAN",
    ))
}

impl Slcan {
    pub(super) fn will_not_open(&self) -> BusError {
        BusError::new(
            format!("the adapter at {} refuses to open at {} bit/s", self.name, self.bitrate),
            "check --bitrate and that the adapter speaks slcan, then unplug it and plug it in again",
        )
    }

    pub(super) fn never_answers(&self) -> BusError {
        BusError::new(
            format!("the adapter at {} has never answered anything", self.name),
            "check that this is the adapter's port (`elmbflash buses` lists them), that its \
             firmware speaks slcan, and a serial line's speed, as in slcan:PORT@57600",
        )
    }

    pub(super) fn keeps_refusing(&self) -> BusError {
        BusError::new(
            format!("the adapter at {} keeps refusing frames", self.name),
            "it probably gets no acknowledgement: check that a module is powered, the cable, the \
             120 ohm terminators at both ends, and --bitrate",
        )
    }

    /// Explains a port's failure, unless the port has given a `BusError` of its own.
    pub(super) fn lost(&self, error: io::Error) -> BusError {
        error.downcast().unwrap_or_else(|error| {
            BusError::new(
                format!("lost the adapter at {}: {error}", self.name),
                "connect it again and repeat the command",
            )
        })
    }
}
