//! Compares every bus with a site file, and stops nothing.

mod judge;
mod page;

use std::collections::hash_map::{Entry, HashMap};
use std::path::Path;
use std::thread;
use std::time::Duration;

use elmbflash_flasher::{Cause, Error, Flasher, Module};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;

use super::{SiteBus, SiteFile, SiteFileError, SiteModule, file, html, scan};
use crate::Site;
use crate::buses::BusThreads;

/// Long enough for an adapter that has gone to report that.
const ADAPTER_CHECK: Duration = Duration::from_millis(10);

/// An audit of a site, ready to run.
#[non_exhaustive]
pub struct Audit<'a> {
    /// Also check the flash of a supply that has a voltage on, which pauses its control loop.
    pub allow_live: bool,
    file: &'a SiteFile,
    images: HashMap<&'a Path, Image>,
}

/// What an audit found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AuditReport {
    /// In the site file's order.
    pub buses: Vec<AuditedBus>,
}

/// What an audit found on one bus.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AuditedBus {
    /// As in the site file.
    pub name: String,
    /// As in the site file.
    pub port: String,
    /// Why the bus could not be asked.
    pub failure: Option<Error>,
    /// Every module that is listed or answered, by node-ID.
    pub modules: Vec<Finding>,
}

/// How one module compares with the site file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// Its node-ID.
    pub node: NodeId,
    /// The result.
    pub status: Status,
    /// The reason for any status but [`Status::Ok`].
    pub detail: Option<String>,
    /// What the file says of it.
    pub listed: Option<SiteModule>,
    /// What answered.
    pub found: Option<Module>,
    /// The failure that kept its flash from being checked.
    pub error: Option<Error>,
}

/// How a module compares with the site file. Of several that apply, it gets the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Status {
    /// It is listed, and does not answer.
    Missing,
    /// It answers and is not listed, or two modules answer to one node-ID.
    Unexpected,
    /// It has another serial number or device name.
    Replaced,
    /// It waits in its bootloader.
    Waiting,
    /// Its flash does not match its own CRC (3000h:1).
    Corrupt,
    /// Its CRC is not that of its image.
    Outdated,
    /// Nothing is known to differ, but its flash was not checked.
    Unchecked,
    /// It is as listed, and its flash is good.
    Ok,
}

impl Status {
    /// The word for it in reports and JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Missing => "missing",
            Self::Unexpected => "unexpected",
            Self::Replaced => "replaced",
            Self::Waiting => "waiting",
            Self::Corrupt => "corrupt",
            Self::Outdated => "outdated",
            Self::Unchecked => "unchecked",
            Self::Ok => "ok",
        }
    }

    /// Whether the module is known not to be as the file says.
    pub fn differs(self) -> bool {
        !matches!(self, Self::Ok | Self::Unchecked)
    }
}

impl<'a> Audit<'a> {
    /// Reads the images that the modules of `file` should hold.
    pub fn new(file: &'a SiteFile) -> Result<Self, SiteFileError> {
        let mut images = HashMap::new();
        let modules = file.buses.iter().flat_map(|bus| &bus.modules);
        for image in modules.filter_map(|module| file.image_of(module)) {
            if let Entry::Vacant(entry) = images.entry(image.path.as_path()) {
                entry.insert(file.read_image(image)?);
            }
        }
        Ok(Self { allow_live: false, file, images })
    }

    /// Asks all buses at once.
    pub fn run(&self, site: &dyn Site) -> AuditReport {
        let buses = &self.file.buses;
        let addresses: Vec<_> = buses.iter().map(SiteBus::address).collect();
        let results = thread::scope(|scope| {
            let work = buses.iter().map(|bus| |flasher: &mut Flasher| self.ask(flasher, bus));
            BusThreads::start(scope, site, &addresses).on_each(work.enumerate())
        });
        let unasked = |bus, error| {
            AuditedBus::without_answers(bus, Status::Unchecked, "its bus could not be used", error)
        };
        let buses = buses.iter().zip(results);
        let buses = buses.map(|(bus, result)| result.unwrap_or_else(|error| unasked(bus, error)));
        AuditReport { buses: buses.collect() }
    }

    fn ask(&self, flasher: &mut Flasher, bus: &SiteBus) -> Result<AuditedBus, Error> {
        let mut found = match scan::scan(flasher, bus) {
            Ok(found) => found,
            // If the adapter still works, nobody has acknowledged its frames.
            Err(error @ Error { cause: Cause::Bus(_), .. })
                if flasher.listen(ADAPTER_CHECK).is_ok_and(|heard| heard.modules.is_empty()) =>
            {
                let detail = "nothing on its bus answers";
                return Ok(AuditedBus::without_answers(bus, Status::Missing, detail, error));
            }
            Err(error) => return Err(error),
        };
        let is_as_listed =
            |node: &NodeId| judge::identity(bus.module(*node), found.get(node)).is_none();
        let nodes: Vec<_> = found.keys().copied().filter(is_as_listed).collect();
        flasher.require_idle(!self.allow_live);
        let mut checks = flasher.check_flash(&nodes);

        let finding = |node| {
            let (listed, found, check) =
                (bus.module(node), found.remove(&node), checks.remove(&node));
            let (status, detail) = match (listed, &found, &check) {
                (Some(listed), Some(module), Some(check)) => {
                    let image = self.file.image_of(listed);
                    let image =
                        image.map(|it| (it.written.as_str(), &self.images[it.path.as_path()]));
                    judge::firmware(module, image, check)
                }
                _ => judge::identity(listed, found.as_ref())?,
            };
            let (detail, error) =
                (Some(detail).filter(|it| !it.is_empty()), check.and_then(Result::err));
            Some(Finding { node, status, detail, listed: listed.cloned(), found, error })
        };
        let modules = NodeId::all().filter_map(finding).collect();
        Ok(AuditedBus { name: bus.name.clone(), port: bus.port.clone(), failure: None, modules })
    }
}

impl AuditedBus {
    fn without_answers(bus: &SiteBus, status: Status, detail: &str, failure: Error) -> Self {
        let finding = |listed: &SiteModule| Finding {
            node: listed.node,
            status,
            detail: Some(detail.into()),
            listed: Some(listed.clone()),
            found: None,
            error: None,
        };
        let modules = NodeId::all().filter_map(|node| bus.module(node)).map(finding).collect();
        Self { name: bus.name.clone(), port: bus.port.clone(), failure: Some(failure), modules }
    }
}

impl AuditReport {
    /// Every module, with its bus.
    pub fn findings(&self) -> impl Iterator<Item = (&AuditedBus, &Finding)> {
        self.buses.iter().flat_map(|bus| bus.modules.iter().map(move |finding| (bus, finding)))
    }

    /// The report as one HTML file, with no scripts and nothing to fetch. `site` names the site in
    /// its title.
    pub fn to_html(&self, site: &str) -> String {
        page::page(self, site).render()
    }

    /// Whether the file at `path` is such a report, which the next audit may replace.
    pub fn is_at(path: &Path) -> bool {
        let is_ours =
            |content: Vec<u8>| String::from_utf8_lossy(&content).contains(html::GENERATOR);
        path.is_file() && file::read_bounded(path).is_ok_and(is_ours)
    }
}
