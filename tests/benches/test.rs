//! The time and the memory of a default `elmbflash test --from`, with the 46 kB application at
//! 4 MHz. The figures come from Linux's /proc.

#[path = "updates/firmware.rs"]
#[allow(dead_code, reason = "the other benchmark uses the rest")]
mod firmware;
#[path = "updates/table.rs"]
#[allow(dead_code, reason = "the other benchmark uses the rest")]
mod table;

use std::process::{ExitCode, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use elmbflash_protocol::Chip;
use elmbflash_tests::{CHIPS, elmbflash};

use firmware::Releases;
use table::{Row, Table};

/// Linux reports processor time in hundredths of a second.
const TICK: Duration = Duration::from_millis(10);

fn main() -> ExitCode {
    let mut table = Table::start(CHIPS.into_iter());
    table.print(CHIPS.into_iter().map(measure));
    table.verdict()
}

fn measure(chip: Chip) -> Vec<Row> {
    let (releases, folder) = (Releases::build(chip), tempfile::tempdir().expect("a folder"));
    for (name, image) in [("old.hex", &releases.old), ("new.hex", &releases.new)] {
        fs::write(folder.path().join(name), image.to_hex()).expect("room for an image");
    }
    let mut command = elmbflash();
    command.args(["test", "new.hex", "--from", "old.hex", "--chip", chip.name()]);
    command.current_dir(folder.path()).stdout(Stdio::null()).stderr(Stdio::null());

    let (began, processor_time) = (Instant::now(), childrens_processor_time());
    let mut child = command.spawn().expect("elmbflash starts");
    let mut kibibytes = 0;
    let status = loop {
        kibibytes = peak_memory(child.id()).unwrap_or(kibibytes);
        match child.try_wait().expect("our own child") {
            Some(status) => break status,
            None => thread::sleep(TICK),
        }
    };
    assert!(status.success(), "the benchmark's application does not pass its test: {status}");
    vec![
        Row::seconds("`test --from`, wall time", began.elapsed()).at_most(10.0),
        Row::seconds("its processor time", childrens_processor_time() - processor_time),
        Row::number("its peak memory", f64::from(kibibytes) * 1.024e-3, 1, "MB").at_most(50.0),
    ]
}

/// In KiB. It is `None` once the process has ended.
fn peak_memory(process: u32) -> Option<u32> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    line.split_whitespace().next()?.parse().ok()
}

fn childrens_processor_time() -> Duration {
    let stat = fs::read_to_string("/proc/self/stat").expect("Linux's /proc");
    let (_, fields) = stat.rsplit_once(") ").expect("the process's name");
    // These are cutime and cstime, fields 16 and 17 in proc(5).
    let ticks = fields.split(' ').skip(13).take(2).map(|it| it.parse::<u32>().expect("a count"));
    TICK * ticks.sum::<u32>()
}
