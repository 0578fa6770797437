//! The serial-programming instructions of object 5F50h, which every open bootloader takes.
//!
//! Nothing here may be sent to an application: NIKHEF's pass the instructions on to a second
//! processor.

use std::time::Duration;

use elmbflash_protocol::object::PROGRAMMING;
use elmbflash_protocol::{ByteAddress, Chip, Page, isp, sdo};

use crate::Cause;
use crate::sdo_client::{Answer, Patience, Peer, Request};

const ENABLE: Instruction = [isp::CONTROL, isp::ENABLE, 0, 0];

/// Twice what the largest application section takes, since a repeat may start it anew.
const ERASE_TIME: Duration = Duration::from_secs(6);
const WRITE_TIME: Duration = Duration::from_millis(40);

/// Until it is known whether replies can be told apart, a stray one can spoil the probe.
const PROBES: u32 = 3;

const READS_TO_AGREE: u32 = 8;

type Instruction = [u8; 4];

#[derive(Clone, Copy)]
pub(crate) struct Programmer<'a> {
    peer: &'a Peer<'a>,
    /// Replies repeat the instruction's first three bytes, which tells late ones from fresh ones.
    echoes: bool,
}

impl<'a> Programmer<'a> {
    pub async fn enable_ours(peer: &'a Peer<'a>) -> Result<Self, Cause> {
        let programmer = Self { peer, echoes: true };
        programmer.run(ENABLE, Duration::ZERO).await.map(|_| programmer)
    }

    /// Proves all that can be proved of a foreign bootloader without writing, and learns its chip.
    pub async fn probe(peer: &'a Peer<'a>) -> Result<(Self, Chip), Cause> {
        let mut probes = 1;
        loop {
            match (Self { peer, echoes: false }).probe_once().await {
                Err(Cause::ProbeFailed(_) | Cause::UnknownChip(_)) if probes < PROBES => {
                    probes += 1
                }
                outcome => return outcome,
            }
            peer.pause(peer.grace()).await?;
        }
    }

    async fn probe_once(self) -> Result<(Self, Chip), Cause> {
        let was_heard = self.peer.link.heard(self.peer.node).bootloader().is_some();
        let is_there = self.peer.has_answered() || was_heard;
        let patience = if is_there { Patience::PROMPT } else { Patience::Contact };
        let mut earlier = match self.try_run(ENABLE, patience, &[]).await? {
            Answer::Value(reply @ [_, _, isp::ENABLE, _]) => vec![reply],
            Answer::Silence if !self.peer.has_answered() => return Err(Cause::NoAnswer),
            Answer::Silence => return Err(Cause::FellSilent(PROGRAMMING)),
            _ => return Err(Cause::ProbeFailed("it does not echo Programming Enable")),
        };

        // No known signature has two equal bytes, so a reply that has come before is a duplicate.
        let mut signature = [0; 3];
        let mut echoes = true;
        for (byte, place) in signature.iter_mut().zip(0..) {
            let instruction = [isp::READ_SIGNATURE, 0, place, 0];
            let reply = self.try_run(instruction, Patience::Contact, &earlier).await?.value();
            let reply = reply.ok_or(Cause::ProbeFailed("it does not give the chip's signature"))?;
            echoes &= reply[..3] == instruction[..3];
            *byte = reply[3];
            earlier.push(reply);
        }
        let chip = Chip::from_signature(signature).ok_or(Cause::UnknownChip(signature))?;

        // A bootloader that merely echoes an unknown instruction returns two different bytes here.
        let programmer = Self { echoes, ..self };
        let mut bytes = [None; 2];
        for (byte, filler) in bytes.iter_mut().zip([0x00, 0xA5]) {
            let reply = programmer.try_run([isp::READ_FLASH, 0, 0, filler], Patience::Contact, &[]);
            *byte = reply.await?.value().map(|reply| reply[3]);
        }
        if bytes[0].is_none() || bytes[0] != bytes[1] {
            return Err(Cause::ProbeFailed("it does not read its flash"));
        }
        Ok((programmer, chip))
    }

    pub async fn erase(self) -> Result<(), Cause> {
        self.run([isp::CONTROL, isp::ERASE, 0, 0], ERASE_TIME).await.map(drop)
    }

    pub async fn load(self, offset: u8, byte: u8) -> Result<(), Cause> {
        let opcode = with_byte_select(isp::LOAD_PAGE, offset);
        self.run([opcode, 0, offset / 2, byte], Duration::ZERO).await.map(drop)
    }

    pub async fn write_page(self, page: Page) -> Result<(), Cause> {
        let [high, low] = page.start().word().0.to_be_bytes();
        self.run([isp::WRITE_PAGE, high, low, 0], WRITE_TIME).await.map(drop)
    }

    /// Nothing depends on the answer, and nothing says that a foreign bootloader gives one.
    pub async fn end(self) -> Result<(), Cause> {
        self.try_run([isp::END, 0, 0, 0], Patience::Glance, &[]).await.map(drop)
    }

    pub async fn read_flash(self, address: ByteAddress) -> Result<u8, Cause> {
        let [high, low] = address.word().0.to_be_bytes();
        self.read([with_byte_select(isp::READ_FLASH, address.offset()), high, low, 0]).await
    }

    pub async fn read_eeprom(self, address: u16) -> Result<u8, Cause> {
        let [high, low] = address.to_be_bytes();
        self.read([isp::READ_EEPROM, high, low, 0]).await
    }

    /// Without an echo, a byte counts once it has come twice in a row.
    async fn read(self, instruction: Instruction) -> Result<u8, Cause> {
        let mut before = None;
        for _ in 0..READS_TO_AGREE {
            let [.., byte] = self.run(instruction, Duration::ZERO).await?;
            if self.echoes || before.replace(byte) == Some(byte) {
                return Ok(byte);
            }
        }
        Err(Cause::BadReply(PROGRAMMING))
    }

    async fn run(self, instruction: Instruction, work: Duration) -> Result<Instruction, Cause> {
        self.try_run(instruction, Patience::Insist(work), &[]).await?.required(PROGRAMMING)
    }

    async fn try_run(
        self,
        instruction: Instruction,
        patience: Patience,
        stale: &[Instruction],
    ) -> Result<Answer<Instruction>, Cause> {
        let request = Request::download(PROGRAMMING, &instruction, patience);
        let is_reply = |reply: &[u8; 8]| {
            reply[0] == sdo::DOWNLOAD_REPLY
                && !stale.iter().any(|stale| reply.ends_with(stale))
                && (!self.echoes || is_echo(&reply[4..], instruction))
        };
        let answer = self.peer.ask(PROGRAMMING, request, is_reply).await?;
        if !self.echoes {
            // A duplicate follows its original at once, and would pass for the next reply.
            self.peer.pause(self.peer.link.frames(2)).await?;
        }
        Ok(answer.map(|[_, _, _, _, reply @ ..]| reply))
    }
}

fn with_byte_select(opcode: u8, offset: u8) -> u8 {
    if offset % 2 == 1 { opcode | isp::HIGH_BYTE } else { opcode }
}

/// The probe has shown only that reads are echoed, so other instructions may get zeros.
fn is_echo(reply: &[u8], instruction: Instruction) -> bool {
    match instruction[0] & !isp::HIGH_BYTE {
        isp::READ_FLASH | isp::READ_EEPROM => reply[..3] == instruction[..3],
        _ if reply[0] == 0 => true,
        isp::LOAD_PAGE => reply[..3] == instruction[..3],
        _ => reply[..2] == instruction[..2],
    }
}
