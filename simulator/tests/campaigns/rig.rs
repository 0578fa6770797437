//! One module on a bus, and the promise as checks on it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_flasher::{Error, Flasher, ModuleState, Options, Protocol};
use elmbflash_protocol::emergency::Emergency;
use elmbflash_protocol::sdo::{self, AbortCode};
use elmbflash_protocol::{NMT_ID, NMT_RESET_NODE, NodeId, object, stream};
use elmbflash_simulator::{
    DeviceId, Module, ModuleBuilder, ResetCause, Running, Sender, VirtualBus, When,
};

use crate::case::{Case, Route};
use crate::master;

pub const BITRATE: u32 = 125_000;
pub const NODE: NodeId = NodeId::new(5).unwrap();

/// The window, with its tolerance and the check of the largest application.
pub const START_UP: Duration = Duration::from_secs(6);
/// Far beyond the slowest update.
const HANG: Duration = Duration::from_secs(3600);

/// How the promise was broken, if it was.
pub type Verdict = Result<(), String>;

pub fn require(holds: bool, otherwise: &str) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

pub struct Rig<'a> {
    pub case: &'a Case,
    pub bus: VirtualBus,
    pub id: DeviceId<Module>,
    /// Modules that are updated along with it.
    pub fleet: Vec<(NodeId, DeviceId<Module>)>,
    /// Ctrl-C.
    pub cancel: Arc<AtomicBool>,
    seed: u64,
    eeprom: Vec<u8>,
    boot_section: Vec<u8>,
}

pub fn builder(case: &Case, node: NodeId) -> ModuleBuilder {
    Module::builder(case.plan.chip, node)
        .bootloader(case.plan.route.bootloader())
        .flash(&case.old.section)
}

impl<'a> Rig<'a> {
    /// The old application is running.
    pub fn new(case: &'a Case, seed: u64) -> Self {
        Self::around(builder(case, NODE).seed(seed).running(), case, seed)
    }

    pub fn around(module: Module, case: &'a Case, seed: u64) -> Self {
        let (eeprom, boot_section) = (module.eeprom().to_vec(), module.boot_section().to_vec());
        let mut bus = VirtualBus::new(BITRATE, seed);
        bus.schedule(When::Time(HANG), move |_| panic!("the update with seed {seed} hangs"));
        let id = bus.attach(module);
        let node = NodeId::from_eeprom(eeprom[usize::from(elmbflash_protocol::eeprom::NODE_ID)]);
        Self {
            case,
            bus,
            id,
            fleet: vec![(node, id)],
            cancel: Arc::default(),
            seed,
            eeprom,
            boot_section,
        }
    }

    pub fn module(&self) -> &Module {
        self.bus.device(self.id)
    }

    pub fn module_mut(&mut self) -> &mut Module {
        self.bus.device_mut(self.id)
    }

