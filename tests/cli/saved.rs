//! Saved models: the same bits as the live fit, now and in every later release.

use crate::support::{Scratch, assert_close, column, data, root, simulated};

#[test]
fn a_saved_model_predicts_the_bits_of_the_live_fit() {
    let scratch = Scratch::with(simulated(90, 3000, 260));
    scratch.write("new.csv", simulated(91, 50, 9));
    let models = [
        "poisson 'count ~ ns(z, 3)*g + poly(x, 2) + cut(amount, 3) + h' --offset 'log(w)' --vcov hc1",
        "gamma 'amount ~ scale(z) + I(x - median(x)) + w' --factor w --contrasts sum",
        "negbin 'I(count^2) ~ x'",
        "zinb 'I(event*count^2) ~ x + g | z'",
        "hurdle-poisson 'count ~ x'",
        "betabinomial 'cbind(count^2, 3*w) ~ x'",
        "multinomial 'g ~ x'",
        "ordinal 'w ~ x' --nominal z",
        "adjacent 'w ~ x'",
        "clogit 'event ~ x + strata(h)'",
        "binomial 'event ~ x + (1 | h) + (0 + x | g)'",
    ];
    for model in models {
        scratch.run(&format!("-f {model} d.csv --save m.json")).text();
        for scale in ["response", "link"] {
            let live = scratch.run(&format!("predict -f {model} d.csv --new new.csv --csv --type {scale}")).text();
            assert_eq!(
                scratch.run(&format!("predict --model m.json new.csv --csv --type {scale}")).text(),
                live,
                "{model}"
            );
            assert!(live.lines().count() == 51 && !live.contains(",,"), "{model}");
        }
    }
}

/// The files are never made again: they stand for what users have on their disks. The values are R's.
#[test]
fn every_released_version_still_opens() {
    check_folder("saved-v1");
    check_folder("saved-v2");
}

fn check_folder(name: &str) {
    let folder = root().join("tests/recorded").join(name);
    let text = std::fs::read_to_string(folder.join("expected.json")).unwrap();
    let cases: Vec<serde_json::Value> = serde_json::from_str(&text).unwrap();
    for case in &cases {
        let model = folder.join(case["model"].as_str().unwrap());
        let got = Scratch::new().json(&format!(
            "predict --model {} {}",
            model.display(),
            data(case["data"].as_str().unwrap())
        ));
        for (name, want) in case["columns"].as_object().unwrap() {
            let want: Vec<f64> = serde_json::from_value(want.clone()).unwrap();
            assert_close(&column(&got, name)[..want.len()], &want, 1e-3, &model.to_string_lossy());
        }
    }
    assert_eq!(cases.len(), 5);
}

/// They were fitted to y = 1, 2, 7, 8, 6, 9, with two rows of each `dose` and each `k`, and so predict group means.
#[test]
fn version_1_keeps_the_rules_that_it_was_fitted_under() {
    let predict = |model: &str, name: &str| {
        let path = root().join("tests/recorded/saved-v1").join(model);
        let rows = b"dose,k\nlow,0.50\nmid,1.00\nhigh,1.5\n";
        column(&Scratch::new().pipe(&format!("predict --model {} --json", path.display()), rows).json(), name)
    };
    assert_close(&predict("codes.json", "fit"), &[1.5, 7.5, 7.5], 1e-12, "codes match by value");
    assert_close(&predict("order.json", "fit"), &[1.5, 7.5, 7.5], 1e-12, "dose >= 'mid' went by the order");
    assert_close(&predict("alphabetical.json", "fit"), &[4.5, 7.5, 4.5], 1e-12, "'mid' <= dose went by the alphabet");
    assert_close(&predict("categories.json", "prob_slope"), &[1.0 / 3.0; 3], 1e-9, "a category named slope");
}

#[test]
fn a_damaged_or_newer_file_and_an_unseen_level_are_clear_errors() {
    let scratch = Scratch::with(simulated(92, 40, 3));
    scratch.run("'amount ~ x + g' d.csv --save m.json").text();
    let saved = scratch.read("m.json");
    let damage = [
        (saved.replace("\"version\":2", "\"version\":3"), "version 3"),
        (saved[..200].to_string(), "damaged"),
        (saved.replace("\"parameters\":[", "\"parameters\":[1,"), "damaged"),
    ];
    for (text, word) in damage {
        scratch.write("bad.json", text);
        scratch.run("predict --model bad.json d.csv").refuses(1, &["bad.json", word]);
    }
    scratch.pipe("predict --model m.json", b"x,g\n1,a\n2,e\n").refuses(1, &["`g`", "\"e\"", "line 3"]);
    scratch.pipe("predict --model m.json", b"x,g\nlow,a\n").refuses(1, &["`x`", "low", "line 2"]);
}

#[test]
fn a_new_group_gets_the_population_value_and_a_penalised_model_its_own() {
    let scratch = Scratch::with(simulated(93, 300, 10));
    for command in ["fit -f poisson 'count ~ x + (1 | h)'", "penalized -f poisson 'count ~ x' --lambda 0.1"] {
        let beta = column(&scratch.json(&format!("{command} d.csv --save m.json")), "estimate");
        for rows in ["x,h\n2,new\n", "x,other\n2,1\n"] {
            let predicted = scratch.pipe("predict --model m.json --json", rows.as_bytes()).json();
            assert_close(&column(&predicted, "fit"), &[(beta[0] + 2.0 * beta[1]).exp()], 1e-12, command);
        }
    }
}
