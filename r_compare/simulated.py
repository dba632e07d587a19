"""Simulated data and edge cases for the parity suite."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

Case = tuple[str, dict[str, Any]]  # a formula, and the options of fit()


def simulated_data() -> pd.DataFrame:
    """30 areas of 1 to 40 units, with a response of every kind."""
    generator = np.random.default_rng(2015)
    area = np.repeat(np.arange(30), np.tile([1, 2, 6, 12, 20, 40], 5))
    n, normal = len(area), generator.standard_normal
    x, z, cluster, rater = (
        normal(n),
        generator.uniform(1, 5, n),
        generator.integers(3, size=n),
        generator.integers(9, size=n),
    )
    effect = 0.7 * normal(30)[area]
    eta, slope = 0.6 * x + effect, x * (0.4 * normal(30)[area] + 0.4 * effect)
    nested, crossed = 0.6 * normal((30, 3))[area, cluster], 0.6 * normal(9)[rater]
    trials, noise = generator.integers(1, 12, n), normal(n)
    successes = generator.binomial(trials, special.expit(eta + slope + nested - 0.5))
    frame = pd.DataFrame(
        {
            "area": [f"a{code:02}" for code in area],
            "cluster": cluster,
            "rater": rater,
            "row": np.arange(n),
            "x": x,
            "z": z,
            "f": generator.choice(["a", "B", "c"], n),
            "big": 5e4 + 2e4 * x,
            "trials": trials,
            "successes": successes,
            "share": successes / trials,
            "normal": 3 + eta + slope + nested + crossed + noise,
            "flat": x + noise - 0.9 * pd.Series(noise).groupby(area).transform("mean"),
            "binary": generator.binomial(1, special.expit(eta + crossed - 0.3)),
            "rare": generator.binomial(1, special.expit(eta - 3)),
            "polar": generator.binomial(1, special.expit(0.5 * x + 4 * effect)),
            "count": generator.poisson(z * np.exp(eta - 0.5)),
            "spread": generator.negative_binomial(2, 2 / (2 + np.exp(1 + eta))),
            "amount": generator.gamma(4, np.exp(0.5 * eta + 1) / 4),
        }
    )
    return frame.round(dict.fromkeys(["x", "z", "big", "normal", "flat", "amount"], 4))


_BINOMIAL, _POISSON = {"family": "binomial"}, {"family": "poisson"}
_COUNTS = "cbind(successes, trials - successes) ~ x + "

CASES: dict[str, Case] = {
    "Gaussian, REML": ("normal ~ x + f + (1|area)", {}),
    "Gaussian, ML, weights, offset": ("normal ~ x + offset(z) + (1|area)", {"method": "ml", "weights": "trials"}),
    "Gaussian, zero variance": ("flat ~ x + (1|area)", {}),
    "Gaussian, slope": ("normal ~ x + (x|area)", {}),
    "Gaussian, uncorrelated slope": ("normal ~ x + (x||area)", {"weights": "z"}),
    "Gaussian, factor effects": ("normal ~ f + (0 + f|area)", {}),
    "Gaussian, nested and crossed": ("normal ~ poly(x, 2) + (1|area/cluster) + (1|rater)", {}),
    "Gaussian, log link": ("amount ~ x + (1|area)", {"link": "log"}),
    "logit": ("binary ~ x * f + (1|area)", _BINOMIAL),
    "logit, 25 nodes": ("binary ~ x + (1|area)", _BINOMIAL | {"nagq": 25}),
    "logit, nagq=0": ("binary ~ x + (1|area)", _BINOMIAL | {"nagq": 0}),
    "logit, rare": ("rare ~ x + (1|area)", _BINOMIAL | {"nagq": 9}),
    "logit, all-0 and all-1 areas": ("polar ~ x + (1|area)", _BINOMIAL),
    "logit, shares with weights": ("share ~ x + (1|area)", _BINOMIAL | {"weights": "trials", "nagq": 7}),
    "logit, slope": (_COUNTS + "(x|area)", _BINOMIAL),
    "logit, nested": (_COUNTS + "(1|area/cluster)", _BINOMIAL),
    "logit, crossed": ("binary ~ x + (1|area) + (1|rater)", _BINOMIAL),
    "probit": ("binary ~ x + (1|area)", _BINOMIAL | {"link": "probit"}),
    "cloglog, 5 nodes": (_COUNTS + "(1|area)", _BINOMIAL | {"link": "cloglog", "nagq": 5}),
    "cauchit": (_COUNTS + "(1|area)", _BINOMIAL | {"link": "cauchit"}),
    "Poisson, offset": ("count ~ x + offset(log(z)) + (1|area)", _POISSON),
    "Poisson, 15 nodes": ("count ~ x + (1|area)", _POISSON | {"nagq": 15}),
    "Poisson, one effect per row": ("spread ~ x + (1|area) + (1|row)", _POISSON),
    "Poisson, sqrt link": ("trials ~ x + (1|rater)", _POISSON | {"link": "sqrt"}),
    "negative binomial": ("spread ~ x + (1|area)", {"family": "negative_binomial"}),
    "Gamma, log link": ("amount ~ x + (1|area)", {"family": "gamma", "link": "log"}),
    "no random term": ("binary ~ x + f", _BINOMIAL),
}


def awkward_data() -> pd.DataFrame:
    """The same, with the kinds of column that trip a comparison."""
    frame = simulated_data()
    area = pd.factorize(frame["area"])[0]
    return frame.assign(
        dose=np.array(["10", "20", "50", "90"])[frame["row"] % 4],
        code=10**16 + area,
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(area, "D"),
        région=np.array(["Éire", "east", "Zürich"])[frame["cluster"]],
        flag=frame["z"] > 3,
        time=100 * frame["amount"] ** 0.2,
    )


AWKWARD: dict[str, Case] = {
    "text as numbers": ("normal ~ as.numeric(dose) + (1|area)", {}),
    "17-digit codes": ("normal ~ x + (1|code)", {}),
    "dates as groups": ("normal ~ x + (1|day)", {}),
    "dates as a covariate": ("normal ~ scale(day) + (1|rater)", {}),
    "accents": ("normal ~ région + (1|area)", {}),
    "no fixed effect": ("normal ~ 0 + (1|area)", {}),
    "no fixed effect, logit": ("binary ~ 0 + (1|area)", _BINOMIAL),
    "a repeated term": ("normal ~ x + (1|area) + (1|area)", {}),
    "contrasts on a logical": ("normal ~ flag + (1|area)", {"contrasts": {"flag": "sum"}}),
    "group means and ranks": ("normal ~ ave(x, area) + rank(z) + scale(x)[, 1] + (1|area)", {}),
    "quantiles and sequences": (
        "normal ~ cut(x, quantile(x, seq(0, 1, by = 0.25)), include.lowest = TRUE) + (1|area)",
        {},
    ),
    "pasted groups": ("normal ~ as.vector(x) + droplevels(factor(cluster)) + (1|paste(area, cluster))", {}),
    "matrix terms": ("normal ~ poly(x, z, degree = 2) + log(poly(trials, 2, raw = TRUE) + 1) + (1|area)", {}),
    "expressions": ("count ~ x + (1|area)", _POISSON | {"offset": "log(z)", "weights": "1 + flag"}),
    "formulaic's spellings": ("normal ~ C(cluster, Sum) + np.log(z) + diag(x|area)", {}),
    "negative binomial, few rows": (
        "spread ~ x + (1|area)",
        {"family": "negative_binomial", "subset": "row %% 4 == 0"},
    ),
    "negative binomial, given size": ("spread ~ x + (1|area)", {"family": "negative.binomial(2)"}),
    "Gamma, inverse link": ("time ~ x + (1|area)", {"family": "Gamma"}),
    "Gamma, terms out of order": ("amount ~ x + (1|rater) + (1|area)", {"family": "Gamma(log)"}),
}
