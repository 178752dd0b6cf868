# Records R's answers as glmfit cases. Run an area's script from tests/conformance:
#   LANG=C.UTF-8 Rscript ../oracle/core.R
suppressMessages({library(MASS); library(splines); library(jsonlite)})
icuSetCollate(locale = "en_US")
options(width = 300, warn = -1)
recorded <- list()

# Writes a data set that ships with R or a package to data/NAME.csv.
export <- function(name, package = "datasets", frame = NULL) {
  if (is.null(frame)) frame <- get(data(list = name, package = package, envir = environment()))
  write.csv(as.data.frame(frame), file.path("data", paste0(name, ".csv")), row.names = FALSE)
}
# R reads the very file that glmfit will, so both see the same types and level order.
load_csv <- function(name) {
  read.csv(file.path("data", paste0(name, ".csv")), stringsAsFactors = TRUE, na.strings = c("NA", ""))
}

record <- function(name, args, ..., rtol = 1e-6, atol = 1e-9) {
  case <- list(name = name, args = I(args), rtol = rtol, atol = atol, ...)
  for (key in intersect(names(case), c("stderr", "lines", "warns", "infinite"))) case[[key]] <- I(case[[key]])
  recorded[[length(recorded) + 1]] <<- case
}
# A warning that a case does not list fails it. This adds one to cases that a helper recorded.
warns_too <- function(code, ...) {
  for (at in which(sapply(recorded, `[[`, "name") %in% c(...))) recorded[[at]]$warns <<- I(union(recorded[[at]]$warns, code))
}
finish <- function(area) {
  lines <- sapply(recorded, toJSON, auto_unbox = TRUE, digits = NA, na = "null", null = "null")
  writeLines(lines, file.path("cases", paste0(area, ".jsonl")))
  cat(area, length(recorded), "cases\n")
  recorded <<- list()
}
rows <- function(...) data.frame(lapply(list(...), unname), check.names = FALSE)
refusal <- function(name, args, mentions, exit = 1) record(name, args, exit = exit, stderr = mentions)

# One model, as glmfit's arguments and as R's fit. `tight` converges both far past the default.
model <- function(data, formula, family = "gaussian", link = NULL, weights = NULL, offset = NULL,
                  subset = NULL, tight = FALSE, flags = NULL, prepare = identity, r_family = NULL, ...) {
  if (is.null(r_family)) r_family <- do.call(sub("^gamma$", "Gamma", family), as.list(c(link = link)))
  call <- list(as.name("glm"), formula = as.formula(formula), family = r_family,
               data = prepare(load_csv(data)), ...)
  given <- c(weights = weights, offset = offset, subset = subset)
  for (key in names(given)) call[[key]] <- str2lang(given[[key]])
  if (tight) call$control <- glm.control(1e-12, 500)
  options <- c(link = link, given, tol = if (tight) "1e-12")
  list(fit = eval(as.call(call)), formula = formula, file = paste0(data, ".csv"), tight = tight,
       flags = c("--family", family, if (length(options)) paste0("--", names(options), "=", options), flags))
}
command <- function(verb, m, ...) c(verb, m$flags, ..., m$formula, m$file)
estimated_dispersion <- function(fit) !fit$family$family %in% c("poisson", "binomial")

