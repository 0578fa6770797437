//! Reads an ELF executable as `avr-objcopy` does: each section goes to the load address that its
//! segment gives it.

use elf::ElfBytes;
use elf::abi::{self, EM_AVR, ET_EXEC, PT_LOAD, SHF_ALLOC, SHT_NOBITS};
use elf::endian::AnyEndian;
use elf::section::SectionHeader;

use crate::origin::Origin;
use crate::{ErrorKind, ImageError};

pub(super) const MAGIC: &[u8] = b"\x7FELF";
/// Far more than any linker writes. It bounds the work that a crafted file can cause.
const MAX_SEGMENTS: usize = 256;
/// The bits of `e_flags` that number the AVR architecture.
const ARCHITECTURE_MASK: u32 = 0x7F;
/// In avr-libc's note, the strings follow its header, six words about the memories, and a table of
/// two words.
const NOTE_STRINGS: usize = 16 + 24 + 8;
const LONGEST_DEVICE_NAME: usize = 32;

/// Gives each run of data to `store`, with its address. Returns what the header and the device note
/// say about the chip.
pub(super) fn load(
    content: &[u8],
    mut store: impl FnMut(u32, &[u8]) -> Result<(), ImageError>,
) -> Result<Origin, ImageError> {
    check_header(content)?;
    let file = ElfBytes::<AnyEndian>::minimal_parse(content).map_err(damaged)?;
    if file.ehdr.e_type != ET_EXEC {
        return Err(ImageError::new(
            ErrorKind::Malformed,
            "this ELF file is an object file or a library, not a linked program",
            "give the linker's output",
        ));
    }
    let architecture = (file.ehdr.e_flags & ARCHITECTURE_MASK) as u8;
    let architecture = Some(architecture).filter(|&number| number != 0);

    let segments: Vec<_> = file.segments().into_iter().flatten().collect();
    if segments.len() > MAX_SEGMENTS {
        return Err(damaged(format!("{} segments", segments.len())));
    }
    let sections: Vec<SectionHeader> = file
        .section_headers()
        .into_iter()
        .flatten()
        .filter(|section| section.sh_flags & u64::from(SHF_ALLOC) != 0)
        .filter(|section| section.sh_type != SHT_NOBITS)
        .collect();

    let mut budget = content.len();
    for segment in segments.iter().filter(|s| s.p_type == PT_LOAD && s.p_filesz > 0) {
        let data = file.segment_data(segment).map_err(damaged)?;
        // A segment may also span the file's headers, and the padding between its sections.
        let mut parts: Vec<(u64, u64)> = sections
            .iter()
            .filter_map(|s| Some((s.sh_offset.checked_sub(segment.p_offset)?, s.sh_size)))
            .filter(|&(start, size)| start.saturating_add(size) <= segment.p_filesz)
            .collect();
        if sections.is_empty() {
            parts.push((0, segment.p_filesz));
        }
        for (start, size) in parts {
            budget = budget.checked_sub(size as usize).ok_or_else(|| damaged("parts overlap"))?;
            let address = u32::try_from(segment.p_paddr.saturating_add(start)).map_err(damaged)?;
            store(address, &data[start as usize..][..size as usize])?;
        }
    }
    Ok(Origin { architecture, device: device_name(&file), ..Origin::default() })
}

fn device_name(file: &ElfBytes<'_, AnyEndian>) -> Option<String> {
    let section = file.section_header_by_name(".note.gnu.avr.deviceinfo").ok()??;
    let (note, _) = file.section_data(&section).ok()?;
    let name = note.get(NOTE_STRINGS..)?.split(|&byte| byte == 0).find(|name| !name.is_empty())?;
    let is_name = name.len() <= LONGEST_DEVICE_NAME && name.iter().all(u8::is_ascii_alphanumeric);
    is_name.then(|| String::from_utf8_lossy(name).into())
}

/// Names a foreign architecture even if the rest of the file cannot be parsed.
fn check_header(content: &[u8]) -> Result<(), ImageError> {
    let Some(&[first, second]) = content.get(18..20) else {
        return Err(damaged("its header is cut short"));
    };
    let machine = match content[abi::EI_DATA] {
        abi::ELFDATA2MSB => u16::from_be_bytes([first, second]),
        _ => u16::from_le_bytes([first, second]),
    };
    let architecture = match machine {
        EM_AVR => return Ok(()),
        abi::EM_386 => "x86".to_owned(),
        abi::EM_X86_64 => "x86-64".to_owned(),
        abi::EM_ARM => "ARM".to_owned(),
        abi::EM_AARCH64 => "AArch64".to_owned(),
        abi::EM_RISCV => "RISC-V".to_owned(),
        other => format!("machine {other}"),
    };
    Err(ImageError::new(
        ErrorKind::Malformed,
        format!("this ELF file is for another architecture ({architecture}), not AVR"),
        "build it with avr-gcc, or for Rust's avr-none target",
    ))
}

fn damaged(detail: impl std::fmt::Display) -> ImageError {
    ImageError::new(
        ErrorKind::Malformed,
        format!("the ELF file is truncated or damaged ({detail})"),
        "build or copy it again",
    )
}
