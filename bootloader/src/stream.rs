//! The module's end of the stream protocol.

use elmbflash_protocol::page_code::{Decoder, Source};
use elmbflash_protocol::status::Fault;
use elmbflash_protocol::stream::{
    COMMIT, Commit, Poll, RecordHeader, Report, Subscription, WINDOW,
};
use elmbflash_protocol::{ByteAddress, Page};

use crate::job::Task;
use crate::place::Place;
use crate::window::Window;
use crate::{Board, Bootloader, Channel};

pub(crate) struct Stream {
    subscribed: bool,
    session: u16,
    /// That of the record in hand.
    header: [u8; RecordHeader::SIZE],
    decoder: Decoder,
    window: Window,
}

impl Stream {
    pub(crate) const fn new() -> Self {
        Self {
            subscribed: false,
            session: 0,
            header: [0; RecordHeader::SIZE],
            decoder: Decoder::new(),
            window: Window::new(),
        }
    }

    fn page(&self) -> Page {
        RecordHeader::parse(self.header).page
    }

    pub(crate) fn stop(&mut self) {
        self.subscribed = false;
    }
}

struct RecordSource<'a, B> {
    window: &'a mut Window,
    board: &'a mut B,
}

impl<B: Board> Source for RecordSource<'_, B> {
    #[inline(always)]
    fn next_byte(&mut self) -> u8 {
        self.window.next_byte()
    }

    #[inline(always)]
    fn read_flash(&mut self, from: ByteAddress, into: &mut [u8]) {
        self.board.read_flash(from, into);
    }
}

impl<B: Board> Bootloader<B> {
    pub(crate) fn subscribe(&mut self) {
        self.begin_update();
        let subscription = Subscription::parse(self.argument());
        self.stream.session = subscription.session;
        self.stream.subscribed = true;
        self.board.listen(Channel::Stream, subscription.id);
        self.stream.decoder = Decoder::new();
        self.stream.window.reset();
    }

    #[inline(always)]
    pub(crate) fn handle_stream_frame(&mut self) {
        let [head, tag, node, ..] = self.request.data;
        match self.request.length {
            _ if !self.stream.subscribed => {}
            8 => self.stream.window.insert(&self.request.data),
            3 if self.life.is_addressed(node) => self.report(Poll { head, tag, node }),
            _ => {}
        }
    }

    fn report(&mut self, poll: Poll) {
        self.reply[0] = Report::MARK | self.condition();
        let window = &mut self.stream.window;
        let mut sequence = window.consumed();
        self.reply[1] = poll.tag;
        self.reply[2] = sequence;
        let mut length = 3;
        // A late poll's head lies behind us, which looks like more than a window ahead.
        while length < 8 && (1..=WINDOW).contains(&poll.head.wrapping_sub(sequence)) {
            if !window.has(sequence) {
                self.reply[usize::from(length)] = sequence;
                length += 1;
            }
            sequence = sequence.wrapping_add(1);
        }
        self.send_reply(length);
    }

    /// Decodes and checks the next record, if it is there, and starts the job that it asks for.
    /// Writing is a step of its own, so that a poll learns of the freed frames before it.
    #[inline(always)]
    pub(crate) fn take_record(&mut self) -> bool {
        let Stream { subscribed, header, window, .. } = &mut self.stream;
        if !*subscribed || self.store.fault().is_some() || !window.has_record() {
            return false;
        }
        header[0] = window.next_byte();
        header[1] = window.next_byte();
        header[2] = window.next_byte();
        header[3] = window.next_byte();
        self.decode_record();

        let page = self.stream.page();
        let start = RecordHeader::check_start(self.stream.session, page);
        let outcome = if self.board.crc16(start, &self.page)
            != RecordHeader::parse(self.stream.header).check
        {
            Err(Fault::PageCheck)
        } else if self.board.is_secure() {
            self.take_signed_record(page)
        } else if page == COMMIT {
            self.commit()
        } else {
            self.job.start(Task::Write, page);
            Ok(())
        };
        if let Err(fault) = outcome {
            self.store.fail(fault);
        }
        true
    }

    #[inline(always)]
    fn decode_record(&mut self) {
        let page = self.stream.page();
        let Stream { decoder, window, .. } = &mut self.stream;
        decoder.decode(&mut RecordSource { window, board: &mut self.board }, page, &mut self.page);
    }

    fn commit(&mut self) -> Result<(), Fault> {
        let commit = Commit::parse(&self.page);
        self.job.end = Place::from_le_bytes(commit.end.0.to_le_bytes());
        self.job.trailer = Place::from_trailer(commit.trailer);
        if !self.job.end.fits(self.board.chip(), 0) {
            return Err(Fault::Address);
        }
        self.job.start_verify(commit.digest);
        Ok(())
    }
}
