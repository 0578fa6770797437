//! What `flash --trial` does.

use std::fs;

use elmbflash_flasher::{Cause, Error, Options, Outcome};
use elmbflash_images::Image;
use elmbflash_rollout::Trial;
use elmbflash_simulator::{Port, Quirk};

use crate::field::*;
use crate::killing::kill_throughout;

/// A module's result, and the application in its backup.
type Tried = (Result<(), Error>, Option<Vec<u8>>);

fn try_out(field: &Field, ids: &[u8], from: Option<&Image>) -> Vec<Tried> {
    let (folder, image, mut outcomes) = (field.folder(), new(), Vec::new());
    fs::create_dir_all(&folder).unwrap();
    let mut trial = Trial::new(&folder, &field.names[0], &image, from).unwrap();
    trial.no_test = true;
    let (nodes, mut options): (Vec<_>, _) =
        (ids.iter().copied().map(node).collect(), Options::default());
    options.from = from;
    field.flasher_on(0, &mut |flasher| {
        outcomes = trial.run(flasher, &nodes, &options).unwrap_or_default()
    });
    let backup = |node| Some(section(&Image::read(trial.backup(node)?).ok()?));
    outcomes
        .into_iter()
        .map(|Outcome { node, result, .. }| (result.map(drop), backup(node)))
        .collect()
}

#[test]
fn the_first_module_that_is_changed_goes_alone_and_guards_the_others() {
    let field = Field::new([vec![module(2).image(&new()).unwrap(), module(3), module(4)]]);
    let calibration = field.lines[0].eeprom(1);
    (1..3).for_each(|index| field.lines[0].while_running(index, &new(), wipe_calibration));
    let results = try_out(&field, &[1, 2, 3, 4], None);
    let causes: Vec<_> =
        results.into_iter().map(|(result, _)| result.err().map(|it| it.cause)).collect();
    assert!(
        matches!(
            causes[..],
            [
                Some(Cause::NoAnswer),
                None,
                Some(Cause::TrialFailed { .. }),
                Some(Cause::FirstFailed(_))
            ]
        ),
        "{causes:?}"
    );
    assert!(field.lines[0].eeprom(1) == calibration && field.lines[0].was_never_stopped(2));
}

#[test]
fn a_repeated_trial_finds_its_first_backup_and_leaves_only_backups() {
    let make = || Field::new([vec![module(1)]]);
    kill_throughout(
        29,
        make,
        |field| try_out(field, &[1], None),
        |field| {
            let (result, _) = try_out(field, &[1], None).remove(0);
            assert_eq!(result, Ok(()));
            let held = |name: String| section(&Image::read(field.folder().join(name)).unwrap());
            let backups: Vec<_> = field.files("old-application").into_iter().map(held).collect();
            assert!(backups.contains(&section(&old())));
            assert!(backups.iter().all(|it| [section(&old()), section(&new())].contains(it)));
            assert_eq!(field.files("."), [""; 0]);
        },
    );
}

#[test]
fn after_a_kill_in_mid_write_a_bad_image_goes_back_to_the_first_backup_or_the_given_file() {
    for from in [None, Some(old())] {
        let mut field = Field::new([vec![module(1).quirk_of(&new(), Quirk::Hung)]]);
        field.lines[0].after_flash_operations(0, 2, |bus| bus.set_port(Port::Absent));
        try_out(&field, &[1], from.as_ref());
        field.plug_in();
        field.names[0] = "renamed".into();
        let (result, backup) = try_out(&field, &[1], from.as_ref()).remove(0);
        assert!(matches!(result.unwrap_err().cause, Cause::TrialFailed { obstacle: None, .. }));
        assert!(field.lines[0].runs(0, &old()));
        assert!(backup == from.is_none().then(|| section(&old())));
        assert_eq!(field.files("old-application").len(), usize::from(from.is_none()));
    }
}
