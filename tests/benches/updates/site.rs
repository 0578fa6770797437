//! The jobs on a whole site: buses of 32 listed modules, of which a tenth are absent.

use std::fs;
use std::path::Path;
use std::time::Duration;

use elmbflash_images::{Image, parse_eeprom};
use elmbflash_protocol::NodeId;
use elmbflash_rollout::sites::{Audit, SiteBackup, SiteFile, SiteFileError, SiteModule, Status};
use elmbflash_rollout::{Fate, Rollout, Site};
use elmbflash_tests::Setup;
use elmbflash_tests::firmware::calibrated_eeprom;

use crate::firmware::Releases;
use crate::rack::Rack;
use crate::racks::Racks;
use crate::table::Row;
use crate::{FLEET, rollout, unrelated};

pub const FILE: &str = "site.toml";

/// The user's own images answer with another name than the benchmark's.
const ANY: &str = SiteModule::UNKNOWN_DEVICE;

/// The nodes of `verify`, and how many of them are there.
const VERIFIED: (usize, usize) = (27, 19);

fn is_present(bus: usize, node: NodeId) -> bool {
    !(bus * FLEET + usize::from(node.get())).is_multiple_of(10)
}

pub fn present(bus: usize) -> impl Iterator<Item = NodeId> {
    NodeId::all().take(FLEET).filter(move |&node| is_present(bus, node))
}

/// Writes a site file whose ports are the buses' numbers. On each bus, the modules take turns at the
/// two `images`.
pub fn write_file(folder: &Path, buses: usize, device: &str, images: [&Image; 2]) -> SiteFile {
    let write = |name: &str, text: String| {
        fs::write(folder.join(name), text).expect("a writable directory")
    };
    (0..2).for_each(|index| write(&format!("{index}.hex"), images[index].to_hex()));
    let module =
        |node| format!("{{ node = {node}, device = '{device}', image = '{}.hex' }},\n", node % 2);
    let modules = String::from_iter((1..=FLEET).map(module));
    let bus = |bus| format!("[[bus]]\nname = '{bus}'\nport = '{bus}'\nmodules = [\n{modules}]\n");
    write(FILE, format!("version = 1\n{}", String::from_iter((0..buses).map(bus))));
    SiteFile::read(&folder.join(FILE)).expect("a valid site file")
}

pub fn image_of(images: [&Image; 2], node: NodeId) -> &Image {
    images[usize::from(node.get() % 2)]
}

fn rack(setup: &Setup, bus: usize) -> Rack {
    Rack::at(&Setup { seed: setup.seed + bus as u64, ..setup.clone() }, present(bus))
}

fn number(bus: &str) -> usize {
    bus.parse().expect("a bus's number")
}

/// Every module that is present must get `status`.
pub fn run_audit(file: &SiteFile, site: &dyn Site, status: Status) {
    let report = Audit::new(file).expect("readable images").run(site);
    assert_eq!(report.findings().count(), file.buses.len() * FLEET);
    for (bus, finding) in report.findings() {
        let is_present = is_present(number(&bus.name), finding.node);
        assert_eq!(
            finding.status,
            if is_present { status } else { Status::Missing },
            "{finding:?}"
        );
    }
}

/// Gives each module that is present to `check`, with the EEPROM that was saved.
pub fn run_backup(file: &SiteFile, site: &dyn Site, check: impl Fn(NodeId, Vec<u8>)) {
    let folder = file.path.with_file_name("backup");
    let summary = SiteBackup::new(&file.buses, &folder).run(site, |_| true);
    for row in summary.expect("the backup begins").rows {
        assert_eq!(row.fate == Fate::Done, is_present(number(&row.bus), row.node), "{row:?}");
        if let Some(file) = row.eeprom {
            let content = fs::read(file).expect("the saved file");
            check(row.node, parse_eeprom("", &content).expect("an EEPROM"));
        }
    }
}

pub fn run_rollout(file: &SiteFile, site: &dyn Site) {
    let folder = file.path.with_file_name("record");
    let mut rollout =
        Rollout::of_site::<SiteFileError>(file, &folder, Ok).expect("readable images");
    (rollout.soak, rollout.no_test, rollout.accept.name) = (Duration::ZERO, true, true);
    let rows = rollout.run(site).expect("the rollout begins").rows;
    assert_eq!(rows.len(), file.buses.len() * FLEET);
    for row in rows {
        assert_eq!(row.fate == Fate::Done, is_present(number(&row.bus), row.node), "{row:?}");
    }
}

/// Does `job` on modules that hold `setup`'s application, and gives its emulated time.
fn time(
    setup: &Setup,
    buses: usize,
    (device, images): (&str, [&Image; 2]),
    check: &(dyn Fn(&Rack) + Sync),
    job: impl FnOnce(&SiteFile, &dyn Site),
) -> Duration {
    let folder = tempfile::tempdir().expect("a temporary directory");
    let build = |bus| rack(setup, bus);
    let site = Racks::new(&build, check);
    job(&write_file(folder.path(), buses, device, images), &site);
    site.elapsed()
}

pub fn audit(Releases { chip, new, .. }: &Releases, buses: usize) -> Vec<Row> {
    let setup = Setup::new(*chip).holding(new);
    let audit = time(&setup, buses, (ANY, [new; 2]), &|_| {}, |file, site| {
        run_audit(file, site, Status::Ok)
    });
    let nodes: Vec<_> = NodeId::all().take(VERIFIED.0).collect();
    let verify = Rack::new(&setup, VERIFIED.1).verify(&nodes, new);
    vec![
        Row::seconds("`verify`, 27 nodes, 8 absent", verify).at_most(10.0),
        Row::seconds(&format!("`audit`, {buses} buses"), audit).at_most(10.0),
    ]
}

pub fn backup(Releases { chip, new, .. }: &Releases, buses: usize) -> Vec<Row> {
    let is_right = |node, saved| assert!(saved == calibrated_eeprom(*chip, node), "a wrong backup");
    let (setup, runs_again) =
        (Setup::new(*chip).holding(new), |rack: &Rack| rack.assert_runs(|_| new));
    let time = time(&setup, buses, (ANY, [new; 2]), &runs_again, |file, site| {
        run_backup(file, site, is_right)
    });
    vec![Row::seconds(&format!("`backup`, {buses} buses"), time).at_most(25.0)]
}

pub fn roll_out(releases: &Releases, buses: usize) -> Vec<Row> {
    let (setup, images) = (unrelated(releases), [&releases.old, &releases.new]);
    let one = rollout::time(&setup, &releases.new, 1, FLEET).emulated;
    let is_updated = |rack: &Rack| rack.assert_runs(|node| image_of(images, node));
    let all = time(&setup, buses, ("Demo", images), &is_updated, run_rollout);
    let case = format!("`rollout --site`, {buses} buses, two images");
    vec![Row::ratio(&case, all, one, "× one bus").at_most(1.6)]
}
