//! An embedded relational engine for tables that hide a graph.
