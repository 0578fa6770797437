//! `test` and `simulate --emulate`.
