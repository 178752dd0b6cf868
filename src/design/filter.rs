//! Decides which rows are used, counts the others by cause, and refuses values that no model could take.

use std::sync::Arc;

use anyhow::Result;
use indexmap::IndexMap;

use super::bound::{Bound, Computed, assemble, picked};
use super::frame::{Block, Frame};
use super::learn::known;
use super::response::{self, ResponseRule};
use super::subset::Subset;
use super::value::Eval;
use crate::base::error::refusal;
use crate::base::number;
use crate::base::rows::Place;
use crate::base::sum::sum;
use crate::base::text::{count, list};
use crate::base::warning::Remarks;
use crate::formula::{Expr, Function, parse_expression};
use crate::input::{Numbers, Rows, Table, count_codes};

/// Everything that has a say in whether a row is used.
pub struct RowFilter<'a> {
    pub table: &'a Table,
    /// The variables, then the response if there is one, then what must merely be present.
    pub columns: Vec<(String, Bound)>,
    /// Which of them are bare columns of the table that have no missing value.
    pub is_complete: Vec<bool>,
    pub variables: usize,
    pub rule: Option<&'a ResponseRule>,
    pub weights: Option<(String, Eval<Numbers>)>,
    pub subset: Option<(String, Subset)>,
    /// The rows are not those of the fit, so no `--subset` could leave one out.
    pub is_new: bool,
}

sum! {
    pub struct RowCounts {
        pub total_frequency: f64,
        pub incomplete: usize,
        pub outside_subset: usize,
        pub weightless: usize,
        /// The missing values of each of the filter's columns, then of the weights and of the subset.
        pub gaps: Vec<usize>,
        /// For each of the filter's columns, the rows at each level.
        pub level_counts: Vec<Vec<usize>>,
    }
}

#[derive(Clone, Copy, PartialEq)]
enum RowStatus {
    Used,
    Outside,
    Incomplete,
    Weightless,
}

fn takes_logarithm(label: &str) -> bool {
    let is_logarithm = |call: &Expr| call.function().is_some_and(Function::is_logarithm);
    parse_expression(label).is_ok_and(|expr| expr.walk().any(is_logarithm))
}

pub fn infinite(label: &str, value: f64, place: &str, is_new: bool) -> anyhow::Error {
    let remedy = if is_new {
        "mend that row or take it out of the file; a value left blank gets no prediction"
    } else if takes_logarithm(label) && value < 0.0 {
        "the logarithm of 0 is infinite; leave such rows out with --subset, or change the term"
    } else {
        "mend the value, leave the row out with --subset, or treat it as missing with --also-na Inf,-Inf"
    };
    refusal(format!("`{label}` is infinite: {} ({place})", number::format(value, 7)), remedy)
}

