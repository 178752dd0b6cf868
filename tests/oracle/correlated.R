# Random effects beyond the GLM, estimating equations, a known covariance, and the grouped lasso.
source("../oracle/record.R")
library(geepack)
mixed_tmb <- function(name, data, formula, family, r_family, ..., r_formula = formula, figure = NULL) {
  fit <- glmmTMB::glmmTMB(as.formula(r_formula), load_csv(data), r_family, ...)
  stopifnot(fit$sdr$pdHess)
  beta <- glmmTMB::fixef(fit)
  estimate <- c(beta$cond, beta$zi)
  estimates_case(name, c("-f", family, formula, paste0(data, ".csv")), estimate, sqrt(diag(fit$sdr$cov.fixed))[seq_along(estimate)],
                 log_lik = as.numeric(logLik(fit)), aic = AIC(fit), rtol = 2e-3, atol = 2e-4)
  if (!is.null(figure)) recorded[[length(recorded)]]$json[[figure]] <<- sigma(fit)
  invisible(fit)
}
sites <- "count ~ mined + spp + (1 | site)"
counts <- mixed_tmb("negbin", "Salamanders", sites, "negbin", glmmTMB::nbinom2, figure = "theta")
mixed_tmb("zip", "Salamanders", "count ~ mined + cover + (1 | site) | 1", "zip", poisson, ziformula = ~1, r_formula = "count ~ mined + cover + (1 | site)")
mixed_tmb("zinb", "Salamanders", paste(sites, "| mined"), "zinb", glmmTMB::nbinom2, ziformula = ~mined, r_formula = sites, figure = "theta")
mixed_tmb("gamma", "sleepstudy", "Reaction ~ Days + (Days | Subject)", "gamma(log)", Gamma("log"))
mixed_tmb("beta", "sleepstudy", "I(Reaction/500) ~ Days + (1 | Subject)", "beta", glmmTMB::beta_family, figure = "precision")
mixed_tmb("betabinomial", "cbpp", "cbind(incidence, size - incidence) ~ period + (1 | herd)", "betabinomial", glmmTMB::betabinomial)
# glmmTMB puts its standard deviation at 7e-5.
warns_too("singular_fit", "betabinomial")
set.seed(2)
singles <- data.frame(id = 1:120, x = round(rnorm(120), 2))
singles$y <- signif(rgamma(120, 3, 3 / exp(0.5 + 0.4 * singles$x + rnorm(120, sd = 0.7))), 4)
export("singles", frame = singles)
# Its highest likelihood is the lognormal one, at an infinite shape. glmmTMB stops on a lesser peak.
lognormal <- lm(log(y) ~ x, singles)
figure_case("one row in a group", c("-f", "gamma(log)", "y ~ x + (1 | id)", "singles.csv"), coefficients = rows(estimate = unname(coef(lognormal))),
            log_lik = logLik(lognormal)[[1]] - sum(log(singles$y)))
warns_too("boundary", "one row in a group")
wines <- transform(load_csv("wine"), judge = factor(judge))
for (link in c("logit", "probit")) {
  wine <- ordinal::clmm(ordered(rating) ~ temp + contact + (1 | judge), data = wines, link = link)
  order <- c(names(wine$beta), names(wine$alpha))
  estimates_case(paste("ordinal", link), c("-f", "ordinal", "--link", link, "rating ~ temp + contact + (1 | judge)", "wine.csv"), coef(wine)[order],
                 sqrt(diag(vcov(wine)))[order], log_lik = wine$logLik, rtol = 2e-3, atol = 2e-4)
}
sleep <- load_csv("sleepstudy")
gammas <- lapply(c(Reaction ~ Days, Reaction ~ Days + (1 | Subject)), glmmTMB::glmmTMB, sleep, Gamma("log"))
figure_case("a variance against none", c("anova", "-f", "gamma(log)", "Reaction ~ Days", ". ~ . + (1 | Subject)", "sleepstudy.csv"),
            rows = rows(residual_deviance = -2 * sapply(gammas, logLik)), rtol = 1e-7)
