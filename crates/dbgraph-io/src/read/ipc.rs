//! What an Arrow IPC file will expand to, found from its messages' headers before any buffer is allocated.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use arrow::ipc::{root_as_footer, root_as_message};

use super::source::Source;
use super::{damaged, decode};
use crate::{Result, limits};

pub(super) const FORMAT: &str = "Arrow IPC";

/// Precedes each message's length, except in the oldest files.
const CONTINUATION: [u8; 4] = [0xff; 4];

/// Refuses a file that expands past the limit, or whose parts lie outside it.
pub(super) fn check(file: &File, has_footer: bool, source: &Source) -> Result<()> {
    let mut walk = Walk { file, len: file.metadata()?.len(), expanded: 0, source };
    if has_footer { walk.blocks() } else { walk.stream() }
}

struct Walk<'a> {
    file: &'a File,
    len: u64,
    expanded: u64,
    source: &'a Source,
}

impl Walk<'_> {
    /// The position `count` bytes after `start`, if the file has it.
    fn after(&self, start: u64, count: i64) -> Result<u64> {
        let end = u64::try_from(count).ok().and_then(|count| start.checked_add(count));
        end.filter(|&end| end <= self.len).ok_or_else(|| damaged(FORMAT, &"a part of it lies outside the file"))
    }

    fn read(&mut self, start: u64, count: i64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (self.after(start, count)? - start) as usize];
        self.file.seek(SeekFrom::Start(start))?;
        self.file.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn array<const N: usize>(&mut self, start: u64) -> Result<[u8; N]> {
        let bytes = self.read(start, N as i64)?;
        Ok(std::array::from_fn(|index| bytes[index]))
    }

    fn blocks(&mut self) -> Result<()> {
        // The footer is followed by its length, and by the six bytes of the signature.
        let footer_end = self.len.saturating_sub(10);
        let footer_len = u32::from_le_bytes(self.array(footer_end)?);
        let footer = self.read(footer_end.saturating_sub(footer_len.into()), footer_len.into())?;
        let footer = decode(FORMAT, || root_as_footer(&footer))?;
        for block in footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten() {
            let start = self.after(0, block.offset())?;
            let body = self.after(start, block.metaDataLength().into())?;
            self.after(body, block.bodyLength())?;
            self.message(start, Some(body))?;
        }
        Ok(())
    }

    fn stream(&mut self) -> Result<()> {
        let mut start = 0;
        while start < self.len {
            let Some(next) = self.message(start, None)? else {
                let more_follows = self.len - start > 16;
                let cause = "more follows the end of its Arrow stream; were several joined? Read each by itself";
                return if more_follows { Err(crate::Error::content(cause)) } else { Ok(()) };
            };
            start = next;
        }
        self.source.job.warn(None, "the Arrow stream has no end mark, so it may have been cut short");
        Ok(())
    }

    /// Counts the message at `start`, and returns where it ends, unless it is the mark of a stream's end.
    fn message(&mut self, start: u64, body: Option<u64>) -> Result<Option<u64>> {
        self.source.job.report(None)?;
        let start = if self.array(start)? == CONTINUATION { start + 4 } else { start };
        let header_len = i32::from_le_bytes(self.array(start)?);
        if header_len == 0 {
            return Ok(None);
        }
        let header = self.read(start + 4, header_len.into())?;
        let body = body.unwrap_or(start + 4 + header.len() as u64);
        let message = decode(FORMAT, || root_as_message(&header))?;
        let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
        let compressed = batch.filter(|batch| batch.compression().is_some()).and_then(|batch| batch.buffers());
        for buffer in compressed.into_iter().flatten().filter(|buffer| buffer.length() >= 8) {
            // A buffer begins with its size when decompressed, or with -1 if it is stored as it is.
            let size = i64::from_le_bytes(self.array(self.after(body, buffer.offset())?)?);
            self.expanded = self.expanded.saturating_add(size.max(0).unsigned_abs());
            limits::check_decompressed(self.expanded, self.source.max_decompressed())?;
        }
        self.after(body, message.bodyLength()).map(Some)
    }
}
