//! The command line: a file for each command, with its flags and a few calls.

mod anova;
mod confint;
mod diagnose;
mod effects;
mod fit;
mod flags;
mod job;
mod matrix;
mod output;
mod parts;
mod penalized;
mod plot;
mod predict;
mod residuals;
mod selection;
mod test;
mod values;
mod vcov;

use crate::base::cluster;
use crate::base::error::{misuse, nearest};
use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use job::Job;
use std::ffi::OsString;
use std::io::Write;

const EXAMPLES: &str = "Examples:
  glmfit --family poisson \"dead ~ age*smoke + offset(log(pop))\" data/doctors.csv
  glmfit anova -f binomial \"Kyphosis ~ Age + Number + Start\" data/kyphosis.csv
  cat data/quine.csv | glmfit -f quasipoisson \"Days ~ Eth*Age\" --format json";

const MORE: &str = "With no command, glmfit runs `fit`. `glmfit COMMAND --help` lists a command's options.

Exit codes: 0 a result; 1 no result; 2 bad flags; 3 a result that did not converge, or a warning under --strict.";

/// R's glm() as one fast binary
#[derive(Parser)]
#[command(name = "glmfit", version, before_help = EXAMPLES, after_long_help = MORE, disable_help_subcommand = true)]
// An example must stay on one line, to be copied.
#[command(term_width = 0)]
#[command(
    override_usage = "glmfit [COMMAND] [OPTIONS] FORMULA [DATA]...",
    help_template = "{before-help}{usage-heading} {usage}\n{subcommands}{after-help}"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Fit a model and print its summary (the default command)
    #[command(alias = "summary")]
    Fit(fit::Flags),
    /// Analysis of deviance, of one model's terms or between models
    Anova(anova::Flags),
    /// Test dropping each term
    Drop1(selection::DropFlags),
    /// Test adding each term of a scope
    Add1(selection::AddFlags),
    /// Choose terms stepwise by AIC or BIC
    Step(selection::StepFlags),
    /// Confidence limits by profile likelihood, or Wald's
    Confint(confint::Flags),
    /// Test linear or non-linear hypotheses about the coefficients
    Test(test::Flags),
    /// The covariance matrix of the coefficients
    Vcov(vcov::Flags),
    /// The design matrix
    Matrix(matrix::Flags),
    /// Predict from a formula or from a saved model
    Predict(predict::Flags),
    /// Residuals, leverage and influence for each row
    Residuals(residuals::Flags),
    /// Check fit, collinearity and classification; cross-validate
    Diagnose(diagnose::Flags),
    /// Average marginal effects and first differences
    Effects(effects::Flags),
    /// Draw a picture, as SVG or PNG or in the terminal
    Plot(plot::Flags),
    /// The lasso, ridge and elastic net
    Penalized(penalized::Flags),
    /// Print a completion script for a shell
    #[command(before_long_help = "Examples:\n  glmfit completions bash > glmfit.bash")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    #[command(before_long_help = "Examples:\n  glmfit man > glmfit.1")]
    Man,
}

/// Moves the command to the front, wherever it stands among the options, or else supplies `fit`.
fn with_command_first(cli: &clap::Command, mut words: Vec<OsString>) -> Result<Vec<OsString>> {
    let takes_value = |word: &str| {
        let is_it = |flag: &clap::Arg| {
            flag.get_long().is_some_and(|long| word.strip_prefix("--") == Some(long))
                || flag.get_short().is_some_and(|short| word == format!("-{short}"))
        };
        cli.get_subcommands()
            .flat_map(clap::Command::get_arguments)
            .any(|flag| is_it(flag) && flag.get_action().takes_values())
    };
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
                && let Some(near) = nearest(name, cli.get_subcommands().map(clap::Command::get_name)) =>
        {
            return Err(misuse(format!("there is no command `{name}`"), format!("did you mean `{near}`?")));
        }
        None if words[1..].iter().all(|word| ["-h", "--help", "-V", "--version"].iter().any(|flag| word == flag)) => {}
        _ => words.insert(1, "fit".into()),
    }
    Ok(words)
}

