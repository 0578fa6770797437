//! Signed images, and the secure bootloader.

use std::sync::LazyLock;

use elmbflash_flasher::{Action, Blame, Cause, ModuleState, Options, Protocol, Stage, Warning};
use elmbflash_images::{Image, PrivateKey};
use elmbflash_protocol::Chip;
use elmbflash_simulator::{BootloaderKind, ModuleBuilder, Quirk};

use crate::rack::*;

static KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::generate().unwrap());

fn signed(image: &Image, chip: Chip, device: &str, key: &PrivateKey) -> Image {
    let sealed = image.signing_request(chip, device, "1.0").unwrap().sign(key).unwrap();
    Image::from_flash(sealed.body()).with_trailer(chip, sealed.trailer())
}

fn release(image: &Image) -> Image {
    signed(image, Chip::At90can64, "MiHV", &KEY)
}

fn secure(id: u8, holding: &Image) -> ModuleBuilder {
    module(id).bootloader(BootloaderKind::Secure(KEY.public_key())).image(holding).unwrap()
}

#[test]
fn secure_and_open_modules_share_a_delta_and_then_hold_it() {
    let code = firmware(8000, 1);
    let (old, new) = (release(&code), release(&grown(&code)));
    let mut rack = Rack::new([secure(1, &old), secure(2, &old), module(3).image(&old).unwrap()]);
    for action in [Action::Flashed, Action::AlreadyHeld] {
        for (index, outcome) in rack.flash_all(&[1, 2, 3], &new, &from(&old)).iter().enumerate() {
            assert_eq!(outcome.result.as_ref().map(|update| update.action), Ok(action));
            rack.assert_runs(index, &new);
        }
        assert!(rack.stream_frames() < 400, "{}", rack.stream_frames());
    }
}

#[test]
fn an_interrupted_update_is_finished_with_a_warning_that_the_device_is_unknown() {
    let new = release(&firmware(8000, 2));
    let mut rack = Rack::new([secure(1, &release(&firmware(900, 1)))]);
    rack.cancel_flash(&new, &Options::default(), (Stage::Writing, 50));
    let outcome = rack.flash_all(&[1], &new, &Options::default()).remove(0);
    assert_eq!(outcome.warnings, [Warning::DeviceUnchecked("MiHV".into())]);
    rack.assert_runs(0, &new);
}

#[test]
fn what_a_secure_bootloader_refuses_leaves_the_old_application_running() {
    let code = firmware(900, 2);
    let forged = signed(&code, Chip::At90can64, "MiHV", &PrivateKey::generate().unwrap());
    for (image, options, cause) in [
        (&code, Options::default(), Cause::UnsignedImage),
        (&forged, Options::default(), Cause::SignatureRefused),
        (&release(&code), by(Protocol::Block), Cause::LacksProtocol(Protocol::Block)),
    ] {
        let mut rack = Rack::new([secure(1, &release(&firmware(900, 1)))]);
        let error = rack.flash(image, &options).unwrap_err();
        assert_eq!((error.cause, error.state), (cause, Some(ModuleState::Restarted)));
        rack.assert_restarted_unchanged(0);
    }
}

#[test]
fn a_signature_check_can_be_cancelled() {
    let mut rack = Rack::new([secure(1, &release(&firmware(900, 1)))]);
    let new = release(&firmware(900, 2));
    let error = rack.cancel_flash(&new, &Options::default(), (Stage::CheckingSignature, 30));
    assert_eq!(error.state, Some(ModuleState::Restarted));
    rack.assert_restarted_unchanged(0);
}

#[test]
fn an_image_for_another_chip_or_device_is_refused_before_the_module_is_stopped() {
    for (chip, device) in [(Chip::At90can128, "MiHV"), (Chip::At90can64, "BATC")] {
        let mut rack = Rack::new([module(1).quirk(Quirk::TellsChip)]);
        let image = signed(&firmware(900, 1), chip, device, &KEY);
        assert_eq!(rack.flash(&image, &Options::default()).unwrap_err().blame(), Blame::Image);
        rack.assert_never_stopped(0);
    }
}

#[test]
fn a_blank_secure_module_that_refuses_a_key_is_not_said_to_be_startable() {
    let forged =
        signed(&firmware(900, 2), Chip::At90can64, "MiHV", &PrivateKey::generate().unwrap());
    let mut rack =
        Rack::new([module(1).bootloader(BootloaderKind::Secure(KEY.public_key())).flash(&[])]);
    let error = rack.flash(&forged, &Options::default()).unwrap_err();
    assert_eq!(
        (error.cause, error.state),
        (Cause::SignatureRefused, Some(ModuleState::NoApplication))
    );
}

#[test]
fn a_secure_module_goes_back_to_its_signed_application_and_takes_no_eeprom() {
    let (old, code) = (release(&firmware(900, 1)), firmware(900, 2));
    let mut rack = Rack::new([secure(1, &old).quirk_of(&code, Quirk::Silent)]);
    let error = rack.flash(&release(&code), &crate::trials::on_trial()).unwrap_err();
    assert_eq!(error.state, Some(ModuleState::RolledBack), "{error}");
    rack.assert_runs(0, &old);

    let backup = rack.module(0).eeprom().to_vec();
    let error = rack.flasher().restore_eeprom(node(1), &backup, false, |_| Ok(())).unwrap_err();
    assert_eq!((error.cause, error.state), (Cause::SecureEeprom, Some(ModuleState::Restarted)));
}

#[test]
fn a_lower_counter_is_refused_and_a_trial_across_a_raise_is_warned_of() {
    let counted = |counter| {
        let request =
            firmware(900, counter as u64).signing_request(Chip::At90can64, "MiHV", "1.0").unwrap();
        let sealed = request.with_counter(counter).unwrap().sign(&KEY).unwrap();
        Image::from_flash(sealed.body()).with_trailer(Chip::At90can64, sealed.trailer())
    };
    // The counter's page lies beyond the image.
    let assert_holds = |rack: &Rack, counter| {
        let sealed = counted(counter).seal(Chip::At90can64).unwrap();
        assert!(rack.module(0).application_section().starts_with(sealed.body()));
        assert_eq!(rack.module(0).running(), elmbflash_simulator::Running::Application);
    };
    let mut rack = Rack::new([secure(1, &counted(3)).anti_rollback()]);
    let error = rack.flash(&counted(2), &Options::default()).unwrap_err();
    assert_eq!(error.cause, Cause::Downgrade { image: 2, least: 3 });
    assert_eq!(error.state, Some(ModuleState::Restarted));
    assert_holds(&rack, 3);

    let outcome = rack.flash_all(&[1], &counted(4), &crate::trials::on_trial()).remove(0);
    assert_eq!(outcome.warnings, [Warning::CounterRises { from: 3, to: 4 }]);
    assert_holds(&rack, 4);
}
