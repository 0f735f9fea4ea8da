//! Select, join, closure and traversal recursion, breadth-first and depth-first.
//!
//! This crate is internal to DBGraph and changes without notice. Depend on `dbgraph`.

pub mod closure;
mod context;
mod edges;
mod join;
mod links;
pub mod marks;
mod operator;
mod paged;
mod predicate;
pub mod primitives;
pub mod probe;
mod query;
mod rows;
mod scan;
mod select;
mod sets;
mod temporary;
pub mod traversal;
mod unmentioned;
mod value;
pub mod wide;

pub use closure::Closure;
pub use context::{Cancel, Context, Strategy};
pub use edges::{EdgeTable, Edges, Starts};
pub use join::JoinAlgorithm;
pub use links::{Column, Links, Slots};
pub use operator::{Explanation, Operator, Stream};
pub use paged::may_not_fit;
pub use predicate::{Col, Operand, Predicate, col};
pub use query::Query;
pub use rows::Rows;
pub use value::Value;
