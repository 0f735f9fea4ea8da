//! A recursion under `UNION ALL` along the edges of one table: a row for each path, a level at a time.
//!
//! The rows of a level keep their nodes, so the next one follows the graph and looks up no value. Whatever else
//! a row carries, such as a depth or a path, is a formula of the row before it and of the edge.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::Deref;

use arrow::array::ArrayRef;
use arrow::datatypes::SchemaRef;
use dbgraph_order::{Adjacency, Components, Node};
use dbgraph_store::{Graph, Reservation, Result, Sublists, Table};

use super::queue::Queue;
use super::{endless, too_many_rounds};
use crate::probe::Matches;
use crate::temporary::Temporary;
use crate::{Column, Context, Edges, Explanation, Formula, Links, Operator, Query, Stream};

/// The rows that one thread takes at a time, and the fewest that are worth waking the others for.
const TASK_ROWS: usize = 1 << 15;
const WORTH_THREADS: usize = 1 << 11;

/// The level at which a run that has shown no other sign of a cycle looks for one.
const SUSPICIOUS_DEPTH: u64 = 256;

/// The formulas read a row's columns, after those the attributes of an edge that leaves its node, and after those the
/// attributes of a tuple of `nodes` that the edge leads to.
#[derive(Clone)]
pub struct Enumeration {
    /// The name of the recursion.
    pub name: String,
    /// The first rows.
    pub anchor: Query,
    /// A selection of a stored table, whose ends have the key type of the node column. No far end is NULL.
    pub edges: Edges,
    /// A stored table and its key, which is joined with the far end of each edge.
    pub nodes: Option<(Table, usize)>,
    /// How each column of a path's next row is computed. The one that has no formula is the node.
    pub columns: Vec<Option<Formula>>,
    /// Which rows go on. It reads no edge.
    pub goes_on: Option<Formula>,
    /// Which edges a row takes.
    pub takes: Option<Formula>,
    /// The greatest depth that isn't an error.
    pub most_rounds: u64,
}

/// Expands rows. It is what the threads share.
struct Expander {
    operator: Enumeration,
    graph: Graph,
    /// Whether a formula reads an attribute of the edges.
    reads_edges: bool,
    /// The sublists of the key of `nodes`.
    by_key: Option<Sublists>,
    node: usize,
    task_rows: usize,
}

/// Rows that are yet to be expanded. They have a last, extra column of their nodes.
struct Task {
    rows: Links,
    /// Whether `goes_on` has been applied.
    is_filtered: bool,
}

impl Expander {
    fn with_nodes(&self, rows: Links, nodes: Vec<Node>) -> Links {
        let nodes = self.node_column(nodes);
        rows.beside(Links::new(nodes.len(), vec![nodes]))
    }

    fn node_column(&self, nodes: Vec<Node>) -> Column {
        Column::of_nodes_as(&self.graph, nodes.into(), self.operator.anchor.schema().field(self.node).data_type())
    }

    /// The next rows of as many of a task's as fill a batch, and the rest of the task.
    fn expand(&self, Task { mut rows, is_filtered }: Task) -> Result<(Links, Option<Task>)> {
        let (operator, width) = (&self.operator, self.operator.columns.len());
        if let Some(goes_on) = operator.goes_on.as_ref().filter(|_| !is_filtered) {
            let keep = goes_on.test(rows.len(), &|column| rows.columns()[column].fetch())?;
            rows = rows.filter(&keep)?;
        }
        let Matches { probes, found, consumed } = Matches::in_graph(&self.graph, nodes_of(&rows), self.task_rows);
        let sources = if self.reads_edges { &nodes_of(&rows)[..consumed] } else { &[] };
        let edges = sources.iter().flat_map(|&source| self.graph.tuples(source)).map(|tuple| tuple.0).collect();
        let mut steps = Steps { rows: probes, targets: found, edges, nodes: Vec::new() };
        if let Some(by_key) = &self.by_key {
            let keys = keys_in(by_key, &self.graph, bytemuck::cast_slice(&steps.targets))?;
            let Matches { probes, found, .. } = Matches::in_sublists(by_key, &keys, usize::MAX);
            steps = Steps { nodes: found, ..steps.take(&probes) };
        }
        let input = |steps: &Steps, column: usize| {
            let Some(attribute) = column.checked_sub(width) else {
                return rows.project(&[column]).take(&steps.rows)?.columns()[0].fetch();
            };
            match attribute.checked_sub(self.graph.table().schema().fields().len()).zip(operator.nodes.as_ref()) {
                Some((attribute, (nodes, _))) => nodes.fetch(attribute, bytemuck::cast_slice(&steps.nodes)),
                None => self.graph.table().fetch(attribute, bytemuck::cast_slice(&steps.edges)),
            }
        };
        if let Some(takes) = operator.takes.as_ref().filter(|_| !steps.rows.is_empty()) {
            let keep = takes.test(steps.rows.len(), &|column| input(&steps, column))?;
            steps = steps.take(&keep.set_indices_u32().collect::<Vec<_>>());
        }

        let (len, left) = (steps.rows.len(), rows.len() - consumed);
        let rest = (left > 0).then(|| Task { rows: rows.slice(consumed, left), is_filtered: true });
        if len == 0 {
            return Ok((Links::new(0, Vec::new()), rest));
        }
        let nodes = self.node_column(bytemuck::cast_vec(std::mem::take(&mut steps.targets)));
        let column = |formula: &Option<Formula>| match formula {
            Some(formula) => formula.evaluate(len, &|column| input(&steps, column)).map(Column::Values),
            None => Ok(nodes.clone()),
        };
        Ok((Links::new(len, operator.columns.iter().chain([&None]).map(column).collect::<Result<_>>()?), rest))
    }
}

