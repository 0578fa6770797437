//! The names of a program's functions.

use elf::ElfBytes;
use elf::abi::{SHF_EXECINSTR, STB_LOCAL, STT_FUNC, STT_NOTYPE};
use elf::endian::AnyEndian;
use elmbflash_protocol::ByteAddress;

/// Names are cut to this many characters, since a file may hold anything.
const LONGEST_NAME: usize = 120;
/// The most calls that a place names.
const MOST_CALLERS: usize = 3;

/// The functions of an ELF file, by address. The default knows none.
#[derive(Clone, Debug, Default)]
pub struct Symbols(Vec<Symbol>);

#[derive(Clone, Debug)]
struct Symbol {
    start: u64,
    end: u64,
    /// Assembler routines have only a label, which reaches to the end of its section.
    is_label: bool,
    name: String,
}

impl Symbols {
    /// Reads the symbol table in a file's `content`. A file of another format, or a stripped one,
    /// gives no symbols.
    pub fn from_elf(content: &[u8]) -> Self {
        Self(read(content).unwrap_or_default())
    }

    /// Whether no function is known.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The function that holds `address`.
    pub fn function(&self, address: ByteAddress) -> Option<&str> {
        let holds = |symbol: &&Symbol| (symbol.start..symbol.end).contains(&address.0.into());
        let best = self.0.iter().filter(holds).max_by_key(|it| (!it.is_label, it.start));
        best.map(|symbol| symbol.name.as_str())
    }

    /// An instruction and the calls that led to it, as in `at 01A4h in store, called from main`.
    pub(super) fn describe(&self, addresses: &[ByteAddress]) -> Option<String> {
        let (&first, callers) = addresses.split_first()?;
        let name = |&at: &ByteAddress| self.function(at).map_or_else(|| at.to_string(), Into::into);
        let mut names: Vec<String> = [first].iter().chain(callers).map(name).collect();
        names.dedup();
        // Only the start-up code calls main.
        names.truncate(names.iter().position(|it| it == "main").map_or(usize::MAX, |at| at + 1));
        let mut text = format!("at {first}");
        if let Some(function) = self.function(first) {
            text += &format!(" in {function}");
        }
        for (depth, caller) in names.iter().skip(1).take(MOST_CALLERS).enumerate() {
            text += &format!(", {}from {caller}", if depth == 0 { "called " } else { "" });
        }
        Some(text)
    }
}

fn read(content: &[u8]) -> Option<Vec<Symbol>> {
    let file = ElfBytes::<AnyEndian>::minimal_parse(content).ok()?;
    let sections = file.section_headers()?;
    let (table, names) = file.symbol_table().ok()??;
    let symbols = table.iter().filter_map(|symbol| {
        let section = sections.get(symbol.st_shndx.into()).ok()?;
        let is_function = symbol.st_symtype() == STT_FUNC && symbol.st_size > 0;
        let is_label = !is_function
            && [STT_FUNC, STT_NOTYPE].contains(&symbol.st_symtype())
            && symbol.st_bind() != STB_LOCAL;
        if section.sh_flags & u64::from(SHF_EXECINSTR) == 0 || !(is_function || is_label) {
            return None;
        }
        let end = match is_label {
            true => section.sh_addr.saturating_add(section.sh_size),
            false => symbol.st_value.saturating_add(symbol.st_size),
        };
        let name: String = names.get(symbol.st_name as usize).ok()?.chars().take(4096).collect();
        let name = format!("{:#}", rustc_demangle::demangle(&name));
        let name = name.chars().filter(|it| !it.is_control()).take(LONGEST_NAME).collect();
        Some(Symbol { start: symbol.st_value, end, is_label, name })
    });
    Some(symbols.collect())
}
