//! `elmbflash keygen`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use clap::Args;
use elmbflash_images::PrivateKey;
use serde::Serialize;
use serde_json::json;

use crate::failure::{Failure, Kind};
use crate::files::{self, Access, Output};
use crate::report::Report;

#[derive(Args)]
pub struct Keygen {
    /// The private key's file, which must not exist
    #[arg(
        short,
        long,
        alias = "private",
        value_name = "PRIVATE.pem",
        default_value = "private.pem"
    )]
    output: PathBuf,

    /// The public key's file, which must not exist; - for stdout [default: beside the other, ending in .pub.pem]
    #[arg(long, value_name = "PUBLIC.pem")]
    public: Option<PathBuf>,
}

#[derive(Serialize)]
struct Fields<'a> {
    private_key: &'a str,
    public_key: &'a str,
    key_id: &'a str,
    key_bits: u32,
}

impl Keygen {
    pub fn run(self) -> Result<Report, Failure> {
        let private_path = self.output;
        if files::is_stdout(&private_path) {
            let message = "a private key is never printed, since stdout often ends in a log";
            return Err(Failure::new(Kind::Usage, message, "name a file with --output"));
        }
        let public_path = self.public.unwrap_or_else(|| private_path.with_extension("pub.pem"));
        files::keep_apart(&public_path, &[&private_path])?;
        let stdout = files::is_stdout(&public_path).then(|| Output::new(&public_path, &[]));

        let key = PrivateKey::generate()?;
        let public = key.public_key();
        create(&private_path, &key.to_pem(), Access::Owner)?;
        let written = match stdout {
            Some(stdout) => stdout.and_then(|stdout| stdout.write(public.to_pem().as_bytes())),
            None => create(&public_path, &public.to_pem(), Access::Everyone),
        };
        // Half a pair would be in the way of the next try.
        written.inspect_err(|_| drop(std::fs::remove_file(&private_path)))?;

        let (private_path, public_path) =
            (private_path.to_string_lossy(), public_path.to_string_lossy());
        let (bits, id) = (public.bits(), format!("{:08x}", public.id()));
        Ok(Report::new(
            format!("RSA-{bits} key {id}: private in {private_path}, public in {public_path}"),
            json!(Fields {
                private_key: &private_path,
                public_key: &public_path,
                key_id: &id,
                key_bits: bits
            }),
        ))
    }
}

fn create(path: &Path, pem: &str, access: Access) -> Result<(), Failure> {
    files::create_new(path, pem.as_bytes(), access).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Failure::new(
            Kind::Output,
            format!("{} exists, and a key file is never overwritten", path.display()),
            "choose another name with --output or --public",
        ),
        _ => files::cannot_write(path, &error),
    })
}
