# Inference, families, mixed models and penalties beyond the other areas.
source("../oracle/record.R")
expect_rows <- function(name, args, ..., rtol = 1e-4, atol = 1e-7) record(name, c(args, "--json"), json = list(rows = rows(...)), rtol = rtol, atol = atol)
delta <- function(fit, f, covariance = vcov(fit), at = coef(fit)) {
  slopes <- numDeriv::jacobian(f, at)
  list(estimate = f(at), std_error = sqrt(diag(slopes %*% covariance %*% t(slopes))))
}
births <- model("birthwt", "low ~ log(lwt) + factor(race)*smoke + poly(age, 2)", "binomial", tight = TRUE)
data <- load_csv("birthwt")
design_at <- function(..., frame = data) {
  terms <- delete.response(terms(births$fit))
  model.matrix(terms, model.frame(terms, modifyList(frame, lapply(list(...), rep_len, nrow(frame))), xlev = births$fit$xlevels))
}
average <- function(beta, ...) mean(plogis(design_at(...) %*% beta))
slope <- function(beta, name, h = 1e-3) diff(sapply(c(-h, h), function(by) do.call(average, c(list(beta), setNames(list(data[[name]] + by), name))))) / (2 * h)
effects <- function(beta) c(slope(beta, "lwt"), average(beta, race = 2) - average(beta, race = 1),
                            average(beta, race = 3) - average(beta, race = 1), slope(beta, "smoke"), slope(beta, "age"))
do.call(expect_rows, c(list("effects", command("effects", births), term = c("lwt", "race", "race", "smoke", "age")), delta(births$fit, effects)))
clustered <- sandwich::vcovCL(births$fit, data$age)
do.call(expect_rows, c(list("effects-clustered", command("effects", births, "--cluster", "age")), delta(births$fit, effects, clustered)))
means <- transform(data, lwt = mean(lwt), smoke = mean(smoke), age = mean(age))
difference <- function(beta, name, ends = quantile(data[[name]], c(0.25, 0.75))) {
  diff(sapply(unname(ends), function(end) plogis(sum(colMeans(do.call(design_at, c(setNames(list(end), name), list(frame = means)))) * beta))))
}
differences <- function(beta) c(difference(beta, "lwt"), difference(beta, "race", 1:2), difference(beta, "race", c(1, 3)), difference(beta, "smoke"), difference(beta, "age"))
do.call(expect_rows, c(list("first-differences", command("effects", births, "--first-difference")), delta(births$fit, differences)))

rownames(clustered) <- colnames(clustered) <- names(coef(births$fit))
joint <- car::linearHypothesis(births$fit, c("smoke = 0", "log(lwt) = -1"), vcov. = clustered)
record("test-clustered", command("test", births, "--cluster", "age", "-H", "smoke = 0", "-H", "log(lwt) = -1", "--json"),
       json = list(joint = list(statistic = joint$Chisq[2], df = 2, p_value = joint$`Pr(>Chisq)`[2])), rtol = 1e-4)
record("vcov-clustered", command("vcov", births, "--cluster", "age", "--json"), json = list(values = unname(clustered)), rtol = 1e-4)
expect_rows("predict-clustered", command("predict", births, "--cluster", "age", "--type", "link"),
            std_error = sqrt(rowSums((design_at() %*% clustered) * design_at())))
robust_case("cluster-hc1", births, c("--cluster", "age", "--vcov", "hc1"), sandwich::vcovCL(births$fit, data$age, type = "HC1"))
wald <- car::Anova(births$fit, test.statistic = "Wald")
expect_rows("wald-type2", command("anova", births, "--type", "2", "--test", "wald"), df = wald$Df, statistic = wald$Chisq, p_value = wald[[3]])
smaller <- model("birthwt", "low ~ log(lwt) + smoke", "binomial", tight = TRUE)
expect_rows("wald-models", c("anova", births$flags, "--test", "wald", smaller$formula, births$formula, births$file),
            statistic = lmtest::waldtest(smaller$fit, births$fit, test = "Chisq")$Chisq)
