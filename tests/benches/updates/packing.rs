//! What the host's packer achieves, and what it costs.

use std::process::Command;
use std::time::{Duration, Instant};

use elmbflash_images::{Image, KnownFlash, Stream};

use crate::firmware::Releases;

const LARGE: usize = 120 * 1024;

/// The stream's size, record headers included, as a fraction of the image's.
pub fn fraction(new: &Image, old: Option<&Image>) -> f64 {
    let known = old.map_or_else(KnownFlash::unknown, |old| KnownFlash::holding(old.bytes()));
    Stream::pack(&[], new.bytes(), &known, &[]).size() as f64 / new.bytes().len() as f64
}

/// The same for `lz4 -12`.
pub fn lz4_fraction(image: &Image) -> f64 {
    let file = tempfile::NamedTempFile::new().expect("a temporary file");
    std::fs::write(&file, image.bytes()).expect("a writable file");
    let output = Command::new("lz4").args(["-12", "-c"]).arg(file.path()).output();
    let output = output.expect("lz4 is installed");
    assert!(output.status.success(), "lz4 failed");
    output.stdout.len() as f64 / image.bytes().len() as f64
}

/// The time to pack 120 KiB in full, and as a delta: the median of five runs each.
pub fn large_image_times(releases: &Releases) -> [Duration; 2] {
    let [old, new] = [&releases.old, &releases.new].map(enlarge);
    [KnownFlash::unknown(), KnownFlash::holding(&old)].map(|known| {
        let mut times = [(); 5].map(|()| {
            let began = Instant::now();
            std::hint::black_box(Stream::pack(&[], &new, &known, &[]).frames(0));
            began.elapsed()
        });
        times.sort();
        times[2]
    })
}

/// Each copy has other byte values, so it is as hard to pack as the first and no help to the next.
fn enlarge(image: &Image) -> Vec<u8> {
    let copy = |number: u8| image.bytes().iter().map(move |byte| byte ^ number.wrapping_mul(0x35));
    (0..=u8::MAX).flat_map(copy).take(LARGE).collect()
}
