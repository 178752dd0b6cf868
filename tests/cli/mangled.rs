//! Seeded damage to formulas, files and saved models ends in a result or a clear error, never a crash or a hang.

use crate::support::{BINARY, Run, Scratch, root, simulated};

fn assert_orderly(scratch: &Scratch, arguments: &[&str], what: &str) -> bool {
    let run =
        Run::of(scratch.command("timeout").args(["60", BINARY]).args(arguments).env("GLMFIT_BACKTRACE", "1"), b"");
    let is_orderly = match run.code {
        Some(0 | 3) => !run.stdout.is_empty(),
        Some(1 | 2) => run.stdout.is_empty() && run.stderr.contains("help"),
        _ => false,
    };
    // A library's panic on a damaged file is caught and reported. One in src/ is a fault, whatever it is then called.
    let is_ours = run.stderr.contains("internal error") && !run.stderr.contains("panicked at /")
        || run.stderr.contains("panicked at src/")
        || (run.stderr.contains("panicked") && !what.contains("form_") && !what.contains("export_"));
    assert!(is_orderly && !is_ours, "{arguments:?} on {what}: {:?} {}", run.code, run.stderr);
    run.code == Some(0)
}

fn rounds(usual: u64) -> std::ops::Range<u64> {
    0..usual * std::env::var("GLMFIT_FUZZ").map_or(1, |times| times.parse().unwrap())
}

fn damaged(rng: &mut fastrand::Rng, original: &[u8], pieces: &[&str]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..=bytes.len());
        let end = bytes.len().min(at + rng.usize(..4));
        match rng.usize(..12) {
            0 => bytes.truncate(at),
            1 | 2 => bytes[at..end].fill(rng.u8(1..)),
            _ => drop(bytes.splice(at..end, pieces[rng.usize(..pieces.len())].bytes())),
        }
    }
    bytes
}

#[test]
fn mangled_formulas() {
    let scratch = Scratch::with(simulated(60, 40, 4));
    let formulas = [
        "count ~ x*g + offset(log(w))",
        "amount ~ poly(x, 2) + ns(z, df = 3):h - 1",
        "count ~ cut(z, c(0, 5, 10)) + relevel(g, 'b') + I(g %in% c('a'))",
        "count ~ (. - amount)^2",
        "event ~ bs(x, 4) + factor(w, levels = 1:3) + scale(z)/g",
        "count ~ ifelse(x > 0, g, h) + Symm(g, h) + (x | h)",
    ];
    let pieces = [
        "", "(", ")", "+", "-", "*", ":", "^", "|", "~", ",", "=", "`", "'", ".", "0", "1e308", "NA", "g", "x",
        " %in% ", "é", "c()", "TRUE", "!", "/0",
    ];
    let fitted = rounds(600).filter(|&seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let formula = damaged(&mut rng, formulas[seed as usize % formulas.len()].as_bytes(), &pieces);
        assert_orderly(&scratch, &["-f", "poisson", "--", &String::from_utf8_lossy(&formula), "d.csv"], "d.csv")
    });
    assert!(fitted.count() > 10);
}

#[test]
fn mangled_files() {
    mangle_files("/form_", "cases ~ .");
}

#[test]
fn mangled_exports() {
    mangle_files("/export_", "y ~ .");
}

fn mangle_files(prefix: &str, formula: &str) {
    let (scratch, folder) = (Scratch::new(), root().join("tests/conformance/data"));
    let mut files: Vec<_> = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_file() && path.to_string_lossy().contains(prefix))
        .collect();
    files.sort();
    let pieces = ["", "\"", ",", ";", "\n", "\r", "\0", "\t", " ", "#", "NA", "1e999", "-", "%", "\u{feff}", "{", "\\"];
    let fitted = rounds(700).filter(|&seed| {
        let file = &files[seed as usize % files.len()];
        scratch.write("d", damaged(&mut fastrand::Rng::with_seed(seed), &std::fs::read(file).unwrap(), &pieces));
        assert_orderly(&scratch, &["-f", "poisson", formula, "d"], &format!("{} with seed {seed}", file.display()))
    });
    assert!(fitted.count() > 10);
}

#[test]
fn mangled_saved_models() {
    let scratch = Scratch::with(simulated(61, 60, 4));
    scratch.run("-f poisson 'count ~ ns(z, 2) + poly(x, 2) + g + (1 | h)' d.csv --save m.json").text();
    let saved = scratch.read("m.json");
    let scored = rounds(300).filter(|&seed| {
        scratch.write(
            "bad.json",
            damaged(&mut fastrand::Rng::with_seed(seed), saved.as_bytes(), &["", "0", "9", "-1", "1e308", ","]),
        );
        assert_orderly(&scratch, &["predict", "--model", "bad.json", "d.csv"], &format!("seed {seed}"))
    });
    assert!(scored.count() > 0);
}

#[test]
fn every_command_answers_or_refuses_for_every_family_on_tiny_data() {
    let scratch = Scratch::new();
    let commands = [
        "fit --exponentiate",
        "anova",
        "anova --type 2 --test wald",
        "drop1",
        "add1 --scope ~.+z",
        "step",
        "confint",
        "vcov --cluster h",
        "fit --vcov hc1",
        "test -H x",
        "predict --keep all",
        "residuals --dfbeta",
        "residuals --jackknife",
        "diagnose --cv 2",
        "effects",
        "effects --first-difference",
        "penalized",
        "plot",
        "plot --kind effects",
        "plot --kind coefficients",
        "plot --kind roc",
        "plot --kind influence",
        "plot --kind path",
        "fit --firth",
    ];
    let models = [
        "gaussian amount",
        "binomial event",
        "binomial(log) event",
        "poisson count",
        "poisson(identity) count",
        "gamma amount",
        "negbin count",
        "tweedie(1.5) count",
        "betabinomial cbind(count,w)",
        "zinb count",
        "hurdle-poisson count",
        "multinomial w",
        "ordinal w",
        "adjacent count",
        "clogit event",
        "poisson count",
    ];
    let answered = rounds((commands.len() * models.len() * 2) as u64).filter(|&seed| {
        let (mut rng, at) = (fastrand::Rng::with_seed(seed), seed as usize / commands.len() % models.len());
        let (family, response) = models[at].split_once(' ').unwrap();
        let extra = if family == "clogit" {
            " + strata(h)"
        } else if at + 1 == models.len() {
            " + (1 | h)"
        } else {
            ""
        };
        let formula =
            format!("{response} ~ {}{extra}", ["x", "x + g", "x*g", "1", "0 + x", "x + I(2*x)", "0"][rng.usize(..7)]);
        scratch.write("d.csv", simulated(seed, [1, 2, 4, 9, 25][rng.usize(..5)], 3));
        let arguments: Vec<&str> =
            commands[seed as usize % commands.len()].split(' ').chain(["-f", family, &formula, "d.csv"]).collect();
        assert_orderly(&scratch, &arguments, &format!("seed {seed}"))
    });
    assert!(answered.count() > 100);
}
