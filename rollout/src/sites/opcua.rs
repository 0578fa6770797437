//! Reads the buses and nodes from a configuration of one of CERN's CANopen OPC UA servers.

use std::cell::RefCell;
use std::path::Path;

use elmbflash_flasher::bus::Adapter;
use elmbflash_protocol::NodeId;
use roxmltree::{Document, Node, ParsingOptions};

use super::text::{self, Lines};
use super::{SiteBus, SiteFile, SiteFileError, SiteModule, file};

const HELP: &str = "name the configuration of a CANopen OPC UA server, whose root element is \
    `configuration` or `CanOpenOpcServerConfig`";

/// What each server calls the things that we need.
struct Form {
    root: &'static str,
    bus: &'static str,
    driver: &'static str,
    bitrate: &'static str,
    node: &'static str,
    id: &'static str,
}

/// The old server's form is known only from the generator in fwElmb.
const FORMS: [Form; 2] = [
    Form {
        root: "configuration",
        bus: "Bus",
        driver: "provider",
        bitrate: "settings",
        node: "Node",
        id: "id",
    },
    Form {
        root: "CanOpenOpcServerConfig",
        bus: "CANBUS",
        driver: "type",
        bitrate: "speed",
        node: "NODE",
        id: "nodeid",
    },
];

/// What a control system's configuration says of a site.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Import {
    /// Each node's name is its module's label. A configuration does not give device names, so each
    /// is [`SiteModule::UNKNOWN_DEVICE`].
    pub buses: Vec<SiteBus>,
    /// A sentence for each thing that was left out.
    pub skipped: Vec<String>,
}

/// Reads the `content` of the configuration at `path`. No other file is opened: an external entity
/// counts as empty, and is named in [`Import::skipped`].
pub fn import_opcua(path: &Path, content: &[u8]) -> Result<Import, SiteFileError> {
    let error = |line, problem: String| SiteFileError::new(path, line, problem, HELP);
    let text = text::decode(content).ok_or_else(|| error(None, "this is not text".into()))?;
    let entities = RefCell::new(Vec::new());
    let leave_empty = |_: Option<&str>, address: &str| {
        entities.borrow_mut().push(address.to_owned());
        Ok(Some(""))
    };
    let options = ParsingOptions {
        allow_dtd: true,
        entity_resolver: Some(&leave_empty),
        ..Default::default()
    };
    // An editor may leave a blank line before the declaration.
    let body = text.trim_start();
    let (lines, start) = (Lines::of(&text), text.len() - body.len());
    let document = Document::parse_with_options(body, options).map_err(|cause| {
        let line = lines.at(start) + cause.pos().row as usize - 1;
        error(Some(line), format!("this is not well-formed XML: {cause}"))
    })?;

    let root = document.root_element();
    let name = root.tag_name().name();
    let Some(form) = FORMS.iter().find(|form| form.root == name) else {
        let line = lines.at(start + root.range().start);
        return Err(error(Some(line), format!("the root element is `{name}`")));
    };
    let mut reader = Reader { form, lines, start, site: SiteFile::new(path), skipped: Vec::new() };
    children(root, form.bus).for_each(|bus| reader.read_bus(bus));
    let Reader { site, mut skipped, .. } = reader;
    if !entities.borrow().is_empty() {
        let addresses = entities.borrow().join(", ");
        skipped.push(format!(
            "external entities are never opened, so any bus or node in these is skipped: {addresses}"
        ));
    }
    if site.buses.is_empty() {
        let problem = ["it has no bus that elmbflash can use".into()].into_iter().chain(skipped);
        let help = "use `elmbflash inventory --bus` instead";
        return Err(SiteFileError::new(path, None, Vec::from_iter(problem).join("; "), help));
    }
    Ok(Import { buses: site.buses, skipped })
}

struct Reader<'a> {
    form: &'a Form,
    lines: Lines,
    /// Where the document begins in the file's text.
    start: usize,
    site: SiteFile,
    skipped: Vec<String>,
}

impl Reader<'_> {
    fn read_bus(&mut self, element: Node<'_, '_>) {
        let (driver, written) = (attribute(element, self.form.driver), attribute(element, "port"));
        let name = Some(attribute(element, "name")).filter(|it| !it.is_empty()).unwrap_or(written);
        let Some(port) = port(driver, written) else {
            let nodes = children(element, self.form.node).count();
            let what = format!("bus {name:?} with its {nodes} node(s)");
            let reason = format!("elmbflash has no adapter for {driver:?} at port {written:?}");
            return self.skip(element, what, &reason);
        };
        let rate = attribute(element, self.form.bitrate);
        let mut bus = SiteBus::new(name, &port, file::bitrate(rate));
        if bus.bitrate.is_none() && !matches!(rate, "" | "DontConfigure") {
            self.skip(
                element,
                format!("the bit rate of bus {name:?}"),
                &format!("{rate:?} is none"),
            );
        }
        if let Some(known) = self.site.buses.iter().find(|known| known.is_at(&port)) {
            let reason = format!("bus {:?} has its port, and gets its nodes", known.name);
            self.skip(element, format!("the name {name:?}"), &reason);
        }
        for node in children(element, self.form.node) {
            let (label, id) = (attribute(node, "name"), attribute(node, self.form.id));
            let what = format!("node {label:?} of bus {name:?}");
            match id.parse().ok().and_then(NodeId::new) {
                None => self.skip(node, what, &format!("{id:?} is not a node-ID from 1 to 127")),
                Some(id) if bus.module(id).is_some() => {
                    self.skip(node, what, &format!("an earlier node has the ID {id}"));
                }
                Some(id) => bus.modules.push(SiteModule {
                    label: (!label.is_empty()).then(|| label.into()),
                    ..SiteModule::new(id, SiteModule::UNKNOWN_DEVICE)
                }),
            }
        }
        self.site.add(bus);
    }

    fn skip(&mut self, element: Node<'_, '_>, what: String, reason: &str) {
        let line = self.lines.at(self.start + element.range().start);
        self.skipped.push(format!("line {line}: {what} is skipped: {reason}"));
    }
}

