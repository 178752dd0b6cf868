# Fits on which R errs, stalls or stays silent. The inputs are invented; the faults are ones users report.
source("../oracle/record.R")
optimum_case("needs-a-start", "logbin_start", "y ~ x + g", "binomial", "log", c(-1.6, 0.12, 0.27))
optimum_case("false-convergence", "logit_false_convergence", "cbind(s, f) ~ x", "binomial", "logit", c(2.7, -0.15))
optimum_case("overshoot", "gamma_log_overshoot", "y ~ x", "gamma", "log", c(8.3, -1.2))
estimates_case("scoring-cycles", c("-f", "poisson(identity)", "y ~ x", "poisson_identity_cycle.csv"),
               c(`(Intercept)` = 0.3435025073, x = 0.4957216309), c(0.34405053, 0.08093931), converged = TRUE)
record("refits-find-their-start", c("confint", "-f", "binomial(log)", "--json", "y ~ x + g", "logbin_start.csv"),
       json = list(rows = rows(estimate = c(-1.578462449, 0.1153029019, 0.265684523))), rtol = 1e-3)
record("iteration-limit", c("-f", "binomial", "--max-iter", "2", "--json", "Kyphosis ~ Age + Start", "kyphosis.csv"),
       exit = 3, warns = "not_converged", json = list(converged = FALSE))

separation_case <- function(name, m, infinite) {
  record(name, command(NULL, m, "--json"), infinite = infinite, rtol = 1e-4, atol = 1e-5, json = list(deviance = m$fit$deviance))
}
tumours <- model("endometrial", "HG ~ NV + PI + EH", "binomial")
separation_case("separation-endometrial", tumours, "NV")
separation_case("separation-level", model("quasi_separation", "y ~ g + x", "binomial"), "gc")
separation_case("separation-counts", model("quasi_separation", "count ~ g + x", "poisson"), "gc")
separation_case("separation-complete", model("mtcars", "I(wt > 3) ~ wt", "binomial"), c("(Intercept)", "wt"))
export("steep", frame = data.frame(x = c(-400, -3, -2, -1, 0, 1, 2, 3, 400), y = c(0, 0, 0, 1, 0, 1, 1, 1, 1)))
fit_case("extreme-but-finite", model("steep", "y ~ x", "binomial", tight = TRUE), warns = character())
record("strict", command(NULL, tumours, "--strict"), exit = 3, stderr = "NV")
firth_case("firth-binomial", tumours)
firth_case("firth-poisson", model("quasi_separation", "count ~ g + x", "poisson"))

record("near-collinear-kept", c("-f", "poisson", "--json", "y ~ year + I(year^2) + I(year^3)", "rank_year_cubic.csv"),
       json = list(rank = 4, deviance = model("rank_year_cubic", "y ~ poly(year, 3)", "poisson")$fit$deviance))
record("alias-found", c("-f", "poisson", "--json", "y ~ start + end + dur", "alias_missed.csv"), warns = "aliased", rtol = 1e-4,
       json = list(coefficients = rows(estimate = c(1.47490237, -0.117128374, 0.117127862, NA)), df_residual = 17))
record("zero-weight-aic", c("-w", "w", "--json", "y ~ x", "zero_weights.csv"), json = list(aic = 33.15333862, bic = 33.74501235))
record("not-estimable", c("predict", "-f", "poisson", "--new", "empty_cell_new.csv", "--json", "y ~ a*b", "empty_cell.csv"),
       json = list(rows = rows(fit = c(18, NA))))
for (term in c("I(scale(x))", "I(x - mean(x))"))
  record(paste("learned", term), c("predict", "-f", "poisson", "--new", "predict_state_new.csv", "--json", paste("y ~ g +", term), "predict_state.csv"),
         json = list(rows = rows(fit = c(5.657645279, 11.05451762, NA, 10.55338109))))
common <- lapply(c("y ~ x", "y ~ x + z"), function(f) model("nested_missing", f, "poisson", subset = "!is.na(z)")$fit)
record("common-rows", c("anova", "-f", "poisson", "--json", "y ~ x", "y ~ x + z", "nested_missing.csv"),
       json = list(n_obs = 25, rows = rows(residual_deviance = sapply(common, deviance))))
warns_too("separation", "separation-endometrial", "separation-level", "separation-counts", "separation-complete")
warns_too("aliased", "not-estimable")
finish("hard")
