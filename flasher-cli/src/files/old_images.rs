//! Where `flash --trial` saves what the modules held.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use elmbflash_flasher::{Backup, Cause, Earlier, Keeper, Kept};
use elmbflash_images::Image;
use elmbflash_protocol::{NodeId, crc32};

use crate::console::Console;
use crate::failure::Failure;
use crate::files::Output;
use crate::report::Report;

pub struct OldImages<'a> {
    folder: &'a Path,
    /// The user has this one on disk already.
    given: Option<&'a Image>,
    console: &'a Console,
    saved: RefCell<BTreeMap<NodeId, (Backup, PathBuf)>>,
}

impl<'a> OldImages<'a> {
    /// Fails unless `folder` can be written to.
    pub fn new(
        folder: &'a Path,
        given: Option<&'a Image>,
        console: &'a Console,
    ) -> Result<Self, Failure> {
        Output::new(&folder.join("old-application.hex"), &[]).map_err(|mut failure| {
            failure.help =
                "a trial saves the old application first: name a folder for it with --keep".into();
            failure
        })?;
        Ok(Self { folder, given, console, saved: RefCell::default() })
    }

    pub fn add_to(&self, report: &mut Report) {
        for module in report.fields["modules"].as_array_mut().into_iter().flatten() {
            let saved = self.saved.borrow();
            let own = saved.iter().find(|(node, _)| module["node"] == node.get());
            module["backup"] = own.map(|(_, (_, path))| path.to_string_lossy()).into();
        }
    }

    fn is_given(&self, backup: &Backup) -> bool {
        let seal = |image: &Image| image.seal(backup.chip).ok();
        self.given
            .and_then(seal)
            .is_some_and(|given| backup.application().as_ref().and_then(seal) == Some(given))
    }
}

impl Keeper for OldImages<'_> {
    fn wants(&self, _: NodeId, _: Option<u32>) -> Result<Kept, Cause> {
        Ok(Kept { wants_eeprom: false, application: Earlier::Wanted })
    }

    fn likely(&self) -> Vec<Image> {
        let mut backups: Vec<_> =
            self.saved.borrow().values().map(|(backup, _)| backup.clone()).collect();
        backups.dedup();
        backups.iter().filter_map(Backup::application).collect()
    }

    fn keep(&self, node: NodeId, backup: &Backup) -> Result<(), Cause> {
        if backup.bytes.is_empty() || self.is_given(backup) {
            return Ok(());
        }
        // Named by its content, so that modules that hold the same share a file.
        let path =
            self.folder.join(format!("old-application-{:08x}.hex", crc32(&backup.to_binary())));
        if !self.saved.borrow().values().any(|(earlier, _)| earlier == backup) {
            let written = Output::new(&path, &[])
                .and_then(|file| file.write_backup(backup.to_hex().as_bytes()));
            written.map_err(|failure| Cause::NotSaved(failure.message))?;
            self.console.say(format_args!(
                "node {node}: the old application is saved in {}",
                path.display()
            ));
        }
        self.saved.borrow_mut().insert(node, (backup.clone(), path));
        Ok(())
    }
}
