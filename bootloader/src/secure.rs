//! The secure bootloader's gate: no page is written without a signed manifest, and no trailer
//! unless the flash is what that manifest says.
//!
//! The trailer is the "startable" mark. Page data never reaches it ([`crate::store`]), and any
//! change to the flash removes it first.

use elmbflash_protocol::manifest::{Footer, Manifest, SIGNATURE_SIZE};
use elmbflash_protocol::status::Fault;
use elmbflash_protocol::stream::{COMMIT, MANIFEST, SIGNATURE};
use elmbflash_protocol::{ByteAddress, Chip, Page, settings};

use crate::job::Task;
use crate::place::Place;
use crate::rsa::{self, Numbers};
use crate::sha256::Sha256;
use crate::{Board, Bootloader};

const CRC_SIZE: usize = 2;

/// What follows the code in a signed and sealed image.
pub(crate) const TAIL_SIZE: u32 =
    (Manifest::SIZE + SIGNATURE_SIZE + Footer::SIZE + CRC_SIZE) as u32;

/// The signature check's parts, for the test firmware that feeds it published test vectors.
pub mod verifier {
    pub use crate::rsa::{Check, Numbers};
    pub use crate::sha256::Sha256;
}

pub(crate) struct Authority {
    /// The signature below is this manifest's, by our key.
    granted: bool,
    check: rsa::Check,
    manifest: Manifest,
    signature: [u8; SIGNATURE_SIZE],
    pub(crate) hash: Sha256,
}

impl Authority {
    pub(crate) const fn new() -> Self {
        Self {
            granted: false,
            check: rsa::Check::new(),
            manifest: Manifest([0; Manifest::SIZE]),
            signature: [0; SIGNATURE_SIZE],
            hash: Sha256::new(),
        }
    }

    /// The image's end. Only a manifest that fits is granted, so the sum cannot overflow.
    #[inline(never)]
    fn sealed_length(&self) -> Place {
        Place::of(ByteAddress(self.manifest.code_length().wrapping_add(TAIL_SIZE)))
    }

    #[inline(never)]
    fn code_length(&self) -> Place {
        Place::from_le_bytes(self.manifest.code_length().to_le_bytes())
    }
}

impl<B: Board> Bootloader<B> {
    #[inline(always)]
    pub(crate) fn take_signed_record(&mut self, page: Page) -> Result<(), Fault> {
        let reserved = self.reserved_bytes();
        let authority = &mut self.authority;
        if page == SIGNATURE {
            authority.granted = false;
            authority.signature = self.page;
        } else if page == MANIFEST {
            authority.granted = false;
            authority.manifest.0.copy_from_slice(&self.page[..Manifest::SIZE]);
            let chip = self.board.chip();
            if !authority.manifest.0.starts_with(head(chip))
                || !authority.code_length().fits(chip, TAIL_SIZE + reserved)
            {
                return Err(Fault::Manifest);
            }
            if self.board.is_anti_rollback() {
                let lowest = self.security_counter();
                if let Some(fault) = self.store.fault() {
                    return Err(fault);
                } else if self.authority.manifest.counter() < lowest {
                    return Err(Fault::Manifest);
                }
            }
            let authority = &mut self.authority;
            authority.hash.reset();
            authority.hash.update(&mut self.board, &authority.manifest.0);
            authority.hash.finish(&mut self.board);
            authority.check = rsa::Check::new();
            self.job.start(Task::Authorise, Page(0));
        } else if !authority.granted {
            return Err(Fault::Unsigned);
        } else if page == COMMIT {
            authority.hash.reset();
            self.job.end = authority.code_length();
            self.job.start(Task::Verify, Page(0));
        } else if page <= authority.sealed_length().page {
            self.job.start(Task::Write, page);
        } else {
            return Err(Fault::Address);
        }
        Ok(())
    }

    /// The check borrows all three page buffers. Whatever else would write to them either cancels
    /// this job or finishes it first.
    #[inline(never)]
    pub(crate) fn authorise_step(&mut self) {
        let Authority { granted, check, signature, hash, .. } = &mut self.authority;
        let [value, sum] = &mut self.store.spare;
        let numbers = Numbers { modulus: &mut self.page, value, sum };
        match check.advance(&mut self.board, numbers, signature, hash.digest()) {
            None => self.job.cursor = Page(check.steps_done().into()),
            Some(genuine) => {
                *granted = genuine;
                if !genuine {
                    self.store.fail(Fault::Signature);
                }
                self.job.cancel();
            }
        }
    }

    /// Ends the hash of the code. The manifest and signature in flash are compared too, and the
    /// footer and CRC before every start, so that not one byte of the image is the sender's choice.
    pub(crate) fn flash_matches_manifest(&mut self) -> bool {
        self.authority.hash.finish(&mut self.board);
        self.job.end = self.authority.sealed_length();
        self.job.trailer = self.job.end;
        self.read_before_end(TAIL_SIZE as usize);
        let (stored, authority) = (&self.store.spare[0], &self.authority);
        if authority.hash.digest()[..] != authority.manifest.0[Manifest::HASH]
            || !stored.starts_with(&authority.manifest.0)
        {
            return false;
        }
        self.read_before_end(TAIL_SIZE as usize - Manifest::SIZE);
        self.store.spare[0] == self.authority.signature
    }

    /// Keeps an application that was in flash before this bootloader from passing for a checked one.
    pub(crate) fn has_our_footer(&mut self) -> bool {
        self.read_before_end(Footer::SIZE + CRC_SIZE);
        let [stored, footer] = &mut self.store.spare;
        let footer = &mut footer[..Footer::SIZE];
        footer.copy_from_slice(
            &const { Footer { key_id: [0; 4], signature_size: SIGNATURE_SIZE as u16 }.to_bytes() },
        );
        rsa::read_key(&mut self.board, settings::KEY_MODULUS, &mut footer[..4]);
        stored.starts_with(footer)
    }

    /// Fills the first spare page from flash, beginning `back` bytes before the job's end.
    #[inline(never)]
    pub(crate) fn read_before_end(&mut self, back: usize) {
        self.board.read_flash(self.job.end.less(back), &mut self.store.spare[0]);
    }
}

/// From a table, as a value would be built on the stack.
#[inline(always)]
fn head(chip: Chip) -> &'static [u8; 8] {
    if chip == Chip::At90can64 {
        &const { Manifest::head(Chip::At90can64) }
    } else {
        &const { Manifest::head(Chip::At90can128) }
    }
}
