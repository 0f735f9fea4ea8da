//! Random arrays of every Arrow layout.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{Buffer, NullBuffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::*;
use rand::prelude::*;

pub fn item(data_type: DataType) -> FieldRef {
    Arc::new(Field::new("element", data_type, true))
}

fn dictionary(keys: DataType, values: DataType) -> DataType {
    DataType::Dictionary(Box::new(keys), Box::new(values))
}

/// Each layout that holds other arrays, around `inner`.
fn around(inner: &DataType) -> Vec<DataType> {
    use DataType::*;
    let key = Arc::new(Field::new("key", Int32, false));
    let entries = Field::new("entries", Struct(vec![key, item(inner.clone())].into()), false);
    let members = UnionFields::try_new([3, 7], [Field::new("a", Int8, true), Field::new("b", inner.clone(), true)]);
    let members = members.unwrap();
    vec![
        List(item(inner.clone())),
        LargeList(item(inner.clone())),
        ListView(item(inner.clone())),
        LargeListView(item(inner.clone())),
        FixedSizeList(item(inner.clone()), 3),
        Struct(vec![item(inner.clone())].into()),
        Map(Arc::new(entries), false),
        Union(members.clone(), UnionMode::Dense),
        Union(members, UnionMode::Sparse),
        dictionary(UInt16, inner.clone()),
        RunEndEncoded(
            Arc::new(Field::new("run_ends", Int32, false)),
            Arc::new(Field::new("values", inner.clone(), true)),
        ),
    ]
}

/// Every flat type, every nested layout around several of them, and each nested layout around each other.
pub fn every_type() -> Vec<DataType> {
    use DataType::*;
    let mut types = vec![Null, Boolean, Int8, Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64, Date32, Date64];
    types.extend([Float16, Float32, Float64, Utf8, LargeUtf8, Utf8View, Binary, LargeBinary, BinaryView]);
    types.extend([Decimal32(9, 2), Decimal64(18, 0), Decimal128(38, -3), Decimal256(76, 10), FixedSizeBinary(4)]);
    types.extend([Time32(TimeUnit::Second), Time64(TimeUnit::Nanosecond), Duration(TimeUnit::Millisecond)]);
    types.extend([IntervalUnit::YearMonth, IntervalUnit::DayTime, IntervalUnit::MonthDayNano].map(Interval));
    types.extend([Timestamp(TimeUnit::Microsecond, Some("Asia/Tokyo".into())), dictionary(Int8, Utf8)]);
    types.extend([FixedSizeBinary(0), Struct(Fields::empty()), FixedSizeList(item(Int8), 0)]);
    types.extend([Null, Boolean, Int64, Utf8View].iter().chain(&around(&Utf8)).flat_map(around));
    types
}

/// An array that is a slice of a longer one, as are the arrays inside it.
pub fn random_array(data_type: &DataType, len: usize, random: &mut StdRng) -> ArrayRef {
    let before = random.random_range(0..10);
    whole_array(data_type, before + len + 3, random).slice(before, len)
}

