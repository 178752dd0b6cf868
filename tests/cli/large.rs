//! Data of many chunks: threads, spilling, the short route to the optimum, and factors of many levels.

use crate::support::{Scratch, assert_close, assert_same_fit, column, simulated, warnings};
use std::sync::LazyLock;

static ROWS: LazyLock<String> = LazyLock::new(|| simulated(40, 170_000, 300));

const COMMANDS: [&str; 12] = [
    "-f poisson 'count ~ x + z | g + h' --cluster h",
    "confint -f binomial 'event ~ x + g'",
    "-f poisson 'count ~ ns(z, 4) + scale(x) + g + h' -w w",
    "-f binomial 'event ~ poly(z, 2) + x*g + I(z > median(z))' --vcov hc3",
    "-f 'gamma(log)' 'amount ~ x + z + I(x + z) + g' --cluster h",
    "anova -f poisson 'count ~ x + g + z'",
    "-f ordinal 'w ~ x + g'",
    "-f poisson 'count ~ x + (1 | h)' --subset 'z < 3'",
    "residuals -f poisson 'count ~ x + g' --subset 'z < 1' --keep h",
    "effects -f binomial 'event ~ x + g' --first-difference",
    "penalized -f poisson 'count ~ x + g' --lambda 0.01",
    "predict -f poisson 'count ~ x + g'",
];

#[test]
fn threads_and_memory_change_no_bit() {
    let scratch = Scratch::with(&*ROWS);
    for command in COMMANDS {
        let plain = scratch.run(&format!("{command} d.csv --csv --threads 1")).text();
        assert!(plain == scratch.run(&format!("{command} d.csv --csv --threads 5")).text(), "threads: {command}");
        assert!(
            plain == scratch.pipe(&format!("{command} --csv --memory 1M"), ROWS.as_bytes()).text(),
            "memory: {command}"
        );
    }
    assert_eq!(scratch.files(), 1, "no temporary file is left");
}

#[test]
fn a_spill_that_cannot_be_written_is_a_clear_error() {
    Scratch::with(&*ROWS)
        .shell("trap '' XFSZ; ulimit -f 100; glmfit 'amount ~ x + z' d.csv --memory 1M")
        .refuses(1, &["temporary file", "TMPDIR"]);
}

/// Each row given 40 times has the same estimates, and a fortieth of the variance.
#[test]
fn the_short_route_ends_where_r_s_does() {
    let small = simulated(41, 5000, 7);
    let (header, body) = small.split_once('\n').unwrap();
    let (few, many) = (Scratch::with(&small), Scratch::with(format!("{header}\n{}", body.repeat(40))));
    let models = [
        "poisson 'count ~ x*g + h + offset(log(w))'",
        "'binomial(probit)' 'event ~ z + h'",
        "poisson 'count ~ bs(z, knots = seq(0.2, 9.8, 0.2))'",
        "'poisson(identity)' 'count ~ x + g'",
        "binomial 'event ~ I(z + 2000) + I((z + 2000)^2) + I((z + 2000)^3)'",
    ];
    for model in models {
        let (want, got) = (few.json(&format!("-f {model} d.csv --tol 1e-14")), many.json(&format!("-f {model} d.csv")));
        assert_close(&column(&got, "estimate"), &column(&want, "estimate"), 1e-5, model);
        assert_close(
            &column(&got, "std_error").iter().map(|error| error * 40f64.sqrt()).collect::<Vec<_>>(),
            &column(&want, "std_error"),
            1e-5,
            model,
        );
        for figure in ["deviance", "null_deviance", "log_lik"] {
            assert_close(&[got[figure].as_f64().unwrap() / 40.0], &[want[figure].as_f64().unwrap()], 1e-9, model);
        }
    }
    let deviances =
        |scratch: &Scratch| column(&scratch.json(&format!("anova -f {} d.csv", models[0])), "residual_deviance");
    assert_close(
        &deviances(&many).iter().map(|deviance| deviance / 40.0).collect::<Vec<_>>(),
        &deviances(&few),
        1e-8,
        "anova",
    );
}

