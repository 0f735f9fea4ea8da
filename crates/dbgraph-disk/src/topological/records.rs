//! Reading one version of a topological file, through a cache of decoded pages.

use std::any::Any;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use dbgraph_order::Node;
use foldhash::HashMap;
use parking_lot::Mutex;

use super::layout::{Kind, LOCATOR_SPAN, bucket_of, damaged, leaf_beyond, short_hash};
use super::parts::{EdgePage, LocatorPage, NodePage, decode_bucket, decode_targets, decode_words};
use super::{Direction, Header};
use crate::{Error, Reader, Result};

/// The records of one version. Clones share the cache. It holds a [`Reader`], so keep it for one query.
#[derive(Clone)]
pub struct Records(Arc<Shared>);

struct Shared {
    pages: Reader,
    header: Header,
    cache: Mutex<Cache>,
}

/// Evicts by the clock algorithm.
struct Cache {
    entries: HashMap<(Kind, u64), Entry>,
    clock: VecDeque<(Kind, u64)>,
    bytes: usize,
    limit: usize,
    leaves_read: u64,
}

struct Entry {
    page: Arc<dyn Any + Send + Sync>,
    bytes: usize,
    used: bool,
}

impl Cache {
    fn insert(&mut self, key: (Kind, u64), page: Arc<dyn Any + Send + Sync>, bytes: usize) {
        let bytes = bytes + 256;
        self.leaves_read += u64::from(key.0 == Kind::Nodes);
        while self.bytes + bytes > self.limit
            && let Some(oldest) = self.clock.pop_front()
        {
            if self.entries.get_mut(&oldest).is_some_and(|entry| std::mem::take(&mut entry.used)) {
                self.clock.push_back(oldest);
            } else {
                self.bytes -= self.entries.remove(&oldest).map_or(0, |entry| entry.bytes);
            }
        }
        if let std::collections::hash_map::Entry::Vacant(entry) = self.entries.entry(key) {
            entry.insert(Entry { page, bytes, used: false });
            self.clock.push_back(key);
            self.bytes += bytes;
        }
    }
}

impl Records {
    /// Reads the file that `header` describes, keeping up to `cache_bytes` of its pages.
    pub fn new(pages: Reader, header: Header, cache_bytes: usize) -> Self {
        let cache =
            Cache { entries: HashMap::default(), clock: VecDeque::new(), bytes: 0, limit: cache_bytes, leaves_read: 0 };
        Self(Arc::new(Shared { pages, header, cache: Mutex::new(cache) }))
    }

    /// The version that it reads.
    pub fn header(&self) -> &Header {
        &self.0.header
    }

    /// How often a leaf had to be read from the file: the papers' data pages.
    pub fn leaves_read(&self) -> u64 {
        self.0.cache.lock().leaves_read
    }

    /// The node that has `key`.
    pub fn find(&self, key: &[u8]) -> Result<Option<Node>> {
        let hash = short_hash(key);
        let bucket = bucket_of(hash, self.header().buckets).into();
        let bucket =
            self.page(Kind::Bucket, bucket, |bytes| decode_bucket(bytes, self.header()), |all| all.len() * 8)?;
        for &(_, node) in bucket.iter().filter(|entry| entry.0 == hash) {
            if self.record(node)?.is_some_and(|(sheet, position)| sheet.key(position) == key) {
                return Ok(Some(node));
            }
        }
        Ok(None)
    }

    /// The leaf of `node` and its position there, unless no node has that number.
    pub fn record(&self, node: Node) -> Result<Option<(Sheet, usize)>> {
        let Some((page, _)) = self.locate(node)? else { return Ok(None) };
        let sheet = self.sheet(page)?;
        let position = sheet.position(node).ok_or_else(|| self.damaged("a node is not where the locator says"))?;
        Ok(Some((sheet, position)))
    }

    /// Every leaf, from the first or from the last. It ends after an error.
    pub fn sheets(&self, direction: Direction) -> impl Iterator<Item = Result<Sheet>> + use<> {
        let (records, mut at) = (self.clone(), Some(if direction == Direction::Forwards { 0 } else { u64::MAX }));
        std::iter::from_fn(move || {
            let page = records.leaf_beyond(at.take()?, direction).transpose()?;
            Some(page.and_then(|page| records.sheet(page)).inspect(|sheet| at = Some(sheet.page)))
        })
    }

    /// The page key of `node`, and the numbers around it that have the same.
    pub(super) fn locate(&self, node: Node) -> Result<Option<(u64, Range<u32>)>> {
        if node.0 >= self.header().numbers {
            return Ok(None);
        }
        let locator =
            self.page(Kind::Locator, (node.index() / LOCATOR_SPAN) as u64, LocatorPage::decode, LocatorPage::bytes)?;
        Ok(locator.run_of(node).map(|(page, run)| (page, run.start..run.end.min(self.header().numbers))))
    }

    pub(super) fn sheet(&self, page: u64) -> Result<Sheet> {
        let nodes = self.page(Kind::Nodes, page, |bytes| NodePage::decode(bytes, self.header()), NodePage::bytes)?;
        Ok(Sheet { records: self.clone(), page, nodes, edges: [None, None], data: [None, None] })
    }

