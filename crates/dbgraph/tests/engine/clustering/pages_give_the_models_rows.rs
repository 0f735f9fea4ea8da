//! Every graph operation gives the model's rows at every limit, clustered in each order or not at all.

use std::sync::Arc;

use dbgraph::arrow::array::{ArrayRef, BooleanArray, FixedSizeBinaryArray, ListArray, StructArray};
use dbgraph::arrow::compute::cast;
use dbgraph::arrow::datatypes::{DataType, Field, Int64Type, TimeUnit};
use dbgraph::{Algebra, Algorithm, Closure, Cluster, ClusterOrder, Database, Paths, Traverse, col};
use rand::prelude::*;

use super::model::{BLOCK, Edge, Model};
use super::{File, ROOMY, TIGHT, in_order};
use crate::support::{batch, ints, rows};

fn reads_pages(db: &Database) -> bool {
    let closure = db.table("edges").unwrap().closure(Closure::new("from", "to").start(0)).unwrap();
    closure.explain().unwrap().contains("doesn't fit in memory")
}

fn at_every_limit(order: Option<ClusterOrder>, seed: u64) {
    let mut rng = SmallRng::seed_from_u64(seed);
    for has_cycles in [false, true] {
        let model = Model::random(&mut rng, has_cycles);
        let file = File::new(&model, order.map(in_order).map(|cluster| cluster.nodes_per_page(20)));
        for limit in [TIGHT / 3 * 2, TIGHT, TIGHT, 2 * TIGHT, ROOMY] {
            let db = file.read(limit);
            let starts = rng.random_range(1..6);
            let starts = Vec::from_iter((0..20 * BLOCK).sample(&mut rng, starts).into_iter().chain([-1]));
            let refused = model.verify(&db.table("edges").unwrap(), &starts, &mut rng);
            // The others may need the edges in memory, or an index of the table.
            let is_excused = |name: &&str| limit < TIGHT || limit < ROOMY && ["cycles", "order", "join"].contains(name);
            assert!(refused.iter().all(is_excused), "{refused:?} under {limit} bytes");
            let traverse = Traverse::new("from", "to", Algebra::Shortest).start(0);
            let plan = db.table("edges").unwrap().traverse(traverse).unwrap().explain().unwrap();
            assert!(limit != TIGHT || plan.contains("doesn't fit in memory"), "{plan}");
            assert!(limit != TIGHT || order.is_none() || reads_pages(&db));
        }
        let graph = model.graph(has_cycles, |_| true);
        assert!(graph.all_pairs(&file.read(TIGHT).table("edges").unwrap()).holds());
    }
}

#[test]
fn not_clustered() {
    at_every_limit(None, 0);
}

#[test]
fn in_each_order() {
    ClusterOrder::ALL.into_iter().zip(1..).for_each(|(order, seed)| at_every_limit(Some(order), seed));
}

#[test]
fn in_a_component_of_many_pages_with_hubs() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut model = Model((0..15_000).map(|id| Edge::random(&mut rng, id, 0..6_000, true)).collect());
    model.0.extend((0..1_500).map(|far| Edge::new(20_000 + far, 7, 4 * far)));
    model.0.extend((0..1_500).map(|far| Edge::new(30_000 + far, 3 * far, 9)));
    let file = File::new(&model, Some(Cluster::new("from", "to")));
    for forwards in [true, false] {
        let db = file.read(620_000);
        let cases = model.graph(forwards, |_| true).cases_from(&db.table("edges").unwrap(), &[11]);
        assert!(reads_pages(&db));
        // Finding the cycle that an error names may need the reach in memory.
        assert!(cases.iter().all(|case| case.holds() || case.expects_a_cycle()));
    }
}

