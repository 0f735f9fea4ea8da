//! A stopwatch.

use std::hint::black_box;
use std::time::{Duration, Instant};

/// Runs `job` once, and returns its result and its time.
pub fn once<T>(job: impl FnOnce() -> T) -> (T, Duration) {
    let began = Instant::now();
    let result = black_box(job());
    (result, began.elapsed())
}

/// The median time of `job`, not counting the drop of its result.
///
/// It runs for about 0.3 s: at least three times, or just once if that takes over a second. Warm it up first, which
/// checking its answer does.
pub fn median<T>(mut job: impl FnMut() -> T) -> Duration {
    const ENOUGH: Duration = Duration::from_millis(300);
    const SLOW: Duration = Duration::from_secs(1);
    let began = Instant::now();
    let mut times = vec![once(&mut job).1];
    while times[0] < SLOW && (times.len() < 3 || began.elapsed() < ENOUGH) {
        times.push(once(&mut job).1);
    }
    times.sort_unstable();
    times[times.len() / 2]
}

/// The median of three turns of each measurement, so that a drift in the machine's speed falls on all.
pub fn in_turns<const N: usize>(measurements: [&dyn Fn() -> Duration; N]) -> [Duration; N] {
    let turns = [(); 3].map(|()| measurements.map(|measure| measure()));
    std::array::from_fn(|side| {
        let mut times = turns.map(|turn| turn[side]);
        times.sort_unstable();
        times[1]
    })
}
