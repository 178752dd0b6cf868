# R's printed tables for seeded models whose numbers span many magnitudes. The argument is how many (default 40).
source("../oracle/record.R")
set.seed(21)
models <- list(
  list("mtcars", "I(mpg*%s) ~ I(wt*%s) + I(hp*%s) + factor(cyl)", "gaussian"),
  list("trees", "I(Volume*%s) ~ I(Girth*%s) + I(Height*%s)", "gamma", "log"),
  list("quine", "Days ~ Eth + Age + I((Sex == 'M')*%s)", "poisson"),
  list("quine", "I(Days*%s) ~ Eth*Sex + Lrn", "quasipoisson"),
  list("birthwt", "low ~ I(lwt*%s) + I(age*%s) + smoke + ht", "binomial"),
  list("Insurance", "Claims ~ Group + Age + I(District*%s) + offset(log(Holders))", "poisson"))
for (round in seq_len(as.integer(c(commandArgs(TRUE), 40)[1]))) {
  spec <- models[[1 + round %% length(models)]]
  while (grepl("%s", spec[[2]])) spec[[2]] <- sub("%s", signif(10^runif(1, -2.5, 3.5), 3), spec[[2]])
  m <- do.call(model, spec)
  summary_text_case(paste0("summary-", round), m)
  anova_text_case(paste0("anova-", round), m)
  record(paste0("drop1-", round), command("drop1", m), lines = printed_lines(drop1(m$fit, test = r_test(m$fit, NULL)), "Df +Deviance"))
}
finish("printing")
