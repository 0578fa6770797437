//! The benchmark: see docs/performance.md. It prints Markdown tables, and fails if it misses a
//! target.
//!
//! ```text
//! cargo bench -p elmbflash-tests --bench updates [-- [--only PARTS] [--chip CHIP] [--buses N] [OLD NEW]]
//! ```

mod firmware;
mod packing;
mod process;
mod python_can;
mod rack;
mod racks;
mod rollout;
mod scale;
mod site;
mod table;

use std::process::ExitCode;
use std::time::Duration;

use elmbflash_flasher::{Options, Protocol};
use elmbflash_images::{Image, PrivateKey};
use elmbflash_protocol::{Chip, PAGE_SIZE, stream};
use elmbflash_tests::firmware::padded_demo;
use elmbflash_tests::{CHIPS, Setup};

use firmware::Releases;
use rack::{Rack, update_by_process};
use table::{Row, Table};

type Part = (&'static str, fn(&Releases) -> Vec<Row>);

/// The host's part comes first, while the process's peak memory is still the packer's.
const PARTS: [Part; 13] = [
    ("host", host),
    ("single", single),
    ("fast", fast),
    ("signed", signed),
    ("read", read),
    ("process", by_process),
    ("python-can", |releases| python_can::rows(&unrelated(releases), &releases.new)),
    ("fleet", fleet),
    ("full-bus", full_bus),
    ("rollout", rollout),
    ("memory", memory),
    ("quick-backup", quick_backup),
    ("elmb", elmb),
];

/// These take the number of buses.
type SitePart = (&'static str, fn(&Releases, usize) -> Vec<Row>);

const SITE_PARTS: [SitePart; 4] = [
    ("audit", site::audit),
    ("backup", site::backup),
    ("site-rollout", site::roll_out),
    ("scale", scale::rows),
];

const FLEET: usize = 32;
const SITE_BUSES: usize = 12;
const ORIGINALS: usize = 8;
const FULL_BUS: usize = 127;
const LOSS: f64 = 0.001;
const READ_LOSS: f64 = 0.002;
const LOSS_SEEDS: [u64; 3] = [1, 2, 3];
const SRAM: f64 = 4096.0;
/// The datasheet's longest erase and longest write, as emulated.
const PAGE_TIME: Duration = Duration::from_micros(2 * 4500);

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|a| a != "--bench").collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    if let [scale::HOST_OPTION, folder] = arguments[..] {
        return scale::host(folder.as_ref());
    }
    let Some(Choice { only, releases, buses }) = Choice::parse(&arguments) else {
        let names = Vec::from_iter(part_names()).join(",");
        eprintln!("usage: [--only {names}] [--chip CHIP] [--buses N] [OLD NEW]");
        eprintln!("OLD and NEW are two images that fit behind the demo");
        return ExitCode::from(2);
    };

    let mut table = Table::start(releases.iter().map(|releases| releases.chip));
    table.print(releases.iter().map(sizes));
    for (_, part) in PARTS.iter().filter(|(name, _)| only.contains(name)) {
        table.print(releases.iter().map(part));
    }
    for (_, part) in SITE_PARTS.iter().filter(|(name, _)| only.contains(name)) {
        table.print(releases.iter().map(|releases| part(releases, buses)));
    }
    table.verdict()
}

fn part_names() -> impl Iterator<Item = &'static str> {
    PARTS.map(|(name, _)| name).into_iter().chain(SITE_PARTS.map(|(name, _)| name))
}

/// What the arguments ask for.
struct Choice<'a> {
    only: Vec<&'a str>,
    releases: Vec<Releases>,
    buses: usize,
}

