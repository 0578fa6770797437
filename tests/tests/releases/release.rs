//! Builds tests/firmware/release.c.

use std::process::Command;

use elmbflash_images::Image;
use elmbflash_tests::firmware::repository;

/// One build, for the AT90CAN64.
pub struct Release {
    pub elf: Vec<u8>,
    pub image: Image,
}

impl Release {
    /// Each of `defines` is as after `-D`, such as `HANGS` or `AT_START=PORTB = 1`.
    pub fn build(defines: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let output = folder.path().join("release.elf");
        let compiled = Command::new("avr-gcc")
            .args(["-std=gnu99", "-Os", "-mmcu=at90can64"])
            .args(defines.iter().map(|define| format!("-D{define}")))
            .arg(repository("tests/firmware/release.c"))
            .arg("-o")
            .arg(&output)
            .output()
            .expect("avr-gcc is installed");
        assert!(compiled.status.success(), "{}", String::from_utf8_lossy(&compiled.stderr));
        let elf = std::fs::read(output).unwrap();
        Self { image: Image::parse("release.elf", &elf).unwrap(), elf }
    }
}
