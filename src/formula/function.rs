//! The one table of functions. Beyond it, a function is known by its variant and never by its name.

use crate::base::error::nearest;

#[derive(Clone, Copy)]
pub enum Function {
    Elementary(Elementary),
    AsIs,
    Offset,
    Round,
    Extremes {
        is_max: bool,
    },
    IfElse,
    IsNa,
    Concatenate,
    Sequence,
    Statistic(Statistic),
    Numeric {
        is_whole: bool,
    },
    Rank,
    Text(TextFunction),
    Date,
    Columns,
    /// It serves only as the contrasts of `C()`.
    Matrix,
    Scale,
    Polynomial,
    Spline {
        is_natural: bool,
    },
    Cut,
    Factor {
        is_ordered: bool,
    },
    Relevel,
    Contrasts,
    Combination(Combination),
    Strata,
    Smooth(SmoothCall),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Statistic {
    Total,
    Mean,
    Median,
    StdDev,
    Variance,
    Least,
    Greatest,
    Quantiles,
}

/// A function of one number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Elementary {
    Log,
    Log2,
    Log10,
    Log1p,
    Exp,
    Expm1,
    Sqrt,
    Abs,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Plogis,
    Pnorm,
    Qlogis,
    Qnorm,
    Floor,
    Ceiling,
    Trunc,
    Sign,
}

