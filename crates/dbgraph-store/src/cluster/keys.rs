//! Between Arrow arrays and the byte strings that the topological file has for keys.

use std::sync::Arc;

use arrow::array::{ArrayData, ArrayRef, BinaryArray, StringArray, make_array, new_null_array};
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use arrow::row::{RowConverter, SortField};
use dbgraph_disk::topological::Records;
use dbgraph_order::Node;

use crate::Result;
use crate::arrays::Keys;
use crate::types::{key_type, value_type};

/// The node of each of `keys`, which have the file's key type, or [`Node::NONE`].
pub fn find_nodes(records: &Records, keys: &ArrayRef) -> Result<Vec<Node>> {
    let (rows, keys) = (keys.len(), Keys::new(keys)?);
    let find = |row| if keys.is_null(row) { Ok(None) } else { records.find(keys.bytes(row)) };
    (0..rows).map(|row| Ok(find(row)?.unwrap_or(Node::NONE))).collect()
}

/// Collects keys from the file, to make an array of them.
pub struct KeyColumn {
    key_type: DataType,
    is_fixed: bool,
    bytes: Vec<u8>,
    /// Where each key ends, unless their type has a fixed width.
    ends: Vec<usize>,
    len: usize,
}

impl KeyColumn {
    /// An empty column for the keys of nodes of `node_type`.
    pub fn new(node_type: &DataType) -> Self {
        let key_type = key_type(node_type);
        Self { is_fixed: key_type.is_primitive(), key_type, bytes: Vec::new(), ends: Vec::new(), len: 0 }
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it has no key.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether it has as much as a batch of `rows` rows should: long keys count as several rows.
    pub fn fills(&self, rows: usize) -> bool {
        self.len.max(self.bytes.len() / 64) >= rows
    }

    /// Appends a key.
    #[inline(always)]
    pub fn push(&mut self, key: &[u8]) {
        // A copy of a known length needs no call.
        match <&[u8; 8]>::try_from(key) {
            Ok(word) => self.bytes.extend_from_slice(word),
            Err(_) => self.bytes.extend_from_slice(key),
        }
        if !self.is_fixed {
            self.ends.push(self.bytes.len());
        }
        self.len += 1;
    }

    /// Takes the keys as an array of their key type, and is empty again.
    pub fn take(&mut self) -> Result<ArrayRef> {
        let room = Vec::with_capacity(self.bytes.len());
        let (len, bytes) = (std::mem::take(&mut self.len), Buffer::from_vec(std::mem::replace(&mut self.bytes, room)));
        if self.is_fixed {
            let data = ArrayData::builder(self.key_type.clone()).len(len).add_buffer(bytes).align_buffers(true);
            return Ok(make_array(data.build()?));
        }
        i32::try_from(bytes.len()).map_err(|_| ArrowError::OffsetOverflowError(bytes.len()))?;
        let offsets = OffsetBuffer::new([0].into_iter().chain(self.ends.drain(..)).map(|end| end as i32).collect());
        let keys = BinaryArray::try_new(offsets, bytes, None)?;
        Ok(match &self.key_type {
            DataType::Binary => Arc::new(keys),
            DataType::Utf8 => Arc::new(StringArray::try_from_binary(keys)?),
            other => {
                let converter = RowConverter::new(vec![SortField::new(other.clone())])?;
                converter.convert_rows(&converter.from_binary(keys))?.swap_remove(0)
            }
        })
    }

    /// An array of a key type, as a type whose values it holds.
    pub fn convert(keys: &ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
        Ok(match value_type(data_type) {
            _ if keys.data_type() == data_type => keys.clone(),
            DataType::Null => new_null_array(data_type, keys.len()),
            plain => cast(&cast(keys, plain)?, data_type)?,
        })
    }
}
