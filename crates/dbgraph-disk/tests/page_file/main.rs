//! What the page file and the scratch file promise.

mod ordered_pages;
mod scratch;
