//! The site file: the buses, the modules that should be on them, and their images. Its format is
//! released: see docs/sites.md.

mod parse;
#[cfg(test)]
mod tests;
mod write;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use elmbflash_flasher::serial_text;
use elmbflash_images::{Image, same_device};
use elmbflash_protocol::NodeId;

use crate::BusAddress;
pub(super) use parse::bitrate;

const VERSION: i64 = 1;
/// No site file, image or configuration is this large. A device such as /dev/zero has no end.
const SIZE_LIMIT: u64 = 64 << 20;

/// What should be at a site.
///
/// ```
/// use std::path::Path;
/// use elmbflash_rollout::sites::SiteFile;
///
/// let text = r#"
///     version = 1
///     images = { MiHV = "minihv.hex" }
///
///     [[bus]]
///     name = "rack-a"
///     port = "can0"
///     modules = [{ node = 1, device = "MiHV" }]
/// "#;
/// let site = SiteFile::parse(Path::new("pit/site.toml"), text.as_bytes())?;
/// let image = site.image_of(&site.buses[0].modules[0]).unwrap();
/// assert_eq!(image.path, Path::new("pit/minihv.hex"));
/// # Ok::<(), elmbflash_rollout::sites::SiteFileError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SiteFile {
    /// Where the file is.
    pub path: PathBuf,
    /// The image for each device name.
    pub images: BTreeMap<String, ImagePath>,
    /// In the file's order. No two have the same name or port.
    pub buses: Vec<SiteBus>,
}

/// One bus of a site.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SiteBus {
    /// What records and reports call the bus.
    pub name: String,
    /// How the bus is reached, such as `can0`.
    pub port: String,
    /// In bit/s.
    pub bitrate: Option<u32>,
    /// In the file's order. No two have the same node-ID.
    pub modules: Vec<SiteModule>,
}

/// A module that should be on a bus.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SiteModule {
    /// Its node-ID.
    pub node: NodeId,
    /// Its application's name (1008h), or [`UNKNOWN_DEVICE`](Self::UNKNOWN_DEVICE).
    pub device: String,
    /// Its serial number, as [`serial_text`] writes it.
    pub serial: Option<String>,
    /// What people call it.
    pub label: Option<String>,
    /// Its own image, which replaces its device's. [`SiteFile::image_of`] chooses between them.
    pub image: Option<ImagePath>,
}

/// An image that a site file names.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ImagePath {
    /// As the site file gives it.
    pub written: String,
    /// Resolved against the site file's folder.
    pub path: PathBuf,
    /// The site file's line that names it, from 1.
    pub line: usize,
}

/// A site file, or a control system's configuration, that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{}: {problem}", file.display(), line.map_or(String::new(), |it| format!(", line {it}")))]
#[non_exhaustive]
pub struct SiteFileError {
    /// The file.
    pub file: PathBuf,
    /// The line of the mistake, from 1.
    pub line: Option<usize>,
    /// What is wrong.
    pub problem: String,
    help: String,
}

impl SiteFileError {
    pub(super) fn new(
        file: &Path,
        line: Option<usize>,
        problem: impl Into<String>,
        help: impl Into<String>,
    ) -> Self {
        Self { file: file.into(), line, problem: problem.into(), help: help.into() }
    }

    /// What to do next.
    pub fn help(&self) -> &str {
        &self.help
    }
}

impl SiteFile {
    /// A site without buses, whose file is to be at `path`.
    pub fn new(path: &Path) -> Self {
        Self { path: path.into(), images: BTreeMap::new(), buses: Vec::new() }
    }

    /// Reads and checks the file at `path`. The images are not opened.
    pub fn read(path: &Path) -> Result<Self, SiteFileError> {
        let content = read_bounded(path).map_err(|error| {
            let help = "check the path; `elmbflash inventory` writes a site file";
            SiteFileError::new(path, None, format!("cannot be read: {error}"), help)
        })?;
        Self::parse(path, &content)
    }

    /// As [`read`](Self::read), for the `content` of the file at `path`.
    pub fn parse(path: &Path, content: &[u8]) -> Result<Self, SiteFileError> {
        parse::parse(path, content)
    }

    /// The file's text.
    pub fn to_toml(&self) -> String {
        write::to_toml(self)
    }

