//! An application that can be updated over CAN, and does nothing else yet.
#![no_std]
#![no_main]
#![feature(abi_avr_interrupt, asm_experimental_arch)]

mod can;
mod settings;

use elmbflash_kit::{Config, Kit};

const CONFIG: Config = Config::new(settings::DEVICE, settings::VERSION, settings::CLOCK);

#[unsafe(no_mangle)]
extern "C" fn main() -> ! {
    start_watchdog();
    let mut kit = Kit::start(CONFIG);
    can::start(settings::CAN_TIMING);
    // SAFETY: no critical section is under way.
    unsafe { avr_device::interrupt::enable() };
    loop {
        avr_device::asm::wdr();
        kit.poll(can::send, may_stop);
        // The application's own work goes here.
    }
}

/// Make the outputs safe here, or return `false` to refuse the update.
fn may_stop() -> bool {
    true
}

#[unsafe(export_name = "__vector_18")]
extern "avr-interrupt" fn can_interrupt() {
    while let Some(frame) = can::take() {
        if !elmbflash_kit::receive(&frame) {
            // The application's own frames arrive here.
        }
    }
}

/// A hang then ends within a second, and the bootloader is in reach again.
fn start_watchdog() {
    // SAFETY: touches WDTCR alone. It is assembly because the writes must be within four cycles.
    unsafe {
        core::arch::asm!("wdr", "sts 0x60, {}", "sts 0x60, {}", in(reg) 0x18u8, in(reg) 0x0Eu8);
    }
}

/// The watchdog ends this.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    avr_device::interrupt::disable();
    loop {
        avr_device::asm::nop();
    }
}
