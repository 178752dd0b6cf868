//! A design matrix as a plan for reading stored columns. The matrix itself is never formed.
//!
//! A term without factors becomes *dense* columns. A term with factors becomes *slots*: in each row a
//! slot has one non-zero entry, at the row's cell. Slots stand for full indicator columns, and the
//! `expansion` maps those to the contrast columns.

use std::ops::Range;
use std::sync::Arc;

use super::split::Split;
use super::{Entries, Expanded};
use crate::base::sizes::sizes;

/// A factor's contrast matrix, by level.
#[derive(Clone, Debug, PartialEq)]
pub struct Coding {
    pub width: usize,
    pub rows: Vec<Entries>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    Numbers(Range<usize>),
    Expanded(Expanded),
    Codes(usize, Arc<Coding>),
}

/// The row-wise product of its parts, the first varying fastest. With no parts, it is a column of ones.
#[derive(Clone, Debug, PartialEq)]
pub struct Product(pub Vec<Part>);

impl Part {
    fn width(&self) -> usize {
        match self {
            Part::Numbers(columns) => columns.len(),
            Part::Expanded(expanded) => expanded.functions.width(),
            Part::Codes(_, coding) => coding.width,
        }
    }
}

impl Product {
    pub fn width(&self) -> usize {
        self.0.iter().map(Part::width).product()
    }

    /// An upper bound on the entries of its expansion.
    pub fn weight(&self) -> f64 {
        let entries = |part: &Part| match part {
            Part::Numbers(_) | Part::Expanded(_) => part.width(),
            Part::Codes(_, coding) => coding.rows.iter().map(|row| row.len().max(1)).sum(),
        };
        self.0.iter().map(|part| entries(part) as f64).product()
    }
}

/// Factors, as (codes column, levels), whose combinations are numbered with the first varying fastest.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Key(pub Vec<(usize, usize)>);

impl Key {
    pub fn cells(&self) -> usize {
        self.0.iter().map(|(_, levels)| levels).product()
    }

    fn level(&self, cell: usize, column: usize) -> usize {
        let before: usize = self.0.iter().take_while(|(other, _)| *other != column).map(|(_, levels)| levels).product();
        cell / before % self.0.iter().find(|(other, _)| *other == column).map_or(1, |(_, levels)| *levels)
    }

    fn joined(&self, other: &Key) -> Key {
        let mut factors = [&self.0[..], &other.0].concat();
        factors.sort_unstable();
        factors.dedup();
        Key(factors)
    }

    fn is_within(&self, finer: &Key) -> bool {
        self.0.iter().all(|factor| finer.0.contains(factor))
    }

    /// The cell of this key that holds a cell of a finer one.
    pub fn holding(&self, finer: &Key, cell: usize) -> usize {
        self.0.iter().rev().fold(0, |index, &(column, levels)| index * levels + finer.level(cell, column))
    }
}

/// A column of numbers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum NumberSource {
    Stored(usize),
    /// One of the layout's `expanded`, and which of its functions.
    Expanded(usize, usize),
}

#[derive(Debug)]
pub(super) struct Dense {
    /// The columns to multiply.
    pub sources: Vec<NumberSource>,
    /// A key, and a further factor for each of its cells.
    pub lookup: Option<(usize, Vec<f64>)>,
    pub column: Option<usize>,
}

#[derive(Debug)]
pub(super) struct Slot {
    pub key: usize,
    pub sources: Vec<NumberSource>,
    /// The index of its first cell among the cells of all slots.
    pub start: usize,
}

/// How the products of two slots are tallied.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(super) enum Pairing {
    /// A table of all pairs of cells.
    Crossed,
    /// The first slot's cell follows from the second's, so a vector will do.
    Nested,
    /// Nested, and the first has no values: the second's own total is the answer.
    Implied,
}

#[derive(Debug)]
pub struct Layout {
    pub width: usize,
    /// The first is all ones, whether or not the model has an intercept.
    pub(super) dense: Vec<Dense>,
    pub(super) expanded: Vec<Expanded>,
    pub(super) keys: Vec<Key>,
    pub(super) slots: Vec<Slot>,
    /// For each cell of each slot, the columns that it feeds.
    pub(super) expansion: Vec<Entries>,
    pub(super) partition: Arc<Split>,
}

/// The columns that some factors give, times the product of some stored numbers.
struct TermCells {
    key: Key,
    sources: Vec<NumberSource>,
    /// By cell.
    expansion: Vec<Entries>,
    width: usize,
}

