use arrow::array::record_batch;
use dbgraph_io::render::{Drawing, Table};
use unicode_width::UnicodeWidthStr;

use crate::support::stream;

#[test]
fn a_table_aligns_wide_characters_and_counts_what_it_leaves_out() {
    let batch = record_batch!(
        ("part", Utf8, [Some("自転車"), Some("a\u{1b}b"), None, Some("left out")]),
        ("qty", Float64, [0.1 + 0.2, 12.0, 3.5, 1.0])
    )
    .unwrap();
    let expected = "\
part       qty
────────  ────
自転車     0.3
a\\u{1b}b  12.0
NULL       3.5
4 rows; 1 more row not shown
";
    assert_eq!(Table::new().max_rows(3).render(stream(&batch)).unwrap(), expected);
}

#[test]
fn a_table_fits_any_width_and_cuts_no_number() {
    let long = "車輪とフレーム 👩‍🔧 and a long name ".repeat(3);
    let batch =
        record_batch!(("a", Utf8, [long.as_str()]), ("n", Int64, [123_456_789_012]), ("b", Utf8, [long.as_str()]))
            .unwrap();
    for width in 24..220 {
        let table = Table::new().width(width).render(stream(&batch)).unwrap();
        assert!(table.lines().all(|line| line.width() <= width) && table.contains("123456789012"), "{width}\n{table}");
        assert_eq!(table.contains("1 more column not shown"), width < 32, "{width}\n{table}");
    }
}

fn tree(drawing: &Drawing) -> String {
    let mut bytes = Vec::new();
    drawing.write_tree(&mut bytes, false, false).unwrap();
    String::from_utf8(bytes).unwrap()
}

#[test]
fn a_tree_marks_a_repeated_subtree_and_a_cycle() {
    let mut drawing = Drawing::new("", "");
    drawing.root("bike");
    for (from, to) in [("bike", "wheel"), ("bike", "spare"), ("spare", "wheel"), ("wheel", "hub"), ("hub", "wheel")] {
        drawing.edge(from, to, None, false);
    }
    let expected = "\
bike
├── wheel
│   └── hub
│       └── wheel (cycle)
└── spare
    └── wheel (repeated)
";
    assert_eq!(tree(&drawing), expected);
}

#[test]
fn a_long_chain_takes_a_short_line_for_each_node() {
    let mut drawing = Drawing::new("", "");
    (0..20_000).for_each(|node: u32| drawing.edge(&node.to_string(), &(node + 1).to_string(), None, false));
    let tree = tree(&drawing);
    assert!(tree.lines().count() == 20_001 && tree.ends_with("[level 20000] 20000\n") && tree.len() < 20_001 * 160);
}

#[test]
fn dot_keeps_text_as_text() {
    let mut drawing = Drawing::new("", "");
    drawing.edge("\"]; x -> y; \\", "<b>\\N&lt;\n", None, false);
    let mut bytes = Vec::new();
    drawing.write_dot(&mut bytes).unwrap();
    let dot = String::from_utf8(bytes).unwrap();
    assert!(dot.contains(r#"[label="\"]; x -> y; \\"];"#) && dot.contains(r#"[label="<b>\\N&amp;lt;\\n"];"#), "{dot}");
}
