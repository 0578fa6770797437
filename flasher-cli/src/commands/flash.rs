//! `elmbflash flash`.

use std::num::NonZeroU8;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use clap::Args;
use elmbflash_flasher::{Control, Flasher, Module, ModuleState, Options, Outcome};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;
use elmbflash_rollout::{Notice, Trial};

use crate::connection::Connection;
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::options::update::{TrialOptions, Update};
use crate::output::{self, outcomes, summary};
use crate::report::{Report, count, expected_time};
use crate::values::{self, Nodes};
use crate::{consent, signals};

#[derive(Args)]
#[command(mut_group("TrialOptions", |group| group.requires("trial")))]
pub struct Flash {
    /// The modules to update, such as 31 or 1,5,10-20 [not needed with --bus sim]
    #[arg(short, long = "node", value_name = "NODES", value_parser = values::nodes)]
    nodes: Vec<Nodes>,

    /// Update every module whose name is that of --device
    #[arg(long, requires = "device", conflicts_with = "nodes")]
    all: bool,

    /// Refuse a module whose name (object 1008h) is not NAME
    #[arg(long, value_name = "NAME")]
    device: Option<String>,

    /// Do not ask before updating the modules that --all found
    #[arg(short, long)]
    yes: bool,

    /// Check all that can be checked without stopping a module, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Try the new application, on one module first, and put the old one back if it fails
    #[arg(long)]
    trial: bool,

    /// Where --trial saves the old applications
    #[arg(long, value_name = "FOLDER", default_value = ".", requires = "trial")]
    keep: PathBuf,

    #[command(flatten)]
    trial_options: TrialOptions,

    /// Write the image although a module holds it already
    #[arg(long, display_order = 50)]
    reflash: bool,

    /// Refuse a miniHV that has a voltage on, instead of warning
    #[arg(long)]
    require_idle: bool,

    /// Update at most N modules with NIKHEF's bootloader at a time [default: 2]
    #[arg(long, value_name = "N", display_order = 50)]
    parallel: Option<NonZeroU8>,

    #[command(flatten)]
    update: Update,

    #[command(flatten)]
    connection: Connection,
}

impl Flash {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let mut nodes = Nodes::merge(&self.nodes);
        if nodes.is_empty() && !self.all {
            nodes.push(self.connection.implied_node()?);
        }
        let images = self.update.read(console)?;
        let mut options = self.update.options(&images);
        options.device = self.device.as_deref();
        options.dry_run = self.dry_run;
        options.trial = self.trial;
        options.parallel = self.parallel;
        options.reflash = self.reflash;
        options.soak = self.trial_options.soak.unwrap_or_default();
        options.accept = self.trial_options.accept();
        options.no_watchdog = self.trial_options.no_watchdog;

        let bus = self.connection.bus()?.to_string();
        let notify =
            |node, notice: &Notice| summary::notify(console, format_args!("node {node}"), notice);
        let is_cancelled = || signals::interrupted().load(Ordering::Relaxed);
        let trial = self.trial.then(|| Trial::new(&self.keep, &bus, &images.new, options.from));
        let mut trial = trial.transpose().map_err(unusable_folder)?;
        if let Some(trial) = &mut trial {
            trial.no_test = self.trial_options.no_test;
            trial.notify = &notify;
            trial.is_cancelled = &is_cancelled;
        }

        self.connection.run(console, &self.update.files(), |flasher| {
            flasher.require_idle(self.require_idle);
            if let (true, Some(device)) = (self.all, options.device) {
                nodes = choose_all(device, flasher, console).map_err(Failure::untouched)?;
                self.confirm(nodes.len(), &images.new, &options, flasher, console)
                    .map_err(Failure::untouched)?;
            }
            let outcomes = match &trial {
                Some(trial) => trial.run(flasher, &nodes, &options),
                None => flasher.flash(&nodes, &images.new, &options),
            };
            let outcomes = outcomes.map_err(Failure::untouched)?;
            let mut report = outcomes::report(&outcomes, console);
            if let Some(trial) = &trial {
                for (index, Outcome { node, .. }) in outcomes.iter().enumerate() {
                    let backup = trial.backup(*node).map(|path| path.display().to_string());
                    report.fields["modules"][index]["backup"] = backup.into();
                }
            }
            if let (Some(failure), Some(_)) = (&mut report.failure, options.device) {
                failure.help += &advice_for_nameless(&outcomes);
            }
            Ok(report)
        })
    }

    fn confirm(
        &self,
        modules: usize,
        image: &Image,
        options: &Options,
        flasher: &mut Flasher,
        console: &Console,
    ) -> Result<(), Failure> {
        if self.yes || self.dry_run {
            return Ok(());
        }
        let estimate = flasher.estimate(modules, image, options)?;
        console.say(expected_time(estimate));
        let question = format!("Stop and update {}?", count(modules, "module"));
        consent::ask(console, &question, "update", Some(flasher))
    }
}

fn unusable_folder(error: elmbflash_rollout::Error) -> Failure {
    let mut failure = Failure::from(error);
    failure.help =
        "a trial saves the old application first: name a folder for it with --keep".into();
    failure
}

fn choose_all(
    device: &str,
    flasher: &mut Flasher,
    console: &Console,
) -> Result<Vec<NodeId>, Failure> {
    let survey = flasher.scan(&NodeId::all().collect::<Vec<_>>())?;
    let (chosen, others): (Vec<Module>, Vec<Module>) =
        survey.modules.into_iter().partition(|module| module.is_device(device));
    for Module { node, control, nmt_stopped, name, .. } in others {
        let reason = match control {
            Control::Bootloader => "it waits in its bootloader",
            _ if nmt_stopped => "it is in NMT Stopped",
            _ if name.is_none() => "it does not answer 1008h",
            _ => continue,
        };
        console.warn(format_args!(
            "node {node} is left out: {reason}, so its name is unknown; if it is a \"{device}\", \
             update it with --node {node}"
        ));
    }
    if chosen.is_empty() {
        return Err(Failure::new(
            Kind::Module,
            format!("no module is named \"{device}\""),
            "`elmbflash scan` lists the names; they must match exactly",
        ));
    }
    console.say(output::module::table(&chosen).trim_end());
    Ok(chosen.iter().map(|module| module.node).collect())
}

/// Repeating the command would refuse the modules that it left in their bootloaders.
fn advice_for_nameless(outcomes: &[Outcome]) -> String {
    let is_nameless = |outcome: &&Outcome| {
        let state = outcome.result.as_ref().err().and_then(|error| error.state);
        matches!(state, Some(ModuleState::Stopped | ModuleState::HalfWritten))
    };
    let nodes: Vec<_> = outcomes.iter().filter(is_nameless).map(|it| it.node).collect();
    if nodes.is_empty() {
        return String::new();
    }
    format!(
        "\n      a bootloader cannot tell the module's name, so use --node {} without --device",
        values::ranges(&nodes)
    )
}
