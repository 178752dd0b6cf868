//! The arguments of `s()`, `te()` and `ti()`.

use anyhow::Result;

use crate::base::limits;
use crate::base::text::count;
use crate::design::arguments::matched;
use crate::design::binder::Binder;
use crate::formula::{Expr, Function, Kind, SmoothCall};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BasisKind {
    ThinPlate,
    Cubic,
    Cyclic,
    /// Eilers and Marx's B-splines with a penalty on differences.
    Differences,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SmoothKind {
    Single,
    Tensor,
    /// A tensor product without its main effects.
    Interaction,
    Random,
}

pub struct MarginRequest {
    pub spline: BasisKind,
    pub size: usize,
}

pub struct SmoothRequest {
    pub shape: SmoothKind,
    pub margins: Vec<MarginRequest>,
    /// By penalty: the smoothing parameter if it is given, which is 0 under `fx`.
    pub given: Vec<Option<f64>>,
}

const BASES: [(&str, Option<BasisKind>); 5] = [
    ("tp", Some(BasisKind::ThinPlate)),
    ("cr", Some(BasisKind::Cubic)),
    ("cc", Some(BasisKind::Cyclic)),
    ("ps", Some(BasisKind::Differences)),
    ("re", None),
];

/// One value for each of `margins`, from a list of so many or of one.
fn for_each_margin<T: Clone>(values: Vec<T>, margins: usize, written: &Expr) -> Result<Vec<T>> {
    if values.len() != 1 && values.len() != margins {
        let remedy = if margins == 1 { "give one".to_string() } else { format!("give one, or {margins}") };
        return Err(written.span.error(format!("this has {}", count(values.len(), "value")), remedy));
    }
    Ok(values.into_iter().cycle().take(margins).collect())
}

fn basis_named(name: &str, written: &Expr) -> Result<Option<BasisKind>> {
    let found = BASES.iter().find(|(known, _)| *known == name).map(|(_, spline)| *spline);
    found.ok_or_else(|| written.span.error(format!("glmfit has no basis \"{name}\""), "use tp, cr, cc, ps or re"))
}

impl SmoothRequest {
    pub fn read(call: &Expr, binder: &mut Binder) -> Result<Self> {
        const PARAMETERS: [&str; 5] = ["k", "bs", "by", "fx", "sp"];
        let arguments = if let Kind::Call(_, arguments) = &call.kind { &arguments[..] } else { &[] };
        // R matches no part of a name after `...`.
        for (name, value) in arguments.iter().filter_map(|it| Some((it.name.as_deref()?, &it.value))) {
            if !PARAMETERS.contains(&name) {
                return Err(value
                    .span
                    .error(format!("glmfit's smooths have no argument `{name}`"), "use k, bs, by, fx or sp"));
            }
        }
        let ([k, bs, _, fx, sp], variables) = matched(call, arguments, PARAMETERS, true)?;
        let Some(Function::Smooth(called)) = call.function() else { anyhow::bail!("`{call}` is no smooth") };
        let mut shape = match called {
            SmoothCall::Single => SmoothKind::Single,
            SmoothCall::Tensor => SmoothKind::Tensor,
            SmoothCall::Interaction => SmoothKind::Interaction,
        };
        let margins = if shape == SmoothKind::Single { 1 } else { variables.len() };
        let names = match bs {
            Some(bs) => for_each_margin(binder.constant_labels(bs)?, margins, bs)?,
            None => vec![if shape == SmoothKind::Single { "tp" } else { "cr" }.to_string(); margins],
        };
        let mut numbers = |written: Option<&Expr>, default: f64| {
            written.map_or(Ok(vec![default; margins]), |it| for_each_margin(binder.constant_numbers(it)?, margins, it))
        };
        let sizes = numbers(k, -1.0)?;
        let are_free = numbers(fx, 0.0)?;
        let mut given = Vec::new();
        for (value, is_free) in numbers(sp, -1.0)?.into_iter().zip(are_free) {
            if value.is_infinite() || (value >= 0.0 && is_free != 0.0) {
                let remedy = "give a finite one, and leave out fx, which removes the penalty";
                return Err(sp.unwrap_or(call).span.error("this smoothing parameter cannot be used", remedy));
            }
            given.push(if is_free != 0.0 { Some(0.0) } else { (value >= 0.0).then_some(value) });
        }
        let dimensions = if shape == SmoothKind::Single { variables.len() } else { 1 };
        let mut requests = Vec::new();
        for (name, size) in names.iter().zip(sizes) {
            match basis_named(name, bs.unwrap_or(call))? {
                Some(spline) => requests.push(MarginRequest::new(spline, size, dimensions, shape, k.unwrap_or(call))?),
                None if shape == SmoothKind::Single && k.is_none() => shape = SmoothKind::Random,
                None => {
                    let remedy = "write s(g, bs = \"re\"), or s(x, g, bs = \"re\") for slopes";
                    return Err(call
                        .span
                        .error("random effects have no k, and are no margin of a tensor product", remedy));
                }
            }
        }
        if requests.iter().map(|it| it.size as f64).product::<f64>() > limits::BASIS_COLUMNS as f64 {
            let cause = format!("this has more than the limit of {} coefficients", limits::BASIS_COLUMNS);
            return Err(call.span.error(cause, "give a smaller k"));
        }
        Ok(Self { shape, margins: requests, given })
    }
}

impl MarginRequest {
    /// A `size` of -1 asks for mgcv's default.
    fn new(spline: BasisKind, size: f64, dimensions: usize, shape: SmoothKind, written: &Expr) -> Result<Self> {
        if dimensions > 1 + usize::from(spline == BasisKind::ThinPlate) {
            let cause = "s() takes one variable, or two under the basis tp";
            return Err(written.span.error(cause, "use te() for a smooth of several"));
        }
        let least = if dimensions == 1 && matches!(spline, BasisKind::ThinPlate | BasisKind::Cubic) { 3 } else { 4 };
        let usual = match dimensions {
            _ if shape != SmoothKind::Single => 5,
            1 => 10,
            _ => 30,
        };
        if size != -1.0 && (size < least as f64 || size.fract() != 0.0) {
            return Err(written.span.error(format!("k must be a whole number of {least} or more here"), "give one"));
        }
        Ok(Self { spline, size: if size == -1.0 { usual } else { size as usize } })
    }
}
