//! Advice for what newcomers type by habit: other programs' flags, R's arguments, and words out of place.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, Command};

use crate::base::error::{misuse, refusal};
use crate::model::family_names;

/// What stands in place of the flags and arguments of other programs.
const FOREIGN: [(&[&str], &str); 8] = [
    (&["data", "file", "input"], "name the data after the formula, with no flag"),
    (&["formula"], "write the formula in quotes, with no flag"),
    (&["newdata"], "name the rows to predict for with --new FILE"),
    (&["robust", "se"], "use --vcov hc1 for robust errors, or --cluster COL"),
    (&["id"], "name the groups with --cluster COL"),
    (&["corstr"], "use --correlation"),
    (&["exposure"], "use --offset \"log(COL)\""),
    (&["method", "reml"], "use --reml for a mixed model, or --smoothing for smooths"),
];

/// Other programs' names for commands.
const COMMANDS: [(&str, &str); 6] = [
    ("margins", "effects"),
    ("emmeans", "means"),
    ("lasso", "penalized"),
    ("glmnet", "penalized"),
    ("glm", "fit"),
    ("lm", "fit"),
];

fn foreign(name: &str) -> Option<&'static str> {
    FOREIGN.iter().find(|(names, _)| names.contains(&name.to_lowercase().as_str())).map(|(_, remedy)| *remedy)
}

fn is_flag(name: &str) -> bool {
    let has = |command: &super::Modelling| {
        (command.add_flags)(Command::new(command.name)).get_arguments().filter_map(Arg::get_long).any(|it| it == name)
    };
    super::commands().iter().any(has)
}

/// Refuses `-offset=x`, which would be read as `-o ffset=x`.
pub fn check_dashes(words: &[OsString]) -> Result<()> {
    for pair in words.windows(2) {
        let word = pair[1].to_string_lossy();
        let name = word.strip_prefix('-').and_then(|rest| rest.split('=').next()).unwrap_or_default();
        let is_word = name.len() > 2 && !name.starts_with('-');
        if is_word && is_flag(name) && !super::takes_value(&pair[0].to_string_lossy()) {
            return Err(misuse(format!("-{name} has only one dash"), format!("write --{name}")));
        }
    }
    Ok(())
}

/// clap would advise passing an unknown flag as a value, which no command has a use for.
pub fn with_advice(mut error: clap::Error) -> clap::Error {
    if let (ErrorKind::UnknownArgument, Some(ContextValue::String(flag))) =
        (error.kind(), error.get(ContextKind::InvalidArg))
    {
        let advice = foreign(flag.trim_start_matches('-'));
        error.remove(ContextKind::Suggested);
        if let Some(advice) = advice {
            error.remove(ContextKind::SuggestedArg);
            error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![advice.into()]));
        }
    }
    error
}

/// Refuses a word that is taken for a file, is none, and looks like something else.
pub fn check_file(path: &Path) -> Result<()> {
    let word = path.to_string_lossy();
    if path.exists() || word.contains(['*', '?', '[', '/']) {
        return Ok(());
    }
    let command = COMMANDS.iter().find(|(other, _)| *other == word).map_or(&*word, |(_, own)| own);
    let remedy = match word.split_once('=') {
        Some((name, value)) if is_flag(name) => format!("write --{name} {value}"),
        Some((name, _)) if let Some(remedy) = foreign(name) => remedy.to_string(),
        _ if family_names().iter().any(|name| name.eq_ignore_ascii_case(&word)) => format!("write --family {word}"),
        _ if super::commands().iter().any(|it| it.name == command) => {
            format!("put the command first, as in: glmfit {command} FORMULA DATA")
        }
        _ => return Ok(()),
    };
    Err(refusal(format!("there is no file {}", crate::base::text::printable(&word)), remedy))
}
