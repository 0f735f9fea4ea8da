//! The shell's line editor: entries of several lines, history and completion.

use std::env;
use std::path::PathBuf;

use dbgraph::Database;
use dbgraph::io::render::printable;
use rustyline::error::ReadlineError;
use rustyline::history::DefaultHistory;
use rustyline::validate::{ValidationContext, ValidationResult};
use rustyline::{CompletionType, Config, Context};

use super::first_column;
use super::script::is_word;
use super::shell::is_complete;
use crate::failure::{Failure, Result};
use crate::session::Session;

const HISTORY_ENTRIES: usize = 1000;

const KEYWORDS: &str = "ALL ANALYZE AND AS BEGIN BETWEEN BY CASCADE CASE CAST COMMIT COUNT CREATE CROSS DELETE DESC \
    DESCRIBE DISTINCT DROP ELSE END EXCEPT EXISTS EXPLAIN FROM GROUP HAVING INSERT INTERSECT INTO JOIN KEY LEFT LIKE \
    LIMIT NOT NULL ON OR ORDER OVER PARTITION PRIMARY RECURSIVE REFERENCES ROLLBACK SELECT SET SHOW TABLE TABLES THEN \
    UNION UPDATE USING VALUES VIEW WHEN WHERE WITH";
const FUNCTIONS: [&str; 5] = ["closure", "traverse", "paths", "cycles", "topological_order"];
const COMMANDS: [&str; 5] = ["tables", "describe", "timer", "help", "quit"];

pub struct Editor<'a> {
    lines: rustyline::Editor<Names<'a>, DefaultHistory>,
    history: Option<PathBuf>,
    session: &'a Session,
}

impl<'a> Editor<'a> {
    pub fn new(session: &'a Session) -> Result<Self> {
        let config = Config::builder().completion_type(CompletionType::List).max_history_size(HISTORY_ENTRIES)?.build();
        let mut lines = rustyline::Editor::with_config(config)?;
        lines.set_helper(Some(Names(&session.db)));
        let history = match env::var_os("DBGRAPH_HISTORY") {
            Some(path) => (!path.is_empty()).then(|| path.into()),
            None => env::home_dir().map(|home| home.join(".dbgraph_history")),
        };
        if let Some(path) = &history {
            // There is none the first time. Any other fault shows when the history is saved.
            let _ = lines.load_history(path);
        }
        Ok(Editor { lines, history, session })
    }

    /// The next entry, or `None` after Ctrl-D. Ctrl-C discards what has been typed.
    pub fn read(&mut self) -> Result<Option<String>> {
        let entry = match self.lines.readline("dbgraph> ") {
            Err(ReadlineError::Eof) => return Ok(None),
            Err(ReadlineError::Interrupted) => String::new(),
            other => other?,
        };
        if self.lines.add_history_entry(entry.trim())?
            && let Some(path) = &self.history
            && let Err(error) = self.lines.append_history(path)
        {
            self.session.console.warn(&format!("the history can't be kept in '{}': {error}", path.display()));
            self.history = None;
        }
        Ok(Some(entry))
    }
}

impl From<ReadlineError> for Failure {
    fn from(error: ReadlineError) -> Self {
        Failure::Failed(format!("can't read from the terminal: {error}"))
    }
}

/// Completes names, which it looks up at each Tab, so that they are those of the open transaction.
struct Names<'a>(&'a Database);

impl Names<'_> {
    fn of_tables_and_columns(&self) -> Vec<String> {
        // A view over a dropped table can't be described, and has no columns to offer.
        let list = |sql: &str| self.0.sql(sql).ok().and_then(|rows| first_column(rows).ok()).unwrap_or_default();
        let tables = list("SHOW TABLES");
        let columns: Vec<_> = tables.iter().flat_map(|table| list(&format!("DESCRIBE {}", quote(table)))).collect();
        [tables, columns].concat()
    }

    /// Where the last word of `typed` starts, and what it may stand for.
    fn candidates(&self, typed: &str) -> (usize, Vec<String>) {
        let (before, word) = typed.split_at(typed.trim_end_matches(is_word).len());
        let is_lower = word.chars().any(char::is_lowercase);
        let keyword = |word: &str| if is_lower { word.to_lowercase() } else { word.to_owned() };
        let mut names = if before.trim_start() == "." {
            COMMANDS.map(str::to_owned).to_vec()
        } else if word.is_empty() || before.ends_with(['.', '\'', '"']) {
            self.of_tables_and_columns()
        } else {
            let words = KEYWORDS.split(' ').map(keyword).chain(FUNCTIONS.map(str::to_owned));
            words.chain(self.of_tables_and_columns()).collect()
        };
        names.retain(|name| name.to_lowercase().starts_with(&word.to_lowercase()) && printable(name) == **name);
        for name in names.iter_mut().filter(|name| !name.chars().all(is_word) && !before.ends_with(['\'', '"'])) {
            *name = quote(name);
        }
        names.sort_unstable();
        names.dedup();
        (before.len(), names)
    }
}

fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

impl rustyline::completion::Completer for Names<'_> {
    type Candidate = String;

    fn complete(&self, line: &str, cursor: usize, _: &Context) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(self.candidates(&line[..cursor]))
    }
}

impl rustyline::validate::Validator for Names<'_> {
    fn validate(&self, entry: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        Ok(if is_complete(entry.input()) { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

impl rustyline::hint::Hinter for Names<'_> {
    type Hint = String;
}

impl rustyline::highlight::Highlighter for Names<'_> {}

impl rustyline::Helper for Names<'_> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tab_offers_keywords_tables_columns_and_commands() {
        let db = Database::new();
        db.sql("CREATE TABLE Staff (salary INT, \"start date\" DATE)").unwrap();
        let complete = |typed| Names(&db).candidates(typed);
        assert_eq!(complete("sel"), (0, vec!["select".to_owned()]));
        assert_eq!(complete("SELECT * FROM sta").1, ["\"start date\"", "Staff"]);
        assert_eq!(complete("SELECT t.s").1, ["\"start date\"", "Staff", "salary"]);
        assert_eq!(complete(".ti"), (1, vec!["timer".to_owned()]));
    }
}
