//! Good and bad builds of tests/firmware/release.c, and what catches each bad one.

mod copies;
mod emulated;
mod release;
mod trials;
mod verdicts;
