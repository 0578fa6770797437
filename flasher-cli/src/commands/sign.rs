//! `elmbflash sign`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Args;
use elmbflash_images::{ImageError, PrivateKey};
use elmbflash_protocol::Chip;
use serde::Serialize;
use serde_json::json;

use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::{Input, Output};
use crate::options::image_file::{
    ImageFile, SealedFields, read_keys_in, warn_of_hang, write_sealed,
};
use crate::report::Report;
use crate::values;

#[derive(Args)]
pub struct Sign {
    #[command(flatten)]
    image: ImageFile,

    /// The private key; with --signature, the public key; - for stdin
    #[arg(long, value_name = "KEY.pem")]
    key: Option<PathBuf>,

    /// Without --key, the environment variable that holds the private key, or its file's name
    #[arg(
        long,
        value_name = "VARIABLE",
        default_value = "ELMBFLASH_SIGNING_KEY",
        conflicts_with = "key"
    )]
    key_env: String,

    /// at90can32, at90can64, at90can128 or atmega128
    #[arg(long, value_parser = values::chip)]
    chip: Chip,

    /// The name (object 1008h) of the modules that the image is for
    #[arg(long, value_name = "NAME")]
    device: String,

    /// The firmware's version, up to 32 bytes; 30 with a --counter above 0
    #[arg(long)]
    version: String,

    /// The security counter, 0 to 255: a bootloader with anti-rollback takes no lower one afterwards
    #[arg(long, value_name = "N", default_value_t = 0)]
    counter: u8,

    /// Use no key, and write the bytes that an HSM or openssl is to sign
    #[arg(long, conflicts_with_all = ["key", "signature"])]
    detached: bool,

    /// Attach this signature of what --detached wrote
    #[arg(long, value_name = "FILE", requires = "key")]
    signature: Option<PathBuf>,

    /// The file to write: Intel HEX, or raw binary if it ends in .bin; - for stdout
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

#[derive(Serialize)]
struct Fields<'a> {
    #[serde(flatten)]
    sealed: SealedFields,
    device: String,
    version: &'a str,
    counter: u8,
    key_id: String,
}

impl Sign {
    pub fn run(mut self, console: &Console) -> Result<Report, Failure> {
        if self.key.is_none() && !self.detached {
            self.key = self.key_file_in_variable();
        }
        let inputs = [&self.image.path].into_iter().chain(&self.key).chain(&self.signature);
        // The output comes first, so that no failure's report goes to a stdout that is to carry it.
        let output = Output::new(&self.output, &inputs.map(PathBuf::as_path).collect::<Vec<_>>());
        let image = self.image.read(console)?;
        self.image.check_built_for(&image, self.chip, console)?;
        let request = image.signing_request(self.chip, &self.device, &self.version)?;
        let (request, output) = (request.with_counter(self.counter)?, output?);
        if let Some(old) = image.signed().filter(|old| old.counter > self.counter) {
            let (name, old, new) = (image.name(), old.counter, self.counter);
            console.warn(format_args!("{name}: its counter of {old} is lowered to {new}"));
        }
        let file = self.output.to_string_lossy();
        if self.detached {
            output.write(request.bytes_to_sign())?;
            let text = format!(
                "{file}: sign it with RSA PKCS#1 v1.5 and SHA-256, then repeat this command \
                 with --signature and --key in place of --detached"
            );
            return Ok(Report::new(text, json!({ "output": file })));
        }

        let (sealed, key) = if let (Some(signature), Some(key)) = (&self.signature, &self.key) {
            let (keys, signature) = (read_keys_in(key)?, Input::read(signature)?.content);
            let attach = |key| Ok::<_, ImageError>((request.attach(&signature, &key)?, key));
            let attempts = keys.into_iter().map(attach);
            attempts.reduce(Result::or).expect("a key file has at least one key")?
        } else {
            let key = self.private_key()?;
            (request.sign(&key)?, key.public_key())
        };
        write_sealed(&sealed, &output)?;
        warn_of_hang(&image, &sealed, console);

        let Self { chip, version, counter, .. } = &self;
        let device = sealed.signed().map_or_else(|| self.device.clone(), |signed| signed.device);
        let key_id = format!("{:08x}", key.id());
        let mut text =
            format!("{file}: {device} {version} for the {chip}, signed with key {key_id}");
        if *counter > 0 {
            text += &format!(", counter {counter}");
        }
        let sealed = SealedFields::new(&sealed, &self.output);
        Ok(Report::new(text, json!(Fields { sealed, device, version, counter: *counter, key_id })))
    }

    /// GitLab's file variables and Jenkins's secret files hold a path, not the secret.
    fn key_file_in_variable(&self) -> Option<PathBuf> {
        self.variable().ok()?.map(PathBuf::from).filter(|path| Path::is_file(path))
    }

    fn variable(&self) -> Result<Option<OsString>, Failure> {
        // A value that is no variable's name must not be shown, because it may be the secret.
        let is_in_name = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
        if self.key_env.is_empty() || !self.key_env.chars().all(is_in_name) {
            let help = "give the variable's name, without a dollar sign";
            return Err(Failure::new(Kind::Usage, "--key-env names no variable", help));
        }
        Ok(std::env::var_os(&self.key_env).filter(|value| !value.is_empty()))
    }

    fn private_key(&self) -> Result<PrivateKey, Failure> {
        if let Some(path) = &self.key {
            let Input { name, content } = Input::read(path)?;
            return Ok(PrivateKey::from_pem(&name, &content)?);
        }
        let variable = &self.key_env;
        let key = self.variable()?.ok_or_else(|| {
            Failure::new(
                Kind::Usage,
                format!("no key is given, and {variable} is not set"),
                format!("add --key PRIVATE.pem, or put the key's PEM text in {variable}"),
            )
        })?;
        Ok(PrivateKey::from_pem(variable, key.as_encoded_bytes())?)
    }
}
