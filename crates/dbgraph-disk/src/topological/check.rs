//! The invariants of a topological file, verified in two bits a node.

use dbgraph_order::Node;
use foldhash::HashSet;

use super::bits::Bits;
use super::layout::{Kind, bucket_of, hash, mix, short_hash};
use super::parts::{ALONE, decode_bucket};
use super::{Direction, Records};
use crate::Result;

/// Sums of hashes, which agree if two multisets do, in whatever order they were read.
#[derive(Default)]
struct Sums {
    edges: [u64; 2],
    index: u64,
}

impl Records {
    /// Reads every page, and verifies that the order is topological, that components lie together, that each edge is
    /// in the records of both its ends, and that the locator, the index and the header agree with the records.
    ///
    /// Returns the sum of [`digest`](Self::digest) over both ends of each edge and over each mention, to be compared
    /// with the table's.
    pub fn check(&self) -> Result<u64> {
        let header = self.header();
        let require = |holds: bool, what: &str| if holds { Ok(()) } else { Err(self.damaged(what)) };
        // A node is known from the start of its component, and met at its own record.
        let (mut known, mut met) = (Bits::new(header.numbers), Bits::new(header.numbers));
        let (mut components, mut current) = (HashSet::default(), ALONE);
        let (mut sums, mut digest) = (Sums::default(), 0u64);
        let [mut leaves, mut nodes, mut edges, mut on_cycles, mut loops] = [0; 5];
        for sheet in self.sheets(Direction::Forwards) {
            let mut sheet = sheet?;
            leaves += 1;
            for (position, (node, run)) in sheet.nodes.clone().nodes().enumerate() {
                require(!met.contains(node), "a node has two records")?;
                require(self.locate(node)?.is_some_and(|found| found.0 == sheet.page), "the locator misplaces a node")?;
                if run.component != current && run.component != ALONE {
                    require(components.insert(run.component), "a component's records are apart")?;
                    self.mark_component(sheet.page, run.component, &mut known)?;
                }
                current = run.component;
                known.insert(node);
                met.insert(node);
                nodes += 1;
                on_cycles += u64::from(current != ALONE);

                let key = sheet.key(position).to_vec();
                sums.index = sums.index.wrapping_add(index_entry(short_hash(&key), node));
                digest = digest.wrapping_add(Self::digest(&key, None).wrapping_mul(run.mentions.into()));
                let mut ordered = true;
                for way in Direction::BOTH {
                    sheet.edges(position, way, true, |far, data| {
                        for (&far, data) in far.iter().zip(data.chunks_exact(header.format.data_words as usize)) {
                            let forwards = way == Direction::Forwards;
                            let ends = if forwards { [node.0, far.0] } else { [far.0, node.0] };
                            let sum = &mut sums.edges[way as usize];
                            *sum = sum.wrapping_add(chain(chain(0, &ends), data));
                            digest = digest.wrapping_add(Self::digest(&key, Some((way, data))));
                            ordered &= forwards || known.contains(far);
                            edges += u64::from(forwards);
                            loops += u64::from(forwards && far == node);
                        }
                    })?;
                }
                require(ordered, "a node comes before one of its predecessors")?;
            }
        }
        for number in 0..header.buckets {
            let decode = |bytes: &[u8]| decode_bucket(bytes, header);
            for (hash, node) in Kind::Bucket.read(self.pages(), header.space, number.into(), decode)? {
                require(bucket_of(hash, header.buckets) == number, "a key is in the wrong bucket of the index")?;
                sums.index = sums.index.wrapping_sub(index_entry(hash, node));
            }
        }
        require(sums.index == 0, "the index and the records disagree")?;
        require(sums.edges[0] == sums.edges[1], "the successor and predecessor edges disagree")?;
        let expected = [header.leaves, header.nodes, header.edges, header.nodes_on_cycles, header.loops];
        require([leaves, nodes, edges, on_cycles, loops] == expected, "the catalog's counts and the records disagree")?;
        require(!header.format.acyclic || header.is_acyclic(), "there is a cycle, though none is allowed")?;
        Ok(digest)
    }

    /// A hash of one end of an edge, with the way that the edge goes from there and its data, or of a mention.
    pub fn digest(key: &[u8], edge: Option<(Direction, &[u32])>) -> u64 {
        edge.map_or(hash(key), |(direction, data)| chain(mix(hash(key) ^ direction as u64), data))
    }

    fn mark_component(&self, first_page: u64, component: u32, known: &mut Bits) -> Result<()> {
        let mut next = Some(first_page);
        while let Some(page) = next {
            let runs = &self.sheet(page)?.nodes.runs;
            runs.iter().filter(|run| run.component == component).for_each(|run| known.fill(run.nodes.clone(), true));
            let goes_on = runs.last().is_some_and(|run| run.component == component);
            next = if goes_on { self.leaf_beyond(page, Direction::Forwards)? } else { None };
        }
        Ok(())
    }
}

fn index_entry(short_hash: u32, node: Node) -> u64 {
    chain(0, &[short_hash, node.0])
}

fn chain(state: u64, words: &[u32]) -> u64 {
    words.iter().fold(state, |state, &word| mix(state ^ u64::from(word)))
}
