# What people type beyond the core language, and what they ask after the fit.
source("../oracle/record.R")
formula_case <- function(data, formula, family = "gaussian", flags = NULL, ...) {
  glm_case(paste(c(formula, flags), collapse = " "), c("-f", family, flags, formula, paste0(data, ".csv")),
           glm(as.formula(formula), family, load_csv(data), ...))
}
for (term in c("C(tension, sum)", "C(tension, SAS)", "C(tension, 'contr.SAS')", "C(tension, contr.SAS)", "C(tension, base = 2)",
               "C(tension, contr.treatment(3, base = 3))", "C(tension, poly, 1)", "C(tension, helmert)*wool", "C(tension, c(1, -1, 0))",
               "C(tension, cbind(ends = c(1, -1, 0)), 1)", "C(tension, matrix(c(2, -1, -1, 0, 1, -1), 3))", "paste(wool, tension)",
               "unclass(tension) + I(tolower(wool) == 'a')", "paste0(toupper(tension), '-', trimws(wool))"))
  formula_case("warpbreaks", paste("breaks ~", term), "poisson")
formula_case("warpbreaks", "breaks ~ tension", "poisson", c("--contrasts", "tension=SAS"), contrasts = list(tension = "contr.SAS"))
planned <- cbind(rest = c(H = -2, L = 1, M = 1), pair = c(0, 1, -1))
write.csv(planned[c("L", "M", "H"), ], "data/planned_contrasts.csv")
formula_case("warpbreaks", "breaks ~ wool*tension", "poisson", c("--contrasts", "tension=planned_contrasts.csv"),
             contrasts = list(tension = planned))
for (formula in c("qlogis(mpg/40) ~ rank(wt) + I(hp/sum(hp))", "asin(sqrt(mpg/40)) ~ as.character(cyl) + atan(wt)",
                  "qnorm(mpg/40) ~ acos(1/wt) + rank(hp, ties.method = 'min') + splines::ns(qsec, 2)",
                  "mpg ~ as.numeric(substr(hp, 1, 2)) + cut(wt, seq(1, 6, length.out = 4))"))
  formula_case("mtcars", formula)
cars <- load_csv("mtcars")
for (rule in c("-3", "-c(1, 17)", "5:30", "-(1:4)"))
  glm_case(paste("rows", rule), c(paste0("--subset=", rule), "mpg ~ wt", "mtcars.csv"), glm(mpg ~ wt, data = cars[eval(str2lang(rule)), ]))
refusal("rows beyond the data", c("--subset=5:40", "mpg ~ wt", "mtcars.csv"), "no row 33")
refusal("rows taken and left", c("--subset=-1:5", "mpg ~ wt", "mtcars.csv"), "both takes")
refusal("constant contrasts", c("breaks ~ C(tension, c(1, 1, 1))", "warpbreaks.csv"), "constant")

# The summary.
for (formula in c("mpg ~ wt + hp", "mpg ~ 0 + wt + factor(cyl)", "mpg ~ 0 + wt")) {
  linear <- summary(lm(as.formula(formula), cars, weights = gear))
  f <- linear$fstatistic
  figure_case(paste("r-squared", formula), c("-w", "gear", formula, "mtcars.csv"), r_squared = linear$r.squared,
              adj_r_squared = linear$adj.r.squared, f_statistic = f[[1]], f_p = pf(f[[1]], f[[2]], f[[3]], lower.tail = FALSE))
}
claims <- model("Insurance", "Claims ~ factor(District) + offset(log(Holders))", "poisson")
figure_case("all-levels", command(NULL, claims, "--all-levels", "--exponentiate"), coefficients = rows(
  term = c("(Intercept)", paste0("factor(District)", 1:4)), estimate = exp(append(coef(claims$fit), 0, 1)), n = c(64, rep(16, 4))))
quine <- load_csv("quine")
tweedie <- glmmTMB::glmmTMB(Days ~ Eth + Age, quine, glmmTMB::tweedie)
figure_case("tweedie-power", c("-f", "tweedie", "Days ~ Eth + Age", "quine.csv"), power = 1 + plogis(tail(tweedie$fit$par, 1)[[1]]),
            log_lik = as.numeric(logLik(tweedie)), aic = AIC(tweedie), rtol = 2e-5)
