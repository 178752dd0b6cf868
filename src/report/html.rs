//! HTML: one page, with no script and nothing to fetch.

use super::content::{Fact, Report};
use super::markup::Markup;
use crate::base::text::printable;

pub struct Html;

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1e1e1e; max-width: 62em; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.4em; overflow-wrap: anywhere; }
h2 { font-size: 1.1em; margin: 1.6em 0 .4em; }
p { margin: .2em 0; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1em 1em; }
dt { font-weight: 600; }
dd { margin: 0; overflow-wrap: anywhere; }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: .5em 0; font-variant-numeric: tabular-nums; }
th, td { padding: .1em .6em; text-align: left; white-space: nowrap; }
thead, .ruled { border-top: 1px solid; }
thead, tbody { border-bottom: 1px solid; }
.number { text-align: right; }
.warning { border-left: 4px solid #d55e00; background: #fdf1e7; padding: .4em .8em; margin: .5em 0; }
svg { display: block; max-width: 100%; height: auto; }
</style>
"#;

fn escaped(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn cells(tag: &str, cells: &[&str], is_numeric: &[bool]) -> String {
    let class = |is_numeric: bool| if is_numeric { " class=\"number\"" } else { "" };
    cells
        .iter()
        .zip(is_numeric)
        .map(|(cell, &is_numeric)| format!("<{tag}{}>{}</{tag}>", class(is_numeric), escaped(cell)))
        .collect()
}

impl Markup for Html {
    fn start(&self, report: &Report) -> String {
        let title = escaped(&format!("glmfit {}", report.subject.command));
        let warnings: String = report
            .warnings
            .iter()
            .map(|it| format!("<p class=\"warning\">Warning: {}</p>\n", escaped(&it.message)))
            .collect();
        format!(
            "{HEAD}<title>{title}: {}</title>\n</head>\n<body>\n<h1>{title}</h1>\n{warnings}",
            escaped(&report.subject.formula)
        )
    }

    fn facts(&self, facts: &[Fact]) -> String {
        let items: String =
            facts.iter().map(|fact| format!("<dt>{}</dt><dd>{}</dd>\n", fact.label, escaped(&fact.text))).collect();
        format!("<dl>\n{items}</dl>\n")
    }

    fn heading(&self, text: &str) -> String {
        format!("<h2>{}</h2>\n", escaped(text))
    }

    fn line(&self, text: &str) -> String {
        format!("<p>{}</p>\n", escaped(text))
    }

    /// Within a page, a picture needs no namespace, whose name looks like a link.
    fn picture(&self, svg: &str) -> String {
        svg.replacen(" xmlns=\"http://www.w3.org/2000/svg\"", "", 1)
    }

    fn table_start(&self, headings: &[&str], is_numeric: &[bool]) -> String {
        format!("<table>\n<thead><tr>{}</tr></thead>\n<tbody>\n", cells("th", headings, is_numeric))
    }

    fn row(&self, texts: &[&str], is_numeric: &[bool], is_ruled_off: bool) -> String {
        format!("<tr{}>{}</tr>\n", if is_ruled_off { " class=\"ruled\"" } else { "" }, cells("td", texts, is_numeric))
    }

    fn table_end(&self) -> &'static str {
        "</tbody>\n</table>\n"
    }

    fn end(&self) -> &'static str {
        "</body>\n</html>\n"
    }
}
