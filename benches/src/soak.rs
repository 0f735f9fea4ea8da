//! A writer and several readers on one clustered table in a file, under a tight memory limit, against a model.
//!
//! Each commit also stores its number, by which a reader finds the model that its snapshot must equal.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use arrow::array::{AsArray, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::Int64Type;
use dbgraph::{
    Algebra, Closure, Cluster, Database, Error, Load, OnDelete, Query, Snapshot, Transaction, Traverse, col,
};
use rand::prelude::*;

use crate::Result;
use crate::generate::{batch, integers};
use crate::process::resident_bytes;

const READERS: usize = 3;
const WEIGHTS: i64 = 1000;
/// A thread that finishes no step for this long is taken to be deadlocked.
const STALL: Duration = Duration::from_secs(120);

/// The size of a run.
#[derive(Clone, Copy, Debug)]
pub struct Soak {
    /// The most rows of the table. They take about 100 bytes each.
    pub rows: usize,
    /// The database's memory limit.
    pub memory_limit: usize,
    /// The seed of every thread's choices.
    pub seed: u64,
}

/// The state of a run at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    /// The time since the threads started.
    pub elapsed: Duration,
    /// The transactions so far, rolled back or committed.
    pub writes: usize,
    /// The queries so far that gave the model's rows.
    pub queries: usize,
    /// The queries and writes so far that found the limit too small beside the others.
    pub refusals: usize,
    /// The memory that counts against the limit.
    pub counted_bytes: usize,
    /// The memory of the whole process, the models included.
    pub process_bytes: Option<usize>,
    /// The size of the file.
    pub file_bytes: u64,
}

/// For each id that is in the table, its parent, which is a lower id, and its weight.
#[derive(Clone)]
struct Model(Vec<Option<(Option<i64>, i64)>>);

impl Model {
    fn rows(&self) -> impl Iterator<Item = (i64, Option<i64>, i64)> {
        (0..).zip(&self.0).filter_map(|(id, row)| row.map(|(parent, weight)| (id, parent, weight)))
    }

    fn batch(&self, ids: &[i64]) -> RecordBatch {
        let rows = || ids.iter().filter_map(|&id| self.0[id as usize]);
        let notes = StringArray::from_iter_values(rows().map(|(_, weight)| note(weight)));
        let parents = Int64Array::from_iter(rows().map(|(parent, _)| parent));
        let (ids, weights) = (integers(ids.iter().copied()), integers(rows().map(|(_, weight)| weight)));
        batch([("id", ids), ("parent", Arc::new(parents) as _), ("weight", weights), ("note", Arc::new(notes) as _)])
    }

    /// `root`, if it is there, and all below it.
    fn subtree(&self, root: i64) -> Vec<i64> {
        let mut ids = Vec::new();
        for (id, parent, _) in self.rows() {
            if id == root || parent.is_some_and(|parent| ids.binary_search(&parent).is_ok()) {
                ids.push(id);
            }
        }
        ids
    }

    /// Gives `id` a new weight, and a parent among the lower ids that are there.
    fn renew(&mut self, id: i64, random: &mut StdRng) {
        let parent = self.0[..random.random_range(0..=id as usize)].iter().rposition(Option::is_some);
        self.0[id as usize] = Some((parent.map(|parent| parent as i64), random.random_range(0..WEIGHTS)));
    }
}

fn note(weight: i64) -> String {
    format!("{weight:>60}")
}

struct Shared {
    db: Database,
    /// The models of the latest commits, by number.
    models: Mutex<BTreeMap<i64, Arc<Model>>>,
    /// The steps that the writer and each reader have finished.
    steps: [AtomicUsize; READERS + 1],
    refusals: AtomicUsize,
    stop: AtomicBool,
}

