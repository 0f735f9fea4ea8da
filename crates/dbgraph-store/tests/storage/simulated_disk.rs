//! A disk in memory that fails on cue, fills up, and remembers its steps so that the power can be cut at each.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

use dbgraph_disk::{Backend, MemoryBackend};
use dbgraph_store::{Memory, Result, Runtime, Store};
use rand::prelude::*;

const SECTOR: usize = 512;

#[derive(Clone, Debug)]
pub enum Step {
    Write(u64, Vec<u8>),
    Resize(u64),
    Sync,
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Fault {
    #[default]
    None,
    /// This step fails, and later ones work.
    FailsOnce(usize),
    /// From this step on, writes and growth fail for lack of room.
    FullFrom(usize),
}

#[derive(Debug, Default)]
pub struct Disk {
    /// What the operating system shows, synced or not.
    pub bytes: MemoryBackend,
    pub steps: Mutex<Vec<Step>>,
    pub fault: Mutex<Fault>,
}

impl Disk {
    pub fn new(bytes: Vec<u8>) -> Arc<Self> {
        Arc::new(Self { bytes: MemoryBackend::new(bytes), ..Self::default() })
    }

    pub fn open(self: &Arc<Self>, read_only: bool) -> Result<Store> {
        self.open_within(None, read_only)
    }

    pub fn open_within(self: &Arc<Self>, limit: Option<usize>, read_only: bool) -> Result<Store> {
        let runtime = Runtime::new(Memory::new(limit), 1.try_into().ok());
        Store::open_on(runtime, self.clone(), Path::new("simulated.db"), read_only)
    }

    pub fn step_count(&self) -> usize {
        self.steps.lock().unwrap().len()
    }

    /// The bytes written since this was last called.
    pub fn take_written(&self) -> usize {
        let steps = std::mem::take(&mut *self.steps.lock().unwrap());
        steps.iter().map(|step| if let Step::Write(_, bytes) = step { bytes.len() } else { 0 }).sum()
    }

    fn perform(&self, step: Step) -> io::Result<()> {
        let mut steps = self.steps.lock().unwrap();
        let needs_room = match step {
            Step::Write(offset, _) => offset > 0,
            Step::Resize(size) => size > self.size()?,
            Step::Sync => false,
        };
        let failure = match *self.fault.lock().unwrap() {
            Fault::FailsOnce(at) if at == steps.len() => Some(io::Error::other("the disk failed")),
            Fault::FullFrom(at) if at <= steps.len() && needs_room => Some(io::ErrorKind::StorageFull.into()),
            _ => None,
        };
        match (&step, &failure) {
            (_, None) => apply(&self.bytes, &step),
            (Step::Write(offset, bytes), Some(_)) if bytes.len() > SECTOR => {
                self.bytes.write(*offset, &bytes[..bytes.len() / 2])?;
            }
            _ => {}
        }
        steps.push(step);
        failure.map_or(Ok(()), Err)
    }
}

fn apply(bytes: &MemoryBackend, step: &Step) {
    match step {
        Step::Write(offset, new) => bytes.write(*offset, new).unwrap(),
        Step::Resize(size) => bytes.resize(*size).unwrap(),
        Step::Sync => {}
    }
}

/// What is left of `original` after `steps` and a power cut. Each step since the last sync is kept with the
/// probability `kept`, and otherwise lost or torn: some of its bytes arrive, and garbage in place of others.
pub fn after_power_cut(original: &[u8], steps: &[Step], kept: impl Fn(&Step) -> f64, random: &mut StdRng) -> Vec<u8> {
    let bytes = MemoryBackend::new(original.to_vec());
    let synced = steps.iter().rposition(|step| matches!(step, Step::Sync)).map_or(0, |last| last + 1);
    for (index, step) in steps.iter().enumerate() {
        if index < synced || random.random_bool(kept(step)) {
            apply(&bytes, step);
        } else if let Step::Write(offset @ 1.., new) = step
            && random.random()
        {
            let mut torn = new[..random.random_range(0..new.len())].to_vec();
            let intact = random.random_range(0..=torn.len());
            random.fill_bytes(&mut torn[intact..]);
            bytes.write(*offset, &torn).unwrap();
        }
    }
    bytes.to_vec()
}

impl Backend for Disk {
    fn size(&self) -> io::Result<u64> {
        self.bytes.size()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.bytes.read(offset, out)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.perform(Step::Write(offset, bytes.to_vec()))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.perform(Step::Resize(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.perform(Step::Sync)
    }
}
