//! What SQL promises. It is one binary, as linking DataFusion is slow.

mod scripts_give_their_rows;
mod support;
