//! The report of `diagnose`.

use serde_json::json;

use super::content::{Field, Grid, Listing, Report, Section, Subject, figure};
use super::estimates::test_figure;
use super::numbers;
use crate::base::number::format;
use crate::base::text::count;
use crate::design::Folds;
use crate::infer::Analysis;
use crate::infer::classification::Ranking;
use crate::infer::diagnose::Diagnosis;
use crate::infer::validation::HeldOut;

impl Report<'_> {
    fn section(&mut self, title: &str) {
        if !self.blocks.is_empty() {
            self.gap();
        }
        self.blocks.push(Section::Heading(title.to_string()));
    }

    /// A line for each figure that applies.
    fn list_figures(&mut self, figures: &[(&str, &str, f64)]) {
        for &(key, label, value) in figures {
            self.set(key, figure(value));
            if !value.is_nan() {
                self.line(format!("{label}: {}", format(value, self.digits())));
            }
        }
    }

    pub fn add_new_scores(&mut self, rows: usize, found: &HeldOut, gini: f64) {
        let [deviance, squared_error, error_rate] = found.means();
        self.section(&format!("New data ({})", count(rows, "row")));
        self.set("new_n_obs", rows);
        self.list_figures(&[
            ("new_deviance", "Mean deviance", deviance),
            ("new_mse", "Mean squared error", squared_error),
            ("new_error_rate", "Error rate", error_rate),
            ("gini", "Gini coefficient, normalised", gini),
        ]);
    }

    pub fn add_classification(&mut self, ranking: &Ranking, threshold: f64, is_new: bool) {
        let (at, corner, calibration) =
            (ranking.at(threshold), ranking.nearest_corner(), ranking.hosmer_lemeshow(is_new));
        self.section(if is_new { "Classification of the new data" } else { "Classification" });
        self.list_figures(&[("auc", "Area under the ROC curve", ranking.auc()), ("threshold", "Threshold", threshold)]);
        let counts = [at.true_positive, at.false_positive, at.true_negative, at.false_negative].map(figure);
        self.set("confusion", json!({"true_positive": counts[0], "false_positive": counts[1], "true_negative": counts[2], "false_negative": counts[3]}));
        let column = |name: &str, counts: [f64; 2]| (name.to_string(), numbers::column(&counts, 4));
        let columns = vec![
            column("predicted failure", [at.true_negative, at.false_negative]),
            column("predicted success", [at.false_positive, at.true_positive]),
        ];
        self.blocks.push(Section::Extra(Grid {
            names: vec!["observed failure".into(), "observed success".into()],
            columns,
            ..Grid::default()
        }));
        self.list_figures(&[
            ("sensitivity", "Sensitivity", at.sensitivity()),
            ("specificity", "Specificity", at.specificity()),
        ]);
        let best = [corner.threshold, corner.sensitivity(), corner.specificity()];
        self.set(
            "best_threshold",
            json!({"threshold": figure(best[0]), "sensitivity": figure(best[1]), "specificity": figure(best[2])}),
        );
        let [threshold, sensitivity, specificity] = best.map(|value| format(value, self.digits()));
        self.line(format!(
            "Threshold nearest the ROC corner: {threshold} (sensitivity {sensitivity}, specificity {specificity})"
        ));
        self.set("hosmer_lemeshow", test_figure(&calibration));
        self.line(format!(
            "Hosmer-Lemeshow: {}",
            if calibration.df > 0 { self.test_phrase(&calibration) } else { "too few distinct probabilities".into() }
        ));
    }

    pub fn add_validation(&mut self, found: &HeldOut, Folds { count: folds, seed }: Folds) {
        let [deviance, squared_error, error_rate] = found.means();
        self.section(&format!("Cross-validation ({folds} folds, seed {seed})"));
        self.set_numbers([("cv_folds", folds as f64), ("cv_skipped", found.skipped as f64)]);
        self.list_figures(&[
            ("cv_deviance", "Mean held-out deviance", deviance),
            ("cv_mse", "Mean squared error", squared_error),
            ("cv_error_rate", "Error rate", error_rate),
        ]);
        if found.skipped > 0 {
            self.line(format!("Rows left out, as their fold's model could not predict them: {}", found.skipped));
        }
    }
}

pub fn report(subject: &Subject, analysis: &Analysis, found: &Diagnosis) -> Report<'static> {
    let rows = &found.inflations;
    let (names, gvif, df) = (
        Field::text(rows.iter().map(|row| &row.0)),
        Field::numbers(rows, |row| row.1),
        Field::numbers(rows, |row| row.2 as f64),
    );
    let mut report = Report::about(
        subject,
        analysis.study,
        &analysis.model,
        Listing::whole(vec![("term", names), ("gvif", gvif), ("df", df)]),
    );
    report.section("Goodness of fit");
    report.set_numbers([("deviance", found.deviance), ("df_residual", found.df), ("deviance_p", found.deviance_p)]);
    report.set_numbers([("pearson_chisq", found.pearson), ("pearson_p", found.pearson_p)]);
    report.set("tests_withheld", found.withheld);
    for (name, statistic, p_value) in
        [("Deviance", found.deviance, found.deviance_p), ("Pearson chi-squared", found.pearson, found.pearson_p)]
    {
        let test =
            if p_value.is_nan() { String::new() } else { format!(", {}", numbers::p_phrase(p_value, report.digits())) };
        if !statistic.is_nan() {
            report.line(format!(
                "{name}: {} on {} degrees of freedom{test}",
                report.number(statistic),
                numbers::whole(found.df)
            ));
        }
    }
    if let Some(reason) = found.withheld {
        report.line(format!("No test of fit is given: {reason}."));
    }
    report.list_figures(&[("dispersion_ratio", "Dispersion ratio", found.dispersion_ratio)]);
    report.set("advice", found.advice);
    if let Some(advice) = found.advice {
        report.line(format!("The data are {advice}."));
    }
    report.list_figures(&[
        ("mcfadden_r2", "McFadden's R²", found.mcfadden_r2),
        ("deviance_r2", "Share of the deviance explained", found.deviance_r2),
    ]);
    if !found.basis_checks.is_empty() {
        report.section("Pattern left in the residuals of each smooth");
        report.add_basis_checks(&found.basis_checks);
    }
    report.section("Collinearity");
    let column = |name: &str, of: fn(&(String, f64, usize)) -> f64| {
        (name.to_string(), numbers::column(&rows.iter().map(of).collect::<Vec<_>>(), report.digits()))
    };
    let columns = vec![
        column("GVIF", |row| row.1),
        column("Df", |row| row.2 as f64),
        column("GVIF^(1/(2*Df))", |row| row.1.powf(0.5 / row.2 as f64)),
    ];
    report.blocks.push(Section::Grid(Grid {
        names: rows.iter().map(|row| row.0.clone()).collect(),
        columns,
        ..Grid::default()
    }));
    report.list_figures(&[
        ("min_eigenvalue", "Smallest eigenvalue of the information", found.min_eigenvalue),
        ("min_normed_eigenvalue", "Smallest eigenvalue of the normed information", found.min_normed_eigenvalue),
    ]);
    report
}
