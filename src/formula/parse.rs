//! Text to a syntax tree, with R's operator precedence.

use std::sync::{Arc, LazyLock};

use anyhow::Result;
use pest::Parser;
use pest::error::{ErrorVariant, InputLocation};
use pest::iterators::{Pair, Pairs};
use pest::pratt_parser::{Assoc, Op, PrattParser};

use super::expr::{Argument, Expr, Kind, Span};
use super::operator::{Operator, Prefix};
use crate::base::error::refusal;
use crate::base::{limits, text};

#[derive(pest_derive::Parser)]
#[grammar = "../grammar/formula.pest"]
struct Grammar;

static PRECEDENCE: LazyLock<PrattParser<Rule>> = LazyLock::new(|| {
    let left = |rule| Op::infix(rule, Assoc::Left);
    PrattParser::new()
        .op(left(Rule::or))
        .op(left(Rule::and))
        .op(Op::prefix(Rule::not))
        .op(left(Rule::comparison))
        .op(left(Rule::sum))
        .op(left(Rule::product))
        .op(left(Rule::special))
        .op(left(Rule::colon))
        .op(Op::prefix(Rule::negate) | Op::prefix(Rule::positive))
        .op(Op::infix(Rule::power, Assoc::Right))
});

#[derive(Clone, Debug)]
pub struct Formula {
    pub text: String,
    pub response: Option<Expr>,
    /// The right-hand side, cut at each bare `|`.
    pub parts: Vec<Expr>,
}

impl Formula {
    pub fn parse(text: &str) -> Result<Self> {
        let source: Arc<str> = text.trim().into();
        let (mut response, mut parts) = (None, Vec::new());
        for pair in run(Rule::formula, &source)? {
            match pair.as_rule() {
                Rule::response => response = Some(build(&source, only_child(pair), 0)?),
                Rule::expression => parts.push(build(&source, pair, 0)?),
                _ => {}
            }
        }
        while let Some(Kind::Binary(Operator::Bar, left, right)) = parts.last().map(|last| last.kind.clone()) {
            parts.pop();
            parts.extend([Expr::clone(&right), Expr::clone(&left)]);
        }
        parts.reverse();
        Ok(Self { text: source.to_string(), response, parts })
    }

    /// Whether it is written as `. ~ . + x`, in which `.` stands for the formula before it.
    pub fn is_update(&self) -> bool {
        self.response.as_ref().and_then(Expr::name) == Some(".")
    }

    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.response.iter().chain(&self.parts)
    }
}

pub fn parse_expression(text: &str) -> Result<Expr> {
    Ok(expressions(Rule::lone, text)?.remove(0))
}

/// `a = b` or `a == b` as `a - b`, and a lone expression as it is.
pub fn parse_equation(text: &str) -> Result<Expr> {
    let mut sides = expressions(Rule::equation, text)?;
    let left = sides.remove(0);
    let span = Span { start: 0, end: left.span.source.len(), source: left.span.source.clone() };
    Ok(match (sides.pop(), &left.kind) {
        (Some(right), _) => Expr::new(Kind::Binary(Operator::Minus, left.into(), right.into()), span),
        (None, Kind::Binary(Operator::Equal, left, right)) => {
            Expr::new(Kind::Binary(Operator::Minus, left.clone(), right.clone()), span)
        }
        (None, _) => left,
    })
}

fn expressions(rule: Rule, text: &str) -> Result<Vec<Expr>> {
    let source: Arc<str> = text.trim().into();
    let pairs = run(rule, &source)?.filter(|pair| pair.as_rule() == Rule::expression);
    pairs.map(|pair| build(&source, pair, 0)).collect()
}

