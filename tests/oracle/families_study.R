# Seeded mixed models of the families beyond the GLM, beside glmmTMB's and clmm's likelihoods and standard errors.
#   Rscript tests/oracle/families_study.R target/release/glmfit [FIRST_SEED LAST_SEED]
suppressMessages({library(glmmTMB); library(jsonlite)})
options(warn = -1, width = 200)
arguments <- commandArgs(TRUE)
seeds <- if (length(arguments) == 3) as.integer(arguments[2]):as.integer(arguments[3]) else 1:245
file <- tempfile(fileext = ".csv")
structures <- c("(1 | g)", "(x | g)", "(1 | g) + (1 | k)", "(1 | g/k)")
share <- function(eta, size) rbeta(length(eta), size * plogis(eta), size * plogis(-eta))
kept <- function(eta) rbinom(length(eta), 1, 0.75)
families <- list(
  negbin = list(nbinom2, function(eta, size) rnbinom(length(eta), size, mu = exp(eta + sample(c(0.5, 2, 6), 1)))),
  "gamma(log)" = list(Gamma("log"), function(eta, size) rgamma(length(eta), size, size / exp(eta + 5))),
  betabinomial = list(betabinomial, function(eta, size) rbinom(length(eta), 20, share(eta, 3 * size))),
  beta = list(beta_family, function(eta, size) pmin(pmax(share(eta, 5 * size), 1e-6), 1 - 1e-6)),
  zip = list(poisson, function(eta, size) kept(eta) * rpois(length(eta), exp(eta + 1))),
  zinb = list(nbinom2, function(eta, size) kept(eta) * rnbinom(length(eta), size, mu = exp(eta + 1.5))),
  ordinal = list(NULL, function(eta, size) findInterval(2 * eta + rlogis(length(eta)), c(-1, 0, 1.2))))

compare <- function(seed) {
  set.seed(seed)
  name <- names(families)[seed %% 7 + 1]
  groups <- sample(8:25, 1)
  n <- groups * sample(c(6, 12, 24), 1)
  d <- data.frame(g = factor(rep(1:groups, length = n)), k = factor(sample(6, n, TRUE)), x = round(rnorm(n), 3))
  eta <- with(d, (0.4 + rnorm(groups, sd = 0.25)[g]) * x + rnorm(groups, sd = 0.5)[g] + rnorm(6, sd = 0.3)[k])
  d$y <- signif(families[[name]][[2]](eta, sample(c(1, 3, 10), 1)), 8)
  write.csv(d, file, row.names = FALSE)
  formula <- paste(switch(name, betabinomial = "cbind(y, 20 - y)", ordinal = "ordered(y)", "y"), "~ x +", structures[seed %% 4 + 1])
  has_zeros <- startsWith(name, "zi")
  ours <- fromJSON(system2(arguments[1], shQuote(c("-f", name, "--json", "--quiet", paste(formula, if (has_zeros) "| 1"), file)), stdout = TRUE))
  if (name == "ordinal") {
    theirs <- ordinal::clmm(as.formula(formula), data = d)
    log_lik <- theirs$logLik
    errors <- tryCatch(sqrt(diag(vcov(theirs)))[c("x", names(theirs$alpha))], error = function(e) NA)
  } else {
    theirs <- glmmTMB(as.formula(formula), d, families[[name]][[1]], ziformula = if (has_zeros) ~1 else ~0)
    log_lik <- -theirs$fit$objective
    errors <- if (theirs$sdr$pdHess) sqrt(diag(theirs$sdr$cov.fixed))[seq_len(nrow(ours$coefficients))] else NA
  }
  data.frame(seed, name, formula, gain = ours$log_lik - log_lik, gap = max(abs(ours$coefficients$std_error / errors - 1)),
             converged = ours$converged, warnings = paste(ours$warnings$code, collapse = " "))
}
all <- do.call(rbind, lapply(seeds, compare))
is_off <- all$gap > 0.02 & all$warnings == ""
print(all[which(all$gain < -1e-4 | is_off | !all$converged), ], row.names = FALSE)
cat(nrow(all), "sets:", sum(all$gain < -1e-4), "have a lower likelihood, and", sum(!all$converged), "did not converge. Of", sum(!is.na(all$gap)), "with errors to compare,",
    sum(is_off, na.rm = TRUE), "are over 2% off without a warning; the largest such gap is", max(all$gap[all$warnings == ""], na.rm = TRUE), "\n")
