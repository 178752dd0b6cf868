//! The functions that turn a number into columns, with what they learn: `scale`, `poly`, `ns` and `bs`.

use std::sync::Arc;

use anyhow::Result;

use super::arguments::{fixed, matched};
use super::binder::Binder;
use super::learn;
use super::spline::Spline;
use super::value::{Constant, Eval, Value};
use crate::base::limits;
use crate::formula::{Argument, Expr};
use crate::input::{Numbers, Table};

fn numbered(count: usize) -> Vec<String> {
    (1..=count).map(|number| number.to_string()).collect()
}

/// The monic orthogonal polynomials at `x` from degree 1 on. `terms` holds, degree by degree from 0,
/// the polynomial's sum of squares and its weighted mean of `x`.
fn orthogonal(terms: &[f64], x: f64) -> impl Iterator<Item = f64> {
    let (mut before, mut current, mut squares_before) = (0.0, 1.0, 1.0);
    terms.as_chunks::<2>().0.iter().map(move |&[squares, centre]| {
        (before, current) = (current, (x - centre) * current - squares / squares_before * before);
        squares_before = squares;
        current
    })
}

/// A polynomial whose squares grow by less than this share of the first one's is rounding error.
const VANISHED: f64 = 1e-14;

/// Stieltjes' procedure. The last sum of squares stands alone. `None` if the values are too few for the degree.
fn recurrence(table: &Table, x: &Eval<Numbers>, degree: usize) -> Result<Option<Vec<f64>>> {
    let (mean, mut terms) = (learn::mean(table, x)?, Vec::new());
    for _ in 0..=degree {
        let moment =
            learn::weighted_sum(table, x, |x| (orthogonal(&terms, x).last().unwrap_or(1.0).powi(2), x - mean))?;
        terms.extend([moment.weight, mean + moment.sum / moment.weight]);
        // Past the number of distinct values, a polynomial vanishes on all of them.
        if let [.., before, _, squares, _] = terms[..]
            && terms[1].is_finite()
            && !(squares / before > VANISHED * terms[2] / terms[0] && squares.is_finite())
        {
            return Ok(None);
        }
    }
    terms.pop();
    Ok(Some(terms))
}

