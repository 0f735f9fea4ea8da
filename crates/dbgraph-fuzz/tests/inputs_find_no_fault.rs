//! Replays every file of `inputs/`, and a few seeded mutations of them. `DBGRAPH_FUZZ_ROUNDS` multiplies their number.

use std::path::Path;
use std::{env, fs, panic};

use rand::prelude::*;

fn run(name: &str, target: fn(&[u8]), mutations: usize) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("inputs").join(name);
    let mut inputs: Vec<_> = folder.read_dir().unwrap().map(|entry| fs::read(entry.unwrap().path()).unwrap()).collect();
    inputs.sort();
    let mut random = StdRng::seed_from_u64(1);
    let mutant = || {
        let mut input = inputs.choose(&mut random).unwrap().clone();
        for _ in 0..random.random_range(1..5) {
            let at = random.random_range(0..=input.len());
            let replaced = at..input.len().min(at + random.random_range(0..3));
            let donor = inputs.choose(&mut random).unwrap();
            let new: Vec<u8> = match random.random() {
                true => replaced.clone().map(|_| random.random()).collect(),
                false => donor
                    .iter()
                    .skip(random.random_range(0..donor.len()))
                    .take(random.random_range(0..8))
                    .copied()
                    .collect(),
            };
            input.splice(replaced, new);
        }
        input
    };
    let rounds = env::var("DBGRAPH_FUZZ_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap());
    let all = inputs.iter().cloned().chain(std::iter::repeat_with(mutant).take(rounds * mutations));
    let faulty = all.filter(|input| panic::catch_unwind(|| target(input)).is_err());
    let faulty: Vec<_> = faulty.take(20).map(|input| input.escape_ascii().to_string()).collect();
    assert!(faulty.is_empty(), "{name} fails on:\n{}", faulty.join("\n"));
}

#[test]
fn text() {
    run("text", dbgraph_fuzz::text, 200);
}

#[test]
fn condition() {
    run("condition", dbgraph_fuzz::condition, 2000);
}

#[test]
fn chunk() {
    run("chunk", dbgraph_fuzz::chunk, 2000);
}

#[test]
fn page() {
    run("page", dbgraph_fuzz::page, 20);
}

#[test]
fn catalog() {
    run("catalog", dbgraph_fuzz::catalog, 20);
}
