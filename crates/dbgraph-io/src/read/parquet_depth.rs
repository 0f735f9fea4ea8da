//! How deeply a Parquet file's columns nest.
//!
//! The decoder builds a schema by recursion, so a deep one overflows its stack before any limit can be applied. This
//! reads the flat list that the schema is made from, at the start of the footer, in Thrift's compact encoding.

use std::fs::File;
use std::io::{BufReader, Bytes, Read, Seek, SeekFrom};

use crate::{Result, limits};

/// A list takes two levels of the file for one of Arrow's, and the root one more.
const MOST_LEVELS: usize = 2 * limits::NESTING + 1;

/// The fields `FileMetaData.schema` and `SchemaElement.num_children`.
const SCHEMA: i64 = 2;
const CHILDREN: i64 = 5;

/// Thrift's codes for types.
const INTEGER_32: u8 = 5;
const LIST: u8 = 9;

/// Refuses a file that nests too deeply. One whose footer can't be read is left for the decoder to describe.
pub(super) fn check(file: &File) -> Result<()> {
    if is_too_deep(file) == Some(true) { Err(limits::too_deep()) } else { Ok(()) }
}

fn is_too_deep(mut file: &File) -> Option<bool> {
    // The footer is followed by its length, and by the four bytes of the signature.
    let mut len = [0; 4];
    file.seek(SeekFrom::End(-8)).and_then(|_| file.read_exact(&mut len)).ok()?;
    file.seek(SeekFrom::End(-8 - i64::from(u32::from_le_bytes(len)))).ok()?;
    let (mut footer, mut id) = (Thrift(BufReader::new(file).bytes()), 0);
    loop {
        match footer.field(&mut id)?? {
            LIST if id == SCHEMA => break,
            other => footer.skip(other, 0)?,
        }
    }
    // For each group that is open, the children that are still to come.
    let mut open: Vec<i64> = Vec::new();
    for _ in 0..footer.list()?.0 {
        let (mut id, mut children) = (0, 0);
        while let Some(kind) = footer.field(&mut id)? {
            match (id, kind) {
                (CHILDREN, INTEGER_32) => children = footer.signed()?,
                _ => footer.skip(kind, 0)?,
            }
        }
        open.last_mut().into_iter().for_each(|left| *left -= 1);
        open.push(children);
        while open.pop_if(|left| *left <= 0).is_some() {}
        if open.len() > MOST_LEVELS {
            return Some(true);
        }
    }
    Some(false)
}

/// Each method returns `None` if the bytes end or make no sense.
struct Thrift<'a>(Bytes<BufReader<&'a File>>);

impl Thrift<'_> {
    fn byte(&mut self) -> Option<u8> {
        self.0.next()?.ok()
    }

    fn unsigned(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn signed(&mut self) -> Option<i64> {
        self.unsigned().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// The type of a struct's next field, if it has another. `id` becomes the field's number.
    fn field(&mut self, id: &mut i64) -> Option<Option<u8>> {
        let header = self.byte()?;
        if header != 0 {
            *id = if header < 0x10 { self.signed()? } else { id.checked_add((header >> 4).into())? };
        }
        Some((header != 0).then_some(header & 0xf))
    }

    /// A list's length, and the type of its items.
    fn list(&mut self) -> Option<(u64, u8)> {
        let header = self.byte()?;
        Some((if header < 0xf0 { (header >> 4).into() } else { self.unsigned()? }, header & 0xf))
    }

    fn skip(&mut self, kind: u8, depth: usize) -> Option<()> {
        let bytes = match kind {
            _ if depth > MOST_LEVELS => return None,
            1 | 2 => 0,
            3 => 1,
            4..=6 => return self.unsigned().map(drop),
            7 => 8,
            8 => self.unsigned()?,
            LIST | 10 => {
                // A boolean takes no byte as a field, and one as an item.
                let (len, item) = self.list()?;
                return (0..len).try_for_each(|_| self.skip(item.max(3), depth + 1));
            }
            12 => {
                while let Some(kind) = self.field(&mut 0)? {
                    self.skip(kind, depth + 1)?;
                }
                0
            }
            _ => return None,
        };
        (0..bytes).try_for_each(|_| self.byte().map(drop))
    }
}
