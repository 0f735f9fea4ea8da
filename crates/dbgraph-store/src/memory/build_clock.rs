//! The time spent building links and indexes, which statistics tell apart from a query's own.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Runs while any build does, so builds that nest or overlap count once.
#[derive(Default)]
pub(super) struct BuildClock(Mutex<State>);

#[derive(Default)]
struct State {
    builds: usize,
    since: Option<Instant>,
    total: Duration,
}

/// One build, which ends when this is dropped.
pub struct Building<'a>(&'a BuildClock);

impl BuildClock {
    pub fn start(&self) -> Building<'_> {
        let mut state = self.0.lock();
        state.builds += 1;
        state.since.get_or_insert_with(Instant::now);
        Building(self)
    }

    pub fn total(&self) -> Duration {
        self.0.lock().total
    }
}

impl Drop for Building<'_> {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.builds -= 1;
        if state.builds == 0
            && let Some(since) = state.since.take()
        {
            state.total += since.elapsed();
        }
    }
}
