//! The journal on the disk: `journal.json`, and a log of the changes since that was written.
//!
//! A small journal is written whole at each save. A large one would make a rollout's time grow with
//! the square of its modules, so its changed entries are appended to the log, until the job's end.

use std::fs;
use std::io::ErrorKind;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::entry::{Entry, Status};
use super::journal::{Bus, Header, Journal, Omission};
use super::release::{Failure, Release};
use super::store::Folder;
use super::{JOURNAL, LOG};
use crate::Error;

const VERSION: u32 = 1;

/// The most modules in a journal that counts as small.
pub(super) const SMALL: usize = 128;

#[derive(Serialize)]
struct Written<'a> {
    version: u32,
    #[serde(flatten)]
    first: &'a Release,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    more_images: &'a [Release],
    begun: &'a str,
    revision: u64,
    buses: &'a [Bus],
    modules: &'a [Entry],
    left_out: &'a [Omission],
}

/// The modules are read one by one, so that an error can name its module.
#[derive(Deserialize)]
struct Read {
    #[serde(default)]
    more_images: Vec<Release>,
    begun: String,
    #[serde(default)]
    revision: u64,
    buses: Vec<Bus>,
    modules: Vec<Value>,
    left_out: Vec<Omission>,
}

/// A line of the log. It counts only for the `revision` of `journal.json` that it follows.
#[derive(Serialize, Deserialize)]
struct Line<E> {
    revision: u64,
    index: usize,
    module: E,
}

pub(super) fn whole(journal: &Journal, revision: u64) -> Vec<u8> {
    let Header { releases, begun, buses, left_out } = journal.header();
    let (first, more_images) = releases.split_first().expect("a journal has an image");
    let (version, modules) = (VERSION, journal.modules());
    let document =
        Written { version, first, more_images, begun, revision, buses, modules, left_out };
    (serde_json::to_string_pretty(&document).expect("only text and numbers") + "\n").into_bytes()
}

pub(super) fn log_line(journal: &Journal, revision: u64, index: usize) -> String {
    let line = Line { revision, index, module: &journal.modules()[index] };
    serde_json::to_string(&line).expect("only text and numbers") + "\n"
}

/// The journal with its revision, if the folder has one.
pub(super) fn read(folder: &Folder) -> Result<Option<(Journal, u64)>, Error> {
    let Some(document) = read_json(folder, JOURNAL)? else { return Ok(None) };
    let damaged = |reason: String| Error::Damaged(folder.path(JOURNAL), reason);
    match document["version"].as_u64() {
        Some(version) if version > VERSION.into() => {
            return Err(Error::Newer(folder.path(JOURNAL), version));
        }
        Some(_) => {}
        None => return Err(damaged("`version` is not a number".into())),
    }
    let first: Release = parse(&document).map_err(damaged)?;
    let Read { more_images, begun, revision, buses, modules, left_out } =
        parse(&document).map_err(damaged)?;
    let mut releases: Vec<_> = [first].into_iter().chain(more_images).collect();
    let module = |(index, value)| entry(index, value, releases.len());
    let mut modules: Vec<_> =
        modules.iter().enumerate().map(module).collect::<Result<_, _>>().map_err(damaged)?;
    replay(folder, revision, &mut modules, releases.len())?;
    if revision == 0 {
        recall_failed_trials(&mut releases[0], &mut modules);
    }
    Ok(Some((Journal::new(Header { releases, begun, buses, left_out }, modules), revision)))
}

/// The file `name`, however an editor has saved it.
pub(super) fn read_json(folder: &Folder, name: &str) -> Result<Option<Value>, Error> {
    let damaged = |reason: String| Error::Damaged(folder.path(name), reason);
    let Some(content) = read_file(folder, name)? else { return Ok(None) };
    let text = elmbflash_images::decode_text(&content)
        .ok_or_else(|| damaged("it is not Unicode text; save it as UTF-8".into()))?;
    serde_json::from_str(&text).map(Some).map_err(|error| damaged(error.to_string()))
}

fn read_file(folder: &Folder, name: &str) -> Result<Option<Vec<u8>>, Error> {
    match fs::read(folder.path(name)) {
        Ok(content) => Ok(Some(content)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Error::Damaged(folder.path(name), error.to_string())),
    }
}

fn parse<T: DeserializeOwned>(value: &Value) -> Result<T, String> {
    serde_path_to_error::deserialize(value).map_err(|error| match error.path().iter().len() {
        0 => error.inner().to_string(),
        _ => format!("`{}`: {}", error.path(), error.inner()),
    })
}

/// The module at `index`, in a journal that has so many `images`.
pub(super) fn entry(index: usize, value: &Value, images: usize) -> Result<Entry, String> {
    let entry = parse(value).and_then(|entry: Entry| match entry.release {
        release if release < images => Ok(entry),
        release => Err(format!("`image`: the journal has no image {release}")),
    });
    let (number, bus, node) = (index + 1, &value["bus"], &value["node"]);
    entry.map_err(|reason| format!("module {number} (bus {bus}, node {node}): {reason}"))
}

fn replay(
    folder: &Folder,
    revision: u64,
    modules: &mut Vec<Entry>,
    images: usize,
) -> Result<(), Error> {
    let content = read_file(folder, LOG)?.unwrap_or_default();
    // A kill may have cut the last line short. Nothing was done that depends on it.
    let lines = content.split_inclusive(|&byte| byte == b'\n').filter(|it| it.ends_with(b"\n"));
    for (number, line) in (1..).zip(lines) {
        let damaged = |reason| Error::Damaged(folder.path(LOG), format!("line {number}: {reason}"));
        let line: Line<Value> =
            serde_json::from_slice(line).map_err(|it| damaged(it.to_string()))?;
        if line.revision != revision {
            continue;
        }
        let entry = entry(line.index, &line.module, images).map_err(damaged)?;
        match line.index {
            index if index < modules.len() => modules[index] = entry,
            index if index == modules.len() => modules.push(entry),
            index => return Err(damaged(format!("the journal has no module {}", index + 1))),
        }
    }
    Ok(())
}

/// A journal without a revision tells of a failed trial only in a module's error.
fn recall_failed_trials(release: &mut Release, modules: &mut [Entry]) {
    for entry in modules.iter_mut().filter(|entry| entry.result == Status::Failed) {
        let Some(error) = entry.error.clone().filter(|it| it.contains("failed its trial")) else {
            continue;
        };
        if !release.proven {
            let reason = format!("{}, node {}: {error}", entry.bus, entry.node);
            release.failed.get_or_insert(Failure { reason, excused_by: None });
        }
        entry.failed_trial = Some(error);
    }
}
