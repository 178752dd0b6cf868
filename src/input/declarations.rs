//! What several files declare of one column, as one declaration.

use super::format::Declared;
use crate::base::error::refusal;
use crate::base::warning::Remarks;
use anyhow::Result;

/// The one order that the files' orders leave, whichever file comes first. Where they leave a choice, the level that
/// sorts first leads. `None` if they contradict each other.
fn common_order(orders: &[&Declared]) -> Option<Vec<String>> {
    let mut rests: Vec<&[String]> = orders.iter().map(|order| order.levels.as_slice()).collect();
    rests.sort();
    rests.dedup();
    if let [only] = rests.as_slice() {
        return Some(only.to_vec());
    }
    // For each level, the orders in which it must still wait for another.
    let mut waiting = foldhash::HashMap::<&String, usize>::default();
    for level in rests.iter().flat_map(|rest| rest.iter().skip(1)) {
        *waiting.entry(level).or_default() += 1;
    }
    let mut merged = Vec::new();
    while rests.iter().any(|rest| !rest.is_empty()) {
        let next = rests
            .iter()
            .filter_map(|rest| rest.first())
            .filter(|level| waiting.get(level).is_none_or(|count| *count == 0))
            .min()?;
        for rest in rests.iter_mut().filter(|rest| rest.first() == Some(next)) {
            *rest = &rest[1..];
            if let Some(count) = rest.first().and_then(|level| waiting.get_mut(level)) {
                *count -= 1;
            }
        }
        merged.push(next.clone());
    }
    Some(merged)
}

pub fn merged(mut all: Vec<Declared>, name: &str, remarks: &mut Remarks) -> Result<Option<Declared>> {
    if all.iter().all(|declared| *declared == all[0]) {
        return Ok(all.pop());
    }
    let levels = common_order(&Vec::from_iter(&all)).unwrap_or_else(|| {
        remarks.note(format!("the files order the levels of `{name}` differently, so they are in alphabetical order"));
        Vec::new()
    });
    // A label keeps its code only if all the files agree on it.
    let code = |level: &String| {
        let mut codes = all.iter().filter_map(|it| it.codes.get(it.levels.iter().position(|other| other == level)?));
        codes.next().copied().filter(|first| codes.all(|code| code == first))
    };
    let codes: Vec<f64> = levels.iter().map(code).collect::<Option<_>>().unwrap_or_default();
    let are_positions = |it: &Declared| it.codes.iter().zip(1..).all(|(code, place)| *code == f64::from(place));
    if codes.is_empty() && !all.iter().all(are_positions) {
        let cause = format!("the files give the codes of `{name}` different labels");
        return Err(refusal(cause, "label it alike in all the files"));
    }
    Ok(Some(Declared { levels, codes }))
}
