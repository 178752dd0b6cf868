//! Version 1 of the saved model, as released. Nothing here may change what it reads. docs/saved-models.md describes it.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::mirror::{Mirror, mirror};
use crate::{design, family, formula, input, linalg, model};

#[derive(Serialize, Deserialize)]
pub struct File {
    pub format: String,
    pub version: u64,
    pub formula: String,
    pub family: Family,
    pub response: Response,
    pub n_obs: usize,
    pub n_dropped: usize,
    pub parts: Vec<Terms>,
    pub recipe: Recipe,
    /// By parameter. A shape parameter or an absorbed intercept has none.
    pub names: Vec<Option<String>>,
    pub parameters: Vec<f64>,
    pub covariance: Option<Covariance>,
    pub df: Option<f64>,
    pub null_space: Vec<Vec<(usize, f64)>>,
    pub random: Option<RandomEffects>,
}

#[derive(Serialize, Deserialize)]
pub struct Family {
    pub kind: String,
    pub link: Link,
    pub variance: Option<Variance>,
}

#[derive(Serialize, Deserialize)]
pub struct Term(Vec<String>);

impl Mirror for Term {
    type Working = formula::Term;

    fn save(working: &formula::Term) -> Self {
        Self(working.0.clone())
    }

    fn open(self) -> formula::Term {
        formula::Term(self.0)
    }
}

mirror! { enum Link = family::Link {
    Identity, Log, Logit, Probit, Cloglog, Loglog, Cauchit, Sqrt, Inverse, InverseSquare, Power(power: f64),
        // Only version 2 writes this one.
        NegativeBinomial(theta: f64),
} }
mirror! { enum Variance = family::Variance {
    Constant, Binomial, Mean, Square, Cube, Power(power: f64), NegativeBinomial(theta: f64),
} }
mirror! { struct Response = design::Response { label: String, levels: Vec<String> } else { is_alphabetical: false } }

/// A file knows the variable of `--offset` by this label alone.
const GIVEN_OFFSET: &str = "--offset";

#[derive(Serialize, Deserialize)]
pub struct Terms {
    intercept: bool,
    terms: Vec<Term>,
    offsets: Vec<String>,
    strata: Vec<String>,
    random: Vec<RandomTerm>,
}

impl Mirror for Terms {
    type Working = formula::Terms;

    fn save(working: &formula::Terms) -> Self {
        Self {
            intercept: working.intercept,
            terms: Mirror::save(&working.terms),
            offsets: working.all_offsets().cloned().collect(),
            strata: working.strata.clone(),
            random: Mirror::save(&working.random),
        }
    }

    fn open(self) -> formula::Terms {
        let (mut given, offsets): (Vec<String>, _) = self.offsets.into_iter().partition(|label| label == GIVEN_OFFSET);
        formula::Terms {
            intercept: self.intercept,
            terms: self.terms.open(),
            offsets,
            given_offset: given.pop(),
            strata: self.strata,
            random: self.random.open(),
            absorbed: Vec::new(),
            smooths: Vec::new(),
        }
    }
}
// A prediction needs only the modes, whether or not the effects were correlated.
mirror! { struct RandomTerm = formula::RandomTerm { terms: Terms, group: Term } else { is_uncorrelated: false } }

mirror! { struct Recipe = design::Recipe {
    inputs: IndexMap<String, Input>, variables: Vec<Variable>,
} else { is_version_1: false, percentages: Vec::new(), smooths: IndexMap::new() } }
mirror! { struct Input = design::Input { #[serde(rename = "type")] kind: Type, factor: bool, spelled: bool } }
mirror! { enum Type = input::Type { Number, Logical, Date, Text } }
#[derive(Serialize, Deserialize)]
pub struct Variable {
    label: String,
    expression: String,
    learned: Vec<Learned>,
    #[serde(flatten)]
    shape: Shape,
}

impl Mirror for Variable {
    type Working = design::Variable;

    fn save(working: &design::Variable) -> Self {
        Self {
            label: working.label.clone(),
            expression: working.expression.clone(),
            learned: Mirror::save(&working.learned),
            shape: Mirror::save(&working.shape),
        }
    }

    fn open(self) -> design::Variable {
        design::Variable {
            is_of_flag: self.label == GIVEN_OFFSET,
            label: self.label,
            expression: self.expression,
            learned: self.learned.open(),
            shape: self.shape.open(),
        }
    }
}
mirror! { enum Learned = design::Learned { Numbers(numbers: Vec<f64>), Levels(levels: Vec<String>) } }
mirror! { #[serde(tag = "kind")] enum Shape = design::Shape {
    Numeric { columns: Vec<String> },
    Factor { levels: Vec<String>, contrast: Contrast },
    Grouping { levels: Vec<String> },
} }
// Only version 2 writes the last two.
mirror! {
    enum Contrast = design::Contrast {
        Treatment, Sum, Helmert, Poly, Sas, Given { rows: Vec<Vec<(usize, f64)>>, names: Vec<String> },
    }
}

mirror! { struct Covariance = linalg::Covariance {
    root: Vec<Vec<f64>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")] blocks: Vec<Option<BlockRow>>,
} }
mirror! { struct BlockRow = linalg::BlockRow { block: usize, root: Vec<f64> } }

mirror! { struct RandomEffects = model::RandomEffects {
    blocks: Vec<RandomBlock>, residual_variance: Option<f64>, reml: bool, quadrature: usize,
} }
mirror! { struct RandomBlock = model::RandomBlock {
    term: usize, group: String, names: Vec<String>, covariance: Vec<Vec<f64>>,
    keys: Vec<Vec<u32>>, modes: Vec<Vec<f64>>, std_devs: Vec<Vec<f64>>,
} }
