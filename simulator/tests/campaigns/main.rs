//! Attempts to break the promise in docs/safety.md, with the real flasher against the bootloader's
//! real logic. The ignored tests are the long forms. `SEED=n` repeats one run of a seeded campaign,
//! and prints its frames.

mod bus;
mod case;
mod chip;
mod counter;
mod handover;
mod lengths;
mod master;
mod power;
mod rig;
mod scenario;
mod secure;
mod truth;
mod twins;

use std::sync::Mutex;
use std::thread;

/// The seeds of a campaign of `runs`, or the one that `SEED` names.
fn seeds(runs: u64) -> Vec<u64> {
    chosen_seed().map_or(0..runs, |seed| seed..seed + 1).collect()
}

fn chosen_seed() -> Option<u64> {
    std::env::var("SEED").ok().map(|seed| seed.parse().expect("a number in SEED"))
}

/// Maps on every core, in order.
fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let (queue, done) = (Mutex::new(items.iter().enumerate()), Mutex::new(Vec::new()));
    let next = || queue.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some((index, item)) = next() {
                    let result = work(item);
                    done.lock().unwrap().push((index, result));
                }
            });
        }
    });
    let mut done = done.into_inner().unwrap();
    done.sort_by_key(|&(index, _)| index);
    done.into_iter().map(|(_, result)| result).collect()
}