impl Binder<'_> {
    pub fn scale(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let (x, [_, centre, spread]) = fixed(call, arguments, ["x", "center", "scale"])?;
        let x = self.numbers(x)?;
        // `None` asks for the value from the data.
        let mut setting = |expr: Option<&Expr>, off: f64| -> Result<Option<f64>> {
            let Some(expr) = expr else { return Ok(None) };
            Ok(match self.constants(expr)?.as_slice() {
                [Constant::Logical(on)] => (*on == 0.0).then_some(off),
                [Constant::Number(given)] => Some(*given),
                _ => return Err(expr.span.error("this must be TRUE, FALSE or a number", "give one")),
            })
        };
        let (centre, spread) = (setting(centre, 0.0)?, setting(spread, 1.0)?);
        let learned = self.learn_numbers(call, 2, |table| {
            let centre = centre.map_or_else(|| learn::mean(table, &x), Ok)?;
            let spread = spread.map_or_else(|| learn::spread(table, &x, centre), Ok)?;
            Ok(vec![centre, if spread == 0.0 { f64::NAN } else { spread }])
        })?;
        Ok(Value::Numbers(x.each(move |x| (x - learned[0]) / learned[1])))
    }

    pub fn polynomial(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let ([first, mut degree, raw], mut columns) = matched(call, arguments, ["x", "degree", "raw"], true)?;
        columns.splice(0..0, first);
        if degree.is_none() && columns.len() > 1 && columns[columns.len() - 1].names().next().is_none() {
            degree = columns.pop();
        }
        let (degree, raw) = (degree.map_or(Ok(1), |degree| self.count(degree, 1))?, self.flag(raw, false)?);
        let bases = columns.iter().map(|x| self.powers(call, x, degree, raw)).collect::<Result<Vec<_>>>()?;
        let mut exponents: Vec<Vec<usize>> = vec![Vec::new()];
        for _ in &bases {
            let longer =
                (0..=degree).flat_map(|next| exponents.iter().map(move |so_far| [&so_far[..], &[next]].concat()));
            exponents = longer.filter(|all| all.iter().sum::<usize>() <= degree).collect();
            if exponents.len() > limits::BASIS_COLUMNS + 1 {
                return Err(call
                    .span
                    .error(format!("more than the limit of {} columns", limits::BASIS_COLUMNS), "lower the degree"));
            }
        }
        exponents.remove(0);
        self.reserve_basis(call, exponents.len())?;
        let names =
            exponents.iter().map(|all| all.iter().map(usize::to_string).collect::<Vec<_>>().join(".")).collect();
        let product = |bases: &[Vec<Numbers>], exponents: &[usize]| {
            let factors =
                bases.iter().zip(exponents).filter_map(|(basis, power)| Some(basis[power.checked_sub(1)?].clone()));
            factors.reduce(|a, b| Arc::new(a.iter().zip(&*b).map(|(a, b)| a * b).collect())).unwrap_or_default()
        };
        Ok(Value::Matrix(
            Eval::all(bases).map(move |bases| exponents.iter().map(|all| product(&bases, all)).collect()),
            names,
        ))
    }

    /// A chunk of rows has all of a basis's columns at once, in about three copies.
    fn reserve_basis(&self, call: &Expr, columns: usize) -> Result<()> {
        const ROWS_AT_ONCE: usize = 200_000;
        limits::reserve((3 * columns * self.table.rows().min(ROWS_AT_ONCE)) as f64, &format!("`{call}`"))
    }

    fn powers(&mut self, call: &Expr, x: &Expr, degree: usize, raw: bool) -> Result<Eval<Vec<Numbers>>> {
        let values = self.numbers(x)?;
        if raw {
            return Ok(Eval::all(
                (1..=degree).map(|power| values.clone().each(move |x| x.powf(power as f64))).collect(),
            ));
        }
        let terms = self.learn_numbers(call, 2 * degree + 1, |table| {
            let too_few = || {
                call.span.error(format!("`{x}` has too few distinct values for degree {degree}"), "lower the degree")
            };
            recurrence(table, &values, degree)?.ok_or_else(too_few)
        })?;
        Ok(values.map(move |values| {
            let mut columns = vec![Vec::with_capacity(values.len()); degree];
            let norms: Vec<f64> = terms.iter().step_by(2).skip(1).map(|squares| squares.sqrt()).collect();
            for &x in values.iter() {
                for ((column, value), norm) in columns.iter_mut().zip(orthogonal(&terms, x)).zip(&norms) {
                    column.push(value / norm);
                }
            }
            columns.into_iter().map(Arc::new).collect()
        }))
    }

    pub fn spline(&mut self, call: &Expr, arguments: &[Argument], is_natural: bool) -> Result<Value> {
        let (x, df, knots, degree, intercept, boundary) = if is_natural {
            let (x, [_, df, knots, intercept, ends]) =
                fixed(call, arguments, ["x", "df", "knots", "intercept", "Boundary.knots"])?;
            (x, df, knots, None, intercept, ends)
        } else {
            let parameters = ["x", "df", "knots", "degree", "intercept", "Boundary.knots"];
            let (x, [_, df, knots, degree, intercept, ends]) = fixed(call, arguments, parameters)?;
            (x, df, knots, degree, intercept, ends)
        };
        let (x, intercept) = (self.numbers(x)?, self.flag(intercept, false)?);
        let degree = degree.map_or(Ok(3), |degree| self.count(degree, 1))?;
        let boundary = match boundary {
            Some(boundary) => self.constant_numbers(boundary)?,
            None => self.learn_numbers(call, 2, |table| Ok(learn::range(table, &x)?.into()))?,
        };
        let (low, high) = match boundary[..] {
            [a, b] if a != b && (a - b).is_finite() => (a.min(b), a.max(b)),
            _ => {
                return Err(call
                    .span
                    .error("a spline needs two different boundary knots", "check that the column varies"));
            }
        };
        let inner = match (knots, df) {
            (Some(knots), _) => self.constant_numbers(knots)?,
            (None, None) => Vec::new(),
            (None, Some(df)) => {
                let count =
                    self.count(df, 1)?.saturating_sub(usize::from(intercept) + if is_natural { 1 } else { degree });
                let shares: Vec<f64> = (1..=count).map(|step| step as f64 * (1.0 / (count + 1) as f64)).collect();
                let inside = x.clone().each(move |x| if (low..=high).contains(&x) { x } else { f64::NAN });
                self.learn_numbers(call, count, |table| {
                    learn::quantiles(table, &|_, rows| learn::known(&inside, rows), &shares)
                })?
            }
        };
        if inner.len() > limits::BASIS_COLUMNS || inner.iter().any(|knot| !(low..=high).contains(knot)) {
            let cause = format!(
                "the knots must lie from {low} to {high}, and number at most the limit of {}",
                limits::BASIS_COLUMNS
            );
            return Err(call.span.error(cause, "move them, or widen the range with Boundary.knots"));
        }
        let spline = if is_natural {
            Spline::natural(&inner, [low, high], intercept).ok_or_else(|| {
                call.span.error("the knots of this spline coincide with its ends", "use fewer, or give them")
            })?
        } else {
            Spline::new(&inner, [low, high], degree, intercept)
        };
        self.reserve_basis(call, spline.width())?;
        let names = numbered(spline.width());
        Ok(Value::Matrix(x.map(move |values| spline.columns(&values).into_iter().map(Arc::new).collect()), names))
    }
}
