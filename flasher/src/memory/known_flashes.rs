//! Reads each distinct flash only once, where our bootloader's digest proves that two are equal.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::{Backup, Bootloader, flash_digest};
use crate::Cause;
use crate::link::NO_DEADLINE;
use crate::sdo_client::Peer;

/// A chip's signature, and the digest of its application section.
type Key = ([u8; 3], u32);

/// `None` stands for a flash that a module is reading now.
#[derive(Default)]
pub(crate) struct KnownFlashes(RefCell<BTreeMap<Key, Option<Backup>>>);

impl KnownFlashes {
    /// Awaits `read` only if no other module is known to hold the same flash.
    pub async fn get_or_read(
        &self,
        peer: &Peer<'_>,
        bootloader: &Bootloader<'_>,
        read: impl Future<Output = Result<Backup, Cause>>,
    ) -> Result<Backup, Cause> {
        if !bootloader.is_ours() {
            return read.await;
        }
        let key = (bootloader.chip.signature(), flash_digest(peer, bootloader.chip).await?);
        if let Some(Some(known)) = peer.until(NO_DEADLINE, || self.find_or_claim(key)).await? {
            known.flaw().into_iter().for_each(|flaw| peer.warn(flaw));
            return peer.check_unshared().map(|()| known);
        }
        let read = read.await;
        match &read {
            Ok(backup) => self.0.borrow_mut().insert(key, Some(backup.clone())),
            Err(_) => self.0.borrow_mut().remove(&key),
        };
        read
    }

    /// `None` while another module reads this flash, and `Some(None)` if the caller is to read it.
    fn find_or_claim(&self, key: Key) -> Option<Option<Backup>> {
        let mut flashes = self.0.borrow_mut();
        match flashes.get(&key) {
            Some(known) => known.clone().map(Some),
            None => {
                flashes.insert(key, None);
                Some(None)
            }
        }
    }
}