coefficient_rows <- function(fit, table = coef(summary(fit))) {
  terms <- names(coef(fit))
  table <- table[match(terms, rownames(table)), , drop = FALSE]
  quantile <- if (grepl("^t", colnames(table)[3])) qt(0.975, fit$df.residual) else qnorm(0.975)
  rows(term = terms, estimate = table[, 1], std_error = table[, 2], statistic = table[, 3], p_value = table[, 4],
       conf_low = table[, 1] - quantile * table[, 2], conf_high = table[, 1] + quantile * table[, 2])
}
figures <- function(fit) {
  list(coefficients = coefficient_rows(fit), deviance = fit$deviance, null_deviance = fit$null.deviance,
       df_residual = fit$df.residual, df_null = fit$df.null, rank = fit$rank, n_obs = nobs(fit),
       n_dropped = length(fit$na.action), dispersion = summary(fit)$dispersion,
       log_lik = as.numeric(logLik(fit)), aic = fit$aic, converged = TRUE)
}
fit_case <- function(name, m, ..., without = NULL) {
  want <- figures(m$fit)
  if (!m$tight) want$iterations <- m$fit$iter
  record(name, command(NULL, m, "--json"), json = want[setdiff(names(want), without)], ...,
         rtol = if (m$tight) 1e-4 else 1e-6, atol = if (m$tight) 1e-7 else 1e-8)
}
printed_lines <- function(object, from) {
  lines <- capture.output(print(object))
  lines <- lines[grep(from, lines)[1]:length(lines)]
  lines[nzchar(trimws(lines)) & !grepl("^Signif", lines)]
}
summary_text_case <- function(name, m) {
  record(name, command(NULL, m), lines = printed_lines(summary(m$fit), "^Coefficients"))
}
r_test <- function(fit, test) {
  if (is.null(test)) test <- if (estimated_dispersion(fit)) "f" else "chisq"
  c(f = "F", chisq = "Chisq", rao = "Rao")[[test]]
}
anova_case <- function(name, models, test = NULL) {
  if (!is.null(models$fit)) models <- list(models)
  last <- models[[length(models)]]
  formulas <- sapply(models, `[[`, "formula")
  table <- do.call(anova, c(lapply(models, `[[`, "fit"), test = r_test(last$fit, test)))
  want <- rows(df = table$Df, deviance = table$Deviance, df_residual = table$`Resid. Df`,
               residual_deviance = table$`Resid. Dev`, p_value = table[[ncol(table)]])
  if (length(models) == 1) want$term <- rownames(table)
  if (ncol(table) == 6) want$statistic <- table[[5]]
  record(name, c("anova", last$flags, if (!is.null(test)) c("--test", test), "--json", formulas, last$file),
         json = list(rows = want), rtol = if (identical(test, "rao")) 1e-3 else 1e-5, atol = 1e-6)
}
anova_text_case <- function(name, m) {
  record(name, command("anova", m),
         lines = printed_lines(anova(m$fit, test = r_test(m$fit, NULL)), "Resid. Df"))
}
matrix_case <- function(name, data, formula, flags = NULL, ...) {
  frame <- model.frame(as.formula(formula), load_csv(data), drop.unused.levels = TRUE)
  x <- model.matrix(attr(frame, "terms"), frame, ...)
  record(name, c("matrix", flags, "--json", formula, paste0(data, ".csv")), rtol = 1e-9, atol = 1e-10,
         json = list(columns = I(colnames(x)), values = matrix(x, nrow(x))))
}

deletion_case <- function(name, m, verb = "drop1", scope = NULL) {
  test <- r_test(m$fit, NULL)
  table <- if (verb == "drop1") drop1(m$fit, test = test) else add1(m$fit, as.formula(scope), test = test)
  want <- rows(term = rownames(table), df = table$Df, deviance = table$Deviance,
               statistic = table[[ncol(table) - 1]], p_value = table[[ncol(table)]])
  if (!is.null(table$AIC)) want$aic <- table$AIC
  record(name, command(verb, m, if (!is.null(scope)) c("--scope", scope), "--json"),
         json = list(rows = want), rtol = 1e-5, atol = 1e-6)
}
marginal_anova_case <- function(name, m, type) {
  table <- car::Anova(m$fit, type = type)
  record(name, command("anova", m, "--type", type, "--test", "chisq", "--json"), rtol = 1e-4, atol = 1e-6,
         json = list(rows = rows(term = rownames(table), df = table$Df, statistic = table[[1]], p_value = table[[3]])))
}
step_case <- function(name, m, criterion = "aic", scope = NULL) {
  k <- if (criterion == "aic") 2 else log(nobs(m$fit))
  path <- (if (is.null(scope)) step(m$fit, k = k, trace = 0) else
    step(m$fit, list(upper = as.formula(scope)), direction = "both", k = k, trace = 0))$anova
  record(name, command("step", m, "--criterion", criterion,
                       if (!is.null(scope)) c("--scope", scope, "--direction", "both"), "--json"),
         json = list(rows = rows(step = as.character(path$Step), aic = path$AIC)))
}
profile_case <- function(name, m) {
  limits <- suppressMessages(confint(m$fit))
  record(name, command("confint", m, "--json"), rtol = 2e-3, atol = 1e-3 * min(limits[, 2] - limits[, 1]),
         json = list(rows = rows(term = rownames(limits), conf_low = limits[, 1], conf_high = limits[, 2])))
}
robust_case <- function(name, m, flags, covariance) {
  record(name, command(NULL, m, flags, "--json"), rtol = 1e-4, atol = 1e-8,
         json = list(coefficients = coefficient_rows(m$fit, unclass(lmtest::coeftest(m$fit, covariance)))))
}
residual_case <- function(name, m) {
  fit <- m$fit
  record(name, command("residuals", m, "--json"), rtol = 2e-4, atol = 1e-6, json = list(rows = rows(
    row = as.integer(names(fitted(fit))), fitted = fitted(fit), linear_predictor = fit$linear.predictors,
    response = resid(fit, "response"), working = resid(fit, "working"), pearson = resid(fit, "pearson"),
    deviance = resid(fit), hat = hatvalues(fit), cooks_distance = cooks.distance(fit),
    std_deviance = rstandard(fit), std_pearson = rstandard(fit, type = "pearson"), studentized = rstudent(fit))))
}
predict_case <- function(name, m, new, type = "response") {
  export(paste0(name, "_new"), frame = new)
  got <- predict(m$fit, new, type = type, se.fit = TRUE)
  record(name, command("predict", m, "--new", paste0(name, "_new.csv"), "--type", type, "--json"),
         rtol = 1e-4, atol = 1e-8, json = list(rows = rows(fit = got$fit, std_error = got$se.fit)))
}

