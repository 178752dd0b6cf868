//! The Tweedie densities, whose variance is phi mu^p (Jørgensen 1987; Dunn and Smyth 2005).
//!
//! With the unit deviance d, the density of y > 0 is `g(phi y^(p - 2)) exp(-d / (2 phi)) / y`, where g(xi) is the density
//! at 1 of the law with mean 1 and dispersion xi. All that is hard lies in that one function of one number.

use std::f64::consts::{PI, TAU};
use std::sync::OnceLock;

use super::special::{half_deviance, stirling_error, stirling_rest, sum_about};
use super::tails::LN_ROOT_2_PI;

/// So many nodes on each side of xi = 1 are kept. Beyond them, g is computed afresh.
const NODES: usize = 8192;
/// The nodes to each unit of ln xi over which ln g can bend. Between them it is then right to about 1e-12.
const NODES_PER_BEND: f64 = 16.0;

/// ln g, for a power above 1.
pub struct TweedieDensity {
    power: f64,
    step: f64,
    nodes: Vec<OnceLock<[f64; 3]>>,
}

/// For 1 < p < 2, a sum of a Poisson number of gamma amounts.
#[derive(Clone, Copy, Debug)]
pub struct Compound {
    /// The mean number of amounts, and the shape of each.
    pub rate: f64,
    pub shape: f64,
}

impl Compound {
    pub fn new(power: f64, xi: f64) -> Self {
        Self { rate: 1.0 / (xi * (2.0 - power)), shape: (2.0 - power) / (power - 1.0) }
    }

    /// A sum over the number of amounts. A term that is spread over many numbers is smooth, and needs only some of them.
    pub fn sum<const N: usize>(self, centre: f64, terms: impl Fn(f64) -> [f64; N]) -> [f64; N] {
        let stride = (0.5 * (centre / (1.0 + self.shape)).sqrt()).floor().max(1.0);
        sum_about(centre.round().max(1.0), stride, 1.0, terms).map(|sum| stride * sum)
    }

    /// By Stirling's formula with its error e, g = √a / (2π) Σ exp(-(1 + a) half_deviance(j, rate) - e(j) - e(j a)).
    fn log_g(self) -> [f64; 3] {
        let Self { rate, shape } = self;
        let exponent = |j: f64| -(1.0 + shape) * half_deviance(j, rate) - stirling_error(j) - stirling_error(j * shape);
        let largest = exponent(rate.floor().max(1.0)).max(exponent(rate.ceil()));
        let [total, first, second] = self.sum(rate, |j| {
            let term = (exponent(j) - largest).exp();
            [term, term * (j - rate), term * (j - rate).powi(2)]
        });
        let mean = first / total;
        let variance = second / total - mean * mean;
        [
            largest + (total * shape.sqrt() / TAU).ln(),
            -(1.0 + shape) * mean,
            (1.0 + shape) * ((1.0 + shape) * variance - rate),
        ]
    }
}

/// For p > 2, by Zolotarev's integral for a stable law of index a = (p - 2) / (p - 1). With L = 1 / (xi (p - 1) (p - 2)),
/// g = (p - 2) L / π ∫ B exp(-L (B - 1)) du from 0 to π, where B^(1 - a) = s(a u)^a s((1 - a) u)^(1 - a) / s(u) for s(u) = sin(u) / u.
fn stable_log_g(power: f64, xi: f64) -> [f64; 3] {
    let index = (power - 2.0) / (power - 1.0);
    let size = 1.0 / (xi * (power - 1.0) * (power - 2.0));
    let log_sinc = |u: f64, sine: f64| {
        if u < 0.03 { -u * u * (1.0 / 6.0 + u * u * (1.0 / 180.0 + u * u / 2835.0)) } else { (sine / u).ln() }
    };
    // With tan(u / 2) = width sinh(v), the integrand is even in v and falls fast, so the trapezoid rule suits it.
    let width = 0.5 / (size * index).sqrt().max(1.0);
    let step = 0.2 / (power - 1.0);
    let [total, first, second] = sum_about(0.5 * step, step, 0.0, |v| {
        let tangent = width * v.sinh();
        let u = 2.0 * tangent.atan();
        let part = |share: f64| share * log_sinc(share * u, (share * u).sin());
        let log_b = (power - 1.0) * (part(index) + part(1.0 - index) - log_sinc(u, 2.0 / (tangent + 1.0 / tangent)));
        let excess = (size * log_b.exp_m1()).min(1e100);
        let term = (log_b - excess).exp() * 2.0 * width * v.cosh() / (1.0 + tangent * tangent);
        [term, term * excess, term * excess * excess]
    });
    let mean = first / total;
    [((power - 2.0) * size * step * total / PI).ln(), mean - 1.0, second / total - mean * mean - mean]
}