fn only_child(pair: Pair<'_, Rule>) -> Pair<'_, Rule> {
    pair.into_inner().next().expect("the grammar gives this rule a child")
}

fn too_deep(span: Span) -> anyhow::Error {
    span.error(format!("the formula nests deeper than the limit of {}", limits::NESTING), "write it more plainly")
}

/// Checks brackets and quotes first: pest recurses on brackets, and would point at the end of the text.
fn check_brackets(source: &Arc<str>) -> Result<()> {
    let at = |start: usize| Span { source: source.clone(), start, end: start + 1 };
    let (mut open, mut quote, mut escaped) = (Vec::new(), None, false);
    for (index, letter) in source.char_indices() {
        match (quote, letter) {
            _ if std::mem::take(&mut escaped) => {}
            (Some(_), '\\') => escaped = true,
            (Some((_, opener)), _) if letter == opener => quote = None,
            (None, '"' | '\'' | '`') => quote = Some((index, letter)),
            (None, '(') if open.len() == limits::NESTING => return Err(too_deep(at(index))),
            (None, '(') => open.push(index),
            (None, ')') if open.pop().is_none() => {
                return Err(at(index).error("this `)` closes nothing", "remove it, or add the `(` that it belongs to"));
            }
            _ => {}
        }
    }
    match (quote, open.pop()) {
        (Some((index, opener)), _) => Err(at(index).error("this quote is never closed", format!("add a {opener}"))),
        (None, Some(index)) => Err(at(index).error("this `(` is never closed", "add a `)`")),
        (None, None) => Ok(()),
    }
}

fn run(rule: Rule, source: &Arc<str>) -> Result<Pairs<'_, Rule>> {
    if source.len() > limits::FORMULA_BYTES {
        let cause = format!("the formula is longer than the limit of {} bytes", limits::FORMULA_BYTES);
        return Err(refusal(cause, "write `.` for all other columns"));
    }
    check_brackets(source)?;
    let error = match Grammar::parse(rule, source) {
        Ok(mut pairs) => return Ok(pairs.next().expect("a parse has its top rule").into_inner()),
        Err(error) => error,
    };
    let (InputLocation::Pos(start) | InputLocation::Span((start, _))) = error.location;
    let found = source[start..].chars().next();
    let wants_operator =
        matches!(&error.variant, ErrorVariant::ParsingError { positives, .. } if positives.contains(&Rule::sum));
    let remedy = match found {
        _ if rule == Rule::formula && !source.contains('~') => "write the response, `~` and the terms, as in y ~ a + b",
        Some('=' | ',') if rule == Rule::equation => "give each equation a -H of its own",
        Some('~') if rule != Rule::formula => "name the columns alone, with no `~`",
        _ if ["and ", "or "].iter().any(|word| source[start..].to_lowercase().starts_with(word)) => {
            "write & for and, and | for or"
        }
        Some('=') => "write == to compare, and ~ between the response and the terms",
        Some('~') => "a formula has exactly one `~`, with the response on its left",
        Some('$') => "write the column's name alone",
        Some('“' | '”' | '‘' | '’') => "use plain quotes",
        _ if wants_operator => "join terms with an operator such as +, and put an unusual name in `backticks`",
        _ => "a column, a number or `(` should stand here",
    };
    let cause = found.map_or("the formula ends too early".to_string(), |found| format!("unexpected `{found}`"));
    let end = start + found.map_or(0, char::len_utf8);
    Err(Span { source: source.clone(), start, end }.error(cause, remedy))
}

fn unquoted(token: &str) -> String {
    let mut letters = token[1..token.len() - 1].chars();
    let unescaped = std::iter::from_fn(|| match letters.next()? {
        '\\' => letters.next().map(|next| match next {
            'n' => '\n',
            't' => '\t',
            other => other,
        }),
        letter => Some(letter),
    });
    unescaped.collect()
}

fn name(pair: &Pair<'_, Rule>) -> String {
    if pair.as_str().starts_with('`') { unquoted(pair.as_str()) } else { pair.as_str().to_string() }
}

fn operator(pair: &Pair<'_, Rule>) -> Operator {
    Operator::spelled(pair.as_str()).expect("the grammar has no other operator")
}

fn prefix(pair: &Pair<'_, Rule>) -> Prefix {
    match pair.as_rule() {
        Rule::negate => Prefix::Minus,
        Rule::positive => Prefix::Plus,
        Rule::not => Prefix::Not,
        _ => unreachable!("the grammar has no other prefix"),
    }
}

fn build(source: &Arc<str>, expression: Pair<'_, Rule>, nesting: usize) -> Result<Expr> {
    let span = |start, end| Span { source: source.clone(), start, end };
    // These operators recurse as brackets do.
    let nests =
        |pair: &Pair<'_, Rule>| matches!(pair.as_rule(), Rule::negate | Rule::positive | Rule::not | Rule::power);
    let nesting = nesting + expression.clone().into_inner().filter(nests).count();
    if nesting > limits::NESTING {
        return Err(too_deep(span(expression.as_span().start(), expression.as_span().end())));
    }
    let primary = |pair: Pair<'_, Rule>| -> Result<Expr> {
        let span = span(pair.as_span().start(), pair.as_span().end());
        let kind = match pair.as_rule() {
            Rule::number => Kind::Number(pair.as_str().trim_end_matches('L').parse()?),
            Rule::string => Kind::Text(text::composed(&unquoted(pair.as_str())).into_owned()),
            Rule::name => Kind::Name(name(&pair)),
            Rule::group => Kind::Group(build(source, only_child(pair), nesting + 1)?.into()),
            _ => {
                let function = only_child(pair.clone()).as_str().to_string();
                let mut arguments = Vec::new();
                for argument in pair.into_inner().filter(|inner| inner.as_rule() == Rule::argument) {
                    let mut pieces = argument.into_inner();
                    let value = build(source, pieces.next_back().expect("an argument has a value"), nesting + 1)?;
                    arguments.push(Argument { name: pieces.next().map(|piece| name(&piece)), value });
                }
                Kind::Call(function, arguments)
            }
        };
        Ok(Expr::new(kind, span))
    };
    PRECEDENCE
        .map_primary(primary)
        .map_prefix(|sign, operand| {
            let operand = operand?;
            let span = span(sign.as_span().start(), operand.span.end);
            Ok(Expr::new(Kind::Unary(prefix(&sign), operand.into()), span))
        })
        .map_infix(|left, sign, right| {
            let (left, right) = (left?, right?);
            let span = span(left.span.start, right.span.end);
            if left.depth >= limits::TERMS {
                return Err(span.error(format!("more than the limit of {} terms", limits::TERMS), "use fewer"));
            }
            Ok(Expr::new(Kind::Binary(operator(&sign), left.into(), right.into()), span))
        })
        .parse(expression.into_inner())
}
