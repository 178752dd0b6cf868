source("../oracle/record.R")
formulas <- c(
  "~ a", "~ a*b", "~ a*b*c", "~ b:a", "~ a + a:b", "~ b + a:b", "~ a/b", "~ a/b/c", "~ (a + b)/c", "~ b %in% a",
  "~ 0 + a", "~ a + b - 1", "~ -1 + x + a", "~ 0 + a:b", "~ 0 + a*x", "~ 0 + x:a + b", "~ a:x", "~ x + a:x", "~ x*z",
  "~ a:b + x + c", "~ (a + b + x)^2", "~ (a + b + c)^3 - a:b:c", "~ a*b - a", "~ a:b:c + a:b", "~ x:z + x:z:a",
  "~ a + a + b:a + a:b", "~ x^2", "~ x:x", "~ a*(x + z)", "~ 1", "~ x - 1 + 1", "y ~ .", "y ~ . - c - flag", "y ~ . + a:x",
  "~ flag*x", "~ 0 + flag", "~ I(x^2) + I(x*z)", "~ I(-x^2)", "~ I(2^-z)", "~ I(1/x)", "~ I( x+z )", "~ I(x > 5)*b",
  "~ I(k %% 3) + I(k %/% 3)", "~ I(a == 'lo' | !flag)", "~ I(a %in% c('lo', 'hi'))", "~ log(x) + sqrt(x) + exp(z) + abs(z)",
  "~ log(x, base = 2) + log10(x) + log1p(x)", "~ sin(2*pi*x/12) + cos(2*pi*x/12)", "~ pmax(x - 5, 0) + ifelse(flag, x, 0)",
  "~ I(x - mean(x)) + I(z/sd(z))", "~ factor(k)", "~ as.factor(k):x", "~ factor(a, levels = c('lo', 'Mid', 'hi'))",
  "~ relevel(factor(k), ref = '10')", "~ ordered(k)", "~ ordered(k)*b", "~ cut(x, c(0, 3, 6, 10))", "~ cut(x, 3)",
  "~ interaction(a, b)", "~ scale(x)", "~ poly(x, 3)", "~ poly(x, 2, raw = TRUE)*b", "~ ns(x, 3)", "~ ns(x, knots = c(4, 6))",
  "~ bs(x, df = 5)", "~ bs(x, degree = 2, knots = 5)", "~ `x` + offset(z)")
for (formula in formulas) matrix_case(formula, "design", formula)
for (kind in c("sum", "helmert", "poly"))
  matrix_case(paste0("contrasts-", kind), "design", "~ a*c", c("--contrasts", kind),
              contrasts.arg = list(a = paste0("contr.", kind), c = paste0("contr.", kind)))
matrix_case("contrasts-one", "design", "~ a*c", c("--contrasts", "a=sum"), contrasts.arg = list(a = "contr.sum"))
finish("formula")
