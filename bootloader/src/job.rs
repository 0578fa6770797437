//! Work too long for one step, done a page at a time so that requests are still answered.

use elmbflash_protocol::status::{Condition, Fault};
use elmbflash_protocol::{ByteAddress, CRC16_START, ERASED, PAGE_SIZE, Page};

use crate::place::Place;
use crate::refusal::Refusal;
use crate::store::stored_trailer;
use crate::{Board, Bootloader};

const CRC_ALONE: Place = Place { page: Page(0), offset: 2 };

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Task {
    Idle,
    /// Writes the page buffer to the cursor's page.
    Write,
    /// Runs the application's CRC, for a verdict.
    Check,
    /// Checks a streamed image against the host's digest or the manifest, then trims.
    Verify,
    /// Erases all beyond the image, then writes the trailer.
    Trim,
    /// Checks the manifest's signature.
    Authorise,
}

/// Whether the application may start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Unknown,
    Startable,
    Unstartable,
}

pub(crate) struct Job {
    task: Task,
    verdict: Verdict,
    pub(crate) cursor: Page,
    /// The image's end.
    pub(crate) end: Place,
    /// What [`Task::Trim`] writes last.
    pub(crate) trailer: Place,
    /// The image's CRC so far.
    pub(crate) crc: u16,
    /// The image's CRC-32 so far, and what the host says it is.
    digest: u32,
    expected_digest: u32,
}

impl Job {
    pub(crate) const fn new() -> Self {
        Self {
            task: Task::Idle,
            verdict: Verdict::Unknown,
            cursor: Page(0),
            end: Place::START,
            trailer: Place::HALF_WRITTEN,
            crc: 0,
            digest: 0,
            expected_digest: 0,
        }
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.task != Task::Idle
    }

    pub(crate) fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// Any task may change the flash or the verdict on it.
    #[inline(never)]
    pub(crate) fn start(&mut self, task: Task, cursor: Page) {
        self.task = task;
        self.cursor = cursor;
        self.verdict = Verdict::Unknown;
    }

    #[inline(never)]
    pub(crate) fn cancel(&mut self) {
        self.start(Task::Idle, Page(0));
    }

    pub(crate) fn start_verify(&mut self, digest: u32) {
        self.start(Task::Verify, Page(0));
        self.digest = 0;
        self.expected_digest = digest;
    }

    #[inline(never)]
    pub(crate) fn start_trim(&mut self) {
        self.start(Task::Trim, self.end.page);
    }
}

impl<B: Board> Bootloader<B> {
    /// Does one page of the job.
    pub(crate) fn work(&mut self) {
        match self.job.task {
            Task::Write => {
                self.write_page(self.job.cursor);
                self.job.cancel();
            }
            Task::Check | Task::Verify => self.scan_page(),
            Task::Trim => self.trim_page(),
            Task::Authorise if self.board.is_secure() => self.authorise_step(),
            Task::Authorise | Task::Idle => {}
        }
    }

    pub(crate) fn finish_job(&mut self) {
        while self.job.is_busy() {
            self.work();
        }
    }

    pub(crate) fn write_page(&mut self, page: Page) {
        if !self.is_counter_page(page) {
            self.store.write(&mut self.board, page, &mut self.page);
        }
    }

    /// Fills the page buffer from `offset` on as erased flash.
    #[inline(never)]
    pub(crate) fn pad_page(&mut self, offset: u8) {
        self.page[usize::from(offset)..].fill(ERASED);
    }

    pub(crate) fn start_clear(&mut self) {
        self.begin_update();
        self.job.end = Place::START;
        self.job.trailer = Place::NO_CRC;
        self.job.start_trim();
    }

    /// Whether the trailer gives a length that a CRC can cover; if not, what 3000h says.
    #[inline(never)]
    pub(crate) fn has_crc(&mut self) -> Result<(), Refusal> {
        let length = stored_trailer(&mut self.board);
        if !length.is_length() {
            Err(Refusal::Unsupported)
        } else if length.fits(self.board.chip(), self.reserved_bytes())
            && !length.is_at_most(CRC_ALONE)
        {
            Ok(())
        } else {
            Err(Refusal::Hardware)
        }
    }

