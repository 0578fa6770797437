//! Small test programs, built with avr-gcc.

use std::process::Command;

use elmbflash_images::Image;

/// `put` and `await_*` use r16.
const PRELUDE: &str = r"
#include <avr/io.h>
#define IO(register) _SFR_IO_ADDR(register)
.macro put address, value
    ldi r16, \value
    sts \address, r16
.endm
.macro await_set address, bit
1:  lds r16, \address
    sbrs r16, \bit
    rjmp 1b
.endm
.macro await_clear address, bit
1:  lds r16, \address
    sbrc r16, \bit
    rjmp 1b
.endm
.macro point address
    ldi r30, lo8(\address)
    ldi r31, hi8(\address)
.endm
.macro do_spm command
    put SPMCSR, \command
    spm
.endm
.macro stack
    put SPH, hi8(RAMEND)
    put SPL, lo8(RAMEND)
.endm
";

/// Assembles `source` with avr-gcc, and ends it with an endless loop. `$` separates statements, and
/// the macros above this function are at hand.
pub fn assemble(source: &str) -> Vec<u8> {
    build(
        "test.S",
        &format!("{PRELUDE}\n{}\n9: rjmp 9b\n", source.replace('$', "\n")),
        &["-nostdlib"],
    )
}

/// A C program for the AT90CAN128 that computes for ever, and uses no peripheral.
pub fn workload(optimisation: &str) -> Vec<u8> {
    build("test.c", include_str!("workload.c"), &["-std=gnu99", optimisation, "-lm"])
}

fn build(name: &str, source: &str, options: &[&str]) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let (input, output) = (directory.path().join(name), directory.path().join("test.elf"));
    std::fs::write(&input, source).unwrap();
    let status = Command::new("avr-gcc")
        .args(["-mmcu=at90can128", "-o"])
        .args([&output, &input])
        .args(options)
        .status()
        .expect("avr-gcc is installed");
    assert!(status.success(), "avr-gcc refuses: {source}");
    Image::read(output).unwrap().bytes().to_vec()
}
