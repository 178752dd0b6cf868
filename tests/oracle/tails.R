# Tail probabilities and quantiles, far out and at large degrees of freedom, for src/family/tails.rs.
cross <- function(name, value, x, a = 0, b = 0) transform(expand.grid(name = name, x = x, a = a, b = b), want = value(x, a, b))
dfs <- c(1, 2, 5, 30.5, 1e3, 1e5, 1e7)
chisq <- do.call(rbind, lapply(dfs, function(df) cross("chisq", function(x, a, b) pchisq(x, a, lower.tail = FALSE),
                                                        qchisq(c(0.999, 0.5, 0.01, 1e-20, 1e-299), df, lower.tail = FALSE), df)))
all <- rbind(
  cross("t", function(x, a, b) 2 * pt(-x, a), c(1e-4, 0.7, 1.96, 8, 37, 1e6), c(dfs, Inf)),
  cross("f", function(x, a, b) pf(x, a, b, lower.tail = FALSE), c(0.05, 1.01, 3, 60), c(1, 4, 200), c(1, 17, 1e4, 1e7)),
  cross("qt", function(x, a, b) qt((1 - x) / 2, a, lower.tail = FALSE), c(0.5, 0.95, 0.999999), c(dfs, Inf)),
  cross("qnorm", function(x, a, b) qnorm(x), c(1e-300, 1e-20, 0.001, 0.3, 0.975)), chisq)
all <- subset(all, abs(want) > 1e-300)
writeLines(c("name,x,a,b,want", with(all, sprintf("%s,%.17g,%.17g,%.17g,%.17g", name, x, a, b, want))), "../recorded/tails.csv")
