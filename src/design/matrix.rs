//! Terms as the columns of a design matrix, with R's choice of contrasts and R's names.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::absorbed::{Absorbed, LevelEstimates};
use super::contrast::indicators;
use super::recipe::{Recipe, Shape};
use super::smooth::Smooth;
use crate::base::error::refusal;
use crate::base::sizes::sizes;
use crate::base::text::quoted;
use crate::base::{limits, simd};
use crate::formula::{Function, SmoothTerm, Term, Terms};
use crate::linalg::{Coding, Columns, Entries, Layout, Part, Product, Spread, Tile};

#[derive(Clone, Debug)]
struct Coded {
    /// `None` for the intercept and for a smooth.
    term: Option<Term>,
    product: Product,
    names: Vec<String>,
}

/// A smooth, or its curve for one level of its `by`.
#[derive(Clone, Debug)]
pub struct SmoothColumns {
    pub label: String,
    pub term: SmoothTerm,
    pub smooth: Arc<Smooth>,
    pub level: Option<u32>,
    pub columns: Range<usize>,
}

/// A view of a frame. It holds no rows, so a refit on other terms copies nothing.
#[derive(Clone, Debug)]
pub struct Design {
    coded: Vec<Arc<Coded>>,
    pub layout: Arc<Layout>,
    /// The stored columns that are added to the linear predictor.
    offsets: Vec<usize>,
    pub absorbed: Absorbed,
    /// Their columns come last.
    pub smooths: Vec<SmoothColumns>,
}

/// Whether `variable` gets contrasts in a term: it does if the rest of the term is within an earlier one.
/// `strata()` has an intercept for each of its levels built in.
fn has_margin(terms: &Terms, index: usize, variable: &String) -> bool {
    let is_stratum = |label: &String| {
        !terms.strata.is_empty()
            && crate::formula::parse_expression(label)
                .is_ok_and(|expr| matches!(expr.function(), Some(Function::Strata)))
    };
    let margin = Term(terms.terms[index].0.iter().filter(|other| *other != variable).cloned().collect());
    margin.0.iter().all(is_stratum)
        || terms.terms[..index].iter().chain(&terms.absorbed).any(|earlier| earlier.contains(&margin))
}

/// Whether each level but the last has a column, and the last is their negated sum.
fn sums_to_zero(coding: &Coding) -> bool {
    let Some((last, others)) = coding.rows.split_last() else { return false };
    others.iter().enumerate().all(|(level, row)| *row == [(level, 1.0)])
        && last.iter().copied().eq((0..others.len()).map(|column| (column, -1.0)))
}

fn too_wide(what: &str) -> anyhow::Error {
    refusal(
        format!("{what} has more than the limit of {} coefficients", limits::COEFFICIENTS),
        limits::FEWER_COEFFICIENTS,
    )
}

