# Writes the public data sets that the cases use. Sources are in README.md.
source("../oracle/record.R")
for (name in c("warpbreaks", "esoph", "mtcars", "infert", "trees")) export(name)
for (name in c("quine", "Insurance", "birthwt", "menarche", "housing", "epil")) export(name, "MASS")
export("kyphosis", "rpart")
export("bioChemists", "pscl")
export("cbpp", "lme4")
export("grouseticks", "lme4")
export("endometrial", "brglm2")
export("wine", "ordinal")
export("lirat", "VGAM")
export("admissions", frame = UCBAdmissions)
export("mobility", frame = occupationalStatus)
export("doctors", frame = with(boot::breslow, data.frame(age = paste0(age, "s"), smoke = c("no", "yes")[smoke + 1], pop = n, dead = y)))
export("clotting", frame = data.frame(u = c(5, 10, 15, 20, 30, 40, 60, 80, 100), lot = rep(c("one", "two"), each = 9),
  time = c(118, 58, 42, 35, 27, 25, 21, 19, 18, 69, 35, 26, 21, 18, 16, 13, 12, 12)))

set.seed(1)
grid <- expand.grid(a = c("lo", "Mid", "hi"), b = c("u", "v"), c = c("p", "q", "r"))[sample(18), ]
export("design", frame = transform(grid, y = rpois(18, 6), x = round(runif(18, 1, 9), 2), z = round(rnorm(18), 2),
                                   k = sample(c(2, 10, 33), 18, TRUE), flag = runif(18) > 0.5))
gaps <- transform(MASS::quine, w = rep_len(c(1, 2, 0, 0.5, 3), 146), hours = round(runif(146, 50, 200)))
gaps$Age[c(3, 40)] <- NA
gaps$Days[77] <- NA
gaps$hours[c(5, 100)] <- NA
export("gaps", frame = gaps)
