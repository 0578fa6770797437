//! The secure bootloader that also refuses an image below its security counter.
#![no_std]
#![no_main]

use elmbflash_at90can::{At90can, emit_entry, run};
use elmbflash_bootloader::Bootloader;

#[unsafe(no_mangle)]
extern "C" fn main() -> ! {
    emit_entry::<{ elmbflash_protocol::settings::KEY_SIZE }>();
    static mut BOOTLOADER: Bootloader<At90can<true, true>> = Bootloader::new(At90can::new());
    let bootloader = &raw mut BOOTLOADER;
    // SAFETY: `main` runs once, and nothing else can name the static.
    run(unsafe { &mut *bootloader })
}
