//! Having a clustering follow its table: by edits while those are cheaper, else by a rebuild.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dbgraph_disk::topological::{Editor, Header, Stop};
use dbgraph_disk::{Lease, Pages, Writer};
use hashbrown::HashMap;

use super::build::{Build, Shortage, explain};
use super::encoding::{Encoder, Item};
use super::{Clustering, Design, Entry, Temporary};
use crate::{Change, Error, Result, Snapshot, Table};

/// A clustering to make as part of a commit.
pub(crate) struct Request<'a> {
    pub table: &'a str,
    pub design: Design,
    pub cancelled: &'a dyn Fn() -> bool,
}

/// Brings the clusterings of `new` up to date, in the transaction that turns the file from `old` into it. A database
/// in memory has no such transaction.
pub(crate) fn follow_commit(
    old: &Snapshot,
    new: &mut Snapshot,
    request: Option<Request>,
    mut writer: Option<&mut Writer>,
) -> Result<()> {
    let is_behind = |table: &&Table| table.0.clusters.iter().any(|clustering| clustering.version != table.version());
    for table in new.tables().filter(is_behind).cloned().collect::<Vec<_>>() {
        let mut clusters = Vec::new();
        for clustering in &table.0.clusters {
            match clustering.follow(&table, writer.as_deref_mut(), &|| false) {
                Ok(next) => clusters.push(Arc::new(next)),
                // The next traversal that needs it will meet the same obstacle, and report it.
                Err(error) if clustering.entry.design.automatic && !matches!(error, Error::Storage(_)) => {}
                Err(error) => return Err(error),
            }
        }
        new.tables.insert(table.name().to_owned(), table.with_clusters(clusters));
    }
    if let Some(Request { table, design, cancelled }) = request {
        let table = new.table(table)?;
        let shortage = if design.automatic { Shortage::LeaveUnordered } else { Shortage::Fail };
        let build = Build { table: &table, design: &design, shortage, cancelled };
        let built = writer.as_deref_mut().map_or_else(|| build.temporary(), |writer| build.stored(writer))?;
        let others = table.0.clusters.iter().filter(|other| other.direction(design.ends).is_none());
        let clusters = others.cloned().chain([Arc::new(built)]).collect();
        new.tables.insert(table.name().to_owned(), table.with_clusters(clusters));
    }

    let Some(writer) = writer else { return Ok(()) };
    for (table, before) in old.tables().flat_map(|table| table.0.clusters.iter().map(move |before| (table, before))) {
        let mut kept = new.tables().flat_map(|table| &table.0.clusters);
        let after = kept.find(|after| after.header().space == before.header().space);
        if !after.is_some_and(|after| Arc::ptr_eq(before, after)) {
            before.supersede(table, writer);
        }
        if after.is_none() {
            writer.drop_space(before.header().space)?;
        }
    }
    Ok(())
}

impl Clustering {
    /// The clustering for a later version of its table: through `writer`, or else in a temporary file.
    pub(super) fn follow(
        &self,
        table: &Table,
        writer: Option<&mut Writer>,
        cancelled: &dyn Fn() -> bool,
    ) -> Result<Self> {
        let rebuild = Build { table, design: &self.entry.design, shortage: Shortage::LeaveUnordered, cancelled };
        if let Some(writer) = writer {
            return self.edited(table, writer)?.map_or_else(|| rebuild.stored(writer), Ok);
        }
        if let Some(Temporary { cache, is_superseded }) =
            self.temporary.as_ref().filter(|it| !it.is_superseded.load(Relaxed))
            && let Some(view) = self.pages.view()
        {
            let mut writer = view.file().write()?;
            if let Some(next) = self.edited(table, &mut writer)? {
                self.supersede(table, &mut writer);
                is_superseded.store(true, Relaxed);
                writer.commit()?;
                return Ok(Self {
                    temporary: Some(Temporary { cache: cache.clone(), is_superseded: false.into() }),
                    ..next
                });
            }
        }
        rebuild.temporary()
    }

