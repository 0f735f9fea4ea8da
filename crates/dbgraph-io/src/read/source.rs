//! A file's bytes, which can be read more than once, and what kind of file they are.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::Job;
use super::encoding::Text;
use crate::{Error, Format, Result, limits};

/// The share of the whole work that one pass over the bytes makes up, for progress.
pub(super) type Share = Range<f64>;

/// The share of a look at the file's start.
pub(super) const GLANCE: Share = 0.0..0.0;
pub(super) const SURVEY: Share = 0.0..0.4;
pub(super) const RECHECK: Share = 0.4..0.4;
pub(super) const CONVERSION: Share = 0.4..1.0;

/// The bytes that tell what a file is.
const HEAD_BYTES: u64 = 4096;

#[derive(Clone, Copy)]
enum Compression {
    Gzip,
    Zstd,
}

/// A regular file. Its streams share one position, so only the latest may be read.
pub(super) struct Source {
    pub job: Arc<Job>,
    file: File,
    len: u64,
    compression: Option<Compression>,
}

impl Source {
    pub fn of_file(mut file: File, job: &Arc<Job>) -> Result<Self> {
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(Error::content("it is a folder, not a file"));
        }
        if !metadata.is_file() {
            return Self::of_stream(file, job);
        }
        file.rewind()?;
        let compression = match head(&file)?[..] {
            [0x1f, 0x8b, ..] => Some(Compression::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Compression::Zstd),
            _ => None,
        };
        Ok(Source { job: Arc::clone(job), file, len: metadata.len(), compression })
    }

    pub fn of_stream(input: impl Read, job: &Arc<Job>) -> Result<Self> {
        Self::of_file(spool(input, job)?, job)
    }

    /// Text of our own making.
    pub fn of_text(file: File, job: &Arc<Job>) -> Result<Self> {
        Ok(Source { job: Arc::clone(job), len: file.metadata()?.len(), file, compression: None })
    }

    /// The most bytes that the file may expand to.
    pub fn max_decompressed(&self) -> u64 {
        let default = limits::DECOMPRESSED_BYTES.max(self.len.saturating_mul(limits::EXPANSION));
        self.job.options.max_decompressed.unwrap_or(default)
    }

    /// The decompressed bytes, from the start.
    pub fn stream(&self, share: Share) -> Result<Box<dyn Read + Send>> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        let raw = Metered { file, job: Arc::clone(&self.job), done: 0, len: self.len, share };
        let decoder: Box<dyn Read + Send> = match self.compression {
            None => return Ok(Box::new(raw)),
            Some(Compression::Gzip) => Box::new(flate2::read::MultiGzDecoder::new(raw)),
            Some(Compression::Zstd) => Box::new(zstd::Decoder::new(raw)?),
        };
        Ok(Box::new(Bounded { decoder, done: 0, most: self.max_decompressed() }))
    }

    /// The decompressed bytes, for a format that seeks.
    pub fn seekable(&self) -> Result<File> {
        let mut file = match self.compression {
            None => self.file.try_clone()?,
            Some(_) => spool(self.stream(GLANCE)?, &self.job)?,
        };
        file.rewind()?;
        Ok(file)
    }

    /// The first decompressed bytes.
    pub fn head(&self) -> Result<Vec<u8>> {
        head(self.stream(GLANCE)?)
    }

    /// The format that the caller or the file's name gives.
    pub fn named_format(&self) -> Option<Format> {
        let path = Path::new(&self.job.name);
        self.job.options.format.or_else(|| Format::of_path(path)).or_else(|| {
            self.compression?;
            Format::of_path(Path::new(path.file_stem()?))
        })
    }

    /// The file's format. A signature counts for more than a name.
    pub fn format(&self) -> Result<Format> {
        let head = self.head()?;
        if head.is_empty() {
            return Err(Error::content("it is empty"));
        }
        if let Some(format) = self.job.options.format {
            return Ok(format);
        }
        let foreign = |what: &str| Err(Error::content(format!("it is {what}")));
        match head[..] {
            [b'P', b'A', b'R', b'1', 0x15 | 0x19, ..] => Ok(Format::Parquet),
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => Ok(Format::Arrow),
            [b'P', b'K', 3, 4, ..] => Ok(Format::Xlsx),
            [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                foreign("an old or password-protected Excel workbook; save it as .xlsx without a password")
            }
            [0xfd, b'7', b'z', b'X', b'Z', ..] | [b'B', b'Z', b'h', _, 0x31, 0x41, 0x59, ..] => {
                foreign("compressed with xz or bzip2; decompress it, or use gzip or zstd")
            }
            [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => foreign("compressed twice; decompress it once"),
            _ => match self.named_format() {
                Some(format @ (Format::Parquet | Format::Arrow | Format::Xlsx | Format::Json)) => Ok(format),
                named => {
                    Ok(if opens_json(&Text::preview(&head)) { Format::Json } else { named.unwrap_or(Format::Csv) })
                }
            },
        }
    }
}

/// Whether text starts with an object or an array of objects, rather than with a header such as `[from],[to]`.
fn opens_json(text: &str) -> bool {
    let mut marks = text.chars().filter(|c| !c.is_whitespace());
    matches!((marks.next(), marks.next()), (Some('{'), Some('"' | '}')) | (Some('['), Some('{' | ']')))
}

fn head(input: impl Read) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    input.take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok(head)
}

/// Reads until `buffer` is full or the input ends, and returns the number of bytes.
pub(super) fn fill(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match input.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

/// Copies a stream to a temporary file that has no name, and so never outlives the process.
fn spool(mut input: impl Read, job: &Job) -> Result<File> {
    let mut file = tempfile::tempfile()?;
    let mut buffer = vec![0; 1 << 16];
    loop {
        job.report(None)?;
        match fill(&mut input, &mut buffer)? {
            0 => return Ok(file),
            count => file.write_all(&buffer[..count])?,
        }
    }
}

/// Reports progress as it is read.
struct Metered {
    file: File,
    job: Arc<Job>,
    done: u64,
    len: u64,
    share: Share,
}

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.done += count as u64;
        let fraction = (self.done as f64 / self.len.max(1) as f64).min(1.0);
        self.job.report(Some(self.share.start + fraction * (self.share.end - self.share.start)))?;
        Ok(count)
    }
}

/// Refuses to decompress past a limit.
struct Bounded {
    decoder: Box<dyn Read + Send>,
    done: u64,
    most: u64,
}

impl Read for Bounded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer).map_err(|error| match Error::from(error) {
            Error::Io { cause, .. } if cause.raw_os_error().is_none() => {
                Error::content(format!("it can't be decompressed; is it truncated or damaged? ({cause})"))
            }
            other => other,
        })?;
        self.done += count as u64;
        limits::check_decompressed(self.done, self.most)?;
        Ok(count)
    }
}
