//! `rollup` against enumerating the paths and summing them, and the speed of enumeration itself.

use std::collections::HashMap;

use dbgraph::{Algebra, Paths, Query};
use dbgraph_benches::Result;
use dbgraph_benches::data::Data;
use dbgraph_benches::generate::{Tables, batch, integers};
use dbgraph_benches::report::{count, header, millis, ratio, row};
use dbgraph_benches::timing::median;

use super::{by, column, load, pairs, time, weighted};

pub fn run(data: &Data) -> Result {
    header("Aggregation and enumeration", &["Query", "Rows", "ms", "Over `rollup`"]);
    let rungs = || (0..60).flat_map(|rung| [rung; 2]);
    let ends = [("src", integers(rungs())), ("dst", integers(rungs().map(|rung| rung + 1)))];
    let edges = batch(ends.into_iter().chain([("weight", integers(rungs().map(|_| 1)))]));
    let (ladder, _) = load(&Tables { edges, starts: batch([("node", integers([0]))]) })?;
    let counted = ladder.traverse(by(Algebra::Rollup).start(0))?;
    if !pairs(&counted.collect()?).all(|(rung, paths)| paths == 1 << rung) {
        return Err("the ladder's paths are miscounted".into());
    }
    let (rows, elapsed) = time(&counted)?;
    row(&["`rollup` on a ladder with 2^60 paths".into(), count(rows), millis(elapsed), String::new()]);

    let tables = weighted(data, "bom")?;
    let (bom, starts) = load(&tables)?;
    let rollup = bom.traverse(by(Algebra::Rollup).starts_from(&starts, "node"))?;
    let options = Paths::new("src", "dst").algebra(Algebra::Rollup).weight("weight").starts_from(&starts, "node");
    let paths = bom.paths(options)?.project(["node", "value"])?;
    let mut totals = sum_by_node(&paths)?;
    totals.extend(column(&tables.starts, 0).iter().map(|&start| (start, 1)));
    if totals != pairs(&rollup.collect()?).collect() {
        return Err("rollup and enumeration disagree on bom".into());
    }
    let (rows, aggregated) = time(&rollup)?;
    row(&["`rollup` on `bom`".into(), count(rows), millis(aggregated), "1×".into()]);
    let (listed, summed) = (median(|| paths.rows().map(Iterator::count)), median(|| sum_by_node(&paths)));
    row(&["Its paths, enumerated".into(), count(paths.count()? as usize), millis(listed), ratio(listed, aggregated)]);
    row(&["Its paths, enumerated and summed".into(), count(rows), millis(summed), ratio(summed, aggregated)]);

    let (tree, root) = load(&data.graph("tree")?)?;
    let levels = tree.paths(Paths::new("src", "dst").starts_from(&root, "node"))?.project(["node", "depth"])?;
    let (rows, elapsed) = time(&levels)?;
    row(&["`node` and `depth` of every path of `tree`".into(), count(rows), millis(elapsed), String::new()]);
    Ok(())
}

fn sum_by_node(paths: &Query) -> Result<HashMap<i64, i64, foldhash::fast::RandomState>> {
    let mut totals = HashMap::default();
    for batch in paths.rows()? {
        pairs(&[batch?]).for_each(|(node, value)| *totals.entry(node).or_default() += value);
    }
    Ok(totals)
}
