use elmbflash_images::ErrorKind::{NoResetVector, Setting};
use elmbflash_images::{BootloaderOptions, DrivenPin, ready_bootloader, ready_bootloader_with};
use elmbflash_protocol::Chip::{At90can64, At90can128, Atmega128};
use elmbflash_protocol::settings;
use rsa::BoxedUint;
use rsa::pkcs8::DecodePublicKey;
use rsa::traits::PublicKeyParts;

use crate::support::{KEY, refused};

#[test]
fn settings_are_filled_in() {
    for chip in [At90can64, At90can128] {
        let image = ready_bootloader(chip, 4_000_000, 125_000, None).unwrap().image;
        let boot = &image.bytes()[chip.boot_start().0 as usize..];
        // 16 quanta of 2 cycles: 1 + 7 + 6, the sample point, and 2.
        assert_eq!(boot[settings::BIT_TIMING as usize..][..3], [0x02, 0x2C, 0x1A]);
        assert_eq!(boot[settings::TIMER_COUNTS_PER_TICK as usize..][..2], 488u16.to_le_bytes());
        assert_eq!(image.ranges()[0].start, chip.boot_start());
        assert!(boot.len() <= 8192);
        refused(image.check(), NoResetVector, "it is a bootloader");
    }
}

#[test]
fn every_bit_rate_that_the_chip_can_do_follows_the_datasheet() {
    const CLOCK: u32 = 14_400_000;
    for cycles in (15..=2000).filter(|cycles| CLOCK.is_multiple_of(*cycles)) {
        let possible = (8..=25).any(|quanta| cycles % quanta == 0 && cycles / quanta <= 64);
        let ready = ready_bootloader(At90can64, CLOCK, CLOCK / cycles, None);
        assert_eq!(ready.is_ok(), possible, "{cycles} cycles");
        let Ok(ready) = ready else { continue };

        let [one, two, three] = ready.timing.registers().map(u32::from);
        let (prescaler, jump, propagation) = ((one >> 1) + 1, (two >> 5) + 1, (two >> 1 & 7) + 1);
        let (phase_1, phase_2) = ((three >> 1 & 7) + 1, (three >> 4) + 1);
        let quanta = 1 + propagation + phase_1 + phase_2;
        assert_eq!(prescaler * quanta, cycles);
        assert_eq!([one & 0x81, two & 0x91, three & 0x81], [0; 3], "reserved bits and SMP");
        assert!((8..=25).contains(&quanta) && (2..=phase_1).contains(&phase_2) && jump <= phase_2);
    }
}

#[test]
fn the_sample_point_is_as_near_to_seven_eighths_as_can_be() {
    let sample_point = |clock, bitrate| {
        ready_bootloader(At90can64, clock, bitrate, None).unwrap().timing.sample_point()
    };
    assert_eq!(sample_point(16_000_000, 500_000), 875);
    assert_eq!(sample_point(16_000_000, 1_000_000), 812);
    assert_eq!(sample_point(8_000_000, 1_000_000), 625);
    assert_eq!(sample_point(16_000_000, 10_000), 680);
}

#[test]
fn what_the_chip_cannot_do_is_refused_with_what_it_can() {
    let make = |clock, bitrate| ready_bootloader(At90can64, clock, bitrate, None);
    refused(make(4_000_000, 1_000_000), Setting, "10k, 20k, 50k, 100k, 125k, 250k, 500k");
    refused(make(11_059_200, 125_000), Setting, "11.0592 MHz");
    refused(make(16_000_000, 2_000_000), Setting, "1 Mbit/s");
    refused(make(16_000_000, 0), Setting, "bit rate");
    refused(make(20_000_000, 125_000), Setting, "16 MHz");
    refused(make(4, 125_000), Setting, "4MHz");
    refused(ready_bootloader(Atmega128, 4_000_000, 125_000, None), Setting, "ATmega128");
}

