//! Runs every example in the README, docs/ and `--help`.
//!
//! The `sh` blocks of a page run in order in one folder. A `text` block straight after one is what it prints.
//! `console` blocks build, test or benchmark the project or need other machines, and are the only ones left out.

use crate::support::{Scratch, root};

pub const COMMANDS: [&str; 22] = [
    "",
    "fit",
    "anova",
    "drop1",
    "add1",
    "step",
    "confint",
    "test",
    "vcov",
    "matrix",
    "predict",
    "residuals",
    "diagnose",
    "calibration",
    "means",
    "compare",
    "report",
    "effects",
    "plot",
    "penalized",
    "completions",
    "man",
];

fn scratch_with_data() -> Scratch {
    let scratch = Scratch::new();
    scratch.shell(&format!("cp -r '{}' data", root().join("data").display())).text();
    scratch
}

fn needs_other_programs(script: &str) -> bool {
    ["jq ", "python3 ", "Rscript ", "--dask "].iter().any(|program| script.contains(program))
}

fn flags_in(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '-')
        .filter(|word| word.len() > 2 && word.starts_with("--"))
}

pub fn flags_in_help() -> Vec<String> {
    let helps = COMMANDS.map(|command| Scratch::new().run(&format!("{command} --help")).text());
    helps.iter().flat_map(|help| flags_in(help)).map(String::from).collect()
}

fn pages() -> Vec<std::path::PathBuf> {
    let docs = std::fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().is_some_and(|it| it == "md")).chain([root().join("README.md")]).collect()
}

#[test]
fn the_examples_in_the_docs_run_and_print_what_is_shown() {
    assert!(run_examples(|script| !needs_other_programs(script)) > 25);
}

#[test]
#[ignore = "needs jq, Python with Dask, and R with jsonlite"]
fn so_do_the_examples_that_call_other_programs() {
    assert!(run_examples(|_| true) > 40);
}

fn run_examples(is_chosen: impl Fn(&str) -> bool) -> usize {
    let mut examples = 0;
    for page in pages() {
        let (text, scratch) = (std::fs::read_to_string(&page).unwrap(), scratch_with_data());
        let pieces: Vec<&str> = text.split("```").collect();
        for (at, script) in pieces.iter().enumerate().filter_map(|(at, piece)| Some((at, piece.strip_prefix("sh\n")?)))
        {
            if !is_chosen(script) {
                continue;
            }
            examples += 1;
            let shown = pieces
                .get(at + 2)
                .and_then(|next| next.strip_prefix("text\n"))
                .filter(|_| pieces[at + 1].trim().is_empty());
            let run = scratch.shell(&format!("exec 2>&1\n{}", script.replace("cargo run --release --", "glmfit")));
            assert!(
                run.code == Some(0) || shown.is_some_and(|shown| shown.starts_with("error:")),
                "{}: {script}{}",
                page.display(),
                run.stdout
            );
            assert!(
                shown.is_none_or(|shown| run.stdout.contains(shown)),
                "{}: {script}printed\n{}",
                page.display(),
                run.stdout
            );
        }
    }
    examples
}

#[test]
fn the_examples_in_the_help_run() {
    for command in COMMANDS {
        let (scratch, help) =
            (scratch_with_data(), Scratch::new().shell(&format!("COLUMNS=80 glmfit {command} --help")).text());
        let examples: Vec<&str> =
            help.strip_prefix("Examples:\n").unwrap().lines().take_while(|line| !line.is_empty()).collect();
        assert!(!examples.is_empty());
        examples.iter().for_each(|example| drop(scratch.shell(example).text()));
    }
}

#[test]
fn every_flag_is_in_the_reference_and_every_page_in_the_readme() {
    let [reference, readme] =
        ["docs/commands.md", "README.md"].map(|page| std::fs::read_to_string(root().join(page)).unwrap());
    let documented: Vec<&str> = flags_in(&reference).collect();
    for flag in flags_in_help() {
        assert!(documented.contains(&flag.as_str()), "{flag}");
    }
    for name in
        pages().iter().map(|page| page.file_name().unwrap().to_string_lossy()).filter(|name| name != "README.md")
    {
        assert!(readme.contains(&format!("(docs/{name})")), "{name}");
    }
}
