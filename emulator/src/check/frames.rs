//! Which of an application's frames are its own, by CANopen's predefined identifiers.

use std::fmt;

use elmbflash_flasher::bus::Frame;
use elmbflash_protocol::{NMT_ID, NodeId};

const NODE_BITS: u16 = 0x07F;
const EMERGENCY: u16 = 0x080;
const SDO_REPLY: u16 = 0x580;
const SDO_REQUEST: u16 = 0x600;
const ERROR_CONTROL: u16 = 0x700;
const TRANSMIT_PDOS: [u16; 4] = [0x180, 0x280, 0x380, 0x480];
const RECEIVE_PDOS: [u16; 4] = [0x200, 0x300, 0x400, 0x500];
const MINIHV_BROADCAST: u16 = 0x200;
const LSS_REQUEST: u16 = 0x7E5;
const LSS_REPLY: u16 = 0x7E4;

/// A frame that is not the node's own. It displays as what the frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stray {
    /// An NMT command, and its node-ID.
    Nmt(u8, u8),
    SdoRequest(u8),
    ReceivePdo(u8),
    RemoteRequest(u8),
    MiniHvBroadcast,
    LssRequest,
    /// It has an identifier on which no CANopen node takes commands.
    Other,
}

impl Stray {
    /// `None` if `node` may send `frame`.
    pub fn of(frame: &Frame, node: NodeId) -> Option<Self> {
        if frame.is_extended() {
            return Some(Self::Other);
        }
        let id = frame.id() as u16;
        let (function, target) = (id & !NODE_BITS, (id & NODE_BITS) as u8);
        let is_sent_by_node = TRANSMIT_PDOS.contains(&function)
            || [EMERGENCY, SDO_REPLY, ERROR_CONTROL].contains(&function);
        let is_sent_to_node = RECEIVE_PDOS.contains(&function) || function == SDO_REQUEST;
        Some(match *frame.data() {
            _ if target == node.get() && (is_sent_by_node || is_sent_to_node) => return None,
            _ if frame.is_remote() && is_sent_by_node && target != 0 => Self::RemoteRequest(target),
            _ if frame.is_remote() => Self::Other,
            [_, target, ..] if id == NMT_ID && target == node.get() => return None,
            [command, target, ..] if id == NMT_ID => Self::Nmt(command, target),
            _ if id == MINIHV_BROADCAST => Self::MiniHvBroadcast,
            _ if id == LSS_REQUEST => Self::LssRequest,
            _ if id == LSS_REPLY => return None,
            _ if target == 0 => Self::Other,
            _ if function == SDO_REQUEST => Self::SdoRequest(target),
            _ if is_sent_to_node => Self::ReceivePdo(target),
            _ => Self::Other,
        })
    }

    /// Whether another node would obey it.
    pub fn is_command(self) -> bool {
        self != Self::Other
    }
}

impl fmt::Display for Stray {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nmt(_, 0) => f.write_str("an NMT command to every node"),
            Self::Nmt(_, node) => write!(f, "an NMT command to node {node}"),
            Self::SdoRequest(node) => write!(f, "an SDO request to node {node}"),
            Self::ReceivePdo(node) => write!(f, "a PDO that node {node} receives"),
            Self::RemoteRequest(node) => write!(f, "a remote request to node {node}"),
            Self::MiniHvBroadcast => f.write_str("the PDO that sets the voltage of every miniHV"),
            Self::LssRequest => f.write_str("an LSS request to every node"),
            Self::Other => f.write_str("a frame whose identifier is not among its node's"),
        }
    }
}

/// The node whose boot-up message `frame` is.
pub(super) fn boot_up_of(frame: &Frame) -> Option<NodeId> {
    let id = frame.data_id().filter(|id| id & !NODE_BITS == ERROR_CONTROL)?;
    NodeId::new((id & NODE_BITS) as u8).filter(|_| frame.data() == [0])
}

/// The identifier and the data, as in `200h: 84 03`.
pub(super) fn describe(frame: &Frame) -> String {
    let data = frame.data().iter().filter(|_| !frame.is_remote());
    let data: String = data.map(|byte| format!(" {byte:02X}")).collect();
    format!("{:03X}h{}{data}", frame.id(), if data.is_empty() { "" } else { ":" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_frames_that_others_obey_are_commands() {
        let node = NodeId::new(5).unwrap();
        let remote = |id| Frame::of_any_kind(id, false, true, &[]).unwrap();
        for id in [0x085, 0x185, 0x285, 0x385, 0x485, 0x585, 0x705, 0x205, 0x605, 0x7E4] {
            assert_eq!(Stray::of(&Frame::new(id, &[0; 8]), node), None, "{id:03X}");
        }
        for (frame, stray) in [
            (Frame::new(0, &[0x01, 5]), None),
            (Frame::new(0, &[0x81, 0]), Some(Stray::Nmt(0x81, 0))),
            (Frame::new(0, &[0x02, 6]), Some(Stray::Nmt(0x02, 6))),
            (Frame::new(0x200, &[0, 4]), Some(Stray::MiniHvBroadcast)),
            (Frame::new(0x306, &[0, 4]), Some(Stray::ReceivePdo(6))),
            (Frame::new(0x57F, &[]), Some(Stray::ReceivePdo(127))),
            (Frame::new(0x601, &[0x40; 8]), Some(Stray::SdoRequest(1))),
            (Frame::new(0x7E5, &[4, 1]), Some(Stray::LssRequest)),
            (remote(0x706), Some(Stray::RemoteRequest(6))),
            (remote(0x606), Some(Stray::Other)),
            (Frame::new(0x080, &[]), Some(Stray::Other)),
            (Frame::new(0x186, &[1]), Some(Stray::Other)),
            (Frame::of_any_kind(0x200, true, false, &[1]).unwrap(), Some(Stray::Other)),
        ] {
            assert_eq!(Stray::of(&frame, node), stray, "{}", describe(&frame));
        }
    }
}
