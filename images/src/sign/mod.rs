//! Signed images, laid out as [`elmbflash_protocol::manifest`] says.

mod key;
mod request;
mod stored;
mod unescape;
mod verify;

pub(crate) use key::CHIP_BITS;
pub use key::{PrivateKey, PublicKey};
pub use request::SigningRequest;
pub use verify::Signed;

use elmbflash_protocol::manifest::Manifest;
use rsa::sha2::{Digest, Sha256};

/// Whether two device names (object 1008h) are the same, whether they come from a module, a
/// manifest or a user. The NULs and white space that pad a name do not count; its case does.
pub fn same_device(one: &str, other: &str) -> bool {
    let is_padding = |character: char| character == '\0' || character.is_whitespace();
    one.trim_matches(is_padding) == other.trim_matches(is_padding)
}

/// A manifest has a security counter if its version leaves this byte 0.
const COUNTER_GUARD: usize = Manifest::COUNTER - 1;

fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}
