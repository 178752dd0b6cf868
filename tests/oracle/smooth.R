# Additive models, as mgcv fits them.
source("../oracle/record.R")
suppressMessages(library(mgcv))
smooth_case <- function(name, data, formula, family = "gaussian", r_family = family, method = "reml", flags = NULL, ..., rtol = 2e-3) {
  frame <- load_csv(data)
  settled <- gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-10), mgcv.tol = 1e-12)
  fit <- eval(bquote(gam(as.formula(formula), r_family, frame, method = .(c(reml = "REML", ml = "ML", gcv = "GCV.Cp")[[method]]),
                         control = settled, ..(list(...))), splice = TRUE))
  table <- summary(fit)
  args <- c("-f", family, "--smoothing", method, flags, formula, paste0(data, ".csv"))
  estimates_case(name, args, table$p.coeff, table$se[seq_along(table$p.coeff)], deviance = fit$deviance, edf = sum(fit$edf),
                 dispersion = fit$sig2, adj_r_squared = table$r.sq, rtol = rtol, atol = rtol / 10,
                 smooths = rows(term = rownames(table$s.table), edf = table$edf, ref_df = table$s.table[, 2]))
  # Some rows of the data, and one beyond its range.
  new <- frame[c(round(seq(1, nrow(frame), length.out = 7)), 1), ]
  new[8, ] <- lapply(frame, function(column) if (is.numeric(column)) 1.1 * max(column) else column[1])
  export(paste0(data, "_beyond"), frame = new)
  got <- predict(fit, new, se.fit = TRUE)
  figure_case(paste0(name, "-predict"), c("predict", "--new", paste0(data, "_beyond.csv"), "--type", "link", args),
              rows = rows(fit = c(got$fit), std_error = c(got$se.fit)), rtol = rtol, atol = rtol)
  invisible(list(fit = fit, args = args))
}
crash <- smooth_case("thin-plate", "mcycle", "accel ~ s(times)")
smooth_case("cubic", "mcycle", "accel ~ s(times, bs = 'cr', k = 15)")
by_gcv <- smooth_case("gcv", "mcycle", "accel ~ s(times, k = 20)", method = "gcv")
smooth_case("ml", "mcycle", "accel ~ 0 + s(times, bs = 'ps', k = 12)", method = "ml")
smooth_case("known-dispersion", "mcycle", "accel ~ s(times)", flags = c("--dispersion", "900"), scale = 900)
spine <- smooth_case("binomial", "kyphosis", "I(Kyphosis == 'present') ~ s(Age) + s(Start) + Number", "binomial")
smooth_case("ubre", "kyphosis", "I(Kyphosis == 'present') ~ s(Age) + Start", "binomial(probit)", binomial("probit"), "gcv")
smooth_case("gamma", "trees", "Volume ~ s(Height) + s(Girth)", "gamma(log)", Gamma("log"))
smooth_case("surface", "seasons", "log(y + 1) ~ s(x, z)")
smooth_case("weights", "seasons", "log(y + 1) ~ s(day, bs = 'cr') + g", flags = c("-w", "t"), weights = quote(t))
counted <- function(name, side, ...) smooth_case(name, "seasons", paste("y ~", side, "+ offset(log(t))"), ...)
counted("cyclic", "s(day, bs = 'cc') + s(x, bs = 'ps')", "poisson")
sites <- counted("by-factor", "g + s(x, by = g) + s(site, bs = 're')", "quasipoisson")
counted("by-ordered", "g + s(x) + s(x, by = ordered(g))", "poisson")
counted("by-number", "s(day, by = z) + s(x, site, bs = 're')", "poisson", method = "ml")
counted("tensor", "te(x, z)", "poisson")
counted("tensor-of-three", "te(x, z, day, bs = c('tp', 'ps', 'cc'), k = c(3, 4, 4))", "poisson")
counted("interaction", "s(x) + s(z) + ti(x, z)", "poisson")
counted("fixed", "s(day, k = 6, fx = TRUE) + s(x)", "poisson")
counted("negbin", "s(day) + s(x)", "negbin", nb())
counted("negbin-known", "s(day) + s(x)", "negbin(3)", negbin(3))
counted("tweedie-known", "s(day)", "tweedie(1.4)", Tweedie(1.4, power(0)))
smooth_case("tweedie", "seasons", "I(y*(x + 0.5)) ~ s(day) + s(x)", "tweedie", tw())
for (side in c("s(x, sp = 0.3)", "s(x, bs = 'cr', sp = 40)", "s(day, bs = 'cc', sp = 900)", "s(x, bs = 'ps', sp = 5)", "s(x, z, sp = 0.2)",
               "te(x, z, sp = c(2, 30))", "ti(x, z, bs = 'tp', sp = c(2, 30))", "s(site, bs = 're', sp = 100)"))
  counted(side, side, "poisson", rtol = 1e-5)