impl Design {
    pub fn new(terms: &Terms, recipe: &Recipe) -> Result<Self> {
        let mut coded = if terms.intercept && terms.absorbed.is_empty() { Self::constant().coded } else { Vec::new() };
        // Without an intercept, the first factor stands in for it.
        let (mut lacks_constant, mut width) = (!terms.intercept, 0);
        for (index, term) in terms.terms.iter().enumerate() {
            let (mut parts, mut names) = (Vec::new(), vec![String::new()]);
            for label in &term.0 {
                let (variable, first) = recipe.find(label, false)?;
                let suffixes = match &variable.shape {
                    Shape::Factor { levels, contrast } => {
                        if let [] | [_] = levels.as_slice() {
                            let only = quoted(&levels.concat());
                            return Err(refusal(
                                format!("`{label}` has only one level in the rows used: {only}"),
                                "leave it out, or check --subset",
                            ));
                        }
                        ensure!(contrast.fits(levels.len()), "the contrasts of `{label}` do not match its levels");
                        let is_full = std::mem::take(&mut lacks_constant) || !has_margin(terms, index, label);
                        if !is_full && contrast.is_dense() {
                            limits::reserve(
                                8.0 * (levels.len() as f64).powi(2),
                                &format!("the contrasts of `{label}`"),
                            )?;
                        }
                        let (coding, suffixes) = if is_full { indicators(levels) } else { contrast.coding(levels) };
                        parts.push(Part::Codes(first, coding.into()));
                        suffixes
                    }
                    Shape::Numeric { columns } => {
                        parts.push(Part::Numbers(first..first + columns.len()));
                        columns.clone()
                    }
                    Shape::Grouping { .. } => unreachable!("a predictor was asked for"),
                };
                if width + names.len() * suffixes.len() > limits::COEFFICIENTS {
                    return Err(too_wide(&format!("with `{}`, the model", term.label())));
                }
                let joint = if parts.len() > 1 { ":" } else { "" };
                names = suffixes
                    .iter()
                    .flat_map(|suffix| names.iter().map(move |name| format!("{name}{joint}{label}{suffix}")))
                    .collect();
            }
            width += names.len();
            coded.push(Coded { term: Some(term.clone()), product: Product(parts), names }.into());
        }
        let mut smooths = Vec::new();
        for term in &terms.smooths {
            let smooth =
                recipe.smooths.get(&term.written).with_context(|| format!("`{}` has no basis", term.written))?;
            for (label, level, product) in smooth.products(term, recipe)? {
                let first: usize = coded.iter().map(|it| it.names.len()).sum();
                let columns = first..first + product.width();
                if columns.end > limits::COEFFICIENTS {
                    return Err(too_wide(&format!("with `{label}`, the model")));
                }
                let names = (1..=columns.len()).map(|number| format!("{label}.{number}")).collect();
                coded.push(Coded { term: None, product, names }.into());
                smooths.push(SmoothColumns { label, term: term.clone(), smooth: smooth.clone(), level, columns });
            }
        }
        limits::reserve(coded.iter().map(|it| 6.0 * it.product.weight()).sum(), "the model's terms")?;
        let offset = |label: &String| {
            let (variable, column) = recipe.find(label, false)?;
            ensure!(variable.levels().is_none(), "the offset `{label}` is not numeric");
            Ok(column)
        };
        let design = Self::of(coded, terms.all_offsets().map(offset).collect::<Result<_>>()?);
        Ok(Self { absorbed: Absorbed::new(&terms.absorbed, recipe)?, smooths, ..design })
    }

    /// An intercept alone.
    pub fn constant() -> Self {
        let intercept = Coded { term: None, product: Product(Vec::new()), names: vec!["(Intercept)".to_string()] };
        Self::of(vec![intercept.into()], Vec::new())
    }

    fn of(coded: Vec<Arc<Coded>>, offsets: Vec<usize>) -> Self {
        let layout = Layout::new(&coded.iter().map(|it| it.product.clone()).collect::<Vec<_>>());
        Self { coded, layout: Arc::new(layout), offsets, absorbed: Absorbed::default(), smooths: Vec::new() }
    }

    /// Refuses a design whose cross products would not fit in memory.
    pub fn reserve(&self) -> Result<()> {
        let tallies = self.layout.tally_size() as f64;
        if tallies + (self.layout.gram_size() as f64) < 1e5 {
            return Ok(());
        }
        let copies = 2.0 * rayon::current_num_threads() as f64 + 2.0;
        limits::reserve(
            copies * tallies + 6.0 * self.layout.gram_size() as f64,
            &format!("a model of {} coefficients", self.width()),
        )
    }

