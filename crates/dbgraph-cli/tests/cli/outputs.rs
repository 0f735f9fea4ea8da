use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::{Folder, chain};

#[test]
fn each_kind_of_file_reads_back() {
    let folder = Folder::new().with("codes.csv", "from,to\n007,=1+1\n");
    for extension in ["csv", "tsv", "jsonl", "parquet", "arrow", "xlsx"] {
        assert_eq!(folder.run(&format!("closure codes.csv ENDS --output out.{extension}")).text(), "");
        assert_eq!(
            folder.run(&format!("closure out.{extension} --from start --to node")).rows(),
            "start,node 007,=1+1"
        );
    }
    assert_eq!(folder.run("closure codes.csv ENDS --defuse-formulas").rows(), "start,node 007,\"'=1+1\"");
}

#[test]
fn a_failed_query_keeps_the_old_file() {
    let folder = Folder::new().with("late.csv", chain(300) + "300,0\n").with("out.csv", "old");
    folder.run("paths late.csv ENDS --start 0 --output out.csv").fails(1, &["cycle"]);
    folder.run("order bom.csv ENDS --output nowhere/out.csv").fails(1, &["folder"]);
    assert_eq!(fs::read(folder.path("out.csv")).unwrap(), b"old");
    assert_eq!(folder.files(), ["bom.csv", "late.csv", "out.csv", "roads.csv"]);
}

#[test]
fn stats_end_standard_error() {
    let folder = Folder::new();
    for options in ["", "--count", "--output out.parquet", "--format table --max-rows 1", "--start Eli"] {
        let stats = folder.run(&format!("closure roads.csv ENDS --start Ely --stats {options}")).stats();
        assert_eq!((&stats["rows"], &stats["pages_read"]), (&4.into(), &0.into()));
        assert!(
            ["load_ms", "query_ms", "resident_bytes"].iter().all(|name| stats[name].as_f64() > Some(0.0)),
            "{stats}"
        );
    }
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let folder = Folder::new().with("chain.csv", chain(20_000));
    for options in ["--format csv", "--format json", "--format tree", "--format dot"] {
        let mut command = folder.command(&format!("closure chain.csv ENDS {options}"));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        assert!(BufReader::new(child.stdout.take().unwrap()).lines().next().is_some());
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]), "{options}");
    }
}
