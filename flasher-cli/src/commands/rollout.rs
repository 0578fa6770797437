//! `elmbflash rollout`.

use std::env;
use std::path::{Path, PathBuf};

use clap::builder::ArgPredicate;
use clap::{Arg, Args};
use elmbflash_rollout::sites::SiteFile;
use elmbflash_rollout::{JobOptions as Choices, Rollout as Job};

use crate::connection::{BusName, no_bus_is_named};
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::options::job::{JobOptions, Order};
use crate::options::update::{Release, TrialOptions};
use crate::output::summary::Words;
use crate::report::Report;

const WORDS: Words = Words {
    command: "rollout",
    verb: "update",
    done: "updated",
    holds: "holds the image already",
    is_rollout: true,
};

#[derive(Args)]
#[command(mut_arg("path", unless_site))]
pub struct Rollout {
    #[command(flatten)]
    release: Release,

    /// Update the modules whose name (object 1008h) is NAME
    #[arg(long, value_name = "NAME", required_unless_present = "site")]
    device: Option<String>,

    /// Bring every module of this site file to its image, in place of IMAGE, --device and --bus
    #[arg(long, value_name = "FILE", conflicts_with_all = ["path", "device", "drop_bootloader"])]
    site: Option<PathBuf>,

    /// Where the backups, the journal and the report go; name it again to finish the job
    #[arg(long, value_name = "FOLDER")]
    record: PathBuf,

    /// A bus, as for `flash`; repeat it for each
    #[arg(short, long = "bus", value_name = "BUS", env = "ELMBFLASH_BUS")]
    buses: Vec<BusName>,

    /// Try an image again although it has failed a trial in this record
    #[arg(long, display_order = 40)]
    retry: bool,

    /// Update a module although it gives the image's CRC
    #[arg(long, display_order = 40)]
    reflash: bool,

    /// With NIKHEF's bootloader, let modules share one flash backup if samples of every page agree
    #[arg(long, display_order = 40)]
    quick_backup: bool,

    #[command(flatten)]
    trial: TrialOptions,

    #[command(flatten)]
    job: JobOptions,
}

/// IMAGE is a required field, so with `--site` it gets a value that is never read.
fn unless_site(image: Arg) -> Arg {
    image.required(false).required_unless_present("site").default_value_if(
        "site",
        ArgPredicate::IsPresent,
        ".",
    )
}

impl Rollout {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        match (&self.site, &self.device) {
            (Some(path), _) => self.to_site(path, console),
            (None, device) => self.to_device(device.as_deref().expect("clap requires it"), console),
        }
    }

    fn to_device(&self, device: &str, console: &Console) -> Result<Report, Failure> {
        if self.buses.is_empty() {
            return Err(no_bus_is_named());
        }
        let (image, files) = (self.release.read(console)?, &self.release.files());
        let order =
            Order { words: &WORDS, folder: &self.record, buses: &self.buses, site: None, files };
        self.job.run(console, order, |buses, choices, site| {
            self.with_options(Job::new(&image, device, &self.record, &buses), choices).run(site)
        })
    }

    fn to_site(&self, path: &Path, console: &Console) -> Result<Report, Failure> {
        let default_bus = env::var("ELMBFLASH_BUS").ok().and_then(|bus| bus.parse().ok());
        if self.buses.iter().any(|bus| Some(bus) != default_bus.as_ref()) {
            let message = "--bus cannot be used with --site, whose file names the buses";
            return Err(Failure::new(Kind::Usage, message, "leave out --bus"));
        }
        let mut file = SiteFile::read(path)?;
        for (device, image) in file.unused_images() {
            let (path, line) = (path.display(), image.line);
            console.warn(format_args!("{path}, line {line}: no module is a \"{device}\""));
        }
        let bitrate = self.job.bitrate()?;
        file.buses.iter_mut().for_each(|bus| bus.bitrate = bus.bitrate.or(bitrate));
        let keys = self.release.read_keys()?;
        let rollout =
            Job::of_site(&file, &self.record, |it| self.release.check(it, &keys, console))?;

        let modules = file.buses.iter().flat_map(|bus| &bus.modules);
        let mut files: Vec<_> = modules.filter_map(|it| Some(&*file.image_of(it)?.path)).collect();
        files.extend(self.release.key_files().chain([path]));
        files.sort();
        files.dedup();
        let order = Order {
            words: &WORDS,
            folder: &self.record,
            buses: &[],
            site: Some(&file),
            files: &files,
        };
        self.job
            .run(console, order, |_, choices, site| self.with_options(rollout, choices).run(site))
    }

    fn with_options<'a>(&self, mut rollout: Job<'a>, choices: Choices) -> Job<'a> {
        rollout.care = choices;
        rollout.force = self.release.image.force;
        rollout.soak = self.trial.soak.unwrap_or(rollout.soak);
        rollout.accept = self.trial.accept();
        rollout.no_watchdog = self.trial.no_watchdog;
        rollout.no_test = self.trial.no_test;
        rollout.retry = self.retry;
        rollout.reflash = self.reflash;
        rollout.quick_backup = self.quick_backup;
        rollout
    }
}
