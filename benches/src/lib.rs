//! What the benchmarks share: their tables and baselines, a stopwatch, and a printer of result tables.

pub mod agreement;
pub mod closures;
pub mod data;
pub mod generate;
pub mod hash_join;
pub mod join_index;
pub mod process;
pub mod report;
pub mod soak;
pub mod timing;

/// The result of a benchmark, which fails if its data is missing or its two sides disagree.
pub type Result<T = (), E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;