impl<'a> Choice<'a> {
    fn parse(mut arguments: &[&'a str]) -> Option<Self> {
        let (mut only, mut chips, mut buses) =
            (Vec::from_iter(part_names()), CHIPS.to_vec(), SITE_BUSES);
        while let [option @ ("--only" | "--chip" | "--buses"), value, rest @ ..] = arguments {
            match *option {
                "--only" => only = value.split(',').collect(),
                "--chip" => chips.retain(|chip| chip.name().eq_ignore_ascii_case(value)),
                _ => buses = value.parse().ok().filter(|&buses| buses > 0)?,
            }
            arguments = rest;
        }
        let mut releases: Vec<_> = match *arguments {
            [] => chips.into_iter().map(Releases::build).collect(),
            [old, new] => chips.into_iter().map(|chip| Releases::read(chip, [old, new])).collect(),
            _ => return None,
        };
        releases.retain(Releases::fits);
        let is_known = only.iter().all(|name| part_names().any(|known| known == *name));
        (is_known && !releases.is_empty()).then_some(Self { only, releases, buses })
    }
}

/// W: the image's bytes in back-to-back frames of eight, without stuff bits.
fn wire_time(image: &Image) -> Duration {
    Duration::from_secs_f64(image.bytes().len() as f64 / 8.0 * 111.0 / 125e3)
}

/// A module that holds the demo and then noise, as long as the new image, so that every page has to
/// be sent, erased and written.
fn unrelated(Releases { chip, new, .. }: &Releases) -> Setup {
    Setup::new(*chip).holding(&padded_demo(*chip, new.bytes().len() as u32, 1))
}

fn by(protocol: Protocol) -> Options<'static> {
    let mut options = Options::default();
    options.protocol = Some(protocol);
    options
}

fn sizes(Releases { new, .. }: &Releases) -> Vec<Row> {
    vec![
        Row::number("Image", new.bytes().len() as f64, 0, "bytes"),
        Row::seconds("Wire time W", wire_time(new)),
    ]
}

fn host(releases: &Releases) -> Vec<Row> {
    let Releases { old, new, .. } = releases;
    let lz4 = packing::lz4_fraction(new);
    let [full, delta] = packing::large_image_times(releases);
    let memory = process::peak_memory(std::process::id()).expect("Linux's /proc");
    vec![
        Row::number("`lz4 -12` packs it to", lz4, 3, ""),
        Row::number("p", packing::fraction(new, None), 3, "").within("lz4 + 0.03", lz4 + 0.03),
        Row::number("p with `--from`", packing::fraction(new, Some(old)), 3, ""),
        Row::seconds("Host: pack 120 KiB", full).at_most(1.0),
        Row::seconds("Host: pack 120 KiB with `--from`", delta).at_most(1.0),
        Row::number("Host: peak memory", memory as f64 / 1e6, 0, "MB").at_most(50.0),
    ]
}

/// The three cases for one module, given how to run an update.
fn one_module(
    releases: &Releases,
    suffix: &str,
    update: impl Fn(&Setup, Protocol, Option<&Image>) -> Duration,
) -> Vec<Row> {
    let Releases { chip, old, new } = releases;
    let row = |case: &str, time| Row::ratio(&format!("{case}{suffix}"), time, wire_time(new), "W");
    let stream_target = 1.2 * packing::fraction(new, None) + 0.2;
    let (unrelated, related) = (unrelated(releases), Setup::new(*chip).holding(old));
    vec![
        row("block", update(&unrelated, Protocol::Block, None)).at_most(1.4),
        row("stream", update(&unrelated, Protocol::Stream, None))
            .within("1.2 p + 0.2", stream_target),
        row("stream with `--from`", update(&related, Protocol::Stream, Some(old))).at_most(0.7),
    ]
}

fn single(releases: &Releases) -> Vec<Row> {
    one_module(releases, "", |setup, protocol, old| {
        let mut options = by(protocol);
        options.from = old;
        Rack::new(setup, 1).update(&releases.new, &options)
    })
}

fn by_process(releases: &Releases) -> Vec<Row> {
    one_module(releases, ", by the process", |setup, protocol, old| {
        update_by_process(setup, &releases.new, old, &protocol.to_string())
    })
}

fn elmb(releases: &Releases) -> Vec<Row> {
    let time = Rack::new(&unrelated(releases), 1).update(&releases.new, &by(Protocol::Elmb));
    vec![Row::ratio("elmb", time, wire_time(&releases.new), "W")]
}

fn fast(releases: &Releases) -> Vec<Row> {
    let setup = unrelated(releases).at(16_000_000, 1_000_000);
    let time = Rack::new(&setup, 1).update(&releases.new, &Options::default());
    let flash_time = PAGE_TIME * releases.new.bytes().len().div_ceil(PAGE_SIZE) as u32;
    vec![Row::ratio("16 MHz, 1 Mbit/s", time, flash_time, "× the flash").at_most(1.4)]
}

