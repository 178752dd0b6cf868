//! Where two features meet, neither is lost.

use crate::support::{Scratch, assert_close, assert_same_fit, column, data, matrix, simulated, warnings};

#[test]
fn a_special_in_an_interaction_is_kept_or_refused() {
    let scratch = Scratch::with(simulated(1, 200, 20));
    let run = |side: &str| scratch.run(&format!("-f poisson 'count ~ {side}' d.csv --json"));
    assert_same_fit(&run("(x + z + offset(log(w)))^2").json(), &run("x*z + offset(log(w))").json(), 1e-12, "a square");
    assert_same_fit(&run("x + offset(z) + (1 | h) - offset(z) - (1 | h)").json(), &run("x").json(), 1e-12, "removal");
    for side in ["x:offset(z)", "offset(z)/x", "x - offset(z)"] {
        run(side).refuses(1, &["offset"]);
    }
    for side in ["x:(1 | h)", "(x + (1 | h))^2", "(1 | h)/x", "(offset(z) | h)", "(. | h)"] {
        run(side).refuses(1, &["random"]);
    }
}

#[test]
fn a_slope_by_stratum_is_the_slope_of_each_part_of_the_data() {
    let scratch = Scratch::with(simulated(2, 400, 20));
    let both = scratch.json("-f clogit 'event ~ x:strata(x > 0) + strata(h)' d.csv --save m.json");
    for (at, part) in ["x <= 0", "x > 0"].into_iter().enumerate() {
        let own = scratch.json(&format!("-f clogit 'event ~ x + strata(h)' --subset '{part}' d.csv"));
        assert_close(&column(&both, "estimate")[at..=at], &column(&own, "estimate"), 1e-6, part);
    }
    let link = scratch.pipe("predict --model m.json --type link --json", b"x\n-1\n1\n").json();
    assert_close(&column(&link, "fit"), &[-column(&both, "estimate")[0], column(&both, "estimate")[1]], 1e-12, "saved");
    assert_eq!(warnings(&scratch.json("-f clogit 'event ~ g*strata(w) + strata(h)' d.csv")), [""; 0]);
}

#[test]
fn an_update_keeps_all_that_it_does_not_name() {
    let scratch = Scratch::with(simulated(3, 200, 10));
    let updates = [
        ("poisson", "count ~ 0 + x + offset(log(w))", ". ~ . + g", "count ~ 0 + x + g + offset(log(w))"),
        ("poisson", "count ~ x + (1 | h)", ". ~ . - (1 | h)", "count ~ x"),
        ("clogit", "event ~ x + strata(h)", ". ~ . + z", "event ~ x + z + strata(h)"),
        ("hurdle-poisson", "count ~ x | z", ". ~ . + g", "count ~ x + g | z"),
        ("hurdle-poisson", "count ~ x", ". ~ . | . + z", "count ~ x | x + z"),
        ("ordinal", "w ~ x", ". ~ . | . + z", "w ~ x | z"),
        ("ordinal --nominal z", "w ~ x", ". ~ .*g", "w ~ x + g + x:g"),
    ];
    for (family, first, update, written) in updates {
        let table = |second: &str| scratch.run(&format!("anova -f {family} '{first}' '{second}' d.csv")).text();
        assert_eq!(table(update), table(written));
    }
    let chain = scratch.json("anova 'amount ~ 1' '. ~ . + x' '. ~ . + z' d.csv");
    assert_eq!(chain["rows"][2]["term"], "amount ~ x + z");
    scratch.run("'. ~ x' d.csv").refuses(1, &["first formula"]);
}

#[test]
fn a_scope_is_honoured_or_refused() {
    let scratch = Scratch::with(simulated(4, 200, 10));
    for scope in ["add1 --scope '. + z + (1 | h)'", "step --scope '. + offset(z)'", "drop1 --scope 'x + (1 | h)'"] {
        scratch.run(&format!("{scope} -f poisson 'count ~ x' d.csv")).refuses(1, &["--scope", "anova"]);
    }
    scratch.run("step -f poisson 'count ~ x' --lower z d.csv").refuses(1, &["--lower", "`z`"]);
    scratch.run("add1 -f poisson 'count ~ x + (1 | h)' --scope 'x + z + (1 | h)' d.csv").text();
    let path = scratch.json("step -f ordinal 'pmin(count, 3) ~ z + w' --nominal x d.csv");
    let chosen = scratch.json(&format!("-f ordinal {} d.csv", path["final_formula"]));
    assert_close(
        &[chosen["aic"].as_f64().unwrap()],
        &[*column(&path, "aic").last().unwrap()],
        1e-9,
        "the final formula",
    );
}