fn manual(out: &mut Vec<u8>) -> Result<()> {
    let mut cli = Cli::command();
    cli.build();
    let page = clap_mangen::Man::new(cli.clone().before_help(None).after_long_help(format!("{EXAMPLES}\n\n{MORE}")));
    page.render_title(out)?;
    page.render_name_section(out)?;
    writeln!(out, ".SH SYNOPSIS\n\\fBglmfit\\fR [COMMAND] [OPTIONS] FORMULA [DATA]...")?;
    let roff = |text: &str| text.replace('\\', "\\e").replace('-', "\\-");
    writeln!(out, ".SH DESCRIPTION\n{}\n.PP\n.nf\n{}\n.fi", roff(MORE), roff(EXAMPLES))?;
    let shared: Vec<clap::Arg> =
        cli.find_subcommand("vcov").into_iter().flat_map(clap::Command::get_arguments).cloned().collect();
    clap_mangen::Man::new(clap::Command::new("glmfit").disable_help_flag(true).args(shared.iter().cloned()))
        .render_options_section(out)?;
    for command in cli.get_subcommands() {
        let [about, examples] = [command.get_about(), command.get_before_long_help()]
            .map(|text| roff(&text.map(ToString::to_string).unwrap_or_default()));
        writeln!(out, ".SH \"GLMFIT {}\"\n{about}\n.PP\n.nf\n{examples}\n.fi", command.get_name().to_uppercase())?;
        let own = command.get_arguments().filter(|flag| shared.iter().all(|known| known.get_id() != flag.get_id()));
        let mut options = Vec::new();
        clap_mangen::Man::new(
            clap::Command::new("glmfit").disable_help_flag(true).args(own.map(|flag| flag.clone().help_heading(None))),
        )
        .render_options_section(&mut options)?;
        out.extend(String::from_utf8_lossy(&options).replace(".SH OPTIONS\n", "").bytes());
    }
    Ok(())
}

fn print(make: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<u8> {
    let mut bytes = Vec::new();
    make(&mut bytes)?;
    std::io::stdout().write_all(&bytes)?;
    Ok(0)
}

/// The command line with its command first, as the partitions of a cluster get it.
static WORDS: std::sync::OnceLock<Vec<OsString>> = std::sync::OnceLock::new();

fn parse() -> Result<Command> {
    // Describing all the commands is a good share of a small run, so it is done once and never freed.
    let cli = Box::leak(Box::new(Cli::command()));
    let is_partition = std::env::args_os().skip(1).eq([cluster::PARTITION_FLAG]);
    let words = if is_partition {
        cluster::join()?.words.clone()
    } else {
        with_command_first(cli, std::env::args_os().collect())?
    };
    WORDS.get_or_init(|| words.clone());
    let matches = cli.try_get_matches_from_mut(words).unwrap_or_else(|error| error.exit());
    Ok(Cli::from_arg_matches(&matches)?.command)
}

/// Runs the command line, and returns the exit code.
pub fn run() -> u8 {
    let outcome = crate::base::error::guarded(|| match parse()? {
        Command::Fit(flags) => Job::run("fit", &flags.shared, |job| flags.run(job)),
        Command::Anova(flags) => Job::run("anova", &flags.shared, |job| flags.run(job)),
        Command::Drop1(flags) => Job::run("drop1", &flags.shared, |job| flags.run(job)),
        Command::Add1(flags) => Job::run("add1", &flags.shared, |job| flags.run(job)),
        Command::Step(flags) => Job::run("step", &flags.shared, |job| flags.run(job)),
        Command::Confint(flags) => Job::run("confint", &flags.shared, |job| flags.run(job)),
        Command::Test(flags) => Job::run("test", &flags.shared, |job| flags.run(job)),
        Command::Vcov(flags) => Job::run("vcov", &flags.shared, |job| flags.run(job)),
        Command::Matrix(flags) => Job::run("matrix", &flags.shared, |job| flags.run(job)),
        Command::Predict(flags) => Job::run("predict", &flags.shared, |job| flags.run(job)),
        Command::Residuals(flags) => Job::run("residuals", &flags.shared, |job| flags.run(job)),
        Command::Diagnose(flags) => Job::run("diagnose", &flags.shared, |job| flags.run(job)),
        Command::Effects(flags) => Job::run("effects", &flags.shared, |job| flags.run(job)),
        Command::Plot(flags) => Job::run("plot", &flags.shared, |job| flags.run(job)),
        Command::Penalized(flags) => Job::run("penalized", &flags.shared, |job| flags.run(job)),
        Command::Completions { shell } => print(|out| {
            clap_complete::generate(shell, &mut Cli::command(), "glmfit", out);
            Ok(())
        }),
        Command::Man => print(manual),
    });
    let code = outcome.as_ref().map_or_else(output::explain, |code| *code);
    cluster::leave(outcome.as_ref().err());
    code
}
