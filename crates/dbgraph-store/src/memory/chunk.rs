//! One column of one partition: resident, on disk, or both.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use dbgraph_disk::{Extent, View};
use parking_lot::Mutex;

use super::parts::Parts;
use super::{Memory, Reservation, codec, slice_bytes};
use crate::persist::StoredChunk;
use crate::{Error, Result};

const WHAT: &str = "one column of one partition";

/// An immutable Arrow array that the budget may move to the disk. Clones share it.
#[derive(Clone)]
pub struct Chunk(Arc<Shared>);

pub(super) struct Shared {
    memory: Memory,
    data_type: DataType,
    len: usize,
    bytes: usize,
    /// Never held while reserving, because eviction takes it.
    state: Mutex<State>,
    /// Loads since it became resident, up to [`Self::MOST_USES`], less those that eviction has discounted.
    pub uses: AtomicU8,
    pub last_used: AtomicU64,
    /// When it last failed its probation, or 0.
    pub dismissed_at: AtomicU64,
}

/// At least one of the two is there.
struct State {
    resident: Option<Resident>,
    home: Option<Arc<Home>>,
}

struct Resident {
    array: ArrayRef,
    reservation: Reservation,
}

impl Drop for Resident {
    fn drop(&mut self) {
        self.reservation.memory.0.chunk_bytes.fetch_sub(self.reservation.bytes(), Relaxed);
    }
}

/// The array, or where to read it.
enum Source {
    Resident(ArrayRef),
    Away(Arc<Home>),
}

/// Where the encoded array lies.
enum Home {
    Spilled(Extent),
    Stored(StoredChunk),
}

impl Home {
    fn read(&self) -> Result<Vec<u8>> {
        match self {
            Self::Spilled(extent) => Ok(extent.read()?),
            Self::Stored(stored) => stored.read(),
        }
    }
}

impl Memory {
    /// Puts `array` under the budget. If reservations leave no room for it, it starts on the disk.
    pub fn chunk(&self, mut array: ArrayRef) -> Result<Chunk> {
        let mut bytes = slice_bytes(&array)?;
        // A slice keeps all of its parent alive, whatever becomes of its siblings. That matters once eviction is near.
        let is_tight = self.0.is_explicit || self.resident_bytes() > self.limit() / 4;
        if is_tight && array.get_buffer_memory_size() > bytes + bytes / 8 + 256 {
            array = Parts::of(&array)?.copy()?;
            bytes = slice_bytes(&array)?;
        }
        let chunk = Chunk::new(self, array.data_type().clone(), array.len(), bytes, None);
        if !chunk.admit(&array, bytes)? {
            let home = chunk.0.spill(&array)?;
            chunk.0.state.lock().home = Some(home);
        }
        Ok(chunk)
    }
}

impl Chunk {
    /// A chunk of the database's file, of `len` values that take `bytes` in memory. Nothing is read yet.
    pub(crate) fn stored(memory: &Memory, data_type: DataType, len: usize, bytes: usize, stored: StoredChunk) -> Self {
        Self::new(memory, data_type, len, bytes, Some(Home::Stored(stored)))
    }

    fn new(memory: &Memory, data_type: DataType, len: usize, bytes: usize, home: Option<Home>) -> Self {
        Self(Arc::new(Shared {
            memory: memory.clone(),
            data_type,
            len,
            bytes,
            state: Mutex::new(State { resident: None, home: home.map(Arc::new) }),
            uses: AtomicU8::new(0),
            last_used: AtomicU64::new(0),
            dismissed_at: AtomicU64::new(0),
        }))
    }

    /// The array, from the disk if need be.
    ///
    /// The budget may evict the chunk while the caller still holds the array, which then counts nowhere. So hold a few
    /// at a time, or reserve [`bytes`](Self::bytes) for each.
    #[inline]
    pub fn load(&self) -> Result<ArrayRef> {
        let array = match self.source() {
            Source::Resident(array) => array,
            Source::Away(home) => self.bring_in(&home)?,
        };
        self.0.uses.store((self.0.uses.load(Relaxed) + 1).min(Shared::MOST_USES), Relaxed);
        self.0.last_used.store(self.0.memory.0.clock.load(Relaxed), Relaxed);
        Ok(array)
    }

