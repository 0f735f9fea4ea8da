//! Cuts JSON Lines, or one JSON array, into its objects, and opens values one level at a time.
//!
//! Numbers stay the text that they were typed as, which a general JSON value would lose.

use std::borrow::Cow;
use std::fmt;
use std::io::BufRead;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::error::quoted;
use crate::read::encoding::{Decoded, LineCounter};
use crate::{Error, Result, limits};

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Start,
    Lines,
    InArray,
    AfterArray,
}

pub struct Records {
    input: Decoded,
    lines: LineCounter,
    place: Place,
    record: Vec<u8>,
}

impl Records {
    pub fn new(input: Decoded) -> Self {
        Records { input, lines: LineCounter::default(), place: Place::Start, record: Vec::new() }
    }

    /// Calls `visit` with the next object's members and its line. Returns the object's size, or `None` at the end.
    pub fn next(&mut self, visit: impl FnOnce(Members, u64) -> Result<()>) -> Result<Option<usize>> {
        if !self.find_object().map_err(|error| error.at(self.lines.line()))? {
            return Ok(None);
        }
        let line = self.lines.line();
        self.take_object().map_err(|error| error.at(line))?;
        let members = serde_json::from_slice(&self.record)
            .map_err(|error| malformed(&error).at(line + error.line().max(1) as u64 - 1))?;
        visit(members, line).map_err(|error| error.at(line))?;
        Ok(Some(self.record.len()))
    }

    /// Moves to the next opening brace, if there is one.
    fn find_object(&mut self) -> Result<bool> {
        loop {
            let rest = self.input.fill_buf()?;
            let Some(&byte) = rest.first() else {
                let open = self.place == Place::InArray;
                return if open {
                    Err(Error::content("the array never closes; is the file truncated?"))
                } else {
                    Ok(false)
                };
            };
            self.place = match (self.place, byte) {
                (place, b' ' | b'\t' | b'\r' | b'\n') | (place @ (Place::Lines | Place::InArray), b',') => place,
                (Place::Start, b'[') => Place::InArray,
                (Place::InArray, b']') => Place::AfterArray,
                (Place::Start | Place::Lines, b'{') => {
                    self.place = Place::Lines;
                    return Ok(true);
                }
                (Place::InArray, b'{') => return Ok(true),
                (place, _) => {
                    let found = quoted(rest.split(|&byte| byte == b'\n' || byte == b'\r').next().unwrap_or(rest));
                    return Err(Error::content(match place {
                        Place::AfterArray => format!("{found} follows the end of the array"),
                        _ => format!("each row must be a JSON object, but here is {found}"),
                    }));
                }
            };
            self.lines.push(byte);
            self.input.consume(1);
        }
    }

    /// Copies the text up to the matching brace into `record`.
    fn take_object(&mut self) -> Result<()> {
        self.record.clear();
        let (mut depth, mut in_string, mut escaped) = (0, false, false);
        loop {
            let bytes = self.input.fill_buf()?;
            if bytes.is_empty() {
                return Err(Error::content("the object that starts here never closes; is the file truncated?"));
            }
            let stop = bytes.iter().position(|&byte| {
                self.lines.push(byte);
                match byte {
                    _ if escaped => escaped = false,
                    b'\\' => escaped = in_string,
                    b'"' => in_string = !in_string,
                    b'{' | b'[' if !in_string => depth += 1,
                    b'}' | b']' if !in_string => depth -= 1,
                    _ => {}
                }
                depth == 0 || depth > limits::NESTING
            });
            let count = stop.map_or(bytes.len(), |stop| stop + 1);
            self.record.extend_from_slice(&bytes[..count]);
            self.input.consume(count);
            if self.record.len() > limits::ROW_BYTES {
                return Err(Error::limit(format!(
                    "an object is longer than the limit of {} MiB; write one object for each row",
                    limits::ROW_BYTES >> 20
                )));
            }
            if stop.is_some() {
                return if depth == 0 { Ok(()) } else { Err(limits::too_deep()) };
            }
        }
    }
}

fn malformed(error: &serde_json::Error) -> Error {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&message[..], |(cause, _)| cause);
    let hint = if cause == "expected value" { " (JSON has no NaN, Infinity or comments)" } else { "" };
    Error::content(format!("the JSON is malformed: {cause}{hint}"))
}

/// A value whose parts are still unread.
pub enum Json<'a> {
    Null,
    /// A number or a boolean, as typed.
    Literal(&'a str),
    Text(Cow<'a, str>),
    List(Vec<&'a RawValue>),
    Object(Members<'a>),
}

impl<'a> Json<'a> {
    pub fn open(raw: &'a RawValue) -> Result<Self> {
        let text = raw.get();
        let value = match text.as_bytes().first() {
            Some(b'[') => serde_json::from_str(text).map(Json::List),
            Some(b'{') => serde_json::from_str(text).map(Json::Object),
            _ if text.len() > limits::FIELD_BYTES => return Err(limits::field_too_long()),
            Some(b'"') => serde_json::from_str(text).map(|Borrowed(text)| Json::Text(text)),
            Some(b'n') => Ok(Json::Null),
            _ => Ok(Json::Literal(text)),
        };
        value.map_err(|error| malformed(&error))
    }
}

/// A string that is copied only if it has escapes.
#[derive(serde::Deserialize)]
struct Borrowed<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's members in their order, repeats included.
pub struct Members<'a>(pub Vec<(Cow<'a, str>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::with_capacity(8)))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Borrowed(name), value)) = map.next_entry()? {
            self.0.push((name, value));
        }
        Ok(self)
    }
}
