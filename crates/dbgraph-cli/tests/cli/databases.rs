use std::fs;

use crate::support::{Folder, assert_contains};

/// A tree in which node `n` has the children `4n + 1` to `4n + 4`, with its rows out of order and two labels.
fn tree(edges: usize) -> String {
    let row = |position: usize| {
        let child = position * 7919 % edges + 1;
        format!("{},{child},{}\n", (child - 1) / 4, ["part", "kind"][child % 2])
    };
    "from,to,label\n".to_owned() + &(0..edges).map(row).collect::<String>()
}

#[test]
fn a_stored_table_answers_as_its_file_does() {
    let folder = Folder::new();
    assert_eq!(folder.run("import bom bom.csv --db shop.dbg").text(), "Imported 6 rows into 'bom'.\n");
    let compare = || {
        for (command, options) in [
            ("closure", "--depth"),
            ("closure", "--start A --where QTY>1"),
            ("traverse", "--start A --algebra rollup --weight qty"),
            ("paths", "--start A"),
            ("cycles", ""),
            ("order", ""),
        ] {
            let from_file = folder.run(&format!("{command} bom.csv ENDS {options}")).rows();
            assert_eq!(folder.run(&format!("{command} bom --db shop.dbg ENDS {options}")).rows(), from_file);
        }
        assert_contains(&folder.run("check --db shop.dbg").text(), &["is ok: 1 table, 6 rows"]);
    };
    compare();
    for order in ["depth-first", "breadth-first", "children-first", "labelled --label qty"] {
        folder.run(&format!("cluster bom --db shop.dbg ENDS --order {order}")).text();
        compare();
    }
}

#[test]
fn import_appends_or_replaces_only_when_told() {
    let folder = Folder::new();
    let import = |text: &str, option: &str| folder.pipe(text, &format!("import edges - --db shop.dbg {option}"));
    let rows = || folder.run("traverse edges --db shop.dbg ENDS --start 1 --algebra rollup --weight qty").rows();
    import("from,to,qty\n1,2,3\n", "").text();
    import("from,to,qty\n1,2,3\n", "").fails(1, &["exists", "append"]);
    import("QTY,From,To\n0.5,2,3\n", "--append").text();
    assert_eq!(rows(), "node,value 1,1.0 2,3.0 3,1.5");
    import("from,to,qty\n3,4,lots\n", "--append").fails(1, &["'lots'", "qty"]);
    import("from,to,qty\n3,4,1\n4\n", "--replace").fails(1, &["line 3"]);
    assert_eq!(rows(), "node,value 1,1.0 2,3.0 3,1.5");
    import("from,to,qty\n1,9,2\n", "--replace").text();
    import("from,to,qty\n9,009,2\n", "--append").text();
    assert_eq!(rows(), "node,value 009,4 1,1 9,2");
}

#[test]
fn cluster_says_which_order_it_picked_and_a_subtree_reads_few_pages() {
    let folder = Folder::new().with("tree.csv", tree(20_000));
    folder.run("import tree tree.csv --db tree.dbg").text();
    let said = folder.run("cluster tree --db tree.dbg ENDS").text();
    assert_contains(&said, &["children-first order, because no node has two parents", "20001 nodes, 20000 edges"]);
    assert_contains(
        &folder.run("info --db tree.dbg").text(),
        &["table tree: 20000 rows", "children-first", "drift 0.0%"],
    );
    let stats = folder.run("closure tree --db tree.dbg ENDS --start 30 --count --stats").stats();
    assert_eq!((&stats["rows"], &stats["regions"]), (&340.into(), &1.into()));
    assert!((2..=16 + 3).contains(&stats["pages_read"].as_u64().unwrap()), "{stats}");

    folder.run("cluster tree --db tree.dbg ENDS --order labelled --label label").text();
    let stats = folder.run("closure tree --db tree.dbg ENDS --start 30 --where label=part --count --stats").stats();
    assert_eq!((&stats["rows"], &stats["regions"]), (&30.into(), &1.into()));
}

#[test]
fn a_traversal_that_does_not_fit_keeps_its_order_unless_read_only() {
    let folder = Folder::new().with("tree.csv", tree(60_000));
    folder.run("import tree tree.csv --db tree.dbg").text();
    let (line, before) =
        ("closure tree --db tree.dbg ENDS --start 0 --count --memory-limit 2MB", fs::read(folder.path("tree.dbg")));
    assert_eq!(folder.run(&format!("{line} --read-only")).text(), "60000\n");
    assert!(fs::read(folder.path("tree.dbg")).ok() == before.ok());
    assert_eq!(folder.run(line).text(), "60000\n");
    assert_contains(&folder.run("info --db tree.dbg").text(), &["clustered by a traversal"]);
    folder.run(&line.replace("2MB", "10kB")).fails(1, &["memory limit", "needs"]);
}

#[test]
fn an_acyclic_table_refuses_the_row_that_closes_a_cycle() {
    let folder = Folder::new().with("loop.csv", "from,to,qty\nF,D,1\n");
    folder.run("import bom bom.csv --db shop.dbg").text();
    folder.run("cluster bom --db shop.dbg ENDS --acyclic").text();
    folder.run("import bom loop.csv --db shop.dbg --append").fails(1, &["D → E", "acyclic"]);
    folder.run("cluster bom --db shop.dbg ENDS --no-acyclic").text();
    folder.run("import bom loop.csv --db shop.dbg --append").text();
    assert_eq!(folder.run("cycles bom --db shop.dbg ENDS --count").text(), "3\n");
}

#[test]
fn a_missing_foreign_locked_or_damaged_file_is_named() {
    let folder = Folder::new();
    for line in ["info", "check", "cluster bom ENDS", "closure bom ENDS", "import bom missing.csv"] {
        folder.run(&format!("{line} --db missing.dbg")).fails(1, &["missing."]);
        folder.run(&format!("{line} --db roads.csv")).fails(1, &["not a DBGraph database"]);
    }
    assert_eq!(folder.files(), ["bom.csv", "roads.csv"]);

    folder.run("import bom bom.csv --db shop.dbg").text();
    folder.run("closure bon --db shop.dbg ENDS").fails(1, &["did you mean 'bom'"]);
    folder.run("closure bom.csv --db shop.dbg ENDS").fails(1, &["SOURCE is a table"]);
    let writer = dbgraph::Database::open(folder.path("shop.dbg")).unwrap();
    folder.run("import roads roads.csv --db shop.dbg").fails(1, &["in use"]);
    drop(writer);

    // A copy, as a process that another test is starting may still hold the lock.
    let bytes = fs::read(folder.path("shop.dbg")).unwrap();
    folder.with("cut.dbg", &bytes[..bytes.len() / 2]).run("check --db cut.dbg").fails(1, &["damaged"]);
}

#[test]
fn a_numeric_bound_on_stored_text_gets_a_warning() {
    let folder = Folder::new().with("gaps.csv", "from,to,qty\nx,y,9\ny,z,10\nz,u,NA\n");
    folder.run("import gaps gaps.csv --db shop.dbg");
    assert!(folder.run("closure gaps --db shop.dbg ENDS --where qty>5").err.contains("10 is less than 9"));
}
