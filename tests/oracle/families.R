source("../oracle/record.R")
negbin_case("negbin", "quine", "Days ~ Eth + Sex + Age + Lrn")
negbin_case("negbin-small", "committees", "bills104 ~ size + subs*log(staff) + prestige + bills103")
# glm.nb ends near theta = 500,000 on the first and stalls on the second; these are the true maxima.
estimates_case("theta-runaway", c("-f", "negbin", "y ~ x", "negbin_theta_runaway.csv"),
               c(`(Intercept)` = 0.2243710636, x = 1.056779422), theta = 0.2568638451, log_lik = -94.33311697)
record("theta-infinite", c("-f", "negbin", "--json", "y ~ x", "negbin_underdispersed.csv"), warns = "boundary", rtol = 1e-4,
       json = list(log_lik = -47.59753439, coefficients = rows(estimate = c(1.17652235, 0.159277703))))
fit_case("negbin-fixed", model("quine", "Days ~ Eth + Age", "negbin", flags = c("--theta", "2"), tight = TRUE,
                               r_family = negative.binomial(2)), without = c("log_lik", "aic"))
fit_case("tweedie", model("quine", "Days ~ Eth + Age", "tweedie", flags = c("--power", "1.5"), tight = TRUE,
                          r_family = statmod::tweedie(1.5, 0)), without = c("log_lik", "aic"))
for (family in c("zip", "zinb", "hurdle-poisson", "hurdle-negbin"))
  zero_case(family, "bioChemists", "art ~ fem + mar + kid5 + ment | ment", family)
multinomial_case("multinomial", "housing", "Sat ~ Infl + Type + Cont", "Freq")
estimates_case("published-happiness", c("-f", "multinomial", "-w", "n", "--ref", "sex=male", "happy ~ sex + school", "happiness.csv"),
               c(1.129, -0.181, 0.736, 1.036, 0.882, 0.474, 0.055, 0.878, 1.114, 1.451),
               c(0.148, 0.168, 0.196, 0.238, 0.453, 0.161, 0.177, 0.206, 0.249, 0.455), labels = list(), rtol = 0, atol = 6e-4)
for (link in c("logit", "probit", "cloglog"))
  ordinal_case(paste0("ordinal-", link), "housing", "Sat ~ Infl + Type + Cont", c("Low", "Medium", "High"), "Freq", link)
wine <- transform(load_csv("wine"), rating = ordered(rating))
likelihood_case <- function(name, args, value) record(name, c(args, "--json"), json = list(log_lik = as.numeric(value)), rtol = 1e-6)
likelihood_case("ordinal-nominal", c("-f", "ordinal", "--nominal", "~ contact", "rating ~ temp", "wine.csv"),
                ordinal::clm(rating ~ temp, nominal = ~ contact, data = wine)$logLik)
likelihood_case("adjacent", c("-f", "adjacent", "rating ~ temp + contact", "wine.csv"),
                VGAM::logLik.vlm(VGAM::vglm(rating ~ temp + contact, VGAM::acat(parallel = TRUE), wine, epsilon = 1e-12)))
litters <- VGAM::vglm(cbind(R, N - R) ~ factor(grp), VGAM::betabinomial, load_csv("lirat"), epsilon = 1e-12)
estimates_case("betabinomial", c("-f", "betabinomial", "cbind(R, N - R) ~ factor(grp)", "lirat.csv"),
               VGAM::coef(litters, matrix = TRUE)[, 1], rho = plogis(VGAM::coef(litters, matrix = TRUE)[1, 2]),
               log_lik = VGAM::logLik.vlm(litters))
for (link in c("logit", "cloglog")) {
  formula <- "I((R + 0.5)/(N + 1)) ~ hb + offset(N/50)"
  fit <- glmmTMB::glmmTMB(as.formula(formula), load_csv("lirat"), glmmTMB::beta_family(link), weights = grp)
  table <- coef(summary(fit))$cond
  estimates_case(paste0("beta-", link), c("-f", "beta", "--link", link, "-w", "grp", formula, "lirat.csv"), table[, 1], table[, 2],
                 precision = sigma(fit), log_lik = c(logLik(fit)))
}
refusal("beta-edge", c("-f", "beta", "I(R/N) ~ hb", "lirat.csv"), "strictly between 0 and 1")
suppressMessages(library(survival))
for (strata in c("stratum", "education")) {
  formula <- sprintf("case ~ spontaneous + induced + strata(%s)", strata)
  fit <- clogit(as.formula(formula), load_csv("infert"))
  estimates_case(paste0("clogit-", strata), c("-f", "clogit", formula, "infert.csv"), coef(fit), sqrt(diag(vcov(fit))),
                 log_lik = fit$loglik[2], rtol = 1e-5, atol = 1e-7)
}
Diag <- gnm::Diag
Symm <- gnm::Symm
for (terms in c("origin + destination + Diag(origin, destination)", "Symm(origin, destination)",
                "origin + destination + Symm(origin, destination)")) {
  m <- model("mobility", paste("Freq ~", terms), "poisson", flags = c("--factor", "origin,destination"),
             prepare = function(d) transform(d, origin = factor(origin), destination = factor(destination)))
  record(paste("square", terms), command(NULL, m, "--json"), json = figures(m$fit)[c("deviance", "df_residual")])
}
warns_too("aliased", "square origin + destination + Symm(origin, destination)")
finish("families")
