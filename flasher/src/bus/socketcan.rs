//! Linux's own CAN interfaces.

use std::collections::VecDeque;
use std::fs;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use libc::{
    ARPHRD_CAN, CAN_ERR_BUSOFF, CAN_ERR_RESTARTED, EAFNOSUPPORT, ENOBUFS, ENODEV, ENXIO, IFF_UP,
};
use socketcan::nl::CanState;
use socketcan::{
    CanFrame, CanInterface, CanSocket, EmbeddedFrame, ExtendedId, Frame as _, Id, Socket,
    SocketOptions, StandardId,
};

use super::{Bus, BusError, Frame};

/// With no frame leaving for this long, the bus is broken and not merely busy.
const STALL: Duration = Duration::from_secs(2);

/// The kernel does not signal that a full queue has room again, so we try at this interval.
const RETRY: Duration = Duration::from_millis(1);

/// Keeps a long transmit queue short, so that a request does not time out while still in it.
const MOST_UNCONFIRMED: usize = 32;

const RECEIVE_BUFFER: usize = 1 << 20;

pub(super) struct SocketCan {
    socket: CanSocket,
    interface: String,
    bitrate: u32,
    opened: Instant,
    inbox: VecDeque<Frame>,
    /// Frames sent, until the kernel hands them back to say that they have left.
    unconfirmed: VecDeque<Frame>,
    /// Frames that a later one overtook: lost, or only confirmed out of order.
    overtaken: VecDeque<Frame>,
    last_confirmation: Duration,
    bus_off_since: Option<Duration>,
}

impl SocketCan {
    pub fn open(interface: &str, bitrate: u32) -> Result<Self, BusError> {
        let bitrate = configured_bitrate(interface).unwrap_or(bitrate);
        let socket = open_socket(interface).map_err(|error| explain(interface, bitrate, &error))?;
        let bus = Self {
            socket,
            interface: interface.into(),
            bitrate,
            opened: Instant::now(),
            inbox: VecDeque::new(),
            unconfirmed: VecDeque::new(),
            overtaken: VecDeque::new(),
            last_confirmation: Duration::ZERO,
            bus_off_since: None,
        };
        if bus.is_bus_off() { Err(bus.bus_off()) } else { Ok(bus) }
    }

    /// Takes in one frame, waiting no longer than `timeout`. Says whether there was one.
    fn listen(&mut self, timeout: Duration) -> Result<bool, BusError> {
        // The wait is in whole milliseconds; rounding down would spin.
        let timeout = Duration::from_millis(timeout.min(STALL).as_micros().div_ceil(1000) as u64);
        match self.socket.read_frame_timeout(timeout) {
            Ok(CanFrame::Error(error)) if error.error_bits() & CAN_ERR_BUSOFF != 0 => {
                self.bus_off_since.get_or_insert(self.now());
            }
            Ok(CanFrame::Error(_)) => self.bus_off_since = None,
            Ok(frame) => {
                self.bus_off_since = None;
                from_kernel(&frame).into_iter().for_each(|frame| self.sort(frame));
            }
            Err(error) if is_nothing_yet(&error) => return Ok(false),
            Err(error) => return Err(explain(&self.interface, self.bitrate, &error)),
        }
        Ok(true)
    }

    /// Tells our own frames from those of others by content: no two nodes share an identifier.
    fn sort(&mut self, frame: Frame) {
        if let Some(index) = self.unconfirmed.iter().position(|sent| *sent == frame) {
            self.overtaken.extend(self.unconfirmed.drain(..=index).take(index));
            self.overtaken.drain(..self.overtaken.len().saturating_sub(MOST_UNCONFIRMED));
            self.last_confirmation = self.now();
        } else if let Some(index) = self.overtaken.iter().position(|sent| *sent == frame) {
            self.overtaken.remove(index);
        } else {
            self.inbox.push_back(frame);
        }
    }

    /// Waits a moment for a frame to leave, unless none has since `since` for too long.
    fn await_progress(&mut self, since: Duration) -> Result<(), BusError> {
        if self.now() < since.max(self.last_confirmation) + STALL {
            return self.listen(RETRY).map(drop);
        }
        self.unconfirmed.clear();
        if self.bus_off_since.is_some() || self.is_bus_off() {
            return Err(self.bus_off());
        }
        let name = &self.interface;
        Err(BusError::new(
            format!("nobody acknowledges the frames sent on {name}"),
            format!(
                "check that a module is powered, the cable, the 120 ohm terminators at both ends, \
                 and the bit rate that `ip -details link show {name}` prints"
            ),
        ))
    }

    fn is_bus_off(&self) -> bool {
        matches!(controller_state(&self.interface), Some(CanState::BusOff))
    }

    fn bus_off(&self) -> BusError {
        let name = &self.interface;
        BusError::new(
            format!("the CAN interface {name} is bus-off"),
            format!(
                "check the bit rate, the wiring and the terminators, then run \
                 `sudo ip link set {name} type can restart`"
            ),
        )
    }
}

impl Bus for SocketCan {
    fn now(&self) -> Duration {
        self.opened.elapsed()
    }

