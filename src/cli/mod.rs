//! The command line: a file for each command, with its flags and a few calls.

mod anova;
mod calibration;
mod checks;
mod compare;
mod confint;
mod dependence;
mod diagnose;
mod effects;
mod fit;
mod flags;
mod help;
mod job;
mod matrix;
mod means;
mod output;
mod parts;
mod penalized;
mod plot;
mod predict;
mod report;
mod residuals;
mod selection;
mod slips;
mod study;
mod test;
mod values;
mod vcov;

use std::ffi::OsString;
use std::io::Write;

use anyhow::Result;
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches, value_parser};
use clap_complete::Shell;

use crate::base::cluster;
use crate::base::error::{misuse, nearest};
use flags::Shared;
use help::{EXAMPLES, command_lists, manual};
use job::Job;

type Run = Box<dyn Fn(&ArgMatches) -> Result<u8>>;

/// A command that works on a model. It has its own flags, and then the shared ones.
struct Modelling {
    name: &'static str,
    about: &'static str,
    add_flags: fn(Command) -> Command,
    run: Run,
}

fn modelling<F: Args + 'static>(
    name: &'static str,
    about: &'static str,
    work: fn(&F, &mut Job) -> Result<()>,
) -> Modelling {
    let run = move |matches: &ArgMatches| {
        let flags = F::from_arg_matches(matches)?;
        Job::run(name, &Shared::from_arg_matches(matches)?, |job| work(&flags, job))
    };
    Modelling { name, about, add_flags: |command| Shared::augment_args(F::augment_args(command)), run: Box::new(run) }
}

/// The commands by what they are for, in the order of a user's work.
fn groups() -> Vec<(&'static str, Vec<Modelling>)> {
    vec![
        (
            "Fit",
            vec![
                modelling("fit", "Fit a model and print its summary (the default command)", fit::Flags::run),
                modelling("penalized", "The lasso, ridge and elastic net", penalized::Flags::run),
                modelling("matrix", "The design matrix", matrix::Flags::run),
            ],
        ),
        (
            "Choose terms",
            vec![
                modelling("anova", "Analysis of deviance, of one model's terms or between models", anova::Flags::run),
                modelling("drop1", "Test dropping each term", selection::DropFlags::run),
                modelling("add1", "Test adding each term of a scope", selection::AddFlags::run),
                modelling("step", "Choose terms stepwise by AIC or BIC", selection::StepFlags::run),
            ],
        ),
        (
            "Check the fit",
            vec![
                modelling(
                    "diagnose",
                    "Check fit, collinearity and classification; cross-validate",
                    diagnose::Flags::run,
                ),
                modelling("residuals", "Residuals, leverage and influence for each row", residuals::Flags::run),
                modelling(
                    "calibration",
                    "Observed against expected, by a column, decile or count",
                    calibration::Flags::run,
                ),
            ],
        ),
        (
            "Infer",
            vec![
                modelling(
                    "confint",
                    "Confidence limits by profile, Wald's method or the bootstrap",
                    confint::Flags::run,
                ),
                modelling("test", "Test linear or non-linear hypotheses about the coefficients", test::Flags::run),
                modelling("vcov", "The covariance matrix of the coefficients", vcov::Flags::run),
            ],
        ),
        (
            "Interpret",
            vec![
                modelling("means", "Adjusted means, and their pairwise comparisons", means::Flags::run),
                modelling("effects", "Average marginal effects and first differences", effects::Flags::run),
                modelling("predict", "Predict from a formula or from a saved model", predict::Flags::run),
            ],
        ),
        (
            "Present",
            vec![
                modelling("plot", "Draw a picture, as SVG or PNG or in the terminal", plot::Flags::run),
                modelling("compare", "Models side by side, on the same rows", compare::Flags::run),
                modelling("report", "One page with the summary, tests, checks and plots", report::Flags::run),
            ],
        ),
    ]
}

fn commands() -> Vec<Modelling> {
    groups().into_iter().flat_map(|(_, commands)| commands).collect()
}

const SETUP: [(&str, &str); 2] =
    [("completions", "Print a completion script for a shell"), ("man", "Print the manual page")];

