//! Which columns of a cross product are kept as a block-diagonal matrix.

#[derive(Clone, Copy, Debug)]
pub(super) enum Membership {
    Lead(usize),
    Rest(usize),
}

/// The columns, split into a block-diagonal *lead* and the *rest*.
#[derive(Debug, Default)]
pub(super) struct Split {
    pub places: Vec<Membership>,
    /// Blocks of `block` columns, padded with `None`.
    pub lead: Vec<Option<usize>>,
    pub block: usize,
    pub rest: Vec<usize>,
}

impl Split {
    pub fn new(width: usize, blocks: Vec<Vec<Option<usize>>>) -> Self {
        let lead = blocks.concat();
        let mut places = vec![Membership::Rest(0); width];
        for (at, column) in lead.iter().enumerate() {
            if let Some(column) = *column {
                places[column] = Membership::Lead(at);
            }
        }
        let rest: Vec<usize> = (0..width).filter(|&column| matches!(places[column], Membership::Rest(_))).collect();
        for (at, &column) in rest.iter().enumerate() {
            places[column] = Membership::Rest(at);
        }
        Self { places, lead, block: blocks.first().map_or(0, Vec::len), rest }
    }
}
