use crate::support::{BOM, Folder, assert_contains};

const BELOW: &str = r#"WITH RECURSIVE r(part) AS (SELECT $1 UNION SELECT b."to" FROM r JOIN bom b ON b."from" = r.part)
                       SELECT part FROM r"#;

#[test]
fn a_query_reads_files_and_takes_the_output_options() {
    let folder = Folder::new();
    let below = |options| folder.run(&format!("sql `{BELOW}` --table bom=bom.csv --parameter B {options}"));
    assert_eq!(below("").rows(), "part B C F");
    assert_eq!(below("--count").text(), "3\n");
    assert_eq!(below("--output out.parquet --stats").stats()["rows"], 3);
    assert_contains(&below("--explain").text(), &["Exec"]);
    assert_eq!(
        folder.run("sql `-- first\nSELECT min(part) AS p FROM t` --table t=out.parquet --format json").text(),
        "{\"p\":\"B\"}\n"
    );
    assert_eq!(folder.pipe(BOM, "sql `SELECT sum(qty) AS n FROM t` --table t=-").text(), "n\n19\n");
    assert_eq!(folder.pipe("SELECT 1 AS n;\n", "sql -").text(), "n\n1\n");
}

#[test]
fn a_type_can_name_its_table() {
    let line =
        "sql `SELECT max(qty) || '!' AS q, max(km) AS k FROM bom, roads` --table bom=bom.csv --table roads=roads.csv";
    assert_eq!(Folder::new().run(&format!("{line} --type bom.qty=text")).text(), "q,k\n5!,80\n");
}

#[test]
fn only_a_statement_that_writes_creates_or_locks_the_database() {
    let folder = Folder::new();
    let sql = |text: &str| folder.run(&format!("sql `{text}` --db shop.dbg --table file=bom.csv"));
    sql("SELECT 1").fails(1, &["shop.dbg"]);
    sql("CREATE TABLE bom AS SELECT * FROM flie").fails(1, &["did you mean 'file'"]);
    assert_eq!(folder.files(), ["bom.csv", "roads.csv"]);
    assert_eq!(sql("CREATE TABLE bom AS SELECT * FROM file").text(), "count\n6\n");
    assert_eq!(sql("BEGIN; DELETE FROM bom WHERE qty > 3; COMMIT").text(), "");
    sql("BEGIN; DELETE FROM bom").warns(&["rolled back"]);

    let _reader = dbgraph::Database::builder().path(folder.path("shop.dbg")).read_only(true).open().unwrap();
    assert_eq!(sql("SELECT count(*) AS n FROM bom").text(), "n\n3\n");
    sql("DROP TABLE bom").fails(1, &["in use"]);
}

#[test]
fn faults_and_wrong_usage_have_their_status() {
    let folder = Folder::new();
    folder.run("sql `SELEC 1`").fails(1, &["syntax error"]);
    folder.run("sql `SELECT 9223372036854775807 + 1`").fails(1, &["verflow"]);
    for line in [
        "`SELECT 1` --format tree",
        "`SELECT 1` --table bom.csv",
        "- --table t=-",
        "`DROP TABLE t` --explain",
        "--cuont",
    ] {
        folder.run(&format!("sql {line}")).fails(2, &[]);
    }
}

#[test]
fn the_shell_runs_a_script_up_to_its_first_fault() {
    let folder = Folder::new();
    let script = "CREATE TABLE t (a TEXT);\n-- a comment; and more\nINSERT INTO t\n  VALUES ('x;\n.quit');\n.tables\nSELECT a FROM t";
    assert_eq!(folder.pipe(script, "shell").text(), "count\n1\nname,kind\nt,table\na\n\"x;\n.quit\"\n");
    let run = folder.pipe("SELECT 1 AS n; SELECT nothing;\nSELECT 2;\n", "shell");
    assert_eq!((run.status, run.out.as_str()), (Some(1), "n\n1\n"));
}