/// The quintic between two nodes that has their values and two derivatives, at a share of the way.
fn between(from: [f64; 3], to: [f64; 3], step: f64, t: f64) -> [f64; 3] {
    let slope = from[1] * step;
    let bend = from[2] * step * step;
    let gaps = [to[0] - from[0] - slope - bend / 2.0, to[1] * step - slope - bend, to[2] * step * step - bend];
    let cubic = 10.0 * gaps[0] - 4.0 * gaps[1] + gaps[2] / 2.0;
    let quartic = -15.0 * gaps[0] + 7.0 * gaps[1] - gaps[2];
    let quintic = 6.0 * gaps[0] - 3.0 * gaps[1] + gaps[2] / 2.0;
    [
        from[0] + t * (slope + t * (bend / 2.0 + t * (cubic + t * (quartic + t * quintic)))),
        (slope + t * (bend + t * (3.0 * cubic + t * (4.0 * quartic + t * 5.0 * quintic)))) / step,
        (bend + t * (6.0 * cubic + t * (12.0 * quartic + t * 20.0 * quintic))) / (step * step),
    ]
}

impl TweedieDensity {
    pub fn new(power: f64) -> Self {
        Self { power, step: (power - 1.0).min(1.0) / NODES_PER_BEND, nodes: vec![OnceLock::new(); 2 * NODES] }
    }

    /// `log_g` without the table.
    pub fn computed(&self, log_xi: f64) -> [f64; 3] {
        /// Below this xi, the normal limit errs by less than the sums would.
        const NORMAL_LOG_XI: f64 = -32.0;
        let normal = [-LN_ROOT_2_PI - log_xi / 2.0, -0.5, 0.0];
        let xi = log_xi.exp();
        match self.power {
            power if power == 3.0 || log_xi < NORMAL_LOG_XI => normal,
            2.0 => {
                let [rest, first, second] = stirling_rest(1.0 / xi);
                [normal[0] - rest, normal[1] + first / xi, -(first + second / xi) / xi]
            }
            ..2.0 => Compound::new(self.power, xi).log_g(),
            power => stable_log_g(power, xi),
        }
    }

    /// With its first two derivatives by ln xi.
    pub fn log_g(&self, log_xi: f64) -> [f64; 3] {
        let place = log_xi / self.step;
        let below = place.floor();
        if below.abs() < (NODES - 1) as f64 {
            let node =
                |at: f64| *self.nodes[(at + NODES as f64) as usize].get_or_init(|| self.computed(at * self.step));
            between(node(below), node(below + 1.0), self.step, place - below)
        } else {
            self.computed(log_xi)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stable_integral_is_the_inverse_gaussian_at_power_3() {
        for xi in [1e-9, 1e-3, 0.7, 50.0, 1e8] {
            let [value, first, second] = stable_log_g(3.0, xi);
            assert!((value + 0.5 * (TAU * xi).ln()).abs() + (first + 0.5).abs() + second.abs() < 1e-8, "{xi}");
        }
    }

    #[test]
    fn each_density_has_mass_1_and_the_right_derivatives() {
        for power in [1.05, 1.5, 1.95, 2.0, 2.05, 2.5, 6.0] {
            let density = TweedieDensity::new(power);
            for phi in [0.01, 0.8] {
                let at = |log_y: f64| {
                    let deviance = crate::family::Glm {
                        link: crate::family::Link::Log,
                        variance: crate::family::Variance::of_power(power),
                    }
                    .point(0.0, log_y.exp())
                    .deviance;
                    (density.log_g(f64::ln(phi) + (power - 2.0) * log_y)[0] - deviance / (2.0 * phi)).exp()
                };
                let zero = if power < 2.0 { (-Compound::new(power, phi).rate).exp() } else { 0.0 };
                let mass = zero + (-4000..1000).map(|step| 0.01 * at(0.01 * f64::from(step))).sum::<f64>();
                assert!((mass - 1.0).abs() < 1e-8, "{power} {phi}: {mass}");
                let [below, here, above] = [-1e-5, 0.0, 1e-5].map(|by| density.computed(f64::ln(phi) + by));
                for order in 0..2 {
                    let difference = (above[order] - below[order]) / 2e-5;
                    assert!(
                        (difference - here[order + 1]).abs() < 1e-5 * (1.0 + difference.abs()),
                        "{power} {phi} {order}"
                    );
                }
            }
        }
    }
}