for (test in c("Rao", "F")) {
  table <- drop1(births$fit, test = test)
  expect_rows(paste0("drop1-", test), command("drop1", births, "--test", test), statistic = table[[4]], p_value = table[[5]])
}
fuel <- model("mtcars", "mpg ~ wt + hp + qsec + drat + factor(am)")
for (test in c("Chisq", "F")) {
  table <- add1(fuel$fit, ~ . + disp + wt:hp, test = test)
  expect_rows(paste0("add1-gaussian-", test), command("add1", fuel, "--test", test, "--scope", "~ . + disp + wt:hp"), aic = table$AIC, statistic = table[[4]], p_value = table[[5]])
}
step_case("step-gaussian", fuel, scope = "~ (wt + hp + qsec + drat + factor(am))^2")
step_case("step-gamma", model("mtcars", "mpg ~ wt + hp + qsec + drat + disp", "gamma", "log"))
known <- coef(summary(fuel$fit, dispersion = 4))
record("known-dispersion", command(NULL, fuel, "--dispersion", "4", "--json"), json = list(coefficients = coefficient_rows(fuel$fit, known)))
record("not-nested", c("anova", "--json", "mpg ~ wt", "mpg ~ hp + qsec", "mtcars.csv"), json = list(n_obs = 32), warns = "not_nested")
record("nested-by-span", c("anova", "--json", "mpg ~ cyl", "mpg ~ factor(cyl)", "mtcars.csv"), json = list(n_obs = 32), warns = character())

for (m in list(model("kyphosis", "Kyphosis ~ Age + Start", "binomial", tight = TRUE), model("clotting", "time ~ log(u) + lot", "gamma", "log", tight = TRUE))) {
  named <- function(changes) as.list(setNames(as.data.frame(changes), paste0("dfbeta_", names(coef(m$fit)))))
  exact <- t(sapply(seq_len(nobs(m$fit)), function(row) coef(m$fit) - coef(update(m$fit, data = m$fit$data[-row, ]))))
  do.call(expect_rows, c(list(paste("dfbeta", m$file), command("residuals", m, "--dfbeta"), atol = 1e-9), named(dfbeta(m$fit))))
  do.call(expect_rows, c(list(paste("jackknife", m$file), command("residuals", m, "--jackknife"), atol = 1e-9), named(exact)))
}
anscombe_case <- function(name, m) {
  variance <- m$fit$family$variance
  integral <- function(y, mu) integrate(function(t) variance(t)^(-1 / 3), mu, y, rel.tol = 1e-9)$value
  expect_rows(paste0("anscombe-", name), command("residuals", m),
              anscombe = mapply(integral, m$fit$y, fitted(m$fit)) * sqrt(m$fit$prior.weights) / variance(fitted(m$fit))^(1 / 6))
}
anscombe_case("binomial", model("menarche", "cbind(Menarche, Total - Menarche) ~ Age", "binomial", tight = TRUE))
for (family in c("gaussian", "gamma", "inverse.gaussian")) anscombe_case(family, model("clotting", "time ~ log(u)", family, tight = TRUE))
anscombe_case("negbin", model("warpbreaks", "breaks ~ wool", "negbin", flags = c("--theta", "2"), r_family = negative.binomial(2), tight = TRUE))

p <- fitted(births$fit)
groups <- cut(p, unique(quantile(p, 0:10 / 10)), include.lowest = TRUE)
expected <- rowsum(cbind(p, 1 - p), groups)
calibration <- sum((rowsum(cbind(data$low, 1 - data$low), groups) - expected)^2 / expected)
left_out <- sapply(seq_along(p), function(row) plogis(sum(design_at()[row, ] * glm.fit(design_at()[-row, ], data$low[-row], family = binomial())$coefficients)))
corner <- pROC::coords(pROC::roc(data$low, p, quiet = TRUE), "best", best.method = "closest.topleft")
record("diagnose-binary", command("diagnose", births, "--cv", nrow(data), "--threshold", "0.3", "--json"), rtol = 1e-5, json = list(
  hosmer_lemeshow = list(statistic = calibration, df = 8, p_value = pchisq(calibration, 8, lower.tail = FALSE)), pearson_p = NA, deviance_p = NA,
  confusion = list(true_positive = sum(p >= 0.3 & data$low), false_positive = sum(p >= 0.3 & !data$low)), best_threshold = as.list(corner),
  cv_deviance = mean(binomial()$dev.resids(data$low, left_out, 1)), cv_mse = mean((data$low - left_out)^2),
  cv_error_rate = mean((left_out >= 0.3) != data$low), rows = rows(gvif = suppressMessages(car::vif(births$fit))[, 1])))
