//! An axis: its range, and ticks at round values.

use crate::base::number::format_together;
use crate::base::text::shortened;
use crate::input::Type;

#[derive(Clone, Debug, Default)]
pub enum AxisScale {
    #[default]
    Linear,
    /// The coordinates are natural logarithms.
    Log,
    /// The coordinates are days since 1970.
    Dates,
    /// The coordinates are 0, 1, 2 and so on.
    Names(Vec<String>),
}

#[derive(Clone, Debug, Default)]
pub struct Axis {
    pub title: String,
    pub scale: AxisScale,
    pub low: f64,
    pub high: f64,
}

/// Multiples of 1, 2 or 5 times a power of ten.
fn round_values(low: f64, high: f64, most: usize) -> Vec<f64> {
    let least_step = (high - low) / most as f64;
    let unit = 10f64.powf(least_step.log10().floor());
    let step = [1.0, 2.0, 5.0].into_iter().find(|factor| factor * unit >= least_step).unwrap_or(10.0) * unit;
    ((low / step).ceil() as i64..=(high / step).floor() as i64)
        .take(most + 1)
        .map(|count| count as f64 * step)
        .collect()
}

impl Axis {
    pub fn new(title: impl Into<String>, scale: AxisScale) -> Self {
        Self { title: shortened(&title.into(), 52), scale, low: 0.0, high: 1.0 }
    }

    pub fn linear(title: impl Into<String>) -> Self {
        Self::new(title, AxisScale::Linear)
    }

    /// For a column of the data, which is a factor if it has `levels`.
    pub fn of_column(name: &str, kind: Type, levels: &[String]) -> Self {
        let of_numbers = if kind == Type::Date { AxisScale::Dates } else { AxisScale::Linear };
        Self::new(name, if levels.is_empty() { of_numbers } else { AxisScale::Names(levels.to_vec()) })
    }

    /// Sets the range to hold the values, with a margin.
    pub fn cover(&mut self, values: impl Iterator<Item = f64>) {
        let finite = values.filter(|value| value.abs() < 1e300);
        let (low, high) =
            finite.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)));
        (self.low, self.high) = match &self.scale {
            AxisScale::Names(names) => (-0.6, names.len() as f64 - 0.4),
            _ if low > high => (0.0, 1.0),
            _ if high - low <= 1e-11 * high.abs().max(1e-3) => {
                (low - 0.5 * low.abs().max(1.0), high + 0.5 * high.abs().max(1.0))
            }
            // Ratios on both sides of 1 leave room for a tick on each.
            AxisScale::Log if low < 0.0 && high > 0.0 => {
                (1.05 * low.min(-0.2 * high) - 0.05 * high, 1.05 * high.max(-0.2 * low) - 0.05 * low)
            }
            _ => (low - 0.05 * (high - low), high + 0.05 * (high - low)),
        };
    }

    /// Where a coordinate lies, from 0 to 1.
    pub fn share(&self, value: f64) -> f64 {
        (value - self.low) / (self.high - self.low)
    }

    fn log_ticks(&self, most: usize) -> Vec<(f64, String)> {
        let (low, high) = (self.low.max(-700.0).exp(), self.high.min(700.0).exp());
        let decades = low.log10().floor() as i32..=high.log10().ceil() as i32;
        let at = |steps: &[f64], every: i32| -> Vec<f64> {
            let powers = decades.clone().filter(|power| power % every == 0).map(|power| 10f64.powi(power));
            powers
                .flat_map(|power| steps.iter().map(move |step| step * power))
                .filter(|value| (low..=high).contains(value))
                .collect()
        };
        let choices = [at(&[1.0, 2.0, 5.0], 1), at(&[1.0, 3.0], 1)]
            .into_iter()
            .chain([1, 2, 3, 5, 10, 20, 50, 100, 200].map(|every| at(&[1.0], every)));
        let values = choices
            .into_iter()
            .find(|values| values.len() <= most)
            .filter(|values| values.len() > 2 || high > 20.0 * low);
        let mut values = values.unwrap_or_else(|| round_values(low, high, most));
        values.retain(|value| *value > 0.0);
        // Where the axis has room on a side of 1 but no tick there, it gets the furthest round value that fits.
        let roomy = |value: &f64| (low..=high).contains(value) && value.ln().abs() > 0.08 * (self.high - self.low);
        for side in [
            [0.01, 0.1, 0.2, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99],
            [100.0, 10.0, 5.0, 2.0, 1.5, 1.3, 1.2, 1.1, 1.05, 1.01],
        ] {
            if low < 1.0 && high > 1.0 && values.iter().all(|value: &f64| value.ln() * f64::ln(side[0]) < 1e-9) {
                values.extend(side.into_iter().find(roomy));
            }
        }
        values.sort_by(f64::total_cmp);
        let is_plain = low > 1e-6 && high < 1e7;
        let label = |value: f64| {
            format!("{value:.5e}")
                .parse::<f64>()
                .map_or(String::new(), |it| if is_plain { it.to_string() } else { format!("{it:e}") })
        };
        values.into_iter().map(|value| (value.ln(), label(value))).collect()
    }

    /// Ticks whose labels fit side by side in `room` characters, or if it is `None`, up to `most` of them.
    pub fn ticks(&self, most: usize, room: Option<usize>) -> Vec<(f64, String)> {
        let ticks = match &self.scale {
            AxisScale::Log => self.log_ticks(most),
            AxisScale::Names(names) => {
                let every = names.len().div_ceil(room.map_or(names.len(), |room| room / 6).max(1)).max(1);
                let longest = room.map_or(34, |room| (room * every / names.len().max(1)).saturating_sub(2).max(4));
                return (0..names.len()).step_by(every).map(|at| (at as f64, shortened(&names[at], longest))).collect();
            }
            AxisScale::Dates => round_values(self.low, self.high, most)
                .into_iter()
                .map(|days| (days, crate::input::iso_text(days)))
                .collect(),
            AxisScale::Linear => {
                let values = round_values(self.low, self.high, most);
                let is_whole = values.iter().all(|value| value.fract() == 0.0 && value.abs() < 1e7);
                let labels = if is_whole {
                    values.iter().map(|value| (value + 0.0).to_string()).collect()
                } else {
                    format_together(&values, 12)
                };
                values.into_iter().zip(labels).collect()
            }
        };
        let needed = ticks.len() * (ticks.iter().map(|(_, label)| label.len()).max().unwrap_or(0) + 2);
        if most > 2 && room.is_some_and(|room| needed > room) { self.ticks(most - 1, room) } else { ticks }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_axis_has_a_tick_on_each_side_of_1_that_has_data() {
        for low in [0.999, 0.9, 0.7, 0.3, 1e-3] {
            for high in [1.01, 1.3, 12.0, 900.0, 1e6] {
                let mut axis = Axis::new("", AxisScale::Log);
                axis.cover([low, high].into_iter().map(f64::ln));
                let ticks = axis.ticks(8, Some(50));
                assert!(ticks[0].0 < -1e-6 && ticks[ticks.len() - 1].0 > 1e-6, "{low} {high}: {ticks:?}");
            }
        }
    }
}
