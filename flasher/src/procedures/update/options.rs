//! What an update is asked to do, and what came of it.

use std::fmt;
use std::num::NonZeroU8;
use std::ops::RangeInclusive;
use std::time::Duration;

use elmbflash_images::Image;
use elmbflash_protocol::{Chip, NodeId, stream};

use crate::{Accept, Cause, Error, Warning};

/// A way to get an image into a bootloader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// Object 5F50h, a byte at a time, as NIKHEF's bootloader takes it.
    Elmb,
    /// CiA 302-3, by SDO block transfer.
    Block,
    /// Compressed, and broadcast to many modules at once.
    Stream,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Elmb => "elmb",
            Self::Block => "block",
            Self::Stream => "stream",
        })
    }
}

/// A CAN identifier on which the stream may be broadcast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId(u16);

impl StreamId {
    pub(crate) const ALLOWED: RangeInclusive<u16> = 0x680..=0x6DF;

    /// Takes 680h to 6DFh. CANopen assigns or reserves every other identifier.
    pub fn new(id: u16) -> Result<Self, Error> {
        if Self::ALLOWED.contains(&id) {
            Ok(Self(id))
        } else {
            Err(Cause::ReservedStreamId(id).into())
        }
    }

    /// The identifier.
    pub fn get(self) -> u16 {
        self.0
    }
}

impl Default for StreamId {
    fn default() -> Self {
        Self(stream::DEFAULT_ID)
    }
}

/// How to update. Start from [`Options::default`] and set fields.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Options<'a> {
    /// `None` picks the best that each module offers.
    pub protocol: Option<Protocol>,
    /// Refuse a module unless an application of this name (1008h) runs on it.
    pub device: Option<&'a str>,
    /// The image that the modules hold now, for a delta update. A wrong one only costs time.
    pub from: Option<&'a Image>,
    /// Where the stream is broadcast.
    pub stream_id: StreamId,
    /// Make every check that needs no module stopped, and change nothing.
    pub dry_run: bool,
    /// Keep each module's old application, try the new one, and go back if it fails.
    pub trial: bool,
    /// How many modules with a foreign bootloader may be unfinished at a time. The default is two.
    pub parallel: Option<NonZeroU8>,
    /// Flash an image that is known to hang, or is built for another family of chips.
    pub force: bool,
    /// With `trial`: the module is the first to get the image. Its old application is restarted and
    /// watched as a control, and its EEPROM and version are compared too.
    pub first: bool,
    /// With `trial`: how long the new application must run without a reset, and keep answering.
    pub soak: Duration,
    /// With `trial`: the changes that are intended.
    pub accept: Accept,
    /// With `trial`: leave the watchdog off, for an application that takes over 2 s to feed it.
    pub no_watchdog: bool,
    /// Write the image even if the module holds it already.
    pub reflash: bool,
    /// Take [`Keeper::alike`](crate::Keeper::alike) for the copy of a flash that only a foreign
    /// bootloader can read, if the module's own check and a sample of every page agree with it.
    pub quick_backup: bool,
}

impl Options<'_> {
    /// Refuses an image that no module would take with these options. It needs no bus.
    pub fn check(&self, image: &Image) -> Result<(), Error> {
        Ok(super::checks::check_image(image, self)?)
    }

    pub(crate) fn parallel(&self) -> usize {
        self.parallel.map_or(2, |parallel| parallel.get().into())
    }

    pub(super) fn may_stream(&self) -> bool {
        matches!(self.protocol, None | Some(Protocol::Stream))
    }
}

/// How one module's update ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// The module.
    pub node: NodeId,
    /// What was done, or why not.
    pub result: Result<Update, Error>,
    /// The warnings, each of which was also sent as an [`Event::Warning`](crate::Event::Warning).
    pub warnings: Vec<Warning>,
}

/// What a successful update did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// The image was written, verified and started.
    Flashed,
    /// The module held the image already: nothing was erased, and it was restarted.
    AlreadyHeld,
    /// A dry run found nothing against the update.
    DryRun,
}

/// A successful update.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update {
    /// What was done.
    pub action: Action,
    /// The module's chip. Only a dry run may not learn it.
    pub chip: Option<Chip>,
    /// The protocol used. Only a dry run may not learn it.
    pub protocol: Option<Protocol>,
    /// Bytes of code and CRC.
    pub length: u32,
    /// The image's CRC, or the one that its code would have.
    pub crc: u16,
    /// The image has a CRC.
    pub sealed: bool,
    /// The new application itself reported that CRC.
    pub confirmed: bool,
    /// Bus time from the first frame to the module until the application started.
    pub duration: Duration,
    /// The application passed a trial.
    pub tried: bool,
    /// The node-ID at which the module answers now, if that has changed.
    pub new_node: Option<NodeId>,
    /// What a dry run could not check, each as the end of "not checked: ".
    pub unchecked: Vec<&'static str>,
}
