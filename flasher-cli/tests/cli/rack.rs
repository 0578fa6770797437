//! Simulated modules behind an slcan adapter, which the test can watch while a command runs.

use std::process::{Child, Command};
use std::time::{Duration, Instant};

use elmbflash_protocol::{Chip, NodeId};
use elmbflash_simulator::{
    AdapterQuirk, DeviceId, Module, ModuleBuilder, Running, SlcanServer, VirtualBus,
};

use crate::user::{Ran, User};

pub const BITRATE: u32 = 125_000;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Rack {
    pub bus: VirtualBus,
    pub modules: Vec<DeviceId<Module>>,
    pub server: SlcanServer,
}

pub fn module(node: u8) -> ModuleBuilder {
    Module::builder(Chip::At90can64, NodeId::new(node).unwrap())
}

impl Rack {
    /// On a pty where there are any.
    pub fn new(modules: impl IntoIterator<Item = ModuleBuilder>) -> Self {
        Self::with_adapter(&[], modules)
    }

    pub fn with_adapter(
        quirks: &[AdapterQuirk],
        modules: impl IntoIterator<Item = ModuleBuilder>,
    ) -> Self {
        Self::at(BITRATE, quirks, modules)
    }

    pub fn at(
        bitrate: u32,
        quirks: &[AdapterQuirk],
        modules: impl IntoIterator<Item = ModuleBuilder>,
    ) -> Self {
        #[cfg(unix)]
        let server = SlcanServer::on_pty(quirks);
        #[cfg(not(unix))]
        let server = SlcanServer::on_loopback(0, quirks);
        Self::behind(server.unwrap(), bitrate, modules)
    }

    pub fn behind(
        server: SlcanServer,
        bitrate: u32,
        modules: impl IntoIterator<Item = ModuleBuilder>,
    ) -> Self {
        let mut bus = VirtualBus::new(bitrate, 0);
        let running = modules.into_iter().map(|module| module.bitrate(bitrate).running());
        let modules = running.map(|module| bus.attach(module)).collect();
        Self { bus, modules, server }
    }

    pub fn module(&self, index: usize) -> &Module {
        self.bus.device(self.modules[index])
    }

    #[track_caller]
    pub fn assert_runs(&self, index: usize, code: &[u8]) {
        assert!(self.module(index).application_section().starts_with(code), "the flash differs");
        assert_eq!(self.module(index).running(), Running::Application);
    }

    pub fn was_never_stopped(&self, index: usize) -> bool {
        let module = self.module(index);
        module.running() == Running::Application && module.starts().is_empty()
    }

    pub fn set_voltage(&mut self, index: usize, volts: u16) {
        self.bus.device_mut(self.modules[index]).set_voltage(volts);
    }

    /// Serves until the module's update is well under way.
    pub fn serve_until_half_written(&mut self, index: usize) {
        let (module, before) = (self.modules[index], self.module(index).flash_operations());
        self.serve_until(|bus| bus.device(module).flash_operations() >= before + 8);
    }

    pub fn command(&self, user: &User, line: &str) -> Command {
        user.command(&format!("{line} --bus slcan:{}", self.server.address()))
    }

    pub fn start(&self, user: &User, line: &str) -> Child {
        self.command(user, line).spawn().unwrap()
    }

    pub fn run(&mut self, user: &User, line: &str) -> Ran {
        self.finish(self.start(user, line))
    }

    pub fn finish(&mut self, mut child: Child) -> Ran {
        self.serve_until(|_| child.try_wait().unwrap().is_some());
        child.wait_with_output().unwrap().into()
    }

    /// The modules' time stands still from then until the rack serves again.
    pub fn serve_until(&mut self, mut done: impl FnMut(&mut VirtualBus) -> bool) {
        let began = Instant::now();
        let go_on = |bus: &mut VirtualBus| {
            assert!(began.elapsed() < PATIENCE, "the command hangs");
            !done(bus)
        };
        self.server.serve(&mut self.bus, go_on).unwrap();
    }
}
