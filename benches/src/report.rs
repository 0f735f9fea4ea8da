//! Results as Markdown tables, ready for `docs/benchmarks.md`.

use std::time::Duration;

/// Prints a title and a table's header. The first column is aligned left, the others right.
pub fn header(title: &str, columns: &[&str]) {
    println!("\n### {title}\n\n| {} |\n| --- |{}", columns.join(" | "), " ---: |".repeat(columns.len() - 1));
}

/// Prints one row.
pub fn row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

/// A whole number with its thousands apart.
pub fn count(number: usize) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// A positive number to three significant digits, or whole if it has more.
pub fn figure(number: f64) -> String {
    if number >= 99.95 || number <= 0.0 {
        return count(number.round() as usize);
    }
    format!("{number:.*}", (2.0 - number.log10().floor()) as usize)
}

/// A time in milliseconds.
pub fn millis(time: Duration) -> String {
    figure(time.as_secs_f64() * 1e3)
}

/// How many times `slow` is `fast`.
pub fn ratio(slow: Duration, fast: Duration) -> String {
    format!("{}×", figure(slow.as_secs_f64() / fast.as_secs_f64()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits() {
        assert_eq!(
            [0.01234, 1.234, 12.34, 123.4, 1234567.0].map(figure),
            ["0.0123", "1.23", "12.3", "123", "1,234,567"]
        );
    }
}
