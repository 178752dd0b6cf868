source("../oracle/record.R")
births <- "low ~ age + lwt + factor(race) + smoke + ptl + ht + ui + ftv"
penalized_case("lasso-binomial", "birthwt", births, "binomial", 1, 0.03)
penalized_case("ridge-binomial", "birthwt", births, "binomial", 0, 0.1)
penalized_case("net-poisson", "quine", "Days ~ Eth*Sex + Age", "poisson", 0.5, 1)
penalized_case("lasso-gaussian", "mtcars", "mpg ~ .", "gaussian", 1, 0.5)
finish("penalized")
