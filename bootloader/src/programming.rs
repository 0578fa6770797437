//! Object 5F50h: AVR serial-programming instructions, one for each SDO write.
//!
//! CAN may deliver a frame twice and a host may send it again, so each is harmless to repeat.

use elmbflash_protocol::{Page, isp};

use crate::place::Place;
use crate::refusal::Refusal;
use crate::store::{stored_trailer, trailer_in};
use crate::{Board, Bootloader};

pub(crate) struct Programming {
    enabled: bool,
    /// The page buffer has had a byte since it was last written.
    loaded: bool,
    /// A page has been written since Programming Enable, so End means that an image is complete.
    /// A host that only reads must not complete what another left half-written.
    written: bool,
    /// What the host believes the trailer to be while the flash says "half-written".
    trailer: Place,
}

impl Programming {
    pub(crate) const fn new() -> Self {
        Self { enabled: false, loaded: false, written: false, trailer: Place::HALF_WRITTEN }
    }

    /// Another update takes over, which a late End must not undo.
    pub(crate) fn forget_image(&mut self) {
        self.written = false;
        self.trailer = Place::HALF_WRITTEN;
    }
}

impl<B: Board> Bootloader<B> {
    #[inline(always)]
    pub(crate) fn run_instruction(&mut self) -> Result<(), Refusal> {
        const READ_FLASH_HIGH: u8 = isp::READ_FLASH | isp::HIGH_BYTE;
        self.echo_argument();
        let (opcode, high, low) = (self.reply[4], self.reply[5], self.reply[6]);
        let chip = self.board.chip();
        let open = !self.board.is_secure();

        match opcode {
            isp::CONTROL if high == isp::ENABLE => {
                self.reply[6] = isp::ENABLE;
                if open {
                    self.programming.enabled = true;
                    self.programming.written = false;
                    self.empty_page_buffer();
                }
            }
            isp::READ_SIGNATURE => {
                let [maker, size, family] = chip.signature();
                self.reply[7] = match low {
                    0 => maker,
                    1 => size,
                    2 => family,
                    _ => return Err(Refusal::BadValue),
                };
            }
            isp::READ_FLASH | READ_FLASH_HIGH if u32::from(high) < chip.flash_size() >> 9 => {
                self.reply[7] = self.read_as_written(self.addressed_byte());
            }
            isp::READ_EEPROM if u16::from(high) < chip.eeprom_size() >> 8 => {
                self.reply[7] = self.board.read_eeprom(self.request_word(5).swap_bytes());
            }
            isp::END => {
                if open {
                    self.programming.enabled = false;
                }
                if open && core::mem::take(&mut self.programming.written) {
                    self.store.seal(&mut self.board, self.programming.trailer);
                    self.start_check();
                    self.flash_outcome()?;
                }
            }
            _ if open => self.change_memory()?,
            _ => return Err(Refusal::Unsupported),
        }
        self.life.hold();
        Ok(())
    }

    #[inline(never)]
    fn change_memory(&mut self) -> Result<(), Refusal> {
        const LOAD_PAGE_HIGH: u8 = isp::LOAD_PAGE | isp::HIGH_BYTE;
        let [opcode, high, low, data] = self.argument();
        let address = u16::from_be_bytes([high, low]);
        let Place { page, offset } = self.addressed_byte();
        let chip = self.board.chip();
        if !self.programming.enabled {
            return Err(Refusal::WrongState);
        }
        match opcode {
            isp::LOAD_PAGE | LOAD_PAGE_HIGH => {
                self.page[usize::from(offset)] = data;
                self.programming.loaded = true;
                return Ok(());
            }
            isp::WRITE_EEPROM if address < chip.eeprom_size() => {
                self.board.write_eeprom(address, data);
                return Ok(());
            }
            isp::WRITE_PAGE if page <= chip.last_page() => {
                if self.programming.loaded {
                    self.write_loaded_page(page);
                }
            }
            isp::CONTROL if high == isp::ERASE => {
                self.start_clear();
                self.finish_job();
            }
            _ => return Err(Refusal::BadValue),
        }
        self.empty_page_buffer();
        self.flash_outcome()
    }

    fn write_loaded_page(&mut self, page: Page) {
        let is_last = page == self.board.chip().last_page();
        let trailer = if is_last { trailer_in(&self.page) } else { self.trailer_as_written() };
        self.begin_update();
        self.programming.trailer = trailer;
        self.programming.written = true;
        self.write_page(page);
        // A CRC tells by itself whether the image is complete, so it need not wait for End.
        if is_last && trailer.is_length() {
            self.store.seal(&mut self.board, trailer);
        }
    }

    fn trailer_as_written(&mut self) -> Place {
        let stored = stored_trailer(&mut self.board);
        if stored == Place::HALF_WRITTEN { self.programming.trailer } else { stored }
    }

    /// Hides the "half-written" mark from a host that reads back what it has just written.
    fn read_as_written(&mut self, at: Place) -> u8 {
        if !self.board.is_secure() && at.page == self.board.chip().last_page() {
            let [high, low, middle] = self.trailer_as_written().to_trailer().0;
            match at.offset {
                0xFD => return high,
                0xFE => return low,
                0xFF => return middle,
                _ => {}
            }
        }
        self.shown_byte(at)
    }

    /// The byte that a read, load or write instruction names.
    #[inline(always)]
    fn addressed_byte(&self) -> Place {
        let [.., opcode, high, low, _] = self.request.data;
        // The address counts words.
        let mut place = Place { page: Page(u16::from(high) * 2), offset: low << 1 };
        if low & 0x80 != 0 {
            place.page.0 += 1;
        }
        if opcode & isp::HIGH_BYTE != 0 {
            place.offset += 1;
        }
        place
    }

    #[inline(never)]
    fn empty_page_buffer(&mut self) {
        self.pad_page(0);
        self.programming.loaded = false;
    }

    #[inline(never)]
    pub(crate) fn flash_outcome(&self) -> Result<(), Refusal> {
        if self.store.fault().is_some() { Err(Refusal::Hardware) } else { Ok(()) }
    }
}
