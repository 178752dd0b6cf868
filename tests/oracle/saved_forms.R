# Saves R's data sets in each format, and compares the model matrix and the warnings with those of their CSV.
# Given a folder, it also compares each Stata, SPSS and SAS file there with haven. Needs haven, openxlsx and Python's pyarrow.
#   Rscript tests/oracle/saved_forms.R target/release/glmfit [FOLDER]
arguments <- commandArgs(TRUE)
run <- function(...) {
  errors <- tempfile()
  lines <- suppressWarnings(system2(arguments[1], shQuote(c(...)), stdout = TRUE, stderr = errors))
  table <- if (is.null(attr(lines, "status"))) read.csv(text = lines, check.names = FALSE)
  list(table = table, said = grep("^(warning|error)", readLines(errors), value = TRUE))
}
agree <- function(a, b) length(a) == length(b) && all(abs(a - b) <= 1e-12 * abs(b))

for (path in list.files(arguments[-1], full.names = TRUE)) {
  frame <- switch(tools::file_ext(path), dta = haven::read_dta, sas7bdat = haven::read_sas, xpt = haven::read_xpt, haven::read_sav)(path)
  for (name in names(frame)) {
    x <- frame[[name]]
    x <- x[!is.na(x) & as.character(x) != ""]
    is_text <- is.character(x) || (length(attr(x, "labels")) && all(unclass(x) %in% attr(x, "labels")))
    got <- run("predict", sprintf("is.na(`%s`)*1 ~ 1", name), path, "--keep", name, "--csv")$table[[name]]
    if (!is_text) got <- run("matrix", sprintf("~ 0 + `%s`", name), path, "--csv")$table[[1]]
    same <- if (is_text) identical(as.character(got[!is.na(got) & got != ""]), as.character(haven::as_factor(x)))
            else agree(got, as.numeric(x) / if (inherits(x, "POSIXct")) 86400 else 1)
    cat(if (same) "same" else "DIFFERS", basename(path), name, "\n")
  }
}

folder <- tempdir()
writers <- list(
  tsv = function(d, f) write.table(d, f, sep = "\t", row.names = FALSE, quote = FALSE),
  csv2 = function(d, f) write.csv2(d, f, row.names = FALSE),
  xlsx = openxlsx::write.xlsx, dta = haven::write_dta, sav = haven::write_sav, rds = saveRDS, parquet = function(d, f) NULL)
kept <- character()
for (package in c("datasets", "MASS")) for (name in data(package = package)$results[, "Item"]) {
  d <- tryCatch(suppressWarnings(get(data(list = name, package = package))), error = function(e) NULL)
  if (!is.data.frame(d) || !all(sapply(d, function(x) is.null(dim(x))))) next
  # Each format gets the table as the CSV has it, under names that all of them allow.
  path <- file.path(folder, paste0(name, ".csv"))
  write.csv(setNames(as.data.frame(d), paste0("v", seq_along(d), "_")), path, row.names = FALSE)
  d <- read.csv(path, stringsAsFactors = TRUE, na.strings = c("NA", "N/A", ""))
  for (at in which(sapply(d, is.factor))) d[[at]] <- factor(trimws(d[[at]]))
  for (form in names(writers)) writers[[form]](d, paste0(path, ".", form))
  kept <- c(kept, path)
}
convert <- "import sys, pyarrow.csv as c, pyarrow.parquet as p\nfor f in sys.argv[1:]: p.write_table(c.read_csv(f, convert_options=c.ConvertOptions(strings_can_be_null=True, null_values=['NA', 'N/A', ''])), f + '.parquet')"
system2("python3", shQuote(c("-c", convert, kept)), env = "LD_LIBRARY_PATH=")
same <- setNames(numeric(length(writers)), names(writers))
for (path in kept) {
  want <- run("matrix", "~ .", path, "--csv")
  for (line in want$said) cat(basename(path), substr(line, 1, 170), "\n")
  for (form in names(writers)) {
    got <- run("matrix", "~ .", paste0(path, ".", form), "--csv")
    is_same <- !is.null(want$table) && setequal(names(got$table), names(want$table)) && length(got$said) == length(want$said) &&
      agree(unlist(got$table[names(want$table)]), unlist(want$table))
    if (!is_same && !is.null(want$table)) cat("DIFFERS", basename(path), form, substr(got$said, 1, 150), "\n")
    same[form] <- same[form] + is_same
  }
}
cat(length(kept), "data sets; the same as their CSV:\n")
print(same)
