//! The shape that a file's objects share. Its depth is bounded by the limit on nesting.

use std::borrow::Cow;

use hashbrown::HashMap;

use super::records::{Json, Members};
use crate::error::quoted;
use crate::read::columns::foresee;
use crate::read::value::Profile;
use crate::{ColumnType, DecimalMark, Error, ReadOptions, Result, limits};

/// One place in the shape: a column, a member of an object in it, or the items of a list.
pub struct Node {
    pub name: String,
    pub form: Form,
    /// What its plain values have in common.
    pub profile: Profile,
    /// The last object that had it as a member.
    last_object: u64,
}

pub enum Form {
    /// A column that wasn't asked for.
    Ignored,
    /// Only nulls have been seen.
    Unknown,
    Plain,
    List(usize),
    Object(Fields),
}

/// The members of an object, as positions in [`Tree::nodes`].
#[derive(Default)]
pub struct Fields {
    pub order: Vec<usize>,
    pub by_name: HashMap<String, usize>,
}

#[derive(Default)]
pub struct Tree {
    pub nodes: Vec<Node>,
    pub columns: Fields,
    objects: u64,
}

/// Receives each plain value: its node, its text, and whether it was a string.
pub type Visit<'a> = dyn FnMut(usize, &mut Profile, &[u8], bool) -> Result<()> + 'a;

impl Tree {
    /// Grows the shape to hold a row, and visits the row's values.
    pub fn walk(&mut self, row: Members, options: &ReadOptions, visit: &mut Visit) -> Result<()> {
        let mut columns = std::mem::take(&mut self.columns);
        self.walk_object(&mut columns, row, true, options, visit)?;
        self.columns = columns;
        Ok(())
    }

    fn add(&mut self, name: &str, read_as: Option<Option<ColumnType>>) -> Result<usize> {
        if self.nodes.len() == limits::COLUMNS {
            return Err(limits::too_many_columns());
        }
        let form = if read_as.is_some() { Form::Unknown } else { Form::Ignored };
        self.nodes.push(Node { name: name.to_owned(), form, profile: Profile::new(read_as.flatten()), last_object: 0 });
        Ok(self.nodes.len() - 1)
    }

    fn walk_object(
        &mut self,
        fields: &mut Fields,
        members: Members,
        top: bool,
        options: &ReadOptions,
        visit: &mut Visit,
    ) -> Result<()> {
        self.objects += 1;
        let object = self.objects;
        for (name, raw) in members.0 {
            let node = match fields.by_name.get(&*name) {
                Some(&node) => node,
                None => {
                    let node = self.add(&name, if top { foresee(&name, options) } else { Some(None) })?;
                    fields.order.push(node);
                    fields.by_name.insert(name.into_owned(), node);
                    node
                }
            };
            if std::mem::replace(&mut self.nodes[node].last_object, object) == object {
                return Err(Error::content(format!(
                    "an object has the member {} twice",
                    quoted(&self.nodes[node].name)
                )));
            }
            if !matches!(self.nodes[node].form, Form::Ignored) {
                self.walk_value(node, Json::open(raw)?, options, visit)?;
            }
        }
        Ok(())
    }

    fn walk_value(&mut self, node: usize, value: Json, options: &ReadOptions, visit: &mut Visit) -> Result<()> {
        let form = std::mem::replace(&mut self.nodes[node].form, Form::Unknown);
        self.nodes[node].form = match (form, value) {
            (form, Json::Null) => form,
            (Form::Unknown | Form::Plain, value @ (Json::Literal(_) | Json::Text(_))) => {
                let profile = &mut self.nodes[node].profile;
                if let Some(cell) = cell(&value, profile.column_type(), options) {
                    visit(node, profile, cell.as_bytes(), matches!(value, Json::Text(_)))?;
                }
                Form::Plain
            }
            (form @ (Form::Unknown | Form::List(_)), Json::List(items)) => {
                let item = match form {
                    Form::List(item) => item,
                    _ => self.add(&self.nodes[node].name.clone(), Some(self.nodes[node].profile.column_type()))?,
                };
                items.into_iter().try_for_each(|raw| self.walk_value(item, Json::open(raw)?, options, visit))?;
                Form::List(item)
            }
            (form @ (Form::Unknown | Form::Object(_)), Json::Object(members)) => {
                let mut fields = if let Form::Object(fields) = form { fields } else { Fields::default() };
                self.walk_object(&mut fields, members, false, options, visit)?;
                Form::Object(fields)
            }
            (form, _) => {
                let earlier = match form {
                    Form::List(_) => "a list",
                    Form::Object(_) => "an object",
                    _ => "a plain value",
                };
                return Err(Error::content(format!(
                    "{} was {earlier} in earlier rows, but isn't here",
                    quoted(&self.nodes[node].name)
                )));
            }
        };
        Ok(())
    }
}

/// Whether a column reads numbers out of strings.
pub fn is_numeric(column_type: Option<ColumnType>) -> bool {
    matches!(column_type, Some(ColumnType::Number | ColumnType::Decimal))
}

/// The text of a plain value, unless it is NULL. JSON has a null of its own, so an empty string is a value.
pub fn cell<'a>(value: &'a Json, column_type: Option<ColumnType>, options: &ReadOptions) -> Option<Cow<'a, str>> {
    let text = match value {
        Json::Literal(text) if options.decimal == Some(DecimalMark::Comma) && is_numeric(column_type) => {
            Cow::Owned(text.replace('.', ","))
        }
        Json::Literal(text) => Cow::Borrowed(*text),
        Json::Text(text) if options.trims() => Cow::Borrowed(text.trim()),
        Json::Text(text) => Cow::Borrowed(&**text),
        _ => return None,
    };
    // An empty end is a missing one, as in any other text file.
    let is_null = if text.is_empty() { column_type == Some(ColumnType::Key) } else { options.is_null(text.as_bytes()) };
    (!is_null).then_some(text)
}
