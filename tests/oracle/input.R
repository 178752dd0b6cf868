# The files come from input_files.py.
source("../oracle/record.R")
formula <- "cases ~ dose + région + offset(log(`person years`))"
clean <- read.csv("data/form_clean.csv", check.names = FALSE, encoding = "UTF-8")
same_fit <- function(name, frame, args, formula_text = formula) {
  fit <- glm(as.formula(formula_text), poisson, frame)
  record(name, c("-f", "poisson", "--json", args), json = figures(fit)[c("coefficients", "n_obs", "deviance")])
}
for (file in dir("data", "^form_")) same_fit(file, clean, c(formula, file))
for (file in dir("data", "^missing_")) same_fit(file, clean[-7, ], c(formula, file))
same_fit("mangled-name", clean, c("cases ~ dose + région + offset(log(person.years))", "form_clean.csv"))
same_fit("several-files", rbind(clean, clean), c(formula, "form_clean.csv", "form_semicolon.csv"))
same_fit("unused-column-is-ignored", clean, c("cases ~ région", "bad_stray_text.csv"), "cases ~ région")
same_fit("late-types", read.csv("data/late_types.csv.gz"), c("--factor", "g", "y ~ x + g", "late_types.csv.gz"), "y ~ x + g")
codes <- read.csv("data/codes_na_zeros.csv", na.strings = "", colClasses = c(site = "character"))
record("codes", c("-f", "poisson", "--na=", "--json", "y ~ country + factor(site)", "codes_na_zeros.csv"),
       json = figures(glm(y ~ country + site, poisson, codes))[c("n_obs", "rank", "deviance")])
bad <- function(file, ...) refusal(file, c("-f", "poisson", "cases ~ dose", file), c(...))
bad("bad_stray_text.csv", "dose", "<0.1", "line 8")
bad("bad_infinite.csv", "dose", "inf")
bad("bad_ragged.csv", "line 8")
bad("bad_duplicate.csv", "dose")
bad("bad_header_only.csv", "rows")
bad("bad_truncated.csv.gz", "bad_truncated.csv.gz")
refusal("deep-nesting", c(paste0("cases ~ ", strrep("(", 20000), "dose", strrep(")", 20000)), "form_clean.csv"), "limit")
refusal("term-explosion", c(paste("cases ~", paste0("I(dose + ", 1:40, ")", collapse = "*")), "form_clean.csv"), "limit")
warns_too("suspect_data", "codes")
finish("input")
