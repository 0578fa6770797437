//! Which of a scan's modules hold an image.

use elmbflash_flasher::Module;
use elmbflash_images::Image;
use elmbflash_protocol::NodeId;
use serde_json::Value;

use crate::output::table::UNKNOWN;
use crate::values::ranges;

pub struct ImageMatch<'a> {
    image: &'a Image,
    /// In the order of the scan's modules.
    verdicts: Vec<(NodeId, Option<bool>)>,
}

impl<'a> ImageMatch<'a> {
    pub fn new(image: &'a Image, modules: &[Module]) -> Self {
        let verdicts = modules.iter().map(|module| (module.node, module.holds(image))).collect();
        Self { image, verdicts }
    }

    pub fn add_to_fields(&self, modules: &mut Value) {
        for (index, &(_, verdict)) in self.verdicts.iter().enumerate() {
            modules[index]["holds_image"] = verdict.into();
        }
    }

    /// One more column, and below it lists that `--node` takes.
    pub fn add_to_table(&self, table: &str) -> String {
        let marks = self.verdicts.iter().map(|(_, verdict)| match verdict {
            Some(true) => "yes",
            Some(false) => "no",
            None => UNKNOWN,
        });
        let width = table.lines().map(|line| line.chars().count()).max().unwrap_or(0);
        let lines = table.lines().zip(["HOLDS"].into_iter().chain(marks));
        let mut text: String =
            lines.map(|(line, mark)| format!("{line:width$}  {mark}\n")).collect();
        for (label, wanted) in [
            (&*format!("holds {}", self.image.name()), Some(true)),
            ("does not hold it", Some(false)),
            ("does not tell", None),
        ] {
            let alike = self.verdicts.iter().filter(|&&(_, verdict)| verdict == wanted);
            let nodes: Vec<NodeId> = alike.map(|&(node, _)| node).collect();
            if !nodes.is_empty() {
                text += &format!("{label}: node {}\n", ranges(&nodes));
            }
        }
        text
    }
}
