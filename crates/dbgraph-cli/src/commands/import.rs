//! `import`.

use std::path::PathBuf;

use clap::Args;
use dbgraph::Load;
use dbgraph::io::ReadOptions;

use super::inspect::{counted, describe_cluster};
use crate::console::Console;
use crate::failure::Result;
use crate::interrupt;
use crate::output::print;
use crate::reading::ReadArgs;
use crate::session::{Access, SessionArgs};

#[derive(Args)]
pub struct Import {
    /// The table's name
    table: String,

    /// A CSV, TSV, Parquet, Arrow, JSON or Excel file, or - for standard input
    file: PathBuf,

    /// Add the rows to the table if it exists
    #[arg(long, conflicts_with = "replace")]
    append: bool,

    /// Replace the table if it exists
    #[arg(long)]
    replace: bool,

    #[command(flatten)]
    session: SessionArgs,

    #[command(flatten)]
    reading: ReadArgs,
}

impl Import {
    pub fn run(self, console: &Console) -> Result<()> {
        self.session.require_db()?;
        let session = self.session.open(Access::Create, console)?;
        let load = match (self.append, self.replace) {
            (true, _) => Load::new().append(),
            (_, true) => Load::new().replace(),
            _ => Load::new(),
        };
        let options = self.reading.apply(ReadOptions::new());
        let rows =
            interrupt::while_filling(session.new_file(), || session.load(&self.table, &self.file, options, load))
                .inspect_err(|_| session.remove_if_unused())?;
        let table = session.db.info().tables.into_iter().find(|table| table.name == self.table);
        for cluster in table.iter().flat_map(|table| &table.clusters).filter(|cluster| cluster.order.is_none()) {
            let [layout, _] = describe_cluster(cluster);
            console.warn(&format!("the table is now clustered {layout}; `dbgraph cluster` orders it"));
        }
        print(&session, &format!("Imported {} into '{}'.", counted(rows, "row"), self.table))?;
        session.finish(rows);
        Ok(())
    }
}
