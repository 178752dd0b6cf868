//! A table with a line for each row, written on a cluster: a folder with a part from each partition.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;

use super::flags::OutputFlags;
use super::output;
use crate::base::cluster;
use crate::base::error::{misuse, refusal};
use crate::report::{Format, Report, Style};

/// The folder that `-o` names, and the format and the extension of its parts.
pub fn target(flags: &OutputFlags) -> Result<(&Path, Format, &'static str)> {
    let Some(folder) = flags.output.as_deref().filter(|path| *path != "-") else {
        return Err(misuse(
            "under --dask each worker writes its own rows, into a folder",
            "name a new one with -o, on storage that they share",
        ));
    };
    let (format, extension) = match flags.format() {
        Format::Table if flags.given_format().is_none() => (Format::Csv, "csv"),
        Format::Csv => (Format::Csv, "csv"),
        Format::Tsv => (Format::Tsv, "tsv"),
        Format::Json => (Format::Json, "json"),
        Format::Parquet => (Format::Parquet, "parquet"),
        Format::Arrow => (Format::Arrow, "arrow"),
        Format::Table | Format::Markdown | Format::Latex | Format::Html => {
            return Err(misuse(
                "a table for reading cannot be written in parts",
                "use --format csv, tsv, json, parquet or arrow",
            ));
        }
    };
    if cluster::partition().is_none() && folder.symlink_metadata().is_ok() {
        return Err(refusal(
            format!("will not overwrite {}", folder.display()),
            "name a folder that does not exist yet",
        ));
    }
    Ok((folder, format, extension))
}

/// The folder has a hidden name until every part is whole.
pub fn write(report: &Report, flags: &OutputFlags, style: Style) -> Result<()> {
    let (folder, format, extension) = target(flags)?;
    let unwritable = |error: std::io::Error| {
        refusal(format!("cannot write {}: {error}", folder.display()), "check the free space and the permissions there")
    };
    let draft: OsString = cluster::from_driver(|| {
        let draft = std::path::absolute(folder)?.with_file_name(format!(".glmfit-{:016x}", fastrand::u64(..)));
        cluster::discard_at_end(&draft)?;
        std::fs::create_dir(&draft).map_err(unwritable)?;
        Ok(draft.into())
    })?;
    let style = Style { format, ..style };
    if !Path::new(&draft).is_dir() {
        return Err(refusal(
            format!("there is no folder to write {} in", folder.display()),
            "write to storage that every worker sees under the same path",
        ));
    }
    let written = match cluster::partition().filter(|_| report.table.batches > 0) {
        Some(index) => output::deliver(Some(&Path::new(&draft).join(format!("part-{index:05}.{extension}"))), |out| {
            report.write(style, out)
        }),
        // It has no rows, but takes part in agreeing on their types.
        None => report.write(style, &mut std::io::sink()),
    };
    cluster::total(written)?;
    if cluster::partition().is_none() {
        std::fs::rename(draft, folder).map_err(unwritable)?;
    }
    Ok(())
}
