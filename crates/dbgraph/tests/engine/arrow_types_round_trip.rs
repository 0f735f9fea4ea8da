//! Every Arrow type comes back as it went in: from a scan, through links, and after writes.

use std::sync::Arc;

use dbgraph::arrow::array::*;
use dbgraph::arrow::compute::cast;
use dbgraph::arrow::datatypes::*;
use dbgraph::{Database, Load, Value, col};

use crate::support::{Row, batch, ints, rows, rows_of, sorted, table};

fn samples(len: i64) -> Vec<ArrayRef> {
    use DataType::*;
    let numbers = ints((0..len).map(|n| (n % 7 != 3).then_some(n * 31 % 100)));
    let small = cast(&numbers, &Int32).unwrap();
    let text: ArrayRef =
        Arc::new(StringArray::from_iter((0..len).map(|n| (n % 5 != 1).then(|| "é".repeat(n as usize % 40)))));
    let lists: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(
        (0..len as i32).map(|n| (n % 4 != 0).then(|| (0..n % 3).map(move |i| (i != 1).then_some(n % 9)))),
    ));
    let item = Arc::new(Field::new_list_field(Int32, true));
    let dictionary = |key: DataType, value: DataType| Dictionary(key.into(), value.into());
    let run_end =
        |value| RunEndEncoded(Field::new("run_ends", Int32, false).into(), Field::new("values", value, true).into());

    let mut samples = Vec::new();
    let mut casts =
        |from: &ArrayRef, types: &[DataType]| samples.extend(types.iter().map(|to| cast(from, to).unwrap()));
    casts(&numbers, &[Boolean, Int8, Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64, Float16, Float32, Float64]);
    casts(&numbers, &[Decimal32(7, 2), Decimal64(12, 3), Decimal128(38, 10), Decimal256(70, 5), Date64]);
    casts(&numbers, &[Time64(TimeUnit::Nanosecond), Duration(TimeUnit::Millisecond), dictionary(UInt8, Int64)]);
    casts(
        &numbers,
        &[Timestamp(TimeUnit::Second, None), Timestamp(TimeUnit::Microsecond, Some("Europe/Paris".into()))],
    );
    casts(&small, &[Date32, Time32(TimeUnit::Second), Interval(IntervalUnit::YearMonth), run_end(Int32)]);
    casts(&small, &[FixedSizeList(item.clone(), 1)]);
    casts(&text, &[Utf8, LargeUtf8, Utf8View, Binary, LargeBinary, BinaryView, run_end(Utf8)]);
    casts(&text, &[dictionary(Int8, Utf8), dictionary(UInt32, Utf8View), dictionary(Int16, LargeUtf8)]);
    casts(&lists, &[List(item.clone()), LargeList(item.clone()), ListView(item.clone()), LargeListView(item)]);

    let field = |name, array: &ArrayRef| (Arc::new(Field::new(name, array.data_type().clone(), true)), array.clone());
    let tagged = cast(&text, &dictionary(Int32, Utf8)).unwrap();
    let (fields, children): (Vec<_>, Vec<_>) = [field("l", &lists), field("d", &tagged)].into_iter().unzip();
    samples.push(Arc::new(StructArray::new(fields.into(), children, numbers.logical_nulls())));
    let mut map = MapBuilder::new(None, StringBuilder::new(), Int64Builder::new());
    let mut union = UnionBuilder::new_dense();
    for n in 0..len {
        if n % 3 == 0 {
            map.keys().append_value("k");
            map.values().append_value(n % 11);
            union.append::<Int32Type>("i", n as i32 % 11).unwrap();
        } else {
            union.append::<Float64Type>("f", (n % 11) as f64).unwrap();
        }
        map.append(n % 3 != 1).unwrap();
    }
    let fixed = (0..len).map(|n| (n % 6 != 0).then_some([n as u8; 3]));
    let spans = (0..len).map(|n| (n % 6 != 0).then_some(IntervalMonthDayNano::new(1, n as i32 % 9, 3)));
    samples.extend([
        Arc::new(map.finish()) as ArrayRef,
        Arc::new(union.build().unwrap()),
        Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(fixed, 3).unwrap()),
        Arc::new(IntervalMonthDayNanoArray::from_iter(spans)),
        Arc::new(NullArray::new(len as usize)),
    ]);
    samples
}