/// Ways to go on, each from a row along an edge to a target, and to its tuple. A list that isn't needed stays empty.
struct Steps {
    rows: Vec<u32>,
    targets: Vec<u32>,
    edges: Vec<u32>,
    nodes: Vec<u32>,
}

impl Steps {
    fn take(&self, positions: &[u32]) -> Self {
        let take =
            |list: &Vec<u32>| positions.iter().map_while(|&position| list.get(position as usize)).copied().collect();
        let [rows, targets, edges, nodes] = [&self.rows, &self.targets, &self.edges, &self.nodes].map(take);
        Self { rows, targets, edges, nodes }
    }
}

/// Nodes of `graph`, as those of the domain of `sublists`.
fn keys_in<'a>(sublists: &Sublists, graph: &Graph, nodes: &'a [Node]) -> Result<Cow<'a, [Node]>> {
    let (ours, theirs) = (graph.domain(), sublists.domain());
    if ours.shares_nodes_with(theirs) {
        Ok(nodes.into())
    } else {
        Ok(theirs.lookup(&ours.fetch(nodes, ours.key_type())?)?.into())
    }
}

/// A graph in which a path ends at a node that has no tuple.
struct Joined<'a>(&'a Graph, Option<&'a Sublists>);

impl Adjacency for Joined<'_> {
    fn node_count(&self) -> usize {
        self.0.node_count()
    }

    fn edge_count(&self) -> usize {
        self.0.edge_count()
    }

    fn targets(&self, node: Node) -> impl Deref<Target = [Node]> {
        let has_tuple = |by_key| keys_in(by_key, self.0, &[node]).is_ok_and(|key| !by_key.tuples(key[0]).is_empty());
        self.0.targets(if self.1.is_none_or(has_tuple) { node } else { Node::NONE })
    }
}

fn nodes_of(rows: &Links) -> &[Node] {
    match rows.columns().last() {
        Some(Column::Nodes { nodes, .. }) => nodes,
        _ => &[],
    }
}

struct Run {
    expander: Expander,
    context: Context,
    level: VecDeque<Task>,
    next_level: Queue,
    output: Queue,
    depth: u64,
    /// How many more rows a forest could give. `None` once a cycle is ruled out, or can't be told from the edges.
    rows_of_a_forest: Option<usize>,
    /// The memory of `level` and of `next_level`.
    bytes: [usize; 2],
    reservation: Reservation,
}

impl Run {
    fn next_batch(&mut self) -> Result<Option<Links>> {
        while self.output.whole.is_empty() {
            self.context.check()?;
            if !self.level.is_empty() {
                self.expand_some()?;
            } else if !self.begin_level()? {
                self.output.flush()?;
                break;
            }
        }
        Ok(self.output.whole.pop_front())
    }

    fn accept(&mut self, rows: Links) -> Result<()> {
        let (bytes, enough) = (rows.bytes(), self.expander.task_rows / 32);
        let visible: Vec<usize> = (0..self.expander.operator.columns.len()).collect();
        self.output.push(rows.project(&visible), bytes, enough)?;
        self.bytes[1] += bytes;
        self.reservation.resize(self.bytes[0] + self.bytes[1])?;
        self.next_level.push(rows, bytes, enough)
    }

    fn begin_level(&mut self) -> Result<bool> {
        self.next_level.flush()?;
        let share = self.next_level.whole.iter().map(Links::len).sum::<usize>() / (2 * self.context.threads()) + 1;
        let share = share.max(WORTH_THREADS / 2).min(self.expander.task_rows);
        let pieces = self.next_level.whole.drain(..).flat_map(|rows| rows.pieces(share));
        self.level.extend(pieces.map(|rows| Task { rows, is_filtered: false }));
        self.bytes = [self.bytes[1], 0];
        let Enumeration { name, most_rounds, .. } = &self.expander.operator;
        if self.level.is_empty() {
            return Ok(false);
        }
        let is_over = self.depth > *most_rounds;
        if self.rows_of_a_forest.take_if(|rows| *rows == 0 || self.depth == SUSPICIOUS_DEPTH || is_over).is_some()
            && let Some(cycle) = self.cycle_ahead()?
        {
            return Err(endless(name, cycle));
        }
        if is_over {
            return Err(too_many_rounds(name, *most_rounds));
        }
        self.depth += 1;
        Ok(true)
    }

