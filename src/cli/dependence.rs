//! `--correlation` and `--covariance`, which say how the rows depend on each other.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::flags::{FittingFlags, read_whole, refuse_idle};
use crate::base::cluster;
use crate::base::error::misuse;
use crate::base::sum::Gathered;
use crate::base::text::list;
use crate::base::warning::{Code, Remarks, Warning};
use crate::design::{Plan, Prepared};

use crate::infer::Robust;
use crate::input::NumberMatrix;
use crate::model::{Correlation, Dependence, KnownCovariance};

/// What can be refused before the data are read.
pub fn check(flags: &FittingFlags, robust: Robust) -> Result<()> {
    let flag = match (flags.correlation, &flags.covariance) {
        (None, None) => return Ok(()),
        (Some(_), _) => "--correlation",
        (None, Some(_)) => "--covariance",
    };
    cluster::require_one_machine(flag)?;
    let has_order = matches!(flags.correlation, Some(Correlation::Autoregressive | Correlation::Unstructured));
    refuse_idle(&[("--time", flags.time.is_some() && !has_order)], "this correlation is the same in any order")?;
    let others = [
        ("--vcov or the bootstrap", robust != Robust::Model || (flags.vcov.is_some() && flags.correlation.is_some())),
        ("--dispersion", flags.dispersion.is_some()),
        ("--firth", flags.firth),
        ("--start", flags.start.is_some()),
    ];
    match others.into_iter().find(|(_, is_given)| *is_given) {
        Some((other, _)) => Err(misuse(format!("{flag} cannot be combined with {other}"), "leave one out")),
        None => Ok(()),
    }
}

fn known(path: &Path, data: &Prepared, remarks: &mut Remarks) -> Result<KnownCovariance> {
    let name = path.display().to_string();
    let bytes = read_whole(path, "the covariance", "name a file with a line of numbers for each row of the data")?;
    let Gathered(used) = data.frame.fold_runs(0, Gathered::default, |Gathered(used), place, block| {
        used.extend(block.origins().iter().map(|&row| data.table.first_row(place) + row as usize));
        Ok(())
    })?;
    let matrix = NumberMatrix::parse(&bytes, &name, "")?;
    let labels = if matrix.row_names.is_empty() { &matrix.column_names } else { &matrix.row_names };
    let numbers: Option<Vec<u64>> =
        labels.iter().map(|label| label.strip_prefix(['V', 'X']).unwrap_or(label).parse().ok()).collect();
    if !numbers.is_some_and(|numbers| numbers.is_sorted()) {
        let message = format!(
            "the labels in {name} are not matched to the data; its rows ({}) must be in the order of the data's",
            list(labels, 3)
        );
        remarks.add([Warning::new(Code::SuspectData, message)]);
    }
    KnownCovariance::new(&matrix.rows, data.table.rows(), &used, &name)
}

pub fn of(flags: &FittingFlags, plan: &Plan, data: &Prepared, remarks: &mut Remarks) -> Result<Option<Dependence>> {
    if let Some(path) = &flags.covariance {
        return Ok(Some(Dependence::Known(Arc::new(known(path, data, remarks)?))));
    }
    let Some(correlation) = flags.correlation else { return Ok(None) };
    let [way] = plan.clusters.as_slice() else {
        return Err(misuse("--correlation needs one way of clustering", "write --cluster A, or A:B for their cells"));
    };
    let clusters = way.iter().map(|expr| Ok(data.recipe.find(&expr.to_string(), true)?.1)).collect::<Result<_>>()?;
    Ok(Some(Dependence::Working { correlation, clusters, time: data.time }))
}