    /// If a main effect has sum contrasts over many levels: the design in which its last level is a baseline
    /// instead, and its columns. That spans the same space, and its block of the cross product is diagonal.
    pub fn with_last_baseline(&self) -> Option<(Self, Range<usize>)> {
        let sum_coding = |at: usize| match self.coded[at].product.0.as_slice() {
            [Part::Codes(column, coding)] if coding.width >= sizes().rebased_columns && sums_to_zero(coding) => {
                Some((at, *column, coding))
            }
            _ => None,
        };
        let (at, column, coding) =
            (0..self.coded.len()).filter_map(sum_coding).max_by_key(|(.., coding)| coding.width)?;
        let (mut coded, mut coding) = (self.coded.clone(), Coding::clone(coding));
        coding.rows[coding.width].clear();
        let first: usize = coded[..at].iter().map(|it| it.names.len()).sum();
        let columns = first..first + coding.width;
        coded[at] =
            Coded { product: Product(vec![Part::Codes(column, coding.into())]), ..Coded::clone(&coded[at]) }.into();
        self.layout.intercept().map(|_| (Self::of(coded, self.offsets.clone()), columns))
    }

    /// The intercept, the offsets, the absorbed factors and the terms that pass a test, coded as they are here.
    pub fn keeping(&self, keeps: impl Fn(&Term) -> bool) -> Self {
        let coded =
            self.coded.iter().filter(|it| it.term.as_ref().map_or(it.product.0.is_empty(), &keeps)).cloned().collect();
        Self { absorbed: self.absorbed.without_estimates(), ..Self::of(coded, self.offsets.clone()) }
    }

    /// Only the offsets, and the intercept if it has one or absorbs one.
    pub fn null(&self) -> Self {
        if self.absorbed.is_empty() {
            self.keeping(|_| false)
        } else {
            Self { offsets: self.offsets.clone(), ..Self::constant() }
        }
    }

    /// The design whose offset includes the effects of its absorbed factors.
    pub fn holding(&self, estimates: Option<Arc<LevelEstimates>>) -> Self {
        Self { absorbed: Absorbed { factors: self.absorbed.factors.clone(), estimates }, ..self.clone() }
    }

    /// One design with the columns and absorbed factors of all and the offsets of the first, and where each one's columns stand in it.
    pub fn union(designs: &[&Design]) -> (Self, Vec<Vec<usize>>) {
        let (mut coded, mut places) = (Vec::<Arc<Coded>>::new(), Vec::new());
        for design in designs {
            let mut columns = Vec::new();
            for term in &design.coded {
                let known = coded.iter().position(|known| known.product == term.product).unwrap_or(coded.len());
                let first: usize = coded[..known].iter().map(|it| it.names.len()).sum();
                columns.extend(first..first + term.names.len());
                coded.extend((known == coded.len()).then(|| term.clone()));
            }
            places.push(columns);
        }
        let mut union = Self::of(coded, designs[0].offsets.clone());
        for factor in designs.iter().flat_map(|design| &design.absorbed.factors) {
            union.absorbed.push(&factor.term, factor.column, factor.levels.len());
        }
        (union, places)
    }

    pub fn width(&self) -> usize {
        self.layout.width
    }

    /// The columns before those of any smooth.
    pub fn parametric_width(&self) -> usize {
        self.smooths.first().map_or(self.width(), |smooth| smooth.columns.start)
    }

    /// The label, the variables and the columns of each term, and then of each smooth.
    pub fn pieces(&self) -> Vec<(String, Vec<String>, Range<usize>)> {
        let terms = self.terms().into_iter().map(|(term, columns)| (term.label(), term.0.clone(), columns));
        let of_smooth =
            |it: &SmoothColumns| (it.label.clone(), it.term.all_variables().cloned().collect(), it.columns.clone());
        terms.chain(self.smooths.iter().map(of_smooth)).collect()
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.coded.iter().flat_map(|it| &it.names)
    }

    /// Each term with its columns.
    pub fn terms(&self) -> Vec<(&Term, Range<usize>)> {
        let ends = self.coded.iter().scan(0, |end, it| {
            *end += it.names.len();
            Some(*end)
        });
        self.coded
            .iter()
            .zip(ends)
            .filter_map(|(it, end)| Some((it.term.as_ref()?, end - it.names.len()..end)))
            .collect()
    }

