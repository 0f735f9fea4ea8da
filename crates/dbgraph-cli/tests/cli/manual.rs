//! Runs the `console` examples of the README and of the manual on a terminal, and compares what they show.
//! Our commands in `sh` blocks need only succeed.
//!
//! A page's examples share a folder, which has `datasets/`. A `csv`, `json` or `text` block becomes a file there if the
//! paragraph above it names one. In the expected text, `...` stands for any part of a line, or alone for any lines.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::support::{BINARY, repository};
use crate::terminal::Terminal;

struct Block<'a> {
    language: &'a str,
    /// The paragraph above it.
    lead: &'a str,
    body: &'a str,
}

fn blocks(page: &str) -> Vec<Block<'_>> {
    let parts: Vec<_> = page.split("\n```").collect();
    let blocks = parts.as_chunks().0.iter().map(|&[prose, fenced]| {
        let (language, body) = fenced.split_once('\n').unwrap_or_default();
        Block { language, lead: prose.trim_end().rsplit("\n\n").next().unwrap_or_default(), body }
    });
    blocks.collect()
}

/// Each command of a block, with the lines that it should show.
fn examples(body: &str) -> Vec<(String, Vec<&str>)> {
    let mut examples: Vec<(String, Vec<&str>)> = Vec::new();
    for line in body.lines() {
        match (examples.last_mut(), line.strip_prefix("$ ")) {
            (Some((command, _)), _) if command.ends_with('\\') || has_open_quote(command) => {
                *command += &format!("\n{line}")
            }
            (_, Some(command)) => examples.push((command.to_owned(), Vec::new())),
            (Some((_, shown)), None) => shown.push(line.trim_end()),
            (None, None) => panic!("a console block begins with a command, not with: {line}"),
        }
    }
    examples
}

/// The lines of a script that run the product, each up to any pipe or redirection. They may show anything.
fn commands(body: &str) -> Vec<(String, Vec<&str>)> {
    let is_ours = |line: &&str| line.starts_with("dbgraph ") || line.starts_with("cargo run --release -p dbgraph-cli ");
    let unpiped = |line: &str| line.split(['|', '>']).next().unwrap_or_default().to_owned();
    body.lines().filter(is_ours).map(|line| (unpiped(line), vec!["..."])).collect()
}

fn has_open_quote(command: &str) -> bool {
    let step = |open: Option<char>, c| match open {
        Some(quote) => (c != quote).then_some(quote),
        None => matches!(c, '"' | '\'').then_some(c),
    };
    command.chars().fold(None, step).is_some()
}

fn line_matches(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once("...") else { return pattern == line };
    let tails = |line: &str| (0..=line.len()).any(|at| line.get(at..).is_some_and(|tail| line_matches(rest, tail)));
    line.strip_prefix(start).is_some_and(tails)
}

fn matches_in_order(patterns: &[&str], lines: &[&str]) -> bool {
    match patterns {
        [] => lines.is_empty(),
        ["...", rest @ ..] => (0..=lines.len()).any(|skipped| matches_in_order(rest, &lines[skipped..])),
        [first, rest @ ..] => !lines.is_empty() && line_matches(first, lines[0]) && matches_in_order(rest, &lines[1..]),
    }
}

fn matches_in_any_order(patterns: &[&str], mut lines: Vec<&str>) -> bool {
    let mut take =
        |pattern: &&str| lines.iter().position(|line| line_matches(pattern, line)).map(|at| lines.remove(at));
    patterns.iter().filter(|pattern| **pattern != "...").all(|pattern| take(pattern).is_some())
        && (lines.is_empty() || patterns.contains(&"..."))
}

/// Runs one page's examples. Returns how many it ran, and adds a report for each that shows something else.
fn run_page(page: &Path, faults: &mut Vec<String>) -> usize {
    let (text, folder) = (fs::read_to_string(page).unwrap(), tempfile::tempdir().unwrap());
    std::os::unix::fs::symlink(repository().join("datasets"), folder.path().join("datasets")).unwrap();
    let search_path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), env::var("PATH").unwrap());
    let mut count = 0;
    for Block { language, lead, body } in blocks(&text) {
        let is_file = |name: &&str| [".csv", ".tsv", ".json", ".jsonl", ".txt"].iter().any(|end| name.ends_with(end));
        if let ("csv" | "json" | "text", Some(name)) =
            (language, lead.split('`').skip(1).step_by(2).filter(is_file).last())
        {
            fs::write(folder.path().join(name), format!("{body}\n")).unwrap();
        }
        let needs_sql = ["dbgraph sql", "dbgraph shell", "--features sql"].iter().any(|words| body.contains(words));
        let examples = match language {
            _ if needs_sql && !cfg!(feature = "sql") => continue,
            "console" => examples(body),
            "sh" => commands(body),
            _ => continue,
        };
        for (line, expected) in examples {
            let built = line.strip_prefix("cargo run ").and_then(|line| line.split_once(" -- "));
            let mut command = Command::new("sh");
            command.arg("-c").arg(built.map_or(line.clone(), |(_, arguments)| format!("dbgraph {arguments}")));
            command.current_dir(&folder).env("PATH", &search_path).env("TERM", "dumb").env("NO_COLOR", "1");
            let (status, shown) = Terminal::run(command, 120, 100).finish();

            let lines: Vec<_> = shown.lines().map(str::trim_end).collect();
            let is_ordered = ["tree", "dot", "dbgraph order", "ORDER BY"].iter().any(|word| line.contains(word));
            let agrees = matches_in_order(&expected, &lines) || (!is_ordered && matches_in_any_order(&expected, lines));
            if !agrees || (status == Some(0)) == expected.iter().any(|line| line.starts_with("error: ")) {
                faults.push(format!("{}: this ends with {status:?}:\n$ {line}\n{shown}", page.display()));
            }
            count += 1;
        }
    }
    count
}

fn pages_in(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { pages_in(&path) } else { vec![path] }).collect()
}

#[test]
fn every_console_example_shows_what_the_page_says() {
    let mut pages = pages_in(&repository().join("docs"));
    pages.extend(repository().read_dir().unwrap().map(|entry| entry.unwrap().path()));
    pages.retain(|page| page.extension().is_some_and(|extension| extension == "md"));
    let mut faults = Vec::new();
    let count: usize = pages.iter().map(|page| run_page(page, &mut faults)).sum();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(count >= 20, "only {count} examples were found");
}

#[test]
fn a_wrong_example_is_noticed() {
    let folder = tempfile::tempdir().unwrap();
    let page = "Take `e.csv`:\n\n```csv\na,b\nx,y\n```\n\n```console\n$ cat e.csv\nx,...\na,b\n$ cat e.csv\na,b\n$ false\n```\n";
    fs::write(folder.path().join("page.md"), page).unwrap();
    let mut faults = Vec::new();
    assert_eq!((run_page(&folder.path().join("page.md"), &mut faults), faults.len()), (3, 2), "{faults:?}");
}
