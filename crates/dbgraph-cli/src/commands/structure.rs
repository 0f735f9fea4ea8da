//! `cycles` and `order`.

use clap::Args;

use crate::console::Console;
use crate::edges::{EdgeArgs, GraphArgs};
use crate::failure::Result;
use crate::output::Style;
use crate::picture::Picture;

/// A graph of up to this many edges is drawn whole around its cycles. In a larger one they would be lost.
const MOST_SURROUNDING_EDGES: usize = 200;

#[derive(Args)]
pub struct Structure {
    #[command(flatten)]
    edges: EdgeArgs,

    #[command(flatten)]
    common: GraphArgs,
}

impl Structure {
    pub fn cycles(self, console: &Console) -> Result<()> {
        let (session, edges) = self.edges.open(None, &self.common, console)?;
        let ends = &self.edges.ends;
        self.common.show(&session, &edges.cycles(&ends.from, &ends.to)?, |style| {
            let mut picture = Picture::reached(&edges, ends, &[], None, None)?;
            picture.highlight_cycles()?;
            if style == Style::Tree || picture.edge_count() > MOST_SURROUNDING_EDGES {
                picture.keep_highlighted();
            }
            Ok(picture)
        })
    }

    pub fn order(self, console: &Console) -> Result<()> {
        let (session, edges) = self.edges.open(None, &self.common, console)?;
        let ends = &self.edges.ends;
        let query = edges.order(&ends.from, &ends.to)?;
        self.common.show(&session, &query, |_| {
            let mut picture = Picture::reached(&edges, ends, &[], None, None)?;
            picture.show_values(&query, "level")?;
            Ok(picture)
        })
    }
}
