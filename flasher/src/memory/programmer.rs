//! The serial-programming instructions, which every open bootloader takes.
//!
//! Nothing here may be sent to an application: NIKHEF's pass the instructions on to a second
//! processor.

use std::time::Duration;

use elmbflash_protocol::object::{Object, PROGRAMMING};
use elmbflash_protocol::{ByteAddress, Page, isp, sdo};

use crate::Cause;
use crate::sdo_client::{Answer, Patience, Peer, Request};
use crate::state::Step;

pub(super) const ENABLE: Instruction = [isp::CONTROL, isp::ENABLE, 0, 0];

/// Twice what the largest application section takes, since a repeat may start it anew.
const ERASE_TIME: Duration = Duration::from_secs(6);
const WRITE_TIME: Duration = Duration::from_millis(40);

const READS_TO_AGREE: u32 = 8;

pub(crate) type Instruction = [u8; 4];

#[derive(Clone, Copy)]
pub(crate) struct Programmer<'a> {
    peer: &'a Peer<'a>,
    object: Object,
    /// Replies repeat the instruction's first three bytes, which tells late ones from fresh ones.
    echoes: bool,
}

impl<'a> Programmer<'a> {
    pub async fn enable_ours(peer: &'a Peer<'a>) -> Result<Self, Cause> {
        let programmer = Self::at(peer, PROGRAMMING).echoing(true);
        programmer.enable().await.map(|()| programmer)
    }

    pub(super) fn at(peer: &'a Peer<'a>, object: Object) -> Self {
        Self { peer, object, echoes: false }
    }

    pub(super) fn echoing(self, echoes: bool) -> Self {
        Self { echoes, ..self }
    }

    pub fn peer(self) -> &'a Peer<'a> {
        self.peer
    }

    pub async fn enable(self) -> Result<(), Cause> {
        self.run(ENABLE, Duration::ZERO).await.map(drop)
    }

    pub async fn erase(self) -> Result<(), Cause> {
        self.run([isp::CONTROL, isp::ERASE, 0, 0], ERASE_TIME).await.map(drop)
    }

    /// Loads a byte, and sends its whole word address. Given only the place within the page, a
    /// bootloader that writes each byte as it comes would write into page 0.
    pub async fn load(self, address: ByteAddress, byte: u8) -> Result<(), Cause> {
        self.run(at_address(isp::LOAD_PAGE, address, byte), Duration::ZERO).await.map(drop)
    }

    /// A [`load`](Self::load) that the bootloader takes its time to write.
    pub async fn write_byte(self, address: ByteAddress, byte: u8) -> Result<(), Cause> {
        self.run(at_address(isp::LOAD_PAGE, address, byte), WRITE_TIME).await.map(drop)
    }

    pub async fn write_page(self, page: Page) -> Result<(), Cause> {
        self.run(at_address(isp::WRITE_PAGE, page.start(), 0), WRITE_TIME).await.map(drop)
    }

    /// Ends the programming. A foreign bootloader may not answer this.
    pub async fn end(self, patience: Patience) -> Result<(), Cause> {
        self.try_run([isp::END, 0, 0, 0], patience, &[]).await.map(drop)
    }

    pub async fn read_flash(self, address: ByteAddress) -> Result<u8, Cause> {
        self.read(at_address(isp::READ_FLASH, address, 0)).await
    }

    pub async fn read_bytes<const N: usize>(self, from: ByteAddress) -> Result<[u8; N], Cause> {
        let mut bytes = [0; N];
        for (byte, address) in bytes.iter_mut().zip(from.0..) {
            *byte = self.read_flash(ByteAddress(address)).await?;
        }
        Ok(bytes)
    }

    pub async fn read_eeprom(self, address: u16) -> Result<u8, Cause> {
        let [high, low] = address.to_be_bytes();
        self.read([isp::READ_EEPROM, high, low, 0]).await
    }

    /// `None` from a bootloader that does not read its EEPROM.
    pub async fn try_read_eeprom(self, address: u16) -> Result<Option<u8>, Cause> {
        let [high, low] = address.to_be_bytes();
        match self.really_reads([isp::READ_EEPROM, high, low]).await? {
            true => self.read_eeprom(address).await.map(Some),
            false => Ok(None),
        }
    }

    pub async fn write_eeprom(self, address: u16, byte: u8) -> Result<(), Cause> {
        let [high, low] = address.to_be_bytes();
        self.peer.check()?;
        self.peer.tracker.before(Step::WriteEeprom);
        self.run([isp::WRITE_EEPROM, high, low, byte], WRITE_TIME).await.map(drop)
    }

    /// A bootloader that merely echoes an unknown instruction returns each filler as the byte read.
    pub(super) async fn really_reads(self, [opcode, high, low]: [u8; 3]) -> Result<bool, Cause> {
        let mut bytes = [0; 2];
        for (byte, filler) in bytes.iter_mut().zip([0x00, 0xA5]) {
            let reply = self.try_run([opcode, high, low, filler], Patience::Contact, &[]).await?;
            let Answer::Value([.., read]) = reply else { return Ok(false) };
            *byte = read;
        }
        Ok(bytes[0] == bytes[1])
    }

    /// Without an echo, a byte counts once it has come twice in a row.
    async fn read(self, instruction: Instruction) -> Result<u8, Cause> {
        let mut before = None;
        for _ in 0..READS_TO_AGREE {
            let [.., byte] = self.run(instruction, Duration::ZERO).await?;
            if self.echoes || before.replace(byte) == Some(byte) {
                self.peer.bytes_read.update(|count| count + 1);
                return Ok(byte);
            }
        }
        Err(Cause::BadReply(self.object))
    }

    async fn run(self, instruction: Instruction, work: Duration) -> Result<Instruction, Cause> {
        self.try_run(instruction, Patience::Insist(work), &[]).await?.required(self.object)
    }

    pub(super) async fn try_run(
        self,
        instruction: Instruction,
        patience: Patience,
        stale: &[Instruction],
    ) -> Result<Answer<Instruction>, Cause> {
        let request = Request::download(self.object, &instruction, patience);
        let is_reply = |reply: &[u8; 8]| {
            reply[0] == sdo::DOWNLOAD_REPLY
                && !stale.iter().any(|stale| reply.ends_with(stale))
                && (!self.echoes || is_echo(&reply[4..], instruction))
        };
        let answer = self.peer.ask(self.object, request, is_reply).await?;
        if !self.echoes {
            // A duplicate follows its original at once, and would pass for the next reply.
            self.peer.pause(self.peer.link.frames(2)).await?;
        }
        Ok(answer.map(|[_, _, _, _, reply @ ..]| reply))
    }
}

fn at_address(opcode: u8, address: ByteAddress, data: u8) -> Instruction {
    let [high, low] = address.word().0.to_be_bytes();
    [if address.0 % 2 == 1 { opcode | isp::HIGH_BYTE } else { opcode }, high, low, data]
}

/// The tests have shown only that reads are echoed, so other instructions may get zeros.
fn is_echo(reply: &[u8], instruction: Instruction) -> bool {
    match instruction[0] & !isp::HIGH_BYTE {
        isp::READ_FLASH | isp::READ_EEPROM => reply[..3] == instruction[..3],
        _ if reply[0] == 0 => true,
        isp::LOAD_PAGE | isp::WRITE_EEPROM => reply[..3] == instruction[..3],
        _ => reply[..2] == instruction[..2],
    }
}
