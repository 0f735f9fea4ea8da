//! Building a file from edges in any order, by Larson's five phases. Edges go through external sorts, and only the
//! topological sort keeps anything in memory for each node.
//!
//! [`Builder::number`] gives the keys numbers, [`Numbered::order`] ranks those, and [`Ordered::write`] fills the pages.

mod load;
mod number;
mod order;
mod sort;
mod tape;

use std::path::Path;

pub use load::Ordered;
pub use number::{Builder, Numbered};

use super::Stop;

/// What a build may use.
pub struct Workshop<'a> {
    /// Where its temporary files go.
    pub directory: &'a Path,
    /// The memory for sorting.
    pub bytes: usize,
    /// Asked now and then whether to give up.
    pub cancelled: &'a dyn Fn() -> bool,
}

impl Workshop<'_> {
    fn poll(&self) -> Result<(), Stop> {
        if (self.cancelled)() { Err(Stop::Cancelled) } else { Ok(()) }
    }
}

/// Two numbers as one that sorts by the first.
fn pair(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

fn unpair(pair: u64) -> (u32, u32) {
    ((pair >> 32) as u32, pair as u32)
}

/// Splits off the word that starts an entry which the build itself wrote.
fn split_word(content: &[u8]) -> (u32, &[u8]) {
    content.split_first_chunk().map_or((0, &[]), |(&word, rest)| (u32::from_le_bytes(word), rest))
}
