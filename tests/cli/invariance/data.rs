//! Seeded rows with a response for every family.

use crate::support::{normal, poisson};

pub const LEVELS: [&str; 3] = ["a", "b", "c"];
pub const GRADES: [&str; 3] = ["low", "mid", "top"];

#[derive(Clone)]
pub struct Row {
    pub id: usize,
    /// Overdispersed.
    pub count: f64,
    /// The same with extra zeros.
    pub sparse: f64,
    pub event: f64,
    /// Overdispersed, out of 12 trials.
    pub hits: f64,
    pub amount: f64,
    pub grade: usize,
    pub x: f64,
    pub z: f64,
    pub g: usize,
    /// Groups with effects of their own. Each holds whole matched sets.
    pub site: usize,
    pub set: usize,
    pub year: usize,
    pub t: f64,
    pub w: f64,
}

pub fn rows(seed: u64, count: usize) -> Vec<Row> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let sites: Vec<[f64; 2]> = (0..12).map(|_| [0.4 * normal(&mut rng), 0.4 * normal(&mut rng)]).collect();
    let logistic = |eta: f64| 1.0 / (1.0 + (-eta).exp());
    let mut rows = Vec::new();
    for id in 0..count {
        let set = id / 5;
        let site = set % sites.len();
        let x = (rng.f64() * 200.0).round() / 100.0 - 1.0;
        let z = (rng.f64() * 100.0).round() / 10.0;
        let g = rng.usize(..3);
        let eta = (0.6 + sites[site][1]) * x + 0.25 * g as f64 + sites[site][0];
        let noisy = eta + 0.5 * normal(&mut rng);
        let count = poisson(&mut rng, (1.2 + noisy).exp());
        let latent = eta + 1.2 * normal(&mut rng);
        rows.push(Row {
            id,
            count,
            sparse: if rng.f64() < logistic(-1.0 + 0.7 * x) { 0.0 } else { count },
            event: f64::from(rng.f64() < logistic(eta - 0.6)),
            hits: (0..12).filter(|_| rng.f64() < logistic(2.0 * noisy - eta - 0.5)).count() as f64,
            amount: (1000.0 * (1.0 + eta + 0.25 * normal(&mut rng)).exp()).round() / 1000.0,
            grade: usize::from(latent > -0.4) + usize::from(latent > 1.0),
            x,
            z,
            g,
            site,
            set,
            year: rng.usize(..10),
            t: f64::from(rng.u8(0..20)) / 100.0,
            w: f64::from(rng.u8(1..4)),
        });
    }
    rows
}

/// `twice` is twice `x`, and so aliased.
pub fn csv(rows: &[Row], levels: [&str; 3], grades: [&str; 3]) -> String {
    let mut text = "id,count,sparse,event,hits,amount,grade,x,twice,z,g,site,set,year,t,w\n".to_string();
    for Row { id, count, sparse, event, hits, amount, grade, x, z, g, site, set, year, t, w } in rows {
        let twice = 2.0 * x;
        text += &format!(
            "{id},{count},{sparse},{event},{hits},{amount},{},{x},{twice},{z},{},s{site},{set},{year},{t},{w}\n",
            grades[*grade], levels[*g]
        );
    }
    text
}
