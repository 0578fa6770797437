//! Why a bus failed.

/// A failure of the adapter or the wire, as opposed to one of a module.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct BusError {
    cause: String,
    help: String,
}

impl BusError {
    /// `cause` says what happened, and `help` the command or check that mends it.
    pub fn new(cause: impl Into<String>, help: impl Into<String>) -> Self {
        Self { cause: cause.into(), help: help.into() }
    }

    /// For a kind of adapter whose Cargo feature was dropped.
    pub(super) fn without_feature(name: &str, feature: &str) -> Self {
        Self::new(
            format!("cannot open {name}: this program was built without support for it"),
            format!("build it with the feature `{feature}` of elmbflash-flasher"),
        )
    }

    /// What to do next.
    pub fn help(&self) -> &str {
        &self.help
    }
}
