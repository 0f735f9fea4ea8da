//! A temporary file of byte strings, for what spills: no keys, no transactions, and no lock around reads and writes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::backend::FileBackend;
use crate::{Backend, Error, PageCounter, Result};

/// A file that has no name and can't outlive the process. Clones share it.
#[derive(Clone, Debug)]
pub struct Scratch(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    file: FileBackend,
    directory: PathBuf,
    holes: Mutex<Holes>,
    pages_read: PageCounter,
}

/// A byte string in a [`Scratch`] file. Its room is reused once it is dropped.
#[derive(Debug)]
pub struct Extent {
    scratch: Scratch,
    offset: u64,
    len: usize,
    checksum: u32,
}

impl Scratch {
    /// A new file in `directory`. Reading an extent counts as one page.
    pub fn new(directory: &Path, pages_read: PageCounter) -> Result<Self> {
        let file = FileBackend::temporary(directory)?;
        Ok(Self(Arc::new(Shared { file, directory: directory.into(), holes: Mutex::default(), pages_read })))
    }

    /// Writes `bytes` where there is room.
    pub fn write(&self, bytes: &[u8]) -> Result<Extent> {
        let offset = self.0.holes.lock().take(room(bytes.len()));
        let extent = Extent { scratch: self.clone(), offset, len: bytes.len(), checksum: crc32fast::hash(bytes) };
        let written = self.0.file.write(offset, bytes);
        written.map_err(|cause| Error::io(&self.0.directory, "spill to a temporary file in", cause))?;
        Ok(extent)
    }

    /// The bytes from the file's start to the end of its last extent.
    pub fn size(&self) -> u64 {
        self.0.holes.lock().end
    }
}

impl Extent {
    /// Its length in bytes.
    pub fn size(&self) -> usize {
        self.len
    }

    /// The bytes that were written.
    pub fn read(&self) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.len];
        self.read_into(&mut bytes)?;
        Ok(bytes)
    }

    /// Reads the bytes into `out`, which must have their [`size`](Self::size).
    pub fn read_into(&self, out: &mut [u8]) -> Result<()> {
        let Shared { file, directory, pages_read, .. } = &*self.scratch.0;
        file.read(self.offset, out).map_err(|cause| Error::io(directory, "read the temporary file in", cause))?;
        pages_read.add(1);
        if crc32fast::hash(out) != self.checksum {
            return Err(Error::damaged(&directory.join("(temporary file)"), "a spilled page fails its checksum"));
        }
        Ok(())
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        self.scratch.0.holes.lock().give(self.offset, room(self.len));
    }
}

/// Rounding up lets a hole fit the next string of about the same length.
fn room(len: usize) -> u64 {
    (len as u64).max(1).next_multiple_of(256)
}

/// The free ranges before `end`, none of which touches another or `end`.
#[derive(Debug, Default)]
struct Holes {
    by_offset: BTreeMap<u64, u64>,
    by_len: BTreeSet<(u64, u64)>,
    end: u64,
}

impl Holes {
    /// Takes from the smallest hole that fits, or from the end.
    fn take(&mut self, len: u64) -> u64 {
        let Some(&(found, offset)) = self.by_len.range((len, 0)..).next() else {
            self.end += len;
            return self.end - len;
        };
        self.remove(offset);
        if found > len {
            self.give(offset + len, found - len);
        }
        offset
    }

    fn give(&mut self, mut offset: u64, len: u64) {
        let end = offset + len + self.remove(offset + len);
        if let Some((&before, &before_len)) = self.by_offset.range(..offset).next_back()
            && before + before_len == offset
        {
            offset -= self.remove(before);
        }
        if end == self.end {
            self.end = offset;
        } else {
            self.by_offset.insert(offset, end - offset);
            self.by_len.insert((end - offset, offset));
        }
    }

    /// Removes the hole at `offset` and returns its length, which is 0 if there is none.
    fn remove(&mut self, offset: u64) -> u64 {
        let len = self.by_offset.remove(&offset).unwrap_or(0);
        self.by_len.remove(&(len, offset));
        len
    }
}