    /// The array, for a pass that won't be back. This neither makes it resident nor counts as a use.
    pub(crate) fn peek(&self) -> Result<ArrayRef> {
        match self.source() {
            Source::Resident(array) => Ok(array),
            Source::Away(home) => self.read(&home),
        }
    }

    /// The memory that the array takes, whether or not it is resident.
    pub fn bytes(&self) -> usize {
        self.0.bytes
    }

    /// Whether [`load`](Self::load) would find it in memory.
    pub fn is_resident(&self) -> bool {
        self.0.state.lock().resident.is_some()
    }

    /// Whether the two are clones of each other.
    pub fn ptr_eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The number of values.
    pub(crate) fn len(&self) -> usize {
        self.0.len
    }

    /// Its bytes for the file. This neither loads it nor counts as a use.
    pub(crate) fn encoded(&self) -> Result<Vec<u8>> {
        match self.source() {
            Source::Resident(array) => Ok(codec::encode(&array)?),
            Source::Away(home) => home.read(),
        }
    }

    /// Records that the database's file now holds it.
    pub(crate) fn settle(&self, stored: StoredChunk) {
        self.0.state.lock().home = Some(Arc::new(Home::Stored(stored)));
    }

    /// Stops relying on the database's file if it is resident, or `may_copy` and it can be spilled.
    ///
    /// Returns the view that it had of the file, to be frozen: it may still need it, and so may a load under way.
    pub(crate) fn leave_file(&self, may_copy: bool) -> Option<View> {
        let mut state = self.0.state.lock();
        let Home::Stored(stored) = &**state.home.as_ref()? else { return None };
        let view = stored.view.clone();
        let copy = || Some(Arc::new(Home::Spilled(self.0.memory.scratch().ok()?.write(&stored.read().ok()?).ok()?)));
        if state.resident.is_some() {
            state.home = None;
        } else if let Some(spilled) = may_copy.then(copy).flatten() {
            state.home = Some(spilled);
        }
        Some(view)
    }

    #[inline]
    fn source(&self) -> Source {
        match &*self.0.state.lock() {
            State { resident: Some(resident), .. } => Source::Resident(resident.array.clone()),
            State { home, .. } => Source::Away(home.clone().expect("a chunk that is not resident has a home")),
        }
    }

    #[cold]
    fn bring_in(&self, home: &Home) -> Result<ArrayRef> {
        let array = self.read(home)?;
        self.admit(&array, slice_bytes(&array)?)?;
        Ok(array)
    }

    fn read(&self, home: &Home) -> Result<ArrayRef> {
        codec::decode(&home.read()?, &self.0.data_type, self.0.len).map_err(|cause| match home {
            Home::Stored(stored) => Error::Storage(stored.view.file().damaged(cause)),
            Home::Spilled(_) => cause.into(),
        })
    }

    /// Makes the chunk resident, if room can be made. A chunk that could never fit is an error.
    fn admit(&self, array: &ArrayRef, bytes: usize) -> Result<bool> {
        let memory = &self.0.memory;
        let bytes = bytes.max(1);
        let reservation = match memory.reserve(bytes, WHAT) {
            Err(Error::MemoryLimit { .. }) if bytes <= memory.limit() => return Ok(false),
            other => other?,
        };
        let mut state = self.0.state.lock();
        if state.resident.is_none() {
            memory.0.chunk_bytes.fetch_add(bytes, Relaxed);
            state.resident = Some(Resident { array: array.clone(), reservation });
            drop(state);
            self.0.uses.store(0, Relaxed);
            self.0.last_used.store(memory.tick(), Relaxed);
            memory.0.residents.admit(&self.0, bytes, memory.limit());
        }
        Ok(true)
    }
}

impl Shared {
    pub const MOST_USES: u8 = 3;

    /// Drops the resident array, after spilling it if it is nowhere else.
    pub fn evict(&self) -> Result<()> {
        let mut state = self.state.lock();
        if let State { resident: Some(resident), home: None } = &*state {
            state.home = Some(self.spill(&resident.array)?);
        }
        state.resident = None;
        Ok(())
    }

    fn spill(&self, array: &ArrayRef) -> Result<Arc<Home>> {
        Ok(Arc::new(Home::Spilled(self.memory.scratch()?.write(&codec::encode(array)?)?)))
    }
}

impl fmt::Debug for Chunk {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Chunk({} of {})", self.0.len, self.0.data_type)
    }
}
