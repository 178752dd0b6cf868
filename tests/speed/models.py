"""Data and peers for the models beyond a GLM, and for variations on the main workloads.

Needs numpy and polars, and R with data.table, MASS, nnet, pscl, lme4, glmmTMB, glmnet and mgcv.
"""

import subprocess
from dataclasses import dataclass
from pathlib import Path

from workloads import WORKLOADS

SLOPES = " + ".join(f"x{j}" for j in range(15)) + " + f"
TARIFF = WORKLOADS["tariff"].formula
VERBAGG = "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"
GROUPED = "event ~ x0 + x1 + x2 + f + (1 | group)"
OVERDISPERSED = "count ~ x0 + x1 + x2 + f + (1 | group)"


@dataclass(frozen=True)
class Model:
    data: str
    arguments: tuple[str, ...]
    peer: str
    #: R code that fits `d`, standard errors included, and ends with the log-likelihood.
    code: str


def summarised(call: str) -> str:
    return f"m <- {call}; s <- summary(m); logLik(m)"


LASSO = f"""x <- Matrix::sparse.model.matrix({TARIFF}, d)[, -1]
m <- glmnet::glmnet(x, d$y, "poisson", offset = log(d$exposure), lambda = LAMBDA * 1e4^(99:0 / 99)); stop_clock()
spread <- sqrt(Matrix::colMeans(x^2) - Matrix::colMeans(x)^2)
-(deviance(m)[100] / (2 * nrow(x)) + LAMBDA * sum(abs(m$beta[, 100]) * spread))"""

MODELS = {
    "negbin": Model("models", ("-f", "negbin", f"count ~ {SLOPES}"), "glm.nb",
                    summarised(f"MASS::glm.nb(count ~ {SLOPES}, d)")),
    "zip": Model("models", ("-f", "zip", f"inflated ~ {SLOPES} | x0 + x1"), "zeroinfl",
                 summarised(f"pscl::zeroinfl(inflated ~ {SLOPES} | x0 + x1, d)")),
    "multinomial": Model("models", ("-f", "multinomial", f"grade ~ {SLOPES}"), "multinom",
                         summarised(f"nnet::multinom(grade ~ {SLOPES}, d, Hess = TRUE, trace = FALSE)")),
    "ordinal": Model("models", ("-f", "ordinal", f"grade ~ {SLOPES}"), "polr",
                     summarised(f"MASS::polr(ordered(grade) ~ {SLOPES}, d, Hess = TRUE)")),
    "verbagg": Model("verbagg", ("-f", "binomial", VERBAGG), "glmer",
                     summarised(f"lme4::glmer({VERBAGG}, d, binomial)")),
    "groups": Model("models", ("-f", "binomial", GROUPED), "glmer",
                    summarised(f"lme4::glmer({GROUPED}, d, binomial)")),
    "negbin-groups": Model("grouped", ("-f", "negbin", OVERDISPERSED), "glmmTMB",
                           summarised(f"glmmTMB::glmmTMB({OVERDISPERSED}, d, glmmTMB::nbinom2)")),
    "lasso": Model("tariff", ("penalized", "--path", "-f", "poisson", TARIFF), "glmnet", LASSO),
}

SMOOTHS = "y ~ s(x0) + s(x1) + s(x2) + f"
#: By data set, mgcv's function and its arguments.
SMOOTHERS = {"smooths-100000": ("gam", 'method = "REML"'), "smooths-1000000": ("bam", "discrete = TRUE, nthreads = 2")}

