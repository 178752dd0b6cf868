//! An R data frame, as `saveRDS` or `save` serialise it ("R Internals", section 1.8).

use super::{LabelledCode, Package, PackageValues, PackageVariable, Storage, reserve};
use crate::base::error::refusal;
use crate::base::{limits, number};
use crate::input::dates::SECONDS_PER_DAY;
use crate::input::source::Source;
use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

const END_OF_LIST: i32 = 254;

#[derive(Clone, Default)]
enum RContent {
    Logicals(Vec<f64>),
    Numbers(Vec<f64>),
    Texts(Vec<Option<String>>),
    /// With the tags of a pairlist.
    Items(Vec<(String, RObject)>),
    /// An environment, a function, or anything else that no column is.
    #[default]
    Other,
}

#[derive(Clone, Default)]
struct RObject {
    content: RContent,
    attributes: Vec<(String, RObject)>,
}

impl RObject {
    fn attribute(&self, name: &str) -> Option<&RObject> {
        self.attributes.iter().find(|(tag, _)| tag == name).map(|(_, value)| value)
    }

    fn texts(&self) -> &[Option<String>] {
        if let RContent::Texts(texts) = &self.content { texts } else { &[] }
    }

    fn word(&self) -> String {
        self.texts().first().cloned().flatten().unwrap_or_default()
    }

    fn items(self) -> Vec<(String, RObject)> {
        if let RContent::Items(items) = self.content { items } else { Vec::new() }
    }

    fn is(&self, class: &str) -> bool {
        self.attribute("class").is_some_and(|classes| classes.texts().iter().flatten().any(|own| own == class))
    }

    /// The values of an attribute, as the codes of labels or of missing values.
    fn codes(&self, name: &str) -> Vec<LabelledCode> {
        match self.attribute(name).map(|attribute| &attribute.content) {
            Some(RContent::Numbers(numbers)) => numbers.iter().map(|number| LabelledCode::Number(*number)).collect(),
            Some(RContent::Texts(texts)) => {
                texts.iter().map(|text| LabelledCode::Text(text.clone().unwrap_or_default())).collect()
            }
            _ => Vec::new(),
        }
    }
}

struct RParser<'a> {
    source: &'a Source,
    rest: &'a [u8],
    /// Of the strings that are not marked with their own.
    encoding: &'static Encoding,
    /// Symbols and environments are written once, and then referred to by number.
    known: Vec<RObject>,
    depth: usize,
}

