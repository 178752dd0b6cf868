source("../oracle/record.R")
models <- function(tight) list(
  kyphosis = model("kyphosis", "Kyphosis ~ Age + Number + Start", "binomial", tight = tight),
  breaks = model("warpbreaks", "breaks ~ wool*tension", "quasipoisson", tight = tight),
  clotting = model("clotting", "time ~ log(u) + lot", "gamma", tight = tight),
  doctors = model("doctors", "dead ~ age + smoke + offset(log(pop))", "poisson", tight = tight),
  menarche = model("menarche", "cbind(Menarche, Total - Menarche) ~ Age + I(Age > 13)", "binomial", "probit", tight = tight))
plain <- models(FALSE)
tight <- models(TRUE)
for (name in names(plain)) {
  deletion_case(paste0("drop1-", name), plain[[name]])
  marginal_anova_case(paste0("type2-", name), plain[[name]], 2)
  profile_case(paste0("profile-", name), plain[[name]])
  residual_case(paste0("residuals-", name), tight[[name]])
  fit <- tight[[name]]$fit
  robust_case(paste0("hc3-", name), tight[[name]], c("--vcov", "hc3"), sandwich::vcovHC(fit, "HC3"))
  record(paste0("vcov-", name), command("vcov", tight[[name]], "--json"), rtol = 1e-4, atol = 1e-12,
         json = list(columns = names(coef(fit)), values = unname(vcov(fit))))
}
residual_case("residuals-gaps", model("gaps", "Days ~ Eth + Age + log(hours)", "poisson", tight = TRUE))
marginal_anova_case("type3", model("warpbreaks", "breaks ~ wool*tension", "poisson", flags = c("--contrasts", "sum"),
                                   contrasts = list(wool = "contr.sum", tension = "contr.sum")), 3)
births <- model("birthwt", "low ~ age + lwt + factor(race) + smoke + ptl + ht + ui + ftv", "binomial")
step_case("step-aic", births)
step_case("step-bic", births, "bic")
step_case("step-both", model("quine", "Days ~ Eth + Sex", "poisson"), scope = "~ Eth*Sex*Age")
deletion_case("add1", plain$kyphosis, "add1", "~ .^2 + I(Age^2)")
seizures <- model("epil", "y ~ lbase*trt + lage + V4", "poisson", tight = TRUE)
for (type in c("HC0", "HC1", "HC2")) robust_case(tolower(type), seizures, c("--vcov", tolower(type)), sandwich::vcovHC(seizures$fit, type))
robust_case("cluster", seizures, c("--cluster", "subject"), sandwich::vcovCL(seizures$fit, seizures$fit$data$subject))

predict_case("predict-offset", tight$doctors, data.frame(age = c("70s", "40s", NA), smoke = "yes", pop = 1000))
curved <- model("mtcars", "mpg ~ poly(wt, 2) + ns(hp, 3) + scale(qsec) + factor(cyl)", "gamma", "log", tight = TRUE)
cars <- data.frame(wt = c(2.2, 6), hp = c(95, 400), qsec = c(18, 15), cyl = c(4, 8))
predict_case("predict-learned-bases", curved, cars)
predict_case("predict-link", curved, cars[1, ], "link")
export("unseen_new", frame = data.frame(wool = "C", tension = "L"))
refusal("predict-unseen-level", c("predict", "--new", "unseen_new.csv", "breaks ~ wool + tension", "warpbreaks.csv"), c("wool", "level"))

spine <- tight$kyphosis
record("published-wald", command("test", spine, "-H", "Age = 0", "-H", "Number = 0", "--json"), rtol = 1e-4, atol = 1e-5,
       json = list(joint = list(statistic = 5.0422, df = 2, p_value = 0.0804)))
odds <- exp(cbind(coef(spine$fit), confint.default(spine$fit)))
record("odds-ratios", command(NULL, spine, "--exponentiate", "--json"), rtol = 1e-4,
       json = list(coefficients = rows(estimate = odds[, 1], conf_low = odds[, 2], conf_high = odds[, 3])))
onset <- model("menarche", "cbind(Menarche, Total - Menarche) ~ Age", "binomial", tight = TRUE)
median_age <- dose.p(onset$fit)
record("delta-method", command("test", onset, "--hypothesis=-`(Intercept)`/Age", "--json"), rtol = 1e-4,
       json = list(rows = rows(estimate = c(median_age), std_error = c(attr(median_age, "SE")))))
fit <- spine$fit
record("diagnose", command("diagnose", spine, "--json"), rtol = 1e-4, json = list(
  auc = c(suppressMessages(pROC::auc(fit$y, fitted(fit)))), pearson_chisq = sum(resid(fit, "pearson")^2),
  mcfadden_r2 = 1 - fit$deviance / fit$null.deviance, sensitivity = mean(fitted(fit)[fit$y == 1] >= 0.5),
  specificity = mean(fitted(fit)[fit$y == 0] < 0.5), min_eigenvalue = 1 / max(eigen(vcov(fit))$values),
  rows = rows(term = names(car::vif(fit)), gvif = car::vif(fit))))
record("marginal-effects", command("effects", spine, "--json"), rtol = 1e-4,
       json = list(rows = rows(term = names(coef(fit))[-1], estimate = mean(dlogis(predict(fit))) * coef(fit)[-1])))
counts <- model("executions", "executions ~ income + poverty + south", "poisson", tight = TRUE)
y <- counts$fit$y
mu <- fitted(counts$fit)
record("anscombe", command("residuals", counts, "--json"), rtol = 1e-4, atol = 1e-7,
       json = list(rows = rows(anscombe = 1.5 * (y^(2 / 3) - mu^(2 / 3)) / mu^(1 / 6))))
finish("inference")
