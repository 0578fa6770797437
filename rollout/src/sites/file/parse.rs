//! Reads a site file's text, and finds the line of each mistake.

use std::collections::HashMap;
use std::hash::Hash;
use std::path::Path;

use elmbflash_flasher::bus::Adapter;
use elmbflash_protocol::NodeId;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::{Spanned, Value};

use super::{ImagePath, SiteBus, SiteFile, SiteFileError, SiteModule, VERSION};
use crate::sites::text::{self, Lines};

const SIMULATED_PORT: &str = "sim";
const FORMAT_HELP: &str = "correct that line; docs/sites.md gives the format";

/// The version is read first, since a later one may have keys that are unknown here.
#[derive(Deserialize)]
struct Header {
    version: Option<Spanned<i64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenSite {
    #[serde(rename = "version")]
    _version: i64,
    #[serde(default)]
    images: std::collections::BTreeMap<String, Spanned<String>>,
    #[serde(default)]
    bus: Vec<WrittenBus>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[bus]] with a name, a port and modules")]
struct WrittenBus {
    name: Spanned<String>,
    port: Spanned<String>,
    bitrate: Option<Spanned<Value>>,
    #[serde(default)]
    modules: Vec<WrittenModule>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a module such as { node = 1, device = \"MiHV\" }")]
struct WrittenModule {
    node: Spanned<i64>,
    device: Spanned<String>,
    serial: Option<Spanned<String>>,
    label: Option<String>,
    image: Option<Spanned<String>>,
}

pub(super) fn parse(path: &Path, content: &[u8]) -> Result<SiteFile, SiteFileError> {
    let error = |line, problem: &str, help| SiteFileError::new(path, line, problem, help);
    let text = text::decode(content)
        .ok_or_else(|| error(None, "this is not text", "name a site file, saved as UTF-8"))?;
    let parser = Parser { path, text: &text, lines: Lines::of(&text) };

    let Some(version) = parser.deserialize::<Header>()?.version else {
        return Err(error(Some(1), "the version is missing", "begin the file with `version = 1`"));
    };
    match *version.get_ref() {
        VERSION => {}
        later @ 2.. => {
            let problem = format!("version {later} is of a later elmbflash");
            return Err(parser.error(&version, problem, "use the elmbflash that wrote the file"));
        }
        other => {
            let problem = format!("there is no version {other}");
            return Err(parser.error(&version, problem, "write `version = 1`"));
        }
    }

    let written: WrittenSite = parser.deserialize()?;
    if written.bus.is_empty() {
        let help = "add a [[bus]], or have `elmbflash inventory` write the file";
        return Err(error(Some(parser.lines.at(text.trim_end().len())), "no bus is listed", help));
    }
    let mut site = SiteFile::new(path);
    let mut devices = HashMap::new();
    for (device, image) in &written.images {
        parser.once(&mut devices, device.trim(), image, format!("the device {device:?}"))?;
        site.images.insert(device.clone(), parser.image(image)?);
    }
    let (mut names, mut ports) = (HashMap::new(), HashMap::new());
    for written in &written.bus {
        let bus = parser.bus(written)?;
        let (name, port) = (&bus.name, &bus.port);
        parser.once(&mut names, name.clone(), &written.name, format!("the bus name {name:?}"))?;
        parser.once(&mut ports, plain_port(port), &written.port, format!("the port {port:?}"))?;
        site.buses.push(bus);
    }
    Ok(site)
}

struct Parser<'a> {
    path: &'a Path,
    text: &'a str,
    lines: Lines,
}

