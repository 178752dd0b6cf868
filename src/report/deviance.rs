//! Analyses of deviance, single-term changes and stepwise paths, in R's layout.

use super::content::{Field, Grid, Listing, Report, Section, Subject, Topic};
use super::numbers;
use crate::infer::Analysis;
use crate::infer::anova::{Line, Lines, Test};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableStyle {
    Sequential,
    TypeTwo,
    TypeThree,
    /// Several models. If they are compared by likelihood, each one's AIC is shown.
    Models {
        by_likelihood: bool,
    },
    Deletions,
    Additions,
}

#[derive(Clone, Copy, PartialEq)]
enum Quantity {
    Df,
    Deviance,
    DfResidual,
    ResidualDeviance,
    Aic,
    Statistic,
    /// A statistic that is a difference of deviances or a score, which R prints as it does a deviance.
    Difference,
    PValue,
}

impl Quantity {
    fn values(self, lines: &[Line]) -> Vec<f64> {
        let of = |line: &Line| match self {
            Quantity::Df => line.df,
            Quantity::Deviance => line.deviance,
            Quantity::DfResidual => line.df_residual,
            Quantity::ResidualDeviance => line.residual_deviance,
            Quantity::Aic => line.aic,
            Quantity::Statistic | Quantity::Difference => line.statistic,
            Quantity::PValue => line.p_value,
        };
        lines.iter().map(of).collect()
    }

    fn column(self, lines: &[Line]) -> (&'static str, Field) {
        let name = match self {
            Quantity::Df => "df",
            Quantity::Deviance => "deviance",
            Quantity::DfResidual => "df_residual",
            Quantity::ResidualDeviance => "residual_deviance",
            Quantity::Aic => "aic",
            Quantity::Statistic | Quantity::Difference => "statistic",
            Quantity::PValue => return ("p_value", Field::PValues(self.values(lines))),
        };
        (name, Field::Numbers(self.values(lines)))
    }
}

fn grid(names: Vec<String>, lines: &[Line], fields: &[(&str, Quantity)], digits: usize) -> Grid {
    let column = |&(heading, field): &(&str, Quantity)| {
        let values = field.values(lines);
        let texts = match field {
            Quantity::PValue => numbers::p_values(&values, digits),
            Quantity::Statistic => numbers::statistics(&values, digits),
            Quantity::Df | Quantity::DfResidual => numbers::column(&values, digits),
            Quantity::Deviance | Quantity::ResidualDeviance | Quantity::Aic | Quantity::Difference => {
                numbers::zapped(&values, digits)
            }
        };
        (heading.to_string(), numbers::blanked(texts))
    };
    Grid {
        names,
        columns: fields.iter().map(column).collect(),
        left: 0,
        footer: 0,
        marks: numbers::stars(&Quantity::PValue.values(lines)),
    }
}

