//! The one path to the flash, and the guarantee that a half-written application never starts.
//!
//! An application starts only if its reset vector is not blank, and its trailer either is absent
//! or gives a length over which the CRC is good. From before an update's first change until after
//! its last, the trailer is [`Trailer::HALF_WRITTEN`], which is neither. What remains is to change
//! the last page safely, since power lost then leaves the trailer undefined: see
//! [`Store::set_trailer`].

use elmbflash_protocol::status::Fault;
use elmbflash_protocol::{ERASED, PAGE_SIZE, Page, PageData, Trailer};

use crate::Board;
use crate::place::Place;

const FIRST_PAGE: Page = Page(0);

pub(crate) struct Store {
    writer: Writer,
    /// Room for the first and the last page while the trailer changes. Nothing is kept here
    /// between calls, so a job may borrow them.
    pub(crate) spare: [PageData; 2],
}

impl Store {
    pub(crate) const fn new() -> Self {
        let writer = Writer { fault: None, failed_cell: Place::START };
        Self { writer, spare: [[0; PAGE_SIZE]; 2] }
    }

    /// While there is a fault, the flash is left alone.
    pub(crate) fn fault(&self) -> Option<Fault> {
        self.writer.fault
    }

    pub(crate) fn fail(&mut self, fault: Fault) {
        self.writer.fault = Some(fault);
    }

    pub(crate) fn clear_fault(&mut self) {
        self.writer.fault = None;
    }

    pub(crate) fn failed_cell(&self) -> Place {
        self.writer.failed_cell
    }

    /// Makes `page` hold `data`, but for the trailer's bytes, which only [`seal`](Self::seal)
    /// writes and which are lost from `data`. If anything changes, the application is half-written
    /// from then on.
    pub(crate) fn write(&mut self, board: &mut impl Board, page: Page, data: &mut PageData) {
        let last_page = board.chip().last_page();
        if page > last_page {
            return self.fail(Fault::Address);
        }
        if page == last_page {
            put_trailer(data, stored_trailer(board));
        }
        if board.first_difference(page, data).is_none() {
            return;
        }
        self.set_trailer(board, Place::HALF_WRITTEN);
        if page == last_page {
            put_trailer(data, Place::HALF_WRITTEN);
            self.writer.replace_last_page(board, data, &mut self.spare[0]);
        } else {
            self.writer.replace(board, page, data);
        }
    }

    /// Leaves the one page that is no part of the application erased, but for its `last` byte: see
    /// [`crate::counter`].
    #[inline(always)]
    pub(crate) fn write_counter_page(&mut self, board: &mut impl Board, last: u8) {
        let (page, data) = (board.chip().counter_page(), &mut self.spare[1]);
        data[PAGE_SIZE - 1] = last;
        data[..PAGE_SIZE - 1].fill(ERASED);
        if board.first_difference(page, data).is_some() {
            self.writer.replace(board, page, data);
        }
    }

    /// Ends an update: every page is as it should be.
    pub(crate) fn seal(&mut self, board: &mut impl Board, trailer: Place) {
        if stored_trailer(board) != trailer {
            self.set_trailer(board, Place::HALF_WRITTEN);
            self.set_trailer(board, trailer);
        }
    }

    /// Changes the trailer to or from [`Trailer::HALF_WRITTEN`]. An undefined trailer most likely
    /// reads as "no CRC", so it may arise only while the application is whole or its reset vector
    /// is blank. An undefined first page may arise only while a trailer refuses it.
    ///
    /// | From | To | Operations | If power fails meanwhile |
    /// |---|---|---|---|
    /// | no CRC | half-written | write the last page, without erasing | the old application is whole |
    /// | half-written | no CRC | erase the last page | the new application is whole |
    /// | a length | a length | [`Writer::replace_last_page`] | nothing starts |
    ///
    /// An application that has no CRC and uses the last page defeats this during one operation:
    /// that of the first row if it is the old one, and the first page's write if it is the new.
    fn set_trailer(&mut self, board: &mut impl Board, new: Place) {
        let old = stored_trailer(board);
        if old == new {
            return;
        }
        let last_page = board.chip().last_page();
        let [first, last] = &mut self.spare;
        board.read_page(last_page, last);
        put_trailer(last, new);
        if !old.is_length() {
            // Zeros need no erase, and an erase would take the old application's end with it.
            self.writer.write(board, last_page, last);
        } else if last.iter().all(|&byte| byte == ERASED) {
            self.writer.replace(board, last_page, last);
        } else {
            self.writer.replace_last_page(board, last, first);
        }
    }
}

#[inline(never)]
pub(crate) fn stored_trailer(board: &mut impl Board) -> Place {
    Place::from_trailer(Trailer(board.flash_bytes(board.chip().trailer_address())))
}

#[inline(always)]
pub(crate) fn trailer_in(page: &PageData) -> Place {
    let [.., high, low, middle] = *page;
    Place::from_trailer(Trailer([high, low, middle]))
}

#[inline(always)]
fn put_trailer(page: &mut PageData, trailer: Place) {
    let [.., high, low, middle] = page;
    [*high, *low, *middle] = trailer.to_trailer().0;
}

/// Erases, writes and reads back. After one failure it does nothing more, so no step of a sequence
/// runs unless those before it succeeded.
struct Writer {
    fault: Option<Fault>,
    failed_cell: Place,
}

impl Writer {
    /// Replaces the last page while the first is blank.
    fn replace_last_page(&mut self, board: &mut impl Board, data: &PageData, first: &mut PageData) {
        board.read_page(FIRST_PAGE, first);
        self.erase(board, FIRST_PAGE);
        self.replace(board, board.chip().last_page(), data);
        self.write(board, FIRST_PAGE, first);
    }

    fn replace(&mut self, board: &mut impl Board, page: Page, data: &PageData) {
        self.erase(board, page);
        self.write(board, page, data);
    }

    fn erase(&mut self, board: &mut impl Board, page: Page) {
        if self.fault.is_none() && !board.is_blank(page) {
            board.erase_page(page);
        }
    }

    fn write(&mut self, board: &mut impl Board, page: Page, data: &PageData) {
        if self.fault.is_some() || board.first_difference(page, data).is_none() {
            return;
        }
        board.write_page(page, data);
        if let Some(offset) = board.first_difference(page, data) {
            self.fault = Some(Fault::FlashCell);
            self.failed_cell = Place { page, offset };
        }
    }
}
