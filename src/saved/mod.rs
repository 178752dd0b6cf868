//! Saved models: a set of structs for each version of the file, and the way to and from the working types.

mod mirror;
mod smooths;
mod version1;

use crate::base::error::{guarded, refusal};
use crate::infer::{FittedModel, Predictor, Vcov};
use crate::model::{FamilyChoice, Model};
use anyhow::{Result, ensure};
use mirror::Mirror;
use mirror::mirror;
use serde::{Deserialize, Serialize};

const FORMAT: &str = "glmfit-model";
const VERSION: u64 = 2;

#[derive(Serialize, Deserialize)]
struct Absorbed {
    terms: Vec<version1::Term>,
    #[serde(flatten)]
    estimates: LevelEstimates,
}

mirror! {
    struct LevelEstimates = crate::design::LevelEstimates {
        effects: Vec<f64>,
        signatures: Vec<u32>,
        projections: Vec<Vec<f64>>,
        scales: Vec<f64>,
        covariance: Option<version1::Covariance>,
    } else { slopes: Vec::new() }
}

/// Version 2 has the keys of version 1 and five more. Its recipe keeps the spellings of codes and the orders of comparisons.
#[derive(Serialize, Deserialize)]
struct Version2 {
    #[serde(flatten)]
    first: version1::File,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    covariance_subtracted: Option<version1::Covariance>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    covariance_floor: Option<version1::Covariance>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    absorbed: Option<Absorbed>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    smooths: Vec<smooths::Smooth>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    percentages: Vec<String>,
}

fn names(model: &Model) -> Vec<Option<String>> {
    let mut names = vec![None; model.parameters()];
    for coefficient in model.coefficients() {
        names[coefficient.index] = Some(coefficient.label());
    }
    names
}

pub fn write(fitted: &FittedModel, model: &Model, out: impl std::io::Write) -> std::io::Result<()> {
    let FamilyChoice { name, link, variance } = &fitted.family;
    let vcov = fitted.vcov.as_ref();
    let first = version1::File {
        format: FORMAT.to_string(),
        version: VERSION,
        formula: fitted.formula.clone(),
        family: version1::Family { kind: name.to_string(), link: Mirror::save(link), variance: Mirror::save(variance) },
        response: Mirror::save(&fitted.response),
        n_obs: fitted.n_obs,
        n_dropped: fitted.n_dropped,
        parts: Mirror::save(&fitted.parts),
        recipe: Mirror::save(&fitted.recipe),
        names: names(model),
        parameters: fitted.parameters.clone(),
        covariance: vcov.map(|vcov| Mirror::save(&vcov.added)),
        df: fitted.df,
        null_space: fitted.null_space.clone(),
        random: Mirror::save(&fitted.random),
    };
    let covariance_subtracted = vcov.and_then(|vcov| Mirror::save(&vcov.subtracted));
    let covariance_floor = vcov.and_then(|vcov| Mirror::save(&vcov.floor));
    let absorbed = fitted.absorbed.as_ref().map(|estimates| Absorbed {
        terms: Mirror::save(&fitted.parts[0].absorbed),
        estimates: Mirror::save(&**estimates),
    });
    let smooths = model.parts()[0].smooths.iter().map(|term| smooths::Smooth::save(term, &fitted.recipe)).collect();
    let percentages = fitted.recipe.percentages.clone();
    Ok(serde_json::to_writer(
        out,
        &Version2 { first, covariance_subtracted, covariance_floor, absorbed, smooths, percentages },
    )?)
}

fn open(
    Version2 { first: file, covariance_subtracted, covariance_floor, absorbed, smooths, percentages }: Version2,
) -> Result<Predictor> {
    let name = if file.family.kind == "negbin_known" { "negbin" } else { &file.family.kind };
    let vcov = |added| Vcov {
        subtracted: covariance_subtracted.open(),
        floor: covariance_floor.open(),
        ..Vcov::of_model(added)
    };
    let mut fitted = FittedModel {
        formula: file.formula,
        family: FamilyChoice::named(name, file.family.link.open(), file.family.variance.open())?,
        response: file.response.open(),
        n_obs: file.n_obs,
        n_dropped: file.n_dropped,
        parts: file.parts.open(),
        recipe: crate::design::Recipe { is_version_1: file.version == 1, percentages, ..file.recipe.open() },
        parameters: file.parameters,
        vcov: file.covariance.open().map(vcov),
        df: file.df,
        null_space: file.null_space,
        random: file.random.open(),
        absorbed: None,
    };
    if let Some((Absorbed { terms, estimates }, part)) = absorbed.zip(fitted.parts.first_mut()) {
        part.absorbed = terms.open();
        fitted.absorbed = Some(estimates.open().into());
    }
    for smooth in smooths {
        smooth.open(&mut fitted)?;
    }
    let predictor = fitted.open()?;
    // Version 1 named the coefficients of a category such as `slope` as if it were that part of another model.
    let is_named = |it: &crate::model::Coefficient| match file.names.get(it.index) {
        Some(Some(name)) => *name == it.label() || (file.version == 1 && name.ends_with(&it.term)),
        Some(None) | None => false,
    };
    ensure!(predictor.model.coefficients().iter().all(is_named), "its names do not match its terms");
    Ok(predictor)
}

/// `name` is the file that `bytes` came from.
pub fn read(bytes: &[u8], name: &str) -> Result<Predictor> {
    #[derive(Deserialize)]
    struct Label {
        format: String,
        version: u64,
    }
    let damaged = |detail: &dyn std::fmt::Display| {
        refusal(
            format!("{name} is damaged, or is not a saved model: {detail}"),
            "make it again with `glmfit fit --save`",
        )
    };
    let label: Label = serde_json::from_slice(bytes).map_err(|error| damaged(&error))?;
    match label.version {
        _ if label.format != FORMAT => Err(damaged(&format!("its format is not {FORMAT}"))),
        0 => Err(damaged(&"there is no version 0")),
        1..=VERSION => guarded(|| open(serde_json::from_slice(bytes)?)).map_err(|error| damaged(&error)),
        newer => Err(refusal(
            format!("{name} is a saved model of version {newer}, newer than the {VERSION} that this glmfit reads"),
            "upgrade glmfit",
        )),
    }
}
