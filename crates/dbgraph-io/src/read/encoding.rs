//! Text in any encoding, as a stream of valid UTF-8.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::source::{GLANCE, Share, Source, fill};
use crate::error::quoted;
use crate::{Error, Result};

const BUFFER_BYTES: usize = 1 << 16;

/// A source whose encoding is settled, or assumed.
pub(super) struct Text<'a> {
    pub source: &'a Source,
    encoding: &'static Encoding,
}

impl<'a> Text<'a> {
    pub fn utf8(source: &'a Source) -> Self {
        Text { source, encoding: UTF_8 }
    }

    /// Runs `survey`, which must read the whole text, in the right encoding.
    ///
    /// Unmarked text is taken for UTF-8 until a byte says otherwise, so that a clean file pays for no extra pass.
    pub fn survey<T>(source: &'a Source, survey: impl Fn(&Text) -> Result<T>) -> Result<(Self, T)> {
        let head = source.head()?;
        let known = match &source.job.options.encoding {
            Some(label) => Some(by_label(label, &head)?),
            None => marked(&head),
        };
        if known.is_none() && is_binary(&head) {
            return Err(Error::content("it isn't text, Parquet, Arrow or an Excel workbook"));
        }
        let mut text = Text { source, encoding: known.unwrap_or(UTF_8) };
        let mut outcome = survey(&text);
        if known.is_none() && outcome.as_ref().is_err_and(is_misencoded) {
            let line = check_western(source)?;
            source
                .job
                .warn(Some(line), "the text isn't UTF-8, so it is read as Windows-1252; --encoding overrides that");
            text.encoding = WINDOWS_1252;
            outcome = survey(&text);
        }
        match outcome {
            Ok(found) => Ok((text, found)),
            Err(error) if is_misencoded(&error) => {
                let cause = format!("the text isn't valid {}; give its encoding with --encoding", text.encoding.name());
                Err(Error::content(cause).at(text.first_bad_line()?))
            }
            Err(error) => Err(error),
        }
    }

    /// The start of a file as text, good enough to tell its format by.
    pub fn preview(head: &[u8]) -> String {
        marked(head).unwrap_or(UTF_8).decode(head).0.into_owned()
    }

    /// The text from its start, without a byte-order mark.
    pub fn stream(&self, share: Share) -> Result<Decoded> {
        Ok(Decoded {
            input: BufReader::with_capacity(BUFFER_BYTES, self.source.stream(share)?),
            decoder: self.encoding.new_decoder_with_bom_removal(),
            output: vec![0; BUFFER_BYTES],
            pending: 0..0,
            state: State::Reading,
        })
    }

    fn first_bad_line(&self) -> Result<u64> {
        let mut lines = LineCounter::default();
        let mut text = self.stream(GLANCE)?;
        while let Ok(bytes @ [_, ..]) = text.fill_buf() {
            bytes.iter().for_each(|&byte| lines.push(byte));
            let count = bytes.len();
            text.consume(count);
        }
        Ok(lines.line())
    }
}

fn by_label(label: &str, head: &[u8]) -> Result<&'static Encoding> {
    let label = label.to_ascii_lowercase();
    let standard = match label.as_str() {
        "utf-16" | "utf16" => return Ok(marked(head).filter(|&found| found != UTF_8).unwrap_or(UTF_16LE)),
        "utf-8-sig" => "utf-8",
        "latin-1" => "latin1",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        other => other,
    };
    Encoding::for_label_no_replacement(standard.as_bytes()).ok_or_else(|| {
        Error::Invalid(format!("there is no encoding {}; try utf-8, utf-16, windows-1252 or the like", quoted(&label)))
    })
}

/// The encoding that a byte-order mark shows, or the zero bytes of unmarked UTF-16.
fn marked(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |offset| head.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count();
    let mostly = |these: usize, those: usize| these > head.len() / 8 && those <= these / 8;
    match Encoding::for_bom(head) {
        Some((encoding, _)) => Some(encoding),
        None if mostly(zeros(1), zeros(0)) => Some(UTF_16LE),
        None if mostly(zeros(0), zeros(1)) => Some(UTF_16BE),
        None => None,
    }
}

