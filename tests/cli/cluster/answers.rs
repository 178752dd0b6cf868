//! A cluster gives R's answers, and those of one machine.

use super::Cluster;
use crate::conformance::{AREAS, cases, command, difference, fault};
use crate::invariance::served_on_a_cluster;
use crate::support::{Scratch, in_parallel, root, simulated};
use serde_json::{Value, json};

/// Only the order of the sums differs from one machine's.
const TOLERANCE: f64 = 1e-9;

const REFUSAL: &str = "needs all the rows at once";

/// Where a command's result on the cluster departs from that on one machine.
pub fn departure(cluster: &Cluster, scratch: &Scratch, line: &str, tolerance: f64) -> Option<String> {
    let line = format!("{line} --json");
    let got = cluster.run(scratch, &line);
    let want = scratch.run(&line);
    if got.code != want.code || got.stdout.is_empty() {
        return Some(format!("{line}: {got:?}"));
    }
    let [got, want] = [got, want].map(|run| serde_json::from_str(&run.stdout).unwrap());
    let is_close = |a: f64, b: f64, _: &str| (a - b).abs() <= tolerance * b.abs().max(1.0);
    let found = difference(&got, &want, "", &is_close).or_else(|| difference(&want, &got, "", &|_, _, _| true))?;
    Some(format!("{line}: {found}"))
}

#[track_caller]
fn assert_none(faults: Vec<Option<String>>) {
    let faults: Vec<String> = faults.into_iter().flatten().collect();
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}

#[test]
#[ignore = "needs Dask"]
fn the_recorded_cases_pass_with_their_data_split_in_three() {
    let cluster = Cluster::start();
    let all: Vec<Value> = AREAS.iter().flat_map(|area| cases(area)).collect();
    assert_none(in_parallel(&all, |case| {
        let words: Vec<&str> = case["args"].as_array().unwrap().iter().map(|word| word.as_str().unwrap()).collect();
        let files = words.iter().filter_map(|word| root().join("tests/conformance/data").join(word).metadata().ok());
        let bytes = files.map(|file| file.len()).min().unwrap_or(0);
        let sizes = json!({"chunk_bytes": (bytes / 6).max(32)}).to_string();
        let run = cluster.run_command(command(case).env("GLMFIT_SIZES", sizes));
        let is_whole = |word: &&str| {
            ["matrix", "diagnose", "plot", "--jackknife", "clogit", "bootstrap", "--correlation", "--covariance"]
                .contains(word)
                || word.find('(').zip(word.rfind(')')).is_some_and(|(open, close)| word[open..close].contains('|'))
        };
        if run.stderr.contains(REFUSAL) && words.iter().any(is_whole) {
            return None;
        }
        Some(format!("{}: {}", case["name"], fault(case, run)?))
    }));
}

#[test]
#[ignore = "needs Dask"]
fn every_model_with_every_command_agrees_with_one_machine() {
    let cluster = Cluster::start();
    let (scratch, lines, tolerance) = served_on_a_cluster();
    assert_none(in_parallel(&lines, |line| departure(&cluster, &scratch, line, tolerance)));
}

#[test]
#[ignore = "needs Dask"]
fn large_data_agree_with_one_machine_in_text_and_in_parquet() {
    let cluster = Cluster::start();
    let scratch = Scratch::with(simulated(1, 300_000, 400));
    scratch.run("residuals 'amount ~ x' d.csv --keep count,event,amount,x,z,g,h,w -o d.parquet").text();
    let lines = [
        "-f poisson 'count ~ x + ns(z, 4) + g + h' d.csv --memory 16M",
        "-f poisson 'count ~ x + poly(z, 2) + g' d.parquet --cluster h",
        "anova -f binomial 'event ~ x*g + scale(z)' d.csv -w w",
        "-f negbin 'count ~ x + z | g + h' d.csv",
        "confint -f gamma --link log 'amount ~ x + g' d.csv",
        "effects -f poisson 'count ~ x + g' d.csv --vcov hc3",
        "penalized -f poisson 'count ~ x + z + g' d.csv",
        "predict -f poisson 'count ~ x + g' d.csv --subset 'z < 0.1'",
    ];
    assert_none(in_parallel(&lines, |line| departure(&cluster, &scratch, line, TOLERANCE)));
}

#[test]
#[ignore = "needs Dask"]
fn what_one_partition_alone_holds_behaves_as_on_one_machine() {
    let cluster = Cluster::start();
    // Each note has a line break, after which it looks like a row.
    let rows = (0..600).map(|row| format!("{},{},{},\"see\n1,2,a,b\"\n", row % 7, row % 11, ["a", "b"][row % 2]));
    let text = format!("y,x,g,note\n{}", rows.collect::<String>());
    let scratch = Scratch::with(format!("{text}3,4,rare,\n")).with_sizes(r#"{"chunk_bytes": 1000}"#);
    assert_none(vec![departure(&cluster, &scratch, "-f poisson 'y ~ x + g' d.csv", TOLERANCE)]);
    for last in ["3,oops,a,", "3,4,a,b,c,d", "-1,4,a,"] {
        scratch.write("d.csv", format!("{text}{last}\n1,2,a,\n"));
        let line = "-f poisson 'y ~ x + g' d.csv";
        let run = cluster.run(&scratch, line);
        assert_eq!(run.stderr, scratch.run(line).stderr);
        run.refuses(1, &["d.csv", "line 1202"]);
    }
}

#[test]
#[ignore = "needs Dask"]
fn a_saved_model_scores_files_into_a_folder_of_parts() {
    let cluster = Cluster::start();
    let scratch = Scratch::new();
    for seed in 0..3 {
        scratch.write(&format!("{seed}.csv"), simulated(seed, 500, 5));
    }
    cluster.run(&scratch, "-f poisson 'count ~ bs(x, 4) + g' '*.csv' --save m.json").text();
    cluster.run(&scratch, "predict --model m.json '*.csv' -o out").text();
    assert_eq!(scratch.shell("ls -A out").text(), "part-00000.csv\npart-00001.csv\npart-00002.csv\n");
    let joined = scratch.shell("head -1 out/part-00000.csv; tail -q -n +2 out/*").text();
    assert_eq!(joined, scratch.run("predict --model m.json '*.csv' --csv").text());
    cluster.run(&scratch, "predict --model m.json '*.csv' -o out").refuses(1, &["a folder already"]);
}

#[test]
#[ignore = "needs Dask"]
fn the_bytes_exchanged_do_not_grow_with_the_rows() {
    let cluster = Cluster::start();
    let [fewer, more] = [150_000, 600_000].map(|rows| {
        let run = cluster.run(&Scratch::with(simulated(1, rows, 5)), "-f poisson 'count ~ x + g + h' d.csv --timing");
        run.stderr.split("bytes=").nth(1).unwrap().trim().parse::<f64>().unwrap()
    });
    // An iteration more or less moves it a little.
    assert!(more < 1.25 * fewer, "{fewer} then {more}");
}
