//! The report of an audit or a rollout, as one HTML file with no scripts and nothing to fetch.

use std::fmt::{self, Display, Formatter};

use elmbflash_protocol::NodeId;

const STYLE: &str = include_str!("html.css");
/// Even if some text got through unescaped, the browser would run and fetch nothing.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";
/// Marks a page as ours, so that the next one may replace it.
pub(super) const GENERATOR: &str = r#"<meta name="generator" content="elmbflash">"#;

pub(crate) struct Page {
    pub title: String,
    /// Names and values, shown under the title.
    pub facts: Vec<(&'static str, String)>,
    pub buses: Vec<BusRow>,
}

pub(crate) struct BusRow {
    pub name: String,
    pub port: Option<String>,
    /// Why the bus could not be used.
    pub failure: Option<String>,
    pub modules: Vec<Tile>,
}

/// One module.
pub(crate) struct Tile {
    pub node: NodeId,
    /// A word or two. The totals count the modules that have each.
    pub status: &'static str,
    pub tone: Tone,
    pub label: Option<String>,
    pub device: Option<String>,
    pub serial: Option<String>,
    pub version: Option<String>,
    /// Why the module has this status.
    pub detail: Option<String>,
}

/// How good a status is. Each tone has a symbol as well as a colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tone {
    Good,
    Neutral,
    Warning,
    Bad,
}

impl Tone {
    fn class_and_symbol(self) -> (&'static str, char) {
        match self {
            Self::Good => ("good", '✓'),
            Self::Neutral => ("neutral", '–'),
            Self::Warning => ("warning", '!'),
            Self::Bad => ("bad", '✗'),
        }
    }
}

impl Tile {
    pub fn new(node: NodeId, status: &'static str, tone: Tone) -> Self {
        let (label, device, serial, version, detail) = Default::default();
        Self { node, status, tone, label, device, serial, version, detail }
    }

    fn needs_attention(&self) -> bool {
        self.tone >= Tone::Warning
    }
}

impl Page {
    pub fn render(&self) -> String {
        self.to_string()
    }

    fn tiles(&self) -> impl Iterator<Item = &Tile> {
        self.buses.iter().flat_map(|bus| &bus.modules)
    }

    fn verdict(&self) -> (Tone, String) {
        let all = self.tiles().count();
        let troubled = self.tiles().filter(|tile| tile.needs_attention()).count();
        let modules = if all == 1 { "module" } else { "modules" };
        let mut text = match troubled {
            0 => format!("{all} {modules}; none needs attention."),
            1 => format!("1 of {all} {modules} needs attention."),
            _ => format!("{troubled} of {all} {modules} need attention."),
        };
        let worst = self.tiles().map(|tile| tile.tone).max().filter(|_| troubled > 0);
        match self.buses.iter().filter(|bus| bus.failure.is_some()).count() {
            0 => return (worst.unwrap_or(Tone::Good), text),
            1 => text += " 1 bus could not be used.",
            failed => text += &format!(" {failed} buses could not be used."),
        }
        (Tone::Bad, text)
    }

    fn write_totals(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut statuses = Vec::from_iter(self.tiles().map(|tile| (tile.tone, tile.status)));
        statuses.sort_unstable();
        writeln!(f, "<ul class=\"totals\">")?;
        for same in statuses.chunk_by(|one, next| one == next) {
            let ((class, symbol), status) = (same[0].0.class_and_symbol(), Text(same[0].1));
            writeln!(f, "<li class=\"{class}\"><b>{}</b> {symbol} {status}</li>", same.len())?;
        }
        writeln!(f, "</ul>")
    }

    /// A table of the modules that `chosen` accepts. It is left out if there are none.
    fn write_table(
        &self,
        f: &mut Formatter<'_>,
        heading: &str,
        chosen: fn(&Tile) -> bool,
    ) -> fmt::Result {
        if !self.tiles().any(chosen) {
            return Ok(());
        }
        writeln!(f, "<h2>{heading}</h2>\n<table>\n<tr>")?;
        for name in ["Bus", "Node", "Status", "Label", "Device", "Serial", "Version", "Detail"] {
            write!(f, "<th>{name}</th>")?;
        }
        writeln!(f, "</tr>")?;
        for bus in &self.buses {
            for tile in bus.modules.iter().filter(|tile| chosen(tile)) {
                let (class, symbol) = tile.tone.class_and_symbol();
                write!(f, "<tr><td>{}</td><td>{}</td>", Text(&bus.name), tile.node)?;
                write!(f, "<td class=\"{class}\">{symbol} {}</td>", Text(tile.status))?;
                for cell in [&tile.label, &tile.device, &tile.serial, &tile.version, &tile.detail] {
                    write!(f, "<td>{}</td>", Text(cell.as_deref().unwrap_or_default()))?;
                }
                writeln!(f, "</tr>")?;
            }
        }
        writeln!(f, "</table>")
    }
}

