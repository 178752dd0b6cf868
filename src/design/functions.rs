//! What each function of a formula does, and in full those that work on plain numbers.

use std::sync::Arc;

use anyhow::Result;

use super::arguments::{fixed, matched, required};
use super::binder::Binder;
use super::elementary::Differentiable;
use super::givens::Learned;
use super::learn;
use super::levels::coded;
use super::lookup::Matching;
use super::operators::{combined, mapped};
use super::value::{Constant, Eval, Value};
use crate::base::number;
use crate::formula::{Argument, Elementary, Expr, Function, Statistic};
use crate::input::{Labels, Numbers, Type, iso_date};

impl Binder<'_> {
    pub fn call(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let only = || fixed(call, arguments, ["x"]).map(|(x, _)| x);
        match call.known_function()? {
            Function::AsIs => self.bind(only()?),
            Function::Offset => self.numbers(only()?).map(Value::Numbers),
            Function::Elementary(Elementary::Log) => match fixed(call, arguments, ["x", "base"])? {
                (x, [_, None]) => self.apply(x, f64::ln),
                (x, [_, Some(base)]) => match self.constant_number(base)? {
                    2.0 => self.apply(x, f64::log2),
                    10.0 => self.apply(x, f64::log10),
                    base => self.apply(x, move |x| x.ln() / base.ln()),
                },
            },
            Function::Elementary(function) => self.apply(only()?, Differentiable::from(function).value),
            Function::Round => {
                let (x, [_, digits]) = fixed(call, arguments, ["x", "digits"])?;
                let digits = digits.map_or(Ok(0.0), |digits| self.constant_number(digits))?.clamp(-300.0, 300.0);
                self.apply(x, move |x| number::round(x, digits as i32))
            }
            Function::Extremes { is_max } => self.extremes(call, arguments, is_max),
            Function::IfElse => self.choice(call, arguments),
            Function::IsNa => {
                self.plain(only()?)?.missingness().map(Value::Logical).ok_or_else(|| self.not_numeric(call))
            }
            Function::Concatenate => {
                let lists = arguments.iter().map(|argument| self.constants(&argument.value));
                Ok(Value::Constants(lists.collect::<Result<Vec<_>>>()?.concat()))
            }
            Function::Sequence => match fixed(call, arguments, ["from", "to", "by", "length.out"])? {
                (from, [_, to, by, None]) => self.sequence(call, from, required(call, to, "to")?, by),
                (from, [_, to, by, Some(length)]) => self.sequence_of_length(call, from, [to, by], length),
            },
            Function::Statistic(statistic) => self.statistic(call, arguments, statistic),
            Function::Numeric { is_whole } => {
                let numbers = self.as_numbers(only()?, true)?;
                Ok(Value::Numbers(if is_whole { numbers.each(f64::trunc) } else { numbers }))
            }
            Function::Rank => self.rank(call, arguments),
            Function::Text(function) => self.text_function(call, arguments, function),
            Function::Date => match self.plain(only()?)? {
                Value::Constants(texts) => {
                    let days =
                        texts.iter().map(|text| iso_date(&text.label()?).map(Constant::Number)).collect::<Option<_>>();
                    days.map(Value::Constants)
                        .ok_or_else(|| call.span.error("this is not a date", "write it as \"2024-03-15\""))
                }
                other => mapped(&other, f64::floor).ok_or_else(|| self.not_numeric(call)),
            },
            Function::Columns => self.side_by_side(call, arguments),
            Function::Scale => self.scale(call, arguments),
            Function::Polynomial => self.polynomial(call, arguments),
            Function::Spline { is_natural } => self.spline(call, arguments, is_natural),
            Function::Cut => self.cut(call, arguments),
            Function::Relevel => self.relevel(call, arguments),
            Function::Contrasts => self.with_contrasts(call, arguments),
            Function::Combination(combination) => self.combination(call, arguments, combination),
            Function::Strata => self.strata(call, arguments),
            Function::Matrix => Err(call
                .span
                .error("matrix() serves only as the contrasts of C()", "for several columns, write cbind(a, b)")),
            Function::Smooth(_) => {
                Err(call.span.error("a smooth is a term, and no value", "add it to the other terms with +"))
            }
            Function::Factor { is_ordered } => self.declared_factor(call, arguments, is_ordered),
        }
    }

    /// A factor gives the places of its levels, and a column of text is one. If it `reads_text`, other text gives the
    /// numbers that it spells, which it did not in version 1.
    fn as_numbers(&mut self, x: &Expr, reads_text: bool) -> Result<Eval<Numbers>> {
        if let Some(codes) = self.codes_of_labels(x)? {
            return Ok(codes);
        }
        Ok(match self.bind(x)? {
            Value::Factor(factor) => factor.numbers(1.0),
            Value::Text(cells) if reads_text && self.column(x).is_none() && !self.is_version_1 => {
                let number = |cell: Option<&str>| cell.and_then(|cell| cell.trim().parse().ok()).unwrap_or(f64::NAN);
                cells.map(move |cells| Arc::new(cells.map(number)))
            }
            Value::Text(_) => self.factor(x)?.numbers(1.0),
            other => other.numbers().ok_or_else(|| self.not_numeric(x))?,
        })
    }

    /// The rank among the values that were learned. One that is new lies between its neighbours.
    fn rank(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let (x, [_, ties]) = fixed(call, arguments, ["x", "ties.method"])?;
        let x = if self.column(x).is_some_and(|(_, input)| input.kind == Type::Number) {
            self.numbers(x)?
        } else {
            self.as_numbers(x, false)?
        };
        let method = ties.map(|ties| self.constant_labels(ties)).transpose()?.map(|words| words.concat());
        // The share of the way from the first of some ties to the last.
        let share = match method.as_deref() {
            None | Some("average") => 0.5,
            Some("min") => 0.0,
            Some("max") => 1.0,
            Some(_) => {
                let cause = "ties must not be broken by the order of the rows, or by chance";
                return Err(call.span.error(cause, "use ties.method = \"average\", \"min\" or \"max\""));
            }
        };
        let learned = self.learn_list(call, |table| learn::running_counts(table, &x))?;
        Ok(Value::Numbers(x.each(move |x| {
            let steps = learned.as_chunks::<2>().0;
            let count_before = |step: usize| step.checked_sub(1).map_or(0.0, |last| steps[last][1]);
            let first = count_before(steps.partition_point(|step| step[0] < x)) + 1.0;
            let last = count_before(steps.partition_point(|step| step[0] <= x));
            if x.is_nan() { x } else { first + share * (last - first) }
        })))
    }

    /// The numbers under the labels of a Stata or SPSS column. Its record starts with numbers, as no other text's does.
    fn codes_of_labels(&mut self, x: &Expr) -> Result<Option<Eval<Numbers>>> {
        let Some((column, _)) = self.column(x).filter(|(_, input)| input.kind == Type::Text) else { return Ok(None) };
        let info = &self.table.columns[column];
        let count = match self.learned.front() {
            Some(Learned::Numbers(codes)) if self.is_replay => codes.len(),
            _ if self.is_replay || info.codes.is_empty() => return Ok(None),
            _ => info.codes.len(),
        };
        let codes = self.learn_numbers(x, count, |_| Ok(info.codes.clone()))?;
        let labels = self.learn_levels(x, |_| Ok(info.order.clone()))?;
        let cells = Eval::labels_of(column);
        let places = coded(cells, labels, Matching::Spelling, Some(x.to_string())).numbers(0.0);
        Ok(Some(places.map(move |places| {
            let code =
                |place: &f64| codes.get(*place as usize).copied().filter(|_| !place.is_nan()).unwrap_or(f64::NAN);
            Arc::new(places.iter().map(code).collect())
        })))
    }

    fn apply(&mut self, x: &Expr, function: impl Fn(f64) -> f64 + Copy + Send + Sync + 'static) -> Result<Value> {
        mapped(&self.plain(x)?, function).ok_or_else(|| self.not_numeric(x))
    }

    fn extremes(&mut self, call: &Expr, arguments: &[Argument], is_max: bool) -> Result<Value> {
        let ([skip], values) = matched(call, arguments, ["na.rm"], true)?;
        let pick: fn(f64, f64) -> f64 = match (is_max, self.flag(skip, false)?) {
            (true, true) => f64::max,
            (false, true) => f64::min,
            (true, false) => |a, b| if a.is_nan() || a > b { a } else { b },
            (false, false) => |a, b| if a.is_nan() || a < b { a } else { b },
        };
        let first = self.apply(values[0], |x| x)?;
        values[1..].iter().try_fold(first, |best, next| {
            combined(&best, &self.plain(next)?, pick).ok_or_else(|| self.not_numeric(next))
        })
    }

    fn choice(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let (test, [_, yes, no]) = fixed(call, arguments, ["test", "yes", "no"])?;
        let test = self.numbers(test)?;
        let (yes, no) = (self.plain(required(call, yes, "yes")?)?, self.plain(required(call, no, "no")?)?);
        if let Some((a, b)) = yes.numbers().zip(no.numbers()) {
            let chosen = test.zip(a.zip(b)).map(|(test, (a, b))| {
                let pick = |(row, &test): (usize, &f64)| {
                    if test == 0.0 {
                        b[row]
                    } else if test.is_nan() {
                        test
                    } else {
                        a[row]
                    }
                };
                Arc::new(test.iter().enumerate().map(pick).collect())
            });
            return Ok(if yes.is_logical() && no.is_logical() {
                Value::Logical(chosen)
            } else {
                Value::Numbers(chosen)
            });
        }
        let (a, b) = yes
            .labels()
            .zip(no.labels())
            .ok_or_else(|| call.span.error("each branch must be one column or one value", "simplify it"))?;
        Ok(Value::Text(test.zip(a.zip(b)).map(|(test, (a, b))| {
            let after_a = 1 + a.entries().len() as u32;
            let pick = |(row, &test): (usize, &f64)| {
                if test == 0.0 {
                    after_a + b.codes[row]
                } else if test.is_nan() {
                    0
                } else {
                    1 + a.codes[row]
                }
            };
            let entries = [None].into_iter().chain(a.entries()).chain(b.entries());
            Arc::new(Labels::new(entries, Arc::new(test.iter().enumerate().map(pick).collect())))
        })))
    }

    /// A summary of a whole column, which leaves missing values out.
    fn statistic(&mut self, call: &Expr, arguments: &[Argument], statistic: Statistic) -> Result<Value> {
        let function = call.function_name().unwrap_or_default();
        let (x, shares) = if statistic == Statistic::Quantiles {
            let (x, [_, shares, _]) = fixed(call, arguments, ["x", "probs", "na.rm"])?;
            (x, shares.map_or(Ok(vec![0.0, 0.25, 0.5, 0.75, 1.0]), |shares| self.constant_numbers(shares))?)
        } else {
            let ([named, _], mut values) = matched(call, arguments, ["x", "na.rm"], true)?;
            values.extend(named);
            if let Some(extra) = values.get(1) {
                return Err(extra.span.error(
                    format!("{function}() summarises one column"),
                    "to compare row by row, use pmin() or pmax()",
                ));
            }
            (values[0], vec![0.5])
        };
        if shares.iter().any(|share| !(0.0..=1.0).contains(share)) {
            return Err(call.span.error("probabilities lie between 0 and 1", "write them as in c(0.25, 0.75)"));
        }
        let x = self.numbers(x)?;
        let learned = self.learn_numbers(call, shares.len(), |table| match statistic {
            Statistic::Total => Ok(vec![learn::weighted_sum(table, &x, |x| (1.0, x))?.sum]),
            Statistic::Mean => Ok(vec![learn::mean(table, &x)?]),
            Statistic::StdDev => Ok(vec![learn::spread(table, &x, learn::mean(table, &x)?)?]),
            Statistic::Variance => Ok(vec![learn::spread(table, &x, learn::mean(table, &x)?)?.powi(2)]),
            Statistic::Least => Ok(vec![learn::range(table, &x)?[0]]),
            Statistic::Greatest => Ok(vec![learn::range(table, &x)?[1]]),
            Statistic::Median | Statistic::Quantiles => {
                learn::quantiles(table, &|_, rows| learn::known(&x, rows), &shares)
            }
        })?;
        Ok(Value::Constants(learned.into_iter().map(Constant::Number).collect()))
    }

    fn side_by_side(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        if arguments.is_empty() {
            return Err(call.span.error("cbind() needs columns", "write cbind(successes, failures)"));
        }
        let columns = arguments.iter().map(|argument| self.numbers(&argument.value)).collect::<Result<_>>()?;
        let name =
            |argument: &Argument| argument.name.as_deref().or(argument.value.name()).unwrap_or_default().to_string();
        let mut names: Vec<String> = arguments.iter().map(name).collect();
        if names.iter().all(String::is_empty) {
            names = (1..=names.len()).map(|number| number.to_string()).collect();
        }
        Ok(Value::Matrix(Eval::all(columns), names))
    }
}
