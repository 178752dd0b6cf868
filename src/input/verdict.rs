//! A column's type, and how each file spells it, from the evidence of its cells.

use super::cells::{Reading, Type};
use super::dates::{DateOrder, ORDERS};
use super::evidence::{CellKind, Evidence, Example, REMEMBERED};
use super::spelling::{self, Mark};
use crate::base::text::{list, quoted};

/// Why a column cannot be used as it stands. The place of `row` goes between the cause and the remedy.
#[derive(Clone, Debug)]
pub struct Doubt {
    pub cause: String,
    pub row: usize,
    pub remedy: String,
}

/// What the flags and the file's other columns say.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conventions {
    pub given_mark: Option<Mark>,
    /// The mark of the cells that were stored as numbers.
    pub mark: Option<Mark>,
    /// Nothing in the file says that `1,200` is not 1.2.
    pub commas_may_be_decimal: bool,
    /// Something in the file says that `1,2` is a number, and no list.
    pub commas_are_decimal: bool,
    pub date_order: Option<DateOrder>,
}

pub fn doubt(found: &Example, cause: impl Fn(&str) -> String, remedy: impl Into<String>) -> Doubt {
    Doubt { cause: cause(&quoted(&found.cell)), row: found.row, remedy: remedy.into() }
}

fn mixture(what: &str, first: &Example, second: &Example) -> Doubt {
    let (first, second) = if first.row < second.row { (first, second) } else { (second, first) };
    doubt(
        second,
        |cell| format!("mixes {what}: {} and {cell}", quoted(&first.cell)),
        "write the whole column in one way",
    )
}

impl Evidence {
    /// The type that all cells share. Text that is mostly something else comes with a doubt.
    /// If `takes_nulls`, words such as `nan` are missing in a column that is otherwise no text.
    pub fn verdict(&self, name: &str, flag_name: &str, takes_nulls: bool) -> (Type, Option<Doubt>) {
        let nulls = if takes_nulls { self.count(CellKind::Null) } else { 0 };
        let bands = self.found(CellKind::OpenBand);
        // Amounts with the minus last are seldom most of a column, and age bands are.
        if 2 * bands.cells > self.present {
            let is_plain =
                bands.cells + 1 >= self.count(CellKind::Number) || bands.examples.iter().any(|it| it.cell == "0-");
            let remedy = format!("make it a factor with --factor {flag_name}, or write the minus signs first");
            let cause = |cell: &str| format!("holds {cell}, which may be a band or a negative number");
            return (Type::Text, (!is_plain).then(|| doubt(&bands.examples[0], cause, remedy)));
        }
        for (shared, kind) in
            [(CellKind::Number, Type::Number), (CellKind::Logical, Type::Logical), (CellKind::Date, Type::Date)]
        {
            if self.count(shared) + nulls == self.present && (nulls == 0 || nulls < self.present) {
                return (kind, None);
            }
        }
        let mut kinds =
            [(CellKind::Number, CellKind::NoNumber, "is numeric"), (CellKind::Date, CellKind::NoDate, "holds dates")]
                .into_iter();
        let doubt = kinds.find_map(|(fitting, stray, what)| {
            let nulls = self.found(CellKind::Null).examples.iter().filter(|_| !takes_nulls);
            let strays: Vec<&Example> = self.found(stray).examples.iter().chain(nulls).collect();
            self.is_mostly(fitting, &strays).then(|| self.name_strays(&strays, what, name, flag_name))
        });
        (Type::Text, doubt)
    }

    /// Most of its cells fit; or many values do, beside a few words; or some do, beside marks that can hardly be levels.
    fn is_mostly(&self, fitting: CellKind, strays: &[&Example]) -> bool {
        let distinct = self.found(fitting).examples.len();
        let are_marks = strays.iter().all(|stray| spelling::looks_missing(&stray.cell));
        !strays.is_empty()
            && self.count(fitting) > 0
            && (2 * self.count(fitting) > self.present
                || (distinct == REMEMBERED && strays.len() <= 3)
                || (distinct >= 3 && are_marks))
    }

    fn name_strays(&self, strays: &[&Example], what: &str, name: &str, flag_name: &str) -> Doubt {
        let cells: Vec<&str> = strays.iter().map(|stray| stray.cell.as_str()).collect();
        let usual = format!(
            "treat {} as missing with --also-na {} (--na replaces the usual marks), or the column as a factor with --factor {flag_name}",
            if cells.len() == 1 { "it" } else { "them" },
            quoted(&cells.join(","))
        );
        let remedy = match strays[0].row {
            _ if cells[0] == name => {
                "the header is repeated there; delete that line, or give the files one by one".into()
            }
            0 if self.count(CellKind::Number) + 1 == self.present => {
                format!("if that line is a row of units, use --skip-rows 1; otherwise {usual}")
            }
            _ => usual,
        };
        let cells: Vec<String> = cells.into_iter().map(quoted).collect();
        Doubt { cause: format!("{what} except for {}", list(&cells, REMEMBERED - 1)), row: strays[0].row, remedy }
    }

