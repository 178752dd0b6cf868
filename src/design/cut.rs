//! `cut`: a factor of the intervals of a number.

use std::sync::Arc;

use anyhow::Result;

use super::arguments::{fixed, required};
use super::binder::Binder;
use super::learn;
use super::value::{Factor, MISSING_CODE, Value};
use crate::base::number;
use crate::formula::{Argument, Expr};

impl Binder<'_> {
    pub fn cut(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let parameters = ["x", "breaks", "labels", "include.lowest", "right", "dig.lab", "ordered_result"];
        let (x, [_, written, labels, closed, right, digits, ordered]) = fixed(call, arguments, parameters)?;
        let (x, written) = (self.numbers(x)?, required(call, written, "breaks")?);
        let mut breaks = self.constant_numbers(written)?;
        if breaks.len() == 1 {
            let intervals = self.count(written, 2)?;
            let range = self.learn_numbers(call, 2, |table| Ok(learn::range(table, &x)?.into()))?;
            breaks = even_breaks(range[0], range[1], intervals);
        }
        breaks.sort_by(f64::total_cmp);
        if breaks.len() < 2 || breaks.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(written.span.error("the breaks are not distinct", "give at least two different ones"));
        }
        let (closed, right) = (self.flag(closed, false)?, self.flag(right, true)?);
        let levels = interval_labels(&breaks, digits.map_or(Ok(3), |digits| self.count(digits, 1))?, right, closed);
        let code = move |x: f64| {
            let (last, below) = (breaks.len() - 1, breaks.partition_point(|&at| if right { at < x } else { at <= x }));
            match below {
                _ if closed && x == breaks[if right { 0 } else { last }] => {
                    if right {
                        0
                    } else {
                        last as u32 - 1
                    }
                }
                1.. if below <= last => below as u32 - 1,
                _ => MISSING_CODE,
            }
        };
        let mut factor = Factor::new(x.map(move |values| Arc::new(values.iter().map(|&x| code(x)).collect())), levels);
        match labels {
            Some(labels) if matches!(labels.unwrapped().name(), Some("FALSE" | "F")) => {
                return Ok(Value::Numbers(factor.numbers(1.0)));
            }
            Some(labels) => factor = self.relabelled(&factor, labels)?,
            None => {}
        }
        Ok(Value::Factor(Factor { is_ordered: self.flag(ordered, false)?, ..factor }))
    }
}

/// Equal intervals, with the outer ends moved out by a thousandth of the range.
fn even_breaks(low: f64, high: f64, intervals: usize) -> Vec<f64> {
    let margin = [high - low, low.abs(), 1.0].into_iter().find(|&width| width > 0.0).unwrap_or(1.0) / 1000.0;
    let (from, to) = if low == high { (low - margin, high + margin) } else { (low, high) };
    let inner = (1..intervals).map(|step| from + step as f64 * ((to - from) / intervals as f64));
    [low - margin].into_iter().chain(inner).chain([high + margin]).collect()
}

pub fn interval_labels(breaks: &[f64], digits: usize, right: bool, closed: bool) -> Vec<String> {
    let spell = |digits: usize| -> Vec<String> {
        breaks
            .iter()
            .map(|&at| if at == f64::INFINITY { " Inf".to_string() } else { number::general(at, digits) })
            .collect()
    };
    let distinct = (digits..17).map(spell).find(|ends| ends.windows(2).all(|pair| pair[0] != pair[1]));
    let ends = distinct.unwrap_or_else(|| spell(17));
    let label = |at: usize| {
        let open = if !right || (closed && at == 0) { '[' } else { '(' };
        let close = if right || (closed && at + 2 == ends.len()) { ']' } else { ')' };
        format!("{open}{},{}{close}", ends[at], ends[at + 1])
    };
    (0..ends.len() - 1).map(label).collect()
}