rates <- model("doctors", "dead ~ age + smoke + offset(log(pop))", "poisson")
pearson <- sum(resid(rates$fit, "pearson")^2)
record("diagnose-counts", command("diagnose", rates, "--json"), json = list(
  pearson_p = pchisq(pearson, 4, lower.tail = FALSE), deviance_p = pchisq(deviance(rates$fit), 4, lower.tail = FALSE), dispersion_ratio = pearson / 4,
  mcfadden_r2 = 1 - c(logLik(rates$fit) / logLik(update(rates$fit, . ~ offset(log(pop)))))))
firth_case("firth-cauchit", model("birthwt", "low ~ lwt + smoke", "binomial", "cauchit"))
for (link in c("probit", "cloglog")) firth_case(paste0("firth-", link), model("endometrial", "HG ~ NV + EH", "binomial", link))
firth_case("firth-sqrt", model("warpbreaks", "breaks ~ wool + tension", "poisson", "sqrt"))

# Each family's likelihood ratio test between two formulas, and its predictions.
family_case <- function(name, flags, data, formulas, fitter, predictions, rtol = 1e-4) {
  fits <- lapply(formulas, function(formula) fitter(as.formula(formula), load_csv(data)))
  likelihoods <- sapply(fits, function(fit) as.numeric(if (isS4(fit) && is(fit, "vglm")) VGAM::logLik.vlm(fit) else logLik(fit)))
  file <- paste0(data, ".csv")
  expect_rows(paste0("anova-", name), c("anova", flags, formulas, file), residual_deviance = -2 * likelihoods, statistic = c(NA, 2 * diff(likelihoods)), rtol = rtol, atol = 1e-4)
  do.call(expect_rows, c(list(paste0("predict-", name), c("predict", flags, formulas[2], file), rtol = 10 * rtol, atol = 1e-5), predictions(fits[[2]])))
  invisible(fits[[2]])
}
probabilities <- function(shares, levels = colnames(shares)) as.list(setNames(as.data.frame(shares), paste0("prob_", levels)))
absence <- family_case("negbin", c("-f", "negbin"), "quine", c("Days ~ Eth", "Days ~ Eth + Age"), function(f, d) glm.nb(f, d, control = glm.control(1e-11, 200)),
                       function(fit) with(predict(fit, type = "response", se.fit = TRUE), list(fit = fit, std_error = se.fit)))
expect_rows("anova-negbin-terms", c("anova", "-f", "negbin", "Days ~ Eth + Age", "quine.csv"), deviance = anova(absence)$Deviance, p_value = anova(absence)[[5]])
against <- 2 * c(logLik(absence) - logLik(glm(Days ~ Eth + Age, poisson, quine)))
record("negbin-against-poisson", c("-f", "negbin", "--json", "Days ~ Eth + Age", "quine.csv"),
       json = list(poisson_test = list(statistic = against, p_value = pchisq(against, 1, lower.tail = FALSE) / 2)))
amounts <- model("quine", "Days ~ Eth + Age", "tweedie", flags = c("--power", "1.5"), tight = TRUE, r_family = statmod::tweedie(1.5, 0))
anova_case("anova-tweedie", amounts)
expect_rows("predict-tweedie", command("predict", amounts), fit = fitted(amounts$fit))
for (family in c("zip", "zinb", "hurdle-poisson", "hurdle-negbin")) {
  fitter <- function(f, d) (if (startsWith(family, "zi")) pscl::zeroinfl else pscl::hurdle)(f, d, dist = if (grepl("nb|negbin", family)) "negbin" else "poisson", reltol = 1e-14)
  formulas <- c("Days ~ Eth | 1", "Days ~ Eth + Age | Eth")
  fit <- family_case(family, c("-f", family), "quine", formulas, fitter, function(fit) list(fit = predict(fit)), rtol = 5e-4)
  expect_rows(paste0("residuals-", family), c("residuals", "-f", family, formulas[2], "quine.csv"), pearson = resid(fit, "pearson"), rtol = 5e-3, atol = 1e-3)
}
inflated <- pscl::zeroinfl(art ~ fem + ment | ment, load_csv("bioChemists"), reltol = 1e-14)
estimates_case("zip-robust", c("-f", "zip", "--vcov", "hc0", "art ~ fem + ment | ment", "bioChemists.csv"), coef(inflated), sqrt(diag(sandwich::sandwich(inflated))), labels = list(), rtol = 3e-3)
family_case("betabinomial", c("-f", "betabinomial"), "lirat", c("cbind(R, N - R) ~ 1", "cbind(R, N - R) ~ hb"),
            function(f, d) VGAM::vglm(f, VGAM::betabinomial, d, epsilon = 1e-12), function(fit) list(fit = c(VGAM::fitted(fit))))