    pub(super) fn leaf_beyond(&self, page: u64, direction: Direction) -> Result<Option<u64>> {
        leaf_beyond(&self.0.pages, self.header().space, page, direction)
    }

    pub(super) fn pages(&self) -> &Reader {
        &self.0.pages
    }

    /// The error for pages that contradict each other or their table.
    pub fn damaged(&self, detail: impl std::fmt::Display) -> Error {
        damaged(&self.0.pages, detail)
    }

    fn words(&self, kind: Kind, number: u64, edges: usize) -> Result<Arc<Vec<u32>>> {
        let count = edges * self.header().format.data_words as usize;
        let words = self.page(kind, number, |bytes| decode_words(bytes, count), |words| words.len() * 4)?;
        if words.len() == count { Ok(words) } else { Err(self.damaged("two lists of edges share a page")) }
    }

    fn page<T: Any + Send + Sync>(
        &self,
        kind: Kind,
        number: u64,
        decode: impl FnOnce(&[u8]) -> Option<T>,
        bytes: impl FnOnce(&T) -> usize,
    ) -> Result<Arc<T>> {
        if let Some(entry) = self.0.cache.lock().entries.get_mut(&(kind, number))
            && let Ok(page) = entry.page.clone().downcast()
        {
            entry.used = true;
            return Ok(page);
        }
        let page = Arc::new(kind.read(&self.0.pages, self.header().space, number, decode)?);
        self.0.cache.lock().insert((kind, number), page.clone(), bytes(&page));
        Ok(page)
    }
}

/// One leaf, as it is read. Its edges and their data are fetched when they are first asked for.
pub struct Sheet {
    records: Records,
    pub(super) page: u64,
    pub(super) nodes: Arc<NodePage>,
    edges: [Option<Arc<EdgePage>>; 2],
    data: [Option<Arc<Vec<u32>>>; 2],
}

impl Sheet {
    /// Each record's node, in order.
    pub fn nodes(&self) -> impl Iterator<Item = Node> + '_ {
        self.nodes.nodes().map(|(node, _)| node)
    }

    /// Where the record of `node` is, if it is in this leaf.
    pub fn position(&self, node: Node) -> Option<usize> {
        self.nodes.position(node)
    }

    /// The key of the record at `position`.
    #[inline(always)]
    pub fn key(&self, position: usize) -> &[u8] {
        self.nodes.key(position)
    }

    /// The component of the record at `position`, if other records are in it too.
    pub fn component(&self, position: usize) -> Option<u32> {
        let runs = &self.nodes.runs;
        let run = &runs[runs.partition_point(|run| run.position as usize <= position) - 1];
        (run.component != super::parts::ALONE).then_some(run.component)
    }

    /// Lends the far ends of a record's edges, in one slice or for a hub in several, each with the edges' data if
    /// that is asked for and with an empty slice if not.
    #[inline(always)]
    pub fn edges(
        &mut self,
        position: usize,
        direction: Direction,
        with_data: bool,
        mut visit: impl FnMut(&[Node], &[u32]),
    ) -> Result<()> {
        let way = direction as usize;
        if self.edges[way].is_none() || (with_data && self.data[way].is_none()) {
            self.fetch(direction, with_data)?;
        }
        let Some(edges) = &self.edges[way] else { return Ok(()) };
        if edges.has_overflows() {
            self.overflows(edges, position, with_data, &mut visit)?;
        }
        let (inline, width) = (edges.inline(position), self.records.header().format.data_words as usize);
        let data = match &self.data[way] {
            Some(data) if with_data => &data[inline.start * width..inline.end * width],
            _ => &[],
        };
        visit(&edges.targets[inline], data);
        Ok(())
    }

    #[cold]
    fn fetch(&mut self, direction: Direction, with_data: bool) -> Result<()> {
        let Self { records, page, nodes, .. } = self;
        let decode = |bytes: &[u8]| EdgePage::decode(bytes, nodes.len, records.header());
        let edges = match self.edges[direction as usize].take() {
            Some(edges) => edges,
            None => records.page(Kind::Edges(direction), *page, decode, EdgePage::bytes)?,
        };
        if with_data {
            self.data[direction as usize] = Some(records.words(Kind::Data(direction), *page, edges.targets.len())?);
        }
        self.edges[direction as usize] = Some(edges);
        Ok(())
    }

    #[inline(never)]
    fn overflows(
        &self,
        edges: &EdgePage,
        position: usize,
        with_data: bool,
        visit: &mut impl FnMut(&[Node], &[u32]),
    ) -> Result<()> {
        for part in edges.overflows(position) {
            let (records, number) = (&self.records, part.number.into());
            let decode = |bytes: &[u8]| decode_targets(bytes, part.len as usize, records.header());
            let targets = records.page(Kind::OverflowEdges, number, decode, |targets| targets.len() * 4)?;
            let data = with_data.then(|| records.words(Kind::OverflowData, number, targets.len())).transpose()?;
            visit(&targets, data.as_deref().map_or(&[], Vec::as_slice));
        }
        Ok(())
    }
}
