//! Finding out what is on the bus, without changing it.

use std::cell::Cell;
use std::time::Duration;

use elmbflash_protocol::NodeId;
use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::status::Status;

use crate::handover::{Purpose, identify, read_text};
use crate::link::{Intent, Link, join_all};
use crate::sdo_client::Peer;
use crate::{Cause, Control, Event, Info, Module, Survey};

const HARDWARE_VERSION: Object = Object { index: 0x1009, sub: 0 };

pub(crate) async fn listen(link: &Link, duration: Duration) -> Result<Survey, Cause> {
    link.sleep_until(link.now().saturating_add(duration)).await?;
    let heard = |node| {
        let heard = link.heard(node);
        let is_active = heard.has_replied() || link.any_is_canopen(&heard.pdos_from);
        heard
            .module(node, link.now())
            .or_else(|| is_active.then(|| Module::new(node, Control::Application)))
    };
    Ok(Survey { modules: NodeId::all().filter_map(heard).collect(), neighbours: link.neighbours() })
}

pub(crate) async fn scan(link: &Link, nodes: &[NodeId]) -> Result<Survey, Cause> {
    let (done, total) = (Cell::new(0), nodes.len() as u32);
    let advance = || link.emit(Event::Scanning { done: done.replace(done.get() + 1), total });
    advance();
    link.listen_first(Intent::Read).await?;
    nodes.iter().try_for_each(|&node| link.check_node(node, Intent::Read))?;
    let peers: Vec<_> = nodes.iter().map(|&node| Peer::new(link, node)).collect();
    let ask = async |peer| identify(peer, Purpose::Scan).await.inspect(|_| advance());
    let found = join_all(peers.iter().map(ask)).await;
    let modules = found.into_iter().filter_map(Result::transpose).collect::<Result<_, _>>()?;
    Ok(Survey { modules, neighbours: link.neighbours() })
}

pub(crate) async fn info(peer: &Peer<'_>) -> Result<Info, Cause> {
    let module = identify(peer, Purpose::Report).await?.ok_or(Cause::NoAnswer)?;
    if module.nmt_stopped {
        return Ok(Info::of_silent(module));
    }
    let status = match module.capabilities {
        Some(_) => peer.read_optional(object::STATUS).await?,
        None => None,
    };
    Ok(Info {
        module,
        device_type: peer.read_optional(object::DEVICE_TYPE).await?,
        error_register: peer.read_optional(object::ERROR_REGISTER).await?.map(|bits| bits as u8),
        hardware_version: read_text(peer, HARDWARE_VERSION).await?,
        vendor_id: peer.read_optional(object::VENDOR_ID).await?,
        status: status.map(|status| Status::parse(status.to_le_bytes())),
    })
}
