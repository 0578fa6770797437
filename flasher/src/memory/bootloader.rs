//! A bootloader that is in control, and what it offers.

use elmbflash_protocol::status::{Capabilities, Features};
use elmbflash_protocol::stream::Subscription;
use elmbflash_protocol::{Chip, NMT_ID, eeprom, object};

use super::Programmer;
use crate::sdo_client::{Patience, Peer};
use crate::{Cause, Module};

/// What our bootloader says of itself.
#[derive(Clone, Copy)]
pub(crate) struct Offer {
    pub capabilities: Capabilities,
    pub features: Features,
}

impl Offer {
    /// What a scan has found of `module`'s bootloader, if ours was in control.
    pub fn of(module: &Module) -> Option<Self> {
        module.capabilities.map(|capabilities| Self { capabilities, features: module.features })
    }
}

/// `None` unless our bootloader is in control.
pub(crate) async fn offer(peer: &Peer<'_>) -> Result<Option<Offer>, Cause> {
    let bytes = peer.read_optional(object::CAPABILITIES).await?.map(u32::to_le_bytes);
    Ok(bytes.and_then(|bytes| {
        Some(Offer { capabilities: Capabilities::parse(bytes)?, features: Features::parse(bytes) })
    }))
}

/// Ends whatever update our bootloader is taking, and keeps it in control: no stream is ever on
/// NMT's identifier.
pub(crate) async fn unsubscribe(peer: &Peer<'_>) -> Result<(), Cause> {
    let deaf = Subscription { id: NMT_ID, session: 0 }.to_bytes();
    peer.write(object::SUBSCRIBE, &deaf, Patience::PROMPT).await?.required(object::SUBSCRIBE)
}

/// A bootloader that is in control, and will stay so.
pub(crate) struct Bootloader<'a> {
    pub chip: Chip,
    /// The serial number in the EEPROM, unless that is erased or cannot be read.
    pub serial: Option<u32>,
    kind: Kind<'a>,
}

enum Kind<'a> {
    Ours(Offer),
    /// It has passed every test of the programming instructions that needs no write.
    Foreign(Programmer<'a>),
}

impl<'a> Bootloader<'a> {
    pub fn ours(offer: Offer) -> Self {
        Self { chip: offer.capabilities.chip, serial: None, kind: Kind::Ours(offer) }
    }

    pub fn foreign(programmer: Programmer<'a>, chip: Chip) -> Self {
        Self { chip, serial: None, kind: Kind::Foreign(programmer) }
    }

    pub fn offer(&self) -> Option<Offer> {
        if let Kind::Ours(offer) = self.kind { Some(offer) } else { None }
    }

    pub fn capabilities(&self) -> Option<Capabilities> {
        self.offer().map(|offer| offer.capabilities)
    }

    pub fn is_ours(&self) -> bool {
        self.offer().is_some()
    }

    pub fn is_secure(&self) -> bool {
        self.offer().is_some_and(|offer| offer.capabilities.secure)
    }

    pub fn features(&self) -> Features {
        self.offer().map(|offer| offer.features).unwrap_or_default()
    }

    /// Enables the programming instructions, unless they are enabled already.
    pub async fn programmer(&self, peer: &'a Peer<'a>) -> Result<Programmer<'a>, Cause> {
        match self.kind {
            Kind::Ours(_) => Programmer::enable_ours(peer).await,
            Kind::Foreign(programmer) => Ok(programmer),
        }
    }

    pub async fn read_serial(&self, peer: &Peer<'_>) -> Result<Option<u32>, Cause> {
        let Kind::Foreign(programmer) = self.kind else {
            return peer.read_optional(object::SERIAL_NUMBER).await;
        };
        let mut serial = [0; 4];
        for (byte, address) in serial.iter_mut().zip(eeprom::SERIAL_NUMBER..) {
            let Some(read) = programmer.try_read_eeprom(address).await? else { return Ok(None) };
            *byte = read;
        }
        Ok(Some(u32::from_le_bytes(serial)))
    }
}
