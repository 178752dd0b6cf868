//! Likelihoods with several peaks or none, and their profiles.

use crate::support::{Scratch, assert_close, column, data, normal, poisson, simulated, warnings};

/// With the zero part switched off its slope does not matter, and plain Poisson counts fit about as well.
#[test]
fn a_part_that_can_be_switched_off_has_no_limits() {
    let scratch = Scratch::with(simulated(5, 60, 1));
    let deviance =
        |family: &str| -2.0 * scratch.json(&format!("-f {family} 'count ~ x' d.csv"))["log_lik"].as_f64().unwrap();
    assert!(deviance("poisson") - deviance("zip") < 3.84);
    for (column, unbounded) in [("x", 3..4), ("I(x + 2010)", 2..4)] {
        let limits = scratch.run(&format!("confint -f zip 'count ~ x | {column}' d.csv --csv")).text();
        for line in &limits.lines().skip(1).collect::<Vec<_>>()[unbounded] {
            assert!(line.contains(",-Inf,Inf"), "{limits}");
        }
    }
}

/// The levels of a factor can take the intercept's place, and switch the part off as well as it can.
#[test]
fn a_part_without_an_intercept_has_the_same_limits() {
    let scratch = Scratch::with(simulated(5, 60, 1));
    for terms in ["I(z > 5) + x", "0 + I(z > 5) + x"] {
        let limits = scratch.run(&format!("confint -f zip 'count ~ x | {terms}' d.csv --csv")).stdout;
        assert!(limits.lines().last().unwrap().contains(",-Inf,Inf"), "{limits}");
    }
}

#[test]
fn a_raw_year_beside_a_separated_level_has_the_limits_of_a_centred_one() {
    let scratch = Scratch::with(simulated(6, 60, 3));
    for family in ["'ordinal(probit)'", "'ordinal(cauchit)'", "adjacent", "multinomial"] {
        let [centred, raw] = ["x", "I(x + 2010)"].map(|year| {
            let limits = scratch.json(&format!("confint -f {family} 'ifelse(g == \"d\", 3, w) ~ {year} + g' d.csv"));
            let slope = usize::from(family == "multinomial");
            [column(&limits, "conf_low")[slope], column(&limits, "conf_high")[slope]]
        });
        assert!(centred.iter().all(|limit| limit.is_finite()));
        assert_close(&raw, &centred, 1e-4, family);
    }
}

/// The log-likelihood is lme4's.
#[test]
fn crossed_terms_may_leave_almost_no_residual() {
    let rows = "y,x,g,h,w
-13114.6473691451,-0.445661970099958,1,1,1.73680454512442
-5994.95751366907,1.22408179743946,2,4,0.122707597612965
-5993.5295800947,0.359813827057364,2,3,0.352840668606213
-5994.44280750216,0.400771450594052,2,4,25.697791220018
-5995.42448306317,0.11068271594512,2,2,0.117638789091568
-5998.17857016047,-0.555841134754075,2,1,29.1301723755075
-5992.46734552866,1.78691313680308,2,3,0.616695721046083
-1294.26168136935,0.497850478229239,3,1,0.392036254585424
-1294.60414669209,-1.96661715662964,3,1,0.213107945265314
8870.72576909901,0.701355901563686,4,2,73.6879047822892
";
    let fit = Scratch::with(rows).json("'y ~ x + (1 | g) + (1 | h)' -w w d.csv");
    assert_close(&[fit["log_lik"].as_f64().unwrap()], &[-51.54], 2e-4, "log-likelihood");
}

#[test]
fn groups_that_a_slope_splits_cleanly_have_an_infinite_variance() {
    let rows =
        "y,x,f,g\n0,-1.43,a,1\n1,0.13,a,1\n1,1.6,c,2\n1,0.77,a,2\n1,0.4,a,3\n1,0.69,a,3\n0,-1.3,c,4\n0,0.32,a,4\n";
    assert!(warnings(&Scratch::with(rows).json("-f binomial 'y ~ x + f + (1 | g)' d.csv")).contains(&"not_identified"));
}

/// Each zero's score is -1 at any mean, so it says nothing of the other levels, whose means are their averages.
#[test]
fn a_level_of_zeros_is_separated_under_the_variance_mu_squared() {
    let scratch = Scratch::with("y,f\n1,a\n3,a\n0,b\n0,b\n2,c\n10,c\n");
    let model = "-f quasi --link log --variance mu^2 'y ~ f' d.csv";
    let fit = scratch.json(model);
    assert_eq!((warnings(&fit), &fit["warnings"][0]["terms"][0]), (vec!["separation"], &"fb".into()));
    let estimates = column(&fit, "estimate");
    assert_close(&[estimates[0], estimates[2]], &[2f64.ln(), 3f64.ln()], 1e-7, "estimates");
    assert!(column(&scratch.json(&format!("drop1 {model}")), "p_value").iter().all(|p| p.is_nan()));
}

