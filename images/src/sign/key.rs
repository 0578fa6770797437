//! RSA keys, as `openssl` writes them.

use std::fmt;
use std::path::Path;

use rsa::pkcs1::{DecodeRsaPrivateKey, DecodeRsaPublicKey};
use rsa::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, LineEnding,
};
use rsa::sha2::Sha256;
use rsa::traits::PublicKeyParts;

use super::stored::{self, Block};
use crate::read::read_file;
use crate::{ErrorKind, ImageError};

/// The size that secure bootloaders take, and the least that the host does.
pub(crate) const CHIP_BITS: u32 = 2048;
pub(super) const MAX_BITS: u32 = 8192;
const EXPONENT: [u8; 3] = [0x01, 0x00, 0x01];
const MAKE_KEY: &str = "make a key with `elmbflash keygen` or `openssl genrsa 2048`";

/// A key that signs: RSA with 2048 to 8192 bits and e = 65537.
#[derive(Clone)]
pub struct PrivateKey(rsa::PrivateKey);

/// A key that checks signatures: RSA with 2048 to 8192 bits and e = 65537.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey(rsa::PublicKey);

impl PrivateKey {
    /// A new 2048-bit key, from the operating system's random numbers.
    pub fn generate() -> Result<Self, ImageError> {
        rsa::PrivateKey::new(&mut getrandom::SysRng, CHIP_BITS as usize).map(Self).map_err(
            |error| {
                refuse(format!("cannot make a key: {error}"), "make one with `openssl genrsa 2048`")
            },
        )
    }

    /// Reads a file, as [`from_pem`](Self::from_pem) does.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ImageError> {
        Self::from_pem(&path.as_ref().display().to_string(), &read_file(path.as_ref())?)
    }

    /// Reads PKCS#8 or PKCS#1, as PEM or DER, which may be escaped or wrapped in base64. The `name`
    /// of its file or variable goes into errors, and nothing of the key does.
    pub fn from_pem(name: &str, content: &[u8]) -> Result<Self, ImageError> {
        Self::decode(content).map_err(|error| error.in_file(name))
    }

    fn decode(content: &[u8]) -> Result<Self, ImageError> {
        let block = find_block(content, "PRIVATE KEY")?;
        if block.label.ends_with("PUBLIC KEY") || public_in(&block).is_some() {
            return Err(refuse(
                "this is a public key, and signing needs the private one",
                "give the other file of the pair",
            ));
        }
        if block.is_encrypted {
            return Err(refuse(
                "the key is encrypted with a passphrase",
                "decrypt it with `openssl pkey -in KEY.pem`, or make a detached signature with `openssl dgst -sha256 -sign KEY.pem`",
            ));
        }
        if !matches!(block.label.as_str(), "" | "PRIVATE KEY" | "RSA PRIVATE KEY") {
            return Err(other_block(&block));
        }
        let key = private_in(&block).ok_or_else(|| unreadable(&block))?;
        PublicKey::checked(key.to_public_key())?;
        Ok(Self(key))
    }

    /// PKCS#8 PEM.
    pub fn to_pem(&self) -> String {
        self.0.to_pkcs8_pem(LineEnding::LF).expect("a valid key can be encoded").to_string()
    }

    /// The half that checks this key's signatures.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.to_public_key())
    }

    pub(super) fn sign(&self, message: &[u8]) -> Result<Vec<u8>, ImageError> {
        self.0
            .pkcs1v15_sign::<Sha256>(message)
            .map_err(|error| refuse(format!("the key cannot sign: {error}"), MAKE_KEY))
    }
}

/// Shows no secret.
impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PrivateKey").field("id", &self.public_key().id()).finish_non_exhaustive()
    }
}