pub fn report(subject: &Subject, analysis: &Analysis, result: &Lines, layout: TableStyle) -> Report<'static> {
    use Quantity::*;
    let (lines, is_single_terms) = (&result.lines, matches!(layout, TableStyle::Deletions | TableStyle::Additions));
    let fields: &[Quantity] = match layout {
        _ if is_single_terms => &[Df, Deviance, Aic, Statistic, PValue],
        TableStyle::Models { .. } => &[Df, Deviance, DfResidual, ResidualDeviance, Statistic, PValue, Aic],
        _ => &[Df, Deviance, DfResidual, ResidualDeviance, Statistic, PValue],
    };
    let mut names: Vec<String> = lines.iter().map(|line| line.term.clone()).collect();
    let columns = [("term", Field::text(&names))].into_iter().chain(fields.iter().map(|field| field.column(lines)));
    let mut report = Report::about(subject, analysis.study, &analysis.model, Listing::whole(columns.collect()));
    report.set("test", result.test.name());
    report.set_numbers([("dispersion", analysis.dispersion)]);

    let is_scaled = analysis.glm.is_some() && analysis.dispersion != 1.0;
    let statistic = match (result.test, layout) {
        (Test::F, TableStyle::Sequential | TableStyle::Models { .. }) => Some("F"),
        (Test::F, _) => Some("F value"),
        (Test::Wald, _) => Some("Chisq"),
        (Test::Rao, _) if is_single_terms => Some(if is_scaled { "scaled Rao sc." } else { "Rao score" }),
        (Test::Rao, _) => Some("Rao"),
        (Test::Chisq, _) if is_single_terms => Some(if is_scaled { "scaled dev." } else { "LRT" }),
        (Test::Chisq, TableStyle::TypeTwo | TableStyle::TypeThree) => Some("LR Chisq"),
        (Test::Chisq, _) => None,
    };
    let (change, residual) =
        ([("Df", Df), ("Deviance", Deviance)], [("Resid. Df", DfResidual), ("Resid. Dev", ResidualDeviance)]);
    let (title, mut shown): (&str, Vec<(&str, Quantity)>) = match layout {
        TableStyle::Sequential => {
            ("Analysis of Deviance Table: terms added sequentially (first to last)", [change, residual].concat())
        }
        TableStyle::TypeTwo => ("Analysis of Deviance Table (Type II tests)", change.into()),
        TableStyle::TypeThree => ("Analysis of Deviance Table (Type III tests)", change.into()),
        TableStyle::Models { by_likelihood: false } => ("Analysis of Deviance Table", [residual, change].concat()),
        TableStyle::Models { by_likelihood: true } => (
            "Likelihood ratio tests",
            [&[residual[0], ("AIC", Aic), ("-2 logLik", ResidualDeviance)], &change[..]].concat(),
        ),
        TableStyle::Deletions => ("Single term deletions", change.into()),
        TableStyle::Additions => ("Single term additions", change.into()),
    };
    shown.extend((is_single_terms && !lines[0].aic.is_nan()).then_some(("AIC", Aic)));
    let printed_as = match result.test {
        Test::F | Test::Wald => Statistic,
        Test::Rao | Test::Chisq => Difference,
    };
    shown.extend(statistic.map(|heading| (heading, printed_as)));
    shown.push((if result.test == Test::F { "Pr(>F)" } else { "Pr(>Chi)" }, PValue));
    report.blocks.extend([Section::Heading(title.to_string()), Section::Aside(String::new())]);
    if matches!(layout, TableStyle::Models { .. }) {
        report.leave_out(&[Topic::Formula, Topic::Baselines]);
        report.blocks.extend(
            names.iter().zip(1..).map(|(formula, number)| Section::Aside(format!("Model {number}: {formula}"))),
        );
        names = (1..=names.len()).map(|number| number.to_string()).collect();
    }
    report.blocks.push(Section::Grid(grid(names, lines, &shown, subject.digits.unwrap_or(5))));
    report.legend();
    report
}

pub fn steps(subject: &Subject, last: &Analysis, lines: &[Line], criterion: &str) -> Report<'static> {
    use Quantity::*;
    let names: Vec<String> = lines.iter().map(|line| line.term.clone()).collect();
    let figures = [Df, Deviance, Aic, DfResidual, ResidualDeviance].map(|field| field.column(lines));
    let table = Listing::whole([("step", Field::Signed(names.clone()))].into_iter().chain(figures).collect());
    let (mut report, formula) = (
        Report::about(subject, last.study, &last.model, table),
        format!("{} ~ {}", last.model.response.label, last.model.written()),
    );
    report.set("criterion", criterion.to_lowercase());
    report.set("final_formula", formula.clone());
    let shown = [
        ("Df", Df),
        ("Deviance", Deviance),
        ("Resid. Df", DfResidual),
        ("Resid. Dev", ResidualDeviance),
        (criterion, Aic),
    ];
    let names = names.into_iter().map(|name| if name.is_empty() { "<start>".to_string() } else { name }).collect();
    report
        .blocks
        .extend([Section::Heading(format!("Stepwise selection by {criterion}")), Section::Aside(String::new())]);
    report.blocks.push(Section::Grid(grid(names, lines, &shown, subject.digits.unwrap_or(5))));
    report.gap();
    report.line(format!("Final formula: {formula}"));
    report
}
