//! What a file format is given, and what it must provide.

use anyhow::Result;

use super::dates::DateOrder;
use super::missing::MissingMarks;
use super::portions::Portion;
use super::spelling::Mark;
use super::table::Examined;
use super::verdict::Conventions;
use crate::base::warning::Remarks;

/// What the flags say about the files. Whatever is `None` is detected.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub separator: Option<u8>,
    pub decimal: Option<Mark>,
    pub encoding: Option<&'static encoding_rs::Encoding>,
    /// In place of the usual marks, and beside them.
    pub missing: Option<Vec<String>>,
    pub also_missing: Vec<String>,
    pub skip: usize,
    pub skip_rows: usize,
    pub skip_footer: usize,
    /// For a file with no header.
    pub names: Option<Vec<String>>,
    pub sheet: Option<String>,
    pub date_order: Option<DateOrder>,
    /// For rows that are only scored: each gets an answer, even an empty one, and few stay in memory.
    pub keep_empty_rows: bool,
}

impl Options {
    pub(super) fn missing(&self) -> MissingMarks {
        let usual = MissingMarks::USUAL.into_iter().filter(|_| self.missing.is_none());
        MissingMarks::new(usual.chain(self.missing.iter().flatten().chain(&self.also_missing).map(String::as_str)))
    }

    /// For a file that has its own way to say what is missing, so that the text "NA" is text.
    pub(super) fn given_missing(&self) -> MissingMarks {
        MissingMarks::new(self.missing.iter().flatten().chain(&self.also_missing).map(String::as_str))
    }

    pub(super) fn conventions(&self) -> Conventions {
        let mark = Some(self.decimal.unwrap_or(Mark::Point));
        Conventions { mark, given_mark: self.decimal, date_order: self.date_order, ..Conventions::default() }
    }

    /// The flags that were given, of those that only some formats have a use for.
    pub(super) fn given(&self) -> impl Iterator<Item = (&'static str, FormatSetting)> {
        let flags = [
            (self.separator.is_some(), "--sep", FormatSetting::Separator),
            (self.decimal.is_some(), "--decimal", FormatSetting::Spelling),
            (self.date_order.is_some(), "--date-order", FormatSetting::Spelling),
            (self.encoding.is_some(), "--encoding", FormatSetting::Encoding),
            (self.skip > 0, "--skip", FormatSetting::Margins),
            (self.skip_rows > 0, "--skip-rows", FormatSetting::Margins),
            (self.skip_footer > 0, "--skip-footer", FormatSetting::Margins),
            (self.names.is_some(), "--names", FormatSetting::Margins),
            (self.sheet.is_some(), "--sheet", FormatSetting::Sheet),
        ];
        flags.into_iter().filter_map(|(is_given, flag, setting)| is_given.then_some((flag, setting)))
    }
}

/// What a format leaves open, for flags to settle.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FormatSetting {
    Separator,
    Spelling,
    Encoding,
    Margins,
    Sheet,
}

/// A column that the file itself types as text.
#[derive(Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Declared {
    /// In order, if it has one.
    pub levels: Vec<String>,
    /// The number that each level labels, in a file that stores numbers.
    pub codes: Vec<f64>,
}

#[derive(Clone, Copy)]
pub(super) struct Pick {
    pub position: usize,
    pub as_text: bool,
    pub verbatim: bool,
}

pub(super) type ChunkSink<'a> = &'a mut (dyn FnMut(Examined) -> Result<()> + Send);

pub(super) trait FileFormat {
    fn names(&self) -> &[String];
    fn settings(&self) -> &'static [FormatSetting];
    fn conventions(&self) -> Conventions;
    /// Hands over the picked columns of a portion's rows, in order. A format that cannot be cut is read whole by the
    /// portion that has its middle.
    fn read(&self, picks: &[Pick], portion: &mut Portion, sink: ChunkSink) -> Result<()>;
    fn unit(&self) -> &'static str {
        "line"
    }
    /// It names the rows, and `.` leaves it out.
    fn is_index(&self, _position: usize) -> bool {
        false
    }
    /// It is asked after the column has been read.
    fn declared(&self, _position: usize) -> Result<Option<Declared>> {
        Ok(None)
    }
    fn remark(&self, _remarks: &mut Remarks) {}
}