    /// Adds `bus`. If its port is listed already, that bus gets the bit rate, the modules and the
    /// labels that it lacks, and keeps all that it has. A name that is taken gets a number.
    pub fn add(&mut self, mut bus: SiteBus) {
        if let Some(known) = self.buses.iter_mut().find(|known| known.is_at(&bus.port)) {
            known.bitrate = known.bitrate.or(bus.bitrate);
            for module in bus.modules {
                let is_new = known.module(module.node).is_none();
                let entry = known.entry(module.node);
                if is_new {
                    *entry = module;
                } else {
                    entry.label = entry.label.take().or(module.label);
                }
            }
            return;
        }
        let (stem, mut number) = (bus.name.clone(), 1);
        while self.buses.iter().any(|known| known.name == bus.name) {
            number += 1;
            bus.name = format!("{stem}-{number}");
        }
        self.buses.push(bus);
    }

    /// The image that `module` should hold: its own, or else its device's.
    pub fn image_of<'a>(&'a self, module: &'a SiteModule) -> Option<&'a ImagePath> {
        let of_device = || self.images.iter().find(|(it, _)| same_device(it, &module.device));
        module.image.as_ref().or_else(|| Some(of_device()?.1))
    }

    /// Reads one of this file's images. The error gives the line that names it.
    pub fn read_image(&self, image: &ImagePath) -> Result<Image, SiteFileError> {
        let ImagePath { path, line, .. } = image;
        let error =
            |problem, help: &str| SiteFileError::new(&self.path, Some(*line), problem, help);
        let content = read_bounded(path).map_err(|cause| {
            let help = "an image's path is relative to the site file's folder";
            error(format!("cannot read {}: {cause}", path.display()), help)
        })?;
        Image::parse(&path.to_string_lossy(), &content)
            .map_err(|cause| error(cause.to_string(), cause.help()))
    }

    /// The device names under `[images]` that no module has. They are probably misspelt.
    pub fn unused_images(&self) -> impl Iterator<Item = (&str, &ImagePath)> {
        let modules = || self.buses.iter().flat_map(|bus| &bus.modules);
        let images = self.images.iter().map(|(device, image)| (device.as_str(), image));
        images.filter(move |(device, _)| !modules().any(|it| same_device(device, &it.device)))
    }
}

impl SiteBus {
    /// A bus without modules.
    pub fn new(name: &str, port: &str, bitrate: Option<u32>) -> Self {
        Self { name: name.into(), port: port.into(), bitrate, modules: Vec::new() }
    }

    /// What a [`Site`](crate::Site) needs to open the bus.
    pub fn address(&self) -> BusAddress {
        BusAddress { name: self.port.clone(), bitrate: self.bitrate }
    }

    /// The module that is listed at `node`.
    pub fn module(&self, node: NodeId) -> Option<&SiteModule> {
        self.modules.iter().find(|module| module.node == node)
    }

    /// The module at `node`. If none is listed, one of an unknown device is added in its order.
    pub(super) fn entry(&mut self, node: NodeId) -> &mut SiteModule {
        let index = self.modules.iter().position(|it| it.node == node).unwrap_or_else(|| {
            let index = self.modules.iter().take_while(|it| it.node < node).count();
            self.modules.insert(index, SiteModule::new(node, SiteModule::UNKNOWN_DEVICE));
            index
        });
        &mut self.modules[index]
    }

    /// Whether `port` is this bus's, however either is spelt.
    pub fn is_at(&self, port: &str) -> bool {
        parse::plain_port(&self.port) == parse::plain_port(port)
    }
}

impl SiteModule {
    /// The device name of a module whose application has not been seen. It matches every name.
    pub const UNKNOWN_DEVICE: &str = "?";

    /// A module without a serial number, a label or an image of its own.
    pub fn new(node: NodeId, device: &str) -> Self {
        Self { node, device: device.into(), serial: None, label: None, image: None }
    }

    /// Whether an application of this `name` may be the listed module's.
    pub fn is_device(&self, name: &str) -> bool {
        self.device == Self::UNKNOWN_DEVICE || same_device(&self.device, name)
    }

    /// Whether `serial` is the listed serial number. `None` if none is listed.
    pub fn has_serial(&self, serial: u32) -> Option<bool> {
        let hexadecimal = format!("{serial:08X}h");
        let listed = self.serial.as_deref()?;
        Some(listed == serial_text(serial) || listed.eq_ignore_ascii_case(&hexadecimal))
    }
}

pub(super) fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    File::open(path)?.take(SIZE_LIMIT + 1).read_to_end(&mut content)?;
    if content.len() as u64 > SIZE_LIMIT {
        return Err(io::Error::other("it has more than 64 MiB"));
    }
    Ok(content)
}
