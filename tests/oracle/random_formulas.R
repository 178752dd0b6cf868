# Seeded random formulas with R's model.matrix. The argument is how many to record (default 150).
source("../oracle/record.R")
count <- as.integer(c(commandArgs(TRUE), 150)[1])
set.seed(20)
atoms <- c("a", "b", "c", "a", "b", "x", "z", "flag", "factor(k)", "poly(x, 2)", "I(z > 0)", "log(x)", "ns(z, 2)", "ordered(k)")
side <- function(depth) {
  if (depth == 0 || runif(1) < 0.2) return(sample(atoms, 1))
  operator <- sample(c(" + ", " + ", " - ", "*", "*", ":", ":", "/", " %in% ", "^"), 1)
  wrapped <- function(text) if (runif(1) < 0.6) paste0("(", text, ")") else text
  if (operator == "^") return(paste0("(", side(depth - 1), ")^", sample(2:3, 1)))
  paste0(wrapped(side(depth - 1)), operator, wrapped(side(depth - 1)))
}
design <- load_csv("design")
seen <- character()
while (length(seen) < count) {
  formula <- sprintf(sample(c("~ %s", "y ~ %s", "~ 0 + %s", "~ %s - 1"), 1), side(sample(2:4, 1)))
  width <- tryCatch(ncol(model.matrix(as.formula(formula), design)), error = function(e) 0)
  if (width < 1 || width > (if (count > 150) 300 else 24) || formula %in% seen) next
  seen <- c(seen, formula)
  matrix_case(formula, "design", formula)
}
finish("random_formulas")
