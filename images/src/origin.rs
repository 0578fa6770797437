//! The chip that a file says it was built for.

use elmbflash_protocol::Chip;

use crate::{ErrorKind, Image, ImageError, Warning, recognise};

const ATMEL: u8 = 0x1E;
/// avr5 and avr51, as an ELF header numbers them. Old toolchains gave avr5 to all of our chips.
const OUR_ARCHITECTURES: [u8; 2] = [5, 51];
/// Signatures that are worth a name in a message, without Atmel's byte.
const WELL_KNOWN: [([u8; 2], &str); 8] = [
    ([0x93, 0x07], "ATmega8"),
    ([0x95, 0x02], "ATmega32"),
    ([0x95, 0x0F], "ATmega328P"),
    ([0x95, 0x87], "ATmega32U4"),
    ([0x96, 0x02], "ATmega64"),
    ([0x97, 0x03], "ATmega1280"),
    ([0x97, 0x05], "ATmega1284P"),
    ([0x98, 0x01], "ATmega2560"),
];
const OVERRIDE: &str = "if you are sure that it suits, add --force";

/// What a file says about its chip. Most say nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Origin {
    /// From avr-libc's note in an ELF file, spelled as for `-mmcu`.
    pub(crate) device: Option<String>,
    /// The signature section, as the file has it.
    pub(crate) signature: [Option<u8>; 3],
    /// From an ELF header.
    pub(crate) architecture: Option<u8>,
}

/// One of our chips, or the words for another.
type Named = Result<Chip, String>;

impl Origin {
    fn named(&self) -> impl Iterator<Item = Named> {
        self.named_by_note().into_iter().chain(self.named_by_signature())
    }

    fn named_by_note(&self) -> Option<Named> {
        let device = self.device.as_deref()?.to_ascii_uppercase();
        let device = device.replace("MEGA", "mega").replace("TINY", "tiny").replace("ATX", "ATx");
        // The ATmega128A is a later process of the same chip.
        let name = if device == "ATmega128A" { "ATmega128" } else { &device };
        Some(Chip::ALL.into_iter().find(|chip| chip.name() == name).ok_or(format!("the {device}")))
    }

    fn named_by_signature(&self) -> Option<Named> {
        // avr-libc stores the last byte first.
        let (size, family) = match self.signature.map(|byte| byte.unwrap_or(0)) {
            [family, size @ 0x90..=0x9F, ATMEL] | [ATMEL, size @ 0x90..=0x9F, family] => {
                (size, family)
            }
            _ => return None,
        };
        Some(Chip::from_signature([ATMEL, size, family]).ok_or_else(|| {
            match WELL_KNOWN.iter().find(|(signature, _)| *signature == [size, family]) {
                Some((_, name)) => format!("the {name}"),
                None => format!("a chip with the signature 1E {size:02X} {family:02X}"),
            }
        }))
    }

    /// The words for its chip, if that is none of ours.
    fn stranger(&self) -> Option<String> {
        let architecture = self.architecture.filter(|it| !OUR_ARCHITECTURES.contains(it));
        self.named().find_map(Result::err).or(architecture.map(|number| match number {
            100 => "the avrtiny architecture".into(),
            101.. => format!("the avrxmega{} architecture", number - 100),
            _ => format!("the avr{number} architecture"),
        }))
    }
}

impl Image {
    /// The supported chip that the file names, in an ELF device note or a signature section.
    pub fn built_for(&self) -> Option<Chip> {
        self.origin.named().find_map(Result::ok)
    }

    /// Refuses an AT90CAN build for the ATmega128 and the reverse: their registers and vectors
    /// differ. Between AT90CAN sizes it gives a warning. [`seal`](Self::seal) does not ask this.
    pub fn check_built_for(&self, chip: Chip) -> Result<Option<Warning>, ImageError> {
        let Some(built_for) = self.built_for().filter(|&built_for| built_for != chip) else {
            return Ok(None);
        };
        if built_for != Chip::Atmega128 && chip != Chip::Atmega128 {
            return Ok(Some(Warning::OtherSize { built_for, chip }));
        }
        Err(self.error(
            ErrorKind::WrongChip,
            format!("the image is built for the {built_for}, not the {chip}"),
            format!("build it for the {chip}; {OVERRIDE}"),
        ))
    }

    /// Refuses a file that names a chip which no module has, or that is recognisably not AVR code,
    /// such as an EEPROM backup or another processor's firmware. [`check`](Self::check) and
    /// [`seal`](Self::seal) do not ask this, so that a user can overrule it.
    pub fn check_processor(&self) -> Result<(), ImageError> {
        if let Some(stranger) = self.origin.stranger() {
            return Err(self.error(
                ErrorKind::WrongChip,
                format!("the image is built for {stranger}, not for an AT90CAN or the ATmega128"),
                format!("build it for the module's chip, as with `-mmcu=at90can64`; {OVERRIDE}"),
            ));
        }
        recognise::check(&self.bytes, self.format)
            .map_err(|error| error.with_more_help(OVERRIDE).in_file(&self.name))
    }
}
