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

    let (mut total, mut missing) = (0, false);
    let mut offsets = Vec::with_capacity(slots.len() + 1);
    offsets.push(T::Offset::usize_as(0));
    offsets.extend(slots.iter().map(|&slot| {
        match find(slot) {
            Some((len, _)) => total += len,
            None => missing = true,
        }
        T::Offset::usize_as(total)
    }));
    T::Offset::from_usize(total).ok_or(ArrowError::OffsetOverflowError(total))?;

    let mut bytes = Vec::<u8>::with_capacity(total + BLOCK);
    let room = bytes.spare_capacity_mut();
    let mut filled = 0;
    for (len, source) in slots.iter().filter_map(|&slot| find(slot)) {
        match source.first_chunk::<BLOCK>() {
            Some(block) if len <= BLOCK => room[filled..filled + BLOCK].write_copy_of_slice(block),
            _ => room[filled..filled + len].write_copy_of_slice(&source[..len]),
        };
        filled += len;
    }
    let nulls = gather_nulls(&arrays, slots, missing);
    // SAFETY: the loop wrote the first `filled` bytes, value after value. The offsets are the running sum of the same
    // values' lengths, which was checked to fit, and each value is a whole value of a valid array of this type.
    let array = unsafe {
        bytes.set_len(filled);
        GenericByteArray::<T>::new_unchecked(OffsetBuffer::new_unchecked(offsets.into()), bytes.into(), nulls)
    };
    Ok(Arc::new(array))
}