# The tests. At a fraction of a degree of freedom mgcv's statistic depends on a sign, and its p-value does not.
figure_case("tests", spine$args, smooths = rows(p_value = summary(spine$fit)$s.pv), rtol = 5e-3)
figure_case("aic", by_gcv$args, aic = AIC(by_gcv$fit))
figure_case("test-of-random-effects", sites$args, smooths = list(any_row, any_row, list(statistic = summary(sites$fit)$s.table[3, 3])), rtol = 1e-3)
figure_case("explained", crash$args, deviance_explained = summary(crash$fit)$dev.expl, log_lik = logLik(crash$fit)[[1]],
            smooths = list(list(sp = I(crash$fit$sp[[1]]))), rtol = 1e-3)
figure_case("residuals", c("residuals", spine$args), rtol = 2e-3, atol = 1e-4,
            rows = rows(deviance = residuals(spine$fit), pearson = residuals(spine$fit, "pearson"), hat = influence(spine$fit)))
seasons <- load_csv("seasons")
sides <- c("y ~ x + day", "y ~ x + s(day)", "y ~ s(x) + s(day)")
table <- do.call(anova, c(lapply(sides, function(side) gam(as.formula(side), poisson, seasons, method = "GCV.Cp")), test = "Chisq"))
figure_case("anova", c("anova", "-f", "poisson", "--smoothing", "gcv", sides, "seasons.csv"), rtol = 2e-3,
            rows = rows(df = table$Df, deviance = table$Deviance, df_residual = table$`Resid. Df`, p_value = table$`Pr(>Chi)`))
fit <- gam(y ~ g + s(x, by = g) + s(day), poisson, seasons, method = "REML")
args <- c("-f", "poisson", "y ~ g + s(x, by = g) + s(day)", "seasons.csv")
means <- summary(emmeans::emmeans(fit, "g", type = "response", data = seasons))
figure_case("means", c("means", "--of", "g", args), rows = rows(estimate = means[[2]], std_error = means$SE), rtol = 1e-3)
average <- function(change) mean(predict(fit, do.call(transform, c(list(seasons), change)), type = "response"))
slope <- function(name) (average(setNames(list(seasons[[name]] + 1e-5), name)) - average(setNames(list(seasons[[name]] - 1e-5), name))) / 2e-5
figure_case("effects", c("effects", args), rows = rows(estimate = c(average(list(g = "b")) - average(list(g = "a")), slope("x"), slope("day"))), rtol = 1e-3)

warning_case("a term within a smooth", c("y ~ x + s(x)", "seasons.csv"), "aliased")
warning_case("random effects of a number", c("y ~ s(t, bs = 're')", "seasons.csv"), "suspect_data")
warning_case("a smooth that separates", c("-f", "binomial", "I(abs(x - 0.5) > 0.2) ~ s(x)", "seasons.csv"), "boundary")
refused <- list("s(x, bs = 'ad')" = "ad", "s(x, m = 1)" = "`m`", "s(x, k = 2)" = "3 or more", "s(t)" = "distinct", "s(g)" = "factor",
                "s(x):g" = "crossed", "log(s(x))" = "no value", "s(x, z, day)" = "te()", "s(x, 5)" = "k = 5", "te(x, z, k = c(3, 4, 5))" = "3 values",
                "s(x) + (1 | site)" = "re", "s(x) | site" = "absorbed", "s(x, I(2*x))" = "line", "s(x, fx = TRUE, sp = 1)" = "fx")
for (side in names(refused)) refusal(side, c(paste("y ~", side), "seasons.csv"), refused[[side]])
for (verb in c("anova", "drop1", "step", "penalized")) refusal(verb, c(verb, "y ~ g + s(x)", "seasons.csv"), "smooths")
refusal("zip", c("-f", "zip", "y ~ s(x)", "seasons.csv"), "zip")
for (flag in c("--vcov=hc1", "--cluster=site", "--firth", "--start=0"))
  refusal(flag, c("-f", "poisson", flag, "y ~ s(x)", "seasons.csv"), "smooths", exit = 2)
refusal("gcv for theta", c("-f", "negbin", "--smoothing", "gcv", "y ~ s(x)", "seasons.csv"), "theta", exit = 2)
refusal("nothing to smooth", c("--smoothing", "ml", "y ~ x", "seasons.csv"), "no smooths", exit = 2)
finish("smooth")