/// With numbers in place of the factor, nothing is eliminated and the columns are met from left to right.
#[test]
fn eliminating_a_large_factor_agrees_with_its_dense_columns() {
    let scratch = Scratch::with(simulated(42, 4000, 270));
    let side = "x + I(h < \"h0100\") + h + I(as.numeric(h) %% 2) + g + I(2*x) + h:z";
    let design = scratch.run(&format!("matrix '~ {side}' d.csv --csv")).text();
    let responses =
        scratch.read("d.csv").lines().map(|line| line.split(',').next().unwrap().to_string()).collect::<Vec<_>>();
    scratch.write(
        "dense.csv",
        design.lines().zip(responses).map(|(row, count)| format!("{row},{count}\n")).collect::<String>(),
    );
    for flags in ["", "--vcov hc1"] {
        let sparse = scratch.json(&format!("-f poisson 'count ~ {side}' d.csv {flags}"));
        assert_eq!(column(&sparse, "estimate").iter().filter(|estimate| estimate.is_nan()).count(), 3);
        assert_same_fit(&sparse, &scratch.json(&format!("-f poisson 'count ~ 0 + .' dense.csv {flags}")), 1e-6, flags);
    }
}

#[test]
fn sum_contrasts_over_many_levels_are_the_level_effects_about_their_mean() {
    let scratch = Scratch::with(simulated(43, 3200, 320));
    let (sum, cells) = (scratch.json("'amount ~ h' d.csv --contrasts sum"), scratch.json("'amount ~ 0 + h' d.csv"));
    let (means, error) = (column(&cells, "estimate"), column(&cells, "std_error")[0]);
    let mean = means.iter().sum::<f64>() / 320.0;
    let effects: Vec<f64> = [mean].into_iter().chain(means[..319].iter().map(|level| level - mean)).collect();
    assert_close(&column(&sum, "estimate"), &effects, 1e-9, "effects");
    assert_close(
        &column(&sum, "std_error")[..2],
        &[error / 320f64.sqrt(), error * (319f64 / 320.0).sqrt()],
        1e-9,
        "errors",
    );
}

/// Shifting a column changes the other coefficients of its terms, but not the highest, the deviance or the aliasing.
#[test]
fn columns_far_from_zero_keep_their_digits_among_many_rows() {
    let scratch = Scratch::with(&*ROWS);
    let fit = |t: &str| {
        scratch.json(&format!("-f poisson 'count ~ h + g*I({t}) + poly({t}, 3, raw = TRUE) + I(2*x) + x' d.csv"))
    };
    let (near, far) = (fit("z"), fit("z + 2000"));
    let tail = |fit: &serde_json::Value| column(fit, "statistic").split_off(306);
    assert_close(&tail(&far), &tail(&near), 1e-5, "statistics");
    assert_close(&[far["deviance"].as_f64().unwrap()], &[near["deviance"].as_f64().unwrap()], 1e-10, "deviance");
    assert_eq!((&far["rank"], warnings(&far)), (&near["rank"], vec!["aliased"]));
}

#[test]
fn levels_without_events_are_found_among_many_rows() {
    let fit = Scratch::with(&*ROWS).json("-f poisson 'I(count*!(h %in% c(\"h0007\", \"h0250\"))) ~ x + g + h' d.csv");
    assert_eq!(warnings(&fit), ["separation"]);
    assert_eq!(fit["warnings"][0]["terms"], serde_json::json!(["hh0007", "hh0250"]));
}

