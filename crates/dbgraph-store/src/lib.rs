//! The DBGraph: domains, segments, arcs, sublists, transactions and the memory budget.
//!
//! This crate is internal to DBGraph and changes without notice. Depend on `dbgraph`.

mod error;

pub use error::{Error, Result, nearest};