#[test]
fn through_scans_links_and_writes() {
    const LEN: usize = 9000;
    for sample in samples(LEN as i64) {
        let name = sample.data_type().to_string();
        let whole = batch([("id", ints(0..LEN as i64)), ("x", sample)]);
        let pieces = [whole.slice(0, 100), whole.slice(100, 0), whole.slice(100, LEN - 100)];
        let db = Database::new();
        db.load("t", RecordBatchIterator::new(pieces.map(Ok), whole.schema())).unwrap();
        let mut expected = rows_of(std::slice::from_ref(&whole));
        let exported = db.table("t").unwrap().collect().unwrap();
        assert!(exported.iter().all(|batch| batch.schema() == whole.schema()), "{name}");
        assert!(rows_of(&exported) == expected, "{name}");

        let ids = [3, 4, 8500, 8501];
        let mut tx = db.begin().unwrap();
        let oids = tx.table("t").unwrap().select(col("id").is_in(ids)).unwrap().oids("t").unwrap();
        tx.delete("t", &[oids[0], oids[2]]).unwrap_or_else(|error| panic!("{name}: {error}"));
        tx.update("t", &[oids[1], oids[3]], &whole.slice(20, 2).project(&[1]).unwrap()).unwrap();
        tx.insert("t", whole.slice(3, 1)).unwrap();
        tx.commit().unwrap();
        (expected[4][1], expected[8501][1]) = (expected[20][1].clone(), expected[21][1].clone());
        expected.remove(8500);
        let linked = db.table("t").unwrap().select(col("id").ge(0)).unwrap();
        assert!(linked.collect().unwrap().iter().all(|batch| batch.schema() == whole.schema()), "{name}");
        assert!(rows(&linked) == sorted(expected), "{name}");
    }
}

#[test]
fn as_keys_and_on_declared_domains() {
    for sample in samples(60).into_iter().filter(|sample| !matches!(sample.data_type(), DataType::Union(..))) {
        let name = sample.data_type().to_string();
        let whole = batch([("x", sample.clone())]);
        let values = rows_of(std::slice::from_ref(&whole));
        let equal = |value: &Row| values.iter().filter(|other| value[0].is_some() && *other == value).count() as u64;

        let db = Database::new();
        db.load("plain", whole.clone()).unwrap();
        db.load_with("declared", whole.clone(), Load::new().domain("x", "d")).unwrap_or_else(|e| panic!("{name}: {e}"));
        let [plain, declared] = ["plain", "declared"].map(|name| db.table(name).unwrap());
        assert_eq!(declared.collect().unwrap()[0].schema(), whole.schema());
        assert_eq!(rows(&declared), sorted(values.clone()), "{name}");
        for (left, right) in [(&plain, &plain), (&plain, &declared), (&declared, &declared)] {
            assert_eq!(
                left.join(right, [("x", "x")]).unwrap().count().unwrap(),
                values.iter().map(equal).sum::<u64>(),
                "{name}"
            );
            let value = Value::each_of(&sample).nth(2).unwrap();
            assert_eq!(right.select(col("x").eq(value)).unwrap().count().unwrap(), equal(&values[2]), "{name}");
        }
    }
}

#[test]
fn a_shared_dictionary_keeps_its_order_and_unused_entries() {
    let sizes = Arc::new(StringArray::from(vec!["small", "medium", "large", "huge"]));
    let column =
        DictionaryArray::new(Int8Array::from_iter_values((0..10_000).map(|n| 2 - (n % 3) as i8)), sizes.clone());
    let t = table([("id", ints(0..10_000)), ("size", Arc::new(column) as ArrayRef)]);
    let found = t.select(col("id").is_in([1, 9000])).unwrap().collect().unwrap();
    assert_eq!(found[0].column(1).as_any_dictionary().values().as_string::<i32>(), &*sizes);
}

#[test]
fn batches_whose_small_dictionaries_overflow_together() {
    let piece = |from: i64| {
        let names = cast(&ints(from..from + 100), &DataType::Utf8).unwrap();
        batch([("x", cast(&names, &DataType::Dictionary(DataType::Int8.into(), DataType::Utf8.into())).unwrap())])
    };
    let pieces = [piece(0), piece(100), piece(200)];
    let db = Database::new();
    db.load("t", RecordBatchIterator::new(pieces.clone().map(Ok), pieces[0].schema())).unwrap();
    assert_eq!(rows(&db.table("t").unwrap().select(col("x").is_not_null()).unwrap()), sorted(rows_of(&pieces)));
}