# Estimates (and standard errors, where given) of a model that another package fitted.
estimates_case <- function(name, args, estimate, std_error = NULL, ..., labels = list(term = names(estimate)),
                           rtol = 1e-3, atol = 1e-4) {
  want <- do.call(rows, c(labels, list(estimate = estimate), if (!is.null(std_error)) list(std_error = std_error)))
  record(name, c(args, "--json"), json = list(coefficients = want, ...), rtol = rtol, atol = atol)
}
firth_case <- function(name, m) {
  fit <- update(m$fit, method = brglm2::brglmFit, control = list(type = "AS_mean", epsilon = 1e-10, maxit = 500))
  estimates_case(name, command(NULL, m, "--firth"), coef(fit), sqrt(diag(vcov(fit))), rtol = 1e-4, atol = 1e-6)
}
negbin_case <- function(name, data, formula) {
  fit <- glm.nb(as.formula(formula), load_csv(data), control = glm.control(1e-11, 200))
  estimates_case(name, c("-f", "negbin", formula, paste0(data, ".csv")), coef(fit), sqrt(diag(vcov(fit))),
                 theta = fit$theta, theta_std_error = fit$SE.theta, log_lik = fit$twologlik / 2, aic = fit$aic,
                 deviance = fit$deviance, rtol = 2e-4, atol = 1e-5)
}
zero_case <- function(name, data, formula, family) {
  fitter <- if (startsWith(family, "zi")) pscl::zeroinfl else pscl::hurdle
  fit <- fitter(as.formula(formula), load_csv(data), dist = if (grepl("nb|negbin", family)) "negbin" else "poisson",
                reltol = 1e-14)
  estimates_case(name, c("-f", family, formula, paste0(data, ".csv")), coef(fit), sqrt(diag(vcov(fit))),
                 labels = list(part = sub("_.*", "", names(coef(fit))), term = sub("^[a-z]+_", "", names(coef(fit)))),
                 log_lik = as.numeric(logLik(fit)), rtol = 3e-3, atol = 3e-4)
}
weighted_call <- function(fitter, formula, frame, weights, ...) {
  do.call(fitter, c(list(as.formula(formula), data = frame, ...), if (!is.null(weights)) list(weights = frame[[weights]])))
}
multinomial_case <- function(name, data, formula, weights = NULL) {
  fit <- weighted_call(nnet::multinom, formula, load_csv(data), weights, Hess = TRUE, trace = FALSE,
                       reltol = 1e-15, maxit = 5000)
  beta <- coef(fit)
  estimates_case(name, c("-f", "multinomial", if (!is.null(weights)) c("-w", weights), formula, paste0(data, ".csv")),
                 c(t(beta)), sqrt(diag(vcov(fit))), log_lik = as.numeric(logLik(fit)), aic = fit$AIC,
                 labels = list(part = rep(rownames(beta), each = ncol(beta)), term = rep(colnames(beta), nrow(beta))))
}
ordinal_case <- function(name, data, formula, levels, weights = NULL, link = "logit") {
  frame <- load_csv(data)
  response <- all.vars(as.formula(formula))[1]
  frame[[response]] <- ordered(frame[[response]], levels)
  fit <- weighted_call(ordinal::clm, formula, frame, weights, link = link)
  order <- c(names(fit$beta), names(fit$alpha))
  estimates_case(name, c("-f", "ordinal", "--link", link, "--levels", paste0(response, "=", paste(levels, collapse = ",")),
                         if (!is.null(weights)) c("-w", weights), formula, paste0(data, ".csv")),
                 coef(fit)[order], sqrt(diag(vcov(fit)))[order], log_lik = fit$logLik)
}
mixed_case <- function(name, data, formula, family, flags = NULL, ...) {
  fit <- lme4::glmer(as.formula(formula), load_csv(data), family, ...,
                     control = lme4::glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12))
  spread <- subset(as.data.frame(lme4::VarCorr(fit)), is.na(var2))
  estimates_case(name, c("-f", family, flags, formula, paste0(data, ".csv")), lme4::fixef(fit),
                 sqrt(diag(as.matrix(vcov(fit)))), rtol = 1e-2, atol = 2e-3,
                 random_effects = rows(group = spread$grp, term = spread$var1, std_dev = spread$sdcor))
}
penalized_case <- function(name, data, formula, family, alpha, lambda) {
  frame <- model.frame(as.formula(formula), load_csv(data))
  fit <- glmnet::glmnet(model.matrix(attr(frame, "terms"), frame)[, -1], model.response(frame), family,
                        alpha = alpha, lambda = lambda * c(8, 4, 2, 1), thresh = 1e-16, maxit = 1e7)
  beta <- as.matrix(coef(fit))[, 4]
  record(name, c("penalized", "-f", family, "--alpha", alpha, "--lambda", lambda, "--json", formula, paste0(data, ".csv")),
         json = list(rows = rows(term = names(beta), estimate = beta)), rtol = 1e-3, atol = 1e-5)
}

