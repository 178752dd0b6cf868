//! Every flag changes something or is refused, for each command and each kind of model.

use super::data::{GRADES, LEVELS, csv, rows};
use super::table::{COMMANDS, Case, MODELS, Need, for_each_case};
use crate::support::Scratch;

const SHARED: [&str; 33] = [
    "--family cauchy",
    "--link cloglog",
    "--weights 'w - 1'",
    "--offset t",
    "--subset 'id > 9'",
    "--factor z",
    "--ref g=b",
    "--levels g=c,a,b",
    "--contrasts sum",
    "--variance mu",
    "--theta 7",
    "--power 1.2",
    "--nominal z",
    "--vcov hc1",
    "--cluster site",
    "--dispersion 2.5",
    "--dispersion ml",
    "--seed 2",
    "--df satterthwaite",
    "--cluster site --correlation ar1",
    "--time z",
    "--covariance absent.csv",
    "--smoothing gcv",
    "--replicates 9",
    "--firth",
    "--quadrature 3",
    "--reml",
    "--tol 100",
    "--max-iter 1",
    "--start 1",
    "--trace",
    "--digits 1",
    "--raw",
];

const OWN: [(&str, &[&str]); 16] = [
    ("fit", &["--level 0.5", "--exponentiate", "--ranef", "--all-levels"]),
    ("means", &["--level 0.5", "--adjust none", "--type link", "--by x"]),
    ("calibration", &["--level 0.5", "--bins 3", "--counts", "--new new.csv"]),
    ("compare", &["--level 0.5", "--exponentiate"]),
    ("report", &["--level 0.5", "--exponentiate"]),
    ("anova", &["--type 3", "--test wald"]),
    ("drop1", &["--scope x", "--test rao"]),
    ("add1", &["--test wald"]),
    ("step", &["--criterion bic", "--lower z"]),
    ("confint", &["--level 0.5", "--exponentiate", "--method wald", "--method bootstrap --replicates 39"]),
    ("test", &["--level 0.5", "--exponentiate"]),
    ("predict", &["--level 0.5", "--type link", "--keep id"]),
    ("residuals", &["--dfbeta", "--quantile", "--partial"]),
    ("diagnose", &["--threshold 0.3", "--cv 3", "--new new.csv"]),
    ("effects", &["--level 0.5", "--first-difference", "--between range"]),
    ("penalized", &["--adaptive", "--grouped", "--path", "--cv 3", "--rule 1se"]),
];

const OF_PLOTS: [&str; 8] =
    ["--level 0.5", "--exponentiate", "--by g", "--alpha 0.3", "--adaptive", "--cv 3", "--bins 3", "--new new.csv"];

/// Those that other tests cover: of input, of where and how output goes, and what the commands here already have.
const ELSEWHERE: &str = "--sep --decimal --encoding --na --also-na --skip --skip-rows --skip-footer --names --sheet --date-order --format --json --csv --output --timing \
    --quiet --strict --threads --memory --dask --help --save --model --of --at --pairwise --average --hypothesis --lambda --jackknife --direction --kind";

/// Where mathematics says that an honoured flag leaves the output as it is.
fn is_idle(case: &Case, command: &str, flag: &str) -> bool {
    let flag = flag.split(' ').next().unwrap();
    let name = command.split(' ').next().unwrap();
    let shows_no_coefficient = matches!(name, "predict" | "residuals" | "plot" | "step" | "calibration" | "means");
    let is_least_squares = case.model.is("gaussian") && case.model.more.is_empty() && name != "penalized";
    match flag {
        // The coding of a factor changes neither what is fitted, nor a term's test, nor the slope that `test` is given.
        "--ref" | "--levels" | "--contrasts" => {
            shows_no_coefficient || matches!(name, "effects" | "anova" | "drop1" | "add1" | "test")
        }
        // The search need not take `z` in either form.
        "--factor" => name == "step",
        // Least squares is solved in one step, and a picture is too coarse to show the last ones of any fit.
        "--tol" => name == "plot" || is_least_squares,
        "--max-iter" => is_least_squares,
        // The eigenvalues are all that `diagnose` scales by it, and absorbed factors have none.
        "--dispersion" => name == "diagnose" && !case.model.absorbed.is_empty(),
        "--type" => matches!(name, "predict" | "means") && case.model.is("gaussian"),
        "--quadrature" | "--reml" => name == "plot",
        // No column of the matrix depends on them, and a note says so.
        "--theta" | "--link" => name == "matrix",
        _ => false,
    }
}

#[test]
fn every_flag_changes_something_or_is_refused() {
    let scratch = Scratch::with(csv(&rows(9, 120), LEVELS, GRADES));
    scratch.write("new.csv", csv(&rows(2, 6), LEVELS, GRADES));
    let kinds = [
        "gaussian",
        "binomial",
        "poisson",
        "quasipoisson",
        "negbin",
        "betabinomial",
        "hurdle-poisson",
        "multinomial",
        "ordinal",
        "clogit",
    ];
    let is_shown = |case: &Case| kinds.iter().any(|kind| case.model.flags == format!("-f {kind}"));
    let plots = ["diagnostics", "effects", "coefficients", "roc", "calibration", "partial", "smooths"]
        .map(|kind| format!("plot --kind {kind} -o p.svg"));
    for_each_case(&MODELS.iter().map(Case::plain).filter(is_shown).collect::<Vec<_>>(), |case| {
        let own = Scratch::with(scratch.read("d.csv"));
        own.write("new.csv", scratch.read("new.csv"));
        let output = |line: &str| {
            own.write("p.svg", "");
            let run = own.run(&format!("{line} {}", if line.starts_with("plot") { "" } else { "--json" }));
            (run.code, run.stdout + &own.read("p.svg"), run.stderr)
        };
        let mut faults = Vec::new();
        let mut seen = Vec::new();
        for command in COMMANDS.into_iter().chain(plots.iter().map(|plot| (plot.as_str(), Need::Nothing))) {
            let name = command.0.split(' ').next().unwrap();
            let before = output(&case.line(command.0));
            if before.0 != Some(0) || (seen.contains(&name) && name != "plot") {
                continue;
            }
            seen.push(name);
            let own_flags = OWN.iter().find(|(owner, _)| *owner == name).map_or(&[][..], |(_, flags)| flags);
            for flag in SHARED.iter().chain(if name == "plot" { &OF_PLOTS } else { own_flags }) {
                let line = format!("{} {flag}", case.line(command.0));
                if !is_idle(case, command.0, flag) && output(&line) == before {
                    faults.push(line);
                }
            }
        }
        faults
    });
}

#[test]
fn the_table_of_flags_is_whole() {
    let own = OWN.iter().flat_map(|(_, flags)| flags.iter());
    let tried: Vec<&str> = SHARED
        .iter()
        .chain(own)
        .chain(&OF_PLOTS)
        .chain([&ELSEWHERE])
        .flat_map(|flag| flag.split_whitespace())
        .collect();
    for flag in crate::docs::flags_in_help() {
        assert!(tried.contains(&flag.as_str()), "{flag}");
    }
}
