//! Fitting incoming columns to a table's attributes, without changing a value.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::{can_cast_types, cast};
use arrow::datatypes::{DataType, Schema};

use super::define::check_distinct_names;
use crate::arrays::convert_exactly;
use crate::column::Column;
use crate::table::State;
use crate::types::{key_type, node_type, value_type, wider_type};
use crate::{Error, Result, column_index};

/// What to do about a value that its attribute's type can't hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    Refuse,
    /// Give the attribute a type that holds both its old values and the new, if there is one.
    Widen,
}

/// For each column of `incoming`, the attribute of that name.
pub(super) fn attributes_for(table: &Schema, incoming: &Schema) -> Result<Vec<usize>> {
    check_distinct_names(incoming)?;
    incoming.fields().iter().map(|field| column_index(table, field.name())).collect()
}

/// `values` in the type of `attribute`.
pub(super) fn conform(table: &mut State, attribute: usize, values: &ArrayRef, fit: Fit) -> Result<ArrayRef> {
    let field = table.schema.fields()[attribute].clone();
    // Arrow lets a column of the type Null be marked as not nullable.
    let is_required =
        (!field.is_nullable() && !field.data_type().is_null()) || table.declaration.primary_key.contains(&attribute);
    if is_required && values.logical_null_count() > 0 {
        return Err(Error::NullValue { table: table.name.clone(), column: field.name().clone() });
    }
    if fit == Fit::Widen {
        check_spellings(values, field.data_type(), field.name())?;
    }
    let refusal = match convert_to(values, field.data_type(), field.name()) {
        Err(refusal @ Error::DoesNotFit { .. }) if fit == Fit::Widen => refusal,
        converted => return converted,
    };
    // An attribute on a domain keeps its arcs, so it can widen only within the domain's type.
    let domain = table.domains[attribute].as_ref();
    let wider = wider_type(field.data_type(), values.data_type());
    let Some(wider) = wider.filter(|wider| domain.is_none_or(|domain| *domain.key_type() == key_type(wider))) else {
        return Err(refusal);
    };
    match convert_to(values, &wider, field.name()).and_then(|values| retype(table, attribute, wider).map(|()| values)) {
        Err(Error::DoesNotFit { .. }) => Err(refusal),
        widened => widened,
    }
}

/// Refuses text that a float wouldn't print back, such as `007` or `1.10`, since it may be a key.
fn check_spellings(values: &ArrayRef, to: &DataType, column: &str) -> Result<()> {
    if !value_type(values.data_type()).is_string() || !value_type(to).is_floating() {
        return Ok(());
    }
    let is_respelled =
        |text: &str| text.parse::<f64>().is_ok_and(|x| text != x.to_string() && text != format!("{x:?}"));
    let texts = cast(values, &DataType::Utf8View)?;
    let respelled = texts.as_string_view().iter().position(|text| text.is_some_and(is_respelled));
    respelled.map_or(Ok(()), |row| Err(Error::does_not_fit(column, to, values, row)))
}

fn convert_to(values: &ArrayRef, to: &DataType, column: &str) -> Result<ArrayRef> {
    let (from, into) = (value_type(values.data_type()), value_type(to));
    let is_related = node_type(from, into).is_some()
        || ((from.is_string() || (from.is_nested() && into.is_nested())) && can_cast_types(from, into));
    if !is_related || (*into == DataType::Null && *from != DataType::Null) {
        let nulls = values.logical_nulls();
        if let Some(row) = (0..values.len()).find(|&row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))) {
            return Err(Error::does_not_fit(column, to, values, row));
        }
    }
    convert_exactly(values, to, column)
}

fn retype(table: &mut State, attribute: usize, data_type: DataType) -> Result<()> {
    let field = table.schema.field(attribute);
    if table.domains[attribute].is_none() {
        let (old, mut new) = (&table.segment.columns[attribute], Column::new(data_type.clone()));
        for partition in 0..old.partition_count() {
            let values = convert_exactly(&old.load(partition)?, &data_type, field.name())?;
            new.store(table.runtime.memory(), partition, values)?;
        }
        table.segment.columns[attribute] = new;
    }
    let mut fields = table.schema.fields().to_vec();
    fields[attribute] = Arc::new(
        field.clone().with_nullable(field.is_nullable() || field.data_type().is_null()).with_data_type(data_type),
    );
    table.schema = Arc::new(Schema::new_with_metadata(fields, table.schema.metadata().clone()));
    Ok(())
}
