//! The check that two sides give the same rows, without which no time counts.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use arrow::array::RecordBatch;
use arrow::row::{RowConverter, SortField};

use crate::Result;

/// The number of rows that both sides have, or an error if they differ as multisets.
///
/// It compares the sums of the rows' 64-bit hashes, so that neither side needs sorting.
pub fn agreed_rows(what: &str, ours: &[RecordBatch], theirs: &[RecordBatch]) -> Result<usize> {
    match (fingerprint(ours)?, fingerprint(theirs)?) {
        (ours, theirs) if ours == theirs => Ok(ours.0),
        ((ours, _), (theirs, _)) => Err(format!("{what}: our {ours} rows differ from the baseline's {theirs}").into()),
    }
}

fn fingerprint(batches: &[RecordBatch]) -> Result<(usize, u64)> {
    let (hasher, mut rows, mut sum) = (BuildHasherDefault::<DefaultHasher>::new(), 0, 0u64);
    for batch in batches {
        let fields = batch.columns().iter().map(|column| SortField::new(column.data_type().clone()));
        for row in &RowConverter::new(fields.collect())?.convert_columns(batch.columns())? {
            (rows, sum) = (rows + 1, sum.wrapping_add(hasher.hash_one(row)));
        }
    }
    Ok((rows, sum))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::generate::{batch, integers};

    #[test]
    fn order_and_batching_make_no_difference_but_values_and_repeats_do() {
        let rows = |pairs: &[(i64, i64)]| {
            batch([("a", integers(pairs.iter().map(|pair| pair.0))), ("b", integers(pairs.iter().map(|pair| pair.1)))])
        };
        let ours = [rows(&[(1, 2), (1, 2), (3, 4)])];
        assert_eq!(agreed_rows("", &ours, &[rows(&[(3, 4), (1, 2)]), rows(&[(1, 2)])]).unwrap(), 3);
        for other in [[(1, 2), (3, 4), (3, 4)], [(1, 2), (1, 4), (3, 2)]] {
            assert!(agreed_rows("", &ours, &[rows(&other)]).is_err());
        }
    }
}
