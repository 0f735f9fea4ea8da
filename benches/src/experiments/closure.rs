//! The workloads' closures against a join index. Both sides end with the whole result in Arrow batches.

use std::time::Duration;

use dbgraph::Strategy;
use dbgraph_benches::Result;
use dbgraph_benches::agreement::agreed_rows;
use dbgraph_benches::closures::{Job, NAMES};
use dbgraph_benches::data::Data;
use dbgraph_benches::report::{count, header, millis, ratio, row};
use dbgraph_benches::timing::{in_turns, median, once};

#[derive(clap::Args)]
pub struct Options {
    /// The workloads to run. By default all
    #[arg(value_parser = NAMES)]
    workloads: Vec<String>,

    /// Only repeat DBGraph's query for this many seconds, for a profiler to watch
    #[arg(long, value_name = "SECONDS")]
    profile: Option<u64>,
}

pub fn run(data: &Data, options: &Options) -> Result {
    let is_chosen = |name: &&str| options.workloads.is_empty() || options.workloads.iter().any(|chosen| chosen == name);
    let names = NAMES.into_iter().filter(is_chosen);
    if let Some(seconds) = options.profile {
        header("Closure alone", &["Workload", "Cold", "Second run", "Warm"]);
        return names.into_iter().try_for_each(|name| profile(name, &Job::named(data, name)?, seconds));
    }
    header(
        "Closure against a join index",
        &["Workload", "Rows", "Join index", "DBGraph", "Ratio", "One thread", "Depth-first", "Its first batch", "Cold"],
    );
    for name in names {
        if Job::is_available(data, name) {
            compare(name, &Job::named(data, name)?)?;
        } else {
            eprintln!("{name} is skipped: name the folder of its table with --data");
        }
    }
    Ok(())
}

fn compare(name: &str, job: &Job) -> Result {
    let (first, cold) = once(|| -> Result<_> {
        let database = job.load(None)?;
        Ok((job.query(&database)?.collect()?, database))
    });
    let ((ours, database), index, lone) = (first?, job.index()?, job.load(Some(1))?);
    let whole = |database| -> Result<_> { Ok(job.query(database)?.collect()?) };
    let pipeline = || -> Result<_> { Ok(job.query(&database)?.strategy(Strategy::DepthFirst).rows()?) };

    let theirs = job.baseline(&index)?;
    let rows = agreed_rows(name, &ours, &theirs)?;
    drop(ours);
    // A few more runs settle which indexes the engine keeps, and the last is checked like the first.
    for database in [&database, &lone] {
        (0..SETTLING_RUNS).try_for_each(|_| whole(database).map(drop))?;
        agreed_rows(name, &whole(database)?, &theirs)?;
    }
    agreed_rows(name, &pipeline()?.collect::<Result<Vec<_>, _>>()?, &theirs)?;
    drop(theirs);

    let [baseline, warm] = in_turns([&|| median(|| job.baseline(&index)), &|| median(|| whole(&database))]);
    row(&[
        format!("`{name}`"),
        count(rows),
        millis(baseline),
        millis(warm),
        ratio(baseline, warm),
        millis(median(|| whole(&lone))),
        millis(median(|| pipeline().map(Iterator::collect::<Vec<_>>))),
        millis(median(|| pipeline().map(|mut rows| rows.next()))),
        millis(cold),
    ]);
    Ok(())
}

const SETTLING_RUNS: usize = 5;

fn profile(name: &str, job: &Job, seconds: u64) -> Result {
    let (database, loading) = once(|| job.load(None));
    let database = database?;
    let run = || -> Result<_> {
        let (rows, time) = once(|| -> Result<_> { Ok(job.query(&database)?.collect()?) });
        rows.map(|_| time)
    };
    let (cold, mut times, mut total) = (loading + run()?, Vec::new(), Duration::ZERO);
    while times.is_empty() || total.as_secs() < seconds {
        times.push(run()?);
        total += times[times.len() - 1];
    }
    let second = times[0];
    times.sort_unstable();
    row(&[format!("`{name}`"), millis(cold), millis(second), millis(times[times.len() / 2])]);
    Ok(())
}