fn children<'a, 'input>(
    parent: Node<'a, 'input>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'input>> {
    parent.children().filter(move |child| child.tag_name().name() == name)
}

fn attribute<'a>(element: Node<'a, '_>, name: &str) -> &'a str {
    element.attribute(name).unwrap_or_default().trim()
}

/// Our name for a server's port. The servers take `can0` and `0` alike.
fn port(driver: &str, port: &str) -> Option<String> {
    let number = port.strip_prefix("can").unwrap_or(port).parse::<u8>().ok();
    match driver {
        "sock" => {
            let name = number.map_or(port.into(), |number| format!("can{number}"));
            let adapter = format!("socketcan:{name}").parse::<Adapter>().ok()?;
            // By itself, `sim` would be the simulator.
            adapter.interface().map(|it| if it == "sim" { "socketcan:sim" } else { it }.into())
        }
        "kv" => Some(format!("kvaser:{}", number?)),
        "st" => Some(format!("systec:{}", number?)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn import(text: &str) -> Result<(Vec<String>, Vec<String>), SiteFileError> {
        let Import { buses, skipped } = import_opcua(Path::new("config.xml"), text.as_bytes())?;
        let describe = |SiteBus { name, port, bitrate, modules }| {
            let modules: Vec<_> =
                modules.iter().map(|it| (it.node.get(), it.label.clone().unwrap())).collect();
            format!("{name} {port} {bitrate:?} {modules:?}")
        };
        Ok((buses.into_iter().map(describe).collect(), skipped))
    }

    #[test]
    fn the_new_form_is_read_and_an_external_entity_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let entity = folder.path().join("more.xmle");
        std::fs::write(&entity, r#"<Node name="outside" id="9"/>"#).unwrap();
        let (buses, skipped) = import(&format!(
            r#"<?xml version="1.0"?>
            <!DOCTYPE configuration [ <!ENTITY MORE SYSTEM "{}"> <!ENTITY RATE "250k"> ]>
            <configuration xmlns="http://cern.ch/quasar/Configuration">
              <Bus name="top" provider="sock" port="0" settings="&RATE;">&MORE;
                <Node name="hv &amp; lv" id="1">&MORE;</Node>
                <!-- <Node name="removed" id="2"/> -->
                <Node name="twin" id="1"/>
                <Node name="far" id="200"/>
              </Bus>
              <Bus name="bridge" provider="an" port="0"><Node name="a" id="1"/></Bus>
              <Bus name="top" provider="sock" port="vcan1" settings="DontConfigure"/>
            </configuration>"#,
            entity.display()
        ))
        .unwrap();
        assert_eq!(buses, [r#"top can0 Some(250000) [(1, "hv & lv")]"#, "top-2 vcan1 None []"]);
        let expected =
            ["line 7: node \"twin\"", "line 8: node \"far\"", "line 10: bus", "more.xmle"];
        assert_eq!(skipped.len(), expected.len(), "{skipped:?}");
        assert!(skipped.iter().zip(expected).all(|(it, part)| it.contains(part)), "{skipped:?}");
    }

    #[test]
    fn the_old_form_is_read() {
        let (buses, skipped) = import(
            r#"<!DOCTYPE CanOpenOpcServerConfig [ <!ENTITY ELMB SYSTEM "C:/types/ELMB.xml"> ]>
            <CanOpenOpcServerConfig>&ELMB;
              <CANBUS name="a" type="kv" port="can1" speed="125000"><NODE name="e" type="ELMB" nodeid="63"/></CANBUS>
              <CANBUS name="b" type="st" port="can0" speed="0"/>
            </CanOpenOpcServerConfig>"#,
        )
        .unwrap();
        assert_eq!(buses, [r#"a kvaser:1 Some(125000) [(63, "e")]"#, "b systec:0 None []"]);
        assert!(skipped[0].contains("bit rate") && skipped[1].contains("ELMB.xml"), "{skipped:?}");
    }

    #[test]
    fn other_files_are_refused() {
        for (text, words) in [
            ("\n<configuration>\n<Bus>\n</configuration>", "line 4: this is not well-formed"),
            ("<html/>", "line 1: the root element is `html`"),
            ("<configuration><Bus provider='an'/></configuration>", "no adapter for \"an\""),
        ] {
            let error = import(text).unwrap_err().to_string();
            assert!(error.contains(words), "{error}");
        }
    }
}
