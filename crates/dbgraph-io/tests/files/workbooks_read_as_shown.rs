use std::io::{Cursor, Write, read_to_string};

use dbgraph_io::ColumnType;
use rust_xlsxwriter::{Format, Workbook, Worksheet, XlsxError};
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

use crate::support::{assert_refused, ends, plain, read};

/// A workbook whose one sheet has the header `a`, `b`, `w` in its third row and second column, below a title.
fn workbook(fill: impl FnOnce(&mut Worksheet) -> Result<&mut Worksheet, XlsxError>) -> Vec<u8> {
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet();
    sheet.merge_range(0, 1, 0, 3, "Parts list", &Format::new()).unwrap().write_row(2, 1, ["A", " b", "w"]).unwrap();
    fill(sheet).unwrap();
    workbook.save_to_buffer().unwrap()
}

#[test]
fn a_merged_cell_holds_for_all_its_rows() {
    let file = workbook(|sheet| {
        sheet.merge_range(3, 1, 5, 1, "bike", &Format::new())?.write_column(3, 2, ["wheel", "frame", "bell", "loose"])
    });
    let outcome = read(file, ends());
    assert_eq!(outcome.names(), ["A", "b", "w"]);
    assert_eq!(outcome.column(0), ["bike", "bike", "bike", "∅"]);
}

#[test]
fn a_key_keeps_the_zeros_of_its_format() {
    let file = workbook(|sheet| {
        let padded = Format::new().set_num_format("000");
        sheet.write_with_format(3, 1, 7, &padded)?.write(3, 2, 7)?.write(4, 1, "1.10")?.write(4, 2, 1.1)
    });
    let outcome = read(file, ends());
    assert_eq!([outcome.column(0), outcome.column(1)], [["007", "1.10"], ["7", "1.1"]]);
}

#[test]
fn a_formula_gives_its_value_and_an_error_its_row() {
    let weighted = || ends().column_type("w", ColumnType::Number);
    let with_result = |result| {
        workbook(|sheet| {
            Ok(sheet.write_row(3, 1, ["x", "y"])?.write_formula(3, 3, "=1/2")?.set_formula_result(3, 3, result))
        })
    };
    assert_eq!(read(with_result("0.5"), weighted()).column(2), ["0.5"]);
    assert_refused(with_result("#DIV/0!"), weighted(), &["line 4", "'#DIV/0!'"]);
    let mut saved = ZipArchive::new(Cursor::new(with_result("0.5"))).unwrap();
    let mut unsaved = ZipWriter::new(Cursor::new(Vec::new()));
    for index in 0..saved.len() {
        let part = saved.by_index(index).unwrap();
        unsaved.start_file(part.name().unwrap(), SimpleFileOptions::default()).unwrap();
        unsaved.write_all(read_to_string(part).unwrap().replace("<v>0.5</v>", "<v/>").as_bytes()).unwrap();
    }
    let unsaved = unsaved.finish().unwrap().into_inner();
    read(unsaved, weighted()).assert_warned(&["line 4", "without its value"]);
}

#[test]
fn the_sheet_is_chosen_by_name_position_or_columns() {
    let mut workbook = Workbook::new();
    workbook.add_worksheet().set_name("Empty").unwrap();
    for name in ["Old", "New"] {
        workbook
            .add_worksheet()
            .set_name(name)
            .unwrap()
            .write_column(0, 0, ["sheet", name])
            .unwrap()
            .write(0, 1, format!("{name} price"))
            .unwrap();
    }
    let file = workbook.save_to_buffer().unwrap();
    read(&file, plain()).assert_warned(&["sheet 'Old' is read", "--sheet"]);
    assert_eq!(read(&file, plain().columns(["sheet", "new price"])).column(0), ["New"]);
    for sheet in ["new", "3"] {
        assert_eq!(read(&file, plain().sheet(sheet)).column(0), ["New"]);
    }
    assert_refused(&file, plain().sheet("Newer"), &["'Empty', 'Old', 'New'"]);
}

#[test]
fn a_key_that_its_format_shows_otherwise_gets_a_warning() {
    for (column, format) in [(1, "0.00"), (2, "000-0000")] {
        let file = workbook(|sheet| {
            sheet.write_row(3, 1, [1, 2, 3])?.write_with_format(3, column, 7, &Format::new().set_num_format(format))
        });
        read(file, ends()).assert_warned(&["line 4", format, "as text"]);
    }
}