#[test]
fn a_fault_far_down_is_reported_with_its_line() {
    let with_line = |line: &str| {
        let mut lines: Vec<&str> = ROWS.lines().collect();
        lines[150_000] = line;
        Scratch::with(lines.join("\r\n")).run("-f poisson 'count ~ x' d.csv")
    };
    with_line("1,0,1,<0.1,1,a,h,1").refuses(1, &["`x`", "<0.1", "line 150001"]);
    with_line("1,0,1,0.1").refuses(1, &["4 fields", "line 150001"]);
    with_line("1,0,1,0.1,1,a,h,1,9").refuses(1, &["9 fields", "line 150001"]);
    with_line("1,0,1,inf,1,a,h,1").refuses(1, &["infinite", "line 150001"]);
    with_line("-1,0,1,0.1,1,a,h,1").refuses(1, &["negative", "line 150001"]);
    with_line("1,0,1,0.1,1,\"a,h,1").refuses(1, &["quote", "line 150001"]);
}

/// On the other side of `large_rows`, each limit and each fold is refitted apart.
#[test]
fn fits_that_share_their_passes_end_where_separate_ones_do() {
    let rows = simulated(44, 12_000, 6);
    let together = Scratch::with(&rows).with_sizes(r#"{"large_rows": 1000}"#);
    let apart = Scratch::with(&rows);
    for model in [
        "-f poisson 'count ~ x + g + h + offset(z/10)' -w w",
        "-f 'gamma(log)' 'amount ~ x*g + I(z + 2000)'",
        "'amount ~ 0 + x + g'",
    ] {
        let [got, want] = [&together, &apart].map(|side| side.json(&format!("confint {model} d.csv --tol 1e-12")));
        for name in ["conf_low", "conf_high"] {
            assert_close(&column(&got, name), &column(&want, name), 1e-6, model);
        }
        let [got, want] =
            [&together, &apart].map(|side| side.json(&format!("penalized {model} d.csv --alpha 0.8 --tol 1e-11")));
        let curve = |result: &serde_json::Value| column(&serde_json::json!({"rows": result["cv"]}), "deviance");
        assert_close(&curve(&got), &curve(&want), 1e-6, model);
    }
}

/// The cuts of a plain file are guessed and then checked, and those of a compressed one are found from its start.
#[test]
fn a_file_read_at_offsets_gives_the_bits_of_one_read_in_order() {
    let mut rng = fastrand::Rng::with_seed(45);
    for first_break in [0, 700, usize::MAX] {
        let mut text = "\u{feff}y,note,x\r\n".to_string();
        for row in 0..1500 {
            let note = if row >= first_break && rng.u8(..3) == 0 { "one\n2,3,4\n\"\"five\"\"" } else { "a, b" };
            text += &format!("{},\"{note}\",{}\r\n", rng.f64(), rng.f64());
        }
        let scratch = Scratch::with(&text).with_sizes(r#"{"chunk_bytes": 1000}"#);
        scratch.write("d.zst", zstd::encode_all(text.as_bytes(), 1).unwrap());
        let [plain, packed] =
            ["d.csv", "d.zst"].map(|file| scratch.json(&format!("residuals 'y ~ x' {file} --keep note")));
        assert!(plain == packed && plain["n_obs"] == 1500, "{first_break}");
    }
}

#[test]
fn row_groups_of_any_size_give_the_same_fit() {
    let scratch = Scratch::with(&*ROWS);
    let model = "-f poisson 'count ~ x + g + h'";
    let want = scratch.json(&format!("{model} d.csv"));
    for batch_rows in [3000, 50_000, 170_000] {
        let [parquet, arrow, _] = crate::input::columnar_forms(&ROWS, batch_rows);
        scratch.write("d.parquet", parquet);
        scratch.write("d.arrow", arrow);
        let whole = scratch.json(&format!("{model} d.parquet"));
        assert_same_fit(&whole, &want, 1e-6, "Parquet");
        assert_same_fit(&scratch.json(&format!("{model} d.arrow")), &want, 1e-6, "Arrow");
        assert!(whole == scratch.json(&format!("{model} d.parquet --memory 1M --threads 3")), "{batch_rows}");
    }
}
