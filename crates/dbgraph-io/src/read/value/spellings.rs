//! Finds a number that a column spells in two ways, such as `1.1` and `1.10`, in bounded memory.

use std::fs::File;
use std::hash::BuildHasher;
use std::io::{BufWriter, Read, Seek, Write};

use hashbrown::{DefaultHashBuilder, HashMap};

use super::{Kind, number};
use crate::Result;

/// Past this many distinct numbers, they go to temporary files by their hash, and each file is searched alone.
const MOST_IN_MEMORY: usize = if cfg!(test) { 100 } else { 1 << 19 };
const FILES: u64 = 64;

/// The numbers of some columns, each with the hash of its spelling.
pub struct Spellings {
    hasher: DefaultHashBuilder,
    seen: HashMap<Key, Spelling>,
    files: Vec<BufWriter<File>>,
    merged: HashMap<usize, f64>,
}

/// The column, and the hash of a value in that column's type.
type Key = (usize, u64);

/// The hash of the text, and the value for a message.
type Spelling = (u64, f64);

impl Spellings {
    pub fn new() -> Self {
        Spellings {
            hasher: DefaultHashBuilder::default(),
            seen: HashMap::new(),
            files: Vec::new(),
            merged: HashMap::new(),
        }
    }

    pub fn observe(&mut self, column: usize, kind: &Kind, cell: &[u8]) -> Result<()> {
        let (Kind::Integer(mark) | Kind::Float(mark) | Kind::Decimal(mark, _)) = *kind else { return Ok(()) };
        let Some(number) = number::scan(cell.trim_ascii(), mark) else { return Ok(()) };
        let float = number.float_of(cell);
        let value = match *kind {
            Kind::Decimal(_, scale) => self.hasher.hash_one(number.scaled(scale)),
            Kind::Integer(_) => self.hasher.hash_one(number.integer()),
            _ => float.to_bits(),
        };
        self.insert((column, value), (self.hasher.hash_one(cell.trim_ascii()), float));
        if self.seen.len() >= MOST_IN_MEMORY { self.spill() } else { Ok(()) }
    }

    fn insert(&mut self, key: Key, spelling: Spelling) {
        if self.seen.entry(key).or_insert(spelling).0 != spelling.0 {
            self.merged.entry(key.0).or_insert(spelling.1);
        }
    }

    fn spill(&mut self) -> Result<()> {
        while self.files.len() < FILES as usize {
            self.files.push(BufWriter::new(tempfile::tempfile()?));
        }
        for (key, (text, float)) in self.seen.drain() {
            let record = [key.0 as u64, key.1, text, float.to_bits()].map(u64::to_le_bytes);
            // The table goes by the hash's low and high bits, so the file is chosen by others.
            self.files[((self.hasher.hash_one(key) >> 32) % FILES) as usize].write_all(record.as_flattened())?;
        }
        Ok(())
    }

    /// For each column that has one, a number that it spells in two ways.
    pub fn finish(mut self) -> Result<HashMap<usize, f64>> {
        if !self.files.is_empty() {
            self.spill()?;
        }
        let mut bytes = Vec::new();
        for file in std::mem::take(&mut self.files) {
            let mut file = file.into_inner().map_err(|error| error.into_error())?;
            file.rewind()?;
            bytes.clear();
            file.read_to_end(&mut bytes)?;
            for record in bytes.as_chunks::<8>().0.as_chunks::<4>().0 {
                let [column, value, text, float] = record.map(u64::from_le_bytes);
                self.insert((column as usize, value), (text, f64::from_bits(float)));
            }
            self.seen.clear();
        }
        Ok(self.merged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DecimalMark;

    #[test]
    fn spellings_far_apart_meet_in_the_temporary_files() {
        let kind = Kind::Float(DecimalMark::Point);
        let mut spellings = Spellings::new();
        for whole in (0..1000).chain(0..1000) {
            for column in 0..2 {
                spellings.observe(column, &kind, format!("{whole}.5").as_bytes()).unwrap();
            }
        }
        spellings.observe(1, &kind, b"3.50").unwrap();
        assert_eq!(spellings.finish().unwrap(), HashMap::from_iter([(1, 3.5)]));
    }
}
