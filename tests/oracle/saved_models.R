# R's predictions for the models that are kept in tests/recorded/saved-v1 and saved-v2.
source("../oracle/record.R")
case <- function(model, data, ...) list(model = model, data = paste0(data, ".csv"), columns = lapply(list(...), function(x) unname(head(c(x), 6))))
fuel <- glm(mpg ~ poly(wt, 2) + ns(hp, 3) + scale(qsec) + factor(cyl) + cut(drat, 2) + I(2*scale(qsec)), Gamma("log"), load_csv("mtcars"))
articles <- pscl::zeroinfl(art ~ fem + ment | ment, load_csv("bioChemists"), dist = "negbin", reltol = 1e-14)
homes <- polr(ordered(Sat, c("Low", "Medium", "High")) ~ Infl + Type, load_csv("housing"), Freq)
herds <- lme4::glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), load_csv("cbpp"), binomial, lme4::glmerControl(tolPwrss = 1e-13))
rates <- glm(dead ~ age + smoke, poisson, load_csv("doctors"), offset = log(pop), contrasts = list(age = "contr.sum"))
writeLines(toJSON(auto_unbox = TRUE, digits = 9, pretty = TRUE, list(
  with(predict(fuel, type = "response", se.fit = TRUE), case("gamma.json", "mtcars", fit = fit, std_error = se.fit)),
  case("zinb.json", "bioChemists", fit = predict(articles)), case("ordinal.json", "housing", prob_Medium = fitted(homes)[, 2]),
  case("mixed.json", "cbpp", fit = fitted(herds)), case("poisson.json", "doctors", fit = fitted(rates)))), "../recorded/saved-v1/expected.json")

cars <- load_csv("mtcars")
crash <- mgcv::gam(accel ~ s(times), data = MASS::mcycle, method = "REML")
surfaces <- mgcv::gam(mpg ~ s(wt, hp, k = 8) + te(qsec, drat, k = 3, fx = TRUE), data = cars, method = "REML")
absence <- glm(Days ~ Eth + Sex + Age, poisson, load_csv("quine"))
sites <- glmmTMB::glmmTMB(count ~ mined + (1 | site), load_csv("Salamanders"), glmmTMB::nbinom2)
ranked <- lm(mpg ~ rank(wt) + C(factor(cyl), c(1, 0, -1), 1), cars)
with_errors <- function(model, data, fit) with(predict(fit, type = "response", se.fit = TRUE), case(model, data, fit = fit, std_error = se.fit))
writeLines(toJSON(auto_unbox = TRUE, digits = 9, pretty = TRUE, list(
  with_errors("smooth.json", "mcycle", crash), with_errors("surfaces.json", "mtcars", surfaces), with_errors("absorbed.json", "quine", absence),
  case("mixed.json", "salamanders", fit = fitted(sites)), case("clustered.json", "mtcars", fit = fitted(ranked)))), "../recorded/saved-v2/expected.json")