impl<'a> RParser<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).context("it ends too soon")
    }

    fn integer(&mut self) -> Result<i32> {
        Ok(i32::from_be_bytes(self.take(4)?.try_into()?))
    }

    fn length(&mut self) -> Result<usize> {
        Ok(self.integer()?.try_into()?)
    }

    /// A vector of elements of `N` bytes.
    fn elements<const N: usize>(&mut self) -> Result<&'a [[u8; N]]> {
        self.length().and_then(|length| self.take(N * length)).map(|bytes| bytes.as_chunks().0)
    }

    fn string(&mut self, flags: i32) -> Result<Option<String>> {
        let Ok(length) = self.integer()?.try_into() else { return Ok(None) };
        let encoding = match flags >> 12 & 12 {
            4 => WINDOWS_1252,
            8 => UTF_8,
            _ => self.encoding,
        };
        let bytes = self.take(length)?;
        let decoded = encoding.decode_without_bom_handling_and_without_replacement(bytes);
        Ok(Some(decoded.unwrap_or_else(|| crate::input::blocks::as_text(bytes)).into_owned()))
    }

    fn strings(&mut self) -> Result<Vec<Option<String>>> {
        (0..self.length()?).map(|_| self.integer().and_then(|flags| self.string(flags))).collect()
    }

    fn object(&mut self) -> Result<RObject> {
        let flags = self.integer()?;
        self.flagged(flags)
    }

    fn flagged(&mut self, flags: i32) -> Result<RObject> {
        self.depth += 1;
        ensure!(self.depth < limits::NESTING, "it nests too deep");
        let object = self.unguarded(flags);
        self.depth -= 1;
        object
    }

    fn pairlist(&mut self, mut flags: i32) -> Result<RContent> {
        let mut items = Vec::new();
        while matches!(flags & 0xff, 2 | 3 | 5 | 6 | 17) {
            if flags & 1 << 9 != 0 {
                self.object()?;
            }
            let tag = if flags & 1 << 10 != 0 { self.object()?.word() } else { String::new() };
            items.push((tag, self.object()?));
            flags = self.integer()?;
        }
        if flags & 0xff != END_OF_LIST {
            items.push((String::new(), self.flagged(flags)?));
        }
        Ok(RContent::Items(items))
    }

    /// A vector that R stores by its recipe.
    fn alternative(&mut self) -> Result<RObject> {
        let class = self.object()?.items().first().map(|(_, name)| name.word()).unwrap_or_default();
        let state = self.object()?;
        let inner =
            |state: RObject| state.items().into_iter().next().map(|(_, inner)| inner.content).unwrap_or_default();
        let content = match (class.as_str(), &state.content) {
            ("compact_intseq" | "compact_realseq", RContent::Numbers(recipe)) if recipe.len() == 3 => {
                reserve(self.source, recipe[0], 1)?;
                RContent::Numbers((0..recipe[0] as usize).map(|step| recipe[1] + step as f64 * recipe[2]).collect())
            }
            ("deferred_string", _) => match inner(state) {
                RContent::Numbers(numbers) => {
                    RContent::Texts(numbers.iter().map(|x| (!x.is_nan()).then(|| number::level(*x))).collect())
                }
                _ => RContent::Other,
            },
            (class, _) if class.starts_with("wrap_") => inner(state),
            _ => RContent::Other,
        };
        Ok(RObject { content, attributes: self.object()?.items() })
    }

    fn unguarded(&mut self, flags: i32) -> Result<RObject> {
        let plain = |content: RContent| Ok(RObject { content, attributes: Vec::new() });
        let whole =
            |bytes: &[u8; 4]| Some(i32::from_be_bytes(*bytes)).filter(|x| *x != i32::MIN).map_or(f64::NAN, f64::from);
        let content = match flags & 0xff {
            241 | 242 | 250..=END_OF_LIST => return plain(RContent::Other),
            255 => {
                let number = if flags >> 8 == 0 { self.length()? } else { (flags >> 8) as usize };
                return self.known.get(number.wrapping_sub(1)).cloned().context("it refers to nothing");
            }
            1 => {
                let symbol = self.object()?;
                self.known.push(symbol.clone());
                return Ok(symbol);
            }
            // An environment has a lock and four parts, and a namespace its name.
            4 => {
                self.known.push(RObject::default());
                self.integer()?;
                return (0..4).try_fold(RObject::default(), |nothing, _| self.object().map(|_| nothing));
            }
            247..=249 => {
                self.integer().and_then(|_| self.strings())?;
                self.known.push(RObject::default());
                return plain(RContent::Other);
            }
            2 | 3 | 5 | 6 | 17 => return plain(self.pairlist(flags)?),
            238 => return self.alternative(),
            9 => RContent::Texts(vec![self.string(flags)?]),
            10 => RContent::Logicals(self.elements()?.iter().map(whole).collect()),
            13 => RContent::Numbers(self.elements()?.iter().map(whole).collect()),
            14 => RContent::Numbers(self.elements()?.iter().map(|bytes| f64::from_be_bytes(*bytes)).collect()),
            16 => RContent::Texts(self.strings()?),
            19 | 20 => RContent::Items(
                (0..self.length()?).map(|_| Ok((String::new(), self.object()?))).collect::<Result<_>>()?,
            ),
            15 => self.elements::<16>().map(|_| RContent::Other)?,
            7 | 8 | 24 => self.elements::<1>().map(|_| RContent::Other)?,
            22 => {
                self.known.push(RObject::default());
                self.object().and_then(|_| self.object()).map(|_| RContent::Other)?
            }
            25 => RContent::Other,
            21 => {
                return Err(refusal(
                    format!("{} holds compiled R code", self.source.name),
                    "save the data frame alone, without functions",
                ));
            }
            other => bail!("it has an object of type {other}"),
        };
        Ok(RObject { content, attributes: if flags & 1 << 9 != 0 { self.object()?.items() } else { Vec::new() } })
    }
}

