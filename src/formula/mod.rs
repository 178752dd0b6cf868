//! Formula text to terms. Nothing here sees data.

mod expansion;
mod expr;
mod function;
mod operator;
mod parse;
mod terms;

pub use expr::{Argument, Expr, Kind};
#[cfg(test)]
pub use function::FUNCTIONS;
pub use function::{Combination, Elementary, Function, SmoothCall, Statistic, TextFunction};
pub use operator::{Operator, Prefix};
pub use parse::{Formula, parse_equation, parse_expression};
pub use terms::{Catalogue, RandomTerm, SmoothTerm, Term, Terms};
