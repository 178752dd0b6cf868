//! What calamine does not tell of an ods or xls workbook: the size of the grids that it will lay out, and the merged cells of an ods.

use crate::base::limits;
use calamine::Dimensions;
use std::collections::HashMap;
use std::io::{BufRead, BufReader, Cursor, Read};

/// Longer text between two tags is read in pieces.
const LONGEST_TAG: u64 = 1 << 20;

/// The count in an attribute such as `table:number-rows-repeated="5"` of a tag.
fn repeats(tag: &str, attribute: &str) -> f64 {
    let digits = || tag.split_once(attribute)?.1.split(['"', '\'']).nth(1)?.parse().ok();
    digits().unwrap_or(1.0)
}

#[derive(Default)]
pub struct Grids {
    /// It is 0 for the formats that are read cell by cell.
    pub cells: f64,
    /// By sheet of an ods, the cells that are merged down a column.
    pub merged: Vec<Vec<Dimensions>>,
}

fn of_ods(bytes: &[u8]) -> Option<Grids> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).ok()?;
    let mut content = BufReader::new(archive.by_name("content.xml").ok()?);
    let mut grids = Grids::default();
    let [mut row, mut column, mut height, mut width] = [0.0; 4];
    let mut piece = Vec::new();
    // By column, the number of its latest merged cell.
    let mut open = HashMap::<u32, usize>::new();
    while (&mut content).take(LONGEST_TAG).read_until(b'>', &mut piece).ok()? > 0 {
        let text = String::from_utf8_lossy(&piece);
        let tag = text.rsplit('<').next().unwrap_or_default();
        match tag.split([' ', '\n', '>']).next().unwrap_or_default().trim_end_matches('/') {
            "table:table" => {
                grids.merged.push(Vec::new());
                open.clear();
                grids.cells += height * width;
                [row, height, width] = [0.0; 3];
            }
            "table:table-row" => {
                row += repeats(tag, "number-rows-repeated");
                column = 0.0;
            }
            "table:table-cell" | "table:covered-table-cell" => {
                let first = column;
                column += repeats(tag, "number-columns-repeated");
                if tag.contains("value-type") {
                    height = row;
                    width = f64::max(width, column);
                    let merged = grids.merged.last_mut()?;
                    let line = (row - 1.0) as u32;
                    let spanned = repeats(tag, "number-rows-spanned");
                    for at in
                        (first as u32..column as u32).take(limits::FIELDS).filter(|_| !tag.starts_with("table:covered"))
                    {
                        // pandas writes spans that reach over the next value.
                        if let Some(above) = open.remove(&at) {
                            merged[above].end.0 = merged[above].end.0.min(line.saturating_sub(1));
                        }
                        if spanned > 1.0 {
                            open.insert(at, merged.len());
                            merged.push(Dimensions { start: (line, at), end: ((row + spanned - 2.0) as u32, at) });
                        }
                    }
                }
            }
            _ => {}
        }
        piece.clear();
    }
    grids.cells += height * width;
    Some(grids)
}

/// From each sheet's DIMENSIONS record: its type and length, and then its rows and columns, from and to.
fn of_xls(bytes: &[u8]) -> f64 {
    let of_record = |at: usize| {
        let record = bytes.get(at + 4..at + 18)?;
        let rows = u32::from_le_bytes(record[4..8].try_into().ok()?);
        let columns = u16::from_le_bytes(record[10..12].try_into().ok()?);
        (rows <= 65_536 && columns <= 256).then(|| f64::from(rows) * f64::from(columns))
    };
    memchr::memmem::find_iter(bytes, b"\x00\x02\x0e\x00").filter_map(of_record).sum()
}

pub fn grids(bytes: &[u8]) -> Grids {
    if bytes.starts_with(b"PK") {
        of_ods(bytes).unwrap_or_default()
    } else {
        Grids { cells: of_xls(bytes), merged: Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    #[test]
    fn a_far_cell_counts_the_grid_up_to_it() {
        let content = r#"<table:table table:name="a"><table:table-row table:number-rows-repeated="999"><table:table-cell/></table:table-row>
            <table:table-row><table:table-cell table:number-columns-repeated="49"/><table:table-cell office:value-type="float"/>
            <table:table-cell table:number-columns-repeated="900"/></table:table-row></table:table>"#;
        let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
        archive.start_file("content.xml", zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(content.as_bytes()).unwrap();
        assert_eq!(grids(archive.finish().unwrap().get_ref()).cells, 50_000.0);
        assert_eq!(grids(b"\x00\x02\x0e\x00\0\0\0\0\0\0\x01\0\0\0\0\x01\0\0").cells, 65_536.0 * 256.0);
    }
}
