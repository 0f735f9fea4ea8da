//! What the benchmarks share: their tables, a stopwatch, and a printer of result tables.

pub mod data;
pub mod generate;
pub mod process;
pub mod report;

pub mod timing;

/// The result of a benchmark, which fails if its data is missing or its two sides disagree.
pub type Result<T = (), E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;
