//! An array of any type comes back from the disk as it went.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, DictionaryArray, Int8Array, StringArray};
use dbgraph_store::{Memory, codec};
use rand::prelude::*;

use crate::arrays::{every_type, random_array, spelled};

#[test]
fn every_type_survives_eviction() {
    let mut random = StdRng::seed_from_u64(1);
    let memory = Memory::new(Some(1 << 20));
    for data_type in every_type() {
        for len in [0, 1, 9, 70] {
            let array = random_array(&data_type, len, &mut random);
            let chunk = memory.chunk(array.clone()).unwrap();
            assert_eq!(spelled(&chunk.load().unwrap()), spelled(&array), "{data_type}");
            drop(memory.reserve(memory.limit(), "everything").unwrap());
            assert!(!chunk.is_resident());
            let loaded = chunk.load().unwrap();
            assert_eq!(loaded.data_type(), &data_type);
            assert_eq!(spelled(&loaded), spelled(&array), "{data_type}");
        }
    }
    assert_eq!(memory.resident_bytes(), 0);
}

#[test]
fn a_slice_leaves_its_parent_behind() {
    let mut random = StdRng::seed_from_u64(2);
    let memory = Memory::new(Some(1 << 20));
    // A small dictionary is kept whole, so dictionaries inside others are left out.
    for data_type in every_type().into_iter().filter(|data_type| !data_type.to_string()[1..].contains("Dictionary")) {
        let slice = random_array(&data_type, 1500, &mut random).slice(700, 4);
        let chunk = memory.chunk(slice.clone()).unwrap();
        assert!(codec::encode(&slice).unwrap().len() < 4000, "{data_type}");
        assert!(chunk.load().unwrap().get_buffer_memory_size() < 4000, "{data_type}");
        assert_eq!(spelled(&chunk.load().unwrap()), spelled(&slice), "{data_type}");
    }
}

#[test]
fn categories_keep_their_order_even_if_unused() {
    let categories: ArrayRef = Arc::new(StringArray::from(vec!["low", "medium", "high"]));
    let array = DictionaryArray::new(Int8Array::from(vec![2]), categories.clone());
    let decoded = codec::decode(&codec::encode(&array).unwrap(), array.data_type(), 1).unwrap();
    assert_eq!(decoded.as_any_dictionary().values(), &categories);
}

#[test]
fn any_bytes_give_a_valid_array_or_an_error() {
    let mut random = StdRng::seed_from_u64(3);
    for data_type in every_type() {
        let intact = codec::encode(&random_array(&data_type, 5, &mut random)).unwrap();
        assert!(codec::decode(&intact[..intact.len() - 1], &data_type, 5).is_err());
        for _ in 0..100 {
            let mut bytes = intact.clone();
            *bytes.choose_mut(&mut random).unwrap() ^= 1 << random.random_range(0..8);
            if let Ok(array) = codec::decode(&bytes, &data_type, 5) {
                assert_eq!(spelled(&array).len(), 5);
            }
        }
    }
}