impl TermCells {
    fn absorb(&mut self, other: &TermCells) {
        let key = self.key.joined(&other.key);
        let entries = |cell: usize| [self, other].map(|it| &it.expansion[it.key.holding(&key, cell)][..]).concat();
        (self.expansion, self.width) = ((0..key.cells()).map(entries).collect(), self.width + other.width);
        self.key = key;
    }
}

fn shared(mut terms: Vec<TermCells>) -> Vec<TermCells> {
    let all = terms.iter().try_fold(Key(Vec::new()), |all, term| {
        Some(all.joined(&term.key)).filter(|all| all.cells() <= sizes().pooled_cells)
    });
    let can_pool = all.is_some()
        && terms.iter().all(|term| term.sources.is_empty())
        && terms.iter().map(|term| term.width).sum::<usize>() < sizes().eliminated_columns;
    let most = if can_pool { sizes().pooled_cells } else { sizes().shared_cells };
    let mut groups = Vec::<TermCells>::new();
    terms.sort_by_key(|term| std::cmp::Reverse(term.key.cells()));
    for term in terms {
        let fitting = groups
            .iter_mut()
            .filter(|group| group.sources == term.sources && group.key.joined(&term.key).cells() <= most);
        match fitting.min_by_key(|group| group.key.joined(&term.key).cells() / group.key.cells()) {
            Some(group) => group.absorb(&term),
            None => groups.push(term),
        }
    }
    groups
}

impl Layout {
    pub fn new(products: &[Product]) -> Self {
        let ones = Dense { sources: Vec::new(), lookup: None, column: None };
        let (expanded, keys, slots, expansion) = Default::default();
        let mut layout =
            Self { width: 0, dense: vec![ones], expanded, keys, slots, expansion, partition: Arc::default() };
        let with_factors = products.iter().flat_map(|product| layout.append(product)).collect();
        for cells in shared(with_factors) {
            layout.place(cells);
        }
        layout.partition = Arc::new(Split::new(layout.width, layout.diagonal_blocks()));
        layout
    }

    fn sources_of(&mut self, part: &Part) -> Vec<NumberSource> {
        match part {
            Part::Numbers(columns) => columns.clone().map(NumberSource::Stored).collect(),
            Part::Expanded(expanded) => {
                let known = self.expanded.iter().position(|known| known == expanded).unwrap_or(self.expanded.len());
                self.expanded.extend((known == self.expanded.len()).then(|| expanded.clone()));
                (0..part.width()).map(|function| NumberSource::Expanded(known, function)).collect()
            }
            Part::Codes(..) => Vec::new(),
        }
    }

    /// Numbers a term's columns. A term with factors is returned, to be placed later.
    fn append(&mut self, product: &Product) -> Vec<TermCells> {
        let (mut factors, mut numeric, mut stride) = (Vec::new(), vec![(self.width, Vec::new())], 1);
        for part in &product.0 {
            if let Part::Codes(column, coding) = part {
                factors.push((*column, coding, stride));
            } else {
                let with = |(step, source): (usize, NumberSource)| {
                    numeric
                        .iter()
                        .map(move |(first, sources)| (first + step * stride, [&sources[..], &[source]].concat()))
                };
                numeric = self.sources_of(part).into_iter().enumerate().flat_map(with).collect();
            }
            stride *= part.width();
        }
        self.width += stride;
        if product.0.is_empty() {
            self.dense[0].column = Some(self.width - 1);
            return Vec::new();
        }
        if factors.is_empty() {
            self.dense.extend(numeric.into_iter().map(|(column, sources)| Dense {
                sources,
                lookup: None,
                column: Some(column),
            }));
            return Vec::new();
        }
        factors.sort_by_key(|(column, ..)| *column);
        let (key, width) = (
            Key(factors.iter().map(|(column, coding, _)| (*column, coding.rows.len())).collect()),
            stride / numeric.len(),
        );
        let cells = |(first, sources): (usize, Vec<NumberSource>)| {
            let mut expansion: Vec<Entries> = vec![vec![(first, 1.0)]];
            for (_, coding, stride) in &factors {
                let times = |level: &Entries, cell: &Entries| -> Entries {
                    level
                        .iter()
                        .flat_map(|(step, a)| cell.iter().map(move |(at, b)| (at + step * stride, a * b)))
                        .collect()
                };
                expansion =
                    coding.rows.iter().flat_map(|level| expansion.iter().map(|cell| times(level, cell))).collect();
            }
            TermCells { key: key.clone(), sources, expansion, width }
        };
        numeric.into_iter().map(cells).collect()
    }

