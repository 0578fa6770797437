//! The SDO server: sorts requests, and frames replies and aborts.

use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::sdo;

use crate::dictionary::{Entry, Value};
use crate::refusal::Refusal;
use crate::{Board, Bootloader};

impl<B: Board> Bootloader<B> {
    /// Leaves `reply[0]` at 0 to say nothing: no reply starts with that.
    #[inline(never)]
    pub(crate) fn handle_sdo(&mut self) {
        self.reply[0] = 0;
        self.clear_reply_data();
        let command = self.request.data[0];
        let outcome = if command == sdo::ABORT {
            self.stop_download();
            Ok(())
        } else if !self.board.is_secure() && self.download.expects(command) {
            self.begin_reply([0; 4]);
            self.continue_download().inspect_err(|_| self.name_object(object::PROGRAM_DATA))
        } else {
            self.stop_download();
            self.begin_transfer(command)
        };
        if let Err(refusal) = outcome {
            self.stop_download();
            self.reply[0] = sdo::ABORT;
            self.reply_with(refusal.code());
        }
        if self.reply[0] != 0 {
            self.send_sdo_reply();
        }
    }

    fn begin_transfer(&mut self, command: u8) -> Result<(), Refusal> {
        self.reply[1] = self.request.data[1];
        self.reply[2] = self.request.data[2];
        self.reply[3] = self.request.data[3];

        let is_block = command & (sdo::COMMAND | sdo::BLOCK_END) == sdo::BLOCK_DOWNLOAD;
        let kind = command & sdo::COMMAND;
        if !is_block && kind != sdo::UPLOAD && kind != sdo::DOWNLOAD {
            return Err(Refusal::BadCommand);
        }
        let Entry { value, size } = self.find()?;
        if kind == sdo::UPLOAD {
            self.reply[0] = sdo::UPLOAD_REPLY | size;
            return self.read(value);
        }
        if !value.is_writable() {
            return Err(Refusal::ReadOnly);
        }
        self.reply[0] = sdo::DOWNLOAD_REPLY;
        if is_block || command & sdo::EXPEDITED == 0 {
            if value == Value::ProgramData && !self.board.is_secure() {
                return self.begin_download(is_block);
            }
            return Err(Refusal::Unsupported);
        }
        if command & sdo::SIZED != 0 && command != sdo::DOWNLOAD | size {
            return Err(Refusal::WrongLength);
        }
        self.write(value)
    }

    fn name_object(&mut self, object: Object) {
        [self.reply[1], self.reply[2]] = object.index.to_le_bytes();
        self.reply[3] = object.sub;
    }

    /// The four data bytes of the request.
    pub(crate) fn argument(&self) -> [u8; 4] {
        let [_, _, _, _, argument @ ..] = self.request.data;
        argument
    }

    /// Two bytes of the request, low first. One load is far shorter than joining two.
    #[inline(always)]
    pub(crate) fn request_word(&self, at: usize) -> u16 {
        let mut bytes = [0; 2];
        bytes.copy_from_slice(&self.request.data[at..at + 2]);
        u16::from_le_bytes(bytes)
    }

    #[inline(never)]
    pub(crate) fn clear_reply_data(&mut self) {
        self.reply_with([0; 4]);
    }

    #[inline(never)]
    pub(crate) fn echo_argument(&mut self) {
        self.reply_with(self.argument());
    }

    #[inline(always)]
    pub(crate) fn reply_with(&mut self, value: [u8; 4]) {
        self.reply_number(u32::from_le_bytes(value));
    }

    #[inline(always)]
    pub(crate) fn begin_reply(&mut self, head: [u8; 4]) {
        self.reply_head(u32::from_le_bytes(head));
    }

    #[inline(never)]
    fn reply_head(&mut self, value: u32) {
        self.reply[..4].copy_from_slice(&value.to_le_bytes());
    }

    #[inline(never)]
    fn reply_number(&mut self, value: u32) {
        self.reply[4..].copy_from_slice(&value.to_le_bytes());
    }
}
