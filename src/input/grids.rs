//! The cells in the grids of an ods or xls workbook. calamine lays those out whole, however few are filled.

use std::io::{Cursor, Read};

/// The count in an attribute such as `table:number-rows-repeated="5"` of a tag.
fn repeats(tag: &str, attribute: &str) -> f64 {
    let digits = || tag.split_once(attribute)?.1.split(['"', '\'']).nth(1)?.parse().ok();
    digits().unwrap_or(1.0)
}

fn of_ods(bytes: &[u8], most_bytes: u64) -> Option<f64> {
    let mut content = String::new();
    zip::ZipArchive::new(Cursor::new(bytes))
        .ok()?
        .by_name("content.xml")
        .ok()?
        .take(most_bytes)
        .read_to_string(&mut content)
        .ok()?;
    let mut cells = 0.0;
    for table in content.split("<table:table ").skip(1) {
        let [mut row, mut column, mut height, mut width] = [0.0; 4];
        for tag in table.split("<table:").map(|rest| rest.split('>').next().unwrap_or_default()) {
            if tag.starts_with("table-row") {
                row += repeats(tag, "number-rows-repeated");
                column = 0.0;
            } else if tag.starts_with("table-cell") || tag.starts_with("covered-table-cell") {
                column += repeats(tag, "number-columns-repeated");
                if tag.contains("value-type") {
                    height = row;
                    width = f64::max(width, column);
                }
            }
        }
        cells += height * width;
    }
    Some(cells)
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

/// 0 for the formats that are read cell by cell.
pub fn grid_cells(bytes: &[u8]) -> f64 {
    const SEARCHED_BYTES: u64 = 64 << 20;
    if bytes.starts_with(b"PK") { of_ods(bytes, SEARCHED_BYTES).unwrap_or(0.0) } else { of_xls(bytes) }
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
        assert_eq!(grid_cells(archive.finish().unwrap().get_ref()), 50_000.0);
        assert_eq!(grid_cells(b"\x00\x02\x0e\x00\0\0\0\0\0\0\x01\0\0\0\0\x01\0\0"), 65_536.0 * 256.0);
    }
}
