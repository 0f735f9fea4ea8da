//! The data that the fuzzers start from.

use std::num::NonZero;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, ListArray, RecordBatch, RecordBatchIterator, StringArray, StructArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int32Type, TimeUnit};
use dbgraph_store::{Cluster, Load, Memory, OnDelete, Result, Runtime, Store};

pub fn runtime() -> Runtime {
    Runtime::new(Memory::new(Some(32 << 20)), NonZero::new(1))
}

pub fn load(store: &Store, name: &str, batch: RecordBatch, options: &Load) -> Result<()> {
    let mut transaction = store.begin()?;
    transaction.load(name, &mut RecordBatchIterator::new([Ok(batch.clone())], batch.schema()), options)?;
    transaction.commit()
}

fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, true))).expect("equal lengths")
}

/// Three rows with a column of each layout. The names are single letters, which a fuzzer soon hits.
pub fn kinds() -> RecordBatch {
    let numbers: ArrayRef = Arc::new(Int64Array::from(vec![Some(1), None, Some(70_000)]));
    let texts: ArrayRef = Arc::new(StringArray::from(vec![Some("é"), Some("longer than twelve bytes"), None]));
    let lists = ListArray::from_iter_primitive::<Int32Type, _, _>([Some(vec![Some(1), None]), None, Some(vec![])]);
    let convert = |values: &ArrayRef, data_type| cast(values, &data_type).expect("the sample converts");
    batch([
        ("i", numbers.clone()),
        ("u", convert(&numbers, DataType::UInt8)),
        ("f", convert(&numbers, DataType::Float64)),
        ("m", convert(&numbers, DataType::Decimal128(12, 2))),
        ("b", convert(&numbers, DataType::Boolean)),
        ("d", convert(&numbers, DataType::Date32)),
        ("t", convert(&numbers, DataType::Timestamp(TimeUnit::Nanosecond, Some("Europe/Zurich".into())))),
        ("s", texts.clone()),
        ("v", convert(&texts, DataType::Utf8View)),
        ("y", convert(&texts, DataType::LargeBinary)),
        ("c", convert(&texts, DataType::Dictionary(Box::new(DataType::Int8), Box::new(DataType::Utf8)))),
        ("l", Arc::new(lists)),
        ("r", Arc::new(StructArray::from(batch([("i", numbers), ("s", texts)])))),
    ])
}

/// Weighted, labelled edges between parts.
pub fn uses(edges: impl Iterator<Item = (i64, i64)> + Clone) -> RecordBatch {
    let integers =
        |of: fn((i64, i64)) -> i64| Arc::new(Int64Array::from_iter_values(edges.clone().map(of))) as ArrayRef;
    let labels = StringArray::from_iter_values(edges.clone().map(|(_, to)| if to % 3 == 0 { "kind" } else { "part" }));
    batch([
        ("from", integers(|(from, _)| from)),
        ("to", integers(|(_, to)| to)),
        ("qty", integers(|(from, to)| 1 + (from + to) % 4)),
        ("label", Arc::new(labels)),
    ])
}

/// Fills `store` with keys, a domain, freed slots, a view, and a clustered graph that has a cycle.
pub fn fill(store: &Store) -> Result<()> {
    let ids = batch([("id", Arc::new(Int64Array::from_iter_values(0..30)))]);
    load(store, "parts", ids, &Load::new().primary_key(["id"]))?;
    let edges = (1..24).map(|child| (child / 3, child)).chain([(2, 9), (20, 6), (5, 5)]);
    load(store, "uses", uses(edges), &Load::new().foreign_key(["to"], "parts", OnDelete::Cascade))?;
    load(store, "kinds", kinds(), &Load::new())?;
    store.cluster("uses", &Cluster::new("from", "to").label("label").nodes_per_page(8))?;
    delete_part(store, 23)?;
    let mut transaction = store.begin()?;
    transaction.set_view("all", Some("SELECT * FROM parts"))?;
    transaction.commit()
}

pub fn delete_part(store: &Store, id: i64) -> Result<()> {
    let mut transaction = store.begin()?;
    let parts = dbgraph_query::Query::of_table(transaction.snapshot().table("parts")?);
    transaction.delete("parts", &parts.select(dbgraph_query::col("id").eq(id))?.oids("parts")?)?;
    transaction.commit()
}
