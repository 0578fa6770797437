//! Giving each module of a record its old application back.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::thread;
use std::time::Duration;

use elmbflash_flasher::Options;

use crate::buses::BusThreads;
use crate::execute::{Direction, Job, Setup, scan_and_plan};
use crate::record::{Bus, Journal, Record};
use crate::sites::SiteFile;
use crate::{BusAddress, Error, JobOptions, Site, Summary, plan};

/// Undoes a [`Rollout`](crate::Rollout), whether that was finished or not. Run again, it finishes
/// what is left.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rollback<'a> {
    folder: &'a Path,
    /// Empty means the recorded ones.
    pub buses: Vec<BusAddress>,
    /// Which modules may be touched, and how.
    pub care: JobOptions,
    /// Replaces the recorded bit rates, except those that a site file gave.
    pub bitrate: Option<u32>,
    /// The recorded buses are at the ports that this file gives for their names.
    pub site_file: Option<&'a SiteFile>,
    /// Take a module at its recorded place for the recorded one although its serial number differs,
    /// if it runs the record's image.
    pub force: bool,
    /// Wait so long for one power cycle, and catch the modules that hang in their bootloaders.
    pub recover: Option<Duration>,
}

impl<'a> Rollback<'a> {
    /// `folder` is the rollout's record.
    pub fn new(folder: &'a Path) -> Self {
        let (buses, care, bitrate, site_file, force, recover) = Default::default();
        Self { folder, buses, care, bitrate, site_file, force, recover }
    }

    /// `Err` means that no module was touched.
    pub fn run(&self, site: &dyn Site) -> Result<Summary, Error> {
        let record = Record::existing(self.folder, self.care.dry_run)?;
        let buses = self.buses(&record.journal());
        let mut update = Options::default();
        (update.parallel, update.stream_id) = (self.care.parallel, self.care.stream_id);
        // What a module has run before needs no second opinion.
        update.force = true;
        let setup = Setup {
            site,
            record: &record,
            buses: &buses,
            options: &self.care,
            direction: Direction::Back,
            images: BTreeMap::new(),
            update,
            tests: false,
            retry: false,
            recover: self.recover,
            listed_serials: &HashSet::new(),
        };
        let addresses: Vec<_> = buses.iter().map(Bus::address).collect();
        thread::scope(|scope| {
            let threads = BusThreads::start(scope, site, &addresses);
            let make_plan =
                |facts: plan::Facts| plan::roll_back(facts, self.force, self.recover.is_some());
            let plan = scan_and_plan(&setup, &threads, make_plan);
            Job::run(&setup, threads, plan)
        })
    }

    /// A bus that is given by its recorded name or port keeps the other, and its bit rate unless it is
    /// given another.
    fn buses(&self, journal: &Journal) -> Vec<Bus> {
        let touched = journal.modules().iter().filter(|entry| entry.was_touched());
        let needed: HashSet<_> = touched.map(|entry| &entry.bus).collect();
        let listed = self.site_file.iter().flat_map(|site| &site.buses);
        let with_rate = |bus: &Bus| {
            let bitrate = self.bitrate.filter(|_| bus.port.is_none()).or(bus.bitrate);
            Bus { bitrate, ..bus.clone() }
        };
        let at_present = |bus: &Bus| {
            listed
                .clone()
                .find(|it| it.name == bus.name)
                .map_or_else(|| with_rate(bus), Bus::of_site)
        };
        let recorded: Vec<_> =
            journal.buses().iter().filter(|it| needed.contains(&it.name)).map(at_present).collect();
        let given = |given: &BusAddress| {
            let own = recorded.iter().find(|bus| bus.port() == given.name);
            let own = own.or_else(|| recorded.iter().find(|bus| bus.name == given.name));
            let bitrate = given.bitrate.or(own.or(recorded.first()).and_then(|bus| bus.bitrate));
            Bus { bitrate, ..own.cloned().unwrap_or_else(|| Bus::at(given)) }
        };
        if self.buses.is_empty() { recorded } else { self.buses.iter().map(given).collect() }
    }
}
