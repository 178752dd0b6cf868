source("../oracle/record.R")
herds <- "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
mixed_case("intercepts", "cbpp", herds, "binomial")
mixed_case("quadrature", "cbpp", herds, "binomial", c("--quadrature", "15"), nAGQ = 15)
mixed_case("two-groups", "grouseticks", "TICKS ~ factor(YEAR) + scale(HEIGHT) + (1 | BROOD) + (1 | LOCATION)", "poisson")
mixed_case("slopes", "epil", "y ~ lbase + trt + period + (1 + period | subject)", "poisson")
finish("mixed")
