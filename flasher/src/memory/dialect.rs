//! The ways in which a bootloader that is not ours may take programming instructions, and finding
//! out which one it speaks. None of them has met an original.

use std::time::Duration;

use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::{Chip, isp};

use super::programmer::{ENABLE, Instruction, Programmer};
use crate::Cause;
use crate::sdo_client::{Answer, Patience, Peer};

/// Where the instructions go, in the order of trying, and whether the node must have sent an FEh
/// emergency first: any other CANopen device would take a write to 1F50h for a new program.
const OBJECTS: [(Object, bool); 2] = [(object::PROGRAMMING, false), (object::PROGRAM_DATA, true)];

/// How bytes get into the flash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Write {
    /// Loads fill a page buffer and 4Ch writes it, as in the chip's own instruction set.
    Paged,
    /// Each load is written as it comes, as in NIKHEF's source.
    Bytewise,
}

impl Write {
    /// In the order of trying.
    pub const ALL: [Self; 2] = [Self::Paged, Self::Bytewise];
}

/// Until it is known whether replies can be told apart, a stray one can spoil the tests.
const ATTEMPTS: u32 = 3;

const RECENTLY: Duration = Duration::from_secs(3);

/// What each test showed, as far as they came.
#[derive(Default)]
pub(crate) struct Findings {
    /// Each object tried, with its answer to Programming Enable.
    pub enables: Vec<(Object, Answer<Instruction>)>,
    pub signature: Option<[u8; 3]>,
    pub echoes: Option<bool>,
    pub reads_flash: Option<bool>,
}

/// Proves all that can be proved of a bootloader without writing, and learns its chip.
pub(crate) async fn discover<'a>(
    peer: &'a Peer<'a>,
    findings: &mut Findings,
) -> Result<(Programmer<'a>, Chip), Cause> {
    let mut attempt = 1;
    loop {
        *findings = Findings::default();
        match run_tests(peer, findings).await {
            Err(Cause::ProbeFailed(_) | Cause::UnknownChip(_)) if attempt < ATTEMPTS => {
                attempt += 1
            }
            outcome => return outcome,
        }
        peer.pause(peer.grace()).await?;
    }
}

async fn run_tests<'a>(
    peer: &'a Peer<'a>,
    findings: &mut Findings,
) -> Result<(Programmer<'a>, Chip), Cause> {
    let (programmer, enabled) = enable(peer, findings).await?;

    // No known signature has two equal bytes, so a reply that has come before is a duplicate.
    let mut earlier = vec![enabled];
    let mut signature = [0; 3];
    let mut echoes = true;
    for (byte, place) in signature.iter_mut().zip(0..) {
        let instruction = [isp::READ_SIGNATURE, 0, place, 0];
        let reply = programmer.try_run(instruction, Patience::Contact, &earlier).await?.value();
        let reply = reply.ok_or(Cause::ProbeFailed("it does not give the chip's signature"))?;
        echoes &= reply[..3] == instruction[..3];
        *byte = reply[3];
        earlier.push(reply);
    }
    (findings.signature, findings.echoes) = (Some(signature), Some(echoes));
    let chip = Chip::from_signature(signature).ok_or(Cause::UnknownChip(signature))?;

    let programmer = programmer.echoing(echoes);
    let reads_flash = programmer.really_reads([isp::READ_FLASH, 0, 0]).await?;
    findings.reads_flash = Some(reads_flash);
    if reads_flash {
        Ok((programmer, chip))
    } else {
        Err(Cause::ProbeFailed("it does not read its flash"))
    }
}

/// Sends Programming Enable, and nothing else, to each object until one echoes it.
async fn enable<'a>(
    peer: &'a Peer<'a>,
    findings: &mut Findings,
) -> Result<(Programmer<'a>, Instruction), Cause> {
    let has_announced = peer.heard().bootloader().is_some();
    let is_there = peer.has_answered_since(peer.link.now().saturating_sub(RECENTLY))
        || peer.heard().bootloader_in_control(peer.link.now());
    let longer = match is_there {
        true => Patience::PROMPT,
        false if peer.has_answered() => Patience::Contact,
        false => Patience::Scan,
    };
    // Briefly first, so that the second object gets its turn before the window closes.
    for patience in [Patience::Glance, longer] {
        findings.enables.clear();
        for (object, _) in OBJECTS.into_iter().filter(|&(_, needs_it)| has_announced || !needs_it) {
            let programmer = Programmer::at(peer, object);
            let answer = programmer.try_run(ENABLE, patience, &[]).await?;
            findings.enables.push((object, answer.clone()));
            if let Answer::Value(reply @ [_, _, isp::ENABLE, _]) = answer {
                return Ok((programmer, reply));
            }
        }
        if findings.enables.iter().any(|(_, answer)| *answer != Answer::Silence) {
            return Err(Cause::ProbeFailed("it does not echo Programming Enable"));
        }
    }
    if peer.has_answered() {
        return Err(Cause::FellSilent(object::PROGRAMMING));
    }
    // An application that we cannot hear would hold its second processor in reset until this.
    Programmer::at(peer, object::PROGRAMMING).end(Patience::Once).await?;
    Err(Cause::NoAnswer)
}
