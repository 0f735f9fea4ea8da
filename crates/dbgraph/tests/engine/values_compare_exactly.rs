//! Values of different types compare by value, and no conversion changes one.

use std::sync::Arc;

use dbgraph::arrow::array::*;
use dbgraph::arrow::compute::cast;
use dbgraph::arrow::datatypes::{DataType, TimeUnit};
use dbgraph::{Database, Error, Load, Predicate, col};

use crate::support::{batch, ints, lines, table, texts};

fn typed(values: &[&str], data_type: DataType) -> ArrayRef {
    let converted = cast(&texts(values.iter().copied()), &data_type).unwrap();
    assert_eq!(converted.null_count(), 0);
    converted
}

#[test]
fn joins_across_types() {
    use DataType::*;
    let dictionary = Dictionary(Int8.into(), Utf8.into());
    type Texts = &'static [&'static str];
    let cases: [(Texts, DataType, Texts, DataType, Texts); 8] = [
        (&["1", "2"], Int32, &["2", "4294967297"], Int64, &["2,2"]),
        (&["-1", "7"], Int64, &["18446744073709551615", "7"], UInt64, &["7,7"]),
        (&["1", "2", "0"], Int64, &["1.0", "2.5", "-0.0", "NaN"], Float64, &["0,-0.0", "1,1.0"]),
        (&["9007199254740993"], Int64, &["9007199254740992"], Float64, &[]),
        (&["1.50", "2.00"], Decimal128(5, 2), &["1.501", "2.000"], Decimal128(9, 3), &["2.00,2.000"]),
        (&["a", "b"], Utf8View, &["b", "c"], dictionary, &["b,b"]),
        (&["0.0", "NaN"], Float32, &["-0.0", "NaN"], Float64, &["0.0,-0.0", "NaN,NaN"]),
        (
            &["2024-05-01"],
            Date32,
            &["2024-05-01", "2024-05-01T00:00:01"],
            Timestamp(TimeUnit::Nanosecond, None),
            &["2024-05-01,2024-05-01T00:00:00"],
        ),
    ];
    for (ours, our_type, theirs, their_type, expected) in cases {
        let (left, right) = (table([("x", typed(ours, our_type))]), table([("y", typed(theirs, their_type))]));
        for (left, right) in
            [(left.clone(), right.clone()), (left.distinct(), right.clone()), (left.distinct(), right.distinct())]
        {
            assert_eq!(lines(&left.join(&right, [("x", "y")]).unwrap()), expected);
            assert_eq!(lines(&right.join(&left, [("y", "x")]).unwrap().project(["x", "y"]).unwrap()), expected);
            assert_eq!(left.intersection(&right).unwrap().count().unwrap(), expected.len() as u64);
        }
    }
}

#[test]
fn a_value_that_the_column_cannot_hold_is_still_compared() {
    let t = table([
        ("n", Arc::new(Int8Array::from(vec![Some(-128), Some(2), Some(3), Some(127), None])) as ArrayRef),
        ("d", typed(&["1.10", "1.20", "1.23", "1.24", "9.99"], DataType::Decimal128(3, 2))),
        ("big", ints([i64::MIN, 0, 1, (1 << 53) + 1, i64::MAX])),
    ]);
    let count = |predicate| t.select(predicate).unwrap().count().unwrap();
    let parsed = |text| count(Predicate::parse(text).unwrap());
    assert_eq!([col("n").lt(2.5), col("n").ge(2.5), col("n").eq(2.5), col("n").ne(2.5)].map(count), [2, 2, 0, 4]);
    assert_eq!([col("n").lt(300), col("n").gt(-300), col("n").eq(258), col("n").lt(f64::NAN)].map(count), [4, 4, 0, 4]);
    assert_eq!([col("big").lt(i64::MAX as f64), col("big").gt(1e-30), col("big").lt(u64::MAX)].map(count), [5, 3, 5]);
    assert_eq!(
        ["n<2.5", "n=2.0", "n=002", "n>=1e9", "d=1.1", "d=1.234", "d>1.234", "d<100"].map(parsed),
        [2, 1, 1, 0, 1, 0, 2, 5]
    );
    assert_eq!(["big=9007199254740993", "big=9007199254740992", "big>9007199254740992.5"].map(parsed), [1, 0, 2]);
}

#[test]
fn conditions_are_read_as_typed() {
    let t = table([("kind", texts([Some("a b"), Some(" a"), Some("x=y"), Some(""), None])), ("a<b is", ints(1..6))]);
    let found =
        |text| lines(&t.select(Predicate::parse(text).unwrap()).unwrap().project(["a<b is"]).unwrap()).join(" ");
    let texts = [
        "kind=a b",
        " kind == ' a' ",
        "kind=x=y",
        "kind=",
        "kind IS  Null",
        "kind is not null",
        "kind<>a b",
        "\"a<b is\" >= 5",
    ];
    assert_eq!(texts.map(found), ["1", "2", "3", "4", "5", "1 2 3 4", "2 3 4", "5"]);
    for malformed in ["", "kind", "=3", "kind is", "kind is nothing", "kind=>3", "is null", "é"] {
        assert!(matches!(Predicate::parse(malformed), Err(Error::Invalid(_))), "{malformed}");
    }
}

#[test]
fn an_append_widens_a_column_or_names_the_value() {
    let append = |held: ArrayRef, new: ArrayRef| {
        let db = Database::new();
        db.load("t", batch([("x", held)])).unwrap();
        db.table("t").unwrap().select(col("x").is_in([None::<i64>])).unwrap().count().unwrap();
        let appended = db.load_with("t", batch([("x", new)]), Load::new().append()).map_err(|error| error.to_string());
        let t = db.table("t").unwrap();
        appended.map(|_| format!("{} {}", t.schema().field(0).data_type(), lines(&t).join(" ")))
    };
    assert_eq!(append(typed(&["1"], DataType::Int32), ints([2])).unwrap(), "Int32 1 2");
    assert_eq!(append(typed(&["1"], DataType::Int32), ints([1 << 40])).unwrap(), "Int64 1 1099511627776");
    assert_eq!(append(ints([1]), typed(&["2.5"], DataType::Float64)).unwrap(), "Float64 1.0 2.5");
    assert_eq!(append(ints([7]), texts(["007"])).unwrap(), "Utf8 007 7");
    assert_eq!(append(Arc::new(NullArray::new(1)), texts(["a"])).unwrap(), "Utf8 NULL a");
    assert!(
        append(ints([(1 << 53) + 1]), typed(&["2.5"], DataType::Float64)).unwrap_err().contains("'2.5' doesn't fit")
    );
    assert!(append(typed(&["2024-05-01"], DataType::Date32), texts(["soon"])).unwrap_err().contains("'soon'"));
    assert!(
        append(typed(&["2024-05-01"], DataType::Date32), texts(["2024-05-01 10:30:00"])).unwrap_err().contains("10:30")
    );
    assert!(append(ints([1]), Arc::new(BooleanArray::from(vec![true]))).unwrap_err().contains("'true'"));
}