impl Parser<'_> {
    fn deserialize<T: DeserializeOwned>(&self) -> Result<T, SiteFileError> {
        toml::from_str(self.text).map_err(|error| {
            let line = error.span().map(|span| self.lines.at(span.start));
            let source = line.and_then(|line| self.text.lines().nth(line - 1)).unwrap_or_default();
            let problem = error.message().replace("unknown field", "unknown key");
            let problem =
                problem.replace("missing field", "missing key").replace("i64", "a number");
            SiteFileError::new(self.path, line, problem.replace('\n', "; "), syntax_help(source))
        })
    }

    fn bus(&self, written: &WrittenBus) -> Result<SiteBus, SiteFileError> {
        let name = self.filled(&written.name, "name")?;
        let port = self.filled(&written.port, "port")?;
        if let Err(error) = port.parse::<Adapter>() {
            return Err(self.error(&written.port, error.to_string(), error.help()));
        }
        let bitrate = written.bitrate.as_ref().map(|it| self.bitrate(it)).transpose()?;
        let mut bus = SiteBus::new(&name, &port, bitrate);
        let mut nodes = HashMap::new();
        for written in &written.modules {
            let module = self.module(written)?;
            let what = format!("node {} of {name:?}", module.node);
            self.once(&mut nodes, module.node, &written.node, what)?;
            bus.modules.push(module);
        }
        Ok(bus)
    }

    fn module(&self, written: &WrittenModule) -> Result<SiteModule, SiteFileError> {
        let number = *written.node.get_ref();
        let node = u8::try_from(number).ok().and_then(NodeId::new).ok_or_else(|| {
            self.error(&written.node, format!("{number} is not a node-ID"), "write 1 to 127")
        })?;
        Ok(SiteModule {
            node,
            device: self.filled(&written.device, "device")?,
            serial: written.serial.as_ref().map(|it| self.filled(it, "serial")).transpose()?,
            label: written.label.clone(),
            image: written.image.as_ref().map(|it| self.image(it)).transpose()?,
        })
    }

    fn bitrate(&self, written: &Spanned<Value>) -> Result<u32, SiteFileError> {
        let rate = match written.get_ref() {
            Value::String(text) => bitrate(text),
            other => bitrate(&other.to_string()),
        };
        rate.ok_or_else(|| {
            let problem = format!("{} is not a CAN bit rate", written.get_ref());
            self.error(written, problem, "write one of at most 1M, such as \"125k\" or 125000")
        })
    }

    fn image(&self, image: &Spanned<String>) -> Result<ImagePath, SiteFileError> {
        let written = self.filled(image, "image")?;
        // "firmware\new.hex" is valid TOML, with a line feed in it.
        if written.contains(char::is_control) {
            let problem = format!("the path {written:?} has a control character");
            return Err(self.error(image, problem, syntax_help("\\")));
        }
        // A file that was written on Windows names the same images on Linux.
        let portable = if cfg!(windows) { written.clone() } else { written.replace('\\', "/") };
        let path = self.path.parent().unwrap_or(Path::new("")).join(portable);
        Ok(ImagePath { written, path, line: self.lines.at(image.span().start) })
    }

    fn filled(&self, value: &Spanned<String>, key: &str) -> Result<String, SiteFileError> {
        match value.get_ref().trim() {
            "" => Err(self.error(value, format!("the {key} is empty"), FORMAT_HELP)),
            text => Ok(text.into()),
        }
    }

    /// Fails if `seen` has `key` already.
    fn once<K: Eq + Hash, T>(
        &self,
        seen: &mut HashMap<K, usize>,
        key: K,
        value: &Spanned<T>,
        what: String,
    ) -> Result<(), SiteFileError> {
        let Some(first) = seen.insert(key, self.lines.at(value.span().start)) else {
            return Ok(());
        };
        let problem = format!("{what} is listed twice, also on line {first}");
        Err(self.error(value, problem, "change or remove one of the two"))
    }

    fn error<T>(&self, at: &Spanned<T>, problem: String, help: &str) -> SiteFileError {
        SiteFileError::new(self.path, Some(self.lines.at(at.span().start)), problem, help)
    }
}

/// Names the usual causes that are hard to see in the `line` itself.
fn syntax_help(line: &str) -> &'static str {
    if line.contains(['“', '”', '„', '‘', '’']) {
        "replace the typographic quotes with plain ones"
    } else if line.contains(['\u{A0}', '\u{200B}', '\u{FEFF}']) {
        "that line has an invisible character, such as a no-break space; type it again"
    } else if line.contains('\\') {
        "a backslash begins an escape; write a path with / or in 'single quotes'"
    } else if line.starts_with("<<<<<<<") {
        "resolve the merge conflict"
    } else {
        FORMAT_HELP
    }
}

/// Takes the spellings of `--bitrate`.
pub(in crate::sites) fn bitrate(text: &str) -> Option<u32> {
    let text = text.to_ascii_lowercase().replace([' ', '_'], "");
    let text = ["bit/s", "bps", "bit"].iter().find_map(|it| text.strip_suffix(it)).unwrap_or(&text);
    let (digits, factor) = match text.split_at_checked(text.len().checked_sub(1)?)? {
        (digits, "k") => (digits, 1e3),
        (digits, "m") => (digits, 1e6),
        _ => (text, 1.0),
    };
    let rate = (digits.parse::<f64>().ok()? * factor).round();
    (1e3..=1e6).contains(&rate).then_some(rate as u32)
}

/// One spelling for all that name the same port.
pub(super) fn plain_port(port: &str) -> String {
    let adapter = port.parse::<Adapter>().ok().filter(|_| port != SIMULATED_PORT);
    let Some(port) = adapter.map(|it| it.to_string()) else { return format!(":{port}") };
    let Some(place) = port.strip_prefix("slcan:") else { return port };
    let place = place.rsplit_once('@').map_or(place, |(path, _baud)| path);
    let place = place.trim_start_matches(r"\\.\");
    match place.strip_prefix("localhost:") {
        Some(number) => format!("slcan:127.0.0.1:{number}"),
        None if place.contains('/') => format!("slcan:{place}"),
        None => format!("slcan:{}", place.to_ascii_uppercase()),
    }
}
