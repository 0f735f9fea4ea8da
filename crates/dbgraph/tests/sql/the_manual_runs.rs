//! Each SQL example of the manual gives rows on the Debian tables.

use std::path::Path;

use dbgraph::Database;

use crate::support::rows;

#[test]
fn every_example_gives_rows() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let db = Database::new();
    for table in ["depends", "packages"] {
        db.load_file(table, root.join(format!("datasets/debian/{table}.parquet"))).unwrap();
    }
    let pages = root.join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut examples = 0;
    for page in pages.chain([root.join("README.md")]).filter(|page| page.extension().is_some_and(|kind| kind == "md")) {
        for block in std::fs::read_to_string(&page).unwrap().split("```sql").skip(1) {
            let (example, _) = block.split_once("```").unwrap();
            assert!(!rows(&db, example).is_empty(), "{example} in {} gives no row", page.display());
            examples += 1;
        }
    }
    assert!(examples > 0);
}