for (power in c(1.2, 1.8)) {
  fit <- glm(Days ~ Eth + Age, statmod::tweedie(power, 0), load_csv("gaps"), weights = w, subset = w > 0, epsilon = 1e-12)
  height <- function(log_phi) sum(mapply(function(y, mu, w) mgcv::ldTweedie(y, mu, power, exp(log_phi) / w)[1], fit$y, fitted(fit), fit$prior.weights))
  best <- optimize(height, c(-2, 4), maximum = TRUE, tol = 1e-9)
  figure_case(paste("tweedie", power), c("-f", "tweedie", "--power", power, "-w", "w", "--dispersion", "ml", "Days ~ Eth + Age", "gaps.csv"),
              log_lik = best$objective, dispersion = exp(best$maximum), rtol = 1e-6)
}
amounts <- model("mtcars", "mpg ~ wt + hp", "gamma", "log", weights = "gear", tight = TRUE)
glm_case("dispersion-ml", command(NULL, amounts, "--dispersion", "ml"), amounts$fit,
         vcov(amounts$fit, dispersion = gamma.dispersion(amounts$fit)), dispersion = gamma.dispersion(amounts$fit))
canonical <- structure(class = "link-glm", list(name = "canonical", linkfun = function(mu) log(mu / (mu + 2)), valideta = function(eta) all(eta < 0),
                                                linkinv = function(eta) 2 / expm1(-eta), mu.eta = function(eta) 2 * exp(-eta) / expm1(-eta)^2))
glm_case("negbin-canonical", c("-f", "negbin", "--theta", "2", "--link", "canonical", "--tol", "1e-12", "Days ~ Eth + Age", "quine.csv"),
         glm(Days ~ Eth + Age, negative.binomial(2, canonical), quine, start = c(-0.1, 0, 0, 0, 0), epsilon = 1e-12))

# Adjusted means. `grid` has further arguments for emmeans, and `flags` says the same to glmfit.
means_case <- function(name, m, of, by = NULL, at = list(), adjust = NULL, type = "response", grid = NULL, flags = NULL, warns = NULL) {
  frame <- if (is.null(m$frame)) m$fit$data else m$frame
  found <- suppressMessages(do.call(emmeans::emmeans, c(list(m$fit, of, by = by, at = at, type = type, data = frame),
                                                        modifyList(list(offset = 0), as.list(grid)))))
  table <- as.data.frame(suppressMessages(if (is.null(adjust)) summary(found) else summary(pairs(found, adjust = adjust), infer = TRUE)))
  se <- match("SE", names(table))
  want <- rows(estimate = table[[se - 1]], std_error = table$SE, conf_low = table[[se + 2]], conf_high = table[[se + 3]])
  if (is.null(adjust)) want$level <- do.call(paste, table[of]) else want$p_value <- table$p.value
  if (!is.null(by)) want$by <- as.character(table[[by]])
  # R's studentised range is inexact far out in the tail.
  want <- lapply(seq_len(nrow(want)), function(i) as.list(want[i, names(want) != "p_value" | !isTRUE(want$p_value[i] < 1e-6)]))
  flags <- c(flags, "--of", paste(of, collapse = ","), if (!is.null(by)) c("--by", by), "--type", type,
             unlist(lapply(names(at), function(key) c("--at", paste0(key, "=", paste(at[[key]], collapse = ","))))),
             if (!is.null(adjust)) c("--pairwise", "--adjust", adjust))
  record(name, command("means", m, flags, "--json"), json = list(rows = want), rtol = 2e-4, atol = 1e-5, warns = as.character(warns))
}
other_model <- function(data, formula, flags, fit) list(fit = fit, frame = load_csv(data), formula = formula, file = paste0(data, ".csv"), flags = flags)
wool <- model("warpbreaks", "breaks ~ wool*tension", "poisson", tight = TRUE)
means_case("means", wool, "tension")
means_case("means-of-two", wool, c("wool", "tension"))
means_case("means-by", wool, "tension", "wool", type = "link")
means_case("means-tukey", wool, "tension", "wool", adjust = "tukey")
means_case("means-robust", wool, c("wool", "tension"), adjust = "tukey", grid = list(vcov. = sandwich::vcovHC(wool$fit)), flags = c("--vcov", "hc3"))
means_case("means-holm", model("mtcars", "mpg ~ factor(cyl) + wt + hp"), "cyl", adjust = "holm")
means_case("means-linear-tukey", model("mtcars", "mpg ~ factor(gear) + log(wt) + am"), "gear", adjust = "tukey")
logged <- model("mtcars", "log(mpg) ~ factor(cyl)*wt", weights = "gear")
means_case("means-of-a-logarithm", logged, "cyl")
means_case("means-ratios-of-a-logarithm", logged, "cyl", "wt", list(wt = c(2, 3)), "bonferroni")
means_case("means-gamma", model("clotting", "time ~ log(u)*lot", "gamma", tight = TRUE), "lot", at = list(u = c(10, 40)), type = "link")
births <- model("birthwt", "low ~ ns(lwt, 2) + factor(race)*smoke + age", "binomial", tight = TRUE)
means_case("means-at", births, "lwt", at = list(lwt = c(100, 140, 180)))
means_case("means-odds-ratios", births, "race", adjust = "none")
means_case("means-clustered", births, "race", grid = list(vcov. = sandwich::vcovCL(births$fit, births$fit$data$age)), flags = c("--cluster", "age"))
means_case("means-probit", model("birthwt", "low ~ factor(race) + lwt", "binomial", "probit", tight = TRUE), "race", adjust = "tukey")
means_case("means-are-rates", model("doctors", "dead ~ age + smoke + offset(log(pop))", "poisson", tight = TRUE), "smoke")
absence <- model("quine", "Days ~ Eth*Sex + Age*Lrn", "quasipoisson", tight = TRUE)
means_case("means-proportional", absence, "Eth", grid = list(weights = "proportional"), flags = c("--average", "proportional"), warns = "aliased")
means_case("means-of-an-empty-cell", absence, "Age", warns = "aliased")
for (adjust in c("tukey", "holm")) means_case(paste("means-beside-an-empty-cell", adjust), absence, "Age", "Lrn", adjust = adjust, warns = "aliased")
means_case("means-negbin", other_model("quine", "Days ~ Eth + Age", c("-f", "negbin"), glm.nb(Days ~ Eth + Age, quine, epsilon = 1e-12)), "Age")
wine <- transform(load_csv("wine"), rating = ordered(rating))
means_case("means-ordinal", modifyList(other_model("wine", "rating ~ temp + contact", c("-f", "ordinal"), ordinal::clm(rating ~ temp + contact, data = wine)),
                                       list(frame = wine)), "temp", type = "link")
