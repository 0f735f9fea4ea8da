//! Storage beside the formulas of section IV.2 of Pucheral and Thévenin, for two attributes on one domain.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, StringArray};
use dbgraph::{Database, Load, Value};
use dbgraph_benches::Result;
use dbgraph_benches::data::Data;
use dbgraph_benches::generate::batch;
use dbgraph_benches::join_index::JoinIndex;
use dbgraph_benches::report::{figure, header, row};
use rand::prelude::*;

/// The paper's a, and its p: the bytes of an OID.
const ATTRIBUTES: usize = 2;
const OID: usize = 4;

pub fn run(data: &Data) -> Result {
    header(
        "Bytes a row",
        &["Length l", "Selectivity S", "DBGraph", "Its formula", "Flat file and join index", "Their formula"],
    );
    let (rows, mut rng) = (((2e5 * data.scale) as usize).max(100), SmallRng::seed_from_u64(data.seed));
    for length in [8, 32, 128] {
        for selectivity in [0.01, 0.1, 0.5] {
            let values = (selectivity * (ATTRIBUTES * rows) as f64) as usize;
            let [from, to] = [(); ATTRIBUTES].map(|()| column(rows, values, length, &mut rng));
            let flat = from.to_data().get_slice_memory_size()? * ATTRIBUTES + JoinIndex::new(&from, &to)?.bytes();

            let database = Database::new();
            let start: Vec<Value> = Value::each_of(&from).take(1).collect();
            let on_domain = Load::new().domain("from", "nodes").domain("to", "nodes");
            database.load_with("edges", batch([("from", from), ("to", to)]), on_domain)?;
            // Sublists are built on first use.
            database.snapshot().succ_val("edges", "from", &start)?;
            database.snapshot().succ_val("edges", "to", &start)?;

            let formula = values * (length + ATTRIBUTES * OID) + 2 * ATTRIBUTES * rows * OID + values * OID;
            let flat_formula = ATTRIBUTES * rows * length + rows * 2 * OID;
            let sizes = [database.resident_bytes(), formula, flat, flat_formula];
            let sizes = sizes.map(|bytes| figure(bytes as f64 / rows as f64));
            row(&[[length.to_string(), selectivity.to_string()].as_slice(), &sizes].concat());
        }
    }
    Ok(())
}

/// `rows` texts of `length` bytes, spread evenly over `values` distinct ones.
fn column(rows: usize, values: usize, length: usize, rng: &mut SmallRng) -> ArrayRef {
    let mut numbers: Vec<usize> = (0..rows).map(|row| row % values).collect();
    numbers.shuffle(rng);
    Arc::new(StringArray::from_iter_values(numbers.iter().map(|number| format!("{number:0length$}"))))
}
