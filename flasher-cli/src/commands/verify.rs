//! `elmbflash verify`.

use clap::Args;
use elmbflash_flasher::{Cause, Error, Verified};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;
use serde_json::json;

use crate::connection::Targets;
use crate::connection::each_node;
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::options::image_file::ImageFile;
use crate::report::Report;

#[derive(Args)]
pub struct Verify {
    #[command(flatten)]
    image: ImageFile,

    #[command(flatten)]
    targets: Targets,
}

impl Verify {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let nodes = self.targets.nodes()?;
        let image = self.image.read(console)?;
        image.check()?;
        self.targets.connection.run(console, &[&self.image.path], |flasher| {
            let results = flasher.verify_all(&nodes, &image);
            each_node(&nodes, |node| report(node, results[&node].clone(), &image, console))
        })
    }
}

fn report(
    node: NodeId,
    result: Result<Verified, Error>,
    image: &Image,
    console: &Console,
) -> Result<Report, Failure> {
    let verified = result.map_err(|error| match error.cause {
        Cause::OtherImage { .. } | Cause::Mismatch(_) | Cause::NoCrc => {
            Failure::from(error).of_kind(Kind::Mismatch)
        }
        _ => error.into(),
    })?;
    let (crc, flash_checked) = (verified.crc, verified.flash_checked);
    if !flash_checked {
        console.warn(format_args!(
            "node {node}: only the stored CRC was compared; the module did not check its flash \
             against it"
        ));
    }
    let compared = verified.beyond_crc_compared;
    let limit = if compared { "" } else { "; any data beyond the CRC was not compared" };
    Ok(Report::new(
        format!("node {node} holds {} (CRC {crc:04X}h){limit}", image.name()),
        json!({ "node": node.get(), "crc": crc, "flash_checked": flash_checked, "beyond_crc_compared": compared }),
    ))
}
