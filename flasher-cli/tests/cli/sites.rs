//! The commands that work from a site file.
