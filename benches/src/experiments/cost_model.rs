//! What section V of Pucheral and Thévenin predicts of closure, against what is measured.

use dbgraph_benches::Result;
use dbgraph_benches::agreement::agreed_rows;
use dbgraph_benches::closures::Job;
use dbgraph_benches::data::Data;
use dbgraph_benches::generate::Shape;
use dbgraph_benches::report::{count, figure, header, millis, ratio, row};
use dbgraph_benches::timing::median;

/// The paper's parameters. Each start is the root of a full tree, and edges out of their reach fill the table.
#[derive(Clone, Copy)]
struct Forest {
    /// E: the successors of a node.
    expansion: u32,
    /// σt: the number of starts.
    starts: u32,
    /// h: the levels below a start.
    height: u32,
    /// t: the rows of the table, unless the trees alone have more.
    edges: usize,
}

impl Forest {
    fn shape(self) -> Shape {
        let (mut edges, mut level) = (Vec::new(), 0..self.starts);
        for _ in 0..self.height {
            let children = level.end..level.end + level.len() as u32 * self.expansion;
            edges.extend(children.clone().map(|child| (level.start + (child - level.end) / self.expansion, child)));
            level = children;
        }
        let filling = self.edges.saturating_sub(edges.len()) as u32;
        edges.extend((0..filling).map(|edge| (level.end + edge / 2, level.end + edge + 1)));
        Shape { node_count: (level.end + filling + 1) as usize, edges, starts: (0..self.starts).collect() }
    }

    /// JI_Cost over GT_Cost, in memory accesses, with the paper's two accesses for a comparison.
    fn predicted_ratio(self, table_rows: usize) -> f64 {
        let (mut join_index, mut traversal, mut newest, mut known) = (0.0, 0.0, f64::from(self.starts), 0.0);
        for _ in 0..self.height {
            let found = newest * f64::from(self.expansion);
            let (join, write, sort) = (newest * (table_rows as f64).log2() * 3.0, found, found * found.log2() * 4.0);
            join_index += join + write + sort + 2.0 * (found + known) * 4.0;
            traversal += 11.0 * newest;
            (newest, known) = (found, known + found);
        }
        join_index / traversal
    }
}

pub fn run(data: &Data) -> Result {
    let scaled = |edges: f64| (edges * data.scale) as usize;
    let base = Forest { expansion: 2, starts: 16, height: 8, edges: scaled(1e6) };
    let expansions = [1, 2, 3, 4].map(|expansion| (format!("E = {expansion}"), Forest { expansion, ..base }));
    let starts = [1, 128, 1024].map(|starts| (format!("σt = {}", count(starts as usize)), Forest { starts, ..base }));
    let heights = [4, 11, 14].map(|height| (format!("h = {height}"), Forest { height, ..base }));
    let chains = [100, 1000]
        .map(|height| (format!("E = 1, h = {}", count(height as usize)), Forest { expansion: 1, height, ..base }));
    let sizes = [1e4, 1e5, 1e7].map(scaled).map(|edges| (format!("t = {}", count(edges)), Forest { edges, ..base }));

    header("The cost model", &["Varied", "Rows", "Join index", "DBGraph", "Ratio", "Predicted"]);
    for (label, forest) in expansions.into_iter().chain(starts).chain(heights).chain(chains).chain(sizes) {
        let job = Job::generated(forest.shape().tables(data.seed));
        let (database, index) = (job.load(None)?, job.index()?);
        let ours = || -> Result<_> { Ok(job.query(&database)?.collect()?) };
        let rows = agreed_rows(&label, &ours()?, &job.baseline(&index)?)?;
        let (baseline, time) = (median(|| job.baseline(&index)), median(ours));
        let predicted = format!("{}×", figure(forest.predicted_ratio(job.table_rows())));
        row(&[label, count(rows), millis(baseline), millis(time), ratio(baseline, time), predicted]);
    }
    Ok(())
}