means <- summary(emmeans::emmeans(counts, "mined", type = "response", data = load_csv("Salamanders")))
figure_case("means", c("means", "-f", "negbin", sites, "Salamanders.csv", "--of", "mined"), rows = rows(estimate = means[[2]], std_error = means$SE), rtol = 2e-3)
at <- function(level) mean(predict(counts, transform(load_csv("Salamanders"), mined = factor(level, c("no", "yes"))), type = "response"))
figure_case("effects", c("effects", "-f", "negbin", sites, "Salamanders.csv"), rtol = 2e-3,
            rows = c(list(list(estimate = at("yes") - at("no"))), rep(list(any_row), 6)))
profiled <- function(name, family, formula, data, limits) {
  figure_case(name, c("confint", "-f", family, formula, data), rows = rows(conf_low = limits[, 1], conf_high = limits[, 2]), rtol = 2e-3, atol = 2e-3)
}
slopes <- "Reaction ~ Days + (Days | Subject)"
profiled("profile of a linear model", "gaussian", slopes, "sleepstudy.csv", confint(lme4::lmer(slopes, sleep, REML = FALSE), "beta_", quiet = TRUE))
mined <- glmmTMB::glmmTMB(count ~ mined + (1 | site), load_csv("Salamanders"), glmmTMB::nbinom2)
profiled("profile of negbin", "negbin", "count ~ mined + (1 | site)", "Salamanders.csv", confint(mined, 1:2, method = "uniroot"))
for (case in list(list("sleepstudy", slopes, TRUE), list("sleepstudy", slopes, FALSE), list("firm_years", "y ~ x + (1 | firm) + (1 | year)", TRUE))) {
  table <- coef(summary(lmerTest::lmer(as.formula(case[[2]]), load_csv(case[[1]]), REML = case[[3]])))
  figure_case(paste("satterthwaite", case[[1]], case[[3]]), c(if (case[[3]]) "--reml", "--df", "satterthwaite", case[[2]], paste0(case[[1]], ".csv")),
              rtol = 2e-3, coefficients = rows(estimate = table[, 1], std_error = table[, 2], df = table[, 3], p_value = table[, 5]))
}
later <- lmerTest::lmer(Reaction ~ Days + (Days | Subject), sleep)
means <- summary(emmeans::emmeans(later, "Days", at = list(Days = c(0, 9)), lmer.df = "satterthwaite"))
figure_case("satterthwaite means", c("means", "--reml", "--df", "satterthwaite", slopes, "sleepstudy.csv", "--at", "Days=0,9"), rtol = 2e-3,
            rows = rows(df = means$df, conf_low = means$lower.CL))

gee <- function(frame, formula, family, correlation, ...) {
  do.call(geepack::geeglm, list(as.formula(formula), family, frame, id = factor(frame$id), corstr = correlation, control = geepack::geese.control(1e-11, 200), ...))
}
gee_case <- function(name, data, frame, formula, family, correlation, flags = NULL, ..., r_family = get(family)) {
  fit <- gee(frame, formula, r_family, correlation, ...)
  estimates_case(name, c("-f", family, "--cluster", "id", "--correlation", correlation, flags, formula, paste0(data, ".csv")),
                 coef(fit), sqrt(diag(vcov(fit))), dispersion = fit$geese$gamma[[1]], rtol = 1e-5, atol = 1e-7)
  if (length(fit$geese$alpha) == 1) recorded[[length(recorded)]]$json$correlation <<- fit$geese$alpha[[1]]
}
ohio <- load_csv("ohio")
for (correlation in c("independence", "exchangeable", "ar1", "unstructured"))
  gee_case(paste("ohio", correlation), "ohio", ohio, "resp ~ age*smoke", "binomial", correlation)
