//! Makes a chip from an application or from a whole-chip dump.
