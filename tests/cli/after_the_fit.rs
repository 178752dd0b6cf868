//! What mathematics says of residuals, the bootstrap, means and calibration, and how text reaches a paper.

use crate::support::{Scratch, assert_close, column, data, in_parallel, normal, poisson, simulated, warnings};

/// Marsaglia and Tsang's method, for a shape of 1 or more.
fn gamma(rng: &mut fastrand::Rng, shape: f64) -> f64 {
    let d = shape - 1.0 / 3.0;
    loop {
        let z = normal(rng);
        let v = (1.0 + z / (9.0 * d).sqrt()).powi(3);
        if v > 0.0 && rng.f64().ln() < z * z / 2.0 + d - d * v + d * v.ln() {
            return d * v;
        }
    }
}

fn beta(rng: &mut fastrand::Rng, mean: f64, size: f64) -> f64 {
    let a = gamma(rng, mean * size);
    a / (a + gamma(rng, (1.0 - mean) * size))
}

fn binomial(rng: &mut fastrand::Rng, share: f64) -> f64 {
    (0..10).filter(|_| rng.f64() < share).count() as f64
}

fn overdispersed(rng: &mut fastrand::Rng, mean: f64) -> f64 {
    let rate = mean * gamma(rng, 2.0) / 2.0;
    poisson(rng, rate)
}

fn above_zero(rng: &mut fastrand::Rng, mean: f64, count: Draw) -> f64 {
    std::iter::repeat_with(|| count(rng, mean)).find(|y| *y > 0.0).unwrap()
}

/// A response at the exponential of its linear predictor.
type Draw = fn(&mut fastrand::Rng, f64) -> f64;

const SIMULATIONS: [(&str, Draw); 13] = [
    ("poisson 'y ~ x'", poisson),
    ("negbin 'y ~ x'", overdispersed),
    ("binomial 'y ~ x'", |rng, odds| f64::from(rng.f64() < odds / (1.0 + odds))),
    ("binomial 'cbind(y, 10 - y) ~ x'", |rng, odds| binomial(rng, odds / (1.0 + odds))),
    ("betabinomial 'cbind(y, 10 - y) ~ x'", |rng, odds| {
        let share = beta(rng, odds / (1.0 + odds), 8.0);
        binomial(rng, share)
    }),
    ("beta 'y ~ x'", |rng, odds| beta(rng, odds / (1.0 + odds), 8.0)),
    ("'gamma(log)' 'y ~ x'", |rng, mean| mean * gamma(rng, 3.0) / 3.0),
    ("tweedie 'y ~ x'", |rng, mean| {
        (0..poisson(rng, mean.sqrt()) as usize).map(|_| mean.sqrt() * gamma(rng, 1.0)).sum()
    }),
    ("zip 'y ~ x'", |rng, mean| f64::from(rng.f64() < 0.7) * poisson(rng, mean)),
    ("zinb 'y ~ x'", |rng, mean| f64::from(rng.f64() < 0.7) * overdispersed(rng, 3.0 * mean)),
    ("hurdle-poisson 'y ~ x'", |rng, mean| f64::from(rng.f64() < 0.9) * above_zero(rng, mean, poisson)),
    ("hurdle-negbin 'y ~ x'", |rng, mean| f64::from(rng.f64() < 0.5) * above_zero(rng, mean, overdispersed)),
    ("poisson 'y ~ x + (1 | g)'", poisson),
];

/// Kolmogorov's distance from the standard normal distribution, times the root of the number of values.
fn distance_from_normal(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    let count = values.len() as f64;
    let gap = |(at, value): (usize, &f64)| (0.5 * libm::erfc(-value / 2f64.sqrt()) - (at as f64 + 0.5) / count).abs();
    assert!(values.iter().all(|value| value.is_finite()));
    values.iter().enumerate().map(gap).fold(0.0, f64::max) * count.sqrt()
}

fn simulate(draw: Draw, rows: usize, seed: u64) -> Scratch {
    let mut rng = fastrand::Rng::with_seed(seed);
    let line = |row: usize| {
        let x = 2.0 * rng.f64() - 1.0;
        format!("{},{x},{}\n", draw(&mut rng, (0.3 + 0.8 * x).exp()), row % 5)
    };
    Scratch::with(format!("y,x,g\n{}", (0..rows).map(line).collect::<String>()))
}

