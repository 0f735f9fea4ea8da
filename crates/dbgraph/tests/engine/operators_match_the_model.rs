//! Every relational operator gives the rows of nested loops over vectors, between random writes.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use dbgraph::arrow::array::RecordBatch;
use dbgraph::arrow::compute::cast;
use dbgraph::arrow::datatypes::DataType;
use dbgraph::{Database, Load, Oid, Predicate, Query, Snapshot, Strategy, col};
use dbgraph_query::JoinAlgorithm;
use rand::prelude::*;

use crate::support::{Row, batch, ints, rows, sorted};

type Tuple = Vec<Option<i64>>;
type Test = Box<dyn Fn(&Tuple) -> Option<bool>>;

const TABLES: [&str; 3] = ["r", "s", "t"];
const COLUMNS: [&str; 3] = ["a", "b", "c"];

/// A database, and what it should hold.
struct World {
    rng: StdRng,
    db: Database,
    model: Model,
    /// Values lie below this.
    values: i64,
    next_id: i64,
}

type Model = BTreeMap<&'static str, BTreeMap<Oid, Tuple>>;

/// A query, and the rows that it should give.
#[derive(Clone)]
struct Case {
    query: Query,
    tuples: Vec<Tuple>,
}

impl World {
    /// `r` is plain, `s` has narrow and encoded columns, and `t` a primary key; `s` and `t` share a domain.
    fn new(seed: u64, rows: usize, values: i64) -> Self {
        let db = Database::new();
        let empty = |types: [DataType; 3]| {
            batch(COLUMNS.into_iter().zip(types).map(|(name, to)| (name, cast(&ints([0; 0]), &to).unwrap())))
        };
        let encoded = DataType::Dictionary(DataType::Int32.into(), DataType::Int64.into());
        let plain = [const { DataType::Int64 }; 3];
        db.load("r", empty(plain.clone())).unwrap();
        db.load_with("s", empty([DataType::Int32, encoded, DataType::Int64]), Load::new().domain("c", "d")).unwrap();
        db.load_with("t", empty(plain), Load::new().primary_key(["a"]).domain("b", "d").domain("c", "d")).unwrap();

        let model = TABLES.map(|table| (table, BTreeMap::new())).into();
        let mut world = Self { rng: StdRng::seed_from_u64(seed), db, model, values, next_id: 0 };
        for table in TABLES {
            let count = world.rng.random_range(rows / 2..=rows);
            let tuples = world.tuples(table, count);
            let oids = world.db.write(|tx| tx.insert(table, as_batch(&tuples))).unwrap();
            world.model.insert(table, oids.into_iter().zip(tuples).collect());
        }
        world
    }

    fn value(&mut self) -> Option<i64> {
        self.rng.random_bool(0.9).then(|| self.rng.random_range(0..self.values))
    }

    fn tuples(&mut self, table: &str, count: usize) -> Vec<Tuple> {
        let tuple = |_| {
            self.next_id += i64::from(table == "t");
            vec![if table == "t" { Some(self.next_id) } else { self.value() }, self.value(), self.value()]
        };
        (0..count).map(tuple).collect()
    }

    /// A transaction of a few statements, which is sometimes rolled back. Its own queries see its writes.
    fn write(&mut self, most: usize) {
        let (mut tx, mut model) = (self.db.begin().unwrap(), self.model.clone());
        for _ in 0..self.rng.random_range(1..4) {
            let table = *TABLES.choose(&mut self.rng).unwrap();
            let count = self.rng.random_range(0..=most);
            let held = model.get_mut(table).unwrap();
            let chosen: Vec<Oid> = held.keys().copied().sample(&mut self.rng, count);
            match self.rng.random_range(0..3) {
                0 => {
                    let tuples = self.tuples(table, count);
                    held.extend(tx.insert(table, as_batch(&tuples)).unwrap().into_iter().zip(tuples));
                }
                1 => {
                    let column = self.rng.random_range(usize::from(table == "t")..3);
                    let values: Vec<_> = chosen.iter().map(|_| self.value()).collect();
                    tx.update(table, &chosen, &batch([(COLUMNS[column], ints(values.clone()))])).unwrap();
                    chosen.iter().zip(values).for_each(|(oid, value)| held.get_mut(oid).unwrap()[column] = value);
                }
                _ => {
                    assert_eq!(tx.delete(table, &chosen).unwrap(), chosen.len() as u64);
                    chosen.iter().for_each(|oid| drop(held.remove(oid)));
                }
            }
            let case = self.selection(&tx.snapshot(), &model);
            check(&case);
        }
        if self.rng.random_bool(0.8) {
            tx.commit().unwrap();
            self.model = model;
        }
    }

