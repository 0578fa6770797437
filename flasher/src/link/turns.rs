//! Lets only so many procedures do one thing at a time.

use std::cell::Cell;

#[derive(Default)]
pub(crate) struct Turns(Cell<usize>);

/// Dropping it lets the next procedure go.
pub(crate) struct Turn<'a>(&'a Turns);

impl Turns {
    pub fn take(&self, at_once: usize) -> Option<Turn<'_>> {
        (self.0.get() < at_once).then(|| {
            self.0.set(self.0.get() + 1);
            Turn(self)
        })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.0.set(self.0.0.get() - 1);
    }
}
