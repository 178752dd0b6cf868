//! What the summary and `diagnose` say of smooths. The summary reads as mgcv's does.

use serde_json::json;

use super::content::{Grid, Report, Section, Topic};
use super::numbers;
use crate::base::number::format;
use crate::base::text::list;
use crate::infer::Analysis;
use crate::infer::basis_check::BasisCheck;
use crate::infer::smooth_tests::SmoothTest;
use crate::infer::summary::Summary;
use crate::model::Smoothed;
use crate::solve::Smoothing;

fn decimals(values: impl Iterator<Item = f64>) -> Vec<String> {
    values.map(|value| format!("{value:.3}").replace("NaN", "NA")).collect()
}

impl Report<'_> {
    pub(super) fn add_smooth_tests(&mut self, analysis: &Analysis, tests: &[SmoothTest]) {
        let of_test = |it: &SmoothTest| json!({"term": it.term, "edf": it.edf, "ref_df": it.reference_df, "statistic": it.statistic, "p_value": it.p_value, "sp": it.smoothing_parameters});
        self.set("smooths", Vec::from_iter(tests.iter().map(of_test)));
        let p_values: Vec<f64> = tests.iter().map(|it| it.p_value).collect();
        let statistics: Vec<f64> = tests.iter().map(|it| it.statistic).collect();
        let columns = [
            ("edf", decimals(tests.iter().map(|it| it.edf))),
            ("Ref.df", decimals(tests.iter().map(|it| it.reference_df))),
            (if analysis.df.is_finite() { "F" } else { "Chi.sq" }, numbers::statistics(&statistics, self.digits())),
            ("p-value", numbers::p_values(&p_values, self.digits())),
        ];
        let grid = Grid {
            names: tests.iter().map(|it| it.term.clone()).collect(),
            columns: columns.map(|(heading, cells)| (heading.to_string(), cells)).into(),
            marks: numbers::stars(&p_values),
            ..Grid::default()
        };
        self.blocks
            .extend([Section::Heading("Approximate significance of smooth terms:".to_string()), Section::Extra(grid)]);
    }

    pub(super) fn add_smoothing(&mut self, analysis: &Analysis, smoothed: &Smoothed, summary: &Summary) {
        let fit = &analysis.fit;
        let method = match analysis.study.controls.smoothing {
            Smoothing::Reml => "REML",
            Smoothing::Ml => "ML",
            Smoothing::Gcv if analysis.df.is_finite() => "GCV",
            Smoothing::Gcv => "UBRE",
        };
        self.fact(Topic::Model, "Smoothing", method);
        self.set("smoothing", method.to_lowercase());
        let explained = 1.0 - fit.deviance / summary.null_deviance;
        self.set_numbers([
            ("edf", fit.effective_rank()),
            ("deviance_explained", explained),
            ("adj_r_squared", smoothed.adjusted_r_squared),
        ]);
        self.line(format!(
            "R-sq.(adj) = {}   Deviance explained = {}%",
            format(smoothed.adjusted_r_squared, self.digits() - 1),
            format(100.0 * explained, self.digits() - 1)
        ));
        self.line(format!("Scale est. = {}   n = {}", self.number(analysis.dispersion), fit.size));
        self.gap();
    }

    pub(super) fn add_basis_checks(&mut self, checks: &[BasisCheck]) {
        let of_check = |it: &BasisCheck| json!({"term": it.term, "functions": it.functions, "edf": it.edf, "statistic": it.statistic, "p_value": it.p_value, "k_too_small": it.is_too_small});
        self.set("basis_checks", Vec::from_iter(checks.iter().map(of_check)));
        let columns = [
            ("k'", checks.iter().map(|it| it.functions.to_string()).collect()),
            ("edf", decimals(checks.iter().map(|it| it.edf))),
            ("F", decimals(checks.iter().map(|it| it.statistic))),
            ("p-value", numbers::p_values(&Vec::from_iter(checks.iter().map(|it| it.p_value)), self.digits())),
        ];
        self.blocks.push(Section::Extra(Grid {
            names: checks.iter().map(|it| it.term.clone()).collect(),
            columns: columns.map(|(heading, cells)| (heading.to_string(), cells)).into(),
            ..Grid::default()
        }));
        let small: Vec<&String> = checks.iter().filter(|it| it.is_too_small).map(|it| &it.term).collect();
        if !small.is_empty() {
            self.line(format!("k looks too small for {}: double it, and see whether the edf grows.", list(&small, 12)));
        }
    }
}