family_case("multinomial", c("-f", "multinomial"), "birthwt", c("race ~ age", "race ~ age + smoke"),
            function(f, d) nnet::multinom(f, d, trace = FALSE, reltol = 1e-15, maxit = 5000), function(fit) c(list(class = as.character(predict(fit))), probabilities(fitted(fit))))
ordered_wine <- function(d) transform(d, rating = ordered(rating))
ratings <- c("rating ~ temp", "rating ~ temp + contact")
bitter <- family_case("ordinal", c("-f", "ordinal"), "wine", ratings, function(f, d) do.call(polr, list(f, ordered_wine(d), Hess = TRUE, control = list(reltol = 1e-14))), function(fit) probabilities(fitted(fit)))
limits <- confint(ordinal::clm(rating ~ temp + contact, data = ordered_wine(load_csv("wine"))))
record("profile-ordinal", c("confint", "-f", "ordinal", "--json", ratings[2], "wine.csv"), rtol = 1e-3,
       json = list(rows = c(lapply(1:2, function(i) list(conf_low = limits[i, 1], conf_high = limits[i, 2])), rep(list(list(part = "threshold")), 4))))
family_case("adjacent", c("-f", "adjacent"), "wine", ratings, function(f, d) VGAM::vglm(f, VGAM::acat(parallel = TRUE), ordered_wine(d), epsilon = 1e-12), function(fit) probabilities(VGAM::fitted(fit)))
suppressMessages(library(survival))
family_case("clogit", c("-f", "clogit"), "infert", paste("case ~", c("induced", "induced + spontaneous"), "+ strata(stratum)"), function(f, d) clogit(f, d, model = TRUE),
            function(fit) list(fit = exp(c(model.matrix(fit) %*% coef(fit)))))
record("published-happiness-fit", c("-f", "multinomial", "-w", "n", "--json", "happy ~ sex + school", "happiness.csv"), rtol = 0, atol = 0.005,
       json = list(goodness_of_fit = list(statistic = 8.68, df = 6)))
record("alphabetical-order", c("-f", "ordinal", "-w", "Freq", "--json", "Sat ~ Infl", "housing.csv"), json = list(n_obs = 72), warns = "suspect_data")

# Mixed models, with their likelihoods, conditional modes and predictions.
export("sleepstudy", "lme4")
export("Dyestuff2", "lme4")
export("Penicillin", "lme4")
export("Pastes", "lme4")
lme4_case <- function(name, data, formula, family = "gaussian", link = NULL, reml = FALSE, ...) {
  fit <- suppressMessages(if (family == "gaussian") lme4::lmer(as.formula(formula), load_csv(data), reml, lme4::lmerControl(optimizer = "bobyqa")) else
    lme4::glmer(as.formula(formula), load_csv(data), do.call(family, as.list(link)), lme4::glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13)))
  args <- c("-f", family, if (!is.null(link)) c("-l", link), if (reml) "--reml", formula, paste0(data, ".csv"))
  spread <- subset(as.data.frame(lme4::VarCorr(fit)), is.na(var2))
  estimates_case(name, args, lme4::fixef(fit), sqrt(diag(as.matrix(vcov(fit)))), rtol = 2e-3, atol = 2e-4,
                 random_effects = rows(group = spread$grp, term = spread$var1, std_dev = spread$sdcor))
  record(paste0(name, "-likelihood"), c(args, "--json"), json = list(log_lik = c(logLik(fit)), aic = AIC(fit), bic = BIC(fit)), ...)
  if (nobs(fit) < 100) expect_rows(paste0(name, "-predict"), c("predict", args), fit = fitted(fit), rtol = 2e-3)
  invisible(fit)
}
sleep <- lme4_case("lmer-ml", "sleepstudy", "Reaction ~ Days + (1 + Days | Subject)", warns = character())
lme4_case("lmer-reml", "sleepstudy", "Reaction ~ Days + (Days | Subject)", reml = TRUE)
lme4_case("lmer-uncorrelated", "sleepstudy", "Reaction ~ Days + (Days || Subject)")
lme4_case("lmer-crossed", "Penicillin", "diameter ~ (1 | sample) + (1 | plate)", reml = TRUE)
lme4_case("lmer-nested", "Pastes", "strength ~ (1 | batch/cask)", reml = TRUE)
lme4_case("lmer-singular", "Dyestuff2", "Yield ~ (1 | Batch)", warns = "singular_fit")
herds <- "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
for (link in c("probit", "cloglog")) lme4_case(paste0("glmer-", link), "cbpp", herds, "binomial", link)
cattle <- lme4_case("glmer-logit", "cbpp", herds, "binomial")
modes_case <- function(name, fit, args) with(as.data.frame(lme4::ranef(fit)), expect_rows(
  name, c("--ranef", args), level = as.character(grp), term = as.character(term), estimate = condval, std_dev = condsd, rtol = 2e-3, atol = 2e-3))
