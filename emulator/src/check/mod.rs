//! Runs an image on the emulated chip, and judges what it does.
