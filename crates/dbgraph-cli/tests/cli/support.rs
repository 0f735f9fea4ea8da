use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub const BINARY: &str = env!("CARGO_BIN_EXE_dbgraph");

/// Larson and Deshpande's example.
pub const BOM: &str = "from,to,qty\nA,B,3\nA,C,1\nB,C,5\nD,E,4\nC,F,4\nE,F,2\n";
pub const ROADS: &str = "from,to,km\nEly,Diss,80\nEly,Bury,40\nDiss,Ely,80\nBury,Diss,35\nBury,Eye,36\n";

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// A chain `0 → 1 → …`, whose closure has half the square of its length in rows.
pub fn chain(edges: usize) -> String {
    (0..edges).fold("from,to\n".to_owned(), |text, node| text + &format!("{node},{}\n", node + 1))
}

/// A scratch folder that holds `bom.csv` and `roads.csv`, and that commands run in.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Folder(tempfile::tempdir().unwrap()).with("bom.csv", BOM).with("roads.csv", ROADS)
    }

    pub fn with(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::write(self.path(name), content).unwrap();
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn files(&self) -> Vec<String> {
        let entries = self.0.path().read_dir().unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// `line` is split at spaces, except between backticks. `ENDS` stands for `--from from --to to`.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        for (position, part) in line.replace("ENDS", "--from from --to to").split('`').enumerate() {
            command.args(if position % 2 == 1 { vec![part] } else { part.split_whitespace().collect() });
        }
        for variable in ["NO_COLOR", "CLICOLOR_FORCE", "COLUMNS", "LINES"] {
            command.env_remove(variable);
        }
        command.current_dir(&self.0).env("TERM", "xterm").env("DBGRAPH_HISTORY", self.path("history"));
        command
    }

    pub fn run(&self, line: &str) -> Run {
        self.pipe("", line)
    }

    pub fn pipe(&self, input: impl AsRef<[u8]>, line: &str) -> Run {
        let mut command = self.command(line);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // A command that refuses its options reads nothing.
        let _ = child.stdin.take().unwrap().write_all(input.as_ref());
        let output = child.wait_with_output().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Run { status: output.status.code(), out, err }
    }
}

#[derive(Debug)]
pub struct Run {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Run {
    /// The output of a command that succeeded without a word on standard error.
    #[track_caller]
    pub fn text(self) -> String {
        assert!(self.status == Some(0) && self.err.is_empty(), "{self:?}");
        self.out
    }

    /// The header, and then the rows in sorted order, with spaces between them.
    #[track_caller]
    pub fn rows(self) -> String {
        let text = self.text();
        let mut lines: Vec<_> = text.lines().collect();
        lines[1..].sort_unstable();
        lines.join(" ")
    }

    #[track_caller]
    pub fn stats(&self) -> serde_json::Value {
        assert_eq!(self.status, Some(0), "{self:?}");
        serde_json::from_str(self.err.lines().last().unwrap()).unwrap()
    }

    #[track_caller]
    pub fn fails(self, status: i32, parts: &[&str]) {
        assert!(self.status == Some(status) && self.out.is_empty() && self.err.starts_with("error: "), "{self:?}");
        assert!(status == 2 || self.err.lines().count() == 1, "{self:?}");
        assert_contains(&self.err, parts);
    }

    #[track_caller]
    pub fn warns(self, parts: &[&str]) -> String {
        assert!(self.status == Some(0) && self.err.starts_with("warning: "), "{self:?}");
        assert_contains(&self.err, parts);
        self.out
    }
}

#[track_caller]
pub fn assert_contains(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{parts:?} in:\n{text}");
}