# Unequal clusters with gaps, in no order. geepack gets them sorted.
set.seed(1)
visits <- transform(expand.grid(visit = 1:5, id = 1:60), x = round(rnorm(300), 2), w = sample(3, 300, TRUE))
visits$y <- rpois(300, exp(1 + 0.3 * visits$x + rnorm(60, sd = 0.4)[visits$id]))
visits <- visits[visits$visit < 4 | visits$id %% 3 > 0, ]
export("visits", frame = visits[sample(nrow(visits)), ])
timed <- c("--time", "visit")
gee_case("unequal", "visits", visits, "y ~ x + offset(visit/10)", "poisson", "exchangeable", c("-w", "w"), weights = visits$w)
gee_case("unsorted", "visits", visits, "y ~ x", "gaussian", "unstructured", timed, waves = visits$visit)
kept <- visits[visits$x > -1, ]
gee_case("gaps", "visits", kept, "I(y + 1) ~ x", "gamma", "ar1", c(timed, "--subset", "x > -1"), waves = kept$visit, r_family = Gamma)
wheeze <- geepack::geeglm(resp ~ age + smoke, binomial, ohio, id = id, corstr = "exchangeable", control = geepack::geese.control(1e-11, 200))
args <- c("-f", "binomial", "--cluster", "id", "--correlation", "exchangeable", "resp ~ age + smoke", "ohio.csv")
figure_case("qic", args, qic = geepack::QIC(wheeze)[["QIC"]], rtol = 1e-7)
figure_case("anova", c("anova", args), rows = rows(statistic = c(NA, anova(wheeze)$X2)))
means <- summary(emmeans::emmeans(wheeze, "smoke", type = "response", vcov.method = "vbeta", data = ohio))
figure_case("gee means", c("means", "--of", "smoke", args), rows = rows(estimate = means[[2]], std_error = means$SE))
refusal("repeated times", c("--cluster", "id", "--correlation", "ar1", "--time", "w", "y ~ x", "visits.csv"), "two rows")
refusal("idle times", c("--cluster", "id", "--correlation", "exchangeable", timed, "y ~ x", "visits.csv"), "--time", exit = 2)
refusal("separated gee", c("-f", "poisson", "--cluster", "id", "--correlation", "exchangeable", "I(y*(w > 1)) ~ factor(w)", "visits.csv"), "separation")
refusal("gee of zip", c("-f", "zip", "--cluster", "id", "--correlation", "ar1", "y ~ x", "visits.csv"), "GLM")
refusal("random zeros", c("-f", "zip", "y ~ x | (1 | id)", "visits.csv"), "first part")

trees <- load_csv("trees")
covariance <- 0.6^abs(outer(1:31, 1:31, "-"))
write.table(covariance, "data/trees_covariance.csv", sep = ",", row.names = FALSE, col.names = FALSE)
for (rule in c("Height > 0", "Height > 70")) {
  used <- eval(str2lang(rule), trees)
  whiten <- function(x) backsolve(chol(covariance[used, used]), x, transpose = TRUE)
  x <- whiten(model.matrix(~ Girth + Height, trees[used, ]))
  fit <- lm(whiten(trees$Volume[used]) ~ 0 + x[, 1] + x[, 2] + x[, 3])
  args <- c("--covariance", "trees_covariance.csv", "--subset", rule, "Volume ~ Girth + Height", "trees.csv")
  table <- coef(summary(fit))
  figure_case(paste("known covariance", rule), args, coefficients = rows(estimate = table[, 1], std_error = table[, 2], p_value = table[, 4]),
              log_lik = logLik(fit)[[1]] - determinant(covariance[used, used])$modulus[[1]] / 2, rtol = 1e-8, atol = 1e-10)
  figure_case(paste("its anova", rule), c("anova", args), rows = rows(statistic = c(NA, anova(fit)$`F value`[2:3])), rtol = 1e-8)
}
finish("correlated")
