//! A chunk's encoded bytes, cut into pages that fill their room.
//!
//! The file gives a large page a power of two of blocks, so a chunk of 64 KiB and a few bytes would take 128. It is cut
//! into bodies that each fill such a room exactly, and what is left goes in a head, several of which share a block.

use dbgraph_disk::{PageFile, Pages, View, Writer, page_capacity};

use super::{CHUNK_BODIES, CHUNK_HEADS};
use crate::Result;

/// Names a page of a directory, or a chunk.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub segment: u32,
    /// Which of the segment's directories.
    pub directory: u32,
    /// The number of the directory's page, or of the chunk's partition.
    pub index: u32,
}

impl Place {
    pub fn key(self) -> Vec<u8> {
        [self.segment, self.directory, self.index].map(u32::to_be_bytes).concat()
    }

    fn body_key(self, body: usize) -> Vec<u8> {
        [self.segment, self.directory, self.index, body as u32].map(u32::to_be_bytes).concat()
    }
}

/// The sizes of the bodies of a chunk of `size` bytes: each time the largest that it fills.
fn body_sizes(mut size: u64) -> impl Iterator<Item = usize> {
    let capacities = [16, 8, 4, 2, 1].map(|blocks| page_capacity(blocks, size_of::<[u32; 4]>()));
    std::iter::from_fn(move || {
        capacities.into_iter().find(|&capacity| capacity as u64 <= size).inspect(|&body| size -= body as u64)
    })
}

/// The chunk's size, and the bytes that follow its bodies.
fn head(pages: &impl Pages, place: Place) -> Result<(u64, Vec<u8>)> {
    let page = pages.get(CHUNK_HEADS, &place.key())?.unwrap_or_default();
    let (size, rest) = page.split_first_chunk().ok_or_else(|| incomplete(pages.file(), place))?;
    Ok((u64::from_le_bytes(*size), rest.to_vec()))
}

fn incomplete(file: &PageFile, Place { segment, directory, index }: Place) -> crate::Error {
    file.damaged(format!("chunk {index} in directory {directory} of segment {segment} lacks a page")).into()
}

pub(super) fn put(writer: &mut Writer, place: Place, mut bytes: &[u8]) -> Result<()> {
    let size = bytes.len() as u64;
    for (body, body_size) in body_sizes(size).enumerate() {
        writer.put(CHUNK_BODIES, &place.body_key(body), &bytes[..body_size])?;
        bytes = &bytes[body_size..];
    }
    Ok(writer.put(CHUNK_HEADS, &place.key(), &[&size.to_le_bytes(), bytes].concat())?)
}

pub(super) fn remove(writer: &mut Writer, place: Place) -> Result<()> {
    writer.remove(CHUNK_HEADS, &place.key())?;
    let mut body = 0;
    while writer.remove(CHUNK_BODIES, &place.body_key(body))? {
        body += 1;
    }
    Ok(())
}

/// How many pages the chunk at `place` has.
pub(super) fn page_count(pages: &impl Pages, place: Place) -> Result<u64> {
    Ok(1 + body_sizes(head(pages, place)?.0).count() as u64)
}

/// A chunk in the database's file.
pub(crate) struct StoredChunk {
    /// Frozen by the commit that removes the chunk, because another may take its place.
    pub view: View,
    place: Place,
}

impl StoredChunk {
    pub(super) fn new(file: &PageFile, place: Place) -> Self {
        Self { view: file.view(), place }
    }

    pub fn read(&self) -> Result<Vec<u8>> {
        let reader = self.view.read()?;
        let (size, end) = head(&reader, self.place)?;
        let mut bytes = Vec::with_capacity(size.min(1 << 20) as usize);
        for (body, _) in body_sizes(size).enumerate() {
            let page = reader.get(CHUNK_BODIES, &self.place.body_key(body))?;
            bytes.extend(page.ok_or_else(|| incomplete(reader.file(), self.place))?);
        }
        bytes.extend(end);
        Ok(bytes)
    }
}