fn variable(name: String, column: &RObject) -> PackageVariable {
    let has_columns = column.codes("dim").get(1).is_some_and(|columns| *columns != LabelledCode::Number(1.0));
    let storage = match column.content {
        _ if has_columns => Storage::Unusable("a matrix"),
        RContent::Numbers(_) if column.is("Date") => Storage::Moment { ticks_per_day: 1.0, epoch: 0.0 },
        RContent::Numbers(_) if column.is("POSIXct") => Storage::Moment { ticks_per_day: SECONDS_PER_DAY, epoch: 0.0 },
        RContent::Numbers(_) => Storage::Number,
        RContent::Logicals(_) => Storage::Logical,
        RContent::Texts(_) => Storage::Text,
        RContent::Items(_) | RContent::Other => {
            Storage::Unusable("a list, or of another type that is no numbers or text")
        }
    };
    let words = |holder: Option<&RObject>| {
        Vec::from_iter(holder.map_or(&[][..], RObject::texts).iter().map(|word| word.clone().unwrap_or("<NA>".into())))
    };
    let mut variable = PackageVariable::new(name, storage);
    if column.is("factor") {
        for (at, level) in words(column.attribute("levels")).into_iter().enumerate() {
            let code = LabelledCode::Number(at as f64 + 1.0);
            // An empty cell is missing in every format.
            variable.missing.extend(level.trim().is_empty().then(|| (code.clone(), code.clone())));
            variable.labels.push((code, level));
        }
        return variable;
    }
    // haven keeps a file's labels and missing values as attributes.
    let names = words(column.attribute("labels").and_then(|labels| labels.attribute("names")));
    variable.labels = column.codes("labels").into_iter().zip(names).collect();
    variable.missing = column.codes("na_values").into_iter().map(|code| (code.clone(), code)).collect();
    if let [low, high] = column.codes("na_range").as_slice() {
        variable.missing.push((low.clone(), high.clone()));
    }
    variable
}

pub struct DataFrame(Vec<RObject>);

impl Package for DataFrame {
    fn takes_encoding(&self) -> bool {
        true
    }

    fn open(source: &Source, encoding: Option<&'static Encoding>) -> Result<(Self, Vec<PackageVariable>)> {
        let bytes = source.bytes()?;
        let is_workspace = bytes.starts_with(b"RDX");
        let mut parser = RParser { source, rest: &bytes, encoding: UTF_8, known: Vec::new(), depth: 0 };
        parser.take(if is_workspace { 7 } else { 2 })?;
        let version = parser.integer()?;
        parser.take(8)?;
        let native = if version > 2 { Encoding::for_label(parser.elements::<1>()?.as_flattened()) } else { None };
        parser.encoding = encoding.or(native).unwrap_or(UTF_8);
        let saved = parser.object()?;
        let mut frames =
            if is_workspace { saved.items().into_iter().map(|(_, object)| object).collect() } else { vec![saved] };
        frames.retain(|object| object.is("data.frame"));
        let Some(frame) = frames.pop().filter(|_| frames.is_empty()) else {
            return Err(refusal(
                format!("{} does not hold exactly one data frame", source.name),
                "save it alone, with saveRDS()",
            ));
        };
        let names = frame.attribute("names").map_or(&[][..], RObject::texts).to_vec();
        let columns: Vec<RObject> = frame.items().into_iter().map(|(_, column)| column).collect();
        let variables =
            names.into_iter().zip(&columns).map(|(name, column)| variable(name.unwrap_or_default(), column)).collect();
        Ok((Self(columns), variables))
    }

    fn load(&self, _: &Source, positions: &[usize]) -> Result<Vec<PackageValues>> {
        let load = |column: &RObject| {
            let mut values = PackageValues::default();
            match &column.content {
                // bit64 keeps its integers in the bits of doubles.
                RContent::Numbers(bits) if column.is("integer64") => {
                    let whole = |bits: &f64| {
                        Some(bits.to_bits() as i64).filter(|x| *x != i64::MIN).map_or(f64::NAN, |x| x as f64)
                    };
                    values.numbers = bits.iter().map(whole).collect();
                }
                RContent::Numbers(numbers) | RContent::Logicals(numbers) => values.numbers.clone_from(numbers),
                RContent::Texts(texts) => {
                    texts.iter().for_each(|text| values.push_text(text.as_deref().unwrap_or_default()))
                }
                RContent::Items(_) | RContent::Other => {}
            }
            values
        };
        Ok(positions.iter().map(|&position| load(&self.0[position])).collect())
    }
}
