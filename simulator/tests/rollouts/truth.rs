//! Random sites with random troubles: each row, and the journal, must say what is so.

use elmbflash_flasher::ModuleState;
use elmbflash_rollout::Fate;
use elmbflash_simulator::{Faults, Quirk};
use fastrand::Rng;

use crate::field::*;

const BUSES: usize = 2;
const MODULES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    None,
    Current,
    Corrupt,
    Waiting,
    Missing,
    Stranger,
    Live,
    Hangs,
    Renamed,
    StartsLive,
}

fn play(seed: u64) {
    use Trouble::*;
    let mut rng = Rng::with_seed(seed);
    let all = [
        None, None, None, None, Current, Corrupt, Waiting, Missing, Stranger, Live, Hangs, Renamed,
        StartsLive,
    ];
    let cases: Vec<_> =
        (0..BUSES * usize::from(MODULES)).map(|_| (rng.choice(all).unwrap(), rng.bool())).collect();
    let image = |is_supply| if is_supply { new() } else { other_new() };
    let device = |is_supply| if is_supply { "MiHV" } else { "BATC" };
    let build = |(id, &(trouble, is_supply)): (u8, &(Trouble, bool))| {
        let (module, image) = (module(id).name(device(is_supply)), image(is_supply));
        match trouble {
            Current | Corrupt => module.image(&image).unwrap(),
            Waiting => module.flash(&[]),
            Stranger => module.name("ELMB"),
            Hangs => module.quirk_of(&image, Quirk::Hung),
            Renamed => module.quirk_of(&image, Quirk::Renamed),
            StartsLive => module.quirk_of(&image, Quirk::StartsLive),
            _ => module,
        }
    };
    let racks = || cases.chunks(MODULES.into());
    let mut field = Field::new(racks().map(|rack| (1..).zip(rack).map(build).collect()));
    let places =
        || (0..cases.len()).map(|it| (it / usize::from(MODULES), it % usize::from(MODULES)));
    for ((bus, index), &(trouble, _)) in places().zip(&cases) {
        field.lines[bus].module(index, move |module| match trouble {
            Corrupt => module.flash_mut()[200] ^= 1,
            Missing => module.power_off(),
            Live => module.set_voltage(900),
            _ => {}
        });
    }
    let loss = rng.choice([0.0, 0.002]).unwrap();
    field.lines.iter().for_each(|line| line.with(|rack| rack.bus.set_faults(Faults::loss(loss))));
    field.care.batch = rng.choice(["", "1", "40%"]).unwrap().parse().ok();
    field.care.limit = rng.usize(0..8).try_into().ok();
    // With a hook, a live supply does not refuse the whole plan.
    field.before = Some(|_, _| Ok(()));
    let eeproms: Vec<_> = places().map(|(bus, index)| field.lines[bus].eeprom(index)).collect();
    let entries = |rack: &[(Trouble, bool)]| {
        (1..).zip(rack).map(|(id, it)| listed(device(it.1), [id])).collect()
    };
    let lists: Vec<String> = racks().map(entries).collect();

    let summary = field.roll_out_site(&[&lists[0], &lists[1]]);
    assert_eq!(summary.rows.len(), cases.len());
    let batches = field.batches.lock().unwrap().clone();
    let journal =
        if field.files("journal").is_empty() { Default::default() } else { field.journal() };
    for (((bus, index), row), (&(trouble, is_supply), eeprom)) in
        places().zip(&summary.rows).zip(cases.iter().zip(eeproms))
    {
        let (line, image) = (&field.lines[bus], image(is_supply));
        let is_untouched =
            line.module(index, |it| it.starts().is_empty() && it.flash_operations() == 0);
        let has_image =
            line.module(index, |it| it.application_section().to_vec()) == section(&image);
        let is_true = match &row.fate {
            Fate::Done => {
                line.runs(index, &image) && ![Hangs, Renamed, Stranger].contains(&trouble)
            }
            Fate::Holds => line.runs(index, &image) && is_untouched,
            Fate::Failed(error) => match error.state {
                Some(ModuleState::Untouched) => is_untouched,
                Some(ModuleState::RolledBack) => line.runs(index, &old()),
                Some(ModuleState::Written) => has_image,
                _ => false,
            },
            _ => is_untouched,
        };
        assert!(is_true && line.eeprom(index) == eeprom, "{trouble:?}: {row:?}");
        assert!(is_untouched || !(trouble == Live && is_supply), "a live supply was stopped");
        let mut hooked = batches.iter().flat_map(|batch| &batch.modules);
        assert!(is_untouched || hooked.any(|it| (&it.bus, it.node) == (&row.bus, row.node)));
        let mut recorded = journal["modules"].as_array().into_iter().flatten();
        match recorded.find(|it| it["bus"] == *row.bus && it["node"] == row.node.get()) {
            Some(entry) => assert!(
                entry["holds"] == "unknown" || (entry["holds"] == "new") == has_image,
                "{entry}"
            ),
            Option::None => assert!(is_untouched),
        }
    }
}

fn campaign(seeds: u64) {
    for seed in 0..seeds {
        assert!(std::panic::catch_unwind(|| play(seed)).is_ok(), "seed {seed}");
    }
}

#[test]
fn some_sites() {
    campaign(24);
}

#[test]
#[ignore = "takes minutes"]
fn many_sites() {
    campaign(1000);
}
