//! A turn at the gate during which writers note how to undo their writes.

use super::RECORDING;
use super::gate::{Gate, Hold};
use super::undo::Undo;
use crate::memory::{OutOfMemory, Words};

/// The words as they were at one moment. Writers take notes for as long as it exists.
pub(crate) struct Recording<'a> {
    gate: Gate<'a>,
    arrays: Vec<&'a Words>,
}

impl<'a> Recording<'a> {
    /// Holds all stripes just long enough to mark the moment. `describe` is called then,
    /// with the number of arrays.
    pub(crate) fn begin<T>(
        mut gate: Gate<'a>,
        arrays: impl Fn() -> Vec<&'a Words>,
        describe: impl FnOnce(usize, &Hold) -> T,
    ) -> (Self, T) {
        let (whole, mut undo) = (&gate.stripes.whole, Undo::new());
        undo.cover(&arrays());
        let hold = gate.hold();
        // A table may have been added meanwhile.
        let arrays = arrays();
        undo.cover(&arrays);
        let description = describe(arrays.len(), &hold);
        whole.undo.swap(Some(undo));
        hold.set_flag(RECORDING, true);
        drop(hold);
        (Self { gate, arrays }, description)
    }

    /// Hands over every word in order, a region at a time, with its array and place there.
    pub(crate) fn read<E: From<OutOfMemory>>(
        self,
        mut take: impl FnMut(usize, usize, &[u64]) -> Result<(), E>,
    ) -> Result<(), E> {
        (0..self.arrays.len())
            .try_for_each(|array| self.read_array(array, |first, words| take(array, first, words)))
    }

    /// As [`Self::read`], for one array. Each can be read once.
    pub(crate) fn read_array<E: From<OutOfMemory>>(
        &self,
        array: usize,
        take: impl FnMut(usize, &[u64]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.gate.stripes.whole.undo.read(array, self.arrays[array], take)
    }
}

impl Drop for Recording<'_> {
    fn drop(&mut self) {
        self.gate.hold().set_flag(RECORDING, false);
        self.gate.stripes.whole.undo.swap(None);
    }
}
