//! A figure that the data cannot support is NA, with a warning.

use crate::support::{Scratch, assert_close, column, data, simulated, warnings};

#[test]
fn a_sandwich_that_is_0_by_construction_gives_no_figure_in_any_command() {
    let scratch = Scratch::with(simulated(1, 120, 3));
    let commands = [
        ("fit", "std_error"),
        ("confint", "conf_low"),
        ("test -H hh0001", "p_value"),
        ("predict", "std_error"),
        ("effects", "std_error"),
        ("anova", "p_value"),
    ];
    for model in [
        "gaussian 'amount",
        "'binomial(probit)' 'event",
        "negbin 'I(count^2)",
        "hurdle-poisson 'count",
        "binomial --firth 'event",
        "betabinomial 'cbind(count^2, 3*w)",
    ] {
        for (command, figure) in commands {
            let command =
                if model.starts_with("hurdle") { command.replace("hh0", "count_hh0") } else { command.to_string() };
            let result = scratch.json(&format!("{command} -f {model} ~ h' --cluster h d.csv"));
            assert!(column(&result, figure).iter().all(|value| value.is_nan()), "{command} {model}");
            assert!(warnings(&result).contains(&"few_clusters"), "{command} {model}");
        }
    }
    scratch.run("'amount ~ h' --cluster h d.csv --save m.json").text();
    assert_eq!(warnings(&scratch.json("predict --model m.json d.csv")), ["few_clusters"]);
    let saturated = scratch.json(&format!("-f poisson 'dead ~ age*smoke' --vcov hc0 {}", data("doctors.csv")));
    assert!(column(&saturated, "std_error").iter().all(|error| error.is_nan()));
}

#[test]
fn a_wald_test_needs_more_clusters_than_degrees_of_freedom() {
    let scratch = Scratch::with(simulated(2, 200, 3));
    let table = scratch.json("drop1 -f poisson 'count ~ x + g' --cluster h d.csv");
    assert_eq!(column(&table, "p_value").iter().map(|p| p.is_nan()).collect::<Vec<_>>(), [true, false, true]);
    let joint = scratch.json("test -f poisson 'count ~ x + g' --cluster h -H gb -H gc -H gd d.csv");
    assert!(joint["joint"]["p_value"].is_null() && column(&joint, "p_value").iter().all(|p| p.is_finite()));
    assert_eq!((warnings(&table), warnings(&joint)), (vec!["few_clusters"], vec!["few_clusters"]));
}

#[test]
fn variances_that_cannot_be_told_apart_are_na() {
    let scratch = Scratch::with(simulated(3, 400, 20));
    let between = "as.numeric(h < \"h0010\")";
    let models = [
        (format!("'log(amount) ~ x + ({between} | h)'"), vec![false, true, false]),
        (format!("-f poisson 'count ~ x + ({between} | h)'"), vec![false, true]),
        ("-f poisson 'count ~ x + (1 | h) + (1 | factor(h))'".to_string(), vec![true, true]),
        ("--reml 'log(amount) ~ g + (1 | g) + (1 | h)'".to_string(), vec![false, true, false]),
        (format!("-f binomial '{between} ~ x + (1 | h)'"), vec![true]),
    ];
    for (model, is_na) in models {
        let fit = scratch.json(&format!("{model} d.csv"));
        let found: Vec<bool> =
            fit["random_effects"].as_array().unwrap().iter().map(|row| row["variance"].is_null()).collect();
        assert_eq!((found, warnings(&fit)), (is_na, vec!["not_identified"]), "{model}");
    }
}

#[test]
fn models_that_are_not_nested_get_no_test() {
    let scratch = Scratch::with(simulated(4, 300, 15));
    let pairs = [
        ("x + (x | h)", "x + z + w + (x || h)", false),
        ("x + (1 | h)", "x + z + (1 | g)", false),
        ("x", "z + g", false),
        ("x + (x || h)", "x + (x | h)", true),
        ("x + (1 | factor(h))", "x + (1 | I(h < \"h0005\")/h)", true),
        ("x + (1 | h)", "x + (0 + factor(x > 0) | h)", true),
    ];
    assert!(column(&scratch.json("anova -f ordinal 'w ~ x + z' 'w ~ x | z' d.csv"), "p_value")[1].is_finite());
    for (smaller, larger, is_nested) in pairs {
        let table = scratch.json(&format!("anova -f poisson 'count ~ {smaller}' 'count ~ {larger}' d.csv"));
        assert_eq!(
            (column(&table, "p_value")[1].is_finite(), !warnings(&table).contains(&"not_nested")),
            (is_nested, is_nested),
            "{larger}"
        );
    }
}

