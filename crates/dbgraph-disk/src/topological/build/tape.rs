//! Bytes that are written once, in sequence, and read back: in memory while they are few, else in a temporary file.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::backend::FileBackend;
use crate::{Backend, Error, Result};

/// The buffer of a tape, and of each of its readers.
pub(super) const BUFFER: usize = 16 << 10;
/// An entry's number and the length of its content.
const PREFIX: usize = 12;

pub(super) struct Tape {
    directory: PathBuf,
    file: Option<FileBackend>,
    written: u64,
    buffer: Vec<u8>,
}

impl Tape {
    pub fn new(directory: &Path) -> Self {
        Self { directory: directory.into(), file: None, written: 0, buffer: Vec::new() }
    }

    pub fn len(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= BUFFER {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(FileBackend::temporary(&self.directory)?),
            };
            let written = file.write(self.written, &self.buffer);
            written.map_err(|cause| Error::io(&self.directory, "spill to a temporary file in", cause))?;
            self.written += self.buffer.len() as u64;
            self.buffer.clear();
        }
        Ok(())
    }

    /// Appends an entry: a number, and content of any length.
    pub fn push(&mut self, number: u64, content: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(&number.to_le_bytes());
        self.buffer.extend_from_slice(&(content.len() as u32).to_le_bytes());
        self.write(content)
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let (early, late) = out.split_at_mut((self.written.saturating_sub(offset)).min(out.len() as u64) as usize);
        if let Some(file) = self.file.as_ref().filter(|_| !early.is_empty()) {
            file.read(offset, early)
                .map_err(|cause| Error::io(&self.directory, "read the temporary file in", cause))?;
        }
        late.copy_from_slice(&self.buffer[offset.saturating_sub(self.written) as usize..][..late.len()]);
        Ok(())
    }

    /// Calls `visit` with each entry.
    pub fn for_each<E: From<Error>>(&self, mut visit: impl FnMut(u64, &[u8]) -> Result<(), E>) -> Result<(), E> {
        let mut cursor = Cursor::new(self, 0..self.len())?;
        while let Some((number, content)) = cursor.entry() {
            visit(number, content)?;
            cursor.advance(self)?;
        }
        Ok(())
    }
}

/// Reads the entries in a range of a tape.
pub(super) struct Cursor {
    unread: Range<u64>,
    buffer: Vec<u8>,
    /// The current entry's number, or `None` at the end.
    number: Option<u64>,
    content: Range<usize>,
}

impl Cursor {
    pub fn new(tape: &Tape, range: Range<u64>) -> Result<Self> {
        let mut cursor = Self { unread: range, buffer: Vec::new(), number: None, content: 0..0 };
        cursor.advance(tape)?;
        Ok(cursor)
    }

    #[inline(always)]
    pub fn entry(&self) -> Option<(u64, &[u8])> {
        Some((self.number?, &self.buffer[self.content.clone()]))
    }

    #[inline]
    pub fn advance(&mut self, tape: &Tape) -> Result<()> {
        loop {
            let rest = &self.buffer[self.content.end..];
            if let Some((&number, rest)) = rest.split_first_chunk()
                && let Some((&len, rest)) = rest.split_first_chunk()
                && rest.len() >= u32::from_le_bytes(len) as usize
            {
                let start = self.content.end + PREFIX;
                self.content = start..start + u32::from_le_bytes(len) as usize;
                self.number = Some(u64::from_le_bytes(number));
                return Ok(());
            }
            if self.unread.is_empty() {
                self.number = None;
                return Ok(());
            }
            self.refill(tape)?;
        }
    }

    fn refill(&mut self, tape: &Tape) -> Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.content).end);
        let (kept, more) = (self.buffer.len(), (self.unread.end - self.unread.start).min(BUFFER as u64) as usize);
        self.buffer.reserve_exact(more);
        self.buffer.resize(kept + more, 0);
        tape.read(self.unread.start, &mut self.buffer[kept..])?;
        self.unread.start += more as u64;
        Ok(())
    }
}