impl Soak {
    /// Runs until `go_on`, which sees a sample about ten times a second, says no. Fails on a wrong row or a deadlock.
    pub fn run(self, mut go_on: impl FnMut(Sample) -> bool) -> Result {
        let directory = tempfile::tempdir()?;
        let open = || Database::builder().path(directory.path().join("soak.db"));
        let mut random = StdRng::seed_from_u64(self.seed);
        let mut model = Model(vec![None; self.rows]);
        let ids = Vec::from_iter(0..self.rows as i64);
        ids.iter().for_each(|&id| model.renew(id, &mut random));
        open().open()?.write(|transaction| {
            let keys = Load::new().primary_key(["id"]).foreign_key(["parent"], "nodes", OnDelete::Cascade);
            transaction.load_with("nodes", model.batch(&ids), keys)?;
            transaction.load("commit", batch([("number", integers([0]))]))
        })?;
        open().open()?.cluster("nodes", Cluster::new("parent", "id").acyclic(true))?;

        let (steps, refusals, stop) = Default::default();
        let models = Mutex::new(BTreeMap::from([(0, Arc::new(model))]));
        let shared =
            Arc::new(Shared { db: open().memory_limit(self.memory_limit).open()?, models, steps, refusals, stop });
        let threads = Vec::from_iter((0..=READERS).map(|thread| {
            let (shared, random) = (shared.clone(), StdRng::from_rng(&mut random));
            thread::spawn(move || shared.work(thread, random))
        }));

        let began = Instant::now();
        let mut progress = [(0, began); READERS + 1];
        while !threads.iter().all(|thread| thread.is_finished()) {
            thread::sleep(Duration::from_millis(100));
            for ((seen, at), steps) in progress.iter_mut().zip(&shared.steps) {
                if std::mem::replace(seen, steps.load(Relaxed)) != *seen {
                    *at = Instant::now();
                } else if at.elapsed() > STALL {
                    return Err("a thread has made no progress: a deadlock, or a limit too small for any step".into());
                }
            }
            if threads.iter().any(|thread| thread.is_finished()) || !go_on(shared.sample(began)) {
                shared.stop.store(true, Relaxed);
            }
        }
        threads.into_iter().try_for_each(|thread| thread.join().map_err(|_| "a thread panicked")?)?;

        let (_, last) = shared.latest();
        drop(shared);
        let db = open().read_only(true).open()?;
        db.check()?;
        whole_table(&db.snapshot(), &last)
    }
}

impl Shared {
    fn sample(&self, began: Instant) -> Sample {
        Sample {
            elapsed: began.elapsed(),
            writes: self.steps[0].load(Relaxed),
            queries: self.steps[1..].iter().map(|steps| steps.load(Relaxed)).sum(),
            refusals: self.refusals.load(Relaxed),
            counted_bytes: self.db.resident_bytes(),
            process_bytes: resident_bytes(),
            file_bytes: self.db.info().file_bytes.unwrap_or_default(),
        }
    }

    fn models(&self) -> std::sync::MutexGuard<'_, BTreeMap<i64, Arc<Model>>> {
        self.models.lock().expect("no thread panics while it holds the models")
    }

    fn latest(&self) -> (i64, Arc<Model>) {
        self.models()
            .last_key_value()
            .map(|(&number, model)| (number, model.clone()))
            .expect("one model is always kept")
    }

    fn work(&self, thread: usize, mut random: StdRng) -> Result {
        let mut held = None;
        while !self.stop.load(Relaxed) {
            match if thread == 0 { self.write(&mut random) } else { self.read(&mut held, &mut random) } {
                Ok(()) => self.steps[thread].fetch_add(1, Relaxed),
                Err(error) if matches!(error.downcast_ref(), Some(Error::MemoryLimit { .. })) => {
                    held = None;
                    self.refusals.fetch_add(1, Relaxed)
                }
                Err(error) => return Err(error),
            };
        }
        Ok(())
    }

    fn write(&self, random: &mut StdRng) -> Result {
        if random.random_ratio(1, 200) {
            self.db.check()?;
        }
        if random.random_ratio(1, 500) {
            self.db.cluster("nodes", Cluster::new("parent", "id"))?;
        }
        let (number, model) = self.latest();
        let (mut model, mut transaction) = (Model::clone(&model), self.db.begin()?);
        for _ in 0..random.random_range(1..4) {
            change(&mut transaction, &mut model, random)?;
        }
        transaction.load_with("commit", batch([("number", integers([number + 1]))]), Load::new().replace())?;
        if random.random_ratio(1, 10) {
            return Ok(());
        }
        self.models().insert(number + 1, Arc::new(model));
        self.models().remove(&(number - 4));
        Ok(transaction.commit().inspect_err(|_| drop(self.models().pop_last()))?)
    }

    /// Runs one query, on a new snapshot or on the one that this reader has `held` through many commits.
    fn read(&self, held: &mut Option<(Snapshot, Arc<Model>)>, random: &mut StdRng) -> Result {
        held.take_if(|_| random.random_ratio(1, 8));
        while held.is_none() {
            let snapshot = self.db.snapshot();
            let number = numbers(&snapshot.table("commit")?, "number")?[0];
            *held = self.models().get(&number).map(|model| (snapshot, model.clone()));
        }
        held.iter().try_for_each(|(snapshot, model)| query(snapshot, model, random))
    }
}

