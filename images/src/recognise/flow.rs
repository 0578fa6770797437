//! Reads bytes as an AVR would run them. The encodings are those of the AVR instruction set manual.

use elmbflash_protocol::Chip;

/// Erased flash. No instruction has this code, but a chip runs through it.
const BLANK: u16 = 0xFFFF;

/// Where an instruction can lead, in words.
enum Step {
    /// An instruction that is one or two words long.
    Next(usize),
    /// A jump or a call. What follows a call may be data, so only the callee counts.
    To(isize),
    Branch(isize),
    Skip,
    /// A return or a computed jump, which cannot be followed.
    Unknown,
    Invalid,
}

/// What the paths from address 0 meet.
#[derive(Default)]
pub(super) struct Walk {
    /// A path meets a word that is no instruction, or leaves the bytes for anything but a
    /// bootloader. Data soon does that, since one random word in eight is a relative jump.
    pub(super) goes_astray: bool,
    /// A path meets an instruction that data hardly ever spells by chance.
    pub(super) meets_start_up_code: bool,
}

/// Whether every path from address 0 meets only instructions, and stays within `bytes` or leaves for
/// a bootloader.
pub(crate) fn is_program(bytes: &[u8]) -> bool {
    !walk(bytes).goes_astray
}

pub(super) fn walk(bytes: &[u8]) -> Walk {
    let words: Vec<u16> = words(bytes).collect();
    let mut seen = vec![false; words.len()];
    let mut pending = vec![0_isize];
    let mut walk = Walk::default();
    while let Some(address) = pending.pop() {
        let Some(at) = usize::try_from(address).ok().filter(|&at| at < words.len()) else {
            let is_bootloader = address > words.len() as isize
                && Chip::ALL.iter().any(|chip| chip.boot_start().0 as isize == address * 2);
            walk.goes_astray |= !is_bootloader;
            continue;
        };
        if std::mem::replace(&mut seen[at], true) {
            continue;
        }
        walk.meets_start_up_code |= is_start_up_code(words[at]);
        let following = words.get(at + 1).copied().unwrap_or(BLANK);
        match step(address, words[at], following) {
            Step::Next(length) => pending.push(address + length as isize),
            Step::To(target) => pending.push(target),
            Step::Branch(target) => pending.extend([address + 1, target]),
            Step::Skip => {
                pending.extend([address + 1, address + 2 + isize::from(is_long(following))])
            }
            Step::Unknown => {}
            Step::Invalid => walk.goes_astray = true,
        }
    }
    walk
}

/// `JMP`, `CALL`, `SEI`, `CLI`, `SLEEP`, `WDR`, `RJMP` to itself, or an `OUT` to the stack pointer's
/// low byte. Together they have 39 of the 65,536 codes.
fn is_start_up_code(word: u16) -> bool {
    matches!(word, 0x940C | 0x940E | 0x9478 | 0x94F8 | 0x9588 | 0x95A8 | 0xCFFF)
        || word & 0xFE0F == 0xBE0D
}

/// Whether the first instruction is a `JMP`, or an `RJMP` to a place within `bytes`.
pub(super) fn jumps_inward(bytes: &[u8]) -> bool {
    match words(bytes).next() {
        Some(0x940C | 0x940D) => true,
        Some(word @ 0xC000..=0xC7FF) => 2 * (usize::from(word & 0x7FF) + 1) < bytes.len(),
        _ => false,
    }
}

/// How many words are no instruction, and how many are neither blank nor 0.
pub(super) fn count_invalid(bytes: &[u8]) -> (usize, usize) {
    let used = || words(bytes).filter(|&word| word != 0 && word != BLANK);
    (used().filter(|&word| matches!(step(0, word, 0), Step::Invalid)).count(), used().count())
}

fn words(bytes: &[u8]) -> impl Iterator<Item = u16> {
    bytes.as_chunks().0.iter().copied().map(u16::from_le_bytes)
}

/// `LDS`, `STS`, `JMP` and `CALL` have an address in a second word.
fn is_long(word: u16) -> bool {
    word & 0xFC0F == 0x9000 || word & 0xFE0C == 0x940C
}

fn step(address: isize, word: u16, following: u16) -> Step {
    let relative = |offset: i16| address + 1 + isize::from(offset);
    match (word, word & 0xF) {
        (BLANK, _) => Step::Next(1),
        (0x0001..=0x00FF, _) => Step::Invalid,
        // CPSE, SBIC, SBIS.
        (0x1000..=0x13FF | 0x9900..=0x99FF | 0x9B00..=0x9BFF, _) => Step::Skip,
        // Gaps among the loads and the stores.
        (0x9000..=0x91FF, 3 | 8 | 11) | (0x9200..=0x93FF, 3..=8 | 11) => Step::Invalid,
        // IJMP, RET, ICALL, RETI.
        (0x9409 | 0x9508 | 0x9509 | 0x9518, _) => Step::Unknown,
        // SLEEP, BREAK, WDR, LPM, ELPM, SPM.
        (0x9588 | 0x9598 | 0x95A8 | 0x95C8 | 0x95D8 | 0x95E8, _) => Step::Next(1),
        (0x9400..=0x95FF, 4 | 9 | 11) | (0x9500..=0x95FF, 8) => Step::Invalid,
        // JMP and CALL. Their upper address bits are 0 on chips of up to 128 KiB.
        (0x940C | 0x940E, _) => Step::To(following as isize),
        (0x9400..=0x95FF, 12..) => Step::Invalid,
        // RJMP, RCALL.
        (0xC000..=0xDFFF, _) => Step::To(relative((word << 4) as i16 >> 4)),
        (0xF000..=0xF7FF, _) => Step::Branch(relative((word << 6) as i16 >> 9)),
        // BLD, BST, SBRC and SBRS have bit 3 clear.
        (0xF800.., 8..) => Step::Invalid,
        (0xFC00.., _) => Step::Skip,
        _ => Step::Next(1 + usize::from(is_long(word))),
    }
}
