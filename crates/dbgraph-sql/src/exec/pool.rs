//! DataFusion's memory, inside the database's one limit.

use std::fmt;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use dbgraph_store::{Error, Memory, Reservation};
use parking_lot::Mutex;

const WHAT: &str = "the joins, sorts and aggregates of a SQL query";

/// The memory pool of one run.
///
/// Operators that can spill share half of the limit evenly. That leaves room for those that can't, and for the
/// partitions that are being read.
pub(super) struct Pool {
    limit: usize,
    state: Mutex<State>,
}

struct State {
    reservation: Reservation,
    /// What DataFusion holds. It exceeds the reservation only by what was taken without asking.
    used: usize,
    spillers: usize,
    refusal: Option<Error>,
}

impl Pool {
    pub fn new(memory: &Memory) -> Result<Self, Error> {
        let state = State { reservation: memory.reserve(0, WHAT)?, used: 0, spillers: 0, refusal: None };
        Ok(Self { limit: memory.limit(), state: Mutex::new(state) })
    }

    /// Why the last request was refused.
    pub fn take_refusal(&self) -> Option<Error> {
        self.state.lock().refusal.take()
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "dbgraph"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.state.lock().spillers += usize::from(consumer.can_spill());
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.state.lock().spillers -= usize::from(consumer.can_spill());
    }

    fn grow(&self, _: &MemoryReservation, additional: usize) {
        let state = &mut *self.state.lock();
        state.used += additional;
        // The memory is in use already. If the budget can't count it now, the next request that may fail does.
        state.reservation.resize(state.used).ok();
    }

    fn shrink(&self, _: &MemoryReservation, less: usize) {
        let state = &mut *self.state.lock();
        state.used -= less;
        state.reservation.resize(state.used.min(state.reservation.bytes())).ok();
    }

    fn try_grow(&self, held: &MemoryReservation, additional: usize) -> Result<()> {
        let state = &mut *self.state.lock();
        let (wanted, shares) = (held.size().saturating_add(additional), 2 * state.spillers.max(1));
        // An operator that holds nothing has nothing to spill, so it gets what the budget allows.
        let granted = if held.consumer().can_spill() && held.size() > 0 && wanted > self.limit / shares {
            Err(Error::memory_limit(WHAT, wanted.saturating_mul(shares), self.limit))
        } else {
            state.reservation.resize(state.used.saturating_add(additional))
        };
        granted.map(|()| state.used += additional).map_err(|refusal| {
            let error = DataFusionError::ResourcesExhausted(refusal.to_string());
            state.refusal = Some(refusal);
            error
        })
    }

    fn reserved(&self) -> usize {
        self.state.lock().used
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit)
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "a pool within {} bytes", self.limit)
    }
}
