//! LaTeX: a fragment to `\input`, which needs no package.

use super::content::{Fact, Report};
use super::markup::Markup;
use crate::base::text::printable;

pub struct Latex;

/// Signs that pdflatex does not read, each followed by its command.
const SIGNS: &str = "±pm ≤leq ≥geq ≠neq ≈approx ∞infty √surd αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta \
    ιiota κkappa λlambda μmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta \
    ΛLambda ΞXi ΠPi ΣSigma ΦPhi ΨPsi ΩOmega";

/// Brackets and stars go in braces, since after `\\` they would be its arguments. Other braces part ligatures.
fn escaped(text: &str) -> String {
    let mut markup = String::new();
    for letter in printable(text).chars() {
        match letter {
            '#' | '$' | '%' | '&' | '_' | '{' | '}' => markup.extend(['\\', letter]),
            '[' | ']' | '*' | '`' | '\'' => markup.extend(['{', letter, '}']),
            '-' if markup.ends_with('-') => markup += "{}-",
            '\\' => markup += r"\textbackslash{}",
            '^' => markup += r"\textasciicircum{}",
            '~' => markup += r"$\sim$",
            '"' => markup += "\\texttt{\"}",
            '<' | '>' | '|' => markup.extend(['$', letter, '$']),
            '²' => markup += "$^2$",
            '−' => markup += "$-$",
            _ => match SIGNS.split(' ').find_map(|entry| entry.strip_prefix(letter).filter(|_| !letter.is_ascii())) {
                Some(command) => markup += &format!("$\\{command}$"),
                None => markup.push(letter),
            },
        }
    }
    markup
}

fn paragraph(markup: &str) -> String {
    format!("\\noindent {markup}\\par\n")
}

impl Markup for Latex {
    fn start(&self, _: &Report) -> String {
        String::new()
    }

    fn facts(&self, facts: &[Fact]) -> String {
        facts.iter().map(|fact| paragraph(&format!("\\textbf{{{}:}} {}", fact.label, escaped(&fact.text)))).collect()
    }

    fn heading(&self, text: &str) -> String {
        format!("\\medskip{}", paragraph(&format!("\\textbf{{{}}}", escaped(text))))
    }

    fn line(&self, text: &str) -> String {
        paragraph(&escaped(text))
    }

    fn picture(&self, _: &str) -> String {
        String::new()
    }

    fn table_start(&self, headings: &[&str], is_numeric: &[bool]) -> String {
        let sides: String = is_numeric.iter().map(|&is_numeric| if is_numeric { 'r' } else { 'l' }).collect();
        let headings = self.row(headings, &vec![false; headings.len()], true);
        format!("\\smallskip\\noindent\n\\begin{{tabular}}{{{sides}}}\n{headings}\\hline\n")
    }

    fn row(&self, cells: &[&str], is_numeric: &[bool], is_ruled_off: bool) -> String {
        let cell = |(cell, &is_numeric): (&&str, &bool)| {
            let has_minus = is_numeric && cell.chars().all(|letter| !letter.is_alphabetic() || "eInf".contains(letter));
            if has_minus { escaped(cell).replace('-', "$-$") } else { escaped(cell) }
        };
        let cells: Vec<String> = cells.iter().zip(is_numeric).map(cell).collect();
        format!("{}{} \\\\\n", if is_ruled_off { "\\hline\n" } else { "" }, cells.join(" & "))
    }

    fn table_end(&self) -> &'static str {
        "\\hline\n\\end{tabular}\\par\\smallskip\n"
    }

    fn end(&self) -> &'static str {
        ""
    }
}
