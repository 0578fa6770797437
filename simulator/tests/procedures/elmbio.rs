//! NIKHEF's ELMBio, which never starts once it is sealed with 64 KiB or more.

use elmbflash_flasher::{Blame, Options, Protocol, Warning};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, ERASED};
use elmbflash_simulator::{BootloaderKind, Module, ModuleBuilder};

use crate::rack::*;

fn elmb() -> ModuleBuilder {
    Module::builder(Chip::At90can128, node(1)).name("ELMB")
}

fn elmbio(length: usize) -> Image {
    Image::from_flash(&[firmware(length, 1).bytes(), b"ELMBio v4.3.3\0"].concat())
}

#[test]
fn it_is_refused_before_anything_is_stopped_and_hangs_if_forced() {
    let (mut rack, mut options) = (Rack::new([elmb()]), Options::default());
    let error = rack.flasher().flash(&[node(1)], &elmbio(66_000), &options).unwrap_err();
    assert!(error.blame() == Blame::Image && error.help().contains("--no-crc"));
    assert_eq!(rack.bus.host_frame_count(), 0);

    options.force = true;
    let warnings = rack.flash_all(&[1], &elmbio(66_000), &options).remove(0).warnings;
    assert_eq!(warnings, [Warning::MayHangElmb, Warning::SilentApplication]);
}

#[test]
fn any_other_of_that_size_is_a_warning_for_an_elmb_only() {
    let mut options = Options::default();
    options.dry_run = true;
    let mut rack = Rack::new([elmb(), Module::builder(Chip::At90can128, node(2))]);
    let outcomes = rack.flash_all(&[1, 2], &firmware(66_000, 1), &options);
    assert_eq!(
        [&outcomes[0].warnings[..], &outcomes[1].warnings],
        [&[Warning::MayHangElmb][..], &[]]
    );
}

#[test]
fn without_a_crc_it_runs_and_is_verified_all_the_same() {
    let image = elmbio(66_000).without_crc();
    let original = elmb().bootloader(BootloaderKind::Nikhef);
    for (module, protocol) in
        [(elmb(), Protocol::Stream), (elmb(), Protocol::Elmb), (original, Protocol::Elmb)]
    {
        let mut rack = Rack::new([module.clone()]);
        assert_eq!(rack.flash_all(&[1], &image, &by(protocol)).remove(0).warnings, []);
        rack.assert_runs(0, &image);
        assert!(rack.flasher().info(node(1)).is_ok());

        let mut worn = Rack::new([module]);
        worn.module_mut(0).stick_cell(elmbflash_protocol::ByteAddress(1001), !image.bytes()[1001]);
        worn.flash(&image, &by(protocol)).unwrap_err();
    }
}

#[test]
fn padding_alone_does_not_hang_it_and_the_first_releases_seal_is_still_recognised() {
    let mut padded = elmbio(9000).bytes().to_vec();
    padded.resize(0x1_C000, ERASED);
    let image = Image::from_flash(&padded);
    let mut rack = Rack::new([elmb()]);
    assert!(rack.flash(&image, &Options::default()).unwrap().confirmed);
    rack.flasher().verify(node(1), &image).unwrap();

    let earlier = image.earlier_seals(Chip::At90can128).remove(0);
    assert_eq!(earlier.length().0, 0x1_C002);
    let held = Image::from_flash(earlier.body()).with_trailer(Chip::At90can128, earlier.trailer());
    let mut rack = Rack::new([Module::builder(Chip::At90can128, node(1)).image(&held).unwrap()]);
    assert_eq!(rack.flasher().verify(node(1), &image).unwrap().crc, earlier.crc());
}
