//! The models and the commands.

use crate::support::in_parallel;

/// What a prior weight means to a model.
#[derive(Clone, Copy, PartialEq)]
pub enum Weights {
    /// So many equal rows. Their scale moves the errors, but not the estimates.
    Frequency,
    /// The same, but their scale moves the estimates too.
    WholeFrequency,
    /// The reciprocal of a row's variance, up to a dispersion that is estimated.
    Precision,
}

/// What can be asked of a model beyond what all serve.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Nothing,
    Aic,
    Sandwich,
    Residuals,
    /// It has no intercepts for absorbed groups or strata.
    Population,
    Diagnosis,
    Penalty,
    /// The distribution of a row is known.
    Law,
    /// It has an intercept that is a coefficient.
    Means,
    /// It expects a total.
    Totals,
}

pub struct Model {
    pub flags: &'static str,
    pub response: &'static str,
    /// What follows the fixed terms.
    pub more: &'static str,
    /// A bar and the factors to absorb.
    pub absorbed: &'static str,
    pub weights: Weights,
    lacks: &'static [Need],
}

const fn model(flags: &'static str, response: &'static str, weights: Weights, lacks: &'static [Need]) -> Model {
    Model { flags, response, more: "", absorbed: "", weights, lacks }
}

const fn absorbing(flags: &'static str, response: &'static str, absorbed: &'static str, weights: Weights) -> Model {
    Model { absorbed, ..model(flags, response, weights, &[Population, Penalty, Means]) }
}

const fn mixed(flags: &'static str, response: &'static str, more: &'static str, weights: Weights) -> Model {
    Model { more, ..model(flags, response, weights, &[Sandwich, Diagnosis, Penalty]) }
}

const fn additive(flags: &'static str, response: &'static str, more: &'static str, weights: Weights) -> Model {
    Model { more, ..model(flags, response, weights, &[Sandwich, Penalty]) }
}

use Need::{Aic, Diagnosis, Law, Means, Nothing, Penalty, Population, Residuals, Sandwich, Totals};
use Weights::{Frequency, Precision, WholeFrequency};

const SHARE: &str = "cbind(hits, 12 - hits)";

