//! Refusals of the flags that a model would ignore.

use anyhow::Result;

use super::flags::refuse_idle;
use super::job::Job;
use crate::base::error::misuse;
use crate::infer::Robust;
use crate::model::{Description, Flag};

impl Job<'_> {
    /// Refuses a flag that the model would ignore.
    pub(super) fn check_fitting(&self, description: &Description) -> Result<()> {
        let flags = &self.flags.fitting;
        if description.flags.contains(&Flag::Smoothing) {
            return self.check_smoothing(description);
        }
        let particular = [
            (Flag::Firth, flags.firth, "--firth serves only a binomial or Poisson model without random effects"),
            (Flag::Reml, flags.reml, "--reml serves only a Gaussian model with random effects"),
            (Flag::Satterthwaite, flags.df.is_some(), "--df serves only a Gaussian model with random effects"),
            (
                Flag::Quadrature,
                flags.quadrature.is_some(),
                "--quadrature serves only a binomial or Poisson model with a random effect",
            ),
            (Flag::Dispersion, flags.dispersion.is_some(), "--dispersion serves only a GLM without random effects"),
            (Flag::Start, flags.start.is_some(), "--start serves only a model without random effects"),
        ];
        let refused = particular.into_iter().find(|(flag, is_given, _)| *is_given && !description.flags.contains(flag));
        refused.map_or(Ok(()), |(.., cause)| Err(misuse(cause, "leave it out")))
    }

    fn check_smoothing(&self, description: &Description) -> Result<()> {
        let flags = &self.flags.fitting;
        let is_dispersion_served = flags.known_dispersion().is_some() && description.flags.contains(&Flag::Dispersion);
        let others = [
            ("--firth", flags.firth),
            ("--reml", flags.reml),
            ("--df", flags.df.is_some()),
            ("--quadrature", flags.quadrature.is_some()),
            ("--start", flags.start.is_some()),
            ("--dispersion", flags.dispersion.is_some() && !is_dispersion_served),
        ];
        refuse_idle(&others, "this model has smooths, which --smoothing fits")?;
        if self.robust != Robust::Model || !flags.cluster.is_empty() {
            let cause = "the errors of a model with smooths are Bayesian, with no robust or bootstrap form";
            return Err(misuse(cause, "leave that out; for clusters, add s(cluster, bs = \"re\")"));
        }
        Ok(())
    }
}