impl PublicKey {
    /// Reads a file, as [`from_pem`](Self::from_pem) does.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, ImageError> {
        Self::from_pem(&path.as_ref().display().to_string(), &read_file(path.as_ref())?)
    }

    /// Reads SubjectPublicKeyInfo or PKCS#1, in the forms that [`PrivateKey::from_pem`] takes. The
    /// `name` of its file goes into errors. Of several keys it reads the first.
    pub fn from_pem(name: &str, content: &[u8]) -> Result<Self, ImageError> {
        let key = find_block(content, "PUBLIC KEY").and_then(|block| Self::decode(&block));
        key.map_err(|error| error.in_file(name))
    }

    /// Reads every public key in `content`, in order. Each that cannot be used gives an error, and
    /// so does content with no key, so the result is never empty.
    pub fn all_from_pem(name: &str, content: &[u8]) -> Vec<Result<Self, ImageError>> {
        let is_public =
            |block: &&Block| block.label.is_empty() || block.label.ends_with("PUBLIC KEY");
        let decode = |block: &Block| Self::decode(block).map_err(|error| error.in_file(name));
        let keys: Vec<_> = stored::blocks(content).iter().filter(is_public).map(decode).collect();
        if keys.is_empty() { vec![Self::from_pem(name, content)] } else { keys }
    }

    fn decode(block: &Block) -> Result<Self, ImageError> {
        let label = block.label.as_str();
        if matches!(label, "PRIVATE KEY" | "RSA PRIVATE KEY" | "ENCRYPTED PRIVATE KEY")
            || private_in(block).is_some()
        {
            return Err(refuse(
                "this is a private key, and checking needs only the public one",
                "keep it secret, and give the output of `openssl pkey -in KEY.pem -pubout`",
            ));
        }
        if !matches!(label, "" | "PUBLIC KEY" | "RSA PUBLIC KEY") {
            return Err(other_block(block));
        }
        Self::checked(public_in(block).ok_or_else(|| unreadable(block))?)
    }

    fn checked(key: rsa::PublicKey) -> Result<Self, ImageError> {
        let key = Self(key);
        if !(CHIP_BITS..=MAX_BITS).contains(&key.bits()) {
            let cause = format!("the key has {} bits, not {CHIP_BITS} to {MAX_BITS}", key.bits());
            return Err(refuse(cause, MAKE_KEY));
        }
        if *key.0.e_bytes() != EXPONENT {
            return Err(refuse("the key's public exponent is not 65537", MAKE_KEY));
        }
        Ok(key)
    }

    /// SubjectPublicKeyInfo PEM.
    pub fn to_pem(&self) -> String {
        self.0.to_public_key_pem(LineEnding::LF).expect("a valid key can be encoded")
    }

    /// The modulus's size.
    pub fn bits(&self) -> u32 {
        self.0.n().bit_width()
    }

    /// The modulus's lowest 32 bits, by which an image names its key. It is a hint, not a proof.
    pub fn id(&self) -> u32 {
        self.0.n_bytes().iter().fold(0, |id, &byte| id << 8 | u32::from(byte))
    }

    pub(crate) fn parts(&self) -> &impl PublicKeyParts {
        &self.0
    }

    pub(super) fn signature_size(&self) -> usize {
        self.0.size()
    }

    pub(super) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        signature.len() == self.signature_size()
            && self.0.pkcs1v15_verify::<Sha256>(message, signature).is_ok()
    }
}

/// The first block whose label ends with `wanted`, or else the likeliest to explain the mistake.
fn find_block(content: &[u8], wanted: &str) -> Result<Block, ImageError> {
    let rank = |block: &Block| (!block.label.ends_with(wanted), !block.label.ends_with("KEY"));
    stored::blocks(content).into_iter().min_by_key(rank).ok_or_else(|| {
        let text = String::from_utf8_lossy(content);
        let help = if text.contains("ssh-rsa") {
            "convert a public key with `ssh-keygen -e -m PKCS8 -f KEY.pub`, and export a PuTTY key as OpenSSH"
        } else if text.contains("\"kty\"") || text.contains("<RSAKeyValue") {
            "export this JWK or XML key as PEM"
        } else {
            "give the whole PEM text, from `-----BEGIN` to the end of its `-----END` line"
        };
        refuse("this is not a PEM key, nor one in DER or base64", help)
    })
}

/// People who put the `-----` lines back by hand may pick either label, so both forms are tried.
fn private_in(block: &Block) -> Option<rsa::PrivateKey> {
    let pkcs8 = rsa::PrivateKey::from_pkcs8_der(&block.der).ok();
    pkcs8.or_else(|| rsa::PrivateKey::from_pkcs1_der(&block.der).ok())
}

fn public_in(block: &Block) -> Option<rsa::PublicKey> {
    let info = rsa::PublicKey::from_public_key_der(&block.der).ok();
    info.or_else(|| rsa::PublicKey::from_pkcs1_der(&block.der).ok())
}

fn other_block(block: &Block) -> ImageError {
    let (what, help) = match block.label.as_str() {
        "CERTIFICATE" => {
            ("an RSA key", "take its key out with `openssl x509 -in FILE -pubkey -noout`")
        }
        "OPENSSH PRIVATE KEY" => {
            ("in OpenSSL's format", "convert a copy with `ssh-keygen -p -m PKCS8 -f COPY`")
        }
        _ => ("an RSA key", MAKE_KEY),
    };
    refuse(format!("this is not {what}: it is labelled {}", block.label), help)
}

fn unreadable(block: &Block) -> ImageError {
    let help = match block.label.as_str() {
        "" => {
            "if it is encrypted, a PKCS#12 file or a certificate, take the plain key out with `openssl`"
        }
        _ => MAKE_KEY,
    };
    refuse(
        format!("the key is damaged, or is not an RSA key of {CHIP_BITS} to {MAX_BITS} bits"),
        help,
    )
}

fn refuse(cause: impl Into<String>, help: &str) -> ImageError {
    ImageError::new(ErrorKind::Key, cause, help)
}
