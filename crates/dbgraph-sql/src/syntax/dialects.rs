//! Clauses that recursive queries from other databases have, and that the parser or the planner lacks.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Expr, LimitClause, Query, Value, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Whitespace};
use dbgraph_store::{Error, Result};

use super::parse::is_significant;

/// Drops the hints that change no row, and refuses with advice the clauses that would.
pub(super) fn even_out(tokens: &mut [TokenWithSpan]) -> Result<()> {
    let significant: Vec<usize> = (0..tokens.len()).filter(|&at| is_significant(&tokens[at])).collect();
    for first in 0..significant.len() {
        // `_` stands for any token.
        let begins = |pattern: &[&str]| {
            let fits = |(&at, &wanted): (&usize, &&str)| match &tokens[at].token {
                _ if wanted == "_" => true,
                Token::Word(word) => word.quote_style.is_none() && word.value.eq_ignore_ascii_case(wanted),
                Token::LParen => wanted == "(",
                Token::RParen => wanted == ")",
                _ => false,
            };
            first + pattern.len() <= significant.len() && significant[first..].iter().zip(pattern).all(fits)
        };
        if begins(&[")", "search", "_", "first"]) {
            return Err(Error::Invalid("SEARCH isn't supported; carry a path or a depth, and order by it".to_owned()));
        } else if begins(&[")", "cycle", "_", "set"]) {
            let advice = "carry the path as a list, and go on only WHERE NOT array_has(path, node)";
            return Err(Error::Invalid(format!("CYCLE isn't supported; {advice}")));
        }
        let hint = match () {
            () if begins(&["as", "materialized", "("]) => 1..2,
            () if begins(&["as", "not", "materialized", "("]) => 1..3,
            () if begins(&["option", "(", "maxrecursion", "_", ")"]) => 0..5,
            () => continue,
        };
        hint.for_each(|offset| tokens[significant[first + offset]].token = Token::Whitespace(Whitespace::Space));
    }
    Ok(())
}

/// Turns each `FETCH FIRST n ROWS ONLY` into `LIMIT n`.
pub(crate) fn fetch_as_limit(query: &mut Query) {
    struct Limits;
    impl VisitorMut for Limits {
        type Break = Infallible;

        fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
            let none = || LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() };
            if query.fetch.as_ref().is_some_and(|fetch| !fetch.with_ties && !fetch.percent)
                && let LimitClause::LimitOffset { limit: limit @ None, .. } =
                    query.limit_clause.get_or_insert_with(none)
            {
                let one = || Expr::value(Value::Number("1".to_owned(), false));
                *limit = query.fetch.take().map(|fetch| fetch.quantity.unwrap_or_else(one));
            }
            ControlFlow::Continue(())
        }
    }
    let ControlFlow::Continue(()) = query.visit(&mut Limits);
}
