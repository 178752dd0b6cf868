//! The lines above a table, which say what was fitted to what.

use serde_json::{Map, json};

use super::Subject;
use super::content::{Listing, Report, Topic};
use crate::base::text::{count, list, shortened};
use crate::design::Shape;
use crate::formula::Term;
use crate::infer::{Robust, Study};
use crate::model::Model;

fn rows_fact(study: &Study) -> String {
    let data = &study.data;
    let causes: Vec<String> = data.gaps.iter().map(|(label, gaps)| format!("{label} {gaps}")).collect();
    let others = [
        (data.incomplete, format!("dropped as incomplete ({})", list(&causes, 8))),
        (data.outside_subset, "outside the subset".to_string()),
        (data.weightless, "of weight 0".to_string()),
        (data.in_constant_groups, "in absorbed groups with no finite effect".to_string()),
    ];
    let others = others.into_iter().filter(|(rows, _)| *rows > 0).map(|(rows, why)| format!(", {rows} {why}"));
    format!("{} used{}", data.frame.rows(), others.collect::<String>())
}

fn response_fact(model: &Model) -> Option<(&'static str, String)> {
    let (label, levels) = (&model.response.label, &model.response.levels);
    let (first, others) = levels.split_first()?;
    Some(match model.order() {
        Some(order) => ("Order", format!("{label}: {}", order.join(" < "))),
        None => ("Modelled", format!("{label} = {}, against {first}", list(others, 12))),
    })
}

fn errors_fact(study: &Study) -> Option<String> {
    let kind = match study.robust {
        Robust::Model | Robust::Hc0 | Robust::Bootstrap => "HC0",
        Robust::Hc1 => "HC1",
        Robust::Hc2 => "HC2",
        Robust::Hc3 => "HC3",
    };
    let drawn = (study.robust == Robust::Bootstrap)
        .then(|| format!("bootstrap of {} replicates, seed {}", study.replicates, study.seed));
    let counted = |label: &String| Some(study.data.recipe.find(label, true).ok()?.0.levels()?.len());
    let describe = |way: &Term| match &way.0[..] {
        [label] => format!("{label} ({} clusters", counted(label).unwrap_or(0)),
        _ => format!("{} (their cells", way.label()),
    };
    match study.clusters.iter().map(describe).collect::<Vec<_>>() {
        ways if ways.is_empty() => drawn.or(study.is_robust().then(|| format!("robust ({kind})"))),
        ways => Some(format!("clustered by {}, {})", ways.join(") and "), drawn.as_deref().unwrap_or(kind))),
    }
}

impl<'a> Report<'a> {
    /// A report whose facts describe a model.
    pub fn about(subject: &Subject, study: &Study, model: &Model, table: Listing<'a>) -> Self {
        let mut report = Report::new(subject, table);
        report.fact(Topic::Formula, "Formula", &subject.formula);
        report.fact(Topic::Model, "Family", &model.description.title);
        report.fact(Topic::Shared, "Rows", rows_fact(study));
        for (label, text) in &study.data.conditions {
            report.fact(Topic::Shared, label, text);
        }
        if let Some((label, text)) = response_fact(model) {
            report.fact(Topic::Model, label, text);
        }
        let (mut baselines, mut contrasts) = (Vec::new(), Vec::new());
        for variable in &study.data.recipe.for_terms(&model.structure.parts).variables {
            match &variable.shape {
                Shape::Factor { .. } if !model.designs.iter().any(|design| design.contrasts(&variable.label)) => {}
                Shape::Factor { levels, contrast } => match contrast.baseline(levels.len()) {
                    Some(level) => baselines.push(format!("{} = {}", variable.label, shortened(&levels[level], 40))),
                    None => contrasts.push(format!("{}: {} over {}", variable.label, contrast.name(), list(levels, 8))),
                },
                _ => {}
            }
        }
        let factors = &model.absorbed().factors;
        let absorbed: Vec<String> =
            factors.iter().map(|it| format!("{} ({})", it.term.label(), count(it.levels.len(), "level"))).collect();
        if !factors.is_empty() {
            report.set(
                "absorbed",
                factors
                    .iter()
                    .map(|it| json!({"term": it.term.label(), "levels": it.levels.len()}))
                    .collect::<Vec<_>>(),
            );
        }
        let optional = [
            (Topic::Model, "Absorbed", (!absorbed.is_empty()).then(|| absorbed.join(", "))),
            (Topic::Baselines, "Baseline", (!baselines.is_empty()).then(|| baselines.join(", "))),
            (Topic::OtherContrasts, "Contrasts", (!contrasts.is_empty()).then(|| contrasts.join("; "))),
            (Topic::Shared, "Errors", errors_fact(study)),
            (Topic::Shared, "Method", study.dependence.as_ref().map(|it| it.method().to_string())),
            (Topic::Shared, "Dispersion", study.is_dispersion_ml.then(|| "by maximum likelihood".to_string())),
            (Topic::Shared, "Method", study.controls.firth.then(|| "mean bias reduction (Firth)".to_string())),
        ];
        for (topic, label, text) in optional {
            if let Some(text) = text {
                report.fact(topic, label, text);
            }
        }
        report.set(
            "dropped_by",
            study.data.gaps.iter().map(|(label, gaps)| (label.clone(), json!(gaps))).collect::<Map<_, _>>(),
        );
        report
    }
}
