//! The command line of DBGraph.