#[test]
fn the_key_goes_in_with_its_montgomery_constants() {
    let key = KEY.public_key();
    let image = ready_bootloader(At90can128, 4_000_000, 125_000, Some(&key)).unwrap().image;
    let at = |offset: u32| &image.bytes()[0x1_E000 + offset as usize..][..256];
    let number = |offset| BoxedUint::from_le_slice(at(offset), 2048).unwrap();

    let parts = rsa::PublicKey::from_public_key_pem(&key.to_pem()).unwrap();
    assert_eq!(number(settings::KEY_MODULUS), *parts.n().as_ref());
    assert_eq!(at(settings::KEY_MODULUS)[..4], key.id().to_le_bytes());
    assert_eq!(at(settings::KEY_INVERSE)[0].wrapping_mul(at(settings::KEY_MODULUS)[0]), 0xFF);
    let doubled =
        (0..4096).fold(BoxedUint::one_with_precision(2048), |x, _| x.double_mod(parts.n()));
    assert_eq!(number(settings::KEY_R_SQUARED), doubled);
}

#[test]
fn eesave_is_set_before_the_chip_erase() {
    let ready = ready_bootloader(At90can64, 4_000_000, 125_000, None).unwrap();
    assert_eq!(
        ready.avrdude_command("boot.hex"),
        "avrdude -c PROGRAMMER -p c64 -U hfuse:w:0x90:m && \
         avrdude -c PROGRAMMER -p c64 -U flash:w:boot.hex:i -U lock:w:0xEF:m"
    );
    assert!(ready.avrdude_command("my boot.hex").contains(['"', '\'']));
}

fn with(change: impl FnOnce(&mut BootloaderOptions)) -> BootloaderOptions {
    let mut options = BootloaderOptions::default();
    change(&mut options);
    options
}

#[test]
fn only_pins_that_the_chip_has_free_are_taken_and_each_once() {
    let pin = |text: &str| text.parse::<DrivenPin>();
    assert_eq!(pin("pg4=1").unwrap().to_string(), "PG4=high");
    for text in ["PG5=low", "PH0=low", "PA8=low", "PA10=low", "D7=low", "=low", "PÄ1=low"] {
        refused(pin(text), Setting, "no such pin");
    }
    for text in ["PD7", "PD7=", "PD7=on", ""] {
        refused(pin(text), Setting, "level");
    }
    for text in ["PD5=low", "PD6=high"] {
        refused(pin(text), Setting, "CAN controller");
    }
    let twice =
        with(|options| options.pins = ["PD7=low", "pd7=high"].map(|p| pin(p).unwrap()).into());
    refused(ready_bootloader_with(At90can64, 4_000_000, 125_000, None, &twice), Setting, "PD7");
}

#[test]
fn a_boards_high_fuse_changes_in_its_boot_bits_and_eesave_alone() {
    for (present, programmed, has_jtag) in
        [(0xD9, 0xD0, false), (0x99, 0x90, true), (0x0F, 0, true)]
    {
        let options = with(|options| options.high_fuse = Some(present));
        let ready = ready_bootloader_with(At90can64, 4_000_000, 125_000, None, &options).unwrap();
        assert_eq!((ready.high_fuse, ready.enables_jtag()), (programmed, has_jtag));
        assert!(ready.avrdude_command("b.hex").contains(&format!("hfuse:w:0x{programmed:02X}:m")));
    }
}

#[test]
fn anti_rollback_needs_a_key_and_every_build_leaves_64_bytes_spare() {
    let (key, counted) = (KEY.public_key(), with(|options| options.anti_rollback = true));
    for chip in [At90can64, At90can128] {
        let make = |key, options| ready_bootloader_with(chip, 4_000_000, 125_000, key, options);
        refused(make(None, &counted), Setting, "signed images");
        let plain = BootloaderOptions::default();
        for (key, options) in [(None, &plain), (Some(&key), &plain), (Some(&key), &counted)] {
            let ready = ready_bootloader_with(chip, 4_000_000, 125_000, key, options).unwrap();
            assert!(ready.image.size() <= 8192 - 64);
            let answers_stop = ready.image.bytes()[chip.boot_start().0 as usize..]
                .starts_with(&settings::ANSWERS_STOP);
            assert_eq!(answers_stop, key.is_none());
        }
    }
}