    pub(crate) fn check_if_unknown(&mut self) {
        if !self.job.is_busy() && self.job.verdict == Verdict::Unknown {
            self.start_check();
        }
    }

    pub(crate) fn start_check(&mut self) {
        match self.has_crc() {
            Ok(()) => {
                self.job.start(Task::Check, Page(0));
                self.job.end = stored_trailer(&mut self.board);
                self.job.crc = CRC16_START;
            }
            Err(refusal) => self.judge(refusal == Refusal::Unsupported && !self.board.is_secure()),
        }
    }

    fn judge(&mut self, whole: bool) {
        let has_reset_vector = self.board.flash_bytes(ByteAddress(0)) != [ERASED; 2];
        self.job.task = Task::Idle;
        self.job.verdict =
            if whole && has_reset_vector { Verdict::Startable } else { Verdict::Unstartable };
    }

    #[inline(never)]
    fn scan_page(&mut self) {
        let job = &mut self.job;
        let is_last = job.cursor == job.end.page;
        let length = if is_last { job.end.offset.into() } else { PAGE_SIZE };
        if job.task == Task::Verify && !self.board.is_secure() {
            job.digest = self.board.flash_crc32(job.digest, job.cursor, length);
        } else {
            self.board.read_page(job.cursor, &mut self.store.spare[0]);
            let bytes = &self.store.spare[0][..length];
            if job.task == Task::Check {
                job.crc = self.board.crc16(job.crc, bytes);
            } else if self.board.is_secure() {
                self.authority.hash.update(&mut self.board, bytes);
            }
        }
        job.cursor.0 += 1;
        if is_last {
            self.finish_scan();
        }
    }

    fn finish_scan(&mut self) {
        let secure = self.board.is_secure();
        if self.job.task == Task::Check {
            let whole = self.job.crc == 0 && (!secure || self.has_our_footer());
            if whole && self.board.is_anti_rollback() {
                self.copy_counter();
            }
            return self.judge(whole);
        }
        let matches = if secure {
            self.flash_matches_manifest()
        } else {
            self.job.digest == self.job.expected_digest
        };
        if matches {
            self.job.start_trim();
        } else {
            self.store.fail(Fault::ImageCheck);
            self.job.cancel();
        }
    }

    #[inline(never)]
    fn trim_page(&mut self) {
        let page = self.job.cursor;
        if page <= self.board.chip().last_page() {
            self.job.cursor.0 += 1;
            if !self.board.is_blank(page) {
                self.board.read_page(page, &mut self.page);
                self.pad_page(if page == self.job.end.page { self.job.end.offset } else { 0 });
                self.write_page(page);
            }
            return;
        }
        self.store.seal(&mut self.board, self.job.trailer);
        if !self.board.is_secure() && self.job.end == Place::START {
            // An empty flash is what "clear" asked for, not an error to report.
            self.job.cancel();
        } else if !self.board.is_secure() && self.store.fault().is_none() {
            // The image was read back, for its digest or page by page, so its CRC needs no check.
            self.judge(true);
        } else {
            self.start_check();
        }
    }

    /// A [`Condition`]'s bits.
    #[inline(never)]
    pub(crate) fn condition(&self) -> u8 {
        let condition = Condition {
            fault: self.store.fault(),
            busy: self.job.is_busy(),
            startable: self.job.verdict == Verdict::Startable,
        };
        condition.to_bits()
    }

    /// See [`Status::address`](elmbflash_protocol::status::Status::address).
    pub(crate) fn status_address(&self) -> Place {
        match self.store.fault() {
            Some(Fault::FlashCell) => self.store.failed_cell(),
            _ => Place { page: self.job.cursor, offset: 0 },
        }
    }
}
