//! A page file is a set of ordered maps with transactions.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use dbgraph_disk::{Error, Options, Page, PageFile, Pages, Space, page_capacity};
use rand::prelude::*;

type Model = BTreeMap<(Space, Vec<u8>), Vec<u8>>;
const SPACES: [Space; 2] = [Space(1), Space(2)];

fn key(random: &mut StdRng) -> Vec<u8> {
    (0..random.random_range(0..3)).map(|_| random.random_range(0..8)).collect()
}

fn bound(random: &mut StdRng) -> Bound<Vec<u8>> {
    [Unbounded, Included(key(random)), Excluded(key(random))].choose(random).unwrap().clone()
}

fn assert_holds(pages: &impl Pages, model: &Model, random: &mut StdRng) {
    for space in SPACES {
        let (wanted, range) = (key(random), (bound(random), bound(random)));
        assert_eq!(pages.get(space, &wanted).unwrap().as_ref(), model.get(&(space, wanted)));
        let expected: Vec<_> = (model.iter().filter(|((of, key), _)| *of == space && range.contains(key)))
            .map(|((_, key), content)| Page { key: key.clone(), content: content.clone() })
            .collect();
        let scan = || pages.scan(space, (range.0.as_ref().map(Vec::as_slice), range.1.as_ref().map(Vec::as_slice)));
        assert!(scan().map(Result::unwrap).eq(expected.iter().cloned()));
        assert!(scan().rev().map(Result::unwrap).eq(expected.into_iter().rev()));
    }
}

#[test]
fn readers_and_the_writer_agree_with_a_map() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("pages");
    let mut random = StdRng::seed_from_u64(1);
    let mut committed = Model::new();
    for _ in 0..4 {
        let file = PageFile::open(&path, Options { cache_bytes: 64 << 10, ..Options::default() }).unwrap();
        let mut readers = Vec::new();
        for _ in 0..10 {
            readers.push((file.read().unwrap(), committed.clone()));
            let (mut writer, mut model) = (file.write().unwrap(), committed.clone());
            for _ in 0..30 {
                let (space, key) = (*SPACES.choose(&mut random).unwrap(), key(&mut random));
                match random.random_range(0..100) {
                    0 => {
                        writer.drop_space(space).unwrap();
                        model.retain(|(of, _), _| *of != space);
                    }
                    1..30 => assert_eq!(writer.remove(space, &key).unwrap(), model.remove(&(space, key)).is_some()),
                    _ => {
                        let content = vec![random.random(); (1 << random.random_range(0..18)) - 1];
                        writer.put(space, &key, &content).unwrap();
                        model.insert((space, key), content);
                    }
                }
            }
            assert_holds(&writer, &model, &mut random);
            if random.random_bool(0.8) {
                writer.commit().unwrap();
                committed = model;
            }
        }
        for (reader, model) in &readers {
            assert_holds(reader, model, &mut random);
        }
        file.verify().unwrap();
    }
}

#[test]
fn a_view_follows_commits_until_it_is_frozen() {
    let file = PageFile::temporary(&std::env::temp_dir(), Options::default()).unwrap();
    let view = file.view();
    for (value, freeze, commit, seen) in
        [(1, false, true, 1), (2, true, false, 1), (3, false, true, 3), (4, true, true, 3)]
    {
        let mut writer = file.write().unwrap();
        writer.put(Space(1), b"", &[value]).unwrap();
        if freeze {
            writer.freeze(&view);
        }
        if commit {
            writer.commit().unwrap();
        }
        assert_eq!(view.read().unwrap().get(Space(1), b"").unwrap(), Some(vec![seen]));
    }
    assert_eq!(file.pages_read().get(), 4);
}

#[test]
fn a_page_of_full_capacity_wastes_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let size = |extra: usize| {
        let path = directory.path().join(extra.to_string());
        let mut writer = PageFile::open(&path, Options::default()).unwrap().write().unwrap();
        for key in 0..200_u64 {
            writer.put(Space(1), &key.to_be_bytes(), &vec![1; page_capacity(4, 8) + extra]).unwrap();
        }
        writer.commit().unwrap();
        path.metadata().unwrap().len()
    };
    assert!(size(0) * 3 < size(1) * 2);
}

#[test]
fn one_writer_or_many_readers() {
    let directory = tempfile::tempdir().unwrap();
    let open = |read_only| PageFile::open(&directory.path().join("pages"), Options { read_only, ..Options::default() });
    let writer = open(false).unwrap();
    assert!(matches!(open(false), Err(Error::Locked { .. })));
    assert!(matches!(open(true), Err(Error::Locked { .. })));
    drop(writer);
    let readers = [open(true).unwrap(), open(true).unwrap()];
    assert!(matches!(open(false), Err(Error::Locked { .. })));
    assert!(matches!(readers[0].write(), Err(Error::ReadOnly { .. })));
    readers[1].verify().unwrap();
}
