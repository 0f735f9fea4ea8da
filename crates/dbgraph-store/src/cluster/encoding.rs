//! From rows to the edges of a topological file.
//!
//! An edge's data is its tuple slot; then the code of its label, if there is a label column; then, if the table has
//! columns that could be weights, a word with a bit for each that is NULL, and their values.

use arrow::array::{Array, ArrayData, ArrayRef, BooleanArray, make_array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::compute::nullif;
use arrow::datatypes::DataType;
use dbgraph_disk::topological::Format;
use hashbrown::HashMap;

use super::{Clustering, Design, KeyColumn};
use crate::arrays::{Keys, convert_exactly, normalise_floats};
use crate::types::{key_type, value_type};
use crate::{Ends, Result, Table, TupleSlot};

/// The code of a label that came too late, or is too long, to have one of its own.
pub const OTHER_LABEL: u32 = u32::MAX;
/// The labels are in the catalog, which every opening reads.
const MOST_LABELS: usize = 1024;
const MOST_LABEL_BYTES: usize = 12 << 10;
/// Each edge is stored twice, so only the first few numeric columns come along.
const MOST_INLINE_WORDS: usize = 8;

/// A row, or an element of its list, as the file has it.
pub(super) enum Item<'a> {
    Edge([&'a [u8]; 2], &'a [u32]),
    /// The one end that isn't NULL.
    Mention(&'a [u8]),
}

/// A numeric column whose values are in the edges' data.
#[derive(Clone, Debug)]
pub struct InlineColumn {
    attribute: usize,
    data_type: DataType,
    width: usize,
    /// Where its value starts, the word of NULLs, and its bit there.
    word: usize,
    nulls: usize,
    bit: usize,
}

impl InlineColumn {
    fn all(table: &Table, design: &Design) -> Vec<Self> {
        let nulls = 1 + usize::from(design.label.is_some());
        let (mut columns, mut word) = (Vec::new(), nulls + 1);
        for attribute in (0..table.schema().fields().len()).filter(|attribute| !design.ends.contains(attribute)) {
            let data_type = table.data_type(attribute).clone();
            if let Some(width) = data_type.primitive_width().filter(|_| data_type.is_numeric())
                && word + width.div_ceil(4) <= nulls + 1 + MOST_INLINE_WORDS
            {
                columns.push(Self { attribute, data_type, width, word, nulls, bit: columns.len() });
                word += width.div_ceil(4);
            }
        }
        columns
    }

    fn words(&self) -> std::ops::Range<usize> {
        self.word..self.word + self.width.div_ceil(4)
    }

    /// Its values in `data`, which has `data_words` words for each edge.
    pub fn read(&self, data: &[u32], data_words: usize) -> Result<ArrayRef> {
        let edges = data.chunks_exact(data_words);
        let mut bytes = Vec::with_capacity(edges.len() * self.width);
        for edge in edges.clone() {
            bytes.extend_from_slice(&bytemuck::cast_slice::<_, u8>(&edge[self.words()])[..self.width]);
        }
        let nulls: NullBuffer = edges.clone().map(|edge| edge[self.nulls] >> self.bit & 1 == 0).collect();
        let array = ArrayData::builder(self.data_type.clone()).len(edges.len()).nulls(Some(nulls));
        Ok(make_array(array.add_buffer(Buffer::from_vec(bytes)).align_buffers(true).build()?))
    }
}

pub(super) struct Encoder<'a> {
    table: &'a Table,
    design: &'a Design,
    ends: Ends,
    inline: Vec<InlineColumn>,
    pub labels: Vec<Option<Vec<u8>>>,
    label_bytes: usize,
    /// Labels that aren't NULL.
    codes: HashMap<Vec<u8>, u32>,
    null_code: Option<u32>,
}

impl<'a> Encoder<'a> {
    pub fn new(table: &'a Table, design: &'a Design, labels: Vec<Option<Vec<u8>>>) -> Result<Self> {
        Ok(Self {
            table,
            design,
            ends: design.ends(table)?,
            inline: InlineColumn::all(table, design),
            codes: labels.iter().zip(0..).filter_map(|(label, code)| Some((label.clone()?, code))).collect(),
            null_code: labels.iter().position(Option::is_none).map(|code| code as u32),
            label_bytes: labels.iter().flatten().map(Vec::len).sum(),
            labels,
        })
    }

    pub fn format(&self) -> Format {
        let (labelled, Design { acyclic, capacity, .. }) = (self.design.label.is_some(), self.design.clone());
        let words = self.inline.last().map_or(1 + usize::from(labelled), |last| last.words().end);
        Format { data_words: words as u32, labelled, acyclic, capacity }
    }

    pub fn node_type(&self) -> &DataType {
        self.ends.node_type()
    }

    /// Visits the items of all the table's rows.
    pub fn table(&mut self, mut visit: impl FnMut(Item) -> Result<()>) -> Result<()> {
        let table = self.table;
        (0..table.partition_count()).try_for_each(|partition| {
            self.rows(&table.slots(partition)?, |attribute| table.peek_attribute(partition, attribute), &mut visit)
        })
    }

    /// Visits the items of the rows in `slots`, whose attributes `values` gives.
    pub fn rows(
        &mut self,
        slots: &[TupleSlot],
        values: impl Fn(usize) -> Result<ArrayRef>,
        mut visit: impl FnMut(Item) -> Result<()>,
    ) -> Result<()> {
        if slots.is_empty() {
            return Ok(());
        }
        let [from, to] = self.design.ends.map(&values);
        let (rows, [from, to]) = self.ends.edges((0..slots.len() as u32).collect(), [from?, to?])?;
        let (from, to) = (Keys::new(&from)?, Keys::new(&to)?);
        let labels = self.design.label.map(|label| self.label_keys(label, &values(label)?)).transpose()?;
        let inline = self.inline.iter().map(|column| Keys::new(&values(column.attribute)?));
        let inline = inline.collect::<Result<Vec<_>>>()?;

        let mut data = vec![0; self.format().data_words as usize];
        for (edge, row) in rows.into_iter().map(|row| row as usize).enumerate() {
            let [from, to] = [&from, &to].map(|end| (!end.is_null(edge)).then(|| end.bytes(edge)));
            let (Some(from), Some(to)) = (from, to) else {
                from.or(to).map(|key| visit(Item::Mention(key))).transpose()?;
                continue;
            };
            data.fill(0);
            data[0] = slots[row].0;
            if let Some(labels) = &labels {
                data[1] = self.code((!labels.is_null(row)).then(|| labels.bytes(row)));
            }
            for (column, values) in self.inline.iter().zip(&inline) {
                if values.is_null(row) {
                    data[column.nulls] |= 1 << column.bit;
                } else {
                    bytemuck::cast_slice_mut(&mut data[column.words()])[..column.width]
                        .copy_from_slice(values.bytes(row));
                }
            }
            visit(Item::Edge([from, to], &data))?;
        }
        Ok(())
    }

    fn label_keys(&self, attribute: usize, labels: &ArrayRef) -> Result<Keys> {
        let keys = convert_exactly(labels, &key_type(labels.data_type()), self.table.attribute_name(attribute))?;
        Keys::new(&normalise_floats(keys))
    }

    /// A label that was refused a code is refused ever after, since the list only grows.
    fn code(&mut self, label: Option<&[u8]>) -> u32 {
        if let Some(code) = label.map_or(self.null_code, |label| self.codes.get(label).copied()) {
            return code;
        }
        let (code, bytes) = (self.labels.len() as u32, self.label_bytes + label.map_or(0, <[u8]>::len));
        if self.labels.len() == MOST_LABELS || bytes > MOST_LABEL_BYTES {
            return OTHER_LABEL;
        }
        match label {
            Some(label) => _ = self.codes.insert(label.to_vec(), code),
            None => self.null_code = Some(code),
        }
        self.labels.push(label.map(<[u8]>::to_vec));
        self.label_bytes = bytes;
        code
    }
}

impl Clustering {
    /// Where the edges' data has the values of `attribute` of `table`, if it has them.
    pub fn inline_column(&self, table: &Table, attribute: usize) -> Option<InlineColumn> {
        InlineColumn::all(table, &self.entry.design).into_iter().find(|column| column.attribute == attribute)
    }

    /// The attribute of `table` that labels the edges, and the label of each code.
    pub fn labels(&self, table: &Table) -> Result<Option<(usize, ArrayRef)>> {
        let (Some(attribute), labels) = (self.entry.design.label, &self.entry.labels) else { return Ok(None) };
        let data_type = value_type(table.data_type(attribute));
        let Some(any) = labels.iter().flatten().next() else {
            return Ok(Some((attribute, arrow::array::new_null_array(data_type, labels.len()))));
        };
        let mut keys = KeyColumn::new(data_type);
        labels.iter().for_each(|label| keys.push(label.as_ref().unwrap_or(any)));
        let nulls: BooleanArray = labels.iter().map(|label| Some(label.is_none())).collect();
        Ok(Some((attribute, nullif(&KeyColumn::convert(&keys.take()?, data_type)?, &nulls)?)))
    }
}
