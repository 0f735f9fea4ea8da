//! The list of experiments.

mod closure;
mod clustering;
mod cost_model;
mod joins;
mod memory;
mod reading;
mod soak;
mod spill;
#[cfg(feature = "sql")]
mod sql;
mod storage;
mod traversal;
mod writes;

use dbgraph_benches::Result;
use dbgraph_benches::data::Data;

#[derive(clap::Subcommand)]
pub enum Experiment {
    /// The workloads' closures against a join index
    Closure(closure::Options),
    /// Bytes an edge of `network`, once it is queried
    Memory,
    /// Closure against a join index as expansion factor, selectivity, height and table size vary
    CostModel,
    /// Storage against the paper's formula, and against a flat file with a join index
    Storage,
    /// Joins after a selection against a hash join
    Joins,
    /// A one-row write and then a query, in a table and in one ten times the size
    Writes,
    /// Aggregation against enumeration, against petgraph, and as the graph grows
    Traversal {
        /// Run only this part
        part: Option<traversal::Part>,
    },
    /// Reading a clean CSV of ten million edges, against the arrow crate's reader
    Reading {
        /// Read only this kind of file
        content: Option<reading::Content>,
    },
    /// Warm queries on a stored table, against one that was never stored
    Stored(spill::Graphs),
    /// The peak memory of whole processes under a limit, and the pages that a subtree costs
    Peaks(spill::Graphs),
    /// The time of a traversal against the memory limit
    Limits(spill::Graphs),
    /// The clustering papers' experiments, on their graphs and on real ones
    Clustering {
        /// Run only this part
        part: Option<clustering::Part>,
    },
    #[command(hide = true)]
    StorageJob(spill::Job),
    /// A writer, three readers and a tight memory limit, against a model
    Soak {
        /// How long it runs
        #[arg(long, default_value_t = 600)]
        seconds: u64,
    },
    /// The workloads in SQL, against their known row counts
    #[cfg(feature = "sql")]
    Sql(sql::Choice),
    /// What a statement costs beside its work
    #[cfg(feature = "sql")]
    SqlOverhead,
    /// The 22 TPC-H queries against plain DataFusion
    #[cfg(feature = "sql")]
    Tpch(sql::Choice),
}

impl Experiment {
    pub fn run(self, data: &Data) -> Result {
        match self {
            Self::Closure(options) => closure::run(data, &options),
            Self::Memory => memory::run(data),
            Self::CostModel => cost_model::run(data),
            Self::Storage => storage::run(data),
            Self::Joins => joins::run(data),
            Self::Writes => writes::run(data),
            Self::Traversal { part } => traversal::run(data, part),
            Self::Reading { content } => reading::run(data, content),
            Self::Stored(graphs) => spill::warm(data, &graphs),
            Self::Peaks(graphs) => spill::peaks(data, &graphs),
            Self::Limits(graphs) => spill::times(data, &graphs),
            Self::Clustering { part } => clustering::run(data, part),
            Self::StorageJob(job) => job.run(),
            Self::Soak { seconds } => soak::run(data, seconds),
            #[cfg(feature = "sql")]
            Self::Sql(choice) => sql::workloads(data, &choice),
            #[cfg(feature = "sql")]
            Self::SqlOverhead => sql::overhead(),
            #[cfg(feature = "sql")]
            Self::Tpch(choice) => sql::tpch(data, &choice),
        }
    }
}