modes_case("modes-lmer", sleep, c("Reaction ~ Days + (1 + Days | Subject)", "sleepstudy.csv"))
modes_case("modes-glmer", cattle, c("-f", "binomial", herds, "cbpp.csv"))
pooled <- "cbind(incidence, size - incidence) ~ factor(period)"
data <- "cbpp"
table <- anova(cattle, glm(as.formula(pooled), binomial, load_csv(data)))
expect_rows("anova-glm-glmer", c("anova", "-f", "binomial", pooled, herds, "cbpp.csv"), df = table$Df, statistic = table$Chisq, p_value = table$`Pr(>Chisq)`)
table <- drop1(lme4::glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), lme4::cbpp, binomial, lme4::glmerControl(tolPwrss = 1e-13)), test = "Chisq")
expect_rows("drop1-glmer", c("drop1", "-f", "binomial", herds, "cbpp.csv"), aic = table$AIC, statistic = table$LRT)
expect_rows("residuals-glmer", c("residuals", "-f", "binomial", herds, "cbpp.csv"), pearson = resid(cattle, "pearson"), deviance = resid(cattle), rtol = 2e-3, atol = 1e-3)

penalized_case("net-gaussian", "mtcars", "mpg ~ .", "gaussian", 0.3, 0.8)
claims <- load_csv("Insurance")
x <- model.matrix(~ Group + Age + District, claims)[, -1]
net <- function(...) glmnet::glmnet(x, claims$Claims, "poisson", claims$District, log(claims$Holders), thresh = 1e-16, maxit = 1e7, ...)
args <- c("penalized", "-f", "poisson", "-w", "District", "Claims ~ Group + Age + District + offset(log(Holders))", "Insurance.csv")
expect_rows("lasso-weights-offset", c(args, "--lambda", "1"), estimate = as.matrix(coef(net(lambda = c(4, 2, 1))))[, 3], rtol = 1e-3, atol = 1e-6)
x <- as.matrix(mtcars[, -1])
spreads <- apply(x, 2, sd)
adaptive <- glmnet::glmnet(x, mtcars$mpg, penalty.factor = 1 / abs(coef(lm(mtcars$mpg ~ x))[-1] * spreads), lambda = c(2, 1, 0.5), thresh = 1e-16, maxit = 1e7)
expect_rows("adaptive-lasso", c("penalized", "--adaptive", "--lambda", "0.5", "mpg ~ .", "mtcars.csv"), estimate = as.matrix(coef(adaptive))[, 3], rtol = 1e-3, atol = 1e-6)
grid <- glmnet::glmnet(x, mtcars$mpg)$lambda[1] * 1e-4^(0:99 / 99)
folds <- glmnet::cv.glmnet(x, mtcars$mpg, lambda = grid, foldid = 1:32, thresh = 1e-14)
record("lasso-leave-one-out", c("penalized", "--cv", "32", "--json", "mpg ~ .", "mtcars.csv"), rtol = 2e-3,
       json = list(lambda_min = folds$lambda.min, lambda_1se = folds$lambda.1se, cv = rows(lambda = grid, deviance = folds$cvm, std_error = folds$cvsd)))
warns_too("singular_fit", "lmer-singular", "lmer-singular-predict")
finish("further")
