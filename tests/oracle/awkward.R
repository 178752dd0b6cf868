# Fits seeded small awkward data sets with R and with glmfit, and judges glmfit against R, a linear program
# and a general optimiser. docs/warnings.md gives the result.
#   Rscript tests/oracle/awkward.R target/release/glmfit [SETS]
suppressMessages({library(jsonlite); library(lpSolve)})
options(warn = -1, width = 200)
arguments <- commandArgs(TRUE)
sets <- as.integer(c(arguments[-1], 2400)[1])
kinds <- strsplit(c("binomial logit", "binomial log", "binomial identity", "binomial probit", "binomial cloglog", "poisson log",
                    "poisson identity", "poisson sqrt", "Gamma inverse", "Gamma identity", "Gamma log", "inverse.gaussian 1/mu^2",
                    "inverse.gaussian inverse", "inverse.gaussian identity", "inverse.gaussian log"), " ")

simulate <- function(family) {
  n <- sample(8:40, 1)
  d <- data.frame(x = round(if (runif(1) < 0.5) rnorm(n) else rexp(n)^2, 2), z = round(runif(n, 0, 10), 1),
                  g = sample(c("a", "b", sample(letters[1:4], n - 2, TRUE, c(6, 3, 1, 0.5)))))
  if (runif(1) < 0.2) d$x[1] <- d$x[1] * 30
  eta <- pmin(pmax(rnorm(1) + rnorm(1, 0, 1.2) * d$x + rnorm(4)[match(d$g, letters)], -6), 5)
  d$y <- switch(family, binomial = rbinom(n, 1, plogis(eta)), poisson = rpois(n, exp(eta)),
                signif(pmax(rgamma(n, sample(c(0.4, 1, 5), 1)) * exp(eta), 1e-4), 4))
  if (family != "binomial" && runif(1) < 0.2) d$y[2] <- 20 * d$y[2] + 1
  d
}

# Separation: some direction moves rows only towards an end of the range that the link reaches at infinity.
is_separated <- function(x, y, family, link) {
  falls <- link %in% c("logit", "probit", "cloglog", "log") & family %in% c("binomial", "poisson") & y == 0
  side <- (link %in% c("logit", "probit", "cloglog") & y == 1) - falls
  a <- cbind(x, -x) * ifelse(side == 0, 1, side)
  gain <- colSums(a[side != 0, , drop = FALSE])
  lp("max", gain, rbind(a, diag(ncol(a))), c(ifelse(side == 0, "=", ">="), rep("<=", ncol(a))), rep(0:1, dim(a)))$objval > 1e-7
}

judge <- function(seed) {
  set.seed(seed)
  kind <- kinds[[1 + seed %% length(kinds)]]
  d <- simulate(kind[1])
  formula <- sample(c("y ~ x", "y ~ x + g", "y ~ x + z + g", "y ~ x + z"), 1)
  family <- do.call(kind[1], list(kind[2]))
  file <- file.path(Sys.getenv("KEEP", tempdir()), paste0(seed, ".csv"))
  write.csv(d, file, row.names = FALSE)
  theirs <- tryCatch(glm(as.formula(formula), family, d), error = function(e) NULL)
  printed <- system2(arguments[1], shQuote(c("-q", "--json", "-f", kind[1], "-l", kind[2], formula, file)), stdout = TRUE)
  ours <- if (length(printed)) parse_json(paste(printed, collapse = ""), simplifyVector = TRUE) else list(converged = FALSE, deviance = Inf)
  x <- model.matrix(as.formula(formula), d)
  # Nelder-Mead from glmfit's estimates looks for a lower deviance that it may have stopped short of.
  deviance_at <- function(beta, eta = c(x %*% beta), mu = family$linkinv(eta))
    if (family$valideta(eta) && family$validmu(mu) && all(mu > 0)) min(sum(family$dev.resids(d$y, mu, rep(1, nrow(d)))), 1e300, na.rm = TRUE) else 1e300
  start <- replace(ours$coefficients$estimate, is.na(ours$coefficients$estimate), 0)
  polished <- if (length(start)) optim(start, deviance_at, control = list(parscale = abs(start) / 100 + 1e-8, reltol = 1e-12))$value else 0
  slack <- 1e-6 * (0.1 + ours$deviance)
  separated <- is_separated(x, d$y, kind[1], kind[2])
  data.frame(seed, formula, model = paste(kind, collapse = " "), separated, boundary = "boundary" %in% ours$warnings$code,
             r_error = is.null(theirs), r_unconverged = isFALSE(theirs$converged),
             r_short = isTRUE(theirs$converged & theirs$deviance > ours$deviance + 1e3 * slack),
             unconverged = !ours$converged, above_r = isTRUE(ours$deviance > theirs$deviance + slack), improvable = polished < ours$deviance - slack,
             wrong_verdict = separated != "separation" %in% ours$warnings$code)
}

results <- do.call(rbind, parallel::mclapply(seq_len(sets), judge, mc.cores = parallel::detectCores()))
counts <- rowsum(cbind(sets = 1, results[-(1:3)] + 0), results$model)
print(rbind(counts, all = colSums(counts)))
faults <- subset(results, unconverged | above_r | improvable | wrong_verdict)
if (nrow(faults)) print(faults, row.names = FALSE)
quit(status = as.integer(nrow(faults) > 0))