    /// The stored codes and the coding of each variable of a term, if all are factors.
    pub fn factors_of(&self, term: &Term) -> Option<Vec<(usize, &Coding)>> {
        let Product(parts) = &self.coded.iter().find(|it| it.term.as_ref() == Some(term))?.product;
        parts
            .iter()
            .map(|part| if let Part::Codes(column, coding) = part { Some((*column, &**coding)) } else { None })
            .collect()
    }

    /// The stored codes and the levels of the largest factor whose every level can have an intercept of its own.
    pub fn largest_free_factor(&self) -> Option<(usize, usize)> {
        let intercepts = usize::from(self.layout.intercept().is_some());
        let free = self.coded.iter().filter_map(|it| match it.product.0.as_slice() {
            [Part::Codes(column, coding)] if coding.width + intercepts >= coding.rows.len() => {
                Some((*column, coding.rows.len()))
            }
            _ => None,
        });
        free.max_by_key(|(_, levels)| *levels)
    }

    /// The stored numbers that the terms are made of, and the stored codes with their levels.
    pub fn stored_columns(&self) -> (BTreeSet<usize>, BTreeSet<(usize, usize)>) {
        let mut numbers = BTreeSet::new();
        let mut codes = BTreeSet::new();
        for part in self.coded.iter().flat_map(|it| &it.product.0) {
            match part {
                Part::Numbers(columns) => numbers.extend(columns.clone()),
                Part::Expanded(expanded) => numbers.extend(&expanded.arguments),
                Part::Codes(column, coding) => codes.extend([(*column, coding.rows.len())]),
            }
        }
        (numbers, codes)
    }

    /// Whether some term codes a factor by contrasts, rather than by a column for each level.
    pub fn contrasts(&self, label: &str) -> bool {
        let parts = self.coded.iter().flat_map(|it| it.term.iter().flat_map(|term| term.0.iter().zip(&it.product.0)));
        parts
            .filter(|(own, _)| *own == label)
            .any(|(_, part)| matches!(part, Part::Codes(_, coding) if coding.width < coding.rows.len()))
    }

    pub fn has_offset(&self) -> bool {
        !self.offsets.is_empty()
    }

    /// Sets `target` to the offsets over a tile, with any absorbed effects that it holds.
    pub fn offset(&self, columns: &Columns, tile: &Tile, target: &mut [f64]) {
        target.fill(0.0);
        for &column in self.offsets.iter() {
            simd::add(target, &columns.numbers[column][tile.rows.clone()]);
        }
        if let Some(estimates) = &self.absorbed.estimates {
            self.absorbed.add_by_level(&estimates.effects, columns, tile.rows.clone(), target);
        }
    }

    /// Sets `target` to the linear predictor over a tile.
    pub fn predictor(&self, columns: &Columns, tile: &Tile, coefficients: &Spread, target: &mut [f64]) {
        self.offset(columns, tile, target);
        tile.multiply(coefficients, target);
    }

    /// Replaces `entries` with those of a tile's row, less what any absorbed factors explain of them.
    pub fn row(&self, columns: &Columns, tile: &Tile, row: usize, entries: &mut Entries) {
        tile.row(row, entries);
        self.absorbed.partial_out(columns, tile.rows.start + row, entries);
    }

    /// The matrix itself, by columns.
    pub fn dense(&self, columns: &Columns) -> Vec<Vec<f64>> {
        let (mut matrix, mut entries) = (vec![vec![0.0; columns.rows]; self.width()], Vec::new());
        self.layout.tiles(columns, |tile| {
            for (at, row) in tile.rows.clone().enumerate() {
                tile.row(at, &mut entries);
                for &(column, value) in entries.iter() {
                    matrix[column][row] = value;
                }
            }
        });
        matrix
    }

    /// The linear predictor of every row.
    pub fn predictors(&self, columns: &Columns, coefficients: &[f64]) -> Vec<f64> {
        let (spread, mut all) = (self.layout.spread(coefficients), vec![0.0; columns.rows]);
        self.layout.tiles(columns, |tile| self.predictor(columns, tile, &spread, &mut all[tile.rows.clone()]));
        all
    }
}
