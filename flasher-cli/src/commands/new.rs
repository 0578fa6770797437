//! `elmbflash new`.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use clap::Args;
use elmbflash_images::ready_bootloader;
use elmbflash_protocol::Chip;
use elmbflash_protocol::manifest::Manifest;
use serde::Serialize;

use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::{self, Access};
use crate::report::Report;
use crate::values;

mod project;

use project::{Language, Project};

#[derive(Args)]
pub struct New {
    /// The project's folder, which is made if it does not exist; no file in it is overwritten
    folder: PathBuf,

    /// The project's language
    #[arg(long, value_enum, ignore_case = true)]
    language: Language,

    /// at90can64 or at90can128
    #[arg(long, value_parser = values::chip)]
    chip: Chip,

    /// The name that the application gives in object 1008h
    #[arg(long, value_name = "NAME", value_parser = device)]
    device: String,

    /// The CPU clock
    #[arg(long, value_name = "FREQUENCY", default_value = "4MHz", value_parser = values::clock)]
    clock: u32,

    /// The CAN bit rate
    #[arg(long, value_name = "RATE", default_value = "125k", value_parser = values::bitrate)]
    bitrate: u32,
}

#[derive(Serialize)]
struct Fields<'a> {
    folder: &'a str,
    language: Language,
    chip: &'a str,
    device: &'a str,
    clock: u32,
    bitrate: u32,
    files: Vec<&'a str>,
}

impl New {
    pub fn run(self, _console: &Console) -> Result<Report, Failure> {
        let Self { language, chip, clock, bitrate, .. } = self;
        // This refuses a chip, a clock or a bit rate for which there would be no bootloader.
        let timing = ready_bootloader(chip, clock, bitrate, None)?.timing;
        let device = &self.device;
        let files = Project { language, chip, device, clock, bitrate, timing }.files();
        write_all(&self.folder, &files)?;

        let folder = &self.folder.to_string_lossy();
        let text = format!(
            "{folder}: a {} project for {device}, on the {chip} at {} MHz and {} kbit/s\n\
             Run `make` there to get app.hex. README.md has the next steps.",
            language.name(),
            f64::from(clock) / 1e6,
            f64::from(bitrate) / 1e3,
        );
        let files = files.iter().map(|&(name, _)| name).collect();
        let fields = Fields { folder, language, chip: chip.name(), device, clock, bitrate, files };
        Ok(Report::new(text, serde_json::json!(fields)))
    }
}

/// The name goes into a Makefile and into source code, so it holds nothing that they would read.
fn device(text: &str) -> Result<String, String> {
    let longest = Manifest::DEVICE.len();
    let is_plain = |it: char| it.is_ascii_alphanumeric() || " -_.+".contains(it);
    let is_name = text.starts_with(|it: char| it.is_ascii_alphanumeric()) && !text.ends_with(' ');
    if !is_name || text.len() > longest || !text.chars().all(is_plain) {
        return Err(format!(
            "write 1 to {longest} letters and digits, such as Pump; after the first, - _ . + and \
             inner spaces are allowed too"
        ));
    }
    if text.to_ascii_lowercase().contains("boot") {
        return Err("a name with \"boot\" in it is taken for a bootloader's; choose another".into());
    }
    Ok(text.into())
}

/// Writes every file or none, since half a project would be in the way of the next try.
fn write_all(folder: &Path, files: &[(&str, String)]) -> Result<(), Failure> {
    let paths: Vec<PathBuf> = files.iter().map(|(name, _)| folder.join(name)).collect();
    if let Some(path) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        let message = format!("{} exists, and is not overwritten", path.display());
        return Err(Failure::new(Kind::Output, message, "name a new or an empty folder"));
    }
    let mut made = Vec::new();
    for (path, (_, text)) in paths.iter().zip(files) {
        let written = make_folders(path, &mut made)
            .and_then(|()| files::create_new(path, text.as_bytes(), Access::Everyone));
        if let Err(error) = written {
            for path in made.iter().rev() {
                let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
            }
            let message = format!("cannot write {}: {error}", path.display());
            let help = "name a folder that you may write to, and that has room";
            return Err(Failure::new(Kind::Output, message, help));
        }
        made.push(path.clone());
    }
    Ok(())
}

/// Makes the folders that lead to `path`, and adds the new ones to `made`.
fn make_folders(path: &Path, made: &mut Vec<PathBuf>) -> io::Result<()> {
    let Some(folder) = path.parent().filter(|it| !it.as_os_str().is_empty() && !it.is_dir()) else {
        return Ok(());
    };
    make_folders(folder, made)?;
    match fs::create_dir(folder) {
        Ok(()) => made.push(folder.into()),
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
        // A path that ends in `..` exists once its parent does.
        Err(_) if folder.is_dir() => {}
        Err(_) => return Err(ErrorKind::NotADirectory.into()),
    }
    Ok(())
}
