//! The functions that make text: `as.character`, `tolower`, `toupper`, `trimws`, `substr` and `paste`.

use std::sync::Arc;

use anyhow::Result;

use super::arguments::{fixed, matched, required};
use super::binder::Binder;
use super::levels::distinct_rows;
use super::value::{Eval, Value};
use crate::formula::{Argument, Expr, TextFunction};
use crate::input::Labels;

impl Binder<'_> {
    pub fn text_function(&mut self, call: &Expr, arguments: &[Argument], function: TextFunction) -> Result<Value> {
        match function {
            TextFunction::Whole(change) => self.each_cell(fixed(call, arguments, ["x"])?.0, change),
            TextFunction::Trim => {
                let (x, [_, side]) = fixed(call, arguments, ["x", "which"])?;
                let trim = match self.word(side, "both")?.as_str() {
                    "both" => str::trim,
                    "left" => str::trim_start,
                    "right" => str::trim_end,
                    _ => return Err(call.span.error("there is no such side", "use \"both\", \"left\" or \"right\"")),
                };
                self.each_cell(x, move |cell| trim(cell).to_string())
            }
            TextFunction::Substring => {
                let (x, [_, start, stop]) = fixed(call, arguments, ["x", "start", "stop"])?;
                let start = (self.constant_number(required(call, start, "start")?)? as usize).max(1);
                let stop = self.constant_number(required(call, stop, "stop")?)? as usize;
                self.each_cell(x, move |cell| cell.chars().take(stop).skip(start - 1).collect())
            }
            TextFunction::Paste(usual) => {
                let ([separator], pieces) = matched(call, arguments, ["sep"], true)?;
                let separator = self.word(separator, usual)?;
                let pieces = pieces.into_iter().map(|piece| self.cells(piece)).collect::<Result<_>>()?;
                Ok(Value::Text(Eval::all(pieces).map(move |pieces| Arc::new(pasted(&pieces, &separator)))))
            }
        }
    }

    /// An argument that is one string.
    pub fn word(&mut self, expr: Option<&Expr>, default: &str) -> Result<String> {
        let Some(expr) = expr else { return Ok(default.to_string()) };
        match self.constant_labels(expr)?.as_slice() {
            [word] => Ok(word.clone()),
            _ => Err(expr.span.error("this must be a single string", "give one, in quotes")),
        }
    }

    /// A column as the data spell it, or any other value as text.
    pub fn cells(&mut self, x: &Expr) -> Result<Eval<Arc<Labels>>> {
        match self.column(x) {
            Some((column, _)) => {
                self.read_as_text.push(column);
                Ok(Eval::labels_of(column))
            }
            None => self
                .bind(x)?
                .labels()
                .ok_or_else(|| x.span.error("this cannot be text", "give one column or one value")),
        }
    }

    fn each_cell(&mut self, x: &Expr, change: impl Fn(&str) -> String + Send + Sync + 'static) -> Result<Value> {
        let changed =
            move |cells: Arc<Labels>| Labels::new(cells.entries().map(|cell| cell.map(&change)), cells.codes.clone());
        Ok(Value::Text(self.cells(x)?.map(changed).map(Arc::new)))
    }
}

/// As in R, a missing piece is written `NA`.
fn pasted(pieces: &[Arc<Labels>], separator: &str) -> Labels {
    let (codes, first_rows) = distinct_rows(&Vec::from_iter(pieces.iter().map(|piece| piece.codes.clone())));
    let label = |row: usize| Vec::from_iter(pieces.iter().map(|piece| piece.cell(row).unwrap_or("NA"))).join(separator);
    Labels::new(first_rows.into_iter().map(label).map(Some), codes)
}