# A maximum that R's default iteration misses. The score is checked here, so the answer is not R's word alone.
optimum_case <- function(name, data, formula, family, link, start) {
  m <- model(data, formula, family, link, start = start, control = glm.control(1e-15, 2000))
  x <- model.matrix(m$fit)
  score <- crossprod(x, m$fit$weights * m$fit$residuals)
  stopifnot(max(abs(score) * sqrt(diag(summary(m$fit)$cov.unscaled))) < 1e-4)
  se <- sqrt(diag(vcov(m$fit)))
  record(name, command(NULL, m, "--json"), rtol = 1e-3, atol = 1e-3 * min(se), warns = character(),
         json = list(converged = TRUE, deviance = m$fit$deviance, coefficients = rows(estimate = coef(m$fit), std_error = se)))
}

# A case that asks only for a warning, or for figures at the top of the JSON.
warning_case <- function(name, args, code) record(name, c(args, "--json"), json = list(schema = 1), warns = code)
figure_case <- function(name, args, ..., rtol = 1e-4, atol = 1e-6) {
  record(name, c(args, "--json"), json = list(...), rtol = rtol, atol = atol)
}
any_row <- setNames(list(), character())
glm_case <- function(name, args, fit, covariance = vcov(fit), ...) {
  estimates_case(name, args, coef(fit), sqrt(diag(covariance)), ..., rtol = 1e-4, atol = 1e-7)
}
tmb_case <- function(name, data, formula, family, r_family, ...) {
  fit <- glmmTMB::glmmTMB(as.formula(sub(" \\| 1$", "", formula)), load_csv(data), r_family, ...)
  stopifnot(fit$sdr$pdHess)
  beta <- glmmTMB::fixef(fit)
  estimate <- c(beta$cond, beta$zi)
  estimates_case(name, c("-f", family, formula, paste0(data, ".csv")), estimate, sqrt(diag(fit$sdr$cov.fixed))[seq_along(estimate)],
                 log_lik = as.numeric(logLik(fit)), rtol = 1e-2, atol = 2e-3)
}
