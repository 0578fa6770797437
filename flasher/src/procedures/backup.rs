//! Copies modules' flash or EEPROM, and leaves each module as it was found.

use std::cell::RefCell;

use elmbflash_protocol::NodeId;

use crate::handover::{
    Purpose, approach, ask_state_early, check_restartable, conclude, put_back, seize,
};
use crate::link::{Intent, NO_DEADLINE, Turns};
use crate::memory::{KnownFlashes, Reader};
use crate::sdo_client::{Patience, Peer};
use crate::{Backup, Cause, Control, Error, Event, Memory, Stage};

/// So many foreign bootloaders fill the wire. More would only be stopped for longer.
const STOPPED_AT_ONCE: usize = 3;

pub(crate) async fn read(peer: &Peer<'_>, memory: Memory) -> Result<Backup, Cause> {
    let bootloader = seize(peer, Purpose::Borrow, |_| Ok(())).await?;
    let reader = Reader::new(peer, &bootloader).await?;
    let backup = reader.read(memory).await?;
    // The copy is complete, so a failure to end the programming does not matter.
    let _ = reader.programmer.end(Patience::Glance).await;
    Ok(backup)
}

/// What the modules of one backup share.
pub(crate) struct Backups<F> {
    with_flash: bool,
    keep: RefCell<F>,
    stopped: Turns,
    /// One of our bootloaders fills the wire, and the bursts of a second would be taken for lost.
    bursts: Turns,
    flashes: KnownFlashes,
}

impl<F: FnMut(NodeId, &Backup) -> Result<(), Cause>> Backups<F> {
    pub fn new(with_flash: bool, keep: F) -> Self {
        Self {
            with_flash,
            keep: keep.into(),
            stopped: Turns::default(),
            bursts: Turns::default(),
            flashes: <_>::default(),
        }
    }

    /// The copies are stored after the restart, so that no module stands still for a slow disk.
    pub async fn run(&self, peer: &Peer<'_>) -> Result<(), Error> {
        let mut copies = Vec::new();
        let copied = self.copy(peer, &mut copies).await;
        if copied.is_ok() {
            put_back(peer).await;
        }
        let kept = copies.iter().try_for_each(|copy| self.keep.borrow_mut()(peer.node, copy));
        let result = conclude(peer, copied.and(kept)).await;
        let result =
            result.and_then(|()| peer.link.take_left_stopped(peer.node).map_or(Ok(()), Err));
        peer.link.emit(Event::Finished { node: peer.node, success: result.is_ok() });
        result
    }

    async fn copy(&self, peer: &Peer<'_>, copies: &mut Vec<Backup>) -> Result<(), Cause> {
        peer.link.listen_first(Intent::Control).await?;
        peer.link.check_node(peer.node, Intent::Control)?;
        // The flash check takes seconds and no bus time, so all the modules make it at once.
        let module = approach(peer, Purpose::Borrow).await?.ok_or(Cause::NoAnswer)?;
        check_restartable(peer, &module).await?;
        if module.control == Control::Application && peer.has_answered() {
            ask_state_early(peer).await?;
        }

        peer.stage(Stage::Waiting);
        let _turn = peer.until(NO_DEADLINE, || self.stopped.take(STOPPED_AT_ONCE)).await?;
        let bootloader = seize(peer, Purpose::Control, |_| Ok(())).await?;
        let reader = Reader::new(peer, &bootloader).await?;
        let read = async |memory| {
            let _turn = match bootloader.features().burst_read {
                true => peer.until(NO_DEADLINE, || self.bursts.take(1)).await?,
                false => None,
            };
            reader.read(memory).await
        };
        copies.push(read(Memory::Eeprom).await?);
        if self.with_flash {
            copies.push(self.flashes.get_or_read(peer, &bootloader, read(Memory::Flash)).await?);
        }
        let _ = reader.programmer.end(Patience::Glance).await;
        Ok(())
    }
}
