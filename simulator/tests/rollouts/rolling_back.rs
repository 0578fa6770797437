//! Each module gets its own old application, and no other module's.

use elmbflash_flasher::{Cause, Options};
use elmbflash_images::Image;
use elmbflash_protocol::{crc16, eeprom};
use elmbflash_rollout::{Ending, Fate, Reason};
use elmbflash_simulator::{Module, Port, ResetCause};

use crate::field::*;

pub fn replace_serial(module: &mut Module, serial: &[u8; 4]) {
    let record = [&serial[..], &crc16(serial).to_be_bytes(), b"V"].concat();
    module.eeprom_mut()[usize::from(eeprom::SERIAL_NUMBER)..][..7].copy_from_slice(&record);
    module.reset(ResetCause::PowerOn);
}

#[test]
fn each_gets_back_what_it_held_byte_for_byte() {
    let mut with_table = section(&firmware(4));
    with_table[0x8000..0x8004].copy_from_slice(b"data");
    let modules = vec![
        module(1),
        module(2).flash(firmware(3).bytes()),
        module(3).flash(&with_table),
        module(4).image(&new()).unwrap(),
    ];
    let field = Field::new([modules, vec![module(1).image(&firmware(5)).unwrap()]]);
    let places = [(0, 0), (0, 1), (0, 2), (0, 3), (1, 0)];
    let memories = || {
        let both = |it: &mut Module| (it.application_section().to_vec(), it.eeprom().to_vec());
        places.map(|(bus, index)| field.lines[bus].module(index, both))
    };
    let before = memories();
    assert_eq!(fates(&field.roll_out()), "DDDHD");
    assert_eq!(fates(&field.roll_back()), "DDDD");
    assert!(memories() == before);
    assert!(field.lines[0].was_never_stopped(3));
    assert_eq!(field.text("report.md").matches("| rolled back |").count(), 4);
    assert_eq!(fates(&field.roll_back()), "HHHH");
    assert_eq!(fates(&field.roll_out()), "DDDHD");
}

#[test]
fn another_module_in_its_place_is_refused() {
    let field = Field::new([vec![module(1), module(2)]]);
    field.roll_out();
    field.lines[0].module(0, |module| replace_serial(module, b"X999"));
    let summary = field.roll_back();
    assert_eq!(fates(&summary), "FD");
    assert!(matches!(error(&summary, 0).cause, Cause::OtherModule { .. }));
    assert!(field.lines[0].runs(0, &new()));
}

pub fn with_the_second_half_written() -> Field {
    let field = Field::new([vec![module(1), module(2)]]);
    field.lines[0].after_flash_operations(1, 2, |bus| bus.set_port(Port::Absent));
    assert_eq!(fates(&field.roll_out()), "DF");
    field.wait(std::time::Duration::from_secs(1));
    field.plug_in();
    assert!(field.lines[0].module(1, |module| module.application_section().ends_with(&[0; 3])));
    field
}

#[test]
fn a_half_written_stranger_is_not_finished_in_a_modules_place() {
    let field = with_the_second_half_written();
    field.lines[0].module(1, |module| replace_serial(module, b"X999"));
    let operations = field.lines[0].module(1, |module| module.flash_operations());
    let summary = field.roll_out();
    assert!(matches!(error(&summary, 1).cause, Cause::OtherModule { .. }));
    assert_eq!(fates(&field.roll_back()), "DF");
    assert_eq!(field.lines[0].module(1, |module| module.flash_operations()), operations);
}

#[test]
fn a_half_written_module_is_known_by_its_serial_number_at_another_place() {
    let mut field = with_the_second_half_written();
    field.names[0] = "renamed".into();
    field.lines[0].module(1, |module| {
        module.eeprom_mut()[usize::from(eeprom::NODE_ID)] = 40;
        module.reset(ResetCause::PowerOn);
    });
    assert_eq!(fates(&field.roll_out()), "HD");
    assert_eq!(fates(&field.roll_back()), "DD");
    assert!((0..2).all(|index| field.lines[0].runs(index, &old())));
}

#[test]
fn named_buses_replace_the_recorded_ones() {
    let other = module(1).image(&firmware(3)).unwrap();
    let mut field = Field::new([vec![module(1)], vec![other]]);
    field.roll_out();
    let summary = field.roll_back_on(field.addresses()[1..].into()).unwrap();
    assert_eq!(summary.rows[1].fate, Fate::LeftOut(Reason::OtherBus));
    assert!(field.lines[0].runs(0, &new()) && field.lines[1].runs(0, &firmware(3)));

    field.names = vec!["first".into(), "second".into()];
    assert_eq!(field.roll_back().dead_buses.len(), 2);
    assert_eq!(fates(&field.roll_back_on(field.addresses()).unwrap()), "DH");
    assert!(field.lines[0].runs(0, &old()));
}

#[test]
fn a_live_supply_refuses_a_rollback_too() {
    let field = Field::new([vec![module(1), module(2)]]);
    field.roll_out();
    field.lines[0].module(1, |module| module.set_voltage(60));
    assert_eq!(field.roll_back().ending, Ending::Live);
    assert!(field.lines[0].runs(0, &new()));
    assert_eq!(field.lines[0].module(1, |module| module.voltage()), 60);
}

#[test]
fn an_application_that_came_since_is_kept_beside_the_first_backup() {
    for goes_on_first in [false, true] {
        let field = Field::new([vec![module(1)]]);
        field.roll_out();
        field.flasher_on(0, &mut |flasher| {
            flasher.flash(&[node(1)], &firmware(3), &Options::default()).unwrap();
        });
        if goes_on_first {
            assert_eq!(fates(&field.roll_out()), "D");
        }
        assert_eq!(fates(&field.roll_back()), "D");
        assert!(field.lines[0].runs(0, &old()));
        let holds_it = |name: &String| {
            section(&Image::parse(name, field.text(name).as_bytes()).unwrap())
                == section(&firmware(3))
        };
        assert!(field.files("flash").iter().any(holds_it));
    }
}
