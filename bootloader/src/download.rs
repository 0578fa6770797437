//! Object 1F50h: a plain binary by segmented or block SDO, which the bootloader seals.

use elmbflash_protocol::settings::TICKS_PER_SECOND;
use elmbflash_protocol::status::Fault;
use elmbflash_protocol::{CRC16_START, PAGE_SIZE, sdo};

use crate::place::Place;
use crate::refusal::Refusal;
use crate::{Board, Bootloader};

/// In a block every request looks like a segment, so a transfer whose client died must expire.
const SILENCE_TICKS: u8 = 3 * TICKS_PER_SECOND;

const SEGMENT_SIZE: u8 = 7;
const CRC_SIZE: u32 = 2;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
enum Phase {
    Idle,
    Segments,
    Blocks,
    /// The last segment is in; the next frame says how much of it is data.
    BlockEnd,
}

pub(crate) struct Download {
    phase: Phase,
    /// The next segment's toggle bit, or the number of the last segment taken in this block.
    sequence: u8,
    /// Block segments taken in the whole transfer.
    segments: u16,
    /// The announced size, or 0.
    size: Place,
    checks_crc: bool,
    block_crc: u16,
    progress_tick: u8,
    /// The frame before, to know a duplicate: its acknowledgement would pass for the next block's.
    previous: [u8; 8],
    /// The last segment taken.
    segment: [u8; SEGMENT_SIZE as usize],
}

impl Download {
    pub(crate) const fn new() -> Self {
        Self {
            phase: Phase::Idle,
            sequence: 0,
            segments: 0,
            size: Place::START,
            checks_crc: false,
            block_crc: 0,
            progress_tick: 0,
            previous: [0; 8],
            segment: [0; SEGMENT_SIZE as usize],
        }
    }

    fn stop(&mut self) {
        self.phase = Phase::Idle;
    }

    pub(crate) fn expire(&mut self, now: u8) {
        if self.phase >= Phase::Blocks && now.wrapping_sub(self.progress_tick) > SILENCE_TICKS {
            self.stop();
        }
    }

    /// Whether a request that starts with `command` belongs to the transfer.
    pub(crate) fn expects(&self, command: u8) -> bool {
        self.phase >= Phase::Blocks
            || self.phase == Phase::Segments && command & sdo::COMMAND == sdo::SEGMENT
    }
}

impl<B: Board> Bootloader<B> {
    #[inline(always)]
    pub(crate) fn stop_download(&mut self) {
        if !self.board.is_secure() {
            self.download.stop();
        }
    }

    #[inline(never)]
    pub(crate) fn begin_download(&mut self, is_block: bool) -> Result<(), Refusal> {
        let command = self.request.data[0];
        let sized = command & if is_block { sdo::BLOCK_SIZED } else { sdo::SIZED } != 0;
        self.download.size =
            if sized { Place::from_le_bytes(self.argument()) } else { Place::START };
        if !self.download.size.fits(self.board.chip(), CRC_SIZE) {
            return Err(Refusal::TooLong);
        }
        self.begin_update();
        self.job.end = Place::START;
        self.job.crc = CRC16_START;
        let download = &mut self.download;
        download.phase = Phase::Segments;
        download.sequence = 0;
        download.segments = 0;
        download.checks_crc = false;
        if is_block {
            download.phase = Phase::Blocks;
            download.checks_crc = command & sdo::BLOCK_CRC != 0;
            download.block_crc = 0;
            download.progress_tick = self.life.now;
            self.note_frame();
            self.reply[0] = sdo::BLOCK_REPLY | sdo::BLOCK_CRC;
            self.reply[4] = self.board.block_segments();
        }
        Ok(())
    }

    #[inline(never)]
    pub(crate) fn continue_download(&mut self) -> Result<(), Refusal> {
        let [command, tag, ..] = self.request.data;
        if self.download.phase == Phase::Segments {
            return self.take_segment(command);
        }
        if !self.note_frame() {
            return Ok(());
        }
        let download = &mut self.download;

        if command == sdo::BLOCK_SYNC {
            download.sequence = 0;
            download.progress_tick = self.life.now;
            [self.reply[0], self.reply[1]] = [sdo::BLOCK_SYNC_REPLY, tag];
            [self.reply[2], self.reply[3]] = download.segments.to_le_bytes();
            Ok(())
        } else if download.phase == Phase::Blocks {
            self.take_block_segment(command)
        } else if command & 0xE3 == sdo::BLOCK_DOWNLOAD | sdo::BLOCK_END {
            self.append_segment(SEGMENT_SIZE - (command >> 2 & 7))?;

            self.reply[0] = sdo::BLOCK_REPLY | sdo::BLOCK_END;
            self.finish_download()
        } else {
            Err(Refusal::BadCommand)
        }
    }

