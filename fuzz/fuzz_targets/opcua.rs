//! No configuration upsets the import, and whatever it accepts makes a valid site file.
#![no_main]

use std::path::Path;

use elmbflash_rollout::sites::{SiteFile, import_opcua};

libfuzzer_sys::fuzz_target!(|content: &[u8]| {
    let Ok(import) = import_opcua(Path::new("config.xml"), content) else { return };
    let mut site = SiteFile::new(Path::new("site.toml"));
    site.buses = import.buses;
    assert_eq!(SiteFile::parse(&site.path, site.to_toml().as_bytes()).as_ref(), Ok(&site));
});
