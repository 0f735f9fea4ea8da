use crate::support::{Folder, assert_contains, chain};
use crate::terminal::Terminal;

const CTRL_C: &str = "\x03";

/// A ladder with 2^60 paths, which no listing ends.
fn ladder() -> String {
    (0..60).fold("from,to\n".to_owned(), |text, rung| text + &format!("{rung},{}\n", rung + 1).repeat(2))
}

#[test]
fn the_table_fits_the_window_and_counts_what_it_leaves_out() {
    let folder = Folder::new().with("chain.csv", chain(100));
    let mut command = folder.command("paths chain.csv ENDS --start 0");
    command.env("NO_COLOR", "1");
    let (status, shown) = Terminal::run(command, 40, 20).finish();
    assert_eq!((status, shown.lines().count()), (Some(0), 18), "{shown}");
    assert_eq!(shown.lines().map(|line| line.chars().count()).max(), Some(40), "{shown}");
    assert!(shown.ends_with("100 rows; 85 more rows not shown\n"), "{shown}");
}

#[test]
fn no_color_turns_every_style_off() {
    let folder = Folder::new();
    for line in ["order bom.csv ENDS", "order bom.csv ENDS --format tree", "order roads.csv ENDS", "order", "--help"] {
        for no_color in ["", "1"] {
            let mut command = folder.command(line);
            command.env("NO_COLOR", no_color);
            let shown = Terminal::run(command, 100, 30).finish().1;
            assert_eq!(shown.contains("\x1b[0m"), no_color.is_empty(), "{line}: {shown:?}");
        }
    }
}

#[test]
fn a_key_never_becomes_a_control_sequence() {
    let folder = Folder::new().with("odd.csv", "from,to\na,\x1b]0;title\x07\u{9b}31m\n\x1b]0;title\x07\u{9b}31m,a\n");
    let formats =
        ["table", "csv", "json", "tree", "dot"].map(|format| format!("cycles odd.csv ENDS --format {format}"));
    for line in formats.iter().map(String::as_str).chain(["order odd.csv ENDS"]) {
        let shown = Terminal::run(folder.command(line), 100, 30).finish().1;
        assert!(
            shown.contains("title") && !shown.contains("\x1b]") && !shown.contains(['\x07', '\u{9b}']),
            "{shown:?}"
        );
    }
}

#[test]
fn long_work_shows_progress_and_ctrl_c_leaves_no_file() {
    let folder = Folder::new().with("ladder.csv", ladder()).with("old.parquet", "old");
    let before = folder.files();
    for output in ["new.csv", "old.parquet"] {
        let command = folder.command(&format!("paths ladder.csv ENDS --start 0 --output {output}"));
        let (status, shown) = Terminal::run(command, 80, 24).wait_for("Running the query").press(CTRL_C).finish();
        assert!(status == Some(130) && !shown.contains("error"), "{shown:?}");
    }
    assert_eq!(folder.files(), before);
    assert_eq!(std::fs::read(folder.path("old.parquet")).unwrap(), b"old");
}

#[test]
fn ctrl_c_ends_an_import_that_waits_for_input() {
    let folder = Folder::new();
    let command = folder.command("import bom - --db new.dbg");
    let (status, shown) = Terminal::run(command, 80, 24).wait_for("Reading standard input").press(CTRL_C).finish();
    assert_eq!(status, Some(130), "{shown:?}");
    assert_eq!(folder.files(), ["bom.csv", "roads.csv"]);
    assert_contains(&folder.run("import bom bom.csv --db new.dbg").text(), &["6 rows"]);
}

#[cfg(feature = "sql")]
#[test]
fn the_shell_completes_cancels_and_remembers() {
    const PROMPT: &str = "dbgraph> ";
    let folder = Folder::new().with("ladder.csv", ladder());
    let mut shell = Terminal::run(folder.command("shell --table ladder=ladder.csv"), 100, 30);
    shell.wait_for(PROMPT).press("SELECT count(*) * 1000\rFROM lad\t;\r").wait_for("120000").wait_for("Time: ");
    shell.wait_for(PROMPT).press("SELECT max(depth) FROM paths('ladder', 'from', 'to', 0);\r");
    shell.wait_for("Running the statement").press(CTRL_C).wait_for("Cancelled");
    shell.wait_for(PROMPT).press("SELECT nothing;\r").wait_for("error");
    shell.wait_for(PROMPT).press("half a thought").wait_for("thought").press(CTRL_C).wait_for("\n");
    shell.wait_for(PROMPT).press("SELECT 111 * 111;\r").wait_for("12321").wait_for("Time: ");
    assert_eq!(shell.wait_for(PROMPT).press("\x04").finish().0, Some(0));

    let mut again = Terminal::run(folder.command("shell"), 100, 30);
    again.wait_for(PROMPT).press("\x1b[A\r").wait_for("12321").wait_for("Time: ");
    assert_eq!(again.wait_for(PROMPT).press(".quit\r").finish().0, Some(0));
}
