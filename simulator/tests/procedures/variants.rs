//! Bootloaders that the simulator has no model of, made by rewriting the replies of those it has.

use std::time::Duration;

use elmbflash_flasher::bus::{Bus, BusError, Frame};
use elmbflash_flasher::{Cause, Flasher, Options, Outcome, Protocol, Stage, Warning};
use elmbflash_images::Image;
use elmbflash_protocol::object::{self, Object};
use elmbflash_protocol::sdo::{self, AbortCode};
use elmbflash_protocol::{ByteAddress, ERASED, Trailer, crc16, isp};
use elmbflash_simulator::{BootloaderKind, Faults, Module, Running};

use crate::rack::*;

type Rewrite = fn(&Module, Object, &mut [u8; 8]);

struct Rewritten<'a>(&'a mut Rack, Rewrite);

impl Bus for Rewritten<'_> {
    fn now(&self) -> Duration {
        self.0.bus.now()
    }

    fn bitrate(&self) -> u32 {
        self.0.bus.bitrate()
    }

    fn send(&mut self, frame: &Frame) -> Result<(), BusError> {
        self.0.bus.send(frame)
    }

    fn receive(&mut self, deadline: Duration) -> Result<Option<Frame>, BusError> {
        let Some(frame) = self.0.bus.receive(deadline)? else { return Ok(None) };
        let (module, id) = (self.0.module(0), node(1).sdo_reply_id());
        let is_reply = frame.data_id() == Some(id) && module.running() == Running::Bootloader;
        let Some(mut reply) = <[u8; 8]>::try_from(frame.data()).ok().filter(|_| is_reply) else {
            return Ok(Some(frame));
        };
        let object = Object { index: u16::from_le_bytes([reply[1], reply[2]]), sub: reply[3] };
        self.1(module, object, &mut reply);
        Ok(Some(Frame::new(id, &reply)))
    }

    fn flush(&mut self) -> Result<(), BusError> {
        self.0.bus.flush()
    }
}

fn flash(rack: &mut Rack, rewrite: Rewrite, image: &Image, options: &Options) -> Outcome {
    rack.bus.restart_log(true);
    let mut bus = Rewritten(rack, rewrite);
    Flasher::new(&mut bus).seed(1).flash(&[node(1)], image, options).unwrap().remove(0)
}

fn answer(reply: &mut [u8; 8], command: u8, value: u32) {
    reply[0] = command;
    reply[4..].copy_from_slice(&value.to_le_bytes());
}

fn with_flash_check(module: &Module, object: Object, reply: &mut [u8; 8]) {
    let (body, trailer) = module.application_section().split_last_chunk().unwrap();
    let Some(length) = Trailer(*trailer).length() else { return };
    let sealed = &body[..length.0 as usize];
    let value = match object {
        object::FLASH_CHECK => crc16(sealed),
        object::STORED_CRC => u16::from_be_bytes(*sealed.last_chunk().unwrap()),
        _ => return,
    };
    answer(reply, sdo::UPLOAD_REPLY | sdo::expedited(2), value.into());
}

#[test]
fn a_foreign_bootloader_with_3000h_is_read_back_only_to_find_a_fault() {
    let (image, original) = (firmware(2000, 1), module(1).bootloader(BootloaderKind::Nikhef));
    let mut rack = Rack::new([original.clone()]);
    flash(&mut rack, with_flash_check, &image, &Options::default()).result.unwrap();
    rack.assert_runs(0, &image);
    let is_read = |frame: &Frame| matches!(frame.data(), [_, 0x50, 0x5F, 1, 0x20 | 0x28, ..]);
    // One page is read to find a blank one for the test write.
    assert!(rack.sent().filter(is_read).count() < 256 + 40);

    let mut rack = Rack::new([original]);
    rack.module_mut(0).stick_cell(ByteAddress(1000), ERASED);
    let outcome = flash(&mut rack, with_flash_check, &image, &Options::default());
    assert_eq!(outcome.result.unwrap_err().cause, Cause::Mismatch(Some(ByteAddress(1000))));
}

#[test]
fn a_foreign_bootloader_that_echoes_nothing_is_updated_despite_duplicates() {
    let without_echo: Rewrite = |_, object, reply| {
        if object == object::PROGRAMMING && reply[0] == sdo::DOWNLOAD_REPLY {
            let is_enable = reply[4..6] == [isp::CONTROL, isp::ENABLE];
            reply[4..if is_enable { 6 } else { 7 }].fill(0);
        }
    };
    let image = firmware(2000, 1);
    let mut rack = Rack::new([module(1).bootloader(BootloaderKind::Nikhef)]);
    rack.bus.set_faults(Faults { duplication: 0.01, ..Faults::loss(0.01) });
    flash(&mut rack, without_echo, &image, &Options::default()).result.unwrap();
    rack.assert_runs(0, &image);
}

#[test]
fn a_later_stream_version_falls_back_to_block_transfer() {
    let later: Rewrite = |_, object, reply| reply[4] += u8::from(object == object::CAPABILITIES);
    let (mut rack, image) = (Rack::new([module(1)]), firmware(2000, 1));
    let refused = flash(&mut rack, later, &image, &by(Protocol::Stream)).result;
    assert_eq!(refused.unwrap_err().cause, Cause::LacksProtocol(Protocol::Stream));
    rack.assert_restarted_unchanged(0);

    let outcome = flash(&mut rack, later, &image, &Options::default());
    assert_eq!(outcome.result.unwrap().protocol, Some(Protocol::Block));
    assert_eq!(outcome.warnings, [Warning::UnknownStreamVersion(2)]);
    rack.assert_runs(0, &image);
}

#[test]
fn without_page_digests_an_interrupted_update_starts_again() {
    let without_digests: Rewrite = |_, object, reply| {
        if object.index == object::PAGE_DIGESTS {
            answer(reply, sdo::ABORT, AbortCode::NO_OBJECT.0);
        }
    };
    let old = firmware(20_000, 1);
    let (mut rack, new) = (Rack::new([module(1).image(&old).unwrap()]), grown(&old));
    rack.cancel_flash(&new, &Options::default(), (Stage::Writing, 50));
    flash(&mut rack, without_digests, &new, &from(&old)).result.unwrap();
    rack.assert_runs(0, &new);
    assert!(rack.stream_frames() > 1500);
}
