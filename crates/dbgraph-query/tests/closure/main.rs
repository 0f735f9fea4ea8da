//! Closure, in both strategies, against a model too simple to be wrong.

mod equals_the_model;
mod model;
mod odd_graphs;
mod streams_within_bounds;
