//! An external merge sort of entries, by their number and then by their content.

use std::ops::Range;

use super::Workshop;
use super::tape::{BUFFER, Cursor, Tape};
use crate::Result;
use crate::topological::Stop;

pub(super) struct Sorter<'a> {
    workshop: &'a Workshop<'a>,
    room: usize,
    /// Each entry's number, and where its content starts and ends.
    entries: Vec<(u64, u32, u32)>,
    contents: Vec<u8>,
    tape: Tape,
    runs: Vec<Range<u64>>,
}

impl<'a> Sorter<'a> {
    /// A sorter that takes one of `shares` equal parts of the workshop's memory.
    pub fn new(workshop: &'a Workshop<'a>, shares: usize) -> Self {
        // Longer runs would leave the processor's cache, and sort more slowly than they merge.
        let room = (workshop.bytes / shares).min(32 << 20);
        let tape = Tape::new(workshop.directory);
        Self { workshop, room, entries: Vec::new(), contents: Vec::new(), tape, runs: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, number: u64, content: &[&[u8]]) -> Result<(), Stop> {
        let start = self.contents.len() as u32;
        content.iter().for_each(|part| self.contents.extend_from_slice(part));
        self.entries.push((number, start, self.contents.len() as u32));
        // Half, because growing vectors may hold twice their length.
        if size_of_val(self.entries.as_slice()) + self.contents.len() >= self.room / 2 {
            self.write_run()?;
        }
        Ok(())
    }

    fn write_run(&mut self) -> Result<(), Stop> {
        self.workshop.poll()?;
        let content = |&(_, start, end): &(u64, u32, u32)| &self.contents[start as usize..end as usize];
        let start = self.tape.len();
        self.entries.sort_unstable_by_key(|entry| entry.0);
        for ties in self.entries.chunk_by_mut(|a, b| a.0 == b.0) {
            ties.sort_unstable_by_key(content);
            ties.iter().try_for_each(|entry| self.tape.push(entry.0, content(entry)))?;
        }
        self.runs.push(start..self.tape.len());
        self.entries.clear();
        self.contents.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<Sorted, Stop> {
        self.write_run()?;
        let Self { workshop, room, mut tape, mut runs, entries, contents } = self;
        drop((entries, contents));
        let fan_in = (room / (BUFFER + BUFFER / 8)).max(2);
        while runs.len() > fan_in {
            let (mut merged, mut longer) = (Tape::new(workshop.directory), Vec::new());
            for group in runs.chunks(fan_in) {
                workshop.poll()?;
                let (start, mut sorted) = (merged.len(), Sorted::new(tape, group)?);
                while let Some((number, content)) = sorted.entry() {
                    merged.push(number, content)?;
                    sorted.advance()?;
                }
                longer.push(start..merged.len());
                tape = sorted.tape;
            }
            (tape, runs) = (merged, longer);
        }
        Ok(Sorted::new(tape, &runs)?)
    }
}

/// The entries in order, merged from their runs by a tournament.
pub(super) struct Sorted {
    tape: Tape,
    cursors: Vec<Cursor>,
    /// The winner, and then for each match of the tree its loser.
    tree: Vec<Player>,
}

#[derive(Clone, Copy, Default)]
struct Player {
    /// The number of its cursor's entry, or the greatest at the end.
    number: u64,
    cursor: usize,
}

impl Sorted {
    fn new(tape: Tape, runs: &[Range<u64>]) -> Result<Self> {
        let cursors = runs.iter().map(|run| Cursor::new(&tape, run.clone())).collect::<Result<_>>()?;
        let mut sorted = Self { tape, cursors, tree: vec![Player::default(); runs.len()] };
        let mut winners = sorted.tree.clone();
        winners.extend((0..runs.len()).map(|cursor| sorted.player(cursor)));
        for game in (1..runs.len()).rev() {
            let (a, b) = (winners[2 * game], winners[2 * game + 1]);
            (winners[game], sorted.tree[game]) = if sorted.beats(a, b) { (a, b) } else { (b, a) };
        }
        sorted.tree[0] = winners[1];
        Ok(sorted)
    }

    #[inline(always)]
    pub fn entry(&self) -> Option<(u64, &[u8])> {
        self.cursors[self.tree[0].cursor].entry()
    }

    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        let cursor = self.tree[0].cursor;
        self.cursors[cursor].advance(&self.tape)?;
        let (mut winner, mut game) = (self.player(cursor), (self.cursors.len() + cursor) / 2);
        while game > 0 {
            let held = self.tree[game];
            (winner, self.tree[game]) =
                std::hint::select_unpredictable(self.beats(held, winner), (held, winner), (winner, held));
            game /= 2;
        }
        self.tree[0] = winner;
        Ok(())
    }

    #[inline(always)]
    fn player(&self, cursor: usize) -> Player {
        Player { number: self.cursors[cursor].entry().map_or(u64::MAX, |entry| entry.0), cursor }
    }

    #[inline(always)]
    fn beats(&self, a: Player, b: Player) -> bool {
        if a.number != b.number {
            return a.number < b.number;
        }
        self.cursors[a.cursor].entry().is_some_and(|a| self.cursors[b.cursor].entry().is_none_or(|b| a < b))
    }
}
