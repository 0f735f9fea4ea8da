//! The command line, run as a user runs it.

mod databases;
mod graph_commands;
#[cfg(unix)]
mod manual;
#[cfg(unix)]
mod on_a_terminal;
mod outputs;
mod pictures;
#[cfg(feature = "sql")]
mod sql;
mod support;
#[cfg(unix)]
mod terminal;
mod usage;
