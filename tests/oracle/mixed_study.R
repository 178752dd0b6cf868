# Seeded mixed models with typical counts from 3 to 1e7, beside glmmTMB's standard errors and lme4's likelihood.
#   Rscript tests/oracle/mixed_study.R target/release/glmfit [FIRST_SEED LAST_SEED]
suppressMessages({library(lme4); library(glmmTMB); library(jsonlite)})
options(warn = -1)
arguments <- commandArgs(TRUE)
seeds <- if (length(arguments) == 3) as.integer(arguments[2]):as.integer(arguments[3]) else 1:320
file <- tempfile(fileext = ".csv")
structures <- c("(1 | g)", "(x | g)", "(1 | g) + (1 | k)", "(x || g)", "(1 | g/k)")

simulate_set <- function(seed) {
  set.seed(seed)
  typical <- c(3, 10, 100, 1e3, 1e4, 1e5, 1e6, 1e7)[seed %% 8 + 1]
  random <- structures[seed %% 5 + 1]
  groups <- sample(6:25, 1)
  g <- rep(seq_len(groups), sample(3:12, groups, TRUE))
  d <- data.frame(g, k = sample(5, length(g), TRUE), x = round(rnorm(length(g)), 3), arm = g %% 2)
  spread <- function() sample(c(0, 0.02, 0.2, 0.5, 1), 1, prob = c(1, 1, 3, 3, 2))
  eta <- 0.2 * d$x - 0.3 * d$arm + rnorm(groups, 0, spread())[g] + switch(random,
    "(1 | g)" = 0,
    "(1 | g) + (1 | k)" = rnorm(5, 0, spread())[d$k],
    "(1 | g/k)" = rnorm(5 * groups, 0, spread() / 2)[5 * (g - 1) + d$k],
    rnorm(groups, 0, spread() / 2)[g] * d$x)
  is_binomial <- seed %% 3 == 0
  d$n <- 3 * typical
  d$y <- if (is_binomial) rbinom(nrow(d), d$n, plogis(eta - 0.7)) else rpois(nrow(d), typical * exp(eta))
  list(data = d, typical = typical, family = if (is_binomial) "binomial" else "poisson",
       formula = paste(if (is_binomial) "cbind(y, n - y)" else "y", "~ x + arm +", random))
}

compare <- function(seed) {
  set <- simulate_set(seed)
  write.csv(set$data, file, row.names = FALSE)
  ours <- fromJSON(system2(arguments[1], c("-q --json -f", set$family, shQuote(set$formula), file), stdout = TRUE))
  quietly <- function(fit) tryCatch(suppressMessages(fit), error = function(e) NULL)
  tmb <- quietly(glmmTMB(as.formula(set$formula), set$data, get(set$family)))
  # lme4's inner iteration cannot reach the tighter tolerance when the counts are large.
  mer <- NULL
  for (tolerance in c(1e-12, 1e-7)) {
    if (is.null(mer)) mer <- quietly(glmer(as.formula(set$formula), set$data, get(set$family), control = glmerControl(tolPwrss = tolerance)))
  }
  is_sound <- !is.null(tmb) && isTRUE(tmb$sdr$pdHess)
  codes <- if (length(ours$warnings)) ours$warnings$code else character()
  data.frame(seed, typical = set$typical, converged = ours$converged, warnings = paste(codes, collapse = " "),
             error_gap = if (is_sound) max(abs(ours$coefficients$std_error / sqrt(diag(tmb$sdr$cov.fixed))[1:3] - 1)) else NA,
             over_tmb = if (is.null(tmb)) NA else ours$log_lik + tmb$fit$objective,
             over_lme4 = if (is.null(mer)) NA else ours$log_lik - as.numeric(logLik(mer)))
}

results <- do.call(rbind, lapply(seeds, compare))
is_off <- with(results, error_gap > 0.02 & warnings == "")
is_below <- with(results, pmin(over_lme4, over_tmb, na.rm = TRUE) < -1e-4)
print(results[which(is_off | is_below | !results$converged), ], row.names = FALSE)
cat(nrow(results), "models;", sum(!results$converged), "not converged;", sum(results$warnings != ""), "with a warning\n")
cat(sum(!is.na(results$error_gap)), "have errors from glmmTMB;", sum(is_off, na.rm = TRUE), "differ by over 2% without a warning;",
    "the largest gap without one is", signif(max(results$error_gap[results$warnings == ""], na.rm = TRUE), 2), "\n")
cat(sum(!is.na(results$over_lme4)), "have a likelihood from lme4;", sum(results$over_lme4 < -1e-4, na.rm = TRUE), "lie below it, and",
    sum(results$over_tmb < -1e-4, na.rm = TRUE), "below glmmTMB's\n")