    /// As a new process would be: it has heard nothing yet.
    pub fn flasher(&mut self) -> Flasher<'_> {
        while let Ok(Some(_)) = self.bus.receive(Duration::ZERO) {}
        self.seed = self.seed.wrapping_add(1 << 32);
        Flasher::new(&mut self.bus).seed(self.seed).cancel_on(&self.cancel)
    }

    /// One result for each module of the fleet.
    pub fn flash(&mut self) -> Vec<Result<(), Error>> {
        let (case, mut options) = (self.case, Options::default());
        options.from = case.from.as_ref();
        options.protocol = match case.plan.route {
            Route::Elmb => Some(Protocol::Elmb),
            Route::Block => Some(Protocol::Block),
            _ => None,
        };
        let nodes: Vec<_> = self.fleet.iter().map(|&(node, _)| node).collect();
        match self.flasher().flash(&nodes, &case.new.image, &options) {
            Ok(outcomes) => outcomes.into_iter().map(|outcome| outcome.result.map(drop)).collect(),
            Err(error) => vec![Err(error); nodes.len()],
        }
    }

    /// Runs the case's update. The inner error is an honest failure; success must be true.
    pub fn update(&mut self) -> Result<Verdict, String> {
        let new = &self.case.new;
        let results = match self.case.plan.route {
            Route::Segmented => {
                let sent = master::download(&mut self.bus, &new.body[..new.body.len() - 2]);
                vec![sent.map(|()| master::start(&mut self.bus))]
            }
            Route::Unsealed => {
                let sent = master::program(&mut self.bus, &new.body);
                vec![sent.map(|()| master::start(&mut self.bus))]
            }
            _ => self.flash_honestly()?,
        };
        for (result, &(_, id)) in results.iter().zip(&self.fleet) {
            let holds_it = self.bus.device(id).application_section() == new.section;
            require(result.is_err() || holds_it, "success was reported for a wrong flash")?;
        }
        self.check_history()?;
        Ok(results.into_iter().collect())
    }

    /// Runs the flasher, and checks what it sent and what its errors say of each module.
    fn flash_honestly(&mut self) -> Result<Vec<Verdict>, String> {
        let operations = |rig: &Self| -> Vec<_> {
            rig.fleet.iter().map(|&(_, id)| rig.bus.device(id).flash_operations()).collect()
        };
        let (before, first_frame) = (operations(self), self.bus.log().len());
        let results = self.flash();
        self.check_frames(first_frame)?;
        let after = operations(self);
        for (place, result) in results.iter().enumerate() {
            let Err(error) = result else { continue };
            let section = self.bus.device(self.fleet[place].1).application_section();
            let is_true = match error.state {
                Some(ModuleState::HalfWritten) => true,
                Some(ModuleState::Written) => section == self.case.new.section,
                _ => before[place] == after[place],
            };
            require(is_true, &format!("\"{error}\" falsely says {:?}", error.state))?;
        }
        Ok(results.into_iter().map(|result| result.map_err(|error| error.to_string())).collect())
    }

    /// The host spoke to the fleet alone, and gave no application a programming instruction.
    fn check_frames(&self, first: usize) -> Verdict {
        let no_object = AbortCode::NO_OBJECT.0.to_le_bytes();
        let from_application = master::request(sdo::ABORT, object::PROGRAMMING, &no_object);
        for logged in &self.bus.log()[first..] {
            let (id, data) = (logged.frame.data_id(), logged.frame.data());
            let is_for = |&(node, _): &(NodeId, _)| {
                let guards =
                    logged.frame.is_remote() && logged.frame.id() == node.boot_up_id().into();
                guards
                    || id == Some(node.sdo_request_id())
                    || id == Some(NMT_ID) && data == [NMT_RESET_NODE, node.get()]
            };
            let is_proper = id == Some(stream::DEFAULT_ID) || self.fleet.iter().any(is_for);
            require(logged.sender != Sender::Host || is_proper, "the host sent a stray frame")?;
            require(data != from_application, "an application got a programming instruction")?;
        }
        Ok(())
    }

    /// "The next update succeeds."
    pub fn check_update_succeeds(&mut self) -> Verdict {
        self.update()?.map_err(|error| format!("an undisturbed update failed: {error}"))?;
        require(self.applications_run(), "the new application does not run")
    }

    pub fn applications_run(&self) -> bool {
        self.fleet.iter().all(|&(_, id)| self.bus.device(id).running() == Running::Application)
    }

    /// "At the next power-up it runs a complete image, or waits in the bootloader and says so."
    pub fn check_power_up(&mut self) -> Verdict {
        let first_frame = self.bus.log().len();
        self.module_mut().reset(ResetCause::PowerOn);
        self.bus.run_for(START_UP);
        let said_so = self.bus.log()[first_frame..].iter().any(|logged| {
            logged.frame.data_id() == Some(self.fleet[0].0.emergency_id())
                && logged.sender == self.id.sender()
                && Emergency::parse(logged.frame.data()) == Some(Emergency::CannotStart)
        });
        let waits = self.module().running() == Running::Bootloader;
        require(waits == said_so, "the module's emergency does not tell whether it waits")?;
        self.check_history()
    }

    /// Nothing incomplete has ever started, and the EEPROM and the boot section are unchanged.
    pub fn check_history(&self) -> Verdict {
        let Case { plan, old, new, .. } = self.case;
        let is_complete =
            |flash: &[u8]| flash.starts_with(&old.body) || flash.starts_with(&new.body);
        let mut starts = self.fleet.iter().flat_map(|&(_, id)| self.bus.device(id).starts());
        // NIKHEF's bootloader makes no such promise.
        let all_complete =
            plan.route == Route::Nikhef || starts.all(|start| is_complete(&start.flash));
        require(all_complete, STARTED_INCOMPLETE)?;
        require(self.module().eeprom() == self.eeprom, "the EEPROM changed")?;
        require(self.module().boot_section() == self.boot_section, "the boot section changed")
    }

    /// Only for the run that `SEED` names.
    pub fn print_frames(&self) {
        for logged in self.bus.log().iter().filter(|_| crate::chosen_seed().is_some()) {
            let (time, frame) = (logged.end.as_secs_f64(), logged.frame);
            let kind = if frame.data_id().is_some() { "" } else { " (extended or remote)" };
            println!("{time:9.4} {:03X} {:02X?}{kind}", frame.id(), frame.data());
        }
    }
}

pub const STARTED_INCOMPLETE: &str = "an incomplete image was started";
