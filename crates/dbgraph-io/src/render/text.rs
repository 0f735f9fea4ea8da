//! Users' text on a terminal: safe, and measured in the terminal's cells.

use std::borrow::Cow;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// Whether a terminal would obey a character rather than show it. Those that reorder or break a line count too.
pub(crate) fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text with its control characters spelled out, such as `\n` and `\u{1b}`.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_control) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len() + 8);
    text.chars().for_each(|c| if is_control(c) { safe.extend(c.escape_default()) } else { safe.push(c) });
    safe.into()
}

/// Cuts printable text to at most `width` cells, with `…` in place of its end.
pub(super) fn shorten(text: &str, width: usize) -> Cow<'_, str> {
    if text.width() <= width {
        return text.into();
    }
    let mut used = 0;
    let fits = |c: &char| {
        used += c.width().unwrap_or(0);
        used < width
    };
    let mut short: String = text.chars().take_while(fits).collect();
    // Some sequences are wider than their characters together.
    while short.width() >= width && short.pop().is_some() {}
    short.push('…');
    short.into()
}

/// Printable text in exactly `width` cells.
pub(super) fn pad(text: &str, width: usize, to_right: bool) -> String {
    let text = shorten(text, width);
    let space = " ".repeat(width.saturating_sub(text.width()));
    if to_right { format!("{space}{text}") } else { format!("{text}{space}") }
}

/// The ways to set text off.
#[derive(Clone, Copy)]
pub(super) enum Style {
    Bold = 1,
    Faint = 2,
    Red = 31,
}

impl Style {
    pub fn paint(self, text: &str, color: bool) -> Cow<'_, str> {
        if color && !text.is_empty() { format!("\x1b[{}m{text}\x1b[0m", self as u8).into() } else { text.into() }
    }
}

/// A count and its noun: `1 row`, `1,486 rows`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("{} {noun}{}", groups.join(","), if count == 1 { "" } else { "s" })
}
