//! What writes cost a clustered table, and what they do to its order.

use dbgraph::{Cluster, ClusterOrder, Database};
use dbgraph_benches::data::Data;
use dbgraph_benches::generate::{batch, integers};
use dbgraph_benches::report::{count, figure, header, millis, row};
use dbgraph_benches::{Result, timing};
use rand::prelude::*;

use super::file::{Edge, Layout};

/// What a run of Larson's insert and delete pairs did.
pub struct Pairs {
    /// Records moved for each inserted edge, over the first 500 pairs and over all.
    pub moved: [f64; 2],
    /// The share of the inserted edges that moved none.
    pub forward: f64,
    /// Pages for each node read afterwards, and in a fresh order of the same graph.
    pub pages: [f64; 2],
    pub drift: f64,
}

/// Inserts an edge between the two nodes that `ends` draws, again while that is refused, and deletes a random edge.
pub fn pairs(
    mut edges: Vec<Edge>,
    layout: Layout,
    starts: &[u32],
    rng: &mut SmallRng,
    ends: impl Fn(&mut SmallRng) -> (u32, u32),
) -> Result<Pairs> {
    const PAIRS: usize = 5_000;
    const FIRST: usize = 500;
    const PER_COMMIT: usize = 100;
    let (mut file, mut moved, mut id) = (layout.build(&edges)?, Vec::new(), edges.len() as u32);
    while moved.len() < PAIRS {
        file.edit(|editor| {
            for _ in 0..PER_COMMIT {
                let before = editor.cost().records_moved;
                id += 1;
                edges.push(loop {
                    let (from, to) = ends(rng);
                    let edge = Edge { from, to, id, label: 0 };
                    if edge.insert(editor)? {
                        break edge;
                    }
                });
                moved.push(editor.cost().records_moved - before);
                edges.swap_remove(rng.random_range(0..edges.len())).delete(editor)?;
            }
            Ok(())
        })?;
    }
    file.check()?;
    let fresh = layout.build(&edges)?;
    Ok(Pairs {
        moved: [FIRST, PAIRS].map(|pairs| moved[..pairs].iter().sum::<u64>() as f64 / pairs as f64),
        forward: moved.iter().filter(|&&records| records == 0).count() as f64 / PAIRS as f64,
        pages: [file.descendants(starts)?.pages_per_node(), fresh.descendants(starts)?.pages_per_node()],
        drift: file.header.drift(),
    })
}

/// The parent of a new node, or the size of the commit that starts with it.
type Rule = (&'static str, fn(i64) -> i64);

/// Inserts that all land in one gap of the order, through ordinary transactions.
pub fn one_place(data: &Data) -> Result {
    header("Inserts at one place", &["Each node is", "A commit has", "Inserts", "Time", "µs an insert", "Page fill"]);
    let parents: [Rule; 2] = [("a child of the root", |_| 0), ("a child of the last", |node| node - 1)];
    // Both are small enough beside the table that no commit rebuilds.
    let commits: [Rule; 2] = [("1,000 and a fortieth of the table", |node| 1_000 + node / 40), ("1,000", |_| 1_000)];
    for (commit, parent) in commits.into_iter().flat_map(|commit| parents.map(|parent| (commit, parent))) {
        for inserts in [1e5, 1e6].map(|inserts| (inserts * data.scale) as i64) {
            let directory = tempfile::tempdir()?;
            let db = Database::open(directory.path().join("db"))?;
            let cluster = Cluster::new("src", "dst").order(ClusterOrder::DepthFirst);
            db.load("edges", batch([("src", integers([0, 0])), ("dst", integers([-1, -2]))]))?;
            db.cluster("edges", cluster.clone())?;
            let firsts = std::iter::successors(Some(1), |&first| Some(first + commit.1(first)));
            let (outcome, time) = timing::once(|| {
                firsts.take_while(|&first| first <= inserts).try_for_each(|first| {
                    let nodes = first..(first + commit.1(first)).min(inserts + 1);
                    let edges = batch([("src", integers(nodes.clone().map(parent.1))), ("dst", integers(nodes))]);
                    db.write(|transaction| transaction.insert("edges", edges)).map(drop)
                })
            });
            outcome?;
            db.check()?;
            let (kept, fresh) = (db.info().tables[0].clusters[0].pages, db.cluster("edges", cluster)?.pages);
            let (each, fill) = (figure(time.as_secs_f64() * 1e6 / inserts as f64), format!("{}%", 100 * fresh / kept));
            row(&[parent.0.into(), commit.0.into(), count(inserts as usize), millis(time), each, fill]);
        }
    }
    Ok(())
}
