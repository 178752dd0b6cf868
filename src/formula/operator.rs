//! The operators of a formula. What one means is decided by where it stands: among terms, or within a value.

use std::fmt::{self, Display};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prefix {
    Plus,
    Minus,
    Not,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Power,
    Remainder,
    Quotient,
    In,
    Colon,
    Times,
    Slash,
    Plus,
    Minus,
    AtMost,
    AtLeast,
    Equal,
    Unequal,
    Less,
    Greater,
    And,
    DoubleAnd,
    Bar,
    DoubleBar,
}

const SIGNS: [(&str, Operator); 19] = [
    ("^", Operator::Power),
    ("%%", Operator::Remainder),
    ("%/%", Operator::Quotient),
    ("%in%", Operator::In),
    (":", Operator::Colon),
    ("*", Operator::Times),
    ("/", Operator::Slash),
    ("+", Operator::Plus),
    ("-", Operator::Minus),
    ("<=", Operator::AtMost),
    (">=", Operator::AtLeast),
    ("==", Operator::Equal),
    ("!=", Operator::Unequal),
    ("<", Operator::Less),
    (">", Operator::Greater),
    ("&", Operator::And),
    ("&&", Operator::DoubleAnd),
    ("|", Operator::Bar),
    ("||", Operator::DoubleBar),
];

impl Operator {
    pub(super) fn spelled(sign: &str) -> Option<Self> {
        let sign = sign.replace("**", "^").replace('−', "-");
        SIGNS.into_iter().find(|(known, _)| *known == sign).map(|(_, operator)| operator)
    }

    pub fn is_equality(self) -> bool {
        matches!(self, Self::Equal | Self::Unequal)
    }

    pub fn is_comparison(self) -> bool {
        self.is_equality() || matches!(self, Self::Less | Self::AtMost | Self::Greater | Self::AtLeast)
    }

    pub fn is_logical(self) -> bool {
        matches!(self, Self::And | Self::DoubleAnd | Self::Bar | Self::DoubleBar)
    }
}

impl Display for Operator {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(SIGNS.iter().find(|(_, operator)| operator == self).expect("each has its sign").0)
    }
}

impl Display for Prefix {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Prefix::Plus => "+",
            Prefix::Minus => "-",
            Prefix::Not => "!",
        })
    }
}
