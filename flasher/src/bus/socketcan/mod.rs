//! Linux's own CAN interfaces.

mod interface;
mod pending;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use libc::{CAN_ERR_BUSOFF, CAN_ERR_RESTARTED, ENOBUFS};
use socketcan::{
    CanFrame, CanSocket, EmbeddedFrame, ExtendedId, Frame as _, Id, Socket, SocketOptions,
    StandardId,
};

use super::{Bus, BusError, Frame};
pub(super) use interface::{configured_bitrate, interfaces};
use interface::{explain, is_bus_off, restart_time};
use pending::Pending;

/// With no frame leaving for this long, the bus is broken and not merely busy.
const STALL: Duration = Duration::from_secs(2);

/// The kernel does not signal that a full queue has room again, so we try at this interval.
const RETRY: Duration = Duration::from_millis(1);

const RECEIVE_BUFFER: usize = 1 << 20;

pub(super) struct SocketCan {
    socket: CanSocket,
    interface: String,
    bitrate: u32,
    opened: Instant,
    inbox: VecDeque<Frame>,
    pending: Pending,
    /// How long the controller may stay bus-off before that is a failure.
    recovery_time: Duration,
}

impl SocketCan {
    pub fn open(interface: &str, bitrate: u32) -> Result<Self, BusError> {
        let bitrate = configured_bitrate(interface).unwrap_or(bitrate);
        let socket = open_socket(interface).map_err(|error| explain(interface, bitrate, &error))?;
        let mut bus = Self {
            socket,
            interface: interface.into(),
            bitrate,
            opened: Instant::now(),
            inbox: VecDeque::new(),
            pending: Pending::default(),
            recovery_time: STALL + restart_time(interface),
        };
        if is_bus_off(interface) {
            if bus.recovery_time == STALL {
                return Err(bus.bus_off());
            }
            bus.pending.went_bus_off(Duration::ZERO);
        }
        Ok(bus)
    }

    /// Takes in one frame, waiting no longer than `timeout`. Says whether there was one.
    fn listen(&mut self, timeout: Duration) -> Result<bool, BusError> {
        // The wait is in whole milliseconds; rounding down would spin.
        let timeout = Duration::from_millis(timeout.min(STALL).as_micros().div_ceil(1000) as u64);
        match self.socket.read_frame_timeout(timeout) {
            Ok(CanFrame::Error(error)) if error.error_bits() & CAN_ERR_BUSOFF != 0 => {
                self.pending.went_bus_off(self.now());
            }
            Ok(CanFrame::Error(_)) => self.pending.restarted(self.now()),
            Ok(frame) => {
                let now = self.now();
                self.inbox.extend(from_kernel(&frame).filter(|it| !self.pending.confirms(it, now)));
            }
            Err(error) if is_nothing_yet(&error) => return Ok(false),
            Err(error) => return Err(explain(&self.interface, self.bitrate, &error)),
        }
        Ok(true)
    }

    /// Fails once the controller has been bus-off for longer than a restart takes, or if restarts do
    /// not help.
    fn check_recovery(&self) -> Result<(), BusError> {
        let is_late = |since| self.now() > since + self.recovery_time;
        if self.pending.bus_off_since().is_some_and(is_late) || self.pending.keeps_failing() {
            return Err(self.bus_off());
        }
        Ok(())
    }

    /// Waits a moment for a frame to leave or the controller to restart. It fails if neither has
    /// happened for too long after `since`.
    fn await_progress(&mut self, since: Duration) -> Result<(), BusError> {
        self.listen(RETRY)?;
        self.check_recovery()?;
        let is_stalled = self.pending.bus_off_since().is_none()
            && self.now() >= since.max(self.pending.last_progress()) + STALL;
        if !is_stalled {
            return Ok(());
        }
        self.pending.forget();
        if is_bus_off(&self.interface) {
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
        // A bus-off that the kernel has reported must be seen before another frame is lost to it.
        while self.listen(Duration::ZERO)? && self.now() < since + STALL {}
        loop {
            if self.pending.may_send(self.now()) {
                match self.socket.write_frame(&to_kernel(frame)) {
                    Ok(()) => break,
                    Err(error) if error.raw_os_error() == Some(ENOBUFS) => {}
                    Err(error) if is_nothing_yet(&error) => {}
                    Err(error) => return Err(explain(&self.interface, self.bitrate, &error)),
                }
            }
            self.await_progress(since)?;
        }
        self.pending.sent(*frame);
        Ok(())
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        while self.inbox.is_empty() {
            self.check_recovery()?;
            if !self.listen(deadline.saturating_sub(self.now()))? && self.now() >= deadline {
                break;
            }
        }
        Ok(self.inbox.pop_front())
    }

    fn flush(&mut self) -> Result<(), BusError> {
        let since = self.now();
        while !self.pending.is_empty() {
            self.await_progress(since)?;
        }
        Ok(())
    }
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

fn is_nothing_yet(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock | ErrorKind::Interrupted)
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