sleep <- lme4::lmer(Reaction ~ Days + (Days | Subject), load_csv("sleepstudy"), REML = FALSE)
means_case("means-mixed", other_model("sleepstudy", "Reaction ~ Days + (Days | Subject)", NULL, sleep), "Days", at = list(Days = c(0, 9)),
           grid = list(lmer.df = "asymptotic"))

spine <- model("kyphosis", "Kyphosis ~ Age + Start", "binomial", tight = TRUE)
rise <- function(age, start) diff(predict(spine$fit, data.frame(Age = age, Start = start), "response"))
with(spine$fit$data, figure_case("between", command("effects", spine, "--first-difference", "--between", "Age=20,120", "--between", "range"),
                                 rows = rows(estimate = c(rise(c(20, 120), mean(Start)), rise(mean(Age), range(Start))))))

# Calibration.
totals <- function(groups, observed, expected) rows(observed = c(tapply(observed, groups, sum)), expected = c(tapply(expected, groups, sum)))
days <- model("quine", "Days ~ Eth + Sex", "poisson", tight = TRUE)
want <- cbind(group = levels(quine$Age), totals(quine$Age, quine$Days, fitted(days$fit)))
want[c("conf_low", "conf_high")] <- t(mapply(function(o, e) poisson.test(o, e)$conf.int, want$observed, want$expected))
figure_case("calibration-by-column", command("calibration", days, "--by", "Age"), rows = want)
bins <- function(x, count) cut(x, quantile(x, 0:count / count), include.lowest = TRUE)
deciles <- bins(fitted(spine$fit), 10)
figure_case("calibration-by-decile", command("calibration", spine), rows = cbind(group = levels(deciles), totals(deciles, spine$fit$y, fitted(spine$fit))))
weights <- births$fit$data$bwt
figure_case("calibration-by-bins", command("calibration", births, "--by", "bwt", "--bins", "4"), rows = totals(bins(weights, 4), births$fit$y, fitted(births$fit)))
articles <- load_csv("bioChemists")
for (family in c("zinb", "hurdle-poisson")) {
  fit <- if (family == "zinb") pscl::zeroinfl(art ~ fem + ment, articles, dist = "negbin", reltol = 1e-15) else pscl::hurdle(art ~ fem + ment, articles, reltol = 1e-15)
  chances <- colSums(predict(fit, type = "prob", at = 0:18))
  figure_case(paste("counts", family), c("calibration", "--counts", "-f", family, "art ~ fem + ment", "bioChemists.csv"), rtol = 2e-3,
              rows = rows(observed = tabulate(articles$art + 1), expected = c(chances, nrow(articles) - sum(chances))))
}
later <- load_csv("birthwt")[seq(2, 189, 2), ]
export("birthwt_new", frame = later)
earlier <- model("birthwt", "low ~ poly(lwt, 2) + factor(race)", "binomial", subset = "age > 18", tight = TRUE)
chance <- predict(earlier$fit, later, "response")
figure_case("calibration-new", command("calibration", earlier, "--new", "birthwt_new.csv", "--by", "ht"), rows = totals(later$ht, later$low, chance))
auc <- wilcox.test(chance[later$low == 1], chance[later$low == 0])$statistic[[1]] / prod(table(later$low))
figure_case("diagnose-new", command("diagnose", earlier, "--new", "birthwt_new.csv"), auc = auc, gini = 2 * auc - 1, new_mse = mean((later$low - chance)^2),
            new_deviance = -2 * mean(dbinom(later$low, 1, chance, log = TRUE)), min_normed_eigenvalue = min(eigen(cov2cor(solve(vcov(earlier$fit))))$values))
