//! Today's flasher with the first release's bootloaders, and that release's flasher with today's.

use elmbflash_flasher::{Flasher, Protocol};
use elmbflash_images::Image;
use elmbflash_protocol::{Chip, settings};
use elmbflash_tests::firmware::{self, repository};
use elmbflash_tests::{CHIPS, Setup};

use crate::host::*;

#[test]
fn the_fixtures_are_the_released_files_with_their_settings_filled_in() {
    for (chip, secure) in CHIPS.into_iter().flat_map(|chip| [(chip, false), (chip, true)]) {
        let (kind, name) = (if secure { "secure-" } else { "" }, chip.name().to_lowercase());
        let path = format!("tests/firmware/released/prebuilt/{kind}bootloader-{name}.hex");
        let code = (chip.boot_start().0 + settings::pins(secure)) as usize;
        let ready = firmware::released_bootloader(chip, secure);
        assert!(Image::read(repository(&path)).unwrap().bytes()[code..] == ready.bytes()[code..]);
    }
}

#[test]
fn every_protocol_updates_the_released_bootloaders() {
    for setup in released_bootloaders().map(|setup| setup.at(4_000_000, 500_000)) {
        for protocol in PROTOCOLS {
            if setup.key.is_none() || protocol == Protocol::Stream {
                let new = suited(&setup, firmware::extended_demo(setup.chip, 300, 1));
                assert_updates(&mut in_application(&setup), &new, &options(protocol));
            }
        }
    }
}

#[test]
fn a_released_bootloader_is_backed_up_without_bursts() {
    let setup = Setup::new(Chip::At90can64).at(4_000_000, 500_000).with_demo();
    let mut rig = in_application(&Setup { first_release: true, ..setup.clone() });
    rig.forget_frames();
    let flash = Flasher::new(&mut rig.bus).read_flash(setup.node).unwrap();
    let eeprom = Flasher::new(&mut rig.bus).read_eeprom(setup.node).unwrap();
    assert!(flash.bytes == firmware::demo(setup.chip).seal(setup.chip).unwrap().body());
    assert!(eeprom.bytes == rig.chip().eeprom());
    assert!(rig.chip().is_in_application());
}