impl RowFilter<'_> {
    pub fn run(&self) -> Result<(Frame, RowCounts)> {
        let (blocks, row_counts) = self.table.transform(|place, rows| self.block(place, rows))?;
        Ok((Frame::new(blocks, row_counts.total_frequency), row_counts))
    }

    /// Says which rows were left out, and refuses a frame without any. Returns the missing values of each variable.
    pub fn account(
        &self,
        frame: &Frame,
        counts: &RowCounts,
        source: &str,
        remarks: &mut Remarks,
    ) -> Result<Vec<(String, usize)>> {
        let flags = [self.weights.as_ref().map(|it| &it.0), self.subset.as_ref().map(|it| &it.0)];
        let labels = self.columns.iter().map(|it| Some(&it.0)).chain(flags);
        let gaps: IndexMap<String, usize> = labels
            .zip(&counts.gaps)
            .filter(|(_, gaps)| **gaps > 0)
            .filter_map(|(label, gaps)| Some((label?.clone(), *gaps)))
            .collect();
        let causes = list(&gaps.iter().map(|(label, gaps)| format!("{label} ({gaps})")).collect::<Vec<_>>(), 12);
        if frame.rows() == 0 {
            let reasons = [
                (counts.outside_subset, "outside --subset".to_string()),
                (counts.incomplete, format!("with missing values in {causes}")),
                (counts.weightless, "of weight 0".to_string()),
            ];
            let reasons: Vec<String> =
                reasons.iter().filter(|(rows, _)| *rows > 0).map(|(rows, why)| format!("{rows} {why}")).collect();
            let purpose = if source.is_empty() { " to fit" } else { "" };
            let cause = format!("no rows{source} are left{purpose}: {}", reasons.join("; "));
            return Err(refusal(cause, "check --subset and --na, or leave out a column that is mostly missing"));
        }
        if counts.incomplete > 0 {
            remarks.note(format!(
                "dropped {}{source} with missing or undefined values in {causes}",
                count(counts.incomplete, "row")
            ));
        }
        if counts.weightless > 0 {
            remarks.note(format!("left out {}{source} of weight 0", count(counts.weightless, "row")));
        }
        Ok(gaps.into_iter().collect())
    }

    fn block(&self, chunk: Place, rows: &Rows) -> Result<(Block, RowCounts)> {
        let place = |row: usize| self.table.own_place(chunk.first_row + row);
        let compute = |(_, bound): &(String, Bound)| bound.on(rows).map_err(|it| it.explained(&place));
        let computed: Vec<Computed> = self.columns.iter().map(compute).collect::<Result<_>>()?;
        let weights = self.weights.as_ref().map(|(_, weights)| known(weights, rows)).transpose()?;
        let subset = self.subset.as_ref().map(|(_, subset)| subset.on(rows, chunk.first_row)).transpose()?;
        let search =
            |(computed, &is_complete): (&Computed, &bool)| if is_complete { Vec::new() } else { computed.gaps() };
        let gaps_of = |column: &Option<Numbers>| {
            column.iter().flat_map(|it| Computed::Numbers(vec![it.clone()]).gaps()).collect()
        };
        let gaps: Vec<Vec<(usize, f64)>> =
            computed.iter().zip(&self.is_complete).map(search).chain([gaps_of(&weights), gaps_of(&subset)]).collect();

        let mut statuses = vec![RowStatus::Used; rows.len];
        let mut row_counts = RowCounts { gaps: vec![0; gaps.len()], ..RowCounts::default() };
        subset
            .iter()
            .flat_map(|it| it.iter())
            .zip(&mut statuses)
            .filter(|(keep, _)| **keep == 0.0)
            .for_each(|(_, status)| *status = RowStatus::Outside);
        for (gaps, count) in gaps.iter().zip(&mut row_counts.gaps) {
            for (row, _) in gaps.iter().filter(|(_, value)| value.is_nan()) {
                if statuses[*row] != RowStatus::Outside {
                    (statuses[*row], *count) = (RowStatus::Incomplete, *count + 1);
                }
            }
        }
        let response = self.rule.map(|rule| (rule, &computed[self.variables]));
        if let (Some(weights), Some((label, _))) = (&weights, &self.weights) {
            set_aside_weightless(&mut statuses, std::slice::from_ref(weights), |row, weight| {
                let cause = format!("the weight `{label}` is negative: {} ({})", number::format(weight, 7), place(row));
                refusal(cause, "weights must be 0 or more")
            })?;
        }
        if let Some((rule, Computed::Numbers(columns))) = response {
            self.check_response(rule, columns, &mut statuses, &place)?;
        }
        let labels = self.columns.iter().map(|(label, _)| label).chain(self.weights.iter().map(|(label, _)| label));
        for (gaps, label) in gaps[..=computed.len()].iter().zip(labels) {
            if let Some(&(row, value)) = gaps.iter().find(|(row, _)| statuses[*row] == RowStatus::Used) {
                return Err(infinite(label, value, &place(row), self.is_new));
            }
        }

        let count = |status: RowStatus| statuses.iter().filter(|&&other| other == status).count();
        let is_whole = count(RowStatus::Used) == rows.len;
        if !is_whole {
            (row_counts.incomplete, row_counts.outside_subset, row_counts.weightless) =
                (count(RowStatus::Incomplete), count(RowStatus::Outside), count(RowStatus::Weightless));
        }
        let origins = (!is_whole)
            .then(|| (0..rows.len as u32).filter(|&row| statuses[row as usize] == RowStatus::Used).collect::<Vec<_>>());
        let used = origins.as_deref();
        for ((_, bound), computed) in self.columns.iter().zip(&computed) {
            row_counts.level_counts.push(match (bound, computed) {
                (Bound::Factor(factor), Computed::Codes(codes)) => {
                    count_codes(&picked(codes, used), factor.levels.len())
                }
                _ => Vec::new(),
            });
        }
        let mut block = Block { columns: assemble(&computed[..self.variables], used, rows.len), ..Block::default() };
        if let Some((rule, response)) = response {
            let converted = response::convert(response, rule.form, weights.map(|weights| picked(&weights, used)), used);
            (block.response, block.weights, block.trials) = (converted.columns, converted.weights, converted.trials);
        }
        row_counts.total_frequency = block.total_frequency();
        Ok((Block { origins: origins.map(Arc::new), ..block }, row_counts))
    }

    fn check_response(
        &self,
        rule: &ResponseRule,
        columns: &[Numbers],
        statuses: &mut [RowStatus],
        place: &dyn Fn(usize) -> String,
    ) -> Result<()> {
        let label = &self.columns[self.variables].0;
        let [values] = columns else {
            return set_aside_weightless(statuses, columns, |row, count| {
                let cause = format!("`{label}` has a negative count: {} ({})", number::format(count, 7), place(row));
                refusal(cause, "the columns of cbind() count successes and failures, as in cbind(s, n - s)")
            });
        };
        let is_refused = |&(value, status): &(&f64, &RowStatus)| {
            !(rule.allows)(*value) && *status == RowStatus::Used && value.is_finite()
        };
        match values.iter().zip(&*statuses).position(|row| is_refused(&row)) {
            Some(row) => {
                let value = number::format(values[row], 7);
                Err(refusal(
                    format!("the response `{label}` is {value} ({}), but {}", place(row), rule.requirement),
                    rule.remedy,
                ))
            }
            None => Ok(()),
        }
    }
}

/// A row whose weights or counts are all 0 is absent.
fn set_aside_weightless(
    statuses: &mut [RowStatus],
    columns: &[Numbers],
    negative: impl Fn(usize, f64) -> anyhow::Error,
) -> Result<()> {
    for (row, status) in statuses.iter_mut().enumerate().filter(|(_, status)| **status == RowStatus::Used) {
        if let Some(column) = columns.iter().find(|column| column[row] < 0.0) {
            return Err(negative(row, column[row]));
        }
        if columns.iter().all(|column| column[row] == 0.0) {
            *status = RowStatus::Weightless;
        }
    }
    Ok(())
}