pub const MODELS: [Model; 43] = [
    model("-f gaussian", "amount", Precision, &[]),
    model("-f gaussian --link log", "amount", Precision, &[]),
    model("-f binomial", "event", Frequency, &[]),
    model("-f binomial --link probit", SHARE, Frequency, &[]),
    model("-f binomial --firth", "event", WholeFrequency, &[Penalty]),
    model("-f poisson", "count", Frequency, &[]),
    model("-f poisson --link sqrt", "count", Frequency, &[]),
    model("-f gamma --link log", "amount", Precision, &[]),
    model("-f inverse.gaussian --link log", "amount", Precision, &[]),
    model("-f quasibinomial", SHARE, Precision, &[Aic, Law]),
    model("-f quasipoisson", "count", Precision, &[Aic, Law]),
    model("-f quasi --link log --variance mu^2", "count", Precision, &[Aic, Penalty, Law]),
    model("-f tweedie --power 1.5", "sparse", Precision, &[]),
    model("-f tweedie", "I(amount*(sparse > 0))", Precision, &[Penalty]),
    model("-f gamma --link log --dispersion ml", "amount", Precision, &[Aic, Penalty]),
    model("-f negbin --theta 3 --link canonical", "count", Precision, &[]),
    model("-f negbin --theta 3", "count", Precision, &[]),
    model("-f negbin", "count", Frequency, &[Penalty]),
    model("-f betabinomial", SHARE, Frequency, &[Penalty]),
    model("-f beta", "I((hits + 0.5)/13)", Frequency, &[Penalty]),
    model("-f zip", "sparse", Frequency, &[Penalty]),
    model("-f zinb", "sparse", Frequency, &[Penalty]),
    model("-f hurdle-poisson", "sparse", Frequency, &[Penalty]),
    model("-f hurdle-negbin", "sparse", Frequency, &[Penalty]),
    model("-f multinomial", "grade", Frequency, &[Residuals, Penalty, Law]),
    model("-f ordinal", "grade", Frequency, &[Residuals, Penalty, Law]),
    model("-f ordinal --link probit --nominal 'I(year > 4)'", "grade", Frequency, &[Residuals, Penalty, Law]),
    model("-f adjacent", "grade", Frequency, &[Residuals, Penalty, Law]),
    Model {
        more: " + strata(set)",
        ..model("-f clogit", "event", WholeFrequency, &[Residuals, Population, Penalty, Law, Means, Totals])
    },
    additive("-f poisson", "count", r#" + s(z, bs = "cr") + s(site, bs = "re")"#, WholeFrequency),
    additive("-f negbin", "I(count + 4*(abs(z - 5) < 2))", r#" + s(z, bs = "cc", k = 6)"#, WholeFrequency),
    additive("-f gaussian --smoothing gcv", "amount", " + s(z, by = g, k = 4)", Precision),
    additive("-f gamma --link log --smoothing ml", "amount", r#" + ti(x, z, bs = c("tp", "ps"), k = 4)"#, Precision),
    absorbing("-f gaussian", "amount", " | site + year", Precision),
    absorbing("-f binomial --link probit", SHARE, " | site:I(year > 4)", Frequency),
    absorbing("-f negbin", "count", " | site + year", Frequency),
    mixed("-f poisson", "count", " + (x | site)", WholeFrequency),
    mixed("-f binomial --quadrature 5", SHARE, " + (1 | site)", WholeFrequency),
    mixed("-f gaussian", "log(amount)", " + (x || site)", Precision),
    mixed("-f negbin", "count", " + (1 | site)", WholeFrequency),
    Model {
        more: " + (1 | site)",
        ..model("-f ordinal", "grade", WholeFrequency, &[Sandwich, Diagnosis, Penalty, Residuals, Law])
    },
    model(
        "-f poisson --cluster site --correlation exchangeable",
        "count",
        Precision,
        &[Aic, Sandwich, Diagnosis, Penalty, Law, Totals],
    ),
    mixed("-f gaussian --reml", "amount", " + (1 | site)", Precision),
];

pub const COMMANDS: [(&str, Need); 23] = [
    ("fit --all-levels", Nothing),
    ("anova", Nothing),
    ("anova --type 2 --test wald", Nothing),
    ("anova '. ~ . - g'", Nothing),
    ("drop1", Nothing),
    ("add1 --scope '~ . + z'", Nothing),
    ("step --scope '~ . + z'", Aic),
    ("confint", Nothing),
    ("test", Nothing),
    ("vcov", Nothing),
    ("matrix", Nothing),
    ("predict --new new.csv", Nothing),
    ("residuals --keep id", Residuals),
    ("residuals --keep id --quantile", Law),
    ("diagnose", Diagnosis),
    ("calibration --by year", Totals),
    ("means --of g --pairwise --average proportional --at x=0.5", Means),
    ("compare '. ~ . - g'", Nothing),
    ("report", Nothing),
    ("effects", Population),
    ("effects --first-difference", Population),
    ("penalized --lambda 0.02 --alpha 0.5", Penalty),
    ("penalized --lambda 0.05 --grouped", Penalty),
];

impl Model {
    pub fn has(&self, need: Need) -> bool {
        !self.lacks.contains(&need)
    }

    pub fn is(&self, family: &str) -> bool {
        self.flags.split(' ').nth(1) == Some(family)
    }

    pub fn has_smooths(&self) -> bool {
        self.more.contains("bs =") || self.more.contains("k =")
    }

    /// Mixed models, strata and estimating equations, which a cluster refuses.
    pub fn needs_all_rows(&self) -> bool {
        self.more.contains('|') || self.is("clogit") || self.flags.contains("--correlation")
    }

    /// The label of the coefficient of `x`.
    pub fn slope(&self) -> &'static str {
        match self.response {
            "sparse" if !self.is("tweedie") => "count_x",
            "grade" if self.is("multinomial") => "top:x",
            _ => "x",
        }
    }
}

/// A model with or without weights, an offset, an aliased column and clusters.
#[derive(Clone, Copy)]
pub struct Case {
    pub model: &'static Model,
    pub is_weighted: bool,
    pub has_offset: bool,
    pub is_aliased: bool,
    pub is_clustered: bool,
}

impl Case {
    pub fn plain(model: &'static Model) -> Self {
        Self { model, is_weighted: false, has_offset: false, is_aliased: false, is_clustered: false }
    }

    /// Every model alone, and every pair of the four features in some case of it.
    pub fn all() -> Vec<Case> {
        let of_model = |model: &'static Model| {
            let weighted = Case { is_weighted: true, has_offset: true, ..Case::plain(model) };
            [Case::plain(model), weighted, Case { is_aliased: true, is_clustered: model.has(Sandwich), ..weighted }]
        };
        MODELS.iter().flat_map(of_model).collect()
    }

    pub fn serves(&self, (command, need): (&str, Need)) -> bool {
        let is_refused = match command.split(' ').next().unwrap() {
            "anova" | "drop1" | "add1" | "step" if self.model.has_smooths() => command != "anova '. ~ . - g'",
            "step" | "residuals" | "penalized" | "calibration" => self.is_clustered,
            "predict" => self.is_clustered && (self.model.response == "grade" || !self.model.absorbed.is_empty()),

            "diagnose" => self.is_clustered && !self.model.absorbed.is_empty(),
            "matrix" => {
                self.is_clustered
                    || [
                        "--nominal",
                        "--firth",
                        "--reml",
                        "--quadrature",
                        "--dispersion",
                        "--smoothing",
                        "--correlation",
                    ]
                    .iter()
                    .any(|flag| self.model.flags.contains(flag))
            }
            _ => false,
        };
        self.model.has(need) && !is_refused
    }

    pub fn formula(&self, terms: &str) -> String {
        let aliased = if self.is_aliased { " + twice" } else { "" };
        let offset = if self.has_offset { " + offset(t)" } else { "" };
        format!("{} ~ {terms}{aliased}{offset}{}{}", self.model.response, self.model.more, self.model.absorbed)
    }

    pub fn flags(&self) -> String {
        let clusters = match self.is_clustered {
            true if self.model.is("clogit") => " --cluster site",
            true => " --cluster site+set --cluster id",
            false => "",
        };
        format!("{}{}{clusters}", self.model.flags, if self.is_weighted { " -w w" } else { "" })
    }

    /// The command line, for the file `d.csv`.
    pub fn line(&self, command: &str) -> String {
        let (name, rest) = command.split_once(' ').unwrap_or((command, ""));
        let hypothesis = if name == "test" { format!("-H '`{}`'", self.model.slope()) } else { String::new() };
        format!("{name} '{}' {rest} {hypothesis} {} d.csv", self.formula("x + g"), self.flags())
    }
}

/// Runs a check on every case, and fails with all that it finds.
pub fn for_each_case(cases: &[Case], check: impl Fn(&Case) -> Vec<String> + Sync) {
    let faults = in_parallel(cases, check).concat();
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}
