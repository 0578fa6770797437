//! Links the bootloaders at the boot section, with their own start-up code.

fn main() {
    let large = std::env::var_os("CARGO_FEATURE_AT90CAN128").is_some();
    let boot_start = if large { 0x1_E000 } else { 0xE000 };
    for binary in ["bootloader", "secure-bootloader", "anti-rollback-bootloader", "verifier-test"] {
        println!("cargo::rustc-link-arg-bin={binary}=-nostartfiles");
        println!("cargo::rustc-link-arg-bin={binary}=-Wl,--section-start=.text={boot_start:#x}");
    }
    println!("cargo::rustc-link-arg-bins=-mrelax");
    println!("cargo::rerun-if-changed=build.rs");
}
