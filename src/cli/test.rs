use anyhow::Result;

use super::flags::ViewFlags;
use super::job::Job;
use super::study::Needs;
use crate::infer::hypothesis::Hypotheses;
use crate::report::estimates;

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit test -f binomial \"Kyphosis ~ Age + Number + Start\" data/kyphosis.csv -H \"Age = 0\" -H \"Number = 0\"
  glmfit test -f binomial \"Kyphosis ~ Start\" data/kyphosis.csv -H '-`(Intercept)`/Start'")]
pub struct Flags {
    /// An equation or expression (repeatable)
    #[arg(short = 'H', long, value_name = "EQUATION", required = true, allow_hyphen_values = true)]
    hypothesis: Vec<String>,
    #[command(flatten)]
    view: ViewFlags,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let study = job.study(Needs::default())?;
        let hypotheses = Hypotheses::parse(&self.hypothesis, &study.model(study.data.sides[0].clone())?)?;
        let analysis = job.analyse(study, 0)?;
        let view = self.view.view();
        let tested = analysis.test(&hypotheses, view.level)?;
        let lacking =
            self.hypothesis.iter().zip(&tested.0).filter(|(_, it)| it.std_error.is_nan()).map(|(text, _)| text.clone());
        let joint = tested.1.statistic.is_nan().then(|| "all hypotheses together".to_string());
        job.remarks.add(analysis.unsupported("Wald test", lacking.chain(joint)));
        job.emit(estimates::hypotheses(&job.subject(analysis.study), &analysis, &self.hypothesis, tested, view))
    }
}
