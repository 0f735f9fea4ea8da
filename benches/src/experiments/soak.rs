//! The long soak: a writer, three readers and a tight limit, with the sizes that must not grow.

use std::time::Duration;

use dbgraph_benches::data::Data;
use dbgraph_benches::soak::{Sample, Soak};
use dbgraph_benches::{Result, report};

pub fn run(data: &Data, seconds: u64) -> Result {
    const LINES: u32 = 10;
    let rows = (100_000.0 * data.scale) as usize;
    let soak = Soak { rows, memory_limit: rows * 80, seed: data.seed };
    let megabytes = |bytes: u64| report::figure(bytes as f64 / 1e6);
    report::header(
        &format!("Soak of {} rows under a limit of {} MB", report::count(rows), megabytes(soak.memory_limit as u64)),
        &[
            "Seconds",
            "Transactions",
            "Queries",
            "Refusals",
            "Most counted, MB",
            "Most in the process, MB",
            "Largest file, MB",
        ],
    );
    let (mut line, mut period) = (1, Vec::new());
    soak.run(|sample| {
        period.push(sample);
        if line <= LINES && sample.elapsed >= Duration::from_secs(seconds) * line / LINES {
            let most = |size: fn(&Sample) -> u64| megabytes(period.iter().map(size).max().unwrap_or_default());
            let counts = [sample.elapsed.as_secs() as usize, sample.writes, sample.queries, sample.refusals];
            let sizes = [
                most(|sample| sample.counted_bytes as u64),
                most(|sample| sample.process_bytes.unwrap_or_default() as u64),
                most(|sample| sample.file_bytes),
            ];
            report::row(&[counts.map(report::count).as_slice(), &sizes].concat());
            line += 1;
            period.clear();
        }
        line <= LINES
    })
}
