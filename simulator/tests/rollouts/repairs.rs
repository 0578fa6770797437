//! Modules that give the image's CRC, and do not hold the image.

use elmbflash_images::Image;
use elmbflash_protocol::crc16;
use elmbflash_rollout::Note;

use crate::field::*;

#[test]
fn a_flipped_bit_is_repaired_unless_the_supply_is_live() {
    let current = |id| module(id).image(&new()).unwrap();
    let field = Field::new([vec![current(1), current(2), current(3)]]);
    (0..2).for_each(|index| field.lines[0].module(index, |it| it.flash_mut()[300] ^= 4));
    field.lines[0].module(1, |module| module.set_voltage(900));
    let summary = field.roll_out();
    assert_eq!(fates(&summary), "DHH");
    let notes: Vec<_> = summary.rows.into_iter().map(|row| row.notes).collect();
    assert_eq!(notes, [vec![Note::Corrupt], vec![Note::FlashNotChecked], vec![]]);
    assert!(
        field.lines[0].runs(0, &new()) && (1..3).all(|it| field.lines[0].was_never_stopped(it))
    );
    assert_eq!([fates(&field.roll_out()), fates(&field.roll_back())], ["HHH", "L"]);
}

#[test]
fn a_release_that_differs_only_beyond_its_crc_is_rolled_out_once_and_back() {
    let mut flash = section(&old());
    flash[0x8000..0x8004].copy_from_slice(b"data");
    let (field, image) = (Field::new([vec![module(1), module(2)]]), Image::from_flash(&flash));
    for _ in 0..2 {
        assert_eq!(fates(&field.try_roll_out(&image).unwrap()), "DD");
        assert!(field.lines[0].module(1, |it| it.application_section().to_vec()) == flash);
        assert_eq!(fates(&field.try_roll_out(&image).unwrap()), "HH");
        assert_eq!([fates(&field.roll_back()), fates(&field.roll_back())], ["DD", "HH"]);
        assert!(field.lines[0].runs(1, &old()));
    }
}

#[test]
fn a_release_with_the_same_crc_needs_reflash() {
    // Adding the CRC's own polynomial leaves the CRC as it is.
    let mut code = old().bytes().to_vec();
    code[100..103].iter_mut().zip([0x01, 0x10, 0x21]).for_each(|(byte, term)| *byte ^= term);
    assert_eq!(crc16(&code), crc16(old().bytes()));
    let (mut field, image) = (Field::new([vec![module(1), module(2)]]), Image::from_flash(&code));
    assert_eq!(fates(&field.try_roll_out(&image).unwrap()), "HH");
    field.tune = |rollout| rollout.reflash = true;
    assert_eq!(fates(&field.try_roll_out(&image).unwrap()), "DD");
    assert!(field.lines[0].runs(1, &image));
    assert_eq!(fates(&field.try_roll_out(&image).unwrap()), "HH");
    assert_eq!(fates(&field.roll_back()), "DD");
    assert!(field.lines[0].runs(1, &old()));
}

#[test]
fn a_first_module_whose_old_application_is_corrupt_proves_nothing() {
    let field = Field::new([(1..=4).map(module).collect()]);
    field.lines[0].module(0, |module| module.flash_mut()[300] ^= 4);
    assert_eq!(fates(&field.roll_out()), "DDDD");
    assert_eq!(field.take_batches(), [vec![1], vec![2], vec![3, 4]]);
}
