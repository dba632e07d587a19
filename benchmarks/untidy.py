"""Random untidy populations, on which the fast routes of the predictor are compared with the plain one."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import glmmsae as gs

N_AREAS = 24
# Unobserved units of the areas that are predicted: about each threshold, and beyond. The first two are not sampled.
_UNSAMPLED_SIZES = (45, 150, 500, 501, 1200)
_SIZES = (12, 39, 41, 80, 250, 499, 500, 501, 700, 1800)
_N_PREDICTED = 7
_CLUSTERS_PER_DISTRICT = 3
_MODELS = {  # name: (chance, the arguments of `fit`)
    "log": (0.28, {"transform": "log"}),
    "shifted log": (0.08, {"transform": gs.Log(2)}),
    "Box-Cox": (0.1, {"transform": "boxcox"}),
    "untransformed": (0.16, {}),
    "logit": (0.14, {"family": "binomial"}),
    "probit": (0.03, {"family": "binomial", "link": "probit"}),
    "Poisson": (0.12, {"family": "poisson"}),
    "negative binomial": (0.05, {"family": "negative_binomial"}),
    "gamma": (0.04, {"family": "gamma", "link": "log"}),
}
_TERMS = {
    "intercept": "(1|area)",
    "nested": "(1|area) + (1|cluster)",
    "unlisted": "(1|area) + (1|cluster)",
    "districts": "(1|district) + (1|cluster)",  # an area is then a region of several districts
    "slope": "(x|area)",
    "crossed": "(1|area) + (1|rater)",
}


@dataclass(frozen=True, kw_only=True)
class Job:
    description: str
    model: Any
    population: Any
    indicators: list[Any]
    areas: list[int]


def _covariate(generator: np.random.Generator, kind: str, size: int) -> Any:
    if kind == "lognormal":
        return np.exp(generator.normal(0, 0.8, size)) / 1.3 - 1
    if kind == "heavy":
        return generator.standard_t(3, size) / 1.5
    if kind == "binary":
        return 3.0 * (generator.random(size) < generator.choice([0.1, 0.5, 0.9]))
    return generator.normal(size=size)


def _response(generator: np.random.Generator, model: str, eta: Any, sd: Any) -> Any:
    level = generator.choice([-2.5, -1.0, 0.5])  # from rare events to common ones
    normal = generator.normal(eta, sd)
    mean = np.exp(np.minimum(eta + level, 6))
    responses = {
        "log": lambda: np.exp(3 + normal),
        "shifted log": lambda: np.exp(3 + normal) - 2,
        "Box-Cox": lambda: np.maximum(6 + normal, 0.1) ** 2.5,
        "untransformed": lambda: 6 + normal,
        "logit": lambda: generator.binomial(1, special.expit(eta + level)),
        "probit": lambda: generator.binomial(1, special.ndtr(eta + level / 2)),
        "Poisson": lambda: generator.poisson(mean),
        "negative binomial": lambda: generator.poisson(mean * generator.gamma(2, 0.5, len(eta))),
        "gamma": lambda: mean * generator.gamma(sd**-2, sd**2),
    }
    return responses[model]()


def untidy_job(seed: int) -> Job:
    generator = np.random.default_rng([19, seed])

    def one_of(*choices: Any) -> Any:
        return choices[generator.integers(len(choices))]

    def chance(probability: float) -> bool:
        return bool(generator.random() < probability)

    name = str(generator.choice(list(_MODELS), p=[weight for weight, _ in _MODELS.values()]))
    options = dict(_MODELS[name][1])
    is_gaussian = "family" not in options
    terms = one_of("intercept", *_TERMS)
    covariate = one_of("normal", "normal", "lognormal", "heavy", "binary")
    features = {
        "linked": chance(0.5),
        "precisions": chance(0.2) and (is_gaussian or name == "gamma"),
        "counts": chance(0.2),
        "members": chance(0.2),
        "design": chance(0.2),
        "lines": chance(0.2) and is_gaussian,
        "census outlier": chance(0.2),
        "observed outlier": chance(0.15) and is_gaussian,
        "heaping": chance(0.15) and is_gaussian,
    }

    sampled = generator.choice([3, 8, 15, 40], N_AREAS)
    sampled[:2] = 0
    unobserved = np.full(N_AREAS, 5)
    unobserved[:2] = generator.choice(_UNSAMPLED_SIZES, 2)
    unobserved[2:_N_PREDICTED] = generator.choice(_SIZES, _N_PREDICTED - 2, replace=False)
    copies = 3 if features["counts"] else 1
    rows = sampled + -(-unobserved // copies)
    area = np.repeat(np.arange(N_AREAS), rows)
    size = len(area)
    is_sampled = np.arange(size) - np.repeat(np.cumsum(rows) - rows, rows) < sampled[area]
    n_clusters = one_of(12, 45, 90) if terms == "districts" else one_of(2, 5, 12, 30)
    cluster = area * n_clusters + generator.integers(np.where(is_sampled, min(n_clusters, 5), n_clusters))
    district = cluster // _CLUSTERS_PER_DISTRICT
    n_raters = one_of(5, 20)
    rater = generator.integers(n_raters, size=size)
    x = _covariate(generator, covariate, size)
    if terms in ("nested", "districts") and chance(0.3):
        x = x / 2 + generator.normal(0, 0.8, cluster.max() + 1)[cluster]

    scale = 1.0 if is_gaussian else 1.7
    outer = district if terms == "districts" else area
    eta = one_of(0.2, 0.6) * x + generator.normal(0, scale * one_of(0.1, 0.3, 0.6), outer.max() + 1)[outer]
    other_sd = scale * one_of(0.15, 0.4)
    if terms in ("nested", "unlisted", "districts"):
        eta += generator.normal(0, other_sd, cluster.max() + 1)[cluster]
    if terms == "slope":
        eta += generator.normal(0, other_sd / 2, N_AREAS)[area] * x
    if terms == "crossed":
        eta += generator.normal(0, other_sd, n_raters)[rater]
    precision = one_of(np.exp(generator.normal(0, 0.5, size)), generator.choice([1.0, 4.0], size))
    sd = one_of(0.2, 0.5, 0.9) / np.sqrt(precision if features["precisions"] else np.ones(size))
    y = _response(generator, name, eta, sd)
    if features["heaping"]:
        grain = np.std(y[is_sampled]) / 3
        y = np.where(y > grain, np.rint(y / grain) * grain, y)
    if features["observed outlier"]:
        y[np.flatnonzero(is_sampled)[0]] *= 3 if name == "untransformed" else 50
    line = float(np.quantile(y[is_sampled], one_of(0.1, 0.4)))
    census = pd.DataFrame({"id": np.arange(size), "area": area, "cluster": cluster, "rater": rater, "x": x}).assign(
        district=district,
        y=y,
        precision=precision,
        count=np.where(is_sampled, 1, copies),
        members=generator.integers(1, 7, size) * np.where(is_sampled, one_of(1, 1, 5), 1),
        weight=generator.lognormal(0, 0.5, size),
        line=line * one_of(generator.uniform(0.8, 1.25, size), generator.choice([0.9, 1.2], size)),
    )
    sample = census[is_sampled]
    if features["census outlier"]:
        census = census.assign(x=np.where(census["id"] == rows[0], one_of(-8.0, 8.0), x))

    if features["precisions"]:
        options["weights"] = "precision"
    if features["design"]:
        options["design"] = gs.SurveyDesign("weight")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.GlmmsaeWarning)
        model = gs.fit(f"y ~ x + {_TERMS[terms]}", sample, **options)
    if not features["linked"]:
        census = census[~is_sampled | (area >= _N_PREDICTED)]
    population = gs.Census(
        census.drop(columns="cluster") if terms == "unlisted" else census,
        id="id" if features["linked"] else None,
        counts="count" if features["counts"] else None,
        weights="members" if features["members"] else None,
        cluster_size=one_of(5, 40) if terms == "unlisted" else None,
    )
    indicators: list[Any] = ["mean"]
    if is_gaussian:
        poverty_line = "line" if features["lines"] and line > 0 else max(line, 0.1)
        indicators += [gs.Headcount(poverty_line), gs.PovertyGap(poverty_line), gs.Quantile(0.1), gs.Quantile(0.5)]
        indicators += [gs.Gini(), gs.QuintileShare()]
    description = ", ".join([name, terms, f"{covariate} x", *(feature for feature, has in features.items() if has)])
    return Job(
        description=description,
        model=model,
        population=population,
        indicators=indicators,
        areas=list(range(_N_PREDICTED)),
    )
