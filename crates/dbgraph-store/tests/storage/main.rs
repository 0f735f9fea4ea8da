//! What the memory budget and the file promise.

mod arrays;
mod budget;
mod chunk_round_trip;