    fn place(&mut self, TermCells { key, sources, expansion, width }: TermCells) {
        let key = self.keys.iter().position(|known| *known == key).unwrap_or_else(|| {
            self.keys.push(key);
            self.keys.len() - 1
        });
        if width > sizes().dense_factor_columns {
            self.slots.push(Slot { key, sources, start: self.expansion.len() });
            return self.expansion.extend(expansion);
        }
        for column in
            expansion.iter().flatten().map(|(column, _)| *column).collect::<std::collections::BTreeSet<usize>>()
        {
            let value = |cell: &Entries| cell.iter().find(|(at, _)| *at == column).map_or(0.0, |(_, value)| *value);
            let lookup = Some((key, expansion.iter().map(value).collect()));
            self.dense.push(Dense { sources: sources.clone(), lookup, column: Some(column) });
        }
    }

    pub(super) fn cells_of(&self, slot: &Slot) -> Range<usize> {
        slot.start..slot.start + self.keys[slot.key].cells()
    }

    /// For the key with the most indicator columns, those columns by cell. No row touches two cells.
    fn diagonal_blocks(&self) -> Vec<Vec<Option<usize>>> {
        let is_indicator = |slot: &&Slot| {
            let cells = &self.expansion[self.cells_of(slot)];
            cells.iter().all(|cell| cell.len() <= 1 && cell.iter().all(|(_, value)| *value == 1.0))
        };
        let blocks = |key: usize| -> Vec<Vec<Option<usize>>> {
            let slots: Vec<&Slot> = self.slots.iter().filter(|slot| slot.key == key).filter(is_indicator).collect();
            let column =
                |slot: &Slot, cell: usize| self.expansion[slot.start + cell].first().map(|(column, _)| *column);
            (0..self.keys[key].cells()).map(|cell| slots.iter().map(|slot| column(slot, cell)).collect()).collect()
        };
        let size = |blocks: &Vec<Vec<Option<usize>>>| blocks.iter().flatten().flatten().count();
        (0..self.keys.len())
            .map(blocks)
            .max_by_key(size)
            .filter(|best| size(best) >= sizes().eliminated_columns)
            .unwrap_or_default()
    }

    /// The columns of factors that are not multiplied by numbers, and so are of size 1. A column may recur.
    pub fn factor_columns(&self) -> impl Iterator<Item = usize> {
        let slots = self.slots.iter().filter(|slot| slot.sources.is_empty());
        slots.flat_map(|slot| &self.expansion[self.cells_of(slot)]).flatten().map(|(column, _)| *column)
    }

    /// Every pair of slots once, a slot with itself included. In a nested pair the finer slot is second.
    pub(super) fn pairs(&self) -> impl Iterator<Item = (&Slot, &Slot, Pairing)> {
        let nesting = |coarse: &Slot, fine: &Slot| {
            let pairing = if coarse.sources.is_empty() { Pairing::Implied } else { Pairing::Nested };
            self.keys[coarse.key].is_within(&self.keys[fine.key]).then_some(pairing)
        };
        let all = self
            .slots
            .iter()
            .enumerate()
            .flat_map(|(at, second)| self.slots[..=at].iter().map(move |first| (first, second)));
        all.map(move |(first, second)| match (nesting(first, second), nesting(second, first)) {
            (Some(pairing), _) => (first, second, pairing),
            (None, Some(pairing)) => (second, first, pairing),
            (None, None) => (first, second, Pairing::Crossed),
        })
    }

    pub(super) fn pair_size(&self, (first, second, pairing): (&Slot, &Slot, Pairing)) -> usize {
        match pairing {
            Pairing::Crossed => self.keys[first.key].cells() * self.keys[second.key].cells(),
            Pairing::Nested => self.keys[second.key].cells(),
            Pairing::Implied => 0,
        }
    }

    /// The doubles in one `Tally`.
    pub fn tally_size(&self) -> usize {
        let pairs: usize = self.pairs().map(|pair| self.pair_size(pair)).sum();
        pairs + (self.dense.len() + 4) * (self.dense.len() + self.expansion.len())
    }

    /// The rows that are worth a `Tally` of their own.
    pub fn run_rows(&self) -> usize {
        self.tally_size() / 2
    }

    /// Whether X'WX costs several times as much as X'v.
    pub fn is_wide(&self) -> bool {
        self.dense.len() > sizes().wide_dense_columns || self.partition.rest.len() > sizes().wide_columns
    }

    /// The columns that are left once the largest factor is eliminated.
    pub fn dense_width(&self) -> usize {
        self.partition.rest.len()
    }

    /// The doubles in one `Gram` or one `Covariance`.
    pub fn gram_size(&self) -> usize {
        self.width * self.partition.rest.len()
    }

    pub fn intercept(&self) -> Option<usize> {
        self.dense[0].column
    }

    pub fn is_intercept_only(&self) -> bool {
        self.width == 1 && self.intercept().is_some()
    }
}
