//! Internal to DBGraph: select, join, closure and traversal recursion.