#: Command lines that should cost about what the plain workload does, by data set.
VARIATIONS = {
    "tall": {
        "plain": ("-f", "binomial", "y ~ ."),
        "probit": ("-f", "binomial(probit)", "y ~ ."),
        "gamma(log)": ("-f", "gamma(log)", "I(y + abs(x0) + 0.1) ~ ."),
        "gaussian": ("x0 ~ .",),
    },
    "tariff": {
        "plain": ("-f", "poisson", TARIFF),
        "weights": ("-f", "poisson", TARIFF, "-w", "exposure"),
        "a:x, 50 levels": ("-f", "poisson", f"{TARIFF} + f5:x0"),
        "a*b, 22 by 50 levels": ("-f", "poisson", f"{TARIFF} + f4:f5"),
        "splines": ("-f", "poisson", f"{TARIFF} - x0 - x1 + ns(x0, 5) + bs(x1, 6)"),
        "sum contrasts": ("-f", "poisson", TARIFF, "--contrasts", "sum"),
        "an aliased column": ("-f", "poisson", f"{TARIFF} + I(x0 - 2*x1)"),
        "a timestamp": ("-f", "poisson", f"{TARIFF} - x0 + I(1.7e9 + 1e4*x0)"),
        "a:timestamp": ("-f", "poisson", f"{TARIFF} - x0 + f0*I(1.7e9 + 1e4*x0)"),
        "a year, cubed": ("-f", "poisson", f"{TARIFF} - x0 + poly(2000 + 5*x0, 3, raw = TRUE)"),
        "hc3": ("-f", "poisson", TARIFF, "--vcov", "hc3"),
        "anova": ("anova", "-f", "poisson", TARIFF),
        "residuals as CSV": ("residuals", "--csv", "-f", "poisson", TARIFF),
        "predict as CSV": ("predict", "--csv", "-f", "poisson", TARIFF),
    },
    "levels": {
        "plain": ("-f", "poisson", "y ~ ."),
        "a:x, 5,000 levels": ("-f", "poisson", "y ~ . + f0:x0"),
        "two crossed groups": ("-f", "poisson", "y ~ x0 + x1 + x2 + (1 | f0) + (1 | f1)"),
        "negbin": ("-f", "negbin", "y ~ ."),
        "zip, a constant zero part": ("-f", "zip", "y ~ . | 1"),
        "zip, all terms in both parts": ("-f", "zip", "y ~ ."),
        "the same, with 30% extra zeros": ("-f", "zip", "I(y * (round(1e4*x0) %% 10 > 2)) ~ x0 + x1 + x2 + f0 + f1"),
        "ordinal": ("-f", "ordinal", "pmin(y, 3) ~ x0 + x1 + x2 + f0 + f1"),
        "sum contrasts": ("-f", "poisson", "y ~ .", "--contrasts", "sum"),
        "an aliased column": ("-f", "poisson", "y ~ . + I(f0 < 'g2500')"),
    },
}
#: The data have no extra zeros, so this model has no maximum. It alone must end as not converged.
ILL_POSED = {"zip, all terms in both parts"}


def write_smooths(rows: int, path: Path) -> None:
    import numpy as np
    import polars as pl

    rng = np.random.default_rng(8)
    x, level = rng.random((rows, 3)).round(6), rng.integers(20, size=rows)
    eta = 0.6 * np.sin(6 * x[:, 0]) + 2 * (x[:, 1] - 0.5) ** 2 + 0.3 * x[:, 2] + rng.normal(0, 0.2, 20)[level]
    columns = {"y": rng.poisson(np.exp(eta)), "f": [f"f{code}" for code in level]}
    pl.DataFrame(columns | {f"x{j}": x[:, j] for j in range(3)}).write_csv(path)


def write_grouped(path: Path) -> None:
    import numpy as np
    import polars as pl

    rng, rows = np.random.default_rng(9), 100_000
    x, level, group = rng.normal(size=(rows, 3)).round(4), rng.integers(5, size=rows), rng.integers(1000, size=rows)
    eta = 0.5 + x @ [0.3, -0.2, 0.1] + 0.1 * level + rng.normal(0, 0.6, 1000)[group]
    columns = {"count": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, rows)), "f": [f"f{code}" for code in level]}
    pl.DataFrame(columns | {"group": group} | {f"x{j}": x[:, j] for j in range(3)}).write_csv(path)


def write(name: str, path: Path) -> None:
    if name == "grouped":
        return write_grouped(path)
    if name in SMOOTHERS:
        return write_smooths(int(name.split("-")[1]), path)
    if name == "verbagg":
        subprocess.run(["Rscript", "-e", f"write.csv(lme4::VerbAgg, '{path}', row.names = FALSE)"], check=True)
        return
    import numpy as np
    import polars as pl

    rng, rows = np.random.default_rng(7), 200_000
    x, level, group = rng.normal(size=(rows, 15)).round(4), rng.integers(5, size=rows), rng.integers(2000, size=rows)
    eta = x @ rng.normal(0, 0.15, 15) + 0.1 * level
    columns = {
        "count": rng.poisson(np.exp(eta) * rng.gamma(1.5, 1 / 1.5, rows)),
        "inflated": rng.poisson(np.exp(eta + 0.5)) * (rng.logistic(size=rows) > 0.5 * x[:, 0] - 1),
        "grade": np.digitize(eta + rng.logistic(size=rows), [-1, 0.2, 1.3]),
        "event": (eta + rng.normal(0, 0.7, 2000)[group] + rng.logistic(size=rows) > 0).astype(int),
        "f": [f"f{code}" for code in level],
        "group": group,
    }
    pl.DataFrame(columns | {f"x{j}": x[:, j] for j in range(15)}).write_csv(path)