/// Describing the flags of all the commands would be a good share of a small run, so each is described when it is needed.
fn cli() -> Command {
    let described = |it: Modelling| Command::new(it.name).about(it.about).defer(it.add_flags);
    let shell =
        Arg::new("shell").value_name("SHELL").help("The shell").required(true).value_parser(value_parser!(Shell));
    let [short, long] = command_lists();
    Command::new("glmfit")
        .version(env!("CARGO_PKG_VERSION"))
        .about("R's glm() as one fast binary")
        .before_help(EXAMPLES)
        .after_help(short)
        .after_long_help(long)
        .disable_help_subcommand(true)
        .subcommand_required(true)
        .arg_required_else_help(true)
        // An example must stay on one line, to be copied.
        .term_width(0)
        .override_usage("glmfit [COMMAND] [OPTIONS] FORMULA [DATA]...")
        .help_template("{before-help}{usage-heading} {usage}{after-help}")
        .subcommands(
            commands()
                .into_iter()
                .map(described)
                .map(|it| if it.get_name() == "fit" { it.alias("summary") } else { it }),
        )
        .subcommand(
            Command::new(SETUP[0].0)
                .about(SETUP[0].1)
                .before_long_help("Examples:\n  glmfit completions bash > glmfit.bash")
                .arg(shell),
        )
        .subcommand(Command::new(SETUP[1].0).about(SETUP[1].1).before_long_help("Examples:\n  glmfit man > glmfit.1"))
}

/// Whether a word is a flag of some command, and the next word its value.
fn takes_value(word: &str) -> bool {
    let is_it = |flag: &&Arg| {
        flag.get_long().is_some_and(|long| word.strip_prefix("--") == Some(long))
            || flag.get_short().is_some_and(|short| word == format!("-{short}"))
    };
    let in_command = |it: &Modelling| {
        Some((it.add_flags)(Command::new(it.name)).get_arguments().find(is_it)?.get_action().takes_values())
    };
    commands().iter().find_map(in_command).unwrap_or(false)
}

/// Moves the command to the front, wherever it stands among the options, or else supplies `fit`.
fn with_command_first(cli: &Command, mut words: Vec<OsString>) -> Result<Vec<OsString>> {
    let mut at = 1;
    while let Some(word) =
        words.get(at).map(|word| word.to_string_lossy()).filter(|word| word.starts_with('-') && word.len() > 1)
    {
        at += 1 + usize::from(takes_value(&word));
    }
    let first = words.get(at).map(|word| word.to_string_lossy().into_owned());
    match first.as_deref() {
        Some("help") => words = [&words[..1], &words[at + 1..], &["--help".into()]].concat(),
        Some(name) if cli.find_subcommand(name).is_some() => words[1..=at].rotate_right(1),
        Some(name)
            if !name.contains('~')
                && !std::path::Path::new(name).exists()
                && let Some(near) = nearest(name, cli.get_subcommands().map(Command::get_name)) =>
        {
            return Err(misuse(format!("there is no command `{name}`"), format!("did you mean `{near}`?")));
        }
        None if words[1..].iter().all(|word| ["-h", "--help", "-V", "--version"].iter().any(|flag| word == flag)) => {}
        _ => words.insert(1, "fit".into()),
    }
    Ok(words)
}

fn print(make: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<u8> {
    let mut bytes = Vec::new();
    make(&mut bytes)?;
    std::io::stdout().write_all(&bytes)?;
    Ok(0)
}

/// The command line with its command first, as the partitions of a cluster get it.
static WORDS: std::sync::OnceLock<Vec<OsString>> = std::sync::OnceLock::new();

fn parse() -> Result<ArgMatches> {
    let cli = cli();
    let is_partition = std::env::args_os().skip(1).eq([cluster::PARTITION_FLAG]);
    let words = if is_partition {
        cluster::join()?.words.clone()
    } else {
        with_command_first(&cli, std::env::args_os().collect())?
    };
    WORDS.get_or_init(|| words.clone());
    slips::check_dashes(&words)?;
    Ok(cli.try_get_matches_from(words).unwrap_or_else(|error| slips::with_advice(error).exit()))
}

fn dispatch(name: &str, matches: &ArgMatches) -> Result<u8> {
    if let Some(command) = commands().iter().find(|command| command.name == name) {
        return (command.run)(matches);
    }
    match matches.try_get_one::<Shell>("shell") {
        Ok(Some(&shell)) => print(|out| {
            clap_complete::generate(shell, &mut cli(), "glmfit", out);
            Ok(())
        }),
        Ok(None) | Err(_) => print(manual),
    }
}

/// Runs the command line, and returns the exit code.
pub fn run() -> u8 {
    let outcome = crate::base::error::guarded(|| {
        let matches = parse()?;
        let (name, matches) = matches.subcommand().expect("a command is required");
        dispatch(name, matches)
    });
    let code = outcome.as_ref().map_or_else(output::explain, |code| *code);
    cluster::leave(outcome.as_ref().err());
    code
}
