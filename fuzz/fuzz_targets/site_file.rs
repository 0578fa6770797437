//! No site file upsets the parser, a mistake is on a line that exists, and a file that is accepted
//! reads the same after it has been written.
#![no_main]

use std::path::Path;

use elmbflash_rollout::sites::SiteFile;

libfuzzer_sys::fuzz_target!(|content: &[u8]| {
    let path = Path::new("site.toml");
    match SiteFile::parse(path, content) {
        Ok(site) => {
            let written = site.to_toml();
            let again = SiteFile::parse(path, written.as_bytes()).expect("what was written");
            assert_eq!(again.to_toml(), written);
            for bus in &site.buses {
                assert_eq!(site.buses.iter().filter(|it| it.is_at(&bus.port)).count(), 1);
                assert!(bus.modules.iter().all(|it| bus.module(it.node) == Some(it)));
            }
        }
        Err(error) => {
            let lines = content.iter().filter(|byte| b"\r\n".contains(byte)).count() + 1;
            assert!(error.line.is_none_or(|line| (1..=lines).contains(&line)), "{error}");
        }
    }
});
