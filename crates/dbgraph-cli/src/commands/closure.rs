//! `closure`.

use clap::{Args, ValueEnum};

use crate::console::Console;
use crate::edges::{EdgeArgs, GraphArgs};
use crate::failure::Result;
use crate::output::Style;
use crate::picture::Picture;
use crate::reading::with;

#[derive(Args)]
pub struct Closure {
    #[command(flatten)]
    edges: EdgeArgs,

    /// A node to start from; may be repeated [default: every node]
    #[arg(long = "start", value_name = "VALUE", allow_negative_numbers = true)]
    starts: Vec<String>,

    /// Follow at most this many edges from a start
    #[arg(long, value_name = "N")]
    max_depth: Option<usize>,

    /// Add the column `depth`: the fewest edges from the start
    #[arg(long)]
    depth: bool,

    /// bfs reaches the last row sooner, and dfs the first [default: the engine picks]
    #[arg(long)]
    strategy: Option<Strategy>,

    #[command(flatten)]
    common: GraphArgs,
}

#[derive(Clone, Copy, ValueEnum)]
enum Strategy {
    Bfs,
    Dfs,
}

impl Closure {
    pub fn run(self, console: &Console) -> Result<()> {
        let (session, edges) = self.edges.open(None, &self.common, console)?;
        let ends = &self.edges.ends;
        let options = self
            .starts
            .iter()
            .map(String::as_str)
            .fold(dbgraph::Closure::new(&ends.from, &ends.to), dbgraph::Closure::start);
        let options = with(options, self.max_depth, dbgraph::Closure::max_depth).depth(self.depth);
        let query = with(session.querying(|| edges.closure(options))?, self.strategy, |query, strategy| {
            query.strategy(match strategy {
                Strategy::Bfs => dbgraph::Strategy::BreadthFirst,
                Strategy::Dfs => dbgraph::Strategy::DepthFirst,
            })
        });
        self.common.show(&session, &query, |style| {
            let mut picture = Picture::reached(&edges, ends, &self.starts, self.max_depth, None)?;
            if self.depth && self.starts.len() == 1 {
                picture.show_values(&query, "depth")?;
            }
            if style == Style::Dot {
                picture.highlight_cycles()?;
            }
            Ok(picture)
        })
    }
}
