//! From the splines of a smooth's margins to functions that sum to 0 over the rows, and whose penalties are diagonal.

use anyhow::{Context, Result, ensure};
use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, Side};

use super::basis::{Basis, Penalised, complement};
use super::request::{BasisKind, MarginRequest, SmoothKind, SmoothRequest};
use super::survey::{BasisSums, Extent};
use super::{splines, thin_plate};
use crate::base::simd;
use crate::design::Frame;

/// Of a thin plate spline, as in mgcv.
const MOST_KNOTS: usize = 2000;
const MOST_QUANTILES: usize = 1000;
const UNEVEN: &str = "its values are spread too unevenly";

pub struct Constructed {
    pub basis: Basis,
    /// The diagonal of each penalty, on mgcv's scale.
    pub penalties: Vec<Vec<f64>>,
    pub quantiles: Vec<Vec<f64>>,
}

/// So many of some values, from the first to the last.
fn evenly(values: &[f64], count: usize) -> Vec<f64> {
    (0..count).map(|at| values[at * (values.len() - 1) / (count - 1).max(1)]).collect()
}

fn spline(request: &MarginRequest, spread: &Extent, frame: &Frame, columns: &[usize]) -> Result<Penalised> {
    let &MarginRequest { spline, size } = request;
    let distinct = spread.points.len();
    ensure!(distinct >= size, "it has {distinct} distinct values in the rows used, fewer than k = {size}");
    let plates = match spline {
        BasisKind::Cubic | BasisKind::Cyclic => {
            return Ok(splines::cubic(&spread.values(0), size, spline == BasisKind::Cyclic));
        }
        BasisKind::Differences => return Ok(splines::of_differences(spread.ranges[0], size)),
        BasisKind::ThinPlate if columns.len() == 2 => {
            thin_plate::of_two(&spread.points[..distinct.min(MOST_KNOTS)], spread.means, size)?
        }
        BasisKind::ThinPlate => {
            let values = spread.values(0);
            thin_plate::of_one(evenly(&values, values.len().min(MOST_KNOTS)), spread.means[0], size)?
        }
    };
    let squares = BasisSums::of(&Basis::of([plates.margin.clone()]), frame, columns)?.squares;
    let to_unit_size = |i: usize, j: usize| if i == j { (frame.rows() as f64 / squares[i]).sqrt() } else { 0.0 };
    Ok(plates.mixed(&Mat::from_fn(size, size, to_unit_size)))
}

/// The margin of a tensor product. Its coefficients become its values at even places, if they are not values already,
/// so that the penalty along another margin weighs all parts of this one alike (Wood 2006).
fn as_margin(
    mut own: Penalised,
    spline: BasisKind,
    shape: SmoothKind,
    range: [f64; 2],
    frame: &Frame,
    column: usize,
) -> Result<Penalised> {
    if shape == SmoothKind::Interaction {
        let sums = BasisSums::of(&Basis::of([own.margin.clone()]), frame, &[column])?.sums;
        own = own.mixed(&complement(vec![sums]).context(UNEVEN)?);
        own.unpenalised -= 1;
    }
    if matches!(spline, BasisKind::ThinPlate | BasisKind::Differences) {
        let width = own.margin.width();
        let places =
            Vec::from_iter((0..width).map(|at| range[0] + (range[1] - range[0]) * at as f64 / (width - 1) as f64));
        let values = own.margin.at(&[&places]);
        own = own.mixed(&Mat::from_fn(width, width, |i, j| values.column(j)[i]).partial_piv_lu().inverse());
    }
    Ok(own)
}

/// The functions that sum to 0, given the sums of the present ones, and which present one gives each its penalty.
///
/// With m the sums of the unpenalised functions, each penalised one gives up a multiple of their combination m, which costs
/// nothing. What is left of the unpenalised ones is orthogonal to m, and so to every penalised function, as ML needs.
fn centring(sums: &[f64], is_penalised: impl Fn(usize) -> bool) -> Option<(Mat<f64>, Vec<usize>)> {
    let (penalised, free): (Vec<usize>, Vec<usize>) = (0..sums.len()).partition(|&at| is_penalised(at));
    let own: Vec<f64> = free.iter().map(|&at| sums[at]).collect();
    let squares = simd::dot(&own, &own);
    let rest = complement(vec![own])?;
    let mut mix = Mat::zeros(sums.len(), sums.len() - 1);
    for (j, &function) in penalised.iter().enumerate() {
        mix[(function, j)] = 1.0;
        for &at in &free {
            mix[(at, j)] = -sums[function] * sums[at] / squares;
        }
    }
    for (i, &at) in free.iter().enumerate() {
        for j in 0..rest.ncols() {
            mix[(at, penalised.len() + j)] = rest[(i, j)];
        }
    }
    Some((mix, [&penalised[..], &free[1..]].concat()))
}

/// `columns` are the stored variables. An error completes "the smooth cannot be built:".
pub fn construct(request: &SmoothRequest, frame: &Frame, columns: &[usize], is_centred: bool) -> Result<Constructed> {
    let mut margins = Vec::new();
    let mut quantiles = Vec::new();
    for (margin, columns) in request.margins.iter().zip(columns.chunks(columns.len() / request.margins.len())) {
        let spread = Extent::of(frame, columns)?;
        let own = spline(margin, &spread, frame, columns)?;
        margins.push(match request.shape {
            SmoothKind::Single | SmoothKind::Random => own,
            shape => as_margin(own, margin.spline, shape, spread.ranges[0], frame, columns[0])?,
        });
        for axis in 0..columns.len() {
            let values = spread.values(axis);
            let count = values.len().min(MOST_QUANTILES);
            quantiles.push(evenly(&values, count));
        }
    }
    let sizes = BasisSums::of(&Basis::of(margins.iter().map(|it| it.margin.clone())), frame, columns)?;
    let mut rotated = Vec::new();
    let mut rotation = Mat::<f64>::identity(1, 1);
    let mut penalties = Vec::new();
    for Penalised { margin, penalty, unpenalised } in &margins {
        let eigen = penalty.self_adjoint_eigen(Side::Lower).ok().context(UNEVEN)?;
        let width = margin.width();
        ensure!(eigen.S()[*unpenalised] > f64::EPSILON * eigen.S()[width - 1], UNEVEN);
        // mgcv scales a penalty to the square of the largest row of the functions, in the norm of absolute values.
        let scale = sizes.row_norms.greatest.powi(2) / simd::largest(penalty.col_iter().map(|column| column.norm_l1()));
        let entry = |product: usize| match product / rotation.nrows() % width {
            own if own < *unpenalised => 0.0,
            own => scale * eigen.S()[own],
        };
        penalties.push(Vec::from_iter((0..sizes.sums.len()).map(entry)));
        rotated.push(margin.mixed(&eigen.U().to_owned()));
        rotation = eigen.U().kron(&rotation);
    }
    let mut basis = Basis::of(rotated);
    if is_centred && request.shape != SmoothKind::Interaction {
        let sums = Vec::from_iter((0..rotation.ncols()).map(|j| simd::dot(rotation.col_as_slice(j), &sizes.sums)));
        let is_penalised = |at: usize| penalties.iter().any(|penalty| penalty[at] > 0.0);
        let (mix, origins) = centring(&sums, is_penalised).context(UNEVEN)?;
        penalties = penalties.iter().map(|penalty| origins.iter().map(|&at| penalty[at]).collect()).collect();
        basis = basis.mixed(&mix);
    }
    Ok(Constructed { basis, penalties, quantiles })
}
