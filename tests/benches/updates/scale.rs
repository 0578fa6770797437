//! The host's memory and processor time on a site of ten times the size.
//!
//! The jobs run in a process of their own, so that the simulated modules do not count. It calls each
//! bus through a socket, and keeps that bus's time, so no computer is too slow for this.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::thread;
use std::time::Duration;

use elmbflash_flasher::Flasher;
use elmbflash_flasher::bus::{Bus, BusError, Frame};
use elmbflash_protocol::Chip;
use elmbflash_rollout::sites::{SiteFile, Status};
use elmbflash_rollout::{BusAddress, Site};
use elmbflash_simulator::{Module, VirtualBus};

use crate::firmware::Releases;
use crate::process::{peak_memory, user_time};
use crate::table::Row;
use crate::{site, unrelated};

/// Makes the benchmark's program the host, for the site in the folder that follows.
pub const HOST_OPTION: &str = "--scale-host";

const BITRATE: u32 = 125_000;
/// An audit, a backup and a rollout.
const JOBS: usize = 3;

pub fn rows(releases: &Releases, buses: usize) -> Vec<Row> {
    let [(_, small), (memory, large)] = [buses, 10 * buses].map(|buses| measure(releases, buses));
    let case = |what| format!("The three jobs, {} buses: {what}", 10 * buses);
    vec![
        Row::number(&case("peak memory"), memory as f64 / 1e6, 0, "MB").at_most(200.0),
        Row::ratio(&case("processor time"), large, small, "× a tenth").at_most(12.0),
    ]
}

fn measure(releases: &Releases, buses: usize) -> (u64, Duration) {
    let folder = tempfile::tempdir().expect("a temporary directory");
    site::write_file(folder.path(), buses, "MiHV", [&releases.old, &releases.new]);
    let (chip, flash) = (releases.chip, unrelated(releases).application);
    // If the host fails, these threads end with the benchmark's panic.
    for bus in 0..buses {
        let listener = UnixListener::bind(folder.path().join(bus.to_string())).expect("a socket");
        let flash = flash.clone();
        thread::spawn(move || serve(&listener, chip, &flash, bus));
    }
    let mut host = Command::new(std::env::current_exe().expect("our own program"));
    let output = host.arg(HOST_OPTION).arg(folder.path()).stderr(Stdio::inherit()).output();
    let output = output.expect("the host starts");
    assert!(output.status.success(), "the host has failed");
    let text = String::from_utf8_lossy(&output.stdout);
    let mut figures = text.split_whitespace().map(|it| it.parse().expect("a number"));
    let mut next = || figures.next().expect("two figures");
    (next(), Duration::from_millis(next()))
}

/// Does the jobs, and prints its peak memory in bytes and its processor time in milliseconds.
pub fn host(folder: &Path) -> ExitCode {
    let (file, site) =
        (SiteFile::read(&folder.join(site::FILE)).expect("the site file"), Sockets(folder));
    site::run_backup(&file, &site, |_, _| {});
    site::run_rollout(&file, &site);
    site::run_audit(&file, &site, Status::Ok);
    let memory = peak_memory(std::process::id()).expect("Linux's /proc");
    println!("{memory} {}", user_time().as_millis());
    ExitCode::SUCCESS
}

fn serve(listener: &UnixListener, chip: Chip, flash: &[u8], number: usize) {
    let mut bus = VirtualBus::new(BITRATE, number as u64);
    bus.restart_log(false);
    for node in site::present(number) {
        let serial = (number as u32) << 8 | u32::from(node.get());
        bus.attach(Module::builder(chip, node).serial(serial.to_le_bytes()).flash(flash).running());
    }
    for stream in listener.incoming().take(JOBS) {
        let mut stream = stream.expect("the host connects");
        let mut answer = None;
        loop {
            Message { time: bus.now(), frame: answer }.write(&mut stream);
            let Some(call) = Message::read(&mut stream) else { break };
            let result = match call.frame {
                Some(frame) => bus.send(&frame).map(|()| None),
                None => bus.receive(call.time),
            };
            answer = result.expect("a sound bus");
        }
    }
}

/// To the bus, it is a frame to send or else a deadline to receive by. From the bus, it is the time
/// and any frame received.
struct Message {
    time: Duration,
    frame: Option<Frame>,
}

impl Message {
    const SIZE: usize = 20;

    fn write(&self, stream: &mut UnixStream) {
        let mut bytes =
            u64::try_from(self.time.as_nanos()).unwrap_or(u64::MAX).to_le_bytes().to_vec();
        if let Some(frame) = self.frame {
            let [low, high] = (frame.id() as u16).to_le_bytes();
            bytes.extend([1 + u8::from(frame.is_remote()), low, high, frame.data().len() as u8]);
            bytes.extend(frame.data());
        }
        bytes.resize(Self::SIZE, 0);
        stream.write_all(&bytes).expect("the other end listens");
    }

    fn read(stream: &mut UnixStream) -> Option<Self> {
        let mut bytes = [0; Self::SIZE];
        stream.read_exact(&mut bytes).ok()?;
        let (&time, &[kind, low, high, length, ref data @ ..]) = bytes.split_first_chunk()? else {
            return None;
        };
        let id = u16::from_le_bytes([low, high]).into();
        let frame =
            Frame::of_any_kind(id, false, kind == 2, &data[..length.into()]).filter(|_| kind > 0);
        Some(Self { time: Duration::from_nanos(u64::from_le_bytes(time)), frame })
    }
}

struct Sockets<'a>(&'a Path);

impl Site for Sockets<'_> {
    fn connect(
        &self,
        bus: &BusAddress,
        work: &mut dyn FnMut(&mut Flasher),
    ) -> Result<(), BusError> {
        let mut stream = UnixStream::connect(self.0.join(&bus.name)).expect("the bus is served");
        let now = Message::read(&mut stream).expect("the bus's time").time;
        work(&mut Flasher::new(&mut Remote { stream, now }).seed(1));
        Ok(())
    }
}

struct Remote {
    stream: UnixStream,
    now: Duration,
}

impl Remote {
    fn call(&mut self, call: Message) -> Option<Frame> {
        call.write(&mut self.stream);
        let answer = Message::read(&mut self.stream).expect("the bus answers");
        self.now = answer.time;
        answer.frame
    }
}

impl Bus for Remote {
    fn now(&self) -> Duration {
        self.now
    }

    fn bitrate(&self) -> u32 {
        BITRATE
    }

    fn send(&mut self, frame: &Frame) -> Result<(), BusError> {
        self.call(Message { time: self.now, frame: Some(*frame) });
        Ok(())
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        Ok(self.call(Message { time: deadline, frame: None }))
    }

    /// The simulated adapter sends what it holds while the next call is served.
    fn flush(&mut self) -> Result<(), BusError> {
        Ok(())
    }
}
