//! `import`.

use std::fs;
use std::path::PathBuf;

use clap::Args;
use dbgraph::Load;
use dbgraph::io::ReadOptions;

use super::inspect::counted;
use crate::console::Console;
use crate::failure::Result;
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
        let path = self.session.require_db()?;
        let is_new = fs::symlink_metadata(path).is_err();
        let session = self.session.open(Access::Write, console)?;
        let load = match (self.append, self.replace) {
            (true, _) => Load::new().append(),
            (_, true) => Load::new().replace(),
            _ => Load::new(),
        };
        let rows =
            session.load(&self.table, &self.file, self.reading.apply(ReadOptions::new()), load).inspect_err(|_| {
                // A failed import changes nothing, so the empty database that it made goes too, while it is still locked.
                if is_new && session.db.snapshot().table_names().is_empty() {
                    let _ = fs::remove_file(path);
                }
            })?;
        print(&session, &format!("Imported {} into '{}'.", counted(rows, "row"), self.table))?;
        session.finish(rows);
        Ok(())
    }
}
