//! Warnings, which scripts can test by code, and notes, which only inform.

use super::sum::Gathered;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    Aliased,
    Separation,
    Boundary,
    NotConverged,
    NonIntegerResponse,
    IllConditioned,
    SingularFit,
    SuspectData,
    NotNested,
    NotIdentified,
    FewClusters,
    Crossing,
    NoDerivative,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Warning {
    pub code: Code,
    pub message: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub terms: Vec<String>,
}

impl Warning {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), terms: Vec::new() }
    }

    pub fn about(self, terms: Vec<String>) -> Self {
        Self { terms, ..self }
    }
}

/// All that a run has to say beside its result.
#[derive(Clone, Debug, Default)]
pub struct Remarks {
    pub notes: Vec<String>,
    pub warnings: Vec<Warning>,
}

impl Remarks {
    pub fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// Adds what each partition of a cluster has to say.
    pub fn add_from_all(&mut self, own: Remarks) -> anyhow::Result<()> {
        let warnings = own.warnings.into_iter().map(|warning| (warning.code, warning.message, warning.terms)).collect();
        let (Gathered(notes), Gathered(warnings)) =
            super::cluster::total(Ok((Gathered(own.notes), Gathered(warnings))))?;
        for note in notes {
            self.note(note);
        }
        self.add(warnings.into_iter().map(|(code, message, terms)| Warning { code, message, terms }));
        Ok(())
    }

    pub fn warn(&mut self, code: Code, message: impl Into<String>) {
        self.add([Warning::new(code, message)]);
    }

    pub fn add(&mut self, warnings: impl IntoIterator<Item = Warning>) {
        for warning in warnings {
            if !self.warnings.contains(&warning) {
                self.warnings.push(warning);
            }
        }
    }
}
