//! Devices that share the bus but not CANopen, and would misread our frames as commands.

use std::fmt;

use crate::bus::Frame;

/// A device that announced itself in a protocol of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Neighbour {
    /// What it is.
    pub kind: NeighbourKind,
    /// Its address in that protocol, 0 to 63.
    pub address: u8,
}

/// The kinds of [`Neighbour`] that are recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum NeighbourKind {
    /// A CEAD20 ADC.
    Cead20,
    /// An iseg EBS high-voltage supply.
    IsegEbs,
}

impl Neighbour {
    /// The device that this frame announces, if any.
    pub(crate) fn announced_by(frame: &Frame) -> Option<Self> {
        let id = frame.data_id()?;
        let ebs = Self { kind: NeighbourKind::IsegEbs, address: (id >> 3) as u8 & 0x3F };
        match (id, frame.data()) {
            (0x700.., [0xFF, 0x17, _, _, _, ..]) => {
                Some(Self { kind: NeighbourKind::Cead20, address: (id >> 2) as u8 & 0x3F })
            }
            (..0x400, [0xD8, _, 0x1C]) if id & 0x07 == 1 => Some(ebs),
            // A registered supply only sends status. Elsewhere than here that looks like a PDO.
            (0x000, [0xC0, _, _]) => Some(ebs),
            _ => None,
        }
    }

    /// Whether it takes frames with this identifier as meant for it.
    pub fn listens_on(self, id: u16) -> bool {
        let address = u16::from(self.address);
        match self.kind {
            // Its manual reserves the two low bits, and does not promise that it checks them.
            NeighbourKind::Cead20 => id & !0x03 == 0x600 | address << 2 || id >> 8 == 5,
            // Bit 0 is the direction and bit 9 the priority; 004h is its own network management.
            NeighbourKind::IsegEbs => id & !0x201 == address << 3 || id & !0x001 == 0x004,
        }
    }
}

impl fmt::Display for NeighbourKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Cead20 => "CEAD20",
            Self::IsegEbs => "iseg EBS",
        })
    }
}

impl fmt::Display for Neighbour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at address {}", self.kind, self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn announced(id: u16, data: &[u8]) -> Option<Neighbour> {
        Neighbour::announced_by(&Frame::new(id, data))
    }

    #[test]
    fn a_cead20_claims_its_four_request_identifiers() {
        let adc = announced(0x714, &[0xFF, 0x17, 0, 2, 0]).unwrap();
        let claimed: Vec<u16> = (0x600..0x700).filter(|&id| adc.listens_on(id)).collect();
        assert_eq!(claimed, [0x614, 0x615, 0x616, 0x617]);
    }

    #[test]
    fn only_an_ebs_at_address_0_claims_nmt() {
        assert!(announced(0x201, &[0xD8, 0x37, 0x1C]).unwrap().listens_on(0x000));
        assert!(announced(0x001, &[0xD8, 0x37, 0x1C]).unwrap().listens_on(0x000));
        assert!(!announced(0x209, &[0xD8, 0x37, 0x1C]).unwrap().listens_on(0x000));
    }

    #[test]
    fn canopen_traffic_announces_nothing() {
        assert_eq!(announced(0x714, &[0xFF]), None);
        assert_eq!(announced(0x182, &[0xD8, 0x37, 0x1C]), None);
        assert_eq!(announced(0x201, &[0xD8, 0x37, 0x1C, 0x00]), None);
        assert_eq!(announced(0x000, &[0x01, 0x00]), None);
    }
}
