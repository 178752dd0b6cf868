//! The report of `penalized`. It has no p-values, which a penalty would make meaningless.

use serde_json::{Value, json};

use super::content::{Field, Grid, Listing, Report, Section, Subject, Topic, figure};
use crate::base::number::format_together;
use crate::infer::Study;
use crate::model::Model;
use crate::model::penalized::{Penalized, Settings};

pub fn report<'a>(
    subject: &Subject,
    study: &Study,
    model: &Model,
    found: &'a Penalized,
    chosen: usize,
    settings: &Settings,
) -> Report<'a> {
    let (names, step): (Vec<String>, _) = (model.designs[0].names().cloned().collect(), &found.steps[chosen]);
    let mut table =
        Listing::whole(vec![("term", Field::text(&names)), ("estimate", Field::Numbers(step.coefficients.clone()))]);
    if settings.wants_path {
        let terms = Field::text(&names);
        let batch = move |at: usize| {
            let step = &found.steps[at];
            Ok(vec![
                Field::Numbers(vec![step.lambda; terms.len()]),
                terms.clone(),
                Field::Numbers(step.coefficients.clone()),
            ])
        };
        table = Listing {
            is_numbered: false,
            names: ["lambda", "term", "estimate"].map(String::from).into(),
            batches: found.steps.len(),
            batch: Box::new(batch),
        };
    }
    let mut report = Report::about(subject, study, model, table);
    let kind = [(1.0, "lasso"), (0.0, "ridge")]
        .iter()
        .find(|(alpha, _)| *alpha == settings.alpha)
        .map_or("elastic net", |it| it.1);
    report.fact(
        Topic::Model,
        "Penalty",
        format!(
            "{}{}{kind} (alpha {})",
            if settings.is_adaptive { "adaptive " } else { "" },
            if settings.is_grouped { "grouped " } else { "" },
            settings.alpha
        ),
    );
    let nonzero = step
        .coefficients
        .iter()
        .zip(&found.spreads)
        .filter(|(estimate, spread)| **estimate != 0.0 && **spread > 0.0)
        .count();
    let explained = 1.0 - step.deviance / found.null_deviance;
    report.set_numbers([("alpha", settings.alpha), ("lambda", step.lambda), ("nonzero", nonzero as f64)]);
    report.set_numbers([
        ("deviance", step.deviance),
        ("null_deviance", found.null_deviance),
        ("deviance_r2", explained),
    ]);
    let texts = format_together(&step.coefficients, report.digits()).into_iter().zip(&step.coefficients);
    let columns = vec![(
        "Estimate".to_string(),
        texts.map(|(text, estimate)| if *estimate == 0.0 { ".".to_string() } else { text }).collect(),
    )];
    let shown =
        if settings.wants_path { Section::Table } else { Section::Grid(Grid { names, columns, ..Grid::default() }) };
    report.blocks.extend([Section::Heading("Coefficients:".to_string()), shown]);
    report.gap();
    report
        .line(format!("Lambda: {}, with {nonzero} penalised coefficients that are not 0", report.number(step.lambda)));
    report.line(format!(
        "Deviance: {}, of a null deviance of {}",
        report.number(step.deviance),
        report.number(found.null_deviance)
    ));
    if let Some(validation) = &found.validation {
        for (key, what, at) in [
            ("lambda_min", "least", validation.least),
            ("lambda_1se", "within one standard error", validation.within_one_error),
        ] {
            let [lambda, mean, error] =
                [found.steps[at].lambda, validation.means[at], validation.errors[at]].map(|value| report.number(value));
            report.set(key, figure(found.steps[at].lambda));
            report.line(format!("Cross-validated deviance, {what}: {mean} ± {error} at lambda {lambda}"));
        }
        let point = |at: usize| json!({"lambda": found.steps[at].lambda, "deviance": validation.means[at], "std_error": validation.errors[at]});
        report.set("cv", (0..found.steps.len()).map(point).collect::<Vec<Value>>());
    }
    report
}
