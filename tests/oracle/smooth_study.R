# Seeded additive models across families, bases and criteria, beside mgcv's.
#   Rscript tests/oracle/smooth_study.R target/release/glmfit [FIRST_SEED LAST_SEED]
suppressMessages({library(mgcv); library(jsonlite)})
options(warn = -1, width = 250)
arguments <- commandArgs(TRUE)
seeds <- if (length(arguments) == 3) as.integer(arguments[2]):as.integer(arguments[3]) else 1:260
file <- tempfile(fileext = ".csv")
sides <- c("s(x) + s(z)", "s(x, bs = 'cr') + s(z, bs = 'ps') + g", "s(x, bs = 'cc') + z", "s(x, z)", "te(x, z)",
           "s(x) + s(z) + ti(x, z)", "g + s(x, by = g)", "s(x, by = z) + s(site, bs = 're')", "s(x, k = 20) + s(u) + offset(u/4)",
           "te(x, z, bs = c('ps', 'cc'), k = c(6, 4)) + s(u, k = 4, fx = TRUE)", "s(x, bs = 'cr') + s(z, site, bs = 're')",
           "s(x, sp = 0.05) + ti(z, u, bs = 'tp', k = 4)", "g + s(x) + s(x, by = ordered(g), bs = 'ps')")
compound <- function(mean) sapply(rpois(length(mean), 1.5 * sqrt(mean)), function(count) sum(rexp(count))) * sqrt(mean) / 1.5
families <- list(
  list("gaussian", gaussian, function(eta) eta + rnorm(length(eta), sd = 0.6)),
  list("poisson", poisson, function(eta) rpois(length(eta), exp(eta))),
  list("binomial", binomial, function(eta) rbinom(length(eta), 1, plogis(1.5 * (eta - mean(eta))))),
  list("gamma(log)", function() Gamma("log"), function(eta) rgamma(length(eta), 3, 3 / exp(eta))),
  list("negbin", nb, function(eta) rnbinom(length(eta), 2, mu = exp(eta + 1))),
  list("tweedie", tw, function(eta) compound(exp(eta))),
  list("quasipoisson", quasipoisson, function(eta) rnbinom(length(eta), 4, mu = exp(eta + 1))),
  list("binomial(probit)", function() binomial("probit"), function(eta) rbinom(length(eta), 1, pnorm(eta - mean(eta)))),
  list("inverse.gaussian(log)", function() inverse.gaussian("log"), function(eta) rgamma(length(eta), 9, 9 / exp(eta / 2))),
  list("poisson(sqrt)", function() poisson("sqrt"), function(eta) rpois(length(eta), (eta + 4)^2)))

compare <- function(seed) {
  set.seed(seed)
  family <- families[[seed %% length(families) + 1]]
  formula <- paste("y ~", sides[seed %% length(sides) + 1])
  has_shape <- family[[1]] %in% c("negbin", "tweedie")
  method <- sample(c("reml", "reml", "ml", if (!has_shape) "gcv"), 1)
  n <- sample(c(200, 400, 1000), 1)
  # mgcv takes the weights of a Tweedie model for frequencies, and glmfit for precisions.
  is_weighted <- seed %% 3 == 0 && family[[1]] != "tweedie"
  d <- data.frame(x = round(runif(n), 3), z = round(rbeta(n, 2, 2), 4), u = round(rnorm(n), 2), g = factor(sample(letters[1:3], n, TRUE)),
                  site = factor(sample(paste0("s", 1:12), n, TRUE)), w = if (is_weighted) sample(3, n, TRUE) else 1)
  d$y <- signif(family[[3]](with(d, 0.3 + runif(1) * sin(2 * pi * x) + rnorm(1) * (z - 0.5)^2 * 3 + rnorm(1) * x * z + rnorm(12, sd = 0.2)[site])), 8)
  write.csv(d, file, row.names = FALSE)
  fit <- function(...) gam(as.formula(formula), data = d, weights = w, method = c(reml = "REML", ml = "ML", gcv = "GCV.Cp")[[method]], ...)
  theirs <- fit(family = family[[2]]())
  run <- function(...) {
    words <- c(..., "-f", family[[1]], "-w", "w", "--smoothing", method, "--json", "--quiet", formula, file)
    fromJSON(system2(arguments[1], shQuote(words), stdout = TRUE))
  }
  ours <- run("fit")
  got <- run("predict", "--type", "link")$rows
  want <- predict(theirs, se.fit = TRUE)
  gap <- max(abs(got$fit - want$fit) / want$se.fit)
  gain <- NA
  if (gap > 0.1) {
    # mgcv's own criterion, at glmfit's smoothing parameters.
    estimated <- unlist(ours$smooths$sp)
    estimated <- estimated[estimated > 0]
    if (grepl("sp = ", formula)) formula <- sub(", sp = 0.05", "", formula)
    held <- switch(family[[1]], negbin = nb(ours$theta), tweedie = tw(ours$power), family[[2]]())
    gain <- theirs$gcv.ubre[[1]] - fit(family = held, sp = estimated)$gcv.ubre[[1]]
  }
  table <- summary(theirs)$s.table
  data.frame(seed, family = family[[1]], method, n, side = substr(formula, 5, 40), gap, gain, converged = ours$converged,
             se = max(abs(got$std_error / want$se.fit - 1)), edf = max(abs(ours$smooths$edf - table[, 1])),
             p = max(abs(ours$smooths$p_value - table[, 4])), aic = if (is.null(ours$aic)) NA else ours$aic - AIC(theirs),
             iterations = ours$iterations)
}
all <- do.call(rbind, lapply(seeds, compare))
near <- all$gap <= 0.1
print(format(if (length(arguments) == 3) all else all[!near | !all$converged, ], digits = 2), row.names = FALSE)
cat(nrow(all), "sets:", sum(near), "within a tenth of a standard error,", sum(!near & all$gain > 0), "with a better criterion,",
    sum(!near & all$gain <= 0), "with a worse one;", sum(!all$converged), "did not converge\n")
print(sapply(all[near, c("gap", "se", "edf", "p", "aic")], function(x) signif(quantile(abs(x), c(0.5, 0.9, 1), na.rm = TRUE), 2)))
