//! The firmwares that need a treatment of their own, and how each gives itself away.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Firmware {
    /// It has said nothing: it is still starting, it never answers, or it is no adapter.
    Unheard,
    /// It is awake, and does not answer commands.
    Taciturn,
    /// canable-fw or canable2-fw. The second takes `X` for the start of a frame.
    Canable,
    /// It reads only the first of the lines that arrive together, and answers BEL to a frame that
    /// is slow to leave.
    ArduinoMonitor,
    /// It obeys one line of each USB packet.
    Uccb,
    /// It answers commands, as LAWICEL's manual says.
    Lawicel,
}

impl Firmware {
    /// From all that the adapter said after `V`, and after `C`.
    pub fn greeting(version: &[u8], closed: &[u8]) -> Self {
        // A CANable's version is the commit and the repository that it was built from.
        let said = String::from_utf8_lossy(&[version, closed].concat()).to_lowercase();
        match (version, closed) {
            _ if said.contains("canable") || said.contains("cantact") => Self::Canable,
            ([], []) => Self::Unheard,
            (_, []) => Self::Taciturn,
            _ => Self::Lawicel,
        }
    }

    /// One that answers commands, from its answers to `V` and `N`.
    pub fn numbered(version: &[u8], serial_number: &[u8]) -> Self {
        match (version.trim_ascii(), serial_number.trim_ascii()) {
            (b"V1013", b"NA123") => Self::ArduinoMonitor,
            // LAWICEL's serial numbers have four characters.
            (_, [b'N', digits @ ..]) if digits.len() == 8 => Self::Uccb,
            _ => Self::Lawicel,
        }
    }

    /// Whether it may be a CANable, which has no `L`: `M1` makes it listen only, until `M0`.
    pub fn may_have_silent_mode(self) -> bool {
        matches!(self, Self::Unheard | Self::Taciturn | Self::Canable)
    }
}