    fn bitrate(&self) -> u32 {
        self.bitrate
    }

    fn send(&mut self, frame: &Frame) -> Result<(), BusError> {
        let since = self.now();
        loop {
            if self.unconfirmed.len() < MOST_UNCONFIRMED {
                match self.socket.write_frame(&to_kernel(frame)) {
                    Ok(()) => break,
                    Err(error) if error.raw_os_error() == Some(ENOBUFS) => {}
                    Err(error) if is_nothing_yet(&error) => {}
                    Err(error) => return Err(explain(&self.interface, self.bitrate, &error)),
                }
            }
            self.await_progress(since)?;
        }
        self.unconfirmed.push_back(*frame);
        Ok(())
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        while self.inbox.is_empty() {
            // An interface with `restart-ms` recovers by itself, so it gets time to.
            if self.bus_off_since.is_some_and(|since| self.now() > since + STALL) {
                return Err(self.bus_off());
            }
            if !self.listen(deadline.saturating_sub(self.now()))? && self.now() >= deadline {
                break;
            }
        }
        Ok(self.inbox.pop_front())
    }

    fn flush(&mut self) -> Result<(), BusError> {
        let since = self.now();
        while !self.unconfirmed.is_empty() {
            self.await_progress(since)?;
        }
        Ok(())
    }
}

/// The name and the state of each CAN interface.
pub(super) fn interfaces() -> Vec<(String, String)> {
    let describe = |entry: fs::DirEntry| {
        let read = |file| fs::read_to_string(entry.path().join(file)).ok();
        read("type").filter(|kind| kind.trim().parse() == Ok(ARPHRD_CAN))?;
        let flags = i32::from_str_radix(read("flags")?.trim().trim_start_matches("0x"), 16).ok()?;
        let state = if flags & IFF_UP == 0 { "down" } else { "up" };
        let name = entry.file_name().into_string().ok()?;
        let bitrate = configured_bitrate(&name).map(|bitrate| format!(", {bitrate} bit/s"));
        Some((name, format!("{state}{}", bitrate.unwrap_or_default())))
    };
    fs::read_dir("/sys/class/net").into_iter().flatten().flatten().filter_map(describe).collect()
}

fn open_socket(interface: &str) -> io::Result<CanSocket> {
    let socket = CanSocket::open(interface)?;
    // Binding to an interface that is down succeeds, and leaves the error here.
    if let Some(error) = socket.as_raw_socket().take_error()? {
        return Err(error);
    }
    socket.set_nonblocking(true)?;
    socket.set_recv_own_msgs(true)?;
    socket.set_error_filter(CAN_ERR_BUSOFF | CAN_ERR_RESTARTED)?;
    socket.as_raw_socket().set_recv_buffer_size(RECEIVE_BUFFER)?;
    Ok(socket)
}

/// A virtual interface has none, and neither has one that was never set up.
pub(super) fn configured_bitrate(interface: &str) -> Option<u32> {
    let bitrate = CanInterface::open(interface).ok()?.bit_rate().ok()?;
    bitrate.filter(|bitrate| (1..=1_000_000).contains(bitrate))
}

/// A virtual interface has no controller.
fn controller_state(interface: &str) -> Option<CanState> {
    CanInterface::open(interface).ok()?.state().ok()?
}

fn is_nothing_yet(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

fn explain(name: &str, bitrate: u32, error: &io::Error) -> BusError {
    match error.raw_os_error() {
        Some(ENODEV | ENXIO) => BusError::new(
            format!("there is no CAN interface {name}"),
            "plug the adapter in; `ip link show type can` lists the interfaces, and \
             `elmbflash buses` all other adapters too",
        ),
        Some(EAFNOSUPPORT) => BusError::new(
            format!("cannot open {name}: this kernel has no CAN support loaded"),
            "run `sudo modprobe can_raw`",
        ),
        _ if error.kind() == ErrorKind::NetworkDown => BusError::new(
            format!("the CAN interface {name} is down"),
            match controller_state(name) {
                Some(_) => format!("run `sudo ip link set {name} up type can bitrate {bitrate}`"),
                None => format!("run `sudo ip link set {name} up`"),
            },
        ),
        _ => BusError::new(
            format!("the CAN interface {name} failed: {error}"),
            format!("see `ip -details -statistics link show {name}` and the kernel's log"),
        ),
    }
}

fn to_kernel(frame: &Frame) -> CanFrame {
    let id = match frame.is_extended() {
        true => ExtendedId::new(frame.id()).map(Id::from),
        false => StandardId::new(frame.id() as u16).map(Id::from),
    };
    id.and_then(|id| match frame.is_remote() {
        true => CanFrame::new_remote(id, frame.data().len()),
        false => CanFrame::new(id, frame.data()),
    })
    .expect("a Frame's identifier and length are in range")
}

fn from_kernel(frame: &CanFrame) -> Option<Frame> {
    let remote = frame.is_remote_frame();
    let data = if remote { [0; 8].get(..frame.dlc())? } else { frame.data() };
    Frame::of_any_kind(frame.raw_id(), EmbeddedFrame::is_extended(frame), remote, data)
}
