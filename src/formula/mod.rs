//! Formula text to terms. Nothing here sees data.

mod expansion;
mod expr;
mod operator;
mod parse;
mod terms;

pub use expr::{Argument, Expr, Kind, Span};
pub use operator::{Operator, Prefix};
pub use parse::{Formula, parse_equation, parse_expression};
pub use terms::{Catalogue, OFFSET_FLAG, RandomTerm, SmoothTerm, TIME_FLAG, Term, Terms};