    fn expand_some(&mut self) -> Result<()> {
        let tasks: Vec<Task> = self.level.drain(..self.level.len().min(4 * self.context.threads())).collect();
        let expand = |task| self.expander.expand(task);
        let outcomes: Result<Vec<_>> = match tasks.iter().map(|task| task.rows.len()).sum() {
            ..WORTH_THREADS => tasks.into_iter().map(expand).collect(),
            _ => self.context.runtime().map(tasks, expand),
        };
        for (rows, rest) in outcomes? {
            self.level.extend(rest);
            if let Some(left) = &mut self.rows_of_a_forest {
                *left = left.saturating_sub(rows.len());
            }
            if !rows.is_empty() {
                self.accept(rows)?;
            }
        }
        Ok(())
    }

    /// The keys of a cycle that the present level leads to.
    fn cycle_ahead(&self) -> Result<Option<ArrayRef>> {
        let (graph, domain) = (&self.expander.graph, self.expander.graph.domain());
        let bytes = graph.node_count() * Components::PEAK_BYTES_PER_NODE;
        let _bytes = self.context.memory().reserve(bytes, "the search for a cycle")?;
        let roots = self.level.iter().flat_map(|task| nodes_of(&task.rows)).copied();
        let joined = Joined(graph, self.expander.by_key.as_ref());
        let cycle = Components::reachable(&joined, roots.filter(|&root| root != Node::NONE)).cycle(&joined);
        cycle.map(|nodes| domain.fetch(&nodes, domain.key_type())).transpose()
    }
}

impl Operator for Enumeration {
    fn schema(&self) -> SchemaRef {
        self.anchor.schema()
    }

    fn estimate(&self) -> usize {
        self.anchor.operator().estimate().saturating_mul(self.edges.estimate().isqrt())
    }

    fn explain(&self, context: &Context) -> Result<Explanation> {
        let mut line = "Paths, level by level".to_owned();
        for (field, formula) in self.schema().fields().iter().zip(&self.columns) {
            line.extend(formula.iter().map(|formula| format!(", {} = {}", field.name(), formula.text)));
        }
        line.extend(self.goes_on.iter().chain(&self.takes).map(|formula| format!(", while {}", formula.text)));
        line.extend(
            self.nodes
                .iter()
                .map(|(nodes, key)| format!(", each joined with {}.{}", nodes.name(), nodes.attribute_name(*key))),
        );
        let starts = Explanation::new("Starts", [self.anchor.operator().explain(context)?]);
        Ok(Explanation::new(line, [self.edges.explain(context)?, starts]))
    }

    fn run(&self, context: &Context) -> Result<Stream> {
        let node = self.columns.iter().position(Option::is_none).unwrap_or_default();
        let anchor = Temporary::of(&self.anchor, context)?;
        let keys = anchor.batches.iter().map(|rows| self.edges.keys_of(&rows.columns()[node].fetch()?, &self.name));
        let keys: Vec<ArrayRef> = keys.collect::<Result<_>>()?;
        let table = self.edges.table(context)?;
        let graph = table.graph_around(context, &keys, usize::MAX)?;
        let (edges, to) = (graph.table(), table.ends()[1]);
        let by_key = self.nodes.as_ref().map(|(nodes, key)| edges.meet(to, nodes, *key)?.1.sublists()).transpose()?;
        let attributes = self.columns.len()..self.columns.len() + edges.schema().fields().len();
        let formulas = self.columns.iter().chain([&self.takes]).flatten();
        let reads_edges = formulas.flat_map(|formula| &formula.columns).any(|column| attributes.contains(column));
        let (edges, task_rows) = (graph.edge_count(), context.batch_rows().min(TASK_ROWS));
        let mut run = Run {
            expander: Expander { operator: self.clone(), graph, reads_edges, by_key, node, task_rows },
            context: context.clone(),
            level: VecDeque::new(),
            next_level: Queue::default(),
            output: Queue::default(),
            depth: 0,
            rows_of_a_forest: (self.goes_on.is_none() && self.takes.is_none()).then_some(edges + 1),
            bytes: [0, 0],
            reservation: context.memory().reserve(0, "the rows of a recursive query")?,
        };
        for (rows, keys) in anchor.batches.iter().zip(keys) {
            run.accept(run.expander.with_nodes(rows.clone(), run.expander.graph.domain().lookup(&keys)?))?;
        }
        Ok(Box::new(std::iter::from_fn(move || run.next_batch().transpose())))
    }
}