    fn take_segment(&mut self, command: u8) -> Result<(), Refusal> {
        let toggle = command & sdo::TOGGLE;
        if toggle != self.download.sequence {
            return Err(Refusal::Toggle);
        }
        self.download.sequence ^= sdo::TOGGLE;
        self.keep_segment();
        self.reply[0] = sdo::SEGMENT_REPLY | toggle;
        self.append_segment(SEGMENT_SIZE - (command >> 1 & 7))?;
        if command & sdo::LAST_SEGMENT != 0 { self.finish_download() } else { Ok(()) }
    }

    fn take_block_segment(&mut self, command: u8) -> Result<(), Refusal> {
        let number = command & !sdo::BLOCK_LAST;
        let is_last = number != command;
        let download = &mut self.download;
        if number == download.sequence + 1 {
            download.sequence = number;
            download.segments = download.segments.wrapping_add(1);
            self.keep_segment();
            if is_last {
                self.download.phase = Phase::BlockEnd;
            } else {
                self.append_segment(SEGMENT_SIZE)?;
            }
        }
        let block_segments = self.board.block_segments();
        if is_last || number == block_segments {
            self.reply[0] = sdo::BLOCK_ACK;
            self.reply[1] = core::mem::take(&mut self.download.sequence);
            self.reply[2] = block_segments;
        }
        Ok(())
    }

    /// Whether the request differs from the one before.
    #[inline(never)]
    fn note_frame(&mut self) -> bool {
        let mut differences = 0;
        for (previous, &byte) in self.download.previous.iter_mut().zip(&self.request.data) {
            differences |= core::mem::replace(previous, byte) ^ byte;
        }
        differences != 0
    }

    #[inline(never)]
    fn keep_segment(&mut self) {
        self.download.progress_tick = self.life.now;
        self.download.segment.copy_from_slice(&self.request.data[1..]);
    }

    /// Takes the first `length` data bytes of the last segment.
    fn append_segment(&mut self, length: u8) -> Result<(), Refusal> {
        self.append(length);
        if !self.job.end.fits(self.board.chip(), CRC_SIZE) {
            return Err(Refusal::TooLong);
        }
        self.flash_outcome()
    }

    #[inline(never)]
    fn append(&mut self, length: u8) {
        for place in 0..length.min(SEGMENT_SIZE) {
            let at = self.job.end;
            self.job.end.advance();
            self.page[usize::from(at.offset)] = self.download.segment[usize::from(place)];
            if at.offset == u8::MAX {
                self.advance_crcs(PAGE_SIZE);
                self.write_page(at.page);
            }
        }
    }

    #[inline(never)]
    fn advance_crcs(&mut self, length: usize) {
        let bytes = &self.page[..length];
        self.job.crc = self.board.crc16(self.job.crc, bytes);
        self.download.block_crc = self.board.crc16(self.download.block_crc, bytes);
    }

    #[inline(never)]
    fn finish_download(&mut self) -> Result<(), Refusal> {
        let (received, size) = (self.job.end, self.download.size);
        self.advance_crcs(received.offset.into());
        let [_, low, high, ..] = self.request.data;
        if self.download.checks_crc && self.download.block_crc != u16::from_le_bytes([low, high]) {
            self.store.fail(Fault::ImageCheck);
            return Err(Refusal::BlockCrc);
        }
        if received == Place::START || size != Place::START && size != received {
            return Err(Refusal::WrongLength);
        }
        self.download.stop();
        [self.download.segment[0], self.download.segment[1]] = self.job.crc.to_be_bytes();
        self.append(CRC_SIZE as u8);
        let end = self.job.end;
        self.pad_page(end.offset);
        self.write_page(end.page);
        self.job.trailer = end;
        self.job.start_trim();
        self.flash_outcome()
    }
}
