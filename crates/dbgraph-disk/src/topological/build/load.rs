//! Filling the pages: nodes, successors and predecessors are each sorted by rank, and merged into records.

use dbgraph_order::{ClusterOrder, Node};

use super::sort::Sorter;
use super::{Numbered, pair, split_word, unpair};
use crate::Writer;
use crate::topological::layout::{BUCKET_LOAD, Kind, bucket_of, short_hash};
use crate::topological::leaf::{Leaf, Record};
use crate::topological::parts::{ALONE, Bucket, UNORDERED, encode_bucket, words_of};
use crate::topological::{Editor, Header, Stop};

/// A graph that is ready to be written.
pub struct Ordered<'a> {
    pub(super) graph: Numbered<'a>,
    pub(super) ranks: Option<Ranks>,
}

/// Each node's position and component.
pub(super) struct Ranks {
    pub order: ClusterOrder,
    pub rank: Vec<u32>,
    pub component: Vec<u32>,
}

impl Ordered<'_> {
    /// The memory that it holds for the nodes.
    pub fn node_bytes(&self) -> usize {
        self.ranks.as_ref().map_or(0, |ranks| 2 * size_of_val(ranks.rank.as_slice()))
    }

    /// Writes the file into a new space.
    pub fn write(self, writer: &mut Writer) -> Result<Header, Stop> {
        let Self { graph, ranks } = self;
        let (workshop, format) = (graph.workshop, graph.format);
        let mut header = Header {
            space: writer.new_space()?,
            format,
            order: ranks.as_ref().map(|ranks| ranks.order),
            numbers: graph.nodes,
            nodes: graph.nodes.into(),
            edges: graph.edges.into(),
            leaves: 0,
            nodes_on_cycles: 0,
            loops: 0,
            displaced: 0,
            buckets: u64::from(graph.nodes).div_ceil(BUCKET_LOAD).max(1) as u32,
            next_overflow: 0,
            next_component: ALONE + 1,
        };
        let rank = |node: u32| ranks.as_ref().map_or(node, |ranks| ranks.rank[node as usize]);

        let [mut nodes, mut index] = [(); 2].map(|()| Sorter::new(workshop, 3));
        graph.for_each_node(|node, key, mentions| {
            let component = ranks.as_ref().map_or(UNORDERED, |ranks| ranks.component[node as usize]);
            header.nodes_on_cycles += u64::from(component != ALONE);
            header.next_component = header.next_component.max(component + 1);
            let hash = short_hash(key);
            index.push(pair(bucket_of(hash, header.buckets), rank(node)), &[&hash.to_le_bytes()])?;
            nodes.push(pair(rank(node), component), &[&mentions.to_le_bytes(), key])
        })?;
        let (mut nodes, mut index) = (nodes.finish()?, index.finish()?);
        for number in 0..header.buckets {
            let mut bucket = Bucket::new();
            while let Some((entry, hash)) = index.entry().filter(|entry| unpair(entry.0).0 == number) {
                bucket.push((split_word(hash).0, Node(unpair(entry).1)));
                index.advance()?;
            }
            Kind::Bucket.write(writer, header.space, number.into(), &encode_bucket(&bucket))?;
        }
        drop(index);

        let [mut successors, mut predecessors] = [(); 2].map(|()| Sorter::new(workshop, 3));
        graph.for_each_edge(|source, target, data| {
            header.loops += u64::from(source == target);
            let (source, target) = (rank(source), rank(target));
            successors.push(pair(source, target), &[data])?;
            predecessors.push(pair(target, source), &[data])
        })?;
        drop((graph, ranks));
        let mut lists = [successors.finish()?, predecessors.finish()?];

        let mut editor = Editor::loading(writer, header);
        let mut leaf = Leaf::default();
        while let Some((entry, content)) = nodes.entry() {
            let ((node, component), (mentions, key)) = (unpair(entry), split_word(content));
            let mut record = Record::new(Node(node), key);
            (record.component, record.mentions) = (component, mentions);
            for (list, sorted) in record.lists.iter_mut().zip(&mut lists) {
                while let Some((ends, data)) = sorted.entry().filter(|entry| unpair(entry.0).0 == node) {
                    list.words.push(unpair(ends).1);
                    list.words.extend(words_of(data));
                    editor.overflow(list)?;
                    sorted.advance()?;
                }
            }
            if leaf.size + record.size(&format) > format.leaf_size() && !leaf.records.is_empty() {
                workshop.poll()?;
                editor.load(std::mem::take(&mut leaf))?;
            }
            leaf.insert(leaf.records.len(), record, &format);
            nodes.advance()?;
        }
        Ok(editor.finish_loading(leaf)?)
    }
}