    fn predicate(&mut self, names: &[String], depth: usize) -> (Predicate, Test) {
        let (column, other) = (self.rng.random_range(0..names.len()), self.rng.random_range(0..names.len()));
        let name = || col(&names[column]);
        match self.rng.random_range(0..if depth == 0 { 5 } else { 9 }) {
            0 => (name().is_null(), Box::new(move |row| Some(row[column].is_none()))),
            1 => {
                let list: Vec<_> = (0..self.rng.random_range(1..12)).map(|_| self.value()).collect();
                let predicate = name().is_in(list.clone());
                let test = move |row: &Tuple| match row[column] {
                    None => None,
                    value if list.contains(&value) => Some(true),
                    _ => (!list.contains(&None)).then_some(false),
                };
                (predicate, Box::new(test))
            }
            2..=4 => {
                let (value, is_column) = (self.value(), self.rng.random_bool(0.2));
                let operand: dbgraph::Operand = if is_column { col(&names[other]).into() } else { value.into() };
                let (predicate, holds): (_, fn(&i64, &i64) -> bool) = match self.rng.random_range(0..8) {
                    0 => (name().ne(operand), i64::ne),
                    1 => (name().lt(operand), i64::lt),
                    2 => (name().le(operand), i64::le),
                    3 => (name().gt(operand), i64::gt),
                    4 => (name().ge(operand), i64::ge),
                    _ => (name().eq(operand), i64::eq),
                };
                (
                    predicate,
                    Box::new(move |row| Some(holds(&row[column]?, &if is_column { row[other]? } else { value? }))),
                )
            }
            5 => {
                let (predicate, test) = self.predicate(names, depth - 1);
                (!predicate, Box::new(move |row| test(row).map(|holds| !holds)))
            }
            kind => {
                let ((a, one), (b, two)) = (self.predicate(names, depth - 1), self.predicate(names, depth - 1));
                let decides = kind == 6;
                let test = move |row: &Tuple| match [one(row), two(row)] {
                    both if both.contains(&Some(decides)) => Some(decides),
                    both => (!both.contains(&None)).then_some(!decides),
                };
                (if decides { a.or(b) } else { a.and(b) }, Box::new(test))
            }
        }
    }

    fn select(&mut self, case: Case) -> Case {
        let (predicate, test) = self.predicate(&names(&case.query), 2);
        let tuples = case.tuples.into_iter().filter(|tuple| test(tuple) == Some(true)).collect();
        Case { query: case.query.select(predicate).unwrap(), tuples }
    }

    fn selection(&mut self, snapshot: &Snapshot, model: &Model) -> Case {
        let table = *TABLES.choose(&mut self.rng).unwrap();
        let whole = Case { query: snapshot.table(table).unwrap(), tuples: model[table].values().cloned().collect() };
        if self.rng.random_bool(0.7) { self.select(whole) } else { whole }
    }

    fn project(&mut self, case: Case, width: usize) -> Case {
        let names = names(&case.query);
        let columns = rand::seq::index::sample(&mut self.rng, names.len(), width).into_vec();
        let tuples = case.tuples.iter().map(|tuple| columns.iter().map(|&column| tuple[column]).collect()).collect();
        Case { query: case.query.project(columns.iter().map(|&column| &names[column])).unwrap(), tuples }
    }

