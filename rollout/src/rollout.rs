//! Rolling images out.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use elmbflash_flasher::{Accept, Options};
use elmbflash_images::Image;

use crate::buses::BusThreads;
use crate::execute::{Direction, Job, Setup, scan_and_plan};
use crate::identity::Place;
use crate::plan::{self, Listed, Listing, Target, Wanted};
use crate::record::{Bus, Event, Excuse, Record};
use crate::sites::{SiteFile, SiteFileError, SiteModule};
use crate::{BusAddress, Error, JobOptions, Site, Summary};

/// Updates every module of one name, or of a site file, that does not hold its image. Run again with
/// the same folder, it finishes what is left.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rollout<'a> {
    /// Each with its device's name.
    images: Vec<(Image, String)>,
    /// A site file's modules, each with its position in `images`.
    listed: Option<Vec<(Place, SiteModule, Option<usize>)>>,
    folder: &'a Path,
    buses: Vec<Bus>,
    /// Which modules may be touched, and how.
    pub care: JobOptions,
    /// As [`Options::force`].
    pub force: bool,
    /// How long each image must run on its first module. The default is 15 s.
    pub soak: Duration,
    /// As [`Options::accept`].
    pub accept: Accept,
    /// As [`Options::no_watchdog`].
    pub no_watchdog: bool,
    /// Do not test an image on an emulated copy of its first module.
    pub no_test: bool,
    /// Try an image again although the record says that it has failed.
    pub retry: bool,
    /// Update a module although it gives the image's CRC, unless this record has updated it.
    pub reflash: bool,
    /// As [`Options::quick_backup`].
    pub quick_backup: bool,
}

const DEFAULT_SOAK: Duration = Duration::from_secs(15);

impl<'a> Rollout<'a> {
    /// `device` is the modules' name (1008h), and `folder` is the record's.
    pub fn new(
        image: &'a Image,
        device: &'a str,
        folder: &'a Path,
        buses: &'a [BusAddress],
    ) -> Self {
        Self::of_images(
            vec![(image.clone(), device.into())],
            folder,
            buses.iter().map(Bus::at).collect(),
        )
    }

    fn of_images(images: Vec<(Image, String)>, folder: &'a Path, buses: Vec<Bus>) -> Self {
        Self {
            images,
            listed: None,
            folder,
            buses,
            care: JobOptions::default(),
            force: false,
            soak: DEFAULT_SOAK,
            accept: Accept::default(),
            no_watchdog: false,
            no_test: false,
            retry: false,
            reflash: false,
            quick_backup: false,
        }
    }

    /// Brings every module of `site` to its image, and repairs those that are corrupt or wait in
    /// their bootloaders. Each image file is read once, and handed to `prepare`, which may check it.
    pub fn of_site<E: From<SiteFileError>>(
        site: &SiteFile,
        folder: &'a Path,
        mut prepare: impl FnMut(Image) -> Result<Image, E>,
    ) -> Result<Self, E> {
        let (mut files, mut positions) = (BTreeMap::new(), BTreeMap::new());
        let (mut images, mut listed) = (Vec::new(), Vec::new());
        for (bus, module) in
            (0..).zip(&site.buses).flat_map(|(at, bus)| bus.modules.iter().map(move |it| (at, it)))
        {
            let mut position = None;
            if let Some(file) = site.image_of(module) {
                if !files.contains_key(&file.path) {
                    files.insert(&file.path, prepare(site.read_image(file)?)?);
                }
                position =
                    Some(*positions.entry((&file.path, &module.device)).or_insert_with(|| {
                        images.push((files[&file.path].clone(), module.device.clone()));
                        images.len() - 1
                    }));
            }
            listed.push(((bus, module.node), module.clone(), position));
        }
        let buses = site.buses.iter().map(Bus::of_site).collect();
        Ok(Self { listed: Some(listed), ..Self::of_images(images, folder, buses) })
    }

    /// `Err` means that no module was touched.
    pub fn run(&self, site: &dyn Site) -> Result<Summary, Error> {
        if self.images.is_empty() {
            return Err(Error::NoImage);
        }
        let update = self.update_options();
        self.images.iter().try_for_each(|(image, _)| update.check(image)).map_err(Error::Image)?;
        let (record, releases) = Record::of_rollout(self.folder, &self.images, self.care.dry_run)?;
        self.lift_failures(&record, &releases);
        let listing = self.listing(&releases);
        let images = self.images.iter().map(|(image, _)| Arc::new(image.clone()));
        let setup = Setup {
            site,
            record: &record,
            buses: &self.buses,
            options: &self.care,
            direction: Direction::Out,
            images: releases.iter().copied().zip(images).collect(),
            update,
            tests: !self.no_test,
            retry: self.retry,
            recover: None,
            listed_serials: &listing.serials,
        };
        let target = if self.listed.is_some() {
            Target::Site(&listing)
        } else {
            Target::Device(releases[0])
        };
        let wanted = Wanted { target, reflash: self.reflash };
        let addresses: Vec<_> = self.buses.iter().map(Bus::address).collect();
        thread::scope(|scope| {
            let threads = BusThreads::start(scope, site, &addresses);
            let plan = scan_and_plan(&setup, &threads, |facts| plan::roll_out(facts, wanted));
            Job::run(&setup, threads, plan)
        })
    }

    fn update_options(&self) -> Options<'static> {
        let mut options = Options::default();
        (options.trial, options.force) = (true, self.force);
        (options.parallel, options.stream_id) = (self.care.parallel, self.care.stream_id);
        (options.soak, options.accept) = (self.soak, self.accept);
        (options.no_watchdog, options.quick_backup) = (self.no_watchdog, self.quick_backup);
        options.reflash = self.reflash;
        options
    }

    /// A failed image is tried again on request, or with the option that its failure has named.
    fn lift_failures(&self, record: &Record, releases: &[usize]) {
        let mut journal = record.journal();
        for &release in releases {
            let Some(failure) = &journal.releases()[release].failed else { continue };
            let is_excused = failure.excused_by.is_some_and(|excuse| match excuse {
                Excuse::AcceptName => self.accept.name,
                Excuse::AcceptEeprom => self.accept.eeprom,
                Excuse::AcceptFaults => self.accept.faults,
                Excuse::NoWatchdog => self.no_watchdog,
            });
            if self.retry || is_excused {
                journal.apply(Event::ImageRetried(release));
            }
        }
    }

    fn listing(&self, releases: &[usize]) -> Listing {
        let mut listing = Listing::default();
        for (place, module, image) in self.listed.iter().flatten().cloned() {
            listing.serials.extend(module.serial.clone());
            listing.modules.insert(place, Listed { module, release: image.map(|it| releases[it]) });
        }
        listing
    }
}