#[test]
fn clustering_both_ways_is_each_way_less_their_cells() {
    let scratch = Scratch::with(simulated(5, 400, 20));
    for model in ["poisson 'count ~ x + z'", "hurdle-poisson 'count ~ x'"] {
        let vcov = |flags: &str| matrix(&scratch.json(&format!("vcov -f {model} d.csv {flags}"))).concat();
        let [a, b, cells] = ["h", "'round(z)'", "'h:round(z)'"].map(|way| vcov(&format!("--cluster {way}")));
        let both: Vec<f64> = (0..a.len()).map(|at| a[at] + b[at] - cells[at]).collect();
        assert_close(&vcov("--cluster 'h + round(z)'"), &both, 1e-9, model);
        assert_close(&vcov("--cluster h --cluster 'round(z)'"), &both, 1e-9, model);
    }
    scratch.run("'amount ~ x' --cluster 'w*10 + count' d.csv").refuses(1, &["I()"]);
}

/// The two parameterisations have the same likelihood when the slope's column is written out.
#[test]
fn a_double_bar_over_a_factor_gives_uncorrelated_effects() {
    let scratch = Scratch::with(simulated(6, 600, 15));
    let fit = |random: &str| scratch.json(&format!("-f poisson 'count ~ x + {random}' d.csv"));
    let by_factor = fit("(factor(w) || h)");
    let by_columns = fit("(as.numeric(w == 2) + as.numeric(w == 3) || h)");
    assert_same_fit(&by_factor, &by_columns, 1e-5, "fixed effects");
    assert_close(&[by_factor["aic"].as_f64().unwrap()], &[by_columns["aic"].as_f64().unwrap()], 1e-9, "AIC");
    assert_eq!(by_factor["random_correlations"], serde_json::json!([]));
}

#[test]
fn a_wald_test_of_a_partly_aliased_term_is_the_same_in_either_order() {
    let scratch = Scratch::with(simulated(7, 400, 20));
    for model in ["poisson 'count ~ ", "ordinal 'w ~ ", "clogit 'event ~ strata(h) + ", "multinomial 'w ~ "] {
        let of_g = |terms: &str| {
            let table = scratch.json(&format!("drop1 --test wald -f {model}{terms}' d.csv"));
            let row = table["rows"].as_array().unwrap().iter().find(|row| row["term"] == "g").unwrap().clone();
            ["df", "statistic"].map(|key| row[key].as_f64().unwrap())
        };
        assert_close(&of_g("g + I(g > \"b\")"), &of_g("I(g > \"b\") + g"), 1e-6, model);
    }
}

#[test]
fn categories_may_have_the_names_of_parts() {
    let scratch = Scratch::with("y,n\na,2\nslope,4\nthreshold,6\nzero,8\n");
    let result = scratch.json("vcov -f multinomial 'y ~ 1' -w n d.csv");
    assert_eq!(
        result["columns"],
        serde_json::json!(["slope:(Intercept)", "threshold:(Intercept)", "zero:(Intercept)"])
    );
}

#[test]
fn penalized_hears_its_limits() {
    let scratch = Scratch::with(simulated(8, 100, 5));
    for model in ["'amount ~ x*g + z'", "-f poisson 'count ~ x*g + z'"] {
        assert_eq!(scratch.run(&format!("penalized {model} --lambda 0.001 --max-iter 1 d.csv")).code, Some(3));
    }
}

#[test]
fn a_slip_in_a_hypothesis_is_found_before_the_fit() {
    let scratch = Scratch::with(simulated(3, 50, 3));
    for (hypothesis, meant) in [("factor(w)5 = 0", "factor(w)"), ("2*xx", "`x`")] {
        let run = scratch.run(&format!("test -f poisson 'count ~ x + factor(w)' -H '{hypothesis}' --trace d.csv"));
        assert!(!run.stderr.contains("Iterations"), "{}", run.stderr);
        run.refuses(1, &["no coefficient", meant]);
    }
}

