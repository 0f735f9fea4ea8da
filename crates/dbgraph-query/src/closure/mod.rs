//! Transitive closure: which nodes each start reaches.
//!
//! [`Closure`] is the operator. [`Reach`] is what it runs, for callers that have a graph and want nodes:
//!
//! | Strategy | Starts | Kernel |
//! | --- | --- | --- |
//! | Breadth-first | A few | `walk`, a level at a time: narrow levels in `search`, wide ones in `wide` |
//! | Breadth-first | Many | `waves`: a `search` on each thread, or where depth doesn't matter `condensed` |
//! | Depth-first | Any | `walk`, a node at a time, no further than the consumer has pulled |

mod condensed;
mod lists;
mod operator;
mod pending;
mod reach;
mod rows;
mod search;
mod walk;
mod waves;
mod wide;

pub use self::operator::Closure;
pub use self::reach::Reach;
pub use self::rows::Reached;
pub use self::search::Scope;
