//! Parsers for the values of flags.

use crate::base::cluster::Address;
use crate::design::Contrast;
use crate::infer::Setting;
use crate::input::{DateOrder, Mark};

type Parsed<T> = Result<T, String>;

/// A list, which clap must take as one value.
#[derive(Clone, Debug, PartialEq)]
pub struct List(pub Vec<String>);

/// Items between commas. One that holds a comma goes in double quotes.
pub fn list(text: &str) -> Parsed<List> {
    let (mut items, mut is_quoted) = (vec![String::new()], false);
    for letter in text.chars() {
        match (letter, items.last_mut()) {
            ('"', _) => is_quoted = !is_quoted,
            (',', _) if !is_quoted => items.push(String::new()),
            (_, last) => last.into_iter().for_each(|last| last.push(letter)),
        }
    }
    Ok(List(items.iter().map(|item| crate::base::text::composed(item.trim()).into_owned()).collect()))
}

pub fn numbers(text: &str) -> Parsed<NumberList> {
    list(text)?.0.iter().map(|item| within(item, f64::MIN, f64::MAX)).collect::<Parsed<_>>().map(NumberList)
}

#[derive(Clone, Debug)]
pub struct NumberList(pub Vec<f64>);

pub fn reference(text: &str) -> Parsed<(String, String)> {
    let (name, value) = text.split_once('=').ok_or("write COLUMN=VALUE")?;
    Ok((name.trim().trim_matches('`').to_string(), crate::base::text::composed(value.trim()).into_owned()))
}

pub fn setting(text: &str) -> Parsed<Setting> {
    let (name, text) = reference(text)?;
    Ok(Setting { name, items: list(&text)?.0, text })
}

pub fn levels(text: &str) -> Parsed<(String, Vec<String>)> {
    reference(text).and_then(|(name, levels)| Ok((name, list(&levels)?.0)))
}

/// The factor if one is named, and the kind of contrasts or their file.
pub fn contrast(text: &str) -> Parsed<(Option<String>, String)> {
    let by_kind = text.rsplit_once('=').filter(|(_, kind)| Contrast::named(kind).is_some());
    match by_kind
        .or(text.split_once('=').filter(|(_, file)| file.contains(['.', '/']) || std::path::Path::new(file).exists()))
    {
        Some((name, kind)) => Ok((Some(name.trim().to_string()), kind.trim().to_string())),
        None if Contrast::named(text).is_some() => Ok((None, text.to_string())),
        None => Err("use treatment, sas, sum, helmert or poly, or write FACTOR=FILE for a matrix".to_string()),
    }
}

fn within(text: &str, low: f64, high: f64) -> Parsed<f64> {
    let value: f64 =
        text.trim().parse().ok().filter(|value: &f64| value.is_finite()).ok_or(format!("`{text}` is not a number"))?;
    Some(value).filter(|value| (low..=high).contains(value)).ok_or(match high {
        f64::MAX => format!("it must be {}", if low > 0.0 { "above 0" } else { "0 or more" }),
        _ => "it must lie between 0 and 1".to_string(),
    })
}

pub fn positive(text: &str) -> Parsed<f64> {
    within(text, f64::MIN_POSITIVE, f64::MAX)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DispersionChoice {
    Known(f64),
    MaximumLikelihood,
}

pub fn dispersion(text: &str) -> Parsed<DispersionChoice> {
    if text.eq_ignore_ascii_case("ml") {
        return Ok(DispersionChoice::MaximumLikelihood);
    }
    positive(text).map(DispersionChoice::Known).map_err(|error| error + ", or be `ml`")
}

pub fn not_negative(text: &str) -> Parsed<f64> {
    within(text, 0.0, f64::MAX)
}

pub fn share(text: &str) -> Parsed<f64> {
    within(text, 0.0, 1.0)
}

pub fn level(text: &str) -> Parsed<f64> {
    /// Nearer to 0 or to 1, a level has lost its digits by the time that it is a tail.
    const LEVELS: [f64; 2] = [1e-9, 1.0 - 1e-15];
    within(text, LEVELS[0], LEVELS[1]).map_err(|error| error + ", as in 0.95")
}

pub fn size(text: &str) -> Parsed<usize> {
    let text = text.trim().to_uppercase();
    let text = text.trim_end_matches('B').trim_end_matches('I');
    let power = ['K', 'M', 'G', 'T'].iter().position(|unit| text.ends_with(*unit)).map_or(0, |at| at as i32 + 1);
    let number =
        positive(text.trim_end_matches(['K', 'M', 'G', 'T'])).map_err(|_| "write a size such as 512M or 4G")?;
    Ok((number * 1024f64.powi(power)) as usize)
}

pub fn separator(text: &str) -> Parsed<u8> {
    match text.to_lowercase().as_bytes() {
        b"\\t" | b"tab" => Ok(b'\t'),
        b"space" | b"whitespace" | b"" => Ok(b' '),
        b"comma" => Ok(b','),
        b"semicolon" => Ok(b';'),
        b"pipe" => Ok(b'|'),
        &[byte] if !byte.is_ascii_alphanumeric() && !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("give one character, or `tab` or `space`".to_string()),
    }
}

pub fn decimal(text: &str) -> Parsed<Mark> {
    match text {
        "." | "point" => Ok(Mark::Point),
        "," | "comma" => Ok(Mark::Comma),
        _ => Err("use . or ,".to_string()),
    }
}

pub fn date_order(text: &str) -> Parsed<DateOrder> {
    match text.to_lowercase().as_str() {
        "dmy" => Ok(DateOrder::Dmy),
        "mdy" => Ok(DateOrder::Mdy),
        "ymd" => Ok(DateOrder::Ymd),
        _ => Err("use dmy, mdy or ymd".to_string()),
    }
}

pub fn encoding(text: &str) -> Parsed<&'static encoding_rs::Encoding> {
    let spellings = [
        text.to_string(),
        text.replace('_', "-"),
        text.replace(['-', '_'], ""),
        text.to_lowercase().replace("-sig", ""),
    ];
    let known = spellings.iter().find_map(|label| encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()));
    known.ok_or("use a name such as utf-8, utf-16le, windows-1250 or shift_jis".to_string())
}

pub fn cluster(text: &str) -> Result<Address, String> {
    let workers = |count: &str| count.parse().ok().filter(|count| (1..=1024).contains(count));
    match text.split_once(':') {
        _ if text == "local" => Ok(Address::Local(std::thread::available_parallelism().map_or(1, usize::from))),
        Some(("local", count)) => {
            workers(count).map(Address::Local).ok_or("write local:N, for 1 to 1024 workers".to_string())
        }
        Some(_) => Ok(Address::Scheduler(text.to_string())),
        None => Err("write an address such as tcp://scheduler:8786, or local, or local:N".to_string()),
    }
}
