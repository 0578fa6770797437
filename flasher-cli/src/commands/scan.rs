//! `elmbflash scan`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use elmbflash_flasher::{Flasher, Neighbour, Survey};
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;
use serde_json::{Value, json};

use crate::connection::{Connection, Search};
use crate::console::Console;
use crate::failure::Failure;
use crate::output;
use crate::output::image_match::ImageMatch;
use crate::progress::Progress;
use crate::report::Report;
use crate::values::{self, Nodes};

const LISTENING_STEP: Duration = Duration::from_millis(100);

const BITRATE_HELP: &str =
    "The CAN bit rate, or auto to find it; a SocketCAN interface keeps its own [default: 125k]";

#[derive(Args)]
#[command(mut_arg("bitrate", |option| option.help(BITRATE_HELP)))]
pub struct Scan {
    /// Ask only these nodes, such as 1,5,10-20 [default: 1-127]
    #[arg(short, long = "node", value_name = "NODES", value_parser = values::nodes)]
    nodes: Vec<Nodes>,

    /// Mark which modules hold this image, by their stored CRC
    #[arg(long, value_name = "FILE", conflicts_with = "listen")]
    image: Option<PathBuf>,

    /// Send nothing, and list the devices that are heard
    #[arg(long, conflicts_with = "nodes")]
    listen: bool,

    /// How long to listen, in seconds; with --bitrate auto, at each rate
    #[arg(long, value_name = "TIME", default_value = "3", requires = "listen",
          value_parser = values::duration)]
    timeout: Duration,

    #[command(flatten)]
    connection: Connection,
}

impl Scan {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let image = self.image.as_deref().map(Image::read).transpose()?;
        image.as_ref().map(Image::check).transpose()?;
        let files = Vec::from_iter(self.image.as_deref());
        let listening = self.listen.then_some(self.timeout);
        let search = Search { listening, may_ask: !self.listen };
        self.connection.scan(console, &files, search, &|flasher| {
            let (survey, failure) = if self.listen {
                listen(flasher, self.timeout, console)
            } else if self.nodes.is_empty() {
                (flasher.scan(&NodeId::all().collect::<Vec<_>>())?, None)
            } else {
                (flasher.scan(&Nodes::merge(&self.nodes))?, None)
            };
            survey
                .modules
                .iter()
                .for_each(|module| output::module::warn_if_shared(module, console));
            let image_match = image.as_ref().map(|image| ImageMatch::new(image, &survey.modules));
            let mut fields = json!({
                "modules": survey.modules.iter().map(output::module::fields).collect::<Vec<_>>(),
                "neighbours": survey.neighbours.iter().map(neighbour_fields).collect::<Vec<_>>(),
            });
            image_match
                .iter()
                .for_each(|image_match| image_match.add_to_fields(&mut fields["modules"]));
            Ok(Report::new(self.text(&survey, image_match), fields).failing(failure))
        })
    }

    fn text(&self, survey: &Survey, image_match: Option<ImageMatch>) -> String {
        let mut text = match (survey.modules.is_empty(), self.listen) {
            (false, _) => {
                let table = output::module::table(&survey.modules);
                image_match.map_or(table.clone(), |image_match| image_match.add_to_table(&table))
            }
            (true, true) => "no CANopen node was heard\n".into(),
            (true, false) => "no node answers: check the power, the cable and --bitrate\n".into(),
        };
        for module in &survey.modules {
            for emergency in &module.emergencies {
                text += &format!("node {}: {emergency}\n", module.node);
            }
        }
        for neighbour in &survey.neighbours {
            text += &format!("not CANopen: {neighbour}\n");
        }
        text
    }
}

/// Listens in steps, so that Ctrl-C does not lose what was heard.
fn listen(flasher: &mut Flasher, time: Duration, console: &Console) -> (Survey, Option<Failure>) {
    let (mut heard, mut left, mut progress) = (Survey::default(), time, Progress::new(console));
    while !left.is_zero() {
        let [done, total] = [time - left, time].map(|time| time.as_millis() as u64);
        progress.draw_bar("listening".into(), done, total);
        let step = left.min(LISTENING_STEP);
        match flasher.listen(step) {
            Ok(survey) => heard = survey,
            Err(error) => return (heard, Some(error.into())),
        }
        left -= step;
    }
    (heard, None)
}

fn neighbour_fields(neighbour: &Neighbour) -> Value {
    json!({ "kind": neighbour.kind.to_string(), "address": neighbour.address })
}
