//! A node-ID as a number in JSON, for `#[serde(with)]`.

use elmbflash_protocol::NodeId;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serializer};

pub fn serialize<S: Serializer>(node: &NodeId, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u8(node.get())
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<NodeId, D::Error> {
    let number = u8::deserialize(deserializer)?;
    NodeId::new(number).ok_or_else(|| D::Error::custom(format!("{number} is not a node-ID")))
}