fn whole_array(data_type: &DataType, len: usize, random: &mut StdRng) -> ArrayRef {
    use DataType::*;
    let nulls = random.random_bool(0.7).then(|| (0..len).map(|_| random.random_bool(0.8)).collect::<NullBuffer>());
    let sizes: Vec<usize> = (0..len).map(|_| random.random_range(0..4)).collect();
    let total = sizes.iter().sum();
    match data_type {
        Null => Arc::new(NullArray::new(len)),
        Boolean => Arc::new(BooleanArray::new((0..len).map(|_| random.random::<bool>()).collect(), nulls)),
        Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView => {
            let texts = sizes.iter().map(|&size| format!("é{}", random.random::<u16>()).repeat(size));
            let (offsets, bytes, _) = StringArray::from_iter_values(texts).into_parts();
            cast(&StringArray::new(offsets, bytes, nulls), data_type).unwrap()
        }
        List(item) => {
            let items = random_array(item.data_type(), total, random);
            Arc::new(ListArray::new(item.clone(), OffsetBuffer::from_lengths(sizes), items, nulls))
        }
        LargeList(item) => {
            let items = random_array(item.data_type(), total, random);
            Arc::new(LargeListArray::new(item.clone(), OffsetBuffer::from_lengths(sizes), items, nulls))
        }
        ListView(item) => list_view::<i32>(item, &sizes, nulls, random),
        LargeListView(item) => list_view::<i64>(item, &sizes, nulls, random),
        FixedSizeList(item, size) => {
            let items = random_array(item.data_type(), len * *size as usize, random);
            Arc::new(FixedSizeListArray::try_new_with_length(item.clone(), *size, items, nulls, len).unwrap())
        }
        Struct(fields) => {
            let columns = fields.iter().map(|field| random_array(field.data_type(), len, random)).collect();
            Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls, len).unwrap())
        }
        Map(entries, _) => {
            let Struct(fields) = entries.data_type() else { unreachable!() };
            let keys = Arc::new(Int32Array::from_iter_values(0..total as i32));
            let pairs =
                StructArray::new(fields.clone(), vec![keys, random_array(fields[1].data_type(), total, random)], None);
            Arc::new(MapArray::new(entries.clone(), OffsetBuffer::from_lengths(sizes), pairs, nulls, false))
        }
        Union(fields, mode) => {
            let type_ids = (0..len).map(|_| fields.iter().choose(random).unwrap().0).collect();
            let offsets = (*mode == UnionMode::Dense).then(|| (0..len as i32).collect());
            let members = fields.iter().map(|(_, field)| random_array(field.data_type(), len, random)).collect();
            Arc::new(UnionArray::try_new(fields.clone(), type_ids, offsets, members).unwrap())
        }
        Dictionary(keys, values) if **keys == Int8 => {
            let keys = Int8Array::new((0..len).map(|_| random.random_range(0..=127)).collect(), nulls);
            Arc::new(DictionaryArray::new(keys, random_array(values, 128, random)))
        }
        Dictionary(_, values) => {
            let keys = UInt16Array::new((0..len).map(|_| random.random_range(0..len) as u16).collect(), nulls);
            Arc::new(DictionaryArray::new(keys, random_array(values, len, random)))
        }
        RunEndEncoded(_, values) => {
            let ends: Int32Array =
                (1..=len).filter(|&end| end == len || sizes[end] == 0).map(|end| end as i32).collect();
            let children = vec![ends.to_data(), random_array(values.data_type(), ends.len(), random).to_data()];
            make_array(ArrayData::builder(data_type.clone()).len(len).child_data(children).build().unwrap())
        }
        _ => {
            let width = if let FixedSizeBinary(width) = data_type {
                *width as usize
            } else {
                data_type.primitive_width().unwrap()
            };
            // Only the low bytes vary, so that every degree of narrowing occurs.
            let (varying, high) = (random.random_range(0..=width), *[0, 0x7f, 0x80, 0xff].choose(random).unwrap());
            let bytes = (0..len * width).map(|index| if index % width < varying { random.random() } else { high });
            let builder = ArrayData::builder(data_type.clone()).len(len).nulls(nulls).align_buffers(true);
            make_array(builder.add_buffer(Buffer::from(bytes.collect::<Vec<u8>>())).build().unwrap())
        }
    }
}

fn list_view<O: OffsetSizeTrait>(
    item: &FieldRef,
    sizes: &[usize],
    nulls: Option<NullBuffer>,
    random: &mut StdRng,
) -> ArrayRef {
    let starts = random.random_range(1..=2 * sizes.len());
    let offsets = sizes.iter().map(|_| O::usize_as(random.random_range(0..starts))).collect();
    let items = random_array(item.data_type(), starts + 3, random);
    let sizes = sizes.iter().map(|&size| O::usize_as(size)).collect();
    Arc::new(GenericListViewArray::<O>::new(item.clone(), offsets, sizes, items, nulls))
}

/// Each row as text that is equal only for equal values. Arrow's own equality skips some layouts.
pub fn spelled(array: &dyn Array) -> Vec<String> {
    (0..array.len()).map(|row| spell(array, row)).collect()
}

fn spell(array: &dyn Array, row: usize) -> String {
    use DataType::*;
    let list = |items: ArrayRef| format!("{:?}", spelled(&items));
    match array.data_type() {
        data_type if array.is_null(row) || *data_type == Null => "null".into(),
        Boolean => array.as_boolean().value(row).to_string(),
        Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => {
            format!("'{}'", arrow::util::display::array_value_to_string(array, row).unwrap())
        }
        List(_) => list(array.as_list::<i32>().value(row)),
        LargeList(_) => list(array.as_list::<i64>().value(row)),
        ListView(_) => list(array.as_list_view::<i32>().value(row)),
        LargeListView(_) => list(array.as_list_view::<i64>().value(row)),
        FixedSizeList(..) => list(array.as_fixed_size_list().value(row)),
        Map(..) => list(Arc::new(array.as_map().value(row))),
        Struct(_) => {
            format!("{:?}", Vec::from_iter(array.as_struct().columns().iter().map(|column| spell(column, row))))
        }
        Union(..) => format!("{}:{}", array.as_union().type_id(row), spell(&array.as_union().value(row), 0)),
        Dictionary(..) => {
            let one = array.slice(row, 1);
            spell(one.as_any_dictionary().values(), one.as_any_dictionary().normalized_keys()[0])
        }
        RunEndEncoded(..) => {
            let runs = array.as_run::<Int32Type>();
            spell(runs.values(), runs.get_physical_index(row))
        }
        _ => format!("{:?}", array.slice(row, 1).to_data().buffers()[0].as_slice()),
    }
}