fn change(transaction: &mut Transaction, model: &mut Model, random: &mut StdRng) -> Result {
    let rows = model.0.len() as i64;
    let with_id = |transaction: &Transaction, id: i64| transaction.table("nodes")?.select(col("id").eq(id));
    match random.random_range(0..3) {
        0 => {
            let absent = (0..rows).filter(|&id| model.0[id as usize].is_none());
            let ids = Vec::from_iter(absent.take(random.random_range(1..100)));
            ids.iter().for_each(|&id| model.renew(id, random));
            transaction.insert("nodes", model.batch(&ids))?;
        }
        1 => {
            let id = random.random_range(0..rows);
            let oids = with_id(transaction, id)?.oids("nodes")?;
            if model.0[id as usize].is_some() {
                model.renew(id, random);
                transaction.update("nodes", &oids, &model.batch(&[id]))?;
            }
        }
        _ => {
            let root = random.random_range(rows / 20..rows);
            let doomed = model.subtree(root);
            let deleted = transaction.delete_rows_of("nodes", &with_id(transaction, root)?)?;
            agree("a cascade", deleted, doomed.len() as u64)?;
            doomed.into_iter().for_each(|id| model.0[id as usize] = None);
        }
    }
    Ok(())
}

fn query(snapshot: &Snapshot, model: &Model, random: &mut StdRng) -> Result {
    let nodes = snapshot.table("nodes")?;
    let (id, weight) = (random.random_range(0..model.0.len() as i64 / 10), random.random_range(0..WEIGHTS));
    let ids_where = |keep: &dyn Fn(Option<i64>, i64) -> bool| {
        Vec::from_iter(model.rows().filter(|&(_, parent, weight)| keep(parent, weight)).map(|(id, ..)| id))
    };
    match random.random_range(0..22) {
        0 => whole_table(snapshot, model),
        1..5 => {
            let found = numbers(&nodes.select(col("note").le(note(weight / 50)))?, "id")?;
            agree("a scan", found, ids_where(&|_, other| other <= weight / 50))
        }
        5..10 => {
            let found = numbers(&nodes.select(col("weight").eq(weight))?, "id")?;
            agree("a selection", found, ids_where(&|_, other| other == weight))
        }
        10..15 => {
            let children = nodes.select(col("weight").eq(weight))?.join(&nodes, [("id", "parent")])?;
            let has_weight = |id: i64| model.0[id as usize].is_some_and(|row| row.1 == weight);
            agree("a join", numbers(&children, "id_right")?, ids_where(&|parent, _| parent.is_some_and(has_weight)))
        }
        15..18 => {
            let longest = Traverse::new("id", "parent", Algebra::Longest).weight("weight").start(10 * id);
            let (mut expected, mut node) = (vec![0], 10 * id);
            while let Some((Some(parent), weight)) = model.0[node as usize] {
                expected.push(expected[expected.len() - 1] + weight);
                node = parent;
            }
            agree("a traversal", numbers(&nodes.traverse(longest)?, "value")?, expected)
        }
        _ => {
            let found = numbers(&nodes.closure(Closure::new("parent", "id").start(id))?, "node")?;
            agree("a closure", found, model.subtree(id).into_iter().skip(1).collect())
        }
    }
}

fn whole_table(snapshot: &Snapshot, model: &Model) -> Result {
    let mut seen = Vec::new();
    for found in snapshot.table("nodes")?.rows()? {
        let found = found?;
        let ids = found.column(0).as_primitive::<Int64Type>().values();
        agree("which rows there are", ids.iter().all(|&id| model.0[id as usize].is_some()), true)?;
        agree("the values of rows", found.columns(), model.batch(ids).columns())?;
        seen.extend_from_slice(ids);
    }
    seen.sort_unstable();
    agree("the whole table", seen, model.rows().map(|(id, ..)| id).collect())
}

/// One column of a query, sorted.
fn numbers(query: &Query, column: &str) -> Result<Vec<i64>> {
    let mut numbers = Vec::new();
    for found in query.project([column])?.rows()? {
        numbers.extend_from_slice(found?.column(0).as_primitive::<Int64Type>().values());
    }
    numbers.sort_unstable();
    Ok(numbers)
}

fn agree<T: PartialEq>(what: &str, found: T, expected: T) -> Result {
    if found == expected { Ok(()) } else { Err(format!("the database and the model disagree on {what}").into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_soak_finds_no_wrong_row_and_no_growth() {
        let soak = Soak { rows: 8_000, memory_limit: 790_000, seed: 1 };
        let mut samples = Vec::new();
        let go_on = |sample: Sample| {
            samples.push(sample);
            sample.writes < 40 || sample.queries < 100
        };
        soak.run(go_on).unwrap();
        assert!(samples.iter().all(|sample| sample.counted_bytes <= soak.memory_limit));
        // Without reuse, each of the commits would add a partition of half a megabyte.
        let largest = samples.iter().map(|sample| sample.file_bytes).max().unwrap();
        assert!(largest < 10_000_000, "{largest}");
    }
}
