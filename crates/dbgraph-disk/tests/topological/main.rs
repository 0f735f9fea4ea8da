//! The topological file against a list of edges.

mod builds;
mod model;
mod navigations;
mod upkeep;
