//! Internal to DBGraph: select, join, closure and traversal recursion.

pub mod marks;
