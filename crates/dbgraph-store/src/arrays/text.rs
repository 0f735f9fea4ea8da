//! Fetches text by slot, which is where most of a large answer's time goes.

#![allow(unsafe_code)]

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, GenericByteArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{ArrowNativeType, ByteArrayType};
use arrow::error::ArrowError;

use super::gather::gather_nulls;
use crate::Result;
use crate::slot::locate;

/// A value up to this long is copied as a block of this size, which takes two moves in place of a call.
const BLOCK: usize = 32;

/// How many values are measured to size the result, and the most that is set aside on their word.
const SAMPLE: usize = 64;
const MOST_GUESSED: usize = 1 << 28;

/// As `gather`, for arrays of type `T`.
pub(super) fn gather_text<T: ByteArrayType>(partitions: &[ArrayRef], slots: &[u32]) -> Result<ArrayRef> {
    let arrays: Vec<&GenericByteArray<T>> = partitions.iter().map(|array| array.as_bytes()).collect();
    let sources: Vec<_> = arrays.iter().map(|array| (array.value_offsets(), array.value_data())).collect();
    // A value's length, and its partition's bytes from the value on.
    let find = |slot: u32| {
        let (partition, offset) = locate(slot);
        let (offsets, bytes) = sources.get(partition)?;
        let bounds = offsets.get(offset..offset + 2)?;
        Some(((bounds[1] - bounds[0]).as_usize(), &bytes[bounds[0].as_usize()..]))
    };

    // What the values from `row` on are likely to take, judged by a few of them.
    let guess = |row: usize| {
        let step = (slots.len() - row) / SAMPLE + 1;
        let sampled: usize = slots[row..].iter().step_by(step).filter_map(|&slot| Some(find(slot)?.0)).sum();
        let bytes = sampled.saturating_mul(step);
        (if step == 1 { bytes } else { bytes.saturating_add(bytes / 8) }).min(MOST_GUESSED)
    };

    let mut offsets = vec![T::Offset::usize_as(0); slots.len() + 1];
    let (mut bytes, mut row, mut missing) = (Vec::<u8>::new(), 0, false);
    while row < slots.len() {
        let next = find(slots[row]).map_or(0, |(len, _)| len);
        bytes.reserve_exact(guess(row).max(next) + BLOCK);
        let (before, mut filled) = (bytes.len(), 0);
        let room = bytes.spare_capacity_mut();
        for (&slot, end) in slots[row..].iter().zip(&mut offsets[row + 1..]) {
            if let Some((len, source)) = find(slot) {
                match (source.first_chunk::<BLOCK>(), room.get_mut(filled..filled + len.max(BLOCK))) {
                    (Some(block), Some(room)) if len <= BLOCK => room[..BLOCK].write_copy_of_slice(block),
                    (_, Some(room)) => room[..len].write_copy_of_slice(&source[..len]),
                    (_, None) => break,
                };
                filled += len;
            } else {
                missing = true;
            }
            *end = T::Offset::usize_as(before + filled);
            row += 1;
        }
        // SAFETY: the loop wrote the next `filled` bytes, value after value.
        unsafe { bytes.set_len(before + filled) };
        T::Offset::from_usize(bytes.len()).ok_or(ArrowError::OffsetOverflowError(bytes.len()))?;
    }
    let nulls = gather_nulls(&arrays, slots, missing);
    // SAFETY: the offsets are the running sum of the values' lengths, which was checked to fit, and each value is a whole
    // value of a valid array of this type.
    let array = unsafe {
        GenericByteArray::<T>::new_unchecked(OffsetBuffer::new_unchecked(offsets.into()), bytes.into(), nulls)
    };
    Ok(Arc::new(array))
}