#[test]
fn the_effect_of_a_factor_moves_an_offset_that_reads_it() {
    // The means are 2 and 6, whatever the offset.
    let scratch = Scratch::with("y,k,g\n1,1,a\n3,1,a\n5,2,b\n7,2,b\n");
    for terms in ["factor(k) + offset(log(k))'", "factor(k)' --offset 'log(k)'", "g + offset(2*(g == \"b\"))'"] {
        for flags in ["", "--first-difference"] {
            let effects = scratch.json(&format!("effects -f poisson 'y ~ {terms} d.csv {flags}"));
            assert_close(&column(&effects, "estimate"), &[4.0], 1e-7, terms);
        }
    }
}

#[test]
fn negbin_does_not_take_a_separating_slope_for_aliased() {
    // `z` exceeds `x` only where the count is 0, so the limit is the fit to the other rows.
    let row = |row: usize| {
        let count = [0, 1, 9, 0, 2, 30, 4][row % 7];
        let x = (row as f64).sin();
        format!("{count},{x},{}\n", if count == 0 { x + 0.01 + (row % 5) as f64 } else { x })
    };
    let scratch = Scratch::with(format!("y,x,z\n{}", (0..70).map(row).collect::<String>()));
    let fit = scratch.json("-f negbin 'y ~ x + z' d.csv");
    let limit = scratch.json("-f negbin 'y ~ x' d.csv --subset 'y > 0'");
    assert_eq!(warnings(&fit), ["separation"]);
    assert_close(&[fit["log_lik"].as_f64().unwrap()], &[limit["log_lik"].as_f64().unwrap()], 1e-6, "likelihood");
}

#[test]
fn a_score_test_is_the_same_between_formulas_as_within_one() {
    let scratch = Scratch::with(simulated(1, 100, 10));
    let last_p = |formulas: &str| {
        column(&scratch.json(&format!("anova -f tweedie {formulas} d.csv --test rao")), "p_value").pop().unwrap()
    };
    // The two estimate the power in different models.
    let ratio = last_p("'count ~ x' 'count ~ x + w'") / last_p("'count ~ x + w'");
    assert!((ratio - 1.0).abs() < 0.05, "{ratio}");
    scratch.run("anova 'amount ~ x' '. ~ . + z + g' 'amount ~ x + (1 | h)' d.csv --test rao").refuses(1, &["score"]);
    scratch.run("anova -f negbin 'count ~ x' '. ~ . + z' d.csv --dispersion 5").refuses(2, &["--dispersion"]);
}

#[test]
fn a_model_in_compare_owes_nothing_to_the_one_that_it_updates() {
    let scratch = Scratch::with(simulated(1, 100, 10));
    let alone = column(&scratch.json("-f 'gamma(log)' 'amount ~ x' d.csv"), "std_error");
    let beside = scratch.json("compare -f 'gamma(log)' 'amount ~ x + (1 | h)' '. ~ . - (1 | h)' d.csv");
    assert_close(&column(&beside, "std_error")[2..], &alone, 1e-12, "the errors");
}

/// Halving the counts and doubling the weights changes a Poisson likelihood only by a constant.
#[test]
fn a_mixed_model_of_fractional_counts_keeps_its_tests() {
    let scratch = Scratch::with(simulated(1, 100, 10));
    let [whole, halved] = ["'count ~ x + z + (1 | h)'", "'I(count/2) ~ x + z + (1 | h)' -w '2 + 0*w'"]
        .map(|model| column(&scratch.json(&format!("drop1 -f poisson {model} d.csv")), "statistic"));
    assert_close(&halved[1..], &whole[1..], 1e-6, "the likelihood ratios");
}

#[test]
fn a_level_that_has_only_weights_of_zero_is_not_called_missing() {
    let run = Scratch::with("y,g,w\n1,a,1\n3,a,1\n2,b,1\n6,b,1\n5,c,0\n").run("predict 'y ~ g' d.csv -w w --csv");
    assert!(
        run.stderr.contains("1 row with missing or undefined values, or with a level that no fitted row has"),
        "{}",
        run.stderr
    );
}