happy <- load_csv("happiness")
fit <- nnet::multinom(happy ~ sex + school, happy, weights = n, trace = FALSE, reltol = 1e-15)
expected <- fitted(fit)[cbind(seq_len(nrow(happy)), as.integer(happy$happy))] * ave(happy$n, happy$sex, happy$school, FUN = sum)
figure_case("grouped-pearson", c("diagnose", "-f", "multinomial", "-w", "n", "happy ~ sex + school", "happiness.csv"), pearson_chisq = sum((happy$n - expected)^2 / expected))

# Residuals.
for (m in list(amounts, model("mtcars", "mpg ~ wt", "inverse.gaussian", "log", tight = TRUE), model("mtcars", "mpg ~ wt", weights = "gear")))
  figure_case(paste("quantile", m$fit$family$family), command("residuals", m, "--quantile"), rows = rows(quantile = statmod::qresid(m$fit, summary(m$fit)$dispersion)))
for (m in list(births, claims, model("mtcars", "mpg ~ 0 + wt + hp"))) {
  partial <- as.data.frame(resid(m$fit, "partial"), row.names = NA)
  figure_case(paste("partial", m$formula), command("residuals", m, "--partial"), rows = do.call(rows, setNames(partial, paste0("partial_", names(partial)))))
}

# The two bootstraps draw other rows, so they agree only to their sampling error.
set.seed(1)
drawn <- boot::boot(quine, function(rows, at) coef(glm(Days ~ Eth + Sex, poisson, rows[at, ])), 20000)
figure_case("bootstrap", command(NULL, days, "--vcov", "bootstrap", "--replicates", "4000"), coefficients = rows(std_error = apply(drawn$t, 2, sd)), rtol = 0.04)
limits <- sapply(1:3, function(at) boot::boot.ci(drawn, type = "perc", index = at)$percent[4:5])
figure_case("bootstrap-limits", command("confint", days, "--method", "bootstrap", "--replicates", "4000"),
            rows = rows(conf_low = limits[1, ], conf_high = limits[2, ]), atol = 0.025)
herds <- split(load_csv("cbpp"), load_csv("cbpp")$herd)
drawn <- boot::boot(seq_along(herds), function(all, at) coef(glm(cbind(incidence, size - incidence) ~ period, binomial, do.call(rbind, herds[at]))), 10000)
figure_case("bootstrap-clusters", c("-f", "binomial", "--cluster", "herd", "--vcov", "bootstrap", "--replicates", "4000", "cbind(incidence, size - incidence) ~ period", "cbpp.csv"),
            coefficients = rows(std_error = apply(drawn$t, 2, sd)), rtol = 0.05)

complete <- subset(load_csv("gaps"), complete.cases(Days, Eth, Age, hours))
fits <- list(glm(Days ~ Eth, poisson, complete), glm.nb(Days ~ Eth + Age + log(hours), complete, epsilon = 1e-12))
figure_case("compare", c("compare", "-f", "poisson", "-f", "negbin", "Days ~ Eth", ". ~ . + Age + log(hours)", "gaps.csv"), n_obs = nrow(complete),
            models = rows(family = c("poisson", "negbin"), aic = sapply(fits, AIC), bic = sapply(fits, BIC)),
            rows = rows(model = rep(1:2, c(2, 6)), estimate = unlist(lapply(fits, coef))))
finish("analysis")