#[derive(Clone, Copy)]
pub enum TextFunction {
    Whole(fn(&str) -> String),
    Trim,
    Substring,
    /// With its usual separator.
    Paste(&'static str),
}

/// Which combinations of levels `interaction`, `Diag` and `Symm` tell apart.
#[derive(Clone, Copy, PartialEq)]
pub enum Combination {
    All,
    Diagonal,
    Symmetric,
}

/// `s()`, `te()` or `ti()`.
#[derive(Clone, Copy)]
pub enum SmoothCall {
    Single,
    Tensor,
    Interaction,
}

pub const FUNCTIONS: &[(&str, Function)] = &[
    ("I", Function::AsIs),
    ("offset", Function::Offset),
    ("log", Function::Elementary(Elementary::Log)),
    ("log2", Function::Elementary(Elementary::Log2)),
    ("log10", Function::Elementary(Elementary::Log10)),
    ("log1p", Function::Elementary(Elementary::Log1p)),
    ("exp", Function::Elementary(Elementary::Exp)),
    ("expm1", Function::Elementary(Elementary::Expm1)),
    ("sqrt", Function::Elementary(Elementary::Sqrt)),
    ("abs", Function::Elementary(Elementary::Abs)),
    ("sin", Function::Elementary(Elementary::Sin)),
    ("cos", Function::Elementary(Elementary::Cos)),
    ("tan", Function::Elementary(Elementary::Tan)),
    ("asin", Function::Elementary(Elementary::Asin)),
    ("acos", Function::Elementary(Elementary::Acos)),
    ("atan", Function::Elementary(Elementary::Atan)),
    ("plogis", Function::Elementary(Elementary::Plogis)),
    ("pnorm", Function::Elementary(Elementary::Pnorm)),
    ("qlogis", Function::Elementary(Elementary::Qlogis)),
    ("qnorm", Function::Elementary(Elementary::Qnorm)),
    ("floor", Function::Elementary(Elementary::Floor)),
    ("ceiling", Function::Elementary(Elementary::Ceiling)),
    ("trunc", Function::Elementary(Elementary::Trunc)),
    ("sign", Function::Elementary(Elementary::Sign)),
    ("round", Function::Round),
    ("pmin", Function::Extremes { is_max: false }),
    ("pmax", Function::Extremes { is_max: true }),
    ("ifelse", Function::IfElse),
    ("is.na", Function::IsNa),
    ("c", Function::Concatenate),
    ("seq", Function::Sequence),
    ("sum", Function::Statistic(Statistic::Total)),
    ("mean", Function::Statistic(Statistic::Mean)),
    ("median", Function::Statistic(Statistic::Median)),
    ("sd", Function::Statistic(Statistic::StdDev)),
    ("var", Function::Statistic(Statistic::Variance)),
    ("min", Function::Statistic(Statistic::Least)),
    ("max", Function::Statistic(Statistic::Greatest)),
    ("quantile", Function::Statistic(Statistic::Quantiles)),
    ("as.numeric", Function::Numeric { is_whole: false }),
    ("as.integer", Function::Numeric { is_whole: true }),
    ("unclass", Function::Numeric { is_whole: false }),
    ("rank", Function::Rank),
    ("as.Date", Function::Date),
    ("as.character", Function::Text(TextFunction::Whole(str::to_string))),
    ("tolower", Function::Text(TextFunction::Whole(str::to_lowercase))),
    ("toupper", Function::Text(TextFunction::Whole(str::to_uppercase))),
    ("trimws", Function::Text(TextFunction::Trim)),
    ("substr", Function::Text(TextFunction::Substring)),
    ("paste", Function::Text(TextFunction::Paste(" "))),
    ("paste0", Function::Text(TextFunction::Paste(""))),
    ("factor", Function::Factor { is_ordered: false }),
    ("as.factor", Function::Factor { is_ordered: false }),
    ("ordered", Function::Factor { is_ordered: true }),
    ("as.ordered", Function::Factor { is_ordered: true }),
    ("relevel", Function::Relevel),
    ("C", Function::Contrasts),
    ("cut", Function::Cut),
    ("interaction", Function::Combination(Combination::All)),
    ("Diag", Function::Combination(Combination::Diagonal)),
    ("Symm", Function::Combination(Combination::Symmetric)),
    ("scale", Function::Scale),
    ("poly", Function::Polynomial),
    ("ns", Function::Spline { is_natural: true }),
    ("bs", Function::Spline { is_natural: false }),
    ("cbind", Function::Columns),
    ("matrix", Function::Matrix),
    ("strata", Function::Strata),
    ("s", Function::Smooth(SmoothCall::Single)),
    ("te", Function::Smooth(SmoothCall::Tensor)),
    ("ti", Function::Smooth(SmoothCall::Interaction)),
];

impl Function {
    pub(super) fn named(name: &str) -> Option<Self> {
        FUNCTIONS.iter().find(|(known, _)| *known == name).map(|(_, function)| *function)
    }
    /// Whether its bare arguments are factors or text, so that a code's spelling matters.
    pub fn makes_factor(self) -> bool {
        use Function::{Combination, Strata, Text};
        self.keeps_levels() || matches!(self, Combination(_) | Strata | Text(_))
    }

    /// Whether it gives a factor with the levels of its first argument.
    pub fn keeps_levels(self) -> bool {
        matches!(self, Function::Factor { .. } | Function::Relevel | Function::Contrasts)
    }

    pub fn is_logarithm(self) -> bool {
        use Elementary::{Log, Log1p, Log2, Log10};
        matches!(self, Function::Elementary(Log | Log2 | Log10 | Log1p))
    }
}

/// What to try in place of a function that there is not.
pub(super) fn remedy_for(name: &str) -> String {
    match name {
        "ln" => "did you mean `log`?".to_string(),
        "Surv" => "there are no survival models; for rates, use --family poisson with offset(log(time))".to_string(),
        "i" => "for a term with a coefficient for each value, write factor(x)".to_string(),
        "t2" | "lo" | "pspline" | "rcs" => {
            "for a smooth curve, use s(x), te(x, z) or a spline such as ns(x, 4)".to_string()
        }
        unknown => match nearest(
            unknown,
            FUNCTIONS.iter().filter(|it| !matches!(it.1, Function::Matrix)).map(|(name, _)| *name),
        ) {
            Some(near) => format!("did you mean `{near}`?"),
            None => "the functions include log, sqrt, I, factor, cut, poly, ns and s; docs/formulas.md lists them all"
                .to_string(),
        },
    }
}
