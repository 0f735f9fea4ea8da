//! A scratch file returns what it was given, reuses its room and leaves nothing behind.

use dbgraph_disk::{PageCounter, Scratch};
use rand::prelude::*;

#[test]
fn extents_never_overlap_and_their_room_is_reused() {
    let directory = tempfile::tempdir().unwrap();
    let scratch = Scratch::new(directory.path(), PageCounter::default()).unwrap();
    let mut random = StdRng::seed_from_u64(1);
    let mut live = Vec::new();
    for _ in 0..3000 {
        let bytes = vec![random.random::<u8>(); random.random_range(0..5000)];
        live.push((scratch.write(&bytes).unwrap(), bytes));
        if live.len() > 50 {
            let (extent, bytes) = live.swap_remove(random.random_range(0..live.len()));
            assert_eq!(extent.read().unwrap(), bytes);
        }
        assert!(scratch.size() < 50 * 5000);
    }
    live.clear();
    assert_eq!(scratch.size(), 0);
    if cfg!(unix) {
        assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    }
}
