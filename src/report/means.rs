//! The table of `means`.

use super::content::{Field, Listing, Report, Section, Topic};
use super::estimates::{self, View};
use crate::infer::Estimate;
use crate::infer::means::{Adjustment, MeanLine, Means, Question};

pub fn table(means: &Means, question: &Question) -> Listing<'static> {
    let optional = |name: &'static str, of: fn(&MeanLine) -> &Option<String>| {
        means
            .lines
            .iter()
            .any(|line| of(line).is_some())
            .then(|| (name, Field::Text(means.lines.iter().map(|line| of(line).clone()).collect())))
    };
    let mut labels: Vec<_> =
        [optional("part", |line| &line.part), optional("by", |line| &line.by)].into_iter().flatten().collect();
    labels.push((
        if question.adjustment.is_some() { "contrast" } else { "level" },
        Field::text(means.lines.iter().map(|line| &line.name)),
    ));
    let values: Vec<_> = means.lines.iter().map(|line| line.estimate).collect();
    let mut columns = estimates::columns_with(labels, &values, question.adjustment.is_some());
    columns.extend(means.has_own_df.then(|| ("df", Field::numbers(&means.lines, |line| line.estimate.df))));
    Listing::whole(columns)
}

impl Report<'_> {
    pub fn add_means(&mut self, means: &Means, question: &Question) {
        self.leave_out(&[Topic::Baselines, Topic::OtherContrasts]);
        for (label, text) in &means.facts {
            self.fact(Topic::Model, label, text);
        }
        self.set("level", question.level);
        self.set("measure", means.measure.as_str());
        let estimates: Vec<Estimate> = means.lines.iter().map(|line| line.estimate).collect();
        let view = View { level: question.level, exponentiate: false, shows_limits: true };
        let mut grid = estimates::grid(
            vec![String::new(); estimates.len()],
            &estimates,
            means.df,
            (view, None),
            true,
            self.digits(),
        );
        if means.has_own_df {
            grid.add_df(&estimates);
        }
        if question.adjustment.is_none() {
            grid.drop_tests();
        }
        let cells =
            |of: fn(&MeanLine) -> Option<&String>| means.lines.iter().filter_map(of).cloned().collect::<Vec<String>>();
        let labels = [
            ("Category", cells(|it| it.part.as_ref())),
            (&means.by, cells(|it| it.by.as_ref())),
            (&means.of, cells(|it| Some(&it.name))),
        ];
        let labels: Vec<_> = labels
            .into_iter()
            .filter(|(_, cells)| !cells.is_empty())
            .map(|(name, cells)| (name.to_string(), cells))
            .collect();
        grid.left = labels.len();
        grid.columns.splice(0..0, labels);
        self.blocks.extend([Section::Heading(format!("{}:", means.measure)), Section::Grid(grid)]);
        self.legend();
        let Some(adjustment) = question.adjustment else { return };
        self.set("adjust", adjustment.name());
        let within = if means.by.is_empty() { String::new() } else { format!(" within each {}", means.by) };
        self.gap();
        self.line(match adjustment {
            Adjustment::Tukey | Adjustment::Bonferroni => {
                format!(
                    "The tests and limits are adjusted by {}'s method{within}.",
                    crate::base::text::capitalised(adjustment.name())
                )
            }
            Adjustment::Holm => {
                format!("The tests are adjusted by Holm's method, and the limits by Bonferroni's{within}.")
            }
            Adjustment::None => "The tests and limits are not adjusted for their number.".to_string(),
        });
    }
}
