//! What newcomers type by mistake gets advice that works.

use crate::support::{Scratch, column};

fn scratch() -> Scratch {
    Scratch::with(
        "y,x,sex,day\n1,1,Male,2024-01-05\n3,2,Female,2024-02-05\n2,3,Male,2024-03-05\n5,4,Female,2024-04-05\n",
    )
}

#[test]
fn a_habit_of_another_program_is_answered_with_this_one_s_way() {
    let scratch = scratch();
    for (line, code, advice) in [
        ("'y ~ x' d.csv family=poisson", 1, "--family poisson"),
        ("'y ~ x' d.csv poisson", 1, "--family poisson"),
        ("'y ~ x' data=d.csv", 1, "with no flag"),
        ("'y ~ x' d.csv anova", 1, "glmfit anova"),
        ("margins 'y ~ x' d.csv", 1, "glmfit effects"),
        ("'y ~ x' d.csv --robust", 2, "--vcov hc1"),
        ("'y ~ x' d.csv -offset=x", 2, "--offset"),
        ("'y ~ x' d.csv -f nbinom2", 2, "`negbin`"),
        ("'y ~ i.sex' d.csv", 1, "factor(sex)"),
        ("'Surv(y, x) ~ sex' d.csv", 1, "survival"),
        ("'y ~ x' d.csv --cluster '~sex'", 1, "no `~`"),
        ("test 'y ~ x + sex' d.csv -H 'x = 0, sexMale = 0'", 1, "-H of its own"),
        ("predict m.json d.csv", 2, "--model"),
    ] {
        scratch.run(line).refuses(code, &[advice]);
    }
    assert_eq!(scratch.files(), 1);
}

#[test]
fn a_subset_that_cannot_mean_what_it_seems_to_is_caught() {
    let scratch = scratch();
    let run = |rule: &str| scratch.run(&format!("'y ~ x' d.csv --subset \"{rule}\""));
    run("1 < x < 4").refuses(1, &["chained", "&"]);
    run("day < 2024-03-01").refuses(1, &["not a date", "quotes"]);
    run("x > 1 and x < 4").refuses(1, &["& for and"]);
    run("sex == Male").refuses(1, &["\"Male\""]);
    assert!(run("sex != 'male'").stderr.contains("no row has \"male\""));
    assert_eq!(run("x > 0 | sex != 'Male'").stderr, "");
}

#[test]
fn a_saved_model_takes_its_rows_bare_or_after_new() {
    let scratch = scratch();
    scratch.run("'y ~ x' d.csv --save m.json").text();
    let [bare, flagged] =
        ["d.csv", "--new d.csv"].map(|rows| column(&scratch.json(&format!("predict --model m.json {rows}")), "fit"));
    assert_eq!(bare, flagged);
}

#[test]
fn output_says_what_it_is() {
    let scratch = scratch();
    assert!(scratch.run("'y ~ x' d.csv -o table.xlsx").stderr.contains("writes no .xlsx"));
    for command in ["fit", "confint", "test -H x"] {
        let text = scratch.run(&format!("{command} -f poisson 'y ~ x' d.csv --exponentiate --format markdown")).text();
        assert!(text.contains("exponentiated"), "{command}");
    }
}

#[test]
fn bare_numbers_for_a_column_that_was_fitted_as_percentages_get_a_warning() {
    let scratch = Scratch::with("y,share\n1,10%\n3,20%\n4,40%\n");
    scratch.run("'y ~ share' d.csv --save m.json").text();
    for (cell, expected) in [("70", &["suspect_data"][..]), ("70%", &[])] {
        scratch.write("new.csv", format!("share\n{cell}\n"));
        for line in ["predict --model m.json new.csv", "predict 'y ~ share' d.csv --new new.csv"] {
            assert_eq!(crate::support::warnings(&scratch.json(line)), expected, "{line}");
        }
    }
}
