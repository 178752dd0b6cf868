//! Matches a call's arguments to parameters as R does, and reads those that must be constants.

use anyhow::Result;

use super::binder::Binder;
use super::value::{Constant, Value};
use crate::base::error::suggestion;
use crate::base::limits;
use crate::formula::{Argument, Expr};

/// By full name, then by the start of a name, then by position. With `takes_more`, the unnamed arguments
/// are returned apart instead.
pub fn matched<'a, const N: usize>(
    call: &Expr,
    arguments: &'a [Argument],
    parameters: [&str; N],
    takes_more: bool,
) -> Result<([Option<&'a Expr>; N], Vec<&'a Expr>)> {
    let function = call.function_name().unwrap_or_default();
    let mut slots = [None; N];
    for (name, value) in arguments.iter().filter_map(|argument| Some((argument.name.as_ref()?, &argument.value))) {
        let starting: Vec<usize> = (0..N).filter(|&at| parameters[at].starts_with(name.as_str())).collect();
        let exact = parameters.iter().position(|parameter| parameter == name);
        let Some(at) = exact.or((starting.len() == 1).then(|| starting[0])) else {
            let remedy =
                if N == 0 { "leave the name out".to_string() } else { suggestion(name, &parameters, "arguments") };
            return Err(value.span.error(format!("{function}() has no argument `{name}`"), remedy));
        };
        if slots[at].replace(value).is_some() {
            return Err(value.span.error(format!("`{name}` is given twice"), "give it once"));
        }
    }
    let mut unnamed = arguments.iter().filter(|argument| argument.name.is_none()).map(|argument| &argument.value);
    if !takes_more {
        for slot in slots.iter_mut().filter(|slot| slot.is_none()) {
            *slot = unnamed.next();
        }
    }
    let more: Vec<&Expr> = unnamed.collect();
    let usage = format!("write {function}({})", if takes_more { "a, b, …".to_string() } else { parameters.join(", ") });
    match more.first() {
        Some(extra) if !takes_more => Err(extra.span.error(format!("too many arguments for {function}()"), usage)),
        None if (takes_more && parameters.first() != Some(&"x")) || slots[0].is_none() => {
            Err(call.span.error(format!("{function}() needs an argument"), usage))
        }
        _ => Ok((slots, more)),
    }
}

/// The first argument, which is required, and all of them.
pub fn fixed<'a, const N: usize>(
    call: &Expr,
    arguments: &'a [Argument],
    parameters: [&str; N],
) -> Result<(&'a Expr, [Option<&'a Expr>; N])> {
    let (slots, _) = matched(call, arguments, parameters, false)?;
    Ok((slots[0].expect("`matched` requires the first argument"), slots))
}

pub fn required<'a>(call: &Expr, argument: Option<&'a Expr>, name: &str) -> Result<&'a Expr> {
    argument.ok_or_else(|| call.span.error(format!("`{name}` is not given"), format!("add the argument {name} = …")))
}

impl Binder<'_> {
    pub fn constants(&mut self, expr: &Expr) -> Result<Vec<Constant>> {
        match self.bind(expr)? {
            Value::Constants(constants) => Ok(constants),
            _ => Err(expr
                .span
                .error("this must be a constant, not a column", "write a value, or a list such as c(1, 2)")),
        }
    }

    pub fn constant_numbers(&mut self, expr: &Expr) -> Result<Vec<f64>> {
        let numbers = self
            .constants(expr)?
            .iter()
            .map(|constant| constant.number().filter(|it| !it.is_nan()))
            .collect::<Option<_>>();
        numbers.ok_or_else(|| expr.span.error("this must be numeric", "write a number, or a list such as c(1, 2)"))
    }

    pub fn constant_labels(&mut self, expr: &Expr) -> Result<Vec<String>> {
        Ok(self.constants(expr)?.iter().filter_map(Constant::label).collect())
    }

    pub fn constant_number(&mut self, expr: &Expr) -> Result<f64> {
        match self.constant_numbers(expr)?.as_slice() {
            [number] => Ok(*number),
            _ => Err(expr.span.error("this must be a single number", "give one")),
        }
    }

    /// A degree, or a number of columns or intervals.
    pub fn count(&mut self, expr: &Expr, least: usize) -> Result<usize> {
        let (count, most) = (self.constant_number(expr)?, limits::BASIS_COLUMNS);
        if count.fract() != 0.0 || count < least as f64 || count > most as f64 {
            return Err(expr
                .span
                .error(format!("this must be a whole number from {least} up to the limit of {most}"), "give one"));
        }
        Ok(count as usize)
    }

    pub fn flag(&mut self, expr: Option<&Expr>, default: bool) -> Result<bool> {
        expr.map_or(Ok(default), |expr| Ok(self.constant_number(expr)? != 0.0))
    }
}
