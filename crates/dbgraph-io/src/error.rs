//! Why a file could not be read or written.

use std::{fmt, io};

use arrow::error::ArrowError;

use crate::render::printable;

/// The result of reading or writing a file.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a file could not be read or written.
///
/// Lines count from 1; in a workbook they are rows. Messages name options as the command line spells them.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each field is named for what it holds")]
pub enum Error {
    /// The operating system refused.
    #[error("{}{cause}", Place(file, &None))]
    #[non_exhaustive]
    Io { file: String, cause: io::Error },

    /// The file is damaged, or holds something that doesn't fit.
    #[error("{}{cause}", Place(file, line))]
    #[non_exhaustive]
    Content { file: String, line: Option<u64>, cause: String },

    /// The file can be read in two ways. The cause names the option that settles it.
    #[error("{}{cause}", Place(file, line))]
    #[non_exhaustive]
    Ambiguous { file: String, line: Option<u64>, cause: String },

    /// The file is past a limit on size, columns or nesting.
    #[error("{}{cause}", Place(file, line))]
    #[non_exhaustive]
    Limit { file: String, line: Option<u64>, cause: String },

    /// An option names a column that the file doesn't have.
    #[error("{}there is no column {}{} (the columns are {})", Place(file, &None), quoted(name),
            nearest.as_ref().map(|name| format!("; did you mean {}?", quoted(name))).unwrap_or_default(),
            listed(columns))]
    #[non_exhaustive]
    UnknownColumn { file: String, name: String, nearest: Option<String>, columns: Vec<String> },

    /// An option makes no sense as it stands.
    #[error("{0}")]
    Invalid(String),

    /// The progress callback asked to stop.
    #[error("reading was cancelled")]
    Cancelled,

    /// The stream that was being written failed.
    #[error(transparent)]
    Arrow(ArrowError),
}

impl Error {
    pub(crate) fn content(cause: impl Into<String>) -> Self {
        Error::Content { file: String::new(), line: None, cause: cause.into() }
    }

    pub(crate) fn ambiguous(cause: impl Into<String>) -> Self {
        Error::Ambiguous { file: String::new(), line: None, cause: cause.into() }
    }

    pub(crate) fn limit(cause: impl Into<String>) -> Self {
        Error::Limit { file: String::new(), line: None, cause: cause.into() }
    }

    /// The second pass over a file met something that the first didn't.
    pub(crate) fn changed() -> Self {
        Error::content("it changed while it was being read")
    }

    /// Says on which line it happened, unless that is known already.
    pub(crate) fn at(mut self, number: u64) -> Self {
        if let Error::Content { line, .. } | Error::Ambiguous { line, .. } | Error::Limit { line, .. } = &mut self {
            line.get_or_insert(number);
        }
        self
    }

    /// Says in which file it happened, unless that is known already.
    pub(crate) fn in_file(mut self, name: &str) -> Self {
        if let Error::Io { file, .. }
        | Error::Content { file, .. }
        | Error::Ambiguous { file, .. }
        | Error::Limit { file, .. }
        | Error::UnknownColumn { file, .. } = &mut self
            && file.is_empty()
        {
            name.clone_into(file);
        }
        self
    }
}

/// Errors cross `Read` and Arrow streams boxed, and come out as themselves.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|cause| Error::Io { file: String::new(), cause })
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        io::Error::other(error)
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::ExternalError(inner) => {
                inner.downcast().map_or_else(|other| Error::Arrow(ArrowError::ExternalError(other)), |ours| *ours)
            }
            ArrowError::IoError(_, cause) => cause.into(),
            other => Error::Arrow(other),
        }
    }
}

impl From<Error> for ArrowError {
    fn from(error: Error) -> Self {
        match error {
            Error::Arrow(inner) => inner,
            other => ArrowError::ExternalError(Box::new(other)),
        }
    }
}

/// The start of a message: `edges.csv, line 3: `.
pub(crate) struct Place<'a>(pub &'a str, pub &'a Option<u64>);

impl fmt::Display for Place<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&*printable(self.0), self.1) {
            ("", None) => Ok(()),
            ("", Some(line)) => write!(out, "line {line}: "),
            (file, None) => write!(out, "{file}: "),
            (file, Some(line)) => write!(out, "{file}, line {line}: "),
        }
    }
}

/// A value from a file as a message shows it: in quotes, short, and safe on a terminal.
pub(crate) fn quoted(value: impl AsRef<[u8]>) -> String {
    const MOST_CHARS: usize = 60;
    let value = String::from_utf8_lossy(value.as_ref());
    match value.char_indices().nth(MOST_CHARS) {
        Some((end, _)) => format!("'{}…'", printable(&value[..end])),
        None => format!("'{}'", printable(&value)),
    }
}

/// The first few of `names`, for a message.
pub(crate) fn listed(names: &[String]) -> String {
    const MOST: usize = 30;
    let shown = names.iter().take(MOST).map(quoted).collect::<Vec<_>>().join(", ");
    if names.len() > MOST { format!("{shown} and {} more", names.len() - MOST) } else { shown }
}