    /// Applies the table's changes. `None` if a rebuild is the better way; the space may then be half edited.
    fn edited(&self, table: &Table, writer: &mut Writer) -> Result<Option<Self>> {
        const WHAT: &str = "the upkeep of a clustered table";
        let (header, memory) = (self.header(), table.runtime().memory());
        // Numbers aren't reused, and a scan has a bit for each.
        let is_sparse = u64::from(header.numbers) > 2 * header.nodes + (1 << 16);
        let Some(changes) = table.changes_since(self.version).filter(|_| !is_sparse) else { return Ok(None) };
        let rows: usize = changes.iter().map(|change| change.rows()).sum();
        let wanted = ((32 << 20) + (rows << 18)).min(memory.limit() / 4);
        let (_edits, room) = match memory
            .reserve(rows * 256, WHAT)
            .and_then(|edits| Ok((edits, memory.reserve_up_to(wanted, 64 << 10, WHAT)?)))
        {
            Err(Error::MemoryLimit { .. }) => return Ok(None),
            reserved => reserved?,
        };

        let mut encoder = Encoder::new(table, &self.entry.design, self.entry.labels.clone())?;
        let edits = match net_edits(&mut encoder, &changes) {
            // Perhaps in a row that the transaction has removed again.
            Err(Error::DoesNotFit { .. }) => return Ok(None),
            edits => edits?,
        };
        let header = match apply(Editor::new(writer, header.clone(), room.bytes()), header, &edits) {
            Ok(header) => header,
            Err(Stop::TooLarge | Stop::TooMany) => return Ok(None),
            Err(stop) => return Err(explain(stop, table, encoder.node_type())),
        };
        let entry =
            Entry { design: self.entry.design.clone(), reason: self.entry.reason, labels: encoder.labels, header };
        Ok(Some(Self { entry, pages: Lease::new(writer.file().view()), version: table.version(), temporary: None }))
    }
}

/// An [`Item`] that owns its parts. A mention has no target.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Edit {
    source: Vec<u8>,
    target: Option<Vec<u8>>,
    data: Vec<u32>,
}

/// Each item that `changes` touch, in the order of first touch, with how many more of it there are afterwards.
fn net_edits(encoder: &mut Encoder, changes: &[Arc<Change>]) -> Result<Vec<(Edit, i64)>> {
    let mut net = HashMap::<Edit, (usize, i64)>::new();
    for (rows, sign) in changes.iter().flat_map(|change| [(&change.removed, -1), (&change.added, 1)]) {
        let count = |item: Item| {
            let edit = match item {
                Item::Edge([from, to], data) => {
                    Edit { source: from.into(), target: Some(to.into()), data: data.into() }
                }
                Item::Mention(key) => Edit { source: key.into(), target: None, data: Vec::new() },
            };
            let touched = net.len();
            net.entry(edit).or_insert((touched, 0)).1 += sign;
            Ok(())
        };
        encoder.rows(&rows.slots, |attribute| Ok(rows.values[attribute].clone()), count)?;
    }
    let mut edits: Vec<_> = net.into_iter().filter(|(_, (_, count))| *count != 0).collect();
    edits.sort_unstable_by_key(|(_, (touched, _))| *touched);
    Ok(edits.into_iter().map(|(edit, (_, count))| (edit, count)).collect())
}

/// Removes before it adds, so that only a cycle in the final graph is refused.
fn apply(mut editor: Editor, before: &Header, edits: &[(Edit, i64)]) -> Result<Header, Stop> {
    // An edge that goes and comes again, with the same row and ends, only changes its data.
    let mut copies = HashMap::<_, [i64; 2]>::new();
    let identity = |edit: &Edit| (edit.source.clone(), edit.target.clone(), edit.data.first().copied());
    for (edit, count) in edits {
        copies.entry(identity(edit)).or_default()[usize::from(*count > 0)] += count.abs();
    }
    let (removals, additions) = (edits.iter().filter(|edit| edit.1 < 0), edits.iter().filter(|edit| edit.1 > 0));
    for (edit, count) in removals.chain(additions) {
        let (Edit { source, target, data }, is_modified) = (edit, copies[&identity(edit)] == [1, 1]);
        for _ in 0..count.abs() {
            match (target, *count > 0) {
                (Some(_), false) if is_modified => {}
                (Some(target), true) if is_modified => editor.modify(source, target, data)?,
                (Some(target), false) => editor.delete(source, target, data[0])?,
                (Some(target), true) => editor.insert(source, target, data)?,
                (None, false) => editor.unmention(source)?,
                (None, true) => editor.mention(source)?,
            }
        }
        // By now the edits have cost about what a rebuild does.
        let cost = editor.cost();
        if cost.leaves_read > 4 * before.leaves + 1024 || cost.edges_searched > 4 * before.edges + (1 << 20) {
            return Err(Stop::TooLarge);
        }
    }
    Ok(editor.finish()?)
}
