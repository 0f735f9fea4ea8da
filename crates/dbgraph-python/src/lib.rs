//! The Python module of DBGraph.