impl Display for Page {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let title = Text(&self.title);
        writeln!(f, "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">")?;
        writeln!(f, "{GENERATOR}")?;
        writeln!(f, "<meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">")?;
        writeln!(f, "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">")?;
        writeln!(f, "<title>{title}</title>\n<style>\n{STYLE}</style>\n</head>\n<body>")?;
        write!(f, "<h1>{title}</h1>\n<p class=\"facts\">")?;
        for (name, value) in &self.facts {
            write!(f, "<span>{}: {}</span> ", Text(name), Text(value))?;
        }
        let (tone, verdict) = self.verdict();
        let (class, symbol) = tone.class_and_symbol();
        writeln!(f, "</p>\n<p class=\"verdict {class}\">{symbol} {verdict}</p>")?;
        self.write_totals(f)?;
        self.buses.iter().try_for_each(|bus| bus.fmt(f))?;
        self.write_table(f, "Needs attention", Tile::needs_attention)?;
        self.write_table(f, "Other modules", |tile| !tile.needs_attention())?;
        writeln!(f, "</body>\n</html>")
    }
}

impl Display for BusRow {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "<section>\n<h2>{}", Text(&self.name))?;
        if let Some(port) = self.port.as_ref().filter(|&port| *port != self.name) {
            write!(f, " <small>{}</small>", Text(port))?;
        }
        writeln!(f, "</h2>")?;
        if let Some(failure) = &self.failure {
            writeln!(f, "<p class=\"failure bad\">✗ {}</p>", Text(failure))?;
        }
        writeln!(f, "<ul class=\"modules\">")?;
        for tile in &self.modules {
            let (class, symbol) = tile.tone.class_and_symbol();
            let name = Text(tile.label.as_deref().or(tile.device.as_deref()).unwrap_or_default());
            let (node, status) = (tile.node, Text(tile.status));
            writeln!(
                f,
                "<li class=\"{class}\"><b>{node}</b> <span>{symbol} {status}</span> \
                 <small>{name}</small></li>"
            )?;
        }
        writeln!(f, "</ul>\n</section>")
    }
}

/// Text from a module or a file. It prints so that it stays text in HTML.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\'' => f.write_str("&#39;"),
            // These would reverse the text that follows them.
            '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}' => character.escape_unicode().fmt(f),
            _ if character.is_control() => character.escape_unicode().fmt(f),
            _ => character.fmt(f),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(text: &str) -> String {
        let some = || Some(text.to_owned());
        let tile = |tone| Tile {
            label: some(),
            device: some(),
            serial: some(),
            version: some(),
            detail: some(),
            ..Tile::new(NodeId::DEFAULT, "status", tone)
        };
        let modules = [Tone::Good, Tone::Good, Tone::Neutral, Tone::Warning].map(tile).into();
        let bus =
            BusRow { name: text.into(), port: Some(format!("{text}:")), failure: some(), modules };
        Page { title: text.into(), facts: vec![("Fact", text.into())], buses: vec![bus] }.render()
    }

    #[test]
    fn text_adds_no_markup_in_any_field() {
        let markup = |page: String| page.replace(|it| !"<>\"'\x1B\u{202E}".contains(it), "");
        assert_eq!(
            markup(page("</style><img src=\"x\" alt='\x1B\u{202E}'>")),
            markup(page("plain"))
        );
        assert!(page("R&D <1>").contains("<h1>R&amp;D &lt;1&gt;</h1>"));
    }

    #[test]
    fn the_verdict_and_the_totals_count_the_modules() {
        let page = page("plain");
        assert!(page.contains("✗ 1 of 4 modules needs attention. 1 bus could not be used."));
        assert!(page.contains("<b>2</b> ✓ status") && page.contains("<b>1</b> ! status"));
    }
}
