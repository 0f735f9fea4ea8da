//! The text form of one comparison, as `--where` takes it.

use dbgraph_store::{Error, Result};

use super::{Comparison, Node, Predicate, col};

/// Longer spellings first, so that `<=` isn't read as `<`.
const SYMBOLS: [(&str, Comparison); 8] = [
    ("!=", Comparison::Ne),
    ("<>", Comparison::Ne),
    ("<=", Comparison::Le),
    (">=", Comparison::Ge),
    ("==", Comparison::Eq),
    ("=", Comparison::Eq),
    ("<", Comparison::Lt),
    (">", Comparison::Gt),
];

impl Predicate {
    /// Reads `COL=VALUE`, with `=`, `!=`, `<`, `<=`, `>` or `>=`, or `COL is null` or `COL is not null`.
    ///
    /// Spaces around the name and the value don't count. Quotes keep them, and let a name hold one of those signs.
    /// The value is read in the column's type when the predicate is applied.
    pub fn parse(text: &str) -> Result<Predicate> {
        let malformed = |why: &str| {
            Error::Invalid(format!(
                "the condition '{text}' {why}; write COL=VALUE (or with !=, <, <=, >, >=), COL is null or COL is not null"
            ))
        };
        let trimmed = text.trim();
        let quoted_name = ['"', '\''].into_iter().find_map(|quote| trimmed.strip_prefix(quote)?.split_once(quote));
        let (column, rest) = match quoted_name {
            Some(split) => split,
            None => {
                let symbol =
                    trimmed.char_indices().map(|(at, _)| at).find(|&at| comparison_at(&trimmed[at..]).is_some());
                let end = symbol.or_else(|| null_test_start(trimmed)).ok_or_else(|| malformed("compares nothing"))?;
                (trimmed[..end].trim_end(), &trimmed[end..])
            }
        };
        if column.is_empty() {
            return Err(malformed("names no column"));
        }

        if let Some((comparison, value)) = comparison_at(rest.trim_start()) {
            let value = value.trim();
            if value.starts_with(['=', '<', '>']) {
                return Err(malformed("has an unknown sign, or a value that needs quotes"));
            }
            let unquoted = ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote));
            let operand = unquoted.unwrap_or(value).into();
            return Ok(Predicate(Node::Compare { column: column.to_owned(), comparison, operand }));
        }
        match rest.to_ascii_lowercase().split_whitespace().collect::<Vec<_>>()[..] {
            ["is", "null"] => Ok(col(column).is_null()),
            ["is", "not", "null"] => Ok(col(column).is_not_null()),
            _ => Err(malformed("compares nothing")),
        }
    }
}

/// The comparison that `text` starts with, and what follows it.
fn comparison_at(text: &str) -> Option<(Comparison, &str)> {
    SYMBOLS.iter().find_map(|&(symbol, comparison)| Some((comparison, text.strip_prefix(symbol)?)))
}

/// Where the last word `is` starts.
fn null_test_start(text: &str) -> Option<usize> {
    let spaced =
        |at: usize| text[..at].ends_with(char::is_whitespace) && text[at + 2..].starts_with(char::is_whitespace);
    text.to_ascii_lowercase().rmatch_indices("is").map(|(at, _)| at).find(|&at| spaced(at))
}
