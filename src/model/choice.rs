//! What a model is made from: its family's name, its link and any known variance.

use anyhow::Result;

use crate::base::error::misuse;
use crate::family::{Link, Variance};

/// A family as the user chose it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FamilyChoice {
    pub name: &'static str,
    /// For a zero-heavy model, the zero part's.
    pub link: Link,
    /// What `--variance`, `--theta` or `--power` gave.
    pub variance: Option<Variance>,
}

impl FamilyChoice {
    /// Refuses the link unless it `fits`.
    pub(super) fn check_link(&self, fits: bool, remedy: &str) -> Result<()> {
        if fits {
            Ok(())
        } else {
            Err(misuse(format!("the {} family cannot take the {} link", self.name, self.link.name()), remedy))
        }
    }

    pub(super) fn sigmoid_link(&self) -> Result<Link> {
        self.check_link(self.link.is_sigmoid(), "use logit, probit, cloglog, loglog or cauchit").map(|()| self.link)
    }
}