#[test]
fn quantile_residuals_are_normal_if_the_model_holds_and_else_not() {
    // A normal sample exceeds this once in a thousand.
    const CRITICAL: f64 = 1.95;
    let distance = |model: &str, draw| {
        distance_from_normal(column(
            &simulate(draw, 6000, 1).json(&format!("residuals -f {model} d.csv --quantile")),
            "quantile",
        ))
    };
    for ((model, _), found) in SIMULATIONS.iter().zip(in_parallel(&SIMULATIONS, |&(model, draw)| distance(model, draw)))
    {
        assert!(found < CRITICAL, "{model}: {found}");
    }
    assert!(distance("poisson 'y ~ x'", overdispersed) > CRITICAL);
}

#[test]
fn a_quantile_residual_belongs_to_its_row_and_its_seed() {
    let text = simulated(1, 300, 3);
    let of = |scratch: Scratch, flags| {
        column(&scratch.json(&format!("residuals -f poisson 'count ~ x' d.csv --quantile {flags}")), "quantile")
    };
    let usual = of(Scratch::with(&text), "");
    assert_close(
        &of(Scratch::with(&text).with_sizes(r#"{"chunk_bytes": 900}"#), "--threads 3"),
        &usual,
        1e-9,
        "chunks",
    );
    assert_ne!(of(Scratch::with(&text), "--seed 2"), usual);
}

#[test]
fn bootstrap_limits_cover_at_about_their_level() {
    // The counts are overdispersed and share an effect in fives, so the model's own limits are far too narrow.
    let covers = |seed: &u64| {
        let mut rng = fastrand::Rng::with_seed(*seed);
        let mut text = "y,x,g\n".to_string();
        for g in 0..80 {
            let x = 2.0 * rng.f64() - 1.0;
            let mean = (1.5 + 0.5 * x).exp() * gamma(&mut rng, 4.0) / 4.0;
            text.extend((0..5).map(|_| format!("{},{x},{g}\n", poisson(&mut rng, mean))));
        }
        let scratch = Scratch::with(text);
        ["--method wald", "--method bootstrap --replicates 199 --cluster g"].map(|flags| {
            let limits = scratch.json(&format!("confint -f poisson 'y ~ x' d.csv --level 0.9 {flags}"));
            column(&limits, "conf_low")[1] < 0.5 && 0.5 < column(&limits, "conf_high")[1]
        })
    };
    let found = in_parallel(&Vec::from_iter(0..150), covers);
    let [own, by_cluster] = [0, 1].map(|way| found.iter().filter(|covers| covers[way]).count() as f64 / 150.0);
    // Three standard errors of a share of 0.9 among 150.
    assert!((by_cluster - 0.9).abs() < 0.074 && own < 0.7, "{own} {by_cluster}");
    let by_row = in_parallel(&Vec::from_iter(0..150), |&seed| {
        let limits = simulate(overdispersed, 200, seed)
            .json("confint -f poisson 'y ~ x' d.csv --level 0.9 --method bootstrap --replicates 199");
        f64::from(column(&limits, "conf_low")[1] < 0.8 && 0.8 < column(&limits, "conf_high")[1])
    });
    assert!((by_row.iter().sum::<f64>() / 150.0 - 0.9).abs() < 0.074);
}

#[test]
fn the_bootstrap_is_the_same_for_any_threads_and_chunks() {
    let text = simulated(2, 400, 20);
    for model in [
        "-f poisson 'count ~ x + g'",
        "-f hurdle-poisson 'count ~ x | 1' --cluster h",
        "-f clogit 'event ~ x + strata(h)'",
        "'amount ~ x | h'",
    ] {
        let line = |threads: usize| format!("{model} d.csv --vcov bootstrap --replicates 60 --threads {threads}");
        let usual = Scratch::with(&text).json(&line(1));
        assert_eq!(Scratch::with(&text).json(&line(4)), usual, "{model}");
        let in_chunks = Scratch::with(&text).with_sizes(r#"{"chunk_bytes": 3000}"#).json(&line(2));
        assert_close(&column(&in_chunks, "std_error"), &column(&usual, "std_error"), 1e-6, model);
        // Sixty replicates give an error to about a tenth.
        let sandwich = Scratch::with(&text).json(&format!("{model} d.csv --vcov hc1"));
        assert_close(&column(&usual, "std_error"), &column(&sandwich, "std_error"), 0.4, model);
    }
}

#[test]
fn a_level_that_replicates_often_miss_has_no_bootstrap_error() {
    let scratch = Scratch::with(simulated(3, 100, 3) + "3,1,2.5,0.1,1,rare,h0000,1\n");
    let fit = scratch.json("'amount ~ x + g' d.csv --vcov bootstrap --replicates 100");
    assert_eq!(warnings(&fit), ["few_clusters"]);
    assert_eq!(
        column(&fit, "std_error").iter().map(|error| error.is_nan()).collect::<Vec<_>>(),
        [false, false, false, false, false, true]
    );
}

#[test]
fn a_mean_with_every_predictor_set_is_a_prediction_live_or_saved() {
    let scratch = Scratch::with(simulated(4, 300, 3));
    scratch.write("new.csv", "x,g,z\n0.5,a,2\n0.5,b,2\n0.5,c,2\n0.5,d,2\n");
    for family in ["poisson", "zip", "negbin", "gaussian"] {
        let model = format!("-f {family} 'count ~ poly(x, 2)*C(g, sum) + offset(log(z + 1))' d.csv");
        scratch.run(&format!("{model} --save m.json")).text();
        let want = scratch.json(&format!("predict {model} --new new.csv"));
        for source in [model.as_str(), "--model m.json"] {
            let got = scratch.json(&format!("means {source} --of g --at x=0.5 --at z=2"));
            for (own, theirs) in [("estimate", "fit"), ("std_error", "std_error"), ("conf_low", "conf_low")] {
                assert_close(&column(&got, own), &column(&want, theirs), 1e-9, source);
            }
        }
    }
    scratch.run("means --model m.json --of g").refuses(1, &["--at x="]);
}

#[test]
fn what_functions_learn_is_reused_on_new_rows() {
    let scratch = Scratch::with("y,x,g\n1,10,Ab\n2,20,aB\n4,20,cd\n7,40,CD\n9,50,ab\n");
    scratch.write("new.csv", "x,g\n20,AB\n30,cD\n");
    scratch.run("'y ~ 0 + offset(rank(x) + 100*x/sum(x)) + C(tolower(g), SAS)' d.csv --save m.json -o fit.json").text();
    let levels = column(&serde_json::from_str(&scratch.read("fit.json")).unwrap(), "estimate");
    let want = [2.5 + 2000.0 / 140.0 + levels[0], 3.5 + 3000.0 / 140.0 + levels[1]];
    assert_close(&column(&scratch.json("predict --model m.json new.csv"), "fit"), &want, 1e-12, "new rows");
}

#[test]
fn a_canonical_model_is_calibrated_on_its_own_factors_and_new_data_are_judged_alike() {
    let scratch = Scratch::with(simulated(5, 400, 3));
    for model in [
        "-f poisson 'count ~ x + g'",
        "-f binomial 'event ~ x | g'",
        "-f multinomial 'h ~ x + g'",
        "-f gamma 'amount ~ scale(x) + g'",
    ] {
        let line = format!("calibration {model} d.csv -w w --by g --tol 1e-13");
        let own = scratch.json(&line);
        assert!(column(&own, "ratio").iter().all(|ratio| (ratio - 1.0).abs() < 1e-7), "{model}");
        assert_eq!(scratch.json(&format!("{line} --new d.csv"))["rows"], own["rows"], "{model}");
    }
}

/// As the data spell it, and so in a name and in a level.
const AWKWARD: &str = r"<script>\input{x}$&%#_^~[a]*≥β</svg>";

fn awkward() -> Scratch {
    Scratch::with(simulated(6, 200, 3).replace(",b,", &format!(",{AWKWARD},")).replace(",g,", &format!(",g{AWKWARD},")))
}

fn lines_for_a_paper() -> [String; 6] {
    let name = format!("`g{}`", AWKWARD.replace('\\', r"\\"));
    [
        "report",
        "fit --all-levels",
        "compare 'count ~ x'",
        "predict --keep all",
        "anova",
        &format!("means --pairwise --of '{name}'"),
    ]
    .map(|command| format!("{command} -f poisson 'count ~ x + {name}' d.csv"))
}

#[test]
fn text_from_the_data_stays_text_in_html_and_latex() {
    let scratch = awkward();
    for line in lines_for_a_paper() {
        let page = scratch.run(&format!("{line} --format html")).text();
        assert!(
            page.contains("&lt;script&gt;") && page.matches("<svg").count() == page.matches("</svg>").count(),
            "{line}"
        );
        assert!(["<script", "http:", "https:", "href", "src="].iter().all(|word| !page.contains(word)), "{line}");
        let latex = scratch.run(&format!("{line} --format latex")).text();
        assert!(latex.contains(r"input\{x\}\$\&\%\#\_") && !latex.contains(r"\input"), "{line}");
    }
}

#[test]
#[ignore = "needs pdflatex"]
fn the_latex_compiles() {
    let scratch = awkward();
    let mut document = "\\documentclass{article}\\begin{document}\n".to_string();
    for line in lines_for_a_paper() {
        document += &scratch.run(&format!("{line} --format latex")).text();
    }
    scratch.write("paper.tex", document + "\\end{document}\n");
    let run = scratch.shell("pdflatex -halt-on-error -interaction=nonstopmode paper.tex");
    assert!(run.code == Some(0) && scratch.path("paper.pdf").exists(), "{}", run.stdout);
}

#[test]
fn a_report_has_the_parts_that_suit_its_model_and_names_the_rest() {
    let scratch = Scratch::new();
    let page = |model: &str, file: &str| scratch.run(&format!("report {model} {} --format html", data(file))).text();
    let binary = page("-f binomial 'HG ~ NV + PI + EH'", "endometrial.csv");
    assert!(
        ["Warning: separation", "Type II", "ROC curve", "Observed against expected"]
            .iter()
            .all(|part| binary.contains(part))
    );
    assert!(page("-f zip 'art ~ fem + ment'", "bioChemists.csv").contains("Hanging rootogram"));
    assert!(
        page("-f binomial 'cbind(incidence, size - incidence) ~ period + (1 | herd)'", "cbpp.csv")
            .contains("Left out, as `diagnose`")
    );
}

#[test]
fn a_mean_under_a_square_root_is_never_that_of_a_negative_root() {
    let scratch = Scratch::with("y,x\n1,1\n4.4,2\n9,3\n15,4\n");
    let found = scratch.json("means 'sqrt(y) ~ x' d.csv --at x=-5");
    assert_eq!(["estimate", "conf_low", "conf_high"].map(|key| column(&found, key)[0]), [0.0; 3]);
}

#[test]
fn means_say_that_a_level_made_of_missing_values_is_left_out() {
    let scratch = Scratch::with("y,a\n1,u\n2,u\n4,v\n6,v\n9,NA\n8,NA\n");
    assert_eq!(warnings(&scratch.json("means 'y ~ paste(a)' d.csv --of a")), ["suspect_data"]);
    assert!(warnings(&scratch.json("means 'y ~ a' d.csv --of a")).is_empty());
}

#[test]
fn the_baseline_that_is_asked_for_is_the_baseline_or_is_refused() {
    let scratch = Scratch::with("y,a,n\n1,u,0\n3,u,0\n4,v,1\n6,v,1\n9,w,2\n11,w,2\n");
    let intercept = |line: &str| column(&scratch.json(&format!("{line} d.csv")), "estimate")[0];
    let found = ["'y ~ C(a, base = 2)' --subset 'n > 0'", "'y ~ a' --contrasts sas --ref a=v"].map(intercept);
    assert_close(&found, &[5.0, 5.0], 1e-12, "the mean of v");
    scratch.run("'y ~ C(a, base = 2)' --subset 'n != 1' d.csv").refuses(1, &["base", "no rows"]);
    scratch.run("'y ~ toupper(a)' --ref a=v d.csv").refuses(1, &["levels of its own", "relevel"]);
    let listed = scratch.run("'y ~ n' --factor n --contrasts sum --all-levels d.csv --csv").text();
    let names: Vec<&str> = listed.lines().skip(2).filter_map(|line| line.split(',').next()).collect();
    assert_eq!(names, ["n1", "n2", "n3"]);
}
