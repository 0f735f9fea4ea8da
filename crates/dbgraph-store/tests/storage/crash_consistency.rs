//! Whatever happens at whichever step of a commit, the file holds exactly the old state or the new, and is sound.

use dbgraph_store::{Error, StorageError};
use rand::prelude::*;

use crate::sample::{Contents, change, contents, fill, fill_and_cluster, write};
use crate::simulated_disk::{Disk, Fault, Step, after_power_cut};

/// The steps of opening a file, committing a change and closing it.
struct Run {
    original: Vec<u8>,
    old: Contents,
    new: Contents,
    steps: Vec<Step>,
    /// How many steps had been taken when the commit returned.
    committed: usize,
}

impl Run {
    fn new() -> Self {
        let disk = Disk::new(Vec::new());
        fill_and_cluster(&disk.open(false).unwrap());
        let original = disk.bytes.to_vec();
        let disk = Disk::new(original.clone());
        let store = disk.open(false).unwrap();
        let old = contents(&store.snapshot()).unwrap();
        write(&store, change).unwrap();
        let (new, committed) = (contents(&store.snapshot()).unwrap(), disk.step_count());
        drop(store);
        let steps = disk.steps.lock().unwrap().clone();
        assert!(old != new && steps[..committed].iter().any(|step| matches!(step, Step::Resize(_))));
        Self { original, old, new, steps, committed }
    }

    /// Whether `bytes` hold the new state. They must hold it or the old, the same for a reader and for a writer.
    fn holds_new(&self, bytes: Vec<u8>) -> bool {
        let disk = Disk::new(bytes);
        let found = contents(&disk.open(true).unwrap().snapshot()).unwrap();
        assert_eq!(disk.step_count(), 0, "a reader writes nothing");
        assert!(found == self.old || found == self.new);
        let store = disk.open(false).unwrap();
        store.check().unwrap();
        assert!(contents(&store.snapshot()).unwrap() == found);
        write(&store, |transaction| transaction.set_view("later", Some("SELECT 1"))).unwrap();
        found == self.new
    }

    fn with_fault_at_each_step(&self, fault: fn(usize) -> Fault, cause: &str) {
        let mut failures = 0;
        for step in 0..self.steps.len() {
            let disk = Disk::new(self.original.clone());
            *disk.fault.lock().unwrap() = fault(step);
            let outcome = disk.open(false).and_then(|store| {
                write(&store, change).inspect_err(|_| {
                    // The handle may refuse to read, but it never shows the commit that failed.
                    assert!(contents(&store.snapshot()).ok().is_none_or(|found| found == self.old));
                    assert!(write(&store, change).unwrap_err().to_string().contains(cause));
                })
            });
            let is_new = self.holds_new(disk.bytes.to_vec());
            match outcome {
                Ok(()) => assert!(is_new, "step {step}"),
                Err(error) => {
                    assert!(
                        matches!(error, Error::Storage(StorageError::Io { .. })) && error.to_string().contains(cause)
                    );
                    // Only a failure of the last sync leaves it open whether the commit took place.
                    assert!(!is_new || matches!(disk.steps.lock().unwrap()[step], Step::Sync), "step {step}");
                    failures += 1;
                }
            }
        }
        assert!(failures > self.committed / 2);
    }
}

#[test]
fn a_failed_write() {
    Run::new().with_fault_at_each_step(Fault::FailsOnce, "the disk failed");
}

#[test]
fn a_full_disk() {
    Run::new().with_fault_at_each_step(Fault::FullFrom, "no storage space");
}

#[test]
fn a_power_cut() {
    let (run, mut random) = (Run::new(), StdRng::seed_from_u64(1));
    let only_the_header = |step: &Step| f64::from(matches!(step, Step::Write(0, _)));
    let survivals: [fn(&Step) -> f64; 4] = [|_| 0.0, |_| 0.5, |_| 1.0, only_the_header];
    for taken in 0..=run.steps.len() {
        for kept in survivals {
            let is_new = run.holds_new(after_power_cut(&run.original, &run.steps[..taken], kept, &mut random));
            assert!(is_new || taken < run.committed, "a commit that returned was lost at step {taken}");
            assert!(!is_new || taken + 1 >= run.committed, "a commit showed early, at step {taken}");
        }
    }
}

#[test]
fn a_power_cut_during_recovery() {
    let (run, mut random) = (Run::new(), StdRng::seed_from_u64(2));
    for (taken, expected) in [(run.committed / 2, false), (run.committed, true)] {
        let crashed = after_power_cut(&run.original, &run.steps[..taken], |_| 0.5, &mut random);
        let disk = Disk::new(crashed.clone());
        drop(disk.open(false).unwrap());
        let steps = disk.steps.lock().unwrap();
        for taken in 0..steps.len() {
            assert_eq!(run.holds_new(after_power_cut(&crashed, &steps[..taken], |_| 0.5, &mut random)), expected);
        }
    }
}

#[test]
fn a_file_that_could_not_be_created_can_be_later() {
    let disk = Disk::new(Vec::new());
    *disk.fault.lock().unwrap() = Fault::FailsOnce(0);
    assert!(disk.open(false).is_err());
    write(&disk.open(false).unwrap(), fill).unwrap();
}
