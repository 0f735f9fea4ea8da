//! The list of experiments.

mod sizes;

use dbgraph_benches::Result;
use dbgraph_benches::data::Data;

#[derive(clap::Subcommand)]
pub enum Experiment {
    /// The sizes of the generated graphs
    Sizes,
}

impl Experiment {
    pub fn run(self, data: &Data) -> Result {
        match self {
            Self::Sizes => sizes::run(data),
        }
    }
}
