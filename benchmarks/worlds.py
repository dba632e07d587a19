"""Populations and samples under every kind of model, with the truth known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import glmmsae as gs

SIZES = (0, 4, 12, 40)
_UNITS, _CLUSTER, _PER_CLUSTER = 600, 20, 4
_LINE = 2200.0
INCOME = ["mean", gs.Headcount(_LINE), gs.PovertyGap(_LINE), "gini", gs.Quantile(0.5)]


@dataclass(frozen=True)
class Draw:
    """`truth` is indicators by areas. `groups` is each area's sample size."""

    result: gs.SmallAreaResults
    truth: np.ndarray
    groups: np.ndarray


Estimator = Callable[..., gs.SmallAreaResults]  # small_area, with the study's settings
World = Callable[[np.random.Generator, int, Estimator], Draw]


def _sizes(m: int) -> np.ndarray:
    """About m sampled areas, and a third as many unsampled ones."""
    return np.tile(SIZES, round(m / 3))


def _census(generator: np.random.Generator, m: int) -> pd.DataFrame:
    row = np.arange(len(_sizes(m)) * _UNITS)
    area = row // _UNITS
    x = generator.normal(0, 0.4, area[-1] + 1)[area] + generator.normal(0, 0.6, len(row))
    return pd.DataFrame(
        {"unit": row, "area": area, "psu": row // _CLUSTER, "age": generator.integers(8, size=len(row)), "x": x}
    )


def _effect(generator: np.random.Generator, levels: pd.Series, sd: float) -> np.ndarray:
    return generator.normal(0, sd, levels.max() + 1)[levels]


def _sample(census: pd.DataFrame, m: int) -> pd.DataFrame:
    """Four units from each of an area's first clusters."""
    place = census.index % _UNITS
    return census[(place % _CLUSTER < _PER_CLUSTER) & (place // _CLUSTER < _sizes(m)[census["area"]] // _PER_CLUSTER)]


def _true_income(census: pd.DataFrame) -> np.ndarray:
    y = np.sort(census["y"].to_numpy().reshape(-1, _UNITS), axis=1)
    gini = y @ (2 * np.arange(1, _UNITS + 1) - _UNITS - 1) / (_UNITS * y.sum(axis=1))
    gap = np.maximum(1 - y / _LINE, 0).mean(axis=1)
    return np.array([y.mean(axis=1), (y < _LINE).mean(axis=1), gap, gini, np.median(y, axis=1)])


def unit_level(
    generator: np.random.Generator,
    m: int,
    estimate: Estimator,
    terms: str = "(1|area)",
    family: str = "binomial",
    intercept: float = -0.8,
    sd: float = 0.5,
    weighted: bool = False,
    listed: bool = True,
    with_census: bool = True,
) -> Draw:
    census = _census(generator, m)
    eta = intercept + census["x"] + _effect(generator, census["area"], sd)
    eta += _effect(generator, census["psu"], 0.5) * ("psu" in terms) + _effect(generator, census["age"], 0.4) * (
        "age" in terms
    )
    eta += _effect(generator, census["area"], 0.4) * census["x"] * ("x" in terms)
    draw = {
        "binomial": lambda: generator.binomial(1, special.expit(eta)),
        "poisson": lambda: generator.poisson(np.exp(eta)),
        "gaussian": lambda: generator.normal(eta),
    }
    census["y"] = draw[family]()
    sample = _sample(census, m)
    design = gs.SurveyDesign(generator.lognormal(0, 0.5, len(sample))) if weighted else None
    model = gs.fit(f"y ~ x + {terms}", sample, family, design=design)
    population = gs.Census(
        census if listed else census.drop(columns="psu"), id="unit", cluster_size=None if listed else _CLUSTER
    )
    return Draw(
        estimate(model, population, area="area"), census.groupby("area")["y"].mean().to_numpy()[None], _sizes(m)
    )


def income(
    generator: np.random.Generator,
    m: int,
    estimate: Estimator,
    transform: str = "log",
    area_sd: float = 0.25,
    cluster_sd: float = 0.0,
    weighted: bool = False,
) -> Draw:
    census = _census(generator, m)
    eta = 8 + 0.4 * census["x"] + _effect(generator, census["area"], area_sd)
    census["y"] = np.exp(generator.normal(eta + _effect(generator, census["psu"], cluster_sd), 0.5))
    sample = _sample(census, m)
    weights = generator.lognormal(0, 0.5, len(sample)) if weighted else None
    design = gs.SurveyDesign(weights, cluster="psu" if cluster_sd else None) if weighted or cluster_sd else None
    model = gs.fit("y ~ x + (1|area)", sample, transform=transform, design=design)
    population = gs.Census(census[["unit", "area", "x"]], id="unit", cluster_size=_CLUSTER if cluster_sd else None)
    return Draw(estimate(model, population, indicator=INCOME), _true_income(census), _sizes(m))


def no_census(generator: np.random.Generator, m: int, estimate: Estimator) -> Draw:
    census = _census(generator, m)
    census["y"] = np.exp(generator.normal(8 + 0.4 * census["x"] + _effect(generator, census["area"], 0.25), 0.5))
    result = estimate(gs.fit("y ~ x + (1|area)", _sample(census, m), transform="log"), indicator=INCOME[1])
    sampled = _sizes(m) > 0
    return Draw(result, _true_income(census)[1:2, sampled], _sizes(m)[sampled])


def rolled_up(generator: np.random.Generator, m: int, estimate: Estimator) -> Draw:
    """Pairs of areas of one sample size."""
    drawn = unit_level(generator, m + 3 * (round(m / 3) % 2), estimate)
    area = np.arange(len(drawn.groups))
    region = area // 8 * 4 + area % 4
    truth = pd.Series(drawn.truth[0]).groupby(region).mean().to_numpy()[None]
    return Draw(drawn.result.roll_up(dict(enumerate(region.tolist()))), truth, np.resize(SIZES, truth.size))


def benchmarked(generator: np.random.Generator, m: int, estimate: Estimator) -> Draw:
    drawn = unit_level(generator, m, estimate)
    return Draw(drawn.result.benchmark(drawn.truth.mean()), drawn.truth, drawn.groups)


_SCALES: dict[Any, tuple[Callable[[Any], Any], float, float]] = {  # back-transform, intercept, unit of the scale
    None: (lambda value: value, 0.0, 1.0),
    "log": (np.exp, 8.0, 0.7),
    "logit": (special.expit, -1.0, 1.0),
    "arcsin": (lambda value: np.sin(np.clip(value, 0, np.pi / 2)) ** 2, 0.75, 0.2),
}


def fay_herriot(generator: np.random.Generator, m: int, estimate: Estimator, transform: Any = None) -> Draw:
    n, (inverse, intercept, unit) = _sizes(m), _SCALES[transform]
    x, variance = generator.normal(size=len(n)), unit**2 * 2 / np.maximum(n, 1)
    theta = intercept + unit * (0.4 * x + generator.normal(0, 0.5, len(n)))
    y = np.where(n > 0, inverse(generator.normal(theta, np.sqrt(variance))), np.nan)
    scale: Any = {"variance_scale": "transformed"} if transform else {}
    model = gs.fay_herriot("y ~ x", {"y": y, "x": x, "v": variance}, variance="v", transform=transform, **scale)
    return Draw(estimate(model), inverse(theta)[None], n)


def _neighbours(count: int) -> np.ndarray:
    """A grid five areas wide, with rows that add up to one."""
    row, column = np.divmod(np.arange(count), 5)
    adjacent = np.abs(row - row[:, None]) + np.abs(column - column[:, None]) == 1
    return adjacent / adjacent.sum(axis=1, keepdims=True)


def correlated(
    generator: np.random.Generator, m: int, estimate: Estimator, space: bool, periods: int, change: bool = False
) -> Draw:
    n, W = np.repeat(_sizes(m), periods), _neighbours(count := len(_sizes(m)))
    effects = np.linalg.solve(np.eye(count) - 0.6 * space * W, generator.normal(0, 0.5, count))
    lags = np.abs(np.arange(periods) - np.arange(periods)[:, None])
    in_time = generator.multivariate_normal(np.zeros(periods), 0.2 * 0.5**lags, count) * (periods > 1)
    x, variance = generator.normal(size=len(n)), 2 / np.maximum(n, 1)
    theta = 0.4 * x + (effects[:, None] + in_time).ravel()
    area, year = np.divmod(np.arange(len(n)), periods)
    data = {
        "y": np.where(n > 0, generator.normal(theta, np.sqrt(variance)), np.nan),
        "x": x,
        "area": area,
        "year": year,
    }
    options: Any = {"neighbours": W if space else None, "time": "year" if periods > 1 else None}
    result = estimate(gs.fay_herriot("y ~ x", data, variance=variance, area="area", **options))
    if change:
        return Draw(result.change(0, 1), (theta[1::periods] - theta[::periods])[None], _sizes(m))
    return Draw(result, theta[None], n)


def noisy_covariate(generator: np.random.Generator, m: int, estimate: Estimator) -> Draw:
    n = _sizes(m)
    x, noise, variance = generator.normal(size=len(n)), generator.uniform(0.05, 0.35, len(n)), 2 / np.maximum(n, 1)
    theta = generator.normal(x, 0.5)
    data = {
        "y": np.where(n > 0, generator.normal(theta, np.sqrt(variance)), np.nan),
        "x": generator.normal(x, np.sqrt(noise)),
    }
    return Draw(
        estimate(gs.fay_herriot("y ~ x", data, variance=variance, covariate_variance={"x": noise})), theta[None], n
    )


def rare_shares(generator: np.random.Generator, m: int, estimate: Estimator) -> Draw:
    """Shares near 5%, from a weighted survey with 1 to 5 clusters of 20 an area, by way of smoothed direct estimates.
    The groups 4, 12 and 40 stand for 1, 2 or 3, and 4 or 5 clusters."""
    groups = _sizes(m)
    clusters = np.searchsorted(SIZES, groups) + (groups > 4) * generator.integers(2, size=len(groups)) + (groups > 12)
    x = generator.normal(size=len(groups))
    share, area = special.expit(generator.normal(-3.1 + 0.4 * x, 0.4)), np.repeat(np.arange(len(groups)), clusters)
    own = np.repeat(generator.beta(49 * share[area], 49 * (1 - share[area])), 20)  # an intracluster correlation of 0.02
    survey = pd.DataFrame(
        {"area": np.repeat(area, 20), "psu": np.arange(len(own)) // 20, "y": generator.binomial(1, own)}
    )
    design = gs.SurveyDesign(np.repeat(generator.lognormal(0, 0.3, len(area)), 20), cluster="psu")
    direct = gs.direct_estimates("y", survey, "area", design=design, smooth=True).set_index("area")
    data = direct.reindex(range(len(groups))).assign(x=x)
    return Draw(
        estimate(gs.fay_herriot("direct ~ x", data, effective_n="effective_n", family="binomial")), share[None], groups
    )


WORLDS: dict[str, World] = {
    "logit": unit_level,
    "logit, 3% outcome": partial(unit_level, intercept=-3.83),
    "logit, variance 0.06": partial(unit_level, sd=0.25),
    "logit, variance 2": partial(unit_level, sd=1.41),
    "Poisson": partial(unit_level, family="poisson"),
    "Gaussian": partial(unit_level, family="gaussian"),
    "weighted logit": partial(unit_level, weighted=True),
    "two-fold logit": partial(unit_level, terms="(1|area) + (1|psu)", listed=False),
    "two-fold Gaussian": partial(unit_level, terms="(1|area) + (1|psu)", family="gaussian"),
    "slopes": partial(unit_level, terms="(x|area)", family="gaussian"),
    "crossed logit": partial(unit_level, terms="(1|area) + (1|age)"),
    "log": income,
    "Box-Cox": partial(income, transform="boxcox"),
    "weighted two-fold log": partial(income, area_sd=0.15, cluster_sd=0.2, weighted=True),
    "no census": no_census,
    "roll-up": rolled_up,
    "benchmark": benchmarked,
    "Fay-Herriot": fay_herriot,
    **{f"Fay-Herriot, {name}": partial(fay_herriot, transform=name) for name in ("log", "logit", "arcsin")},
    "rare shares": rare_shares,
    "noisy covariate": noisy_covariate,
    "space": partial(correlated, space=True, periods=1),
    "time": partial(correlated, space=False, periods=4),
    "space and time": partial(correlated, space=True, periods=4),
    "change in time": partial(correlated, space=False, periods=4, change=True),
}
