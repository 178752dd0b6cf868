//! The syntax tree, which remembers where each node was written and prints itself as R would.

use std::fmt::{self, Display};
use std::sync::Arc;

use unicode_width::UnicodeWidthStr;

use super::function::{Function, remedy_for};
use super::operator::{Operator, Prefix};
use crate::base::error::refusal;
use crate::base::{number, text};

#[derive(Clone, Debug)]
pub struct Span {
    pub source: Arc<str>,
    pub start: usize,
    pub end: usize,
}

impl Span {
    pub fn text(&self) -> &str {
        &self.source[self.start..self.end]
    }

    /// An error that reprints the source with carets under this span.
    pub fn error(&self, cause: impl Display, remedy: impl Display) -> anyhow::Error {
        let flat = |part: &str| part.replace(char::is_whitespace, " ");
        let before = flat(&self.source[..self.start]);
        let before = match before.char_indices().rev().nth(70) {
            Some((cut, _)) => format!("…{}", text::printable(&before[cut..])),
            None => text::printable(&before).into_owned(),
        };
        let marked = text::shortened(&flat(self.text()), 60);
        let after = text::shortened(&flat(&self.source[self.end..]), 40);
        let carets = " ".repeat(before.width()) + &"^".repeat(marked.width().max(1));
        refusal(format!("{cause}\n    {before}{marked}{after}\n    {carets}"), remedy)
    }
}

#[derive(Clone, Debug)]
pub struct Expr {
    pub kind: Kind,
    pub span: Span,
    /// The longest path down to a leaf.
    pub depth: usize,
}

#[derive(Clone, Debug)]
pub enum Kind {
    Number(f64),
    Text(String),
    Name(String),
    Group(Arc<Expr>),
    Unary(Prefix, Arc<Expr>),
    Binary(Operator, Arc<Expr>, Arc<Expr>),
    Call(String, Vec<Argument>),
}

#[derive(Clone, Debug)]
pub struct Argument {
    pub name: Option<String>,
    pub value: Expr,
}

impl Expr {
    pub fn new(kind: Kind, span: Span) -> Self {
        let mut expr = Self { kind, span, depth: 0 };
        expr.depth = expr.children().iter().map(|child| child.depth + 1).max().unwrap_or(0);
        expr
    }

    /// A reference to a column that nobody typed, as for the columns that `.` stands for.
    pub fn column(name: &str) -> Self {
        let source: Arc<str> = backticked(name).into();
        Self::new(Kind::Name(name.to_string()), Span { start: 0, end: source.len(), source })
    }

    pub fn children(&self) -> Vec<&Expr> {
        match &self.kind {
            Kind::Group(inner) | Kind::Unary(_, inner) => vec![inner],
            Kind::Binary(_, left, right) => vec![left, right],
            Kind::Call(_, arguments) => arguments.iter().map(|argument| &argument.value).collect(),
            _ => Vec::new(),
        }
    }

    /// The children that may name columns. In `C(g, sum)`, `sum` does not.
    fn operands(&self) -> Vec<&Expr> {
        match &self.kind {
            Kind::Call(_, arguments) if matches!(self.function(), Some(Function::Contrasts)) => {
                let named = arguments.iter().find(|it| it.name.as_ref().is_some_and(|name| "object".starts_with(name)));
                Vec::from_iter(named.or(arguments.iter().find(|it| it.name.is_none())).map(|it| &it.value))
            }
            _ => self.children(),
        }
    }

    /// Every node that may read the data, parents first, from left to right.
    pub fn walk(&self) -> impl Iterator<Item = &Expr> {
        let mut pending = vec![self];
        std::iter::from_fn(move || {
            let next = pending.pop()?;
            pending.extend(next.operands().into_iter().rev());
            Some(next)
        })
    }

