//! Numbers as text, the way R prints them.

/// A floor that keeps a quotient or a logarithm finite, with a little room above the least double.
pub const TINY: f64 = 1e-300;
/// The same for a size that is squared, or multiplied by another.
pub const TINY_SIZE: f64 = 1e-100;

/// The decimal exponent of `value`, and how many of its first `digits` digits are not trailing zeros.
fn significance(value: f64, digits: usize) -> (i32, usize) {
    let text = format!("{:.*e}", digits.max(1) - 1, value.abs());
    let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    let needed = mantissa.replace('.', "").trim_end_matches('0').len().max(1);
    (exponent.parse().unwrap_or(0), needed)
}

fn scientific(value: f64, decimals: usize) -> String {
    let text = format!("{value:.decimals$e}");
    let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    format!("{mantissa}e{:+03}", exponent.parse::<i32>().unwrap_or(0))
}

/// Formats values in one shared notation, so that each shows at least `digits` significant digits.
pub fn format_together(values: &[f64], digits: usize) -> Vec<String> {
    let (mut whole, mut decimals, mut most_digits, mut widest_exponent, mut sign) = (1, 0, 1, 0, 0);
    for &value in values.iter().filter(|value| value.is_finite()) {
        let (exponent, needed) = significance(value, digits);
        let minus = i32::from(value < 0.0);
        whole = whole.max(minus + (exponent + 1).max(1));
        decimals = decimals.max(needed as i32 - exponent - 1);
        most_digits = most_digits.max(needed as i32);
        widest_exponent = widest_exponent.max(exponent.abs());
        sign = sign.max(minus);
    }
    let fixed_width = whole + decimals + i32::from(decimals > 0);
    let scientific_width = sign + most_digits + i32::from(most_digits > 1) + 4 + i32::from(widest_exponent >= 100);
    // Adding zero turns -0 into 0.
    let write = |&value: &f64| match value {
        _ if value.is_nan() => "NA".to_string(),
        f64::INFINITY => "Inf".to_string(),
        f64::NEG_INFINITY => "-Inf".to_string(),
        _ if fixed_width <= scientific_width => format!("{:.*}", decimals as usize, value + 0.0),
        _ => scientific(value + 0.0, most_digits as usize - 1),
    };
    values.iter().map(write).collect()
}

pub fn format(value: f64, digits: usize) -> String {
    format_together(&[value], digits).remove(0)
}

/// A number as a factor level. Whole numbers are written out, however round.
pub fn level(value: f64) -> String {
    if value.fract() == 0.0 && value.abs() < 1e15 { (value as i64).to_string() } else { format(value, 15) }
}

/// `1.0` as `1`. Any other text stays as it is.
pub fn without_point_zero(code: &str) -> &str {
    let is_whole = |text: &&str| {
        let digits = text.strip_prefix('-').unwrap_or(text);
        !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
    };
    code.strip_suffix(".0").filter(is_whole).unwrap_or(code)
}

/// C's `%.*g`.
pub fn general(value: f64, digits: usize) -> String {
    if !value.is_finite() {
        return format(value, digits);
    }
    let (exponent, needed) = significance(value, digits);
    if exponent < -4 || exponent >= digits as i32 {
        scientific(value, needed - 1)
    } else {
        format!("{:.*}", (needed as i32 - exponent - 1).max(0) as usize, value + 0.0)
    }
}

/// Rounds to `decimals` places, halves to even, as R's `round` does.
pub fn round(value: f64, decimals: i32) -> f64 {
    let scale = 10f64.powi(decimals.abs());
    let scaled = if decimals >= 0 { value * scale } else { value / scale };
    if !scaled.is_finite() || scaled.abs() > 1e15 {
        return value;
    }
    let unscale = |whole: f64| if decimals >= 0 { whole / scale } else { whole * scale };
    let (below, above) = (unscale(scaled.floor()), unscale(scaled.ceil()));
    let (down, up) = (value - below, above - value);
    if down < up || (down == up && scaled.floor() % 2.0 == 0.0) { below } else { above }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notation_is_chosen_as_in_r() {
        assert_eq!(format_together(&[1.5, 10.25, -0.0], 7), ["1.50", "10.25", "0.00"]);
        assert_eq!(format(100000.0, 7), "1e+05");
        assert_eq!(format(123456.0, 3), "123456");
        assert_eq!(format(0.00001234, 3), "1.23e-05");
        assert_eq!(format(0.0001234, 3), "0.000123");
        assert_eq!(general(1234.0, 3), "1.23e+03");
    }

    #[test]
    fn halves_round_as_in_r() {
        assert_eq!([0.5, 1.5, 2.5].map(|x| round(x, 0)), [0.0, 2.0, 2.0]);
        assert_eq!([0.15, 0.25, 0.35, 0.45].map(|x| round(x, 1)), [0.1, 0.2, 0.3, 0.4]);
        assert_eq!(round(1250.0, -2), 1200.0);
    }
}