#[test]
fn a_row_where_the_curves_cross_gets_no_probabilities() {
    let scratch = Scratch::with("y,x,n\n1,0,10\n2,0,20\n3,0,10\n1,1,15\n2,1,10\n3,1,15\n");
    scratch.write("new.csv", "x\n1\n5\n");
    assert_eq!(warnings(&scratch.json("-f ordinal 'y ~ 1' --nominal x -w n d.csv --save m.json")), [""; 0]);
    let scored = scratch.json("predict --model m.json new.csv");
    assert_close(&column(&scored, "prob_1"), &[0.375, f64::NAN], 1e-6, "probabilities");
    assert_eq!(warnings(&scored), ["crossing"]);
}

#[test]
fn an_effect_has_a_derivative_only_where_its_terms_do() {
    let scratch = Scratch::with(simulated(5, 300, 3));
    let effects = |term: &str| scratch.json(&format!("effects 'amount ~ {term}' d.csv"));
    for term in [
        "sqrt(count)",
        "I(count^0.9)",
        "count + offset(sqrt(count))",
        "floor(z + 0.005)",
        "ifelse(w == 2, 1, 0)",
        "abs(w - 2)",
        "sign(w - 2)",
        "pmax(count - 2, 0)",
    ] {
        let result = effects(term);
        assert!(column(&result, "estimate")[0].is_nan() && warnings(&result) == ["no_derivative"], "{term}");
    }
    let spread_out = Scratch::with("y,income\n1,0\n2,0\n5,2e5\n4,9e5\n7,6e6\n");
    let slope = column(&spread_out.json("'y ~ log1p(income)' d.csv"), "estimate")[1];
    assert_close(
        &column(&spread_out.json("effects 'y ~ log1p(income)' d.csv"), "estimate"),
        &[0.4 * slope],
        1e-5,
        "log1p",
    );
    let mean_w = column(&scratch.json("'w ~ 1' d.csv"), "estimate")[0];
    let above = column(&scratch.json("'as.numeric(z > 5.005) ~ 1' d.csv"), "estimate")[0];
    let slopes =
        [("I((w - 2)^2)", 2.0 * (mean_w - 2.0)), ("pmax(z - 5.005, 0)", above), ("ifelse(event > 0.5, 3, 0)", 3.0)];
    for (term, slope) in slopes {
        let coefficient = column(&scratch.json(&format!("'amount ~ {term}' d.csv")), "estimate")[1];
        assert_close(&column(&effects(term), "estimate"), &[coefficient * slope], 1e-3, term);
        assert_eq!(warnings(&effects(term)), [""; 0]);
    }
}

#[test]
fn a_penalty_of_0_does_not_hide_separation_or_aliasing() {
    let scratch = Scratch::with(simulated(6, 100, 3));
    assert!(scratch.run("penalized -f binomial 'I(x > 0) ~ x' --lambda 0 d.csv").stderr.contains("separation"));
    assert_eq!(warnings(&scratch.json("penalized 'amount ~ x + I(2*x)' --lambda 0 d.csv")), ["aliased"]);
    assert_eq!(warnings(&scratch.json("penalized -f poisson 'I(0*count) ~ x + z' d.csv")), ["separation"]);
}

#[test]
fn fractional_successes_are_no_beta_binomial_counts() {
    let scratch = Scratch::with(simulated(7, 100, 3));
    assert_eq!(
        warnings(&scratch.json("-f betabinomial 'cbind(count^2 + 0.5, 3*w) ~ x' d.csv")),
        ["non_integer_response"]
    );
}