    /// How one file spells a column of type `kind`.
    pub fn reading(&self, kind: Type, conventions: Conventions) -> Result<Reading, Doubt> {
        match kind {
            Type::Text => Ok(Reading::Text),
            Type::Logical => Ok(Reading::Logical),
            Type::Number => self.decimal_mark(conventions).map(Reading::Number),
            Type::Date => self.date_order(conventions.date_order).map(Reading::Date),
        }
    }

    /// The flag's, the one that the cells force, or else the file's.
    fn decimal_mark(&self, conventions: Conventions) -> Result<Mark, Doubt> {
        if let [(_, first), (_, second)] = self.units.as_slice() {
            return Err(mixture("units", first, second));
        }
        let given = conventions.given_mark;
        let refused = |found: &Example, [ours, theirs]: [char; 2]| {
            Err(doubt(
                found,
                |cell| format!("holds {cell}, which --decimal {theirs} cannot read"),
                format!("use --decimal {ours}"),
            ))
        };
        let choices = self.count(CellKind::Choices);
        let may_be_choices = choices == self.count(CellKind::OnlyComma)
            && choices < self.count(CellKind::Number)
            && !conventions.commas_are_decimal;
        match (self.found(CellKind::OnlyPoint).first(), self.found(CellKind::OnlyComma).first()) {
            (Some(point), Some(comma)) => Err(mixture("decimal marks", point, comma)),
            (Some(point), None) if given == Some(Mark::Comma) => refused(point, ['.', ',']),
            (Some(_), None) => Ok(Mark::Point),
            (None, Some(comma)) if given == Some(Mark::Point) => refused(comma, [',', '.']),
            (None, Some(comma)) if given.is_none() && may_be_choices => Err(doubt(
                comma,
                |cell| format!("holds {cell} among whole numbers, which may be a decimal or a list of choices"),
                "say which with --decimal , or with --factor for the column",
            )),
            (None, Some(_)) => Ok(Mark::Comma),
            (None, None) => {
                let either = self.found(CellKind::EitherMark).first();
                let is_open = conventions.commas_may_be_decimal && either.is_some_and(|found| found.cell.contains(','));
                match (given.or(conventions.mark.filter(|_| !is_open)), either) {
                    (None, Some(found)) => Err(doubt(
                        found,
                        |cell| format!("holds {cell}, and nothing tells its decimal mark"),
                        "say which with --decimal . or --decimal ,",
                    )),
                    (mark, _) => Ok(mark.unwrap_or(Mark::Point)),
                }
            }
        }
    }

    /// The flag's, or the one reading that all cells allow, among the usual orders if any of those fits.
    fn date_order(&self, given: Option<DateOrder>) -> Result<DateOrder, Doubt> {
        let flag = |order: &usize| format!("--date-order {:?}", ORDERS[*order]).to_lowercase();
        let flags = |orders: &[usize]| orders.iter().map(flag).collect::<Vec<_>>().join(" or ");
        let obstacle = |order: usize| self.found(CellKind::NotInOrder(order)).first();
        let mut orders: Vec<usize> = (0..3).filter(|&order| obstacle(order).is_none()).collect();
        if let ([], Some((first, second))) = (orders.as_slice(), obstacle(0).zip(obstacle(1))) {
            return Err(mixture("day/month orders", first, second));
        }
        if let Some(given) = given {
            let cause = |cell: &str| format!("holds {cell}, which {} cannot read", flag(&(given as usize)));
            return obstacle(given as usize)
                .map_or(Ok(given), |found| Err(doubt(found, cause, format!("use {}", flags(&orders)))));
        }
        let is_usual = |order: &usize| self.count(CellKind::UnusualOrder(*order)) == 0;
        if orders.iter().any(is_usual) {
            orders.retain(is_usual);
        }
        match orders[1..].iter().find_map(|other| self.found(CellKind::OthersDisagree(3 - orders[0] - other)).first()) {
            Some(found) => Err(doubt(
                found,
                |cell| format!("holds {cell}, and nothing tells its day/month order"),
                format!("say which with {}", flags(&orders)),
            )),
            None => Ok(ORDERS[orders[0]]),
        }
    }

    /// Whether the cells that were stored as numbers, with `mark`, agree with the verdict on all of them.
    pub fn parsed_rightly(&self, reading: Reading, mark: Option<Mark>) -> bool {
        let undisputed = |found: Mark| mark.is_none_or(|mark| mark == found) && self.unit().is_none();
        self.parsed == 0 || matches!(reading, Reading::Number(found) if undisputed(found))
    }
}
