//! A simulated module behind a stand-in for a vendor's driver.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use elmbflash_images::Image;
use elmbflash_protocol::{Chip, NodeId, crc32};
use elmbflash_simulator::{DeviceId, Module, Running, SlcanServer, VirtualBus};
use elmbflash_tests::firmware::repository;
use elmbflash_tests::{elmbflash, python};
use tempfile::TempDir;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Bench {
    pub bus: VirtualBus,
    pub module: DeviceId<Module>,
    server: SlcanServer,
    folder: TempDir,
    code: Vec<u8>,
}

impl Bench {
    /// The folder holds `app.hex`.
    pub fn new() -> Self {
        Self::with_serial("B001")
    }

    pub fn with_serial(serial: &str) -> Self {
        let mut bus = VirtualBus::new(125_000, 0);
        let module = Module::builder(Chip::At90can64, NodeId::DEFAULT)
            .serial(serial.as_bytes().try_into().unwrap());
        let module = bus.attach(module.running());
        let noise = (0..3000u32).map(|at| crc32(&(at * at).to_le_bytes()) as u8);
        let code: Vec<u8> = [0x0C, 0x94].into_iter().chain(noise).collect();
        let (server, folder) = (SlcanServer::on_pty(&[]).unwrap(), TempDir::new().unwrap());
        fs::write(folder.path().join("app.hex"), Image::from_flash(&code).to_hex()).unwrap();
        Self { bus, module, server, folder, code }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// With python-can as it is installed.
    pub fn plain(&self, line: &str) -> Command {
        let mut command = elmbflash();
        command.args(line.split(' ')).current_dir(&self.folder);
        command.env("ELMBFLASH_PYTHON", python().get_program());
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// With the stand-ins, and one of the faults in drivers.py or none.
    pub fn command(&self, fault: &str, line: &str) -> Command {
        let mut command = self.plain(line);
        command.env("PYTHONPATH", repository("tests/tests/python_can/plugins"));
        command.env("PYTHONDONTWRITEBYTECODE", "1");
        command.env("PORT", self.server.address()).env("FAULT", fault);
        command
    }

    /// With python-can's own drivers, and one of the stand-ins in `libraries`.
    pub fn over_library(&self, library: &str, fault: &str, line: &str) -> Command {
        let mut command = self.command(fault, line);
        command.env("PYTHONPATH", repository("tests/tests/python_can/libraries"));
        command.env("LIBRARY", library);
        command
    }

    pub fn port(&self) -> &str {
        self.server.address()
    }

    #[track_caller]
    pub fn run(&mut self, fault: &str, line: &str, code: i32) -> String {
        self.finish(self.command(fault, line).spawn().unwrap(), code)
    }

    /// All that it printed.
    #[track_caller]
    pub fn finish(&mut self, mut child: Child, code: i32) -> String {
        self.serve_until(|_| child.try_wait().unwrap().is_some());
        let output = child.wait_with_output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(code), "{text}");
        text
    }

    pub fn serve_until(&mut self, mut done: impl FnMut(&mut VirtualBus) -> bool) {
        let began = Instant::now();
        let go_on = |bus: &mut VirtualBus| {
            assert!(began.elapsed() < PATIENCE, "the wait does not end");
            !done(bus)
        };
        self.server.serve(&mut self.bus, go_on).unwrap();
    }

    pub fn await_file(&mut self, name: &str) {
        let path = self.path(name);
        self.serve_until(|_| path.exists());
    }

    /// The settings that the driver was given, each time it was opened.
    pub fn openings(&self) -> Vec<serde_json::Value> {
        let log = fs::read_to_string(self.path("opened")).unwrap();
        log.lines().map(|line| line.parse().unwrap()).collect()
    }

    pub fn bridge_id(&self) -> String {
        fs::read_to_string(self.path("pid")).unwrap()
    }

    #[track_caller]
    pub fn assert_updated(&self) {
        let module = self.bus.device(self.module);
        assert!(module.application_section().starts_with(&self.code), "the flash differs");
        assert_eq!(module.running(), Running::Application);
    }
}

/// An orphan that has ended may stay a zombie for a while.
pub fn is_running(process: &str) -> bool {
    fs::read_to_string(format!("/proc/{process}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