#[test]
fn with_keys_and_labels_of_any_type() {
    use DataType::*;
    let typed = |data_type: DataType| -> Box<dyn Fn(ArrayRef) -> ArrayRef> {
        Box::new(move |numbers| cast(&cast(&numbers, &Int32).unwrap(), &data_type).unwrap())
    };
    let uuids = |numbers: ArrayRef| -> ArrayRef {
        let data = numbers.to_data();
        let bytes = data.buffer::<i64>(0).iter().map(|&number| i128::from(number).to_le_bytes());
        Arc::new(FixedSizeBinaryArray::try_from_iter(bytes).unwrap())
    };
    let pairs = |numbers: ArrayRef| -> ArrayRef {
        let flags = Arc::new(BooleanArray::from(vec![true; numbers.len()]));
        let fields = [Field::new("number", Int64, true), Field::new("flag", Boolean, true)];
        Arc::new(StructArray::new(fields.to_vec().into(), vec![numbers, flags], None))
    };
    let dictionary = Dictionary(Box::new(Int8), Box::new(Utf8));
    let types = [Int8, UInt64, Float32, Utf8, LargeUtf8, Utf8View, dictionary, Decimal128(12, 2), Date32];
    let types = types.into_iter().chain([Timestamp(TimeUnit::Second, None)]).map(typed);
    let mut rng = SmallRng::seed_from_u64(1);
    for convert in types.chain([Box::new(uuids) as _, Box::new(pairs) as _]) {
        let [from, to, label] = [40, 40, 3].map(|end| convert(ints((0..60).map(|_| rng.random_range(0..end)))));
        let edges = batch([("from", from), ("to", to), ("label", label)]);
        let [plain, clustered] = [false, true].map(|is_clustered| {
            let db = Database::new();
            db.load("edges", edges.clone()).unwrap();
            if is_clustered {
                db.cluster("edges", in_order(ClusterOrder::Labelled).nodes_per_page(4)).unwrap();
                db.check().unwrap();
            }
            let table = db.table("edges").unwrap();
            let labelled = table.select(col("label").is_not_null()).unwrap();
            let closure = labelled.closure(Closure::new("from", "to").starts_from(&table, "from").depth(true)).unwrap();
            assert_eq!(closure.explain().unwrap().contains("from pages"), is_clustered);
            (rows(&closure), closure.collect().unwrap()[0].schema())
        });
        assert_eq!(plain, clustered);
    }
}

#[test]
fn with_a_list_for_one_end_and_weights_that_the_pages_lack() {
    let lists = (0..30_i64).map(|node| (node % 7 > 0).then(|| [node / 2, node / 3].map(|to| (to != 4).then_some(to))));
    let lists = Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists));
    let names = Vec::from_iter((0..6).map(|column| format!("w{column}")));
    let weights = names.iter().zip(1..).map(|(name, factor)| (&**name, ints((0..30).map(|row| row * factor % 11))));
    let edges = batch([("from", ints(0..30)), ("to", lists as _)].into_iter().chain(weights));
    for weight in &names {
        let [plain, clustered] = [false, true].map(|is_clustered| {
            let db = Database::new();
            db.load("edges", edges.clone()).unwrap();
            is_clustered.then(|| db.cluster("edges", Cluster::new("from", "to").nodes_per_page(4)).unwrap());
            let traverse = Traverse::new("from", "to", Algebra::Shortest).weight(weight).starts([29, 26]);
            let query = db.table("edges").unwrap().traverse(traverse).unwrap();
            assert_eq!(query.explain().unwrap().contains("from pages"), is_clustered);
            rows(&query)
        });
        assert_eq!(plain, clustered);
    }
}

#[test]
fn a_target_or_bound_that_cannot_stop_a_traversal_leaves_it_one_scan() {
    let file = File::new(&Model::tree(&mut SmallRng::seed_from_u64(1), 9_000), Some(Cluster::new("from", "to")));
    let longest = || Traverse::new("from", "to", Algebra::Longest).start(0);
    for options in [longest().until(8_000), longest().max_value(3), longest().min_value(12)] {
        let [paged, resident] = [TIGHT, ROOMY].map(|limit| {
            let edges = file.read(limit).table("edges").unwrap();
            // Asking for an algorithm takes the general kernels.
            let options =
                if limit == ROOMY { options.clone().algorithm(Algorithm::Iteration) } else { options.clone() };
            edges.traverse(options).unwrap().count().unwrap()
        });
        assert!(paged == resident && paged > 0, "{paged} and {resident} rows");
    }
}

#[test]
fn a_plan_leaves_the_first_traversal_its_pages() {
    let file = File::new(&Model::tree(&mut SmallRng::seed_from_u64(1), 100), Some(Cluster::new("from", "to")));
    let paths = file.read(ROOMY).table("edges").unwrap().paths(Paths::new("from", "to").start(0)).unwrap();
    (0..2).for_each(|_| assert!(paths.explain().unwrap().contains("first traversal")));
}
