//! Models on seeded data for unit tests, and checks of derivatives against differences.

use std::io::Write;

use super::joint::{Density, Observation};
use super::{FamilyChoice, FamilyOptions, Model};
use crate::base::warning::Remarks;
use crate::design::{Plan, Prepared};
use crate::family::{Derivatives, pair_index};
use crate::formula::Formula;
use crate::input::{Options, Reader};
use crate::solve::{Likelihood, moved};

/// A central difference of this length errs by about 1e-10, and so does its rounding.
pub const STEP: f64 = 1e-5;

pub fn assert_close(exact: f64, difference: f64, what: &str) {
    assert!((exact - difference).abs() < 1e-6 * (1.0 + exact.abs()), "{what}: {exact} against {difference}");
}

pub fn random_vector(length: usize, seed: u64) -> Vec<f64> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..length).map(|_| rng.f64() - 0.5).collect()
}

/// The columns are `count`, `event`, `x`, `few` of 4 levels, `some` of 9 and `many` of 300.
pub fn model(family: &str, formula: &str) -> (Model, Prepared) {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut file = tempfile::NamedTempFile::new().unwrap();
    writeln!(file, "count,event,x,few,some,many").unwrap();
    for row in 0..900 {
        let (count, event, x) = (rng.u8(..4), rng.u8(..2), 1.0 + rng.f64());
        writeln!(file, "{count},{event},{x},a{},b{},c{}", rng.u8(..4), rng.u8(..9), row % 300).unwrap();
    }
    let choice = FamilyChoice::parse(family, &FamilyOptions::default()).unwrap();
    let rule = Some(choice.kind().unwrap().description().response);
    let plan = Plan { formulas: vec![Formula::parse(formula).unwrap()], rule, ..Plan::default() };
    let reader = Reader::open(&[file.path().into()], &Options::default(), &[]).unwrap();
    let resolved = plan.resolve(&reader).unwrap();
    let table = reader.read(&resolved.wants, &mut Remarks::default()).unwrap();
    let data = plan.prepare(resolved, table.into(), &mut Remarks::default()).unwrap();
    (choice.model(data.sides[0].clone(), &data.recipe, &data.response).unwrap(), data)
}

pub fn check_row(density: Density, eta: &[f64], values: &[f64], trials: f64) {
    let at = |predictor: usize, by: f64| {
        let mut eta = eta.to_vec();
        eta[predictor] += by;
        let mut derivatives = Derivatives::new(eta.len());
        (density(&eta, Observation { values, trials }, &mut derivatives), derivatives)
    };
    for a in 0..eta.len() {
        let [below, here, above] = [-STEP, 0.0, STEP].map(|by| at(a, by));
        let what = format!("{values:?} at {eta:?} by predictor {a}");
        assert_close(here.1.gradient[a], (above.0 - below.0) / (2.0 * STEP), &what);
        for b in 0..=a {
            let fall = (below.1.gradient[b] - above.1.gradient[b]) / (2.0 * STEP);
            assert_close(here.1.information[pair_index(a, b)], fall, &what);
        }
    }
}

/// Checks the gradient and the information along a direction that moves every parameter.
pub fn check_likelihood(likelihood: &impl Likelihood, parameters: &[f64]) {
    let centred = random_vector(parameters.len(), 2);
    let mut direction = centred.clone();
    likelihood.centring().restore(&mut direction);
    let [below, here, above] =
        [-STEP, 0.0, STEP].map(|by| likelihood.evaluate(&moved(parameters, &direction, by)).unwrap());
    let along = |vector: &[f64]| crate::base::simd::dot(vector, &centred);
    assert_close(along(&here.information.score), (above.log_lik - below.log_lik) / (2.0 * STEP), "gradient");
    for at in 0..parameters.len() {
        let fall = (below.information.score[at] - above.information.score[at]) / (2.0 * STEP);
        assert_close(along(&here.information.column(at)), fall, &format!("information of parameter {at}"));
    }
}