    /// What stands within any brackets and `I()`.
    pub fn unwrapped(&self) -> &Expr {
        match (&self.kind, self.children().as_slice()) {
            (Kind::Group(inner), _) => inner.unwrapped(),
            (Kind::Call(..), [inner]) if matches!(self.function(), Some(Function::AsIs)) => inner.unwrapped(),
            _ => self,
        }
    }

    pub fn name(&self) -> Option<&str> {
        if let Kind::Name(name) = &self.kind { Some(name) } else { None }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.walk().filter_map(Expr::name)
    }

    /// Whether it is `.`, which stands for other terms.
    pub fn is_dot(&self) -> bool {
        self.name() == Some(".")
    }

    pub fn has_dot(&self) -> bool {
        self.walk().any(Expr::is_dot)
    }

    /// The names that are tested for equality with a string, so that their cells' spelling matters.
    pub fn names_against_text(&self) -> impl Iterator<Item = &str> {
        let has_text = |side: &Expr| side.walk().any(|it| matches!(it.kind, Kind::Text(_)));
        self.walk().filter_map(move |expr| match &expr.kind {
            Kind::Binary(Operator::Equal | Operator::Unequal | Operator::In, left, right) => left
                .unwrapped()
                .name()
                .filter(|_| has_text(right))
                .or(right.unwrapped().name().filter(|_| has_text(left))),
            _ => None,
        })
    }

    /// What it calls, if it is a call of a function that there is.
    pub fn function(&self) -> Option<Function> {
        Function::named(self.function_name()?)
    }

    /// What a call calls, or else the error that suggests another name.
    pub fn known_function(&self) -> anyhow::Result<Function> {
        self.function().ok_or_else(|| {
            let name = self.function_name().unwrap_or_default();
            let span = Span { end: self.span.start + self.span.text().find('(').unwrap_or(0), ..self.span.clone() };
            span.error(format!("there is no function `{name}`"), remedy_for(name))
        })
    }

    /// For messages. `function` says what it is.
    pub fn function_name(&self) -> Option<&str> {
        if let Kind::Call(function, _) = &self.kind { function.rsplit("::").next() } else { None }
    }
}

/// A name as a formula must spell it.
pub fn backticked(name: &str) -> String {
    let mut letters = name.chars();
    let starts_well = match letters.next() {
        Some('.') => !letters.next().is_some_and(|second| second.is_ascii_digit()),
        first => first.is_some_and(char::is_alphabetic),
    };
    let reserved = ["if", "else", "repeat", "while", "function", "for", "next", "break", "in"].contains(&name);
    if starts_well && !reserved && name.chars().all(crate::base::text::is_name_letter) {
        name.to_string()
    } else {
        format!("`{}`", name.replace('\\', "\\\\").replace('`', "\\`"))
    }
}

impl Display for Expr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Number(_) if self.span.text().ends_with('L') => out.write_str(self.span.text()),
            Kind::Number(value) => out.write_str(&number::format(*value, 15)),
            Kind::Text(value) => write!(out, "\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"")),
            Kind::Name(name) => out.write_str(&backticked(name)),
            Kind::Group(inner) => write!(out, "({inner})"),
            Kind::Unary(operator, inner) => write!(out, "{operator}{inner}"),
            Kind::Binary(
                operator @ (Operator::Slash
                | Operator::Power
                | Operator::Colon
                | Operator::Remainder
                | Operator::Quotient),
                left,
                right,
            ) => {
                write!(out, "{left}{operator}{right}")
            }
            Kind::Binary(operator, left, right) => write!(out, "{left} {operator} {right}"),
            Kind::Call(function, arguments) => {
                write!(out, "{function}(")?;
                for (index, Argument { name, value }) in arguments.iter().enumerate() {
                    let name = name.as_ref().map(|name| format!("{} = ", backticked(name))).unwrap_or_default();
                    write!(out, "{}{name}{value}", if index > 0 { ", " } else { "" })?;
                }
                out.write_str(")")
            }
        }
    }
}