#[test]
fn heavy_weights_beside_a_raw_year_converge() {
    for seed in 0..10 {
        let scratch = Scratch::with(simulated(seed, 40, 3));
        let model = "-f zip 'I(count*event) ~ I(x + 2010) | I(z + 1.7e9)' d.csv -w";
        let [light, heavy] =
            ["w", "w*1e8"].map(|weights| scratch.json(&format!("{model} {weights}"))["log_lik"].as_f64().unwrap());
        assert_close(&[heavy], &[1e8 * light], 1e-7, "log-likelihood");
    }
}

/// A slope for each level is the same model about any origin, and with its levels eliminated or not.
#[test]
fn slopes_by_level_reach_the_same_peak_when_they_are_eliminated() {
    let rows = simulated(7, 150, 15);
    for model in ["multinomial 'w", "ordinal 'w", "negbin 'I(count^2)", "hurdle-poisson 'count", "beta 'I(w/4 + z/50)"]
    {
        let log_lik = |sizes: &'static str, slope: &str| {
            let fit = Scratch::with(&rows).with_sizes(sizes).json(&format!("-f {model} ~ h*{slope}' d.csv"));
            [fit["log_lik"].as_f64().unwrap()]
        };
        for slope in ["x", "I(5*x + 2010)"] {
            assert_close(&log_lik(r#"{"eliminated_columns": 1}"#, slope), &log_lik("{}", "x"), 1e-5, model);
        }
    }
}

#[test]
fn a_model_too_large_for_several_starts_says_so() {
    let notes =
        |sizes| Scratch::with(simulated(5, 60, 1)).with_sizes(sizes).run("-f zip 'I(count*event) ~ x' d.csv").stderr;
    assert!(!notes(r#"{"every_start_rows": 0}"#).contains("one start"));
    assert!(notes(r#"{"every_start_rows": 0, "most_start_sample_rows": 0}"#).contains("one start"));
}

/// `z` exceeds `x` only at zeros, and by amounts of many sizes, so the fit ends with huge and nearly collinear estimates.
#[test]
fn separation_is_found_where_it_has_cost_the_digits() {
    let fit = Scratch::with(include_str!("../recorded/faint_separation.csv")).json("-f quasipoisson 'y ~ .' d.csv");
    assert_eq!(warnings(&fit), ["aliased", "separation"]);
}

#[test]
fn an_exact_beta_fit_has_an_infinite_precision() {
    let fit = Scratch::with(simulated(1, 40, 1)).json("-f beta 'I(1/(1 + exp(-1 - 2*x))) ~ x' d.csv");
    assert_eq!(warnings(&fit), ["boundary"]);
    assert_close(&column(&fit, "estimate"), &[1.0, 2.0], 1e-7, "estimates");
}

/// A zero part with slopes in the thousands cuts off a corner of zeros, and beats the ordinary peak.
#[test]
fn a_profile_that_finds_a_higher_peak_says_so() {
    let run = Scratch::with(include_str!("../recorded/steep_zeros.csv")).run("confint -f zinb 'y ~ g + x + z' d.csv");
    assert!(run.code == Some(3) && run.stderr.contains("higher likelihood"), "{}", run.stderr);
}

/// Poisson counts at 200 levels, a share of which is set to 0.
fn zeros_at_many_levels(extra: f64) -> String {
    let mut rng = fastrand::Rng::with_seed(4);
    let mut text = String::from("y,x,g\n");
    for row in 0..30_000 {
        let x = normal(&mut rng);
        let count = poisson(&mut rng, (0.3 * x - 0.5).exp());
        text += &format!("{},{x},g{}\n", if rng.f64() < extra { 0.0 } else { count }, row % 200);
    }
    text
}

const WIDE_AND_LONG: &str = r#"{"every_start_rows": 0, "most_start_sample_rows": 0, "large_rows": 1000, "eliminated_columns": 1, "unsettled_levels": 200, "searched_rows": 0}"#;

#[test]
fn a_zero_part_that_picks_out_zeros_at_each_level_is_given_up_with_the_reason() {
    let scratch = Scratch::with(zeros_at_many_levels(0.0)).with_sizes(WIDE_AND_LONG);
    let run = scratch.run("-f zip 'y ~ x + g' d.csv --json");
    assert_eq!(run.code, Some(3), "{}", run.stderr);
    assert!(run.stderr.contains("picks out a few zeros at each level"), "{}", run.stderr);
    let fit: serde_json::Value = serde_json::from_str(&run.stdout).unwrap();
    assert_eq!(fit["converged"], false);
    assert!(fit["iterations"].as_u64().unwrap() < 30);
    assert!(fit["coefficients"][1]["std_error"].is_null());
}

/// The extra zeros do not depend on x, so the zero part's slope is near 0 at the peak, however high a step may be.
#[test]
fn a_few_extra_zeros_at_each_level_still_reach_their_peak() {
    for extra in [0.04, 0.08] {
        let fit = Scratch::with(zeros_at_many_levels(extra)).with_sizes(WIDE_AND_LONG).json("-f zip 'y ~ x + g' d.csv");
        let zero_slope = column(&fit, "estimate")[202];
        assert!(zero_slope.abs() < 1.0, "{extra}: {zero_slope}");
    }
}

/// Plain steps, from every start, are the reference.
#[test]
fn longer_steps_towards_infinite_estimates_end_at_the_same_fit_sooner() {
    for model in ["zip 'y ~ x + g'", "zip 'y ~ x + g | g'", "hurdle-poisson 'y ~ I(x + 2010) + g'"] {
        let mut rows = zeros_at_many_levels(0.3);
        rows += "0,0.1,none\n0,-0.4,none\n2,0.3,all\n3,1.2,all\n";
        let fit = |sizes| Scratch::with(&rows).with_sizes(sizes).json(&format!("-f {model} d.csv"));
        let (long, plain) = (fit(WIDE_AND_LONG), fit(r#"{"eliminated_columns": 1}"#));
        assert_close(&[long["log_lik"].as_f64().unwrap()], &[plain["log_lik"].as_f64().unwrap()], 1e-9, model);
        assert_close(&column(&long, "estimate")[1..2], &column(&plain, "estimate")[1..2], 1e-6, model);
        assert_eq!(warnings(&long), warnings(&plain), "{model}");
        assert!(long["iterations"].as_u64() < plain["iterations"].as_u64(), "{model}");
    }
}

/// A steep zero part looks much like a step, and binomial counts hide their extra zeros from a Poisson model.
#[test]
fn steep_or_hidden_extra_zeros_are_not_given_up() {
    for (is_binomial, base, slope) in [(false, -1.0, 6.0), (true, -3.0, 2.0)] {
        let mut rng = fastrand::Rng::with_seed(5);
        let mut text = String::from("y,z,g\n");
        for row in 0..12_000 {
            let z = normal(&mut rng);
            let count =
                if is_binomial { (0..4).filter(|_| rng.f64() < 0.3).count() as f64 } else { poisson(&mut rng, 0.6) };
            let is_extra = rng.f64() < 1.0 / (1.0 + f64::exp(-base - slope * z));
            text += &format!("{},{z},g{}\n", if is_extra { 0.0 } else { count }, row % 200);
        }
        for formula in ["y ~ 1 | z + g", "y ~ z + g"] {
            let run =
                Scratch::with(&text).with_sizes(WIDE_AND_LONG).run(&format!("-f zip '{formula}' d.csv --max-iter 40"));
            assert!(
                run.stdout.contains("Zero-inflation") && !run.stderr.contains("picks out"),
                "{formula}: {}",
                run.stderr
            );
        }
    }
}

/// Too few to show in the total of zeros. Each lies in a tail of one variable, of both ends of one, or of a sum of two.
#[test]
fn extra_zeros_in_a_corner_of_the_data_are_not_given_up() {
    let corners: [fn(f64, f64) -> bool; 4] =
        [|x, _| x > 2.9, |x, _| x < -2.6, |x, _| x.abs() > 3.0, |x, z| x + z > 4.1];
    for (number, is_in_corner) in corners.into_iter().enumerate() {
        let mut rng = fastrand::Rng::with_seed(6);
        let mut text = String::from("y,x,z,g\n");
        for row in 0..20_000 {
            let x = normal(&mut rng);
            let z = normal(&mut rng);
            let count = poisson(&mut rng, (0.7 + 0.1 * x).exp());
            let is_extra = is_in_corner(x, z) && rng.f64() < 0.8;
            text += &format!("{},{x},{z},g{}\n", if is_extra { 0.0 } else { count }, row % 200);
        }
        let run = Scratch::with(&text).with_sizes(WIDE_AND_LONG).run("-f zip 'y ~ x + z + g' d.csv --max-iter 25");
        assert!(run.stdout.contains("Zero-inflation") && !run.stderr.contains("picks out"), "{number}: {}", run.stderr);
    }
}

#[test]
fn a_fit_without_errors_shows_na_and_blames_no_clusters() {
    let scratch = Scratch::with(zeros_at_many_levels(0.0)).with_sizes(WIDE_AND_LONG);
    let run = scratch.run("-f zip 'y ~ x + g' d.csv --vcov hc0");
    assert!(run.stderr.contains("did not converge") && !run.stderr.contains("clusters"), "{}", run.stderr);
    assert!(run.stdout.contains(" NA") && !run.stdout.contains("NaN"), "{}", run.stdout);
}

/// Near a power of 1, counts give the dispersion a peak at 1, 1/2, 1/3 and so on. The highest is from a grid of mgcv's `ldTweedie`.
#[test]
fn a_tweedie_likelihood_of_counts_is_at_the_highest_peak_of_its_dispersion() {
    let model = format!("-f tweedie 'art ~ ment' {}", data("bioChemists.csv"));
    for (power, log_lik) in [(1.1, -1548.31331029), (1.05, -1460.96588344), (1.02, -1218.80730312)] {
        let fit = Scratch::new().json(&format!("{model} --power {power}"));
        assert_close(&[fit["log_lik"].as_f64().unwrap()], &[log_lik], 1e-7, "log-likelihood");
    }
}

#[test]
fn the_power_of_counts_has_an_error_or_lies_on_the_boundary() {
    for seed in 0..12 {
        let fit = Scratch::with(simulated(seed, 150, 5)).json("-f tweedie 'I(count*(1 + event*(w > 2))) ~ x' d.csv");
        assert_eq!(fit["power_std_error"].is_null(), warnings(&fit) == ["boundary"], "{seed}");
    }
}

#[test]
fn a_search_that_has_cost_little_is_not_given_up() {
    let sizes = r#"{"every_start_rows": 0, "most_start_sample_rows": 0, "large_rows": 1000, "eliminated_columns": 1, "unsettled_levels": 200}"#;
    let run = Scratch::with(zeros_at_many_levels(0.0)).with_sizes(sizes).run("-f zip 'y ~ x + g' d.csv --max-iter 30");
    assert!(run.stdout.contains("Zero-inflation") && !run.stderr.contains("picks out"), "{}", run.stderr);
}

/// A poor start sends the rare rows to where the likelihood is flat. A few starts must reach the peak that all of them reach.
#[test]
fn extra_zeros_in_a_rare_category_are_found_from_few_starts() {
    let one_start = r#"{"every_start_rows": 0, "most_start_sample_rows": 0, "large_rows": 1000}"#;
    let sampled = r#"{"every_start_rows": 0, "start_sample_rows": 500, "large_rows": 1000}"#;
    for seed in 0..7 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut text = String::from("y,x,rare\n");
        for _ in 0..6000 {
            let x = normal(&mut rng);
            let is_rare = rng.f64() < 0.005;
            let count = poisson(&mut rng, (0.3 + 0.3 * x).exp());
            text += &format!("{},{x},{}\n", if is_rare && rng.f64() < 0.7 { 0.0 } else { count }, u8::from(is_rare));
        }
        for family in ["zip", "zinb"] {
            let [highest, found @ ..] = ["{}", one_start, sampled].map(|sizes| {
                let command = format!("-f {family} 'y ~ x + rare | rare + x' d.csv");
                Scratch::with(&text).with_sizes(sizes).json(&command)["log_lik"].as_f64().unwrap()
            });
            assert_close(&found, &[highest; 2], 1e-8, family);
        }
    }
}

/// A sample holds too few of the rows in the tail to tell the starts apart.
#[test]
fn a_sample_does_not_pick_the_starts_for_a_faint_zero_part() {
    for seed in 0..10 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut text = String::from("y,x\n");
        for _ in 0..8000 {
            let x = normal(&mut rng);
            let count = poisson(&mut rng, (0.7 + 0.3 * x).exp());
            text += &format!("{},{x}\n", if x < -2.7 && rng.f64() < 0.5 { 0.0 } else { count });
        }
        let [on_all, sampled] = ["{}", r#"{"every_start_rows": 0, "start_sample_rows": 500}"#].map(|sizes| {
            Scratch::with(&text).with_sizes(sizes).json("-f zip 'y ~ x' d.csv")["log_lik"].as_f64().unwrap()
        });
        assert!(sampled > on_all - 1e-4, "{seed}: {sampled} against {on_all}");
    }
}

/// The highest peak is at 1.09, and the mean deviance is 241. The value is from a grid of mgcv's `ldTweedie`.
#[test]
fn an_outlier_does_not_hide_the_peaks_of_a_tweedie_dispersion() {
    let text = format!("y\n{}4000\n", "1\n2\n3\n1\n2\n1\n0\n1\n".repeat(20));
    let fit = Scratch::with(text).json("-f tweedie 'y ~ 1' d.csv --power 1.001");
    assert_close(&[fit["log_lik"].as_f64().unwrap()], &[-18438.54365425], 1e-7, "log-likelihood");
}
