//! The DBGraph: domains, segments, arcs, sublists, transactions and the memory budget.
//!
//! This crate is internal to DBGraph and changes without notice. Depend on `dbgraph`.

mod error;
mod memory;

pub use error::{Error, Result, nearest};
pub use memory::{ByteSize, Chunk, Evictable, Memory, Reservation, codec, slice_bytes};
