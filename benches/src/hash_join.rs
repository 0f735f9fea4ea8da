//! The baseline for joins: a hash table over the smaller side, probed by a scan of the larger on all threads.

use arrow::array::UInt32Array;
use hashbrown::HashMap;
use rayon::prelude::*;

const TASK_ROWS: usize = 1 << 15;

/// The rows of `build` and of `probe` whose keys are equal, in batches. The keys of `build` must be distinct.
pub fn hash_join(build: &[i64], probe: &[i64]) -> Vec<[UInt32Array; 2]> {
    let table: HashMap<i64, u32> = build.iter().copied().zip(0..).collect();
    let matches = |(task, keys): (usize, &[i64])| {
        let rows = keys.iter().zip((task * TASK_ROWS) as u32..);
        let (built, probed): (Vec<u32>, Vec<u32>) = rows.filter_map(|(key, row)| Some((*table.get(key)?, row))).unzip();
        [built.into(), probed.into()]
    };
    probe.par_chunks(TASK_ROWS).enumerate().map(matches).collect()
}