fn is_binary(head: &[u8]) -> bool {
    let controls = head.iter().filter(|byte| matches!(byte, 0..=8 | 14..=26)).count();
    controls > 4 && controls > head.len() / 20 && head.contains(&0)
}

/// Checks that text which isn't UTF-8 could be Windows-1252, and returns the first line that isn't UTF-8.
///
/// Any bytes decode as Windows-1252, so this goes by their look. Western words have an accent here and there. In
/// other scripts whole words lie outside ASCII, and UTF-8 with a stray byte has well-formed sequences elsewhere.
fn check_western(source: &Source) -> Result<u64> {
    const FOREIGN_RUN: usize = 4;
    let mut input = source.stream(GLANCE)?;
    let mut buffer = vec![0; BUFFER_BYTES];
    let mut lines = LineCounter::default();
    let mut run = Vec::new();
    let mut first_line = None;
    let (mut utf8, mut western, mut foreign) = (0u64, 0u64, 0u64);
    loop {
        let count = fill(&mut input, &mut buffer)?;
        for &byte in if count == 0 { b" " } else { &buffer[..count] } {
            if !run.is_empty() && (byte.is_ascii() || run.len() > BUFFER_BYTES) {
                if str::from_utf8(&run).is_ok() {
                    utf8 += 1;
                } else {
                    first_line.get_or_insert(lines.line());
                    let unassigned = run.iter().any(|byte| matches!(byte, 0x81 | 0x8d | 0x8f | 0x90 | 0x9d));
                    *(if unassigned || run.len() >= FOREIGN_RUN { &mut foreign } else { &mut western }) += 1;
                }
                run.clear();
            }
            if !byte.is_ascii() {
                run.push(byte);
            }
            lines.push(byte);
        }
        if count == 0 {
            break;
        }
    }
    let line = first_line.unwrap_or(1);
    // Windows-1252 makes a well-formed sequence by chance now and then, as in `ß“`.
    let cause = if utf8 * 20 > western + foreign {
        "this line isn't UTF-8, though others are; mend it, or give the encoding with --encoding"
    } else if foreign * 20 > western {
        "the text is neither UTF-8 nor Windows-1252; give its encoding, such as --encoding windows-1251, gbk or shift_jis"
    } else {
        return Ok(line);
    };
    Err(Error::ambiguous(cause).at(line))
}

/// Counts lines that end in LF, CR or both.
#[derive(Default)]
pub(super) struct LineCounter {
    ended: u64,
    after_cr: bool,
}

impl LineCounter {
    pub fn push(&mut self, byte: u8) {
        self.ended += u64::from(byte == b'\r' || (byte == b'\n' && !self.after_cr));
        self.after_cr = byte == b'\r';
    }

    /// The line of the next byte.
    pub fn line(&self) -> u64 {
        self.ended + 1
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the text isn't valid in its encoding")]
struct Misencoded;

fn is_misencoded(error: &Error) -> bool {
    matches!(error, Error::Io { cause, .. } if cause.get_ref().is_some_and(|inner| inner.is::<Misencoded>()))
}

enum State {
    Reading,
    Ended,
    Misencoded,
}

/// Valid UTF-8. At a malformed sequence it gives what came before, and then fails.
pub(super) struct Decoded {
    input: BufReader<Box<dyn Read + Send>>,
    decoder: Decoder,
    output: Vec<u8>,
    pending: std::ops::Range<usize>,
    state: State,
}

impl BufRead for Decoded {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.pending.is_empty() {
            match self.state {
                State::Reading => {}
                State::Ended => break,
                State::Misencoded => return Err(io::Error::other(Misencoded)),
            }
            let bytes = self.input.fill_buf()?;
            let last = bytes.is_empty();
            let (result, read, written) =
                self.decoder.decode_to_utf8_without_replacement(bytes, &mut self.output, last);
            self.input.consume(read);
            self.pending = 0..written;
            match result {
                DecoderResult::Malformed(..) => self.state = State::Misencoded,
                DecoderResult::InputEmpty if last => self.state = State::Ended,
                DecoderResult::InputEmpty | DecoderResult::OutputFull => {}
            }
        }
        Ok(&self.output[self.pending.clone()])
    }

    fn consume(&mut self, count: usize) {
        self.pending.start += count;
    }
}

impl Read for Decoded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