    fn join(&mut self, left: Case, right: Case, keys: usize) -> Case {
        let widths = (names(&left.query).len(), names(&right.query).len());
        let on: Vec<_> =
            (0..keys).map(|_| (self.rng.random_range(0..widths.0), self.rng.random_range(0..widths.1))).collect();
        let algorithms = [None, Some(JoinAlgorithm::ByValue), Some(JoinAlgorithm::ByTuple)];
        let query = left.query.join_on(&right.query, &on, *algorithms.choose(&mut self.rng).unwrap()).unwrap();

        let mut by_key = BTreeMap::<Tuple, Vec<&Tuple>>::new();
        right
            .tuples
            .iter()
            .for_each(|tuple| by_key.entry(on.iter().map(|on| tuple[on.1]).collect()).or_default().push(tuple));
        let mut tuples = Vec::new();
        for ours in &left.tuples {
            let key: Tuple = on.iter().map(|on| ours[on.0]).collect();
            let matches = by_key.get(&key).filter(|_| !key.contains(&None));
            tuples.extend(matches.into_iter().flatten().map(|theirs| [ours.as_slice(), theirs].concat()));
        }
        Case { query, tuples }
    }

    /// A random tree of operators. Joins of large inputs are left out, so that the model stays quick.
    fn case(&mut self, snapshot: &Snapshot, model: &Model, depth: usize) -> Case {
        if depth == 0 {
            return self.selection(snapshot, model);
        }
        let left = self.case(snapshot, model, depth - 1);
        let other_depth = self.rng.random_range(0..depth);
        let right = self.case(snapshot, model, other_depth);
        let pairs = left.tuples.len() * right.tuples.len();
        let width = self.rng.random_range(1..=names(&left.query).len().min(names(&right.query).len()));
        let set = |case: &Case| case.tuples.iter().cloned().collect::<BTreeSet<_>>();
        match self.rng.random_range(0..12) {
            0 => self.select(left),
            1 => self.project(left, width),
            2 => Case { query: left.query.materialize().unwrap(), ..left },
            3 => Case { query: left.query.distinct(), tuples: set(&left).into_iter().collect() },
            kind @ 4..=6 => {
                let is_alike = names(&left.query).len() == names(&right.query).len() && self.rng.random_bool(0.7);
                let (left, right) =
                    if is_alike { (left, right) } else { (self.project(left, width), self.project(right, width)) };
                let (query, tuples) = match kind {
                    4 => (left.query.union(&right.query), &set(&left) | &set(&right)),
                    5 => (left.query.intersection(&right.query), &set(&left) & &set(&right)),
                    _ => (left.query.difference(&right.query), &set(&left) - &set(&right)),
                };
                Case { query: query.unwrap(), tuples: tuples.into_iter().collect() }
            }
            7 if pairs < 2000 => self.join(left, right, 0),
            kind if pairs / (self.values as usize) < 30_000 => self.join(left, right, if kind == 8 { 2 } else { 1 }),
            _ => left,
        }
    }
}

fn as_batch(tuples: &[Tuple]) -> RecordBatch {
    batch((0..3).map(|column| (COLUMNS[column], ints(tuples.iter().map(|tuple| tuple[column])))))
}

fn names(query: &Query) -> Vec<String> {
    query.schema().fields().iter().map(|field| field.name().clone()).collect()
}

fn check(Case { query, tuples }: &Case) {
    let spell = |tuple: &Tuple| tuple.iter().map(|value| value.map(|value| value.to_string())).collect::<Row>();
    let expected = sorted(tuples.iter().map(spell).collect());
    for query in [query.strategy(Strategy::BreadthFirst), query.strategy(Strategy::DepthFirst)] {
        assert!(rows(&query) == expected, "{}", query.explain().unwrap());
    }
    assert_eq!(query.count().unwrap(), tuples.len() as u64);
}

