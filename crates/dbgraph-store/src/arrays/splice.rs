//! Builds an array from the rows of others.
//!
//! Arrow's own kernels copy a dictionary once for each array that shares it, and keep the bytes of views that are gone.
//! These keep a shared dictionary as it is, with its order and its unused entries.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, make_array};
use arrow::compute;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;

use crate::{Error, Result};

/// Up to this many edits, copying the runs between them beats picking each row.
const FEW_EDITS: usize = 64;

/// The rows at `places`, each an array of `sources` and a row of it.
pub fn interleave(sources: &[&dyn Array], places: &[(usize, usize)]) -> Result<ArrayRef> {
    combine(sources, |sources| compute::interleave(sources, places))
}

/// The rows of `sources`, one array after the other.
pub fn concat(sources: &[&dyn Array]) -> Result<ArrayRef> {
    combine(sources, compute::concat)
}

/// Whether `error` says that the rows are too many for one array of their type, so that fewer would do.
pub fn is_overflow(error: &Error) -> bool {
    matches!(
        error,
        Error::Arrow(
            ArrowError::DictionaryKeyOverflowError
                | ArrowError::OffsetOverflowError(_)
                | ArrowError::RunEndIndexOverflowError
        )
    )
}

/// `old` with the rows of `new` at `offsets`, which ascend. Those past its end must continue it without a gap.
pub(crate) fn splice(old: &ArrayRef, offsets: &[usize], new: &ArrayRef) -> Result<ArrayRef> {
    let (edits, appended) = offsets.split_at(offsets.partition_point(|&offset| offset < old.len()));
    let is_flat = old.data_type().is_primitive() || matches!(old.data_type(), DataType::Utf8 | DataType::LargeUtf8);
    if is_flat && edits.len() <= FEW_EDITS {
        let mut runs = Vec::new();
        let mut kept = 0;
        for (row, &offset) in edits.iter().enumerate() {
            runs.extend([old.slice(kept, offset - kept), new.slice(row, 1)]);
            kept = offset + 1;
        }
        runs.extend([old.slice(kept, old.len() - kept), new.slice(edits.len(), appended.len())]);
        return concat(&runs.iter().map(AsRef::as_ref).collect::<Vec<_>>());
    }
    let mut places: Vec<_> = (0..old.len() + appended.len()).map(|offset| (0, offset)).collect();
    for (row, &offset) in offsets.iter().enumerate() {
        places[offset] = (1, row);
    }
    let spliced = interleave(&[old, new], &places)?;
    Ok(match spliced.data_type() {
        DataType::Utf8View => Arc::new(spliced.as_string_view().gc()),
        DataType::BinaryView => Arc::new(spliced.as_binary_view().gc()),
        _ => spliced,
    })
}

fn combine(sources: &[&dyn Array], kernel: impl Fn(&[&dyn Array]) -> Result<ArrayRef, ArrowError>) -> Result<ArrayRef> {
    let dictionaries: Vec<_> = sources.iter().filter_map(|array| array.as_any_dictionary_opt()).collect();
    let Some(first) = dictionaries.iter().max_by_key(|dictionary| dictionary.values().len()) else {
        return Ok(kernel(sources)?);
    };
    let values = first.values().to_data();
    let data_type = sources[0].data_type();
    let shares = |other: &ArrayRef| other.is_empty() || other.to_data().ptr_eq(&values);
    if dictionaries.iter().all(|dictionary| shares(dictionary.values())) {
        let keys = kernel(&dictionaries.iter().map(|dictionary| dictionary.keys()).collect::<Vec<_>>())?;
        let data = keys.into_data().into_builder().data_type(data_type.clone()).child_data(vec![values]);
        return Ok(make_array(data.build()?));
    }
    if values.data_type().is_nested() || *values.data_type() == DataType::Boolean {
        return Ok(kernel(sources)?);
    }
    // Decoding and encoding again leaves each value in the dictionary once, and none that no row uses.
    let plain = sources.iter().map(|array| compute::cast(*array, values.data_type())).collect::<Result<Vec<_>, _>>()?;
    Ok(compute::cast(&kernel(&plain.iter().map(AsRef::as_ref).collect::<Vec<_>>())?, data_type)?)
}
