//! The operator that runs any linear recursion.
//!
//! A step is compiled once into a pipeline of stages, from the work table up to the step's root. Whatever joins that
//! spine doesn't change from round to round: it is a stored table, whose sublists are probed, or is read once into a hash
//! table. A round then costs in proportion to its rows, and builds neither a plan nor an index.

mod compile;
mod endless;
mod exec;
mod feed;
mod join;
mod node;
mod rounds;
mod rows;
mod stage;

pub(crate) use exec::RecursionPlanner;
pub(crate) use node::{Recursion, WorkTable, mark_limited};

/// The name under which probing sublists can be turned off, in favour of hash tables.
pub(crate) const PROBE_SUBLISTS: &str = "probe_sublists";
