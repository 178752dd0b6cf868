//! The lists of commands in the help, and the manual page.

use std::io::Write;

use anyhow::Result;
use clap::{Arg, Command};

use super::{Modelling, SETUP, cli, groups};

pub(super) const EXAMPLES: &str = "Examples:
  glmfit --family poisson \"dead ~ age*smoke + offset(log(pop))\" data/doctors.csv
  glmfit anova -f binomial \"Kyphosis ~ Age + Number + Start\" data/kyphosis.csv
  cat data/quine.csv | glmfit -f quasipoisson \"Days ~ Eth*Age\" --format json";

const MORE: &str = "With no command, glmfit runs `fit`. `glmfit COMMAND --help` lists a command's options.

Exit codes: 0 a result; 1 no result; 2 bad flags; 3 a result that did not converge, or a warning under --strict.";

/// The list of commands for `-h`, with a line for each group, and for `--help`, with a line for each command.
pub(super) fn command_lists() -> [String; 2] {
    let described =
        |(group, commands): (_, Vec<Modelling>)| (group, commands.iter().map(|it| (it.name, it.about)).collect());
    let mut short = String::new();
    let mut long = String::new();
    for (group, commands) in groups().into_iter().map(described).chain([("Set up", SETUP.to_vec())]) {
        short +=
            &format!("  {:<15}{}\n", format!("{group}:"), Vec::from_iter(commands.iter().map(|it| it.0)).join(", "));
        long += &format!("{group}:\n");
        long.extend(commands.iter().map(|(name, about)| format!("  {name:<13}{about}\n")));
    }
    [
        format!("{short}\n`glmfit --help` describes each command, and `glmfit COMMAND -h` its options."),
        format!("{long}\n{MORE}"),
    ]
}

pub(super) fn manual(out: &mut Vec<u8>) -> Result<()> {
    let mut cli = cli();
    cli.build();
    let page = clap_mangen::Man::new(cli.clone().before_help(None).after_long_help(format!("{EXAMPLES}\n\n{MORE}")));
    page.render_title(out)?;
    page.render_name_section(out)?;
    writeln!(out, ".SH SYNOPSIS\n\\fBglmfit\\fR [COMMAND] [OPTIONS] FORMULA [DATA]...")?;
    let roff = |text: &str| text.replace('\\', "\\e").replace('-', "\\-");
    writeln!(out, ".SH DESCRIPTION\n{}\n.PP\n.nf\n{}\n.fi", roff(MORE), roff(EXAMPLES))?;
    let shared: Vec<Arg> = cli.find_subcommand("vcov").into_iter().flat_map(Command::get_arguments).cloned().collect();
    clap_mangen::Man::new(Command::new("glmfit").disable_help_flag(true).args(shared.iter().cloned()))
        .render_options_section(out)?;
    for command in cli.get_subcommands() {
        let [about, examples] = [command.get_about(), command.get_before_long_help()]
            .map(|text| roff(&text.map(ToString::to_string).unwrap_or_default()));
        writeln!(out, ".SH \"GLMFIT {}\"\n{about}\n.PP\n.nf\n{examples}\n.fi", command.get_name().to_uppercase())?;
        let own = command.get_arguments().filter(|flag| shared.iter().all(|known| known.get_id() != flag.get_id()));
        let mut options = Vec::new();
        clap_mangen::Man::new(
            Command::new("glmfit").disable_help_flag(true).args(own.map(|flag| flag.clone().help_heading(None))),
        )
        .render_options_section(&mut options)?;
        out.extend(String::from_utf8_lossy(&options).replace(".SH OPTIONS\n", "").bytes());
    }
    Ok(())
}
