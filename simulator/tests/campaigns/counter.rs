//! The security counter through every power cut of an update that raises it, and every second cut
//! in the repair of its page.

use std::time::Duration;

use elmbflash_flasher::{Flasher, Options};
use elmbflash_images::{Image, SealedImage};
use elmbflash_protocol::status::Fault;
use elmbflash_protocol::{Chip, object, sdo};
use elmbflash_simulator::{
    BootloaderKind, DeviceId, Module, Moment, PowerCut, Running, VirtualBus,
};

use crate::case::{CHIPS, KEY, compressible};
use crate::master;
use crate::rig::{BITRATE, NODE};

const OLD: u8 = 5;
const NEW: u8 = 9;

fn release(chip: Chip, counter: u8) -> SealedImage {
    let code = Image::from_flash(&compressible(700, counter.into()));
    let request = code.signing_request(chip, "MiHV", "1.0").unwrap();
    request.with_counter(counter).unwrap().sign(&KEY).unwrap()
}

struct Bench {
    bus: VirtualBus,
    id: DeviceId<Module>,
}

impl Bench {
    fn powering_up(chip: Chip, flash: &[u8], cut: Option<PowerCut>) -> Self {
        let builder = Module::builder(chip, NODE).flash(flash).anti_rollback();
        let mut module = builder.bootloader(BootloaderKind::Secure(KEY.public_key())).powering_up();
        module.plan_power_cut(cut);
        let mut bus = VirtualBus::new(BITRATE, 0);
        Self { id: bus.attach(module), bus }
    }

    fn module(&self) -> &Module {
        self.bus.device(self.id)
    }

    fn update(&mut self, image: &SealedImage) -> bool {
        let image = Image::from_flash(image.body());
        let outcomes = Flasher::new(&mut self.bus).flash(&[NODE], &image, &Options::default());
        outcomes.is_ok_and(|outcomes| outcomes[0].result.is_ok())
    }

    /// The flash, if the power has failed.
    fn remains(&self) -> Option<Vec<u8>> {
        let module = self.module();
        (module.running() == Running::Nothing).then(|| module.application_section().to_vec())
    }
}

fn cuts_in(operation: u64) -> impl Iterator<Item = Option<PowerCut>> {
    Moment::ALL.iter().map(move |&moment| Some(PowerCut { operation, moment, outage: None }))
}

/// Every flash that a cut in `work` can leave.
fn remains_of(chip: Chip, flash: &[u8], work: impl Fn(&mut Bench)) -> Vec<Vec<u8>> {
    let cut = |cut| {
        let mut bench = Bench::powering_up(chip, flash, cut);
        work(&mut bench);
        bench.remains()
    };
    (0..).flat_map(cuts_in).map_while(cut).collect()
}

#[test]
fn no_cut_lowers_it_or_raises_it_early() {
    for chip in CHIPS {
        let [below_old, old, below_new, new] =
            [OLD - 1, OLD, NEW - 1, NEW].map(|counter| release(chip, counter));
        let start = Image::from_flash(old.body()).with_trailer(chip, old.trailer());
        let first = remains_of(chip, start.bytes(), |bench| _ = bench.update(&new));
        let repair = |bench: &mut Bench| bench.bus.run_for(Duration::from_millis(200));
        let second: Vec<_> =
            first.iter().flat_map(|flash| remains_of(chip, flash, repair)).collect();
        assert!(!second.is_empty(), "no cut left the counter's page to be repaired");

        let mut raised = 0;
        for flash in first.iter().chain(&second) {
            let is_new = flash.starts_with(new.body()) && flash.ends_with(&new.trailer().0);
            let (counter, below) = if is_new { (NEW, &below_new) } else { (OLD, &below_old) };
            raised += usize::from(is_new);

            // The attacker does not wait for the bootloader's own check.
            let mut bench = Bench::powering_up(chip, flash, None);
            master::stream(&mut bench.bus, &below.signature_records().unwrap()).unwrap();
            let condition = master::wait_until_idle(&mut bench.bus).unwrap();
            assert_eq!(condition.fault, Some(Fault::Manifest));
            let request = master::request(sdo::UPLOAD, object::SECURITY_COUNTER, &[]);
            assert_eq!(master::ask(&mut bench.bus, request).unwrap()[0], counter);
            assert!(bench.update(if is_new { &new } else { &old }));
        }
        assert!(raised > 0 && raised < first.len() + second.len());
        println!("{chip}: {} first and {} second cuts", first.len(), second.len());
    }
}
