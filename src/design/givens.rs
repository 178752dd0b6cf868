//! What binding an expression is given: the flags, the columns' types, and what was learned before.

use super::contrast_choice::ContrastChoice;
use crate::input::{Table, Type};

/// What the flags say about factors, by column or variable.
#[derive(Clone, Debug, Default)]
pub struct FactorOptions {
    pub factors: Vec<String>,
    pub references: Vec<(String, String)>,
    pub levels: Vec<(String, Vec<String>)>,
    /// `None` stands for every unordered factor.
    pub contrasts: Vec<(Option<String>, ContrastChoice)>,
}

impl FactorOptions {
    /// The columns that the flags make factors of.
    pub(super) fn columns(&self) -> impl Iterator<Item = &String> {
        self.factors.iter().chain(self.references.iter().map(|it| &it.0)).chain(self.levels.iter().map(|it| &it.0))
    }

    /// The order and the baseline that were asked for.
    pub(super) fn order_of(&self, table: &Table, column: usize) -> (Option<&[String]>, Option<&String>) {
        let is_it = |name: &String| table.position(name) == Some(column);
        let levels = self.levels.iter().rfind(|(name, _)| is_it(name)).map(|(_, levels)| levels.as_slice());
        (levels, self.references.iter().rfind(|(name, _)| is_it(name)).map(|(_, level)| level))
    }
}

/// A column of the data that the model reads.
#[derive(Clone, Copy, Debug)]
pub struct Input {
    pub kind: Type,
    /// A flag made it a factor.
    pub factor: bool,
    /// It is the argument of a function that makes a factor.
    pub spelled: bool,
}

/// One thing that a function took from the data. Those of a variable are replayed in order.
#[derive(Clone, Debug)]
pub enum Learned {
    Numbers(Vec<f64>),
    Levels(Vec<String>),
}
