//! The time and memory that `elmbflash test` takes.

fn main() {}