fn run(mut world: World, rounds: usize, most_written: impl Fn(usize) -> usize, depth: usize) {
    let mut old = (world.db.snapshot(), world.model.clone());
    for round in 0..rounds {
        world.write(most_written(round));
        let now = (world.db.snapshot(), world.model.clone());
        for (snapshot, model) in [&now, &now, &old] {
            check(&world.case(snapshot, model, round % (depth + 1)));
        }
        if round % 7 == 0 {
            old = now;
        }
    }
}

#[test]
fn on_small_tables() {
    for seed in 0..30 {
        run(World::new(seed, 4 + seed as usize * 2, 3 + seed as i64), 20, |_| 6, 3);
    }
}

#[test]
fn on_tables_of_several_partitions() {
    run(World::new(1, 20_000, 9000), 12, |round| if round % 5 == 4 { 9000 } else { 40 }, 2);
}

#[test]
fn the_primitives_walk_the_same_graph() {
    let mut world = World::new(7, 60, 40);
    for _ in 0..20 {
        world.write(5);
        let (snapshot, held) = (world.db.snapshot(), &world.model["s"]);
        let with =
            |keep: &dyn Fn(&Tuple) -> bool| held.iter().filter(|row| keep(row.1)).map(|row| *row.0).collect::<Vec<_>>();

        let mut frontier = snapshot.succ_val("s", "a", [1, 2, 3]).unwrap();
        assert_eq!(sorted(frontier.clone()), with(&|tuple| matches!(tuple[0], Some(1..=3))));
        let mut marks = HashSet::new();
        while !frontier.is_empty() {
            let reached: Vec<_> = frontier.iter().map(|oid| held[oid][2]).collect();
            for (&oid, value) in frontier.iter().zip(&reached) {
                let spelled = value.map_or("NULL".to_owned(), |value| value.to_string());
                assert_eq!(snapshot.succ_tup("s", oid, "c").unwrap().to_string(), spelled);
            }
            let mut expected = with(&|tuple| tuple[0].is_some() && reached.contains(&tuple[0]));
            expected.retain(|oid| !marks.contains(oid));
            frontier = snapshot.neighbor_tup("s", &frontier, "a", "c", &mut marks).unwrap();
            assert_eq!(sorted(frontier.clone()), expected);
        }
    }
}

#[test]
fn the_join_algorithm_follows_the_cardinalities() {
    let db = Database::new();
    db.load("many", batch([("few", ints((0..1000).map(|n| n % 10))), ("all", ints(0..1000))])).unwrap();
    let many = db.table("many").unwrap();
    assert!(many.join(&many, [("few", "few")]).unwrap().explain().unwrap().contains("by value"));
    assert!(many.join(&many, [("all", "all")]).unwrap().explain().unwrap().contains("by tuple"));

    // A selection on the last relation of a chain drives it.
    let chain = many.join(&many, [("all", "all")]).unwrap().join(&many, [("all_right", "all")]).unwrap();
    let plan = chain.select(col("all_right_right").eq(5)).unwrap().explain().unwrap();
    assert!(plan.contains("Start from about 1 rows"), "{plan}");
}

#[test]
fn a_pipeline_yields_early_and_can_be_cancelled() {
    let db = Database::new();
    db.load("t", batch([("k", ints((0..20_000).map(|n| n % 2)))])).unwrap();
    let (t, cancel) = (db.table("t").unwrap(), dbgraph::Cancel::new());
    // Some 10^16 rows: only a plan that makes no temporary result gets to the first.
    let huge = (0..3).fold(t.clone(), |joined, _| joined.join(&t, [("k", "k")]).unwrap());
    let mut rows = huge.strategy(Strategy::DepthFirst).cancel_with(&cancel).rows().unwrap();
    assert!(rows.next().unwrap().unwrap().num_rows() <= 256);
    cancel.cancel();
    assert!(matches!(rows.next(), Some(Err(dbgraph::Error::Cancelled))));
    assert!(rows.next().is_none());
}
