//! `shortest`, `cycles` and `order` against petgraph.
//!
//! petgraph gets dense node numbers and returns them, while DBGraph's time includes fetching the keys as Arrow.

use std::collections::HashMap;
use std::time::Duration;

use dbgraph::Algebra;
use dbgraph_benches::Result;
use dbgraph_benches::data::Data;
use dbgraph_benches::generate::Tables;
use dbgraph_benches::report::{header, millis, ratio, row};
use dbgraph_benches::timing::median;
use petgraph::algo::{TarjanScc, dijkstra, toposort};
use petgraph::csr::Csr;
use petgraph::graph::DiGraph;

use super::{by, column, load, pairs, time, weighted};

pub fn run(data: &Data) -> Result {
    header("Against petgraph", &["Query", "DBGraph", "petgraph", "Its algorithm", "Ratio"]);
    // petgraph's search for components recurses once for each node on a path.
    let deep = std::thread::Builder::new().stack_size((data.scale.max(1.0) * 1e9) as usize);
    let data = data.clone();
    deep.spawn(move || on_network(&data).and_then(|()| on_bom(&data)))?.join().map_err(|_| "the comparison panicked")?
}

fn report(query: &str, ours: Duration, algorithm: &str, theirs: Duration) {
    row(&[query.into(), millis(ours), millis(theirs), algorithm.into(), ratio(theirs, ours)]);
}

fn agree(query: &str, same: bool) -> Result {
    if same { Ok(()) } else { Err(format!("DBGraph and petgraph disagree on {query}").into()) }
}

/// A graph as petgraph's compressed rows, its quickest type. That has no parallel edges, so it keeps the lightest.
struct Dense {
    numbers: HashMap<i64, u32, foldhash::fast::RandomState>,
    edges: Vec<(u32, u32, i64)>,
    graph: Csr<(), i64>,
}

impl Dense {
    fn new(tables: &Tables) -> Result<Self> {
        let mut numbers = HashMap::default();
        let mut number = |key: i64| {
            let next = numbers.len() as u32;
            *numbers.entry(key).or_insert(next)
        };
        let rows = pairs(std::slice::from_ref(&tables.edges)).zip(column(&tables.edges, 2));
        let mut edges: Vec<_> = rows.map(|((from, to), &weight)| (number(from), number(to), weight)).collect();
        edges.sort_unstable();
        edges.dedup_by_key(|&mut (from, to, _)| (from, to));
        Ok(Self { graph: Csr::from_sorted_edges(&edges).map_err(|_| "unsorted edges")?, numbers, edges })
    }

    /// The nodes of the components that `wanted` accepts, descendants first.
    fn components(&self, wanted: impl Fn(&[u32]) -> bool) -> Vec<u32> {
        let mut nodes = Vec::new();
        TarjanScc::new().run(&self.graph, |members| nodes.extend(if wanted(members) { members } else { &[] }));
        nodes
    }
}

fn on_network(data: &Data) -> Result {
    let tables = weighted(data, "network")?;
    let (dense, (edges, _)) = (Dense::new(&tables)?, load(&tables)?);
    let start = column(&tables.starts, 0)[0];

    let ours = edges.traverse(by(Algebra::Shortest).start(start))?;
    let theirs = || dijkstra(&dense.graph, dense.numbers[&start], None, |edge| *edge.weight());
    let mut distances = theirs();
    let same = pairs(&ours.collect()?).all(|(key, distance)| distances.remove(&dense.numbers[&key]) == Some(distance));
    agree("shortest", same && distances.is_empty())?;
    report("`shortest` on `network`", median(|| ours.collect()), "`dijkstra` on `Csr`", median(theirs));

    let ours = edges.cycles("src", "dst")?;
    let theirs = || dense.components(|members| members.len() > 1 || dense.graph.contains_edge(members[0], members[0]));
    let mut nodes = [theirs(), pairs(&ours.collect()?).map(|(_, key)| dense.numbers[&key]).collect()];
    nodes.iter_mut().for_each(|nodes| nodes.sort_unstable());
    agree("cycles", nodes[0] == nodes[1])?;
    report("`cycles` on `network`", time(&ours)?.1, "`TarjanScc` on `Csr`", median(theirs));
    Ok(())
}

fn on_bom(data: &Data) -> Result {
    let tables = weighted(data, "bom")?;
    let (dense, (edges, _)) = (Dense::new(&tables)?, load(&tables)?);
    let linked = DiGraph::<(), ()>::from_edges(dense.edges.iter().map(|&(from, to, _)| (from, to)));

    let ours = edges.order("src", "dst")?;
    let mut levels = vec![0; dense.numbers.len()];
    for node in toposort(&linked, None).map_err(|_| "bom has a cycle")? {
        linked
            .neighbors(node)
            .for_each(|next| levels[next.index()] = levels[next.index()].max(levels[node.index()] + 1));
    }
    let (rows, elapsed) = time(&ours)?;
    let same = pairs(&ours.collect()?).all(|(key, level)| levels[dense.numbers[&key] as usize] == level);
    agree("order", same && rows == levels.len())?;
    // `toposort` needs predecessors, which `Csr` lacks; components come in topological order too. Neither has levels.
    report("`order` on `bom`", elapsed, "`toposort` on `Graph`", median(|| toposort(&linked, None)));
    report("`order` on `bom`", elapsed, "`TarjanScc` on `Csr`", median(|| dense.components(|_| true)));
    Ok(())
}
