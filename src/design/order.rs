//! `<`, `<=`, `>` and `>=` between factors whose order was chosen.

use anyhow::Result;

use super::binder::Binder;
use super::learn;
use super::levels::coded;
use super::lookup::{Lookup, Matching};
use super::value::{Constant, Eval, Value};
use crate::base::error::suggestion;
use crate::base::text::{list, quoted};
use crate::formula::Expr;
use crate::input::{Numbers, Type};

fn is_subsequence(part: &[String], whole: &[String]) -> bool {
    let mut rest = whole.iter();
    part.iter().all(|level| rest.any(|other| other == level))
}

impl Binder<'_> {
    /// The order that a flag, the file or a function gave, and else nothing. A baseline is no order.
    fn chosen_order(&mut self, expr: &Expr, value: &Value) -> Result<Vec<String>> {
        if matches!(value, Value::Constants(_)) {
            return Ok(Vec::new());
        }
        self.learn_levels(expr, |binder| {
            Ok(match (binder.column(expr), value) {
                (Some((column, input)), _) if input.kind == Type::Text => {
                    let (given, _) = binder.options.order_of(binder.table, column);
                    given.unwrap_or(&binder.table.columns[column].order).to_vec()
                }
                (_, Value::Factor(factor)) if !factor.is_alphabetical => factor.levels.to_vec(),
                _ => Vec::new(),
            })
        })
    }

    fn ranks_in(&self, order: &[String], expr: &Expr, value: &Value) -> Result<Eval<Numbers>> {
        let labels =
            value.labels().ok_or_else(|| expr.span.error("this cannot be compared", "give one column or one value"))?;
        let name = expr.to_string();
        let lookup = Lookup::new(order, Matching::Value);
        let present = if self.is_replay { Vec::new() } else { learn::distinct(self.table, &labels, &name)? };
        if let Some(stranger) = present.iter().filter(|label| lookup.find(label).is_none()).min() {
            let cause = format!("there is no such level as {} in the order that it is compared by", quoted(stranger));
            return Err(expr.span.error(cause, suggestion(stranger, order, "levels")));
        }
        Ok(coded(labels, order.to_vec(), Matching::Value, (!self.is_lenient).then_some(name)).numbers(0.0))
    }

    /// The ranks of both sides, if either has an order. The order is recorded, so that a prediction compares alike.
    pub fn ranks(&mut self, whole: &Expr, sides: [(&Expr, &Value); 2]) -> Result<Option<[Eval<Numbers>; 2]>> {
        let [(left, a), (right, b)] = sides;
        if self.is_version_1 {
            return self.ranks_of_version_1(left, b);
        }
        let mut orders = [self.chosen_order(left, a)?, self.chosen_order(right, b)?];
        orders.sort_by_key(Vec::len);
        let [shorter, order] = orders;
        if !is_subsequence(&shorter, &order) {
            let cause =
                format!("the two sides have different orders: {} against {}", list(&shorter, 8), list(&order, 8));
            return Err(whole.span.error(cause, "give both the same --levels"));
        }
        if order.is_empty() {
            return Ok(None);
        }
        Ok(Some([self.ranks_in(&order, left, a)?, self.ranks_in(&order, right, b)?]))
    }

    /// Version 1 went by the order only for a factor against a constant, and then recorded that factor's levels.
    fn ranks_of_version_1(&mut self, left: &Expr, right: &Value) -> Result<Option<[Eval<Numbers>; 2]>> {
        let Value::Constants(constants) = right else { return Ok(None) };
        let Value::Factor(factor) = self.bind(left)? else { return Ok(None) };
        let label = constants.first().and_then(Constant::label);
        let rank = factor.levels.iter().position(|level| Some(level) == label.as_ref());
        Ok(rank.and_then(|rank| Some([factor.numbers(0.0), Value::number(rank as f64).numbers()?])))
    }
}