/// R's GLMs count rows whatever their weights. In the other models a weight is a frequency.
#[test]
fn pearsons_test_counts_a_row_as_often_as_its_frequency() {
    let rows = simulated(3, 80, 1);
    let mut repeated = String::new();
    for line in rows.lines() {
        let frequency = line.rsplit(',').next().unwrap().parse().unwrap_or(1);
        repeated += &format!("{line}\n").repeat(frequency);
    }
    for model in [
        "beta 'I(amount/(2 + amount)) ~ x + g'",
        "zip 'I(count*event) ~ x | 1'",
        "hurdle-negbin 'I(count^2) ~ x'",
        "betabinomial 'cbind(count^2, 5) ~ x'",
    ] {
        let figures = |rows: &str, weights: &str| {
            let checks = Scratch::with(rows).json(&format!("diagnose -f {model} d.csv {weights}"));
            ["pearson_chisq", "pearson_p", "dispersion_ratio"].map(|name| checks[name].as_f64().unwrap())
        };
        assert_close(&figures(&rows, "-w w"), &figures(&repeated, ""), 1e-5, model);
    }
}

/// There are 58 litters and 5 parameters. The statistic is from glmmTMB's fit.
#[test]
fn pearsons_test_counts_litters_and_not_their_trials() {
    for response in ["'cbind(R, N - R) ~ factor(grp)'", "'I(R/N) ~ factor(grp)' -w N"] {
        let checks = Scratch::new().json(&format!("diagnose -f betabinomial {response} {}", data("lirat.csv")));
        let found = ["pearson_chisq", "dispersion_ratio"].map(|name| checks[name].as_f64().unwrap());
        assert_close(&found, &[47.977, 47.977 / 53.0], 1e-4, response);
    }
}

#[test]
fn a_saved_model_says_why_a_complete_row_has_no_prediction() {
    let scratch = Scratch::with("y,g,h,x\n1,a,u,1\n2,a,u,2\n2,b,u,3\n3,b,u,4\n5,b,v,5\n9,b,v,6\n");
    scratch.write("new.csv", "g,h,x\na,u,1\na,v,50\n");
    scratch.run("-f poisson 'y ~ g*h' d.csv --save cells.json");
    assert_eq!(warnings(&scratch.json("predict --model cells.json new.csv")), ["aliased"]);
    scratch.run("-f inverse.gaussian 'y ~ x' d.csv --save slope.json");
    let notes = |scale: &str| scratch.run(&format!("predict --model slope.json new.csv --type {scale}")).stderr;
    assert!(notes("response").contains("no prediction for 1 row whose linear predictor is not above 0"));
    assert_eq!(notes("link"), "");
    // As in R, a negative root is squared.
    scratch.run("-f 'poisson(sqrt)' 'I(10 - y) ~ x' d.csv --save slope.json");
    assert_eq!(notes("response"), "");
}

#[test]
fn an_empty_cell_is_not_blamed_on_the_absorbed_levels() {
    let scratch = Scratch::with("y,g,h,id\n1,a,u,i\n2,a,v,i\n4,b,u,i\n3,a,u,j\n5,a,v,j\n9,b,u,j\n");
    scratch.write("new.csv", "g,h,id\nb,v,i\na,u,k\na,u,i\n");
    scratch.run("'y ~ g*h | id' d.csv --save model.json");
    let remarks = scratch.run("predict --model model.json new.csv").stderr;
    assert!(remarks.contains("shown as NA: 1 row") && remarks.contains("1 row whose absorbed levels"), "{remarks}");
}

/// `--subset` picks the rows to fit, so it is no remedy here.
#[test]
fn an_infinite_value_in_a_row_to_predict_has_a_remedy_that_works() {
    let scratch = Scratch::with("y,t\n1,1\n3,2\n4,5\n");
    let command = "predict -f poisson 'y ~ log(t)' d.csv --new new.csv";
    scratch.write("new.csv", "y,t\n1,0\n2,2\n");
    for command in [command, &command.replace("predict", "diagnose")] {
        let refused = scratch.run(command).stderr;
        assert!(refused.contains("left blank") && !refused.contains("--subset"), "{refused}");
    }
    scratch.write("new.csv", "t\n\n2\n");
    assert!(scratch.run(command).stderr.contains("no prediction for 1 row"));
}