fn read(Releases { chip, new, .. }: &Releases) -> Vec<Row> {
    let setup = Setup::new(*chip).holding(new);
    let flash = |loss, seed| {
        Rack::new(&Setup { seed, ..setup.clone() }, 1).losing_both_ways(loss).read_flash(new)
    };
    let lossy = LOSS_SEEDS.map(|seed| flash(READ_LOSS, seed)).into_iter().max().expect("a seed");
    let eeprom_target = 0.6 * f64::from(chip.eeprom_size()) / 2048.0;
    vec![
        Row::ratio("read", flash(0.0, setup.seed), wire_time(new), "W").at_most(1.5),
        Row::ratio("read, losing 1 frame in 500", lossy, wire_time(new), "W").at_most(2.0),
        Row::seconds("read `--eeprom`: 2 and 4 KiB", Rack::new(&setup, 1).read_eeprom())
            .within("0.6 s for each 2 KiB", eeprom_target),
    ]
}

fn fleet(releases: &Releases) -> Vec<Row> {
    let setup = unrelated(releases);
    let update = |count, loss, seed| {
        let mut rack = Rack::new(&Setup { seed, ..setup.clone() }, count).losing(loss);
        rack.update(&releases.new, &Options::default())
    };
    let one = update(1, 0.0, setup.seed);
    let lossy = LOSS_SEEDS.map(|seed| update(FLEET, LOSS, seed)).into_iter().max();
    vec![
        Row::ratio("32 modules", update(FLEET, 0.0, setup.seed), one, "× one").at_most(1.5),
        Row::ratio("32 modules, each missing 1 in 1,000", lossy.expect("a seed"), one, "× one")
            .at_most(3.0),
    ]
}

fn full_bus(releases: &Releases) -> Vec<Row> {
    let [one, all] = [1, FULL_BUS].map(|count| {
        Rack::new(&unrelated(releases), count).update(&releases.new, &Options::default())
    });
    vec![Row::ratio("127 modules", all, one, "× one").at_most(2.0)]
}

fn rollout(releases: &Releases) -> Vec<Row> {
    let [one, four] =
        [1, 4].map(|buses| rollout::time(&unrelated(releases), &releases.new, buses, FLEET));
    // A tenth more than it took before the first module was compared.
    let target = if releases.chip == Chip::At90can64 { 41.5 } else { 53.5 };
    vec![
        Row::seconds("Rollout, 32 modules", one.emulated).at_most(target),
        Row::seconds("Host: its test on an emulated copy", one.testing),
        Row::ratio("Rollout, 4 buses of 32", four.emulated, one.emulated, "× one bus").at_most(1.2),
    ]
}

fn quick_backup(Releases { chip, old, new }: &Releases) -> Vec<Row> {
    // The samples weigh most beside a small image. A simulated module does not run it.
    let small = Image::from_flash(&new.bytes()[..3000]);
    let row = |case, new| {
        let requests = rollout::quick_backup(*chip, [old, new], ORIGINALS);
        Row::number(case, requests, 2, "× the least").at_most(1.1)
    };
    vec![row("`--quick-backup`, 8 modules", new), row("`--quick-backup`, 8 modules, 3 kB", &small)]
}

fn memory(releases: &Releases) -> Vec<Row> {
    let peak = rollout::memory(releases, 8) as f64 / 1e6;
    vec![Row::number("Rollout, 8 buses of 127: peak memory", peak, 0, "MB").at_most(100.0)]
}

fn signed(releases: &Releases) -> Vec<Row> {
    let key = PrivateKey::generate().expect("random numbers");
    let setup = unrelated(releases).with_watchdog_fused_on();
    let old = Image::from_flash(&setup.application[..releases.new.bytes().len()]);
    let sign = |image: &Image| {
        let request = image.signing_request(releases.chip, "Demo", "1");
        let signed = request.and_then(|request| request.sign(&key)).expect("room for a signature");
        Image::from_flash(signed.body())
    };

    let setup = Setup { key: Some(key.public_key()), ..setup }.holding(&sign(&old));
    let mut rack = Rack::new(&setup, 1);
    let (whole, check) = rack.update_and_watch(&sign(&releases.new), stream::DEFAULT_ID);
    let (memory, gap) = (rack.chip().bootloader_memory(), rack.chip().longest_watchdog_gap());
    let (stack, room) = (f64::from(memory.stack), SRAM - f64::from(memory.static_data));
    vec![
        Row::seconds("Signed: signature check", check).at_most(10.0),
        Row::seconds("Signed: whole update", whole).at_most(30.0),
        Row::seconds("Signed: longest between watchdog feeds", gap),
        Row::number("Signed: static data", memory.static_data.into(), 0, "bytes"),
        Row::number("Signed: deepest stack", stack, 0, "bytes").within("4,096 − static data", room),
    ]
}
