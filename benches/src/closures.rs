//! The workloads of `workloads/queries.sql` that are closures, as jobs for both the engine and the join index.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, StringArray};
use arrow::compute::filter_record_batch;
use dbgraph::{Closure, Database, Query, Value, col};

use crate::Result;
use crate::data::Data;
use crate::generate::Tables;
use crate::join_index::JoinIndex;

/// The workloads, by their names in `workloads/queries.sql`.
pub const NAMES: [&str; 8] = [
    "needs",
    "needed_by",
    "debian_all",
    "wordnet_all",
    "flights_all",
    "tree_levels",
    "history_ancestors",
    "network_reach",
];

/// A table of edges, and a closure to take of it.
pub struct Job {
    edges: RecordBatch,
    ends: [&'static str; 2],
    /// A text column, and the values of it whose edges are kept.
    kept: Option<(&'static str, [&'static str; 2])>,
    starts: Option<ArrayRef>,
    depth: bool,
}

impl Job {
    /// Whether the table of the workload `name` is at hand. That of the flights isn't in `datasets/`.
    pub fn is_available(data: &Data, name: &str) -> bool {
        name != "flights_all" || data.find("routes").is_some()
    }

    /// The workload `name`.
    pub fn named(data: &Data, name: &str) -> Result<Self> {
        let all = |table, ends| -> Result<_> {
            Ok(Self { edges: data.table(table)?, ends, kept: None, starts: None, depth: false })
        };
        let start = |name| Some(Arc::new(StringArray::from(vec![name])) as ArrayRef);
        Ok(match name {
            "needs" => Self { starts: start("gnome"), ..all("depends", ["package", "dependency"])? },
            "needed_by" => Self { starts: start("zlib1g"), ..all("depends", ["dependency", "package"])? },
            "debian_all" => {
                Self { kept: Some(("kind", ["depends", "pre-depends"])), ..all("depends", ["package", "dependency"])? }
            }
            "wordnet_all" => Self { kept: Some(("label", ["kind", "instance"])), ..all("links", ["parent", "child"])? },
            "flights_all" => all("routes", ["origin", "destination"])?,
            "tree_levels" => Self { depth: true, ..Self::generated(data.graph("tree")?) },
            "history_ancestors" => Self::generated(data.graph("history")?),
            "network_reach" => Self::generated(data.graph("network")?),
            _ => return Err(format!("there is no workload '{name}'; there are {}", NAMES.join(", ")).into()),
        })
    }

    /// The closure of a generated graph from its starts.
    pub fn generated(Tables { edges, starts }: Tables) -> Self {
        Self { edges, ends: ["src", "dst"], kept: None, starts: Some(starts.column(0).clone()), depth: false }
    }

    /// The number of rows in its table.
    pub fn table_rows(&self) -> usize {
        self.edges.num_rows()
    }

    /// A database that holds the edges, with this many threads or one for each core.
    pub fn load(&self, threads: Option<usize>) -> Result<Database> {
        let database = threads.into_iter().fold(Database::builder(), |builder, count| builder.threads(count)).open()?;
        database.load("edges", self.edges.clone())?;
        Ok(database)
    }

    /// The closure as a query, built from the table's name on.
    pub fn query(&self, database: &Database) -> Result<Query> {
        let mut edges = database.table("edges")?;
        if let Some((column, values)) = self.kept {
            edges = edges.select(col(column).is_in(values))?;
        }
        let mut options = Closure::new(self.ends[0], self.ends[1]).depth(self.depth);
        if let Some(starts) = &self.starts {
            options = options.starts(Value::each_of(starts));
        }
        Ok(edges.closure(options)?)
    }

    /// The join index of the edges that the closure follows.
    pub fn index(&self) -> Result<JoinIndex> {
        let column =
            |edges: &RecordBatch, name| -> Result<_> { Ok(edges.column(edges.schema().index_of(name)?).clone()) };
        let mut edges = self.edges.clone();
        if let Some((name, values)) = self.kept {
            let keep =
                BooleanArray::from_unary(column(&edges, name)?.as_string::<i32>(), |text| values.contains(&text));
            edges = filter_record_batch(&edges, &keep)?;
        }
        JoinIndex::new(&column(&edges, self.ends[0])?, &column(&edges, self.ends[1])?)
    }

    /// The closure by the join index.
    pub fn baseline(&self, index: &JoinIndex) -> Result<Vec<RecordBatch>> {
        index.closure(self.starts.as_ref(), self.depth)
    }
}

#[cfg(test)]
mod tests {
    use dbgraph::Strategy;

    use super::*;
    use crate::agreement::agreed_rows;

    #[test]
    fn the_engine_and_the_join_index_agree_on_the_workloads() {
        let data = Data::default().scaled(0.002);
        for (name, expected) in [
            ("needs", 1486..=1486),
            ("needed_by", 40_034..=40_034),
            ("tree_levels", 9999..=9999),
            ("history_ancestors", 199..=199),
            ("network_reach", 3900..=4000),
        ] {
            let job = Job::named(&data, name).unwrap();
            let (query, theirs) =
                (job.query(&job.load(None).unwrap()).unwrap(), job.baseline(&job.index().unwrap()).unwrap());
            for strategy in [Strategy::BreadthFirst, Strategy::DepthFirst] {
                let rows = agreed_rows(name, &query.strategy(strategy).collect().unwrap(), &theirs).unwrap();
                assert!(expected.contains(&rows), "{name} has {rows} rows");
            }
        }
    }

    #[test]
    fn all_pairs_of_the_real_graphs_are_as_many_as_other_engines_find() {
        for (name, expected) in [("debian_all", 3_453_579), ("wordnet_all", 743_241)] {
            let job = Job::named(&Data::default(), name).unwrap();
            assert_eq!(job.query(&job.load(None).unwrap()).unwrap().count().unwrap(), expected);
        }
    }
}
