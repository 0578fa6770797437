//! What a process has used, as Linux's /proc tells it.

use std::fs;
use std::time::Duration;

/// /proc counts time in hundredths of a second on every architecture.
const TICK: Duration = Duration::from_millis(10);

/// The most memory that it has had resident, in bytes.
pub fn peak_memory(process: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let field = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Some(1024 * field?.trim().parse::<u64>().ok()?)
}

/// The processor time that this process's threads have spent outside the kernel.
pub fn user_time() -> Duration {
    let stat = fs::read_to_string("/proc/self/stat").expect("Linux's /proc");
    // It is the twelfth field after the program's name, which may hold spaces.
    let ticks = stat.rsplit(')').next().and_then(|fields| fields.split_whitespace().nth(11));
    TICK * ticks.and_then(|ticks| ticks.parse().ok()).expect("the format of /proc")
}
