//! The ways in which a simulated adapter can differ.

use std::time::Duration;

/// A departure from the best-behaved adapter, which answers each frame with `z`, holds any burst,
/// and sends what it holds before it closes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AdapterQuirk {
    /// It answers a frame with a bare carriage return.
    BareAcknowledgement,
    /// It answers neither frames nor commands, unless it refuses them.
    NoAcknowledgement,
    /// It appends a timestamp to each received frame.
    Timestamps,
    /// Bytes from an earlier use wait for each new client.
    StaleBytes,
    /// It holds this many unsent frames, and drops further ones without a word.
    DropsBeyond(usize),
    /// It holds this many unsent frames, and refuses further ones with BEL.
    RefusesBeyond(usize),
    /// Closing drops the unsent frames, the one on the wire included.
    ClosesAtOnce,
    /// It runs canable2-fw, which answers nothing but `V` and repeats a line when given an empty
    /// one.
    Canable,
    /// It is a LAWICEL CAN232 as delivered, which passes on no frames until it gets `X1`.
    Can232,
    /// It runs arduino-canbus-monitor, which opens by itself at 125 kbit/s, reads only the first
    /// of the lines that arrive together, and answers BEL to a frame that is slow to leave.
    ArduinoMonitor,
    /// It is a UCCB, which obeys only the first line of each packet.
    Uccb,
    /// It is deaf for this long after the first byte that it is sent, as an Arduino is after its
    /// port opens.
    WakesAfter(Duration),
    /// It answers neither `V` nor `N`, so nothing tells which firmware it runs.
    Anonymous,
    /// It has no listen-only mode, and refuses `L`.
    NoListenOnly,
}
