//! Each kind of picture, in each medium.

use crate::support::{Scratch, simulated};

const KINDS: [(&str, &str); 11] = [
    ("diagnostics", "Leverage"),
    ("effects --by g", "g = b"),
    ("coefficients --exponentiate", "Odds ratio"),
    ("roc", "Sensitivity"),
    ("influence", "Change due to the row"),
    ("calibration", "Expected mean"),
    ("calibration --by h --new d.csv", "h0002"),
    ("rootogram", "Square root"),
    ("partial", "Partial residual"),
    ("halfnormal", "Half-normal"),
    ("path --cv 2", "Lambda"),
];

#[test]
fn each_kind_is_drawn_as_svg_png_and_text() {
    let scratch = Scratch::with(simulated(100, 200, 3));
    for (kind, label) in KINDS {
        let line = format!("plot -f binomial 'event ~ x*g + z' d.csv --kind {kind}");
        let text = scratch.run(&line).text();
        assert!(text.contains(label) && text.lines().all(|line| line.chars().count() <= 80), "{text}");
        ["svg", "png"]
            .iter()
            .for_each(|extension| assert_eq!(scratch.run(&format!("{line} -o p.{extension}")).text(), ""));
        let svg = scratch.read("p.svg");
        assert!(svg.contains(label) && !svg.contains("NaN") && svg.trim_end().ends_with("</svg>"), "{kind}");
        assert!(std::fs::read(scratch.path("p.png")).unwrap().starts_with(b"\x89PNG"), "{kind}");
    }
}

#[test]
fn many_rows_still_give_a_small_file() {
    let scratch = Scratch::with(simulated(101, 120_000, 3));
    for (kind, _) in &KINDS[..10] {
        scratch.run(&format!("plot -f binomial 'event ~ x + g' d.csv --kind {kind} -o p.svg")).text();
        assert!(scratch.read("p.svg").len() < 600_000, "{kind}");
    }
}
