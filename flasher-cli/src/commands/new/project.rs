//! The files of a new project, made from the package's `kits` and `templates` folders.

use clap::ValueEnum;
use elmbflash_images::BitTiming;
use elmbflash_protocol::Chip;
use serde::Serialize;

macro_rules! embed {
    ($($path:literal),+) => {
        concat!($(include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/", $path))),+)
    };
}

/// A file's path in the project, and its text.
type File = (&'static str, &'static str);

/// What a language adds to the files that every project has.
struct Template {
    files: &'static [File],
    /// The arguments of the workflow's `rustup toolchain install`.
    toolchains: &'static str,
    /// The README's words on the tools and the files.
    about: &'static str,
}

const COMMON: [File; 3] = [
    ("README.md", embed!("templates/README.md.in")),
    (".gitignore", embed!("templates/gitignore")),
    (".github/workflows/firmware.yml", embed!("templates/workflow.yml")),
];

const C: Template = Template {
    files: &[
        ("Makefile", embed!("templates/Makefile.in", "templates/c/rules.mk")),
        ("main.c", embed!("templates/c/main.c")),
        ("can.c", embed!("templates/c/can.c")),
        ("can.h", embed!("templates/c/can.h")),
        ("elmbflash.c", embed!("kits/c/elmbflash.c")),
        ("elmbflash.h", embed!("kits/c/elmbflash.h")),
    ],
    toolchains: "stable",
    about: embed!("templates/c/about.md"),
};

/// The manifests have other names here, since a package leaves out any folder with a Cargo.toml.
const RUST: Template = Template {
    files: &[
        ("Makefile", embed!("templates/Makefile.in", "templates/rust/rules.mk")),
        ("Cargo.toml", embed!("templates/rust/app.toml")),
        ("Cargo.lock", embed!("templates/rust/app.lock")),
        ("src/main.rs", embed!("templates/rust/main.rs")),
        ("src/can.rs", embed!("templates/rust/can.rs")),
        ("src/settings.rs", embed!("templates/rust/settings.rs")),
        ("kit/Cargo.toml", embed!("templates/rust/kit.toml")),
        ("kit/src/lib.rs", embed!("kits/rust/lib.rs")),
        ("kit/src/eeprom.rs", embed!("kits/rust/eeprom.rs")),
        ("kit/src/flash.rs", embed!("kits/rust/flash.rs")),
        ("kit/src/frame.rs", embed!("kits/rust/frame.rs")),
        ("kit/src/jump.rs", embed!("kits/rust/jump.rs")),
        ("kit/src/node.rs", embed!("kits/rust/node.rs")),
        ("kit/src/sdo.rs", embed!("kits/rust/sdo.rs")),
    ],
    toolchains: "stable nightly --component rust-src",
    about: embed!("templates/rust/about.md"),
};

#[derive(Clone, Copy, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Language {
    C,
    Rust,
}

impl Language {
    pub fn name(self) -> &'static str {
        match self {
            Self::C => "C",
            Self::Rust => "Rust",
        }
    }
}

pub struct Project<'a> {
    pub language: Language,
    pub chip: Chip,
    pub device: &'a str,
    pub clock: u32,
    pub bitrate: u32,
    pub timing: BitTiming,
}

impl Project<'_> {
    /// Each file's path and text.
    pub fn files(&self) -> Vec<(&'static str, String)> {
        let template = match self.language {
            Language::C => C,
            Language::Rust => RUST,
        };
        let blanks = [
            ("@ABOUT@", template.about.trim_end().to_owned()),
            // A checkout on Windows may have changed the line ends, which `make` would not survive.
            ("\r\n", "\n".to_owned()),
            ("@TOOLCHAINS@", template.toolchains.to_owned()),
            ("@CHIP@", self.chip.name().to_lowercase()),
            ("@DEVICE@", self.device.to_owned()),
            ("@CLOCK@", self.clock.to_string()),
            ("@BITRATE@", self.bitrate.to_string()),
            ("@CAN_TIMING@", self.timing.registers().map(|byte| format!("{byte:02X}")).concat()),
        ];
        let fill = |text: &str| {
            blanks.iter().fold(text.to_owned(), |text, (blank, value)| text.replace(blank, value))
        };
        COMMON.iter().chain(template.files).map(|&(path, text)| (path, fill(text))).collect()
    }
}
