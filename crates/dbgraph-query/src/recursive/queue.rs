//! A queue of batches that joins small ones.

use std::collections::VecDeque;

use dbgraph_store::Result;

use crate::Links;

#[derive(Default)]
pub(super) struct Queue {
    /// The batches that are ready.
    pub(super) whole: VecDeque<Links>,
    small: Vec<Links>,
    small_rows: usize,
    small_bytes: usize,
}

impl Queue {
    /// Adds `rows`, which take `bytes`. A batch is ready once it has `enough` rows.
    pub(super) fn push(&mut self, rows: Links, bytes: usize, enough: usize) -> Result<()> {
        const ENOUGH_BYTES: usize = 1 << 20;
        if rows.len() >= enough {
            self.flush()?;
        }
        self.small_rows += rows.len();
        self.small_bytes += bytes;
        self.small.push(rows);
        if self.small_rows >= enough || self.small_bytes >= ENOUGH_BYTES { self.flush() } else { Ok(()) }
    }

    /// Makes all rows ready.
    pub(super) fn flush(&mut self) -> Result<()> {
        self.whole.extend(if self.small.len() == 1 { self.small.pop() } else { Links::concat(&self.small)? });
        self.small.clear();
        (self.small_rows, self.small_bytes) = (0, 0);
        Ok(())
    }
}
