use crate::support::{Folder, assert_contains};

/// The highlighted edges of a DOT graph.
fn highlighted(dot: &str) -> Vec<String> {
    let edges = dot.lines().filter(|line| line.contains("->") && line.contains("penwidth"));
    edges.map(|line| line.split(" [").next().unwrap().replace(['"', ' '], "")).collect()
}

#[test]
fn a_tree_has_weights_values_and_names() {
    let folder = Folder::new().with("parts.csv", "id,colour,name\nA,red,Bike\nC,blue,Wheel\n");
    let tree =
        folder.run("traverse bom.csv ENDS --start A --algebra rollup --weight qty --format tree --names parts.csv");
    let expected = "                      qty  value
Bike                           1
├── B                   3      3
│   └── Wheel           5     16
│       └── F           4     64
└── Wheel (repeated)    1     16
";
    assert_eq!(tree.text(), expected);
}

#[test]
fn a_tree_keeps_to_its_depth_and_marks_cycles() {
    let tree =
        |options| Folder::new().run(&format!("closure roads.csv ENDS --start Diss --format tree {options}")).text();
    assert_eq!(tree("--max-depth 1"), "Diss\n└── Ely\n");
    assert_eq!(tree("--where to!=Bury"), "Diss\n└── Ely\n    └── Diss (cycle)\n");
}

#[test]
fn dot_highlights_the_best_path_or_the_cycles() {
    let folder = Folder::new();
    let route = folder
        .run("traverse roads.csv ENDS --start Ely --until Diss --algebra shortest --weight km --format dot")
        .text();
    assert_eq!(highlighted(&route), ["Bury->Diss", "Ely->Bury"]);
    assert_contains(&route, &["\"Bury\" -> \"Eye\" [label=\"36\"]", "Diss\\n75"]);
    let cycles = folder.run("cycles roads.csv ENDS --format dot").text();
    assert_eq!(highlighted(&cycles), ["Bury->Diss", "Diss->Ely", "Ely->Bury", "Ely->Diss"]);
}

#[test]
fn names_come_from_a_stored_table_too() {
    let folder = Folder::new().with("edges.csv", "from,to\n1,2\n").with("people.csv", "name,id\nAda,1\nBo,2\n");
    folder.run("import edges edges.csv --db staff.dbg").text();
    folder.run("import people people.csv --db staff.dbg").text();
    let line = "closure edges --db staff.dbg ENDS --format tree --names people";
    assert_eq!(folder.run(&format!("{line} --names-key id")).text(), "Ada\n└── Bo\n");
    assert_eq!(folder.run(line).warns(&["--names-key"]), "1\n└── 2\n");
}
