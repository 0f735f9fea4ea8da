//! Traversal recursion, after Rosenthal, Heiler, Dayal and Manola (SIGMOD 1986).
//!
//! From the bottom up: a `network` gives the edges of a batch of nodes, and `weights` adds their weights to make a
//! `source`. The kernels in `aggregate` and `enumerate` read a source and apply an `algebra`. `recursion` turns the
//! user's `options` into those parts, and `traverse` and `paths` turn the kernels' results into rows.

mod aggregate;
mod algebra;
mod amounts;
mod decimal;
mod enumerate;
mod faults;
mod glance;
mod isolated;
pub(crate) mod network;
mod number;
mod options;
mod pairs;
mod paths;
mod recursion;
mod region;
mod scanned;
mod source;
mod step;
mod structure;
mod traverse;
mod weights;

pub use aggregate::Algorithm;
pub use algebra::{Algebra, Combine, CustomAlgebra, PathAlgebra};
pub use decimal::Decimal;
pub use enumerate::OnCycle;
pub use number::Number;
pub use options::{Paths, Traverse};
pub use step::Step;
