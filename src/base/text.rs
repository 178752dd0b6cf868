//! Text from the data: its order, its loose comparison, and its safe display.

use icu_collator::{Collator, CollatorBorrowed};
use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::LazyLock;
use unicode_normalization::UnicodeNormalization;

/// The order of an English locale (`a < B < c`), whatever the machine's.
pub fn collate(left: &str, right: &str) -> Ordering {
    static ENGLISH: LazyLock<Option<CollatorBorrowed<'static>>> =
        LazyLock::new(|| Collator::try_new(Default::default(), Default::default()).ok());
    ENGLISH.as_ref().map_or(Ordering::Equal, |english| english.compare(left, right)).then_with(|| left.cmp(right))
}

/// Whether a name may hold this without backticks.
pub fn is_name_letter(letter: char) -> bool {
    letter.is_alphanumeric() || "._".contains(letter)
}

/// What is left of a name once letter case, spacing and Unicode normal form are set aside.
pub fn fold(name: &str) -> String {
    name.nfkc()
        .filter(|letter| !letter.is_whitespace() && !is_hazard(*letter) && !matches!(letter, '\u{200b}' | '\u{feff}'))
        .flat_map(char::to_lowercase)
        .collect()
}

pub fn composed(text: &str) -> Cow<'_, str> {
    if text.is_ascii() { Cow::Borrowed(text) } else { Cow::Owned(text.nfc().collect()) }
}

/// Control characters, and the marks that reorder the text around them.
pub fn is_hazard(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Spells out the characters that a terminal would obey.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_hazard) {
        return Cow::Borrowed(text);
    }
    let spell = |letter: char| if is_hazard(letter) { letter.escape_default().to_string() } else { letter.into() };
    Cow::Owned(text.chars().map(spell).collect())
}

pub fn shortened(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((cut, _)) => format!("{}…", printable(&text[..cut])),
        None => printable(text).into_owned(),
    }
}

/// A cell as a message quotes it.
pub fn quoted(cell: &str) -> String {
    format!("\"{}\"", shortened(cell, 60))
}

/// The first `most` names, and a count of the others.
pub fn list<S: AsRef<str>>(names: &[S], most: usize) -> String {
    let shown: Vec<String> = names.iter().take(most).map(|name| shortened(name.as_ref(), 80)).collect();
    match names.len().saturating_sub(most) {
        0 => shown.join(", "),
        others => format!("{} and {others} more", shown.join(", ")),
    }
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn capitalised(word: &str) -> String {
    word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect()
}
