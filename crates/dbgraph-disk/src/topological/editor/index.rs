//! The index from a node's key to its number: a hash file that grows a bucket at a time.

use std::collections::hash_map::Entry;

use dbgraph_order::Node;

use super::Editor;
use crate::Result;
use crate::topological::layout::{BUCKET_LOAD, Kind, bucket_of, short_hash};
use crate::topological::parts::{Bucket, decode_bucket};

impl Editor<'_> {
    pub(super) fn find(&mut self, key: &[u8]) -> Result<Option<Node>> {
        let hash = short_hash(key);
        let bucket = &self.bucket(bucket_of(hash, self.header.buckets))?.0;
        let candidates: smallvec::SmallVec<[Node; 2]> =
            bucket.iter().filter(|entry| entry.0 == hash).map(|entry| entry.1).collect();
        for node in candidates {
            if *self.record(node)?.key == *key {
                return Ok(Some(node));
            }
        }
        Ok(None)
    }

    pub(super) fn index(&mut self, key: &[u8], node: Node) -> Result<()> {
        let (hash, buckets) = (short_hash(key), self.header.buckets);
        self.change_bucket(bucket_of(hash, buckets))?.push((hash, node));
        self.cached_bytes += 8;
        if self.header.nodes > u64::from(buckets) * BUCKET_LOAD {
            let donor = self.change_bucket(bucket_of(buckets, buckets))?;
            let moved = donor.extract_if(.., |entry| bucket_of(entry.0, buckets + 1) == buckets).collect();
            self.buckets.insert(buckets, (moved, true));
            self.header.buckets += 1;
        }
        Ok(())
    }

    pub(super) fn unindex(&mut self, key: &[u8], node: Node) -> Result<()> {
        self.change_bucket(bucket_of(short_hash(key), self.header.buckets))?.retain(|entry| entry.1 != node);
        Ok(())
    }

    fn change_bucket(&mut self, number: u32) -> Result<&mut Bucket> {
        let (bucket, changed) = self.bucket(number)?;
        *changed = true;
        Ok(bucket)
    }

    fn bucket(&mut self, number: u32) -> Result<&mut (Bucket, bool)> {
        Ok(match self.buckets.entry(number) {
            Entry::Occupied(cached) => cached.into_mut(),
            Entry::Vacant(absent) => {
                let decode = |bytes: &[u8]| decode_bucket(bytes, &self.header);
                let bucket = Kind::Bucket.read(&*self.writer, self.header.space, number.into(), decode)?;
                self.cached_bytes += 8 * bucket.capacity();
                absent.insert((bucket, false))
            }
        })
    }
}
