//! Gives every item of a select list, and every subquery in a join, a name of its own.
//!
//! DataFusion refuses a list in which two items get one name, such as `1, 1` or `id, CAST(id AS TEXT)`. Here an
//! expression is named by its text, and a name that is taken gets a suffix: `id`, `id_1`.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Query, Select, SelectItem, SelectItemQualifiedWildcardKind, TableAlias, TableFactor, TableWithJoins,
    VisitMut, VisitorMut,
};

use super::exact;

pub(crate) fn label_columns(query: &mut Query) {
    let ControlFlow::Continue(()) = query.visit(&mut Labeller);
}

struct Labeller;

impl VisitorMut for Labeller {
    type Break = Infallible;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        name_subqueries(select);
        let mut names = Names::default();
        for item in &select.projection {
            match item {
                SelectItem::Wildcard(options) if options.opt_exclude.is_none() && options.opt_except.is_none() => {
                    names.wildcards.push(None);
                }
                SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(table), options)
                    if options.opt_exclude.is_none() && options.opt_except.is_none() =>
                {
                    names
                        .wildcards
                        .push(table.0.last().and_then(|part| part.as_ident()).map(|t| t.value.to_lowercase()));
                }
                _ => {}
            }
        }
        // Aliases go first, as other clauses may refer to them.
        for item in &mut select.projection {
            if let SelectItem::ExprWithAlias { alias, .. } = item {
                if alias.quote_style.is_none() || !names.quoted.insert(alias.value.clone()) {
                    alias.value = names.fresh(&alias.value);
                } else {
                    names.taken.insert(alias.value.to_lowercase());
                }
            }
        }
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && let Some(label) = names.label(expr)
            {
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: exact(label) };
            }
        }
        ControlFlow::Continue(())
    }
}

/// Without an alias, a subquery's columns would keep the names of its tables, and clash with those beside it.
fn name_subqueries(select: &mut Select) {
    let mut relations = Vec::new();
    for TableWithJoins { relation, joins } in &mut select.from {
        relations.push(relation);
        relations.extend(joins.iter_mut().map(|join| &mut join.relation));
    }
    let is_join = relations.len() > 1;
    for (position, relation) in relations.into_iter().enumerate().filter(|_| is_join) {
        if let TableFactor::Derived { alias: alias @ None, .. } = relation {
            let name = exact(format!("subquery_{}", position + 1));
            *alias = Some(TableAlias { explicit: true, name, columns: Vec::new(), at: None });
        }
    }
}

/// The names in one select list, in lower case but for `quoted`.
#[derive(Default)]
struct Names {
    taken: HashSet<String>,
    quoted: HashSet<String>,
    /// The plain columns, each with the tables that it was taken from and its spelling there.
    columns: HashMap<String, Vec<(Option<String>, String)>>,
    wildcards: Vec<Option<String>>,
}

impl Names {
    /// The alias that `expr` needs, if any.
    fn label(&mut self, expr: &Expr) -> Option<String> {
        let (table, column) = match expr {
            Expr::Nested(inner) => return self.label(inner),
            Expr::Identifier(column) => (None, column),
            Expr::CompoundIdentifier(parts) => {
                (parts.iter().nth_back(1).map(|t| t.value.to_lowercase()), parts.last()?)
            }
            // A struct unnests into several columns.
            Expr::Function(call) if call.name.to_string().eq_ignore_ascii_case("unnest") => return None,
            other => return Some(self.fresh(&other.to_string())),
        };
        let key = column.value.to_lowercase();
        let may_be_same = |other: &Option<String>| table.is_none() || other.is_none() || *other == table;
        let is_twin = |spelling: &String| column.quote_style.is_some() && *spelling != column.value;
        let earlier = self.columns.entry(key.clone()).or_default();
        let clashes = self.taken.contains(&key)
            || earlier.iter().any(|(table, spelling)| may_be_same(table) && !is_twin(spelling))
            || self.wildcards.iter().any(|wildcard| wildcard.is_none() || (table.is_some() && *wildcard == table));
        earlier.push((table, column.value.clone()));
        clashes.then(|| self.suffixed(&column.value))
    }

    fn fresh(&mut self, name: &str) -> String {
        if self.taken.insert(name.to_lowercase()) { name.to_owned() } else { self.suffixed(name) }
    }

    fn suffixed(&mut self, name: &str) -> String {
        let mut number = 1;
        loop {
            let candidate = format!("{name}_{number}");
            let key = candidate.to_lowercase();
            if !self.columns.contains_key(&key) && self.taken.insert(key) {
                return candidate;
            }
            number += 1;
        }
    }
}
