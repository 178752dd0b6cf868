//! From the evidence of all chunks to the type of each column.

use anyhow::Result;

use super::cells::{Reading, Type};
use super::declarations;
use super::evidence::{CellKind, Evidence};
use super::format::{Declared, FormatSetting};
use super::reader::{Reader, Want};
use super::table::ColumnInfo;
use super::verdict::{self, Doubt};
use crate::base::error::refusal;
use crate::base::sum::{First, Sum};
use crate::base::text::{self, list, printable};
use crate::base::warning::Remarks;

/// What the cells of a file show of a column, and what the file declares of it.
pub(super) type Finding = (Evidence, First<Declared>);

impl Reader {
    /// A column's type and readings, and whether cells that were stored as numbers must be read again as text.
    pub(super) fn settle(
        &self,
        position: usize,
        want: Want,
        findings: &[&Finding],
        remarks: &mut Remarks,
    ) -> Result<(ColumnInfo, bool)> {
        let name = self.names()[position].clone();
        let mut all = Evidence::default();
        for (evidence, _) in findings {
            all.merge(evidence.clone());
        }
        let plain = name.chars().all(text::is_name_letter);
        let flag_name = if plain { name.clone() } else { text::quoted(&name) };
        let (mut kind, mut doubt) = all.verdict(&name, &flag_name, self.options.missing.is_none());
        let declared = self.declared(position, findings, remarks)?;
        if want == Want::Text || declared.is_some() {
            (kind, doubt) = (Type::Text, None);
        }
        if let Some((found, encoding)) = all.found(CellKind::Garbled).first().zip(self.options.encoding) {
            let cause = |cell: &str| format!("holds {cell}, with bytes that are not {}", encoding.name());
            return Err(refusal(
                format!("`{}` {}", printable(&name), verdict::doubt(found, cause, "").cause),
                "name the file's own encoding with --encoding",
            ));
        }
        let wholly =
            |kind: CellKind| findings.iter().position(|(it, _)| it.present > 0 && it.count(kind) == it.present);
        for (other, what) in [(CellKind::Logical, "truth values"), (CellKind::Date, "dates")] {
            let Some((others, numbers)) = wholly(other).zip(wholly(CellKind::Number)) else { continue };
            if want != Want::Text && findings[others].0.count(CellKind::Number) == 0 {
                doubt = Some(Doubt {
                    cause: format!(
                        "holds {what} in {}, but numbers in {}",
                        self.files[others].name, self.files[numbers].name
                    ),
                    row: findings[..others.max(numbers)].iter().map(|(it, _)| it.cells).sum(),
                    remedy: "write it alike in all the files".to_string(),
                });
            }
        }
        // A stored 1.0 would be a level beside the text "1".
        let stores_numbers = |(at, (evidence, First(own))): (usize, &&Finding)| {
            (own.is_none()
                && evidence.parsed > 0
                && !self.files[at].format.settings().contains(&FormatSetting::Spelling))
            .then_some(at)
        };
        if let Some(numbers) =
            findings.iter().enumerate().find_map(stores_numbers).filter(|_| declared.is_some() && want != Want::Text)
        {
            doubt = Some(Doubt {
                cause: format!("holds numbers in {}, but text in another file", self.files[numbers].name),
                row: findings[..numbers].iter().map(|(it, _)| it.cells).sum(),
                remedy: "write it alike in all the files".to_string(),
            });
        }
        let (mut readings, mut misparsed) = (Vec::new(), false);
        let mut rows_before = 0;
        for (file, (evidence, _)) in self.files.iter().zip(findings) {
            let conventions = file.format.conventions();
            let reading = evidence.reading(kind, conventions).unwrap_or_else(|found| {
                doubt.get_or_insert(Doubt { row: rows_before + found.row, ..found });
                Reading::Text
            });
            misparsed |= !evidence.parsed_rightly(reading, conventions.mark);
            readings.push(reading);
            rows_before += evidence.cells;
        }
        if doubt.is_some() {
            (kind, misparsed) = (Type::Text, false);
            readings.fill(Reading::Text);
        } else if want == Want::Values && kind == Type::Date {
            let century = if all.count(CellKind::ShortYear) > 0 {
                "; a year of two digits is taken to lie from 1969 to 2068"
            } else {
                ""
            };
            remarks.note(format!("`{}` holds dates, which count as days since 1970-01-01{century}", printable(&name)));
        } else if want == Want::Values && kind == Type::Number && all.unit() == Some('%') {
            remarks.note(format!("`{}` holds percentages, which count as fractions: 12% is 0.12", printable(&name)));
        }
        if let nulls @ [_, ..] = all.found(CellKind::Null).examples.as_slice()
            && kind != Type::Text
        {
            let words: Vec<String> = nulls.iter().map(|null| text::quoted(&null.cell)).collect();
            remarks.note(format!("took {} in `{}` for missing", list(&words, 8), printable(&name)));
        }
        let Declared { levels, codes } = declared.unwrap_or_default();
        let info = ColumnInfo {
            name,
            kind,
            empty: all.present == 0,
            is_percentage: kind == Type::Number && all.unit() == Some('%'),
            is_complete: all.parsed == all.cells && all.sum.is_finite(),
            order: levels.iter().map(|level| text::composed(level.trim()).into_owned()).collect(),
            codes,
            doubt,
            readings,
            sum: (all.parsed == all.present).then_some(all.sum),
            range: all.range,
            has_total_label: all.count(CellKind::TotalLabel) > 0,
        };
        Ok((info, misparsed))
    }

    /// What the files declare of a column, together.
    pub(super) fn declared(
        &self,
        position: usize,
        findings: &[&Finding],
        remarks: &mut Remarks,
    ) -> Result<Option<Declared>> {
        let name = printable(&self.names()[position]);
        let mut all = Vec::new();
        let mut plain = None;
        for (file, (evidence, First(declared))) in self.files.iter().zip(findings) {
            match declared.clone() {
                Some(declared) if evidence.present > 0 || self.files.len() == 1 => all.push(declared),
                None if evidence.count(CellKind::Number) > 0 => plain = Some(&file.name),
                Some(_) | None => {}
            }
        }
        if let Some(file) = plain.filter(|_| all.iter().any(|declared| !declared.codes.is_empty())) {
            let cause = format!("`{name}` holds labels in some files, but bare codes in {file}");
            return Err(refusal(cause, "label every code in all the files, or in none"));
        }
        declarations::merged(all, &name, remarks)
    }
}
