"""The tables of Erciulescu (2015) on her standard design, through the public API."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import glmmsae as gs
from benchmarks.simulation import Cell, Outcome, mean_of, relative_bias, run_samples, statistic_of

SIZES = np.repeat([2, 10, 40], 12)
GROUPS = {size: size == SIZES for size in (2, 10, 40)}
FORMULA = "y ~ x + (1|area)"
_FLOOR = 0.006


class Standard:
    """Logit link, coefficients (-0.8, 1), area variance 0.25; covariate variances 0.16 between and 0.36 within
    areas."""

    def __init__(self, generator: np.random.Generator) -> None:
        areas = np.arange(len(SIZES))
        means, self.effects = generator.normal(0, 0.4, len(areas)), generator.normal(0, 0.5, len(areas))
        area = np.repeat(areas, SIZES)
        x = generator.normal(means[area], 0.6)
        self.sample = pd.DataFrame(
            {"area": area, "x": x, "y": generator.binomial(1, special.expit(x - 0.8 + self.effects[area]))}
        )
        nodes, weights = special.roots_hermitenorm(30)
        self.truth = special.expit((means - 0.8 + self.effects)[:, None] + 0.6 * nodes) @ weights / weights.sum()
        extra = pd.DataFrame({"area": np.repeat(areas, 10), "x": generator.normal(np.repeat(means, 10), 0.6)})
        second = extra.groupby("area", as_index=False).mean()
        self.populations = {
            "known": gs.AreaMeans({"area": areas, "x": means}),
            "sample": gs.SampleCovariates(),
            "sample and extra": gs.SampleCovariates(extra),
            "random, sample only": gs.EstimatedMeans(None, random=True),
            "random": gs.EstimatedMeans(second, n=10, random=True),
            "fixed": gs.EstimatedMeans(second, n=10),
        }


def _accuracy(generator: np.random.Generator, number: int) -> Outcome:
    world = Standard(generator)
    model, plain = gs.fit(FORMULA, world.sample, "binomial"), gs.fit("y ~ 1 + (1|area)", world.sample, "binomial")
    found: Outcome = {}
    for name, fitted, population in [
        *((name, model, known) for name, known in world.populations.items()),
        ("no covariate", plain, None),
    ]:
        for predictor in ("mmse", "plugin"):
            table = gs.small_area(fitted, population, predictor=predictor, mse=None, interval=None).table
            found[name, predictor] = table["estimate"].to_numpy() - world.truth
    found["direct", "mmse"] = table["direct"].to_numpy() - world.truth
    found["area effect", "mmse"] = model.ranef()["area"].to_numpy()[:, 0] - world.effects
    return found


_MSE_TABLES = {  # table, predictor, samples: {population: (n = 2, 10, 40)}
    ("2.2", "mmse", 1000): {
        "known": (9.31, 7.24, 3.54),
        "sample": (16.17, 8.63, 3.93),
        "no covariate": (14.21, 9.83, 4.15),
        "random, sample only": (12.46, 8.37, 3.90),
        "direct": (101.91, 20.66, 5.17),
        "area effect": (228.88, 184.79, 105.09),
    },
    ("2.4", "plugin", 1000): {
        "known": (9.38, 7.29, 3.54),
        "sample": (16.60, 8.72, 3.94),
        "no covariate": (14.36, 9.89, 4.15),
        "random, sample only": (12.56, 8.43, 3.91),
    },
    ("3.1", "mmse", 400): {
        "direct": (102.14, 20.15, 5.14),
        "known": (9.88, 7.15, 3.46),
        "sample": (17.29, 8.56, 3.81),
        "sample and extra": (10.94, 7.87, 3.74),
        "random, sample only": (13.22, 8.26, 3.78),
        "random": (10.72, 7.76, 3.72),
    },
    ("4.5", "mmse", 400): {"fixed": (10.97, 7.95, 3.93)},
    ("4.14", "mmse", 800): {"known": (9.72, 7.24, 3.60)},
}
_PLUGIN_BIAS = {
    "known": (-3.49, -4.69, -1.02), "sample": (-2.28, -4.65, -1.18), "no covariate": (-5.88, -5.30, -1.24),
    "random, sample only": (-4.68, -5.39, -1.35),
}  # fmt: skip


def accuracy_cells(samples: int) -> Iterator[Cell]:
    errors = run_samples(_accuracy, samples, 1)
    for (table, predictor, count), rows in _MSE_TABLES.items():
        for name, figures in rows.items():
            for (size, own), paper in zip(GROUPS.items(), figures, strict=True):
                yield Cell(
                    table,
                    f"{name}, n={size}: MSE x 1000",
                    mean_of(errors[name, predictor][:, own] ** 2, 1000),
                    paper,
                    count,
                )
    for name, figures in _PLUGIN_BIAS.items():
        for (size, own), paper in zip(GROUPS.items(), figures, strict=True):
            bias = statistic_of(lambda e: 100 * e.mean() / np.sqrt((e**2).mean()), errors[name, "plugin"][:, own])
            yield Cell("2.3", f"{name}, n={size}: bias, % of root MSE", bias, paper, 1000)


_MSES = {
    "taylor": gs.mse.Taylor(linearise="zero"), "bootstrap": gs.mse.Bootstrap(),
    "bootstrap_taylor": gs.mse.BootstrapTaylor(linearise="zero"), "telescoping": gs.mse.Telescoping(),
    "telescoping_taylor": gs.mse.TelescopingTaylor(linearise="zero"),
}  # fmt: skip
_INTERVALS = {
    "wald": gs.interval.Wald(), "percentile": gs.interval.Percentile(), "pivot": gs.interval.Pivot(guarded=False),
    "double_percentile": gs.interval.DoublePercentile(), "double_pivot": gs.interval.DoublePivot(guarded=False),
    "student": gs.interval.Student(guarded=False), "double student": gs.interval.Student(double=True, guarded=False),
}  # fmt: skip
LEVELS = (0.90, 0.95, 0.99)


def _bootstraps(population: str, replicates: int, generator: np.random.Generator, number: int) -> Outcome:
    world = Standard(generator)
    result = gs.small_area(
        gs.fit(FORMULA, world.sample, "binomial"), world.populations[population], mse=_MSES["telescoping_taylor"],
        interval=None, replicates=replicates, seed=number, variance_floor=_FLOOR, n_jobs=1,
    )  # fmt: skip
    found: Outcome = {name: result.using(mse=method).table["mse"].to_numpy() for name, method in _MSES.items()}
    found["error"] = (result.table["estimate"].to_numpy() - world.truth) ** 2
    result = result.using(mse=_MSES["taylor"])
    for name, method in _INTERVALS.items():
        for level in LEVELS:
            ends = result.interval(level, method)
            found[name, level] = (ends["lower"].to_numpy() <= world.truth) & (world.truth <= ends["upper"].to_numpy())
    return found


# For n = 2, 10 and 40: the relative bias in percent, then the CV in percent, of each of _MSES.
_PROPERTIES = {
    "known": ("4.14", (
        ((-5.15, -12.60, -2.95, -3.39, -0.67), (56.1, 45.0, 55.7, 50.0, 68.9)),
        ((-2.03, -13.55, -1.68, -3.52, 1.64), (44.4, 34.3, 44.9, 38.2, 59.3)),
        ((5.52, -11.55, -3.53, -2.48, -1.39), (32.4, 21.8, 36.0, 24.2, 60.2)),
    )),
    "fixed": ("4.5", (
        ((-3.41, -10.52, -1.46, -2.07, 0.83), (52.6, 40.9, 52.1, 45.2, 67.8)),
        ((-1.11, -11.82, -1.01, -2.32, 1.79), (42.4, 31.6, 42.6, 35.2, 58.2)),
        ((4.25, -11.76, -3.95, -3.32, -1.60), (31.5, 20.2, 34.8, 22.5, 59.1)),
    )),
}  # fmt: skip
# The coverage of each of _INTERVALS: a line for each level, and within it n = 2, 10 and 40.
_COVERAGE = {
    "known": """
        83.4 82.2 91.0 83.2 91.7 91.2 91.6  86.1 83.6 90.8 85.4 91.9 90.8 91.7  89.4 86.0 89.8 87.5 91.0 89.7 90.8
        88.8 88.0 95.2 87.8 94.6 95.0 94.6  91.6 89.8 95.2 89.9 94.9 95.2 95.0  94.1 91.8 94.6 92.2 94.9 94.7 95.0
        94.3 94.0 97.4 92.2 96.5 97.5 96.8  95.9 95.2 97.7 94.2 96.9 97.7 97.1  98.0 97.0 98.4 96.5 98.0 98.5 98.2
    """,
    "fixed": """
        84.8 84.0 89.9 85.2 90.9 89.8 90.8  86.9 84.6 89.9 86.1 90.9 89.7 90.6  89.1 86.0 88.9 87.3 90.4 88.8 90.1
        90.3 89.6 94.7 90.0 94.5 94.5 94.5  91.8 90.6 94.5 90.6 94.4 94.5 94.5  93.8 91.2 94.0 92.0 94.4 94.2 94.7
        96.0 95.5 97.9 94.3 97.0 97.9 97.4  96.6 95.8 98.0 95.0 97.3 98.0 97.6  98.3 97.4 98.4 96.8 97.9 98.4 98.2
    """,
    "random": """
        85.3 83.2 90.0 84.4 90.5 90.0 90.4  86.6 84.5 89.7 85.9 90.8 89.6 90.5  89.2 85.9 89.0 87.1 90.2 89.0 89.9
        90.6 89.4 94.8 89.3 94.4 94.8 94.5  92.2 90.4 94.4 90.8 94.3 94.4 94.5  94.1 91.2 94.0 91.8 94.3 94.1 94.5
        96.0 95.3 97.8 94.3 97.1 97.8 97.4  96.7 96.0 97.9 95.3 97.2 97.9 97.5  98.3 97.3 98.3 96.7 97.8 98.4 98.2
    """,
}  # fmt: skip


def _property_cells(
    table: str, count: int, label: str, mse: np.ndarray, errors: np.ndarray, bias: float, cv: float
) -> Iterator[Cell]:
    yield Cell(table, f"{label}: relative bias %", relative_bias(mse, errors), bias, count)
    yield Cell(
        table,
        f"{label}: CV %",
        statistic_of(lambda a, b: 100 * a.std(axis=0, ddof=1).mean() / b.mean(), mse, errors),
        cv,
        count,
    )


def bootstrap_cells(
    samples: int, replicates: int = 400, populations: tuple[str, ...] = tuple(_COVERAGE)
) -> Iterator[Cell]:
    for population in populations:
        found, count = (
            run_samples(partial(_bootstraps, population, replicates), samples, 2),
            800 if population == "known" else 400,
        )
        table, properties = _PROPERTIES.get(population, ("", ()))
        for (size, own), (biases, cvs) in zip(GROUPS.items(), properties, strict=False):
            for name, bias, cv in zip(_MSES, biases, cvs, strict=True):
                yield from _property_cells(
                    table, count, f"{name}, n={size}", found[name][:, own], found["error"][:, own], bias, cv
                )
        printed = np.array(_COVERAGE[population].split(), dtype=float).reshape(3, 3, -1)
        for at, level in enumerate(LEVELS):
            for (size, own), figures in zip(GROUPS.items(), printed[at], strict=True):
                for name, paper in zip(_INTERVALS, figures, strict=True):
                    label = f"{population}, {name}, n={size}: coverage at {level:.0%}"
                    yield Cell(
                        "4.11" if "student" in name else "4.7",
                        label,
                        mean_of(found[name, level][:, own], 100),
                        paper,
                        count,
                    )


def _two_seeds(generator: np.random.Generator, number: int) -> Outcome:
    world = Standard(generator)
    model = gs.fit(FORMULA, world.sample, "binomial")
    options = {"interval": None, "replicates": 100, "variance_floor": _FLOOR, "n_jobs": 1}
    runs = {
        name: [
            gs.small_area(model, world.populations["random"], mse=name, seed=2 * number + k, **options) for k in (0, 1)
        ]
        for name in ("telescoping", "fast_double")
    }
    runs["bootstrap"] = [result.using(mse="bootstrap") for result in runs["telescoping"]]
    found: Outcome = {name: np.array([result.table["mse"] for result in pair]) for name, pair in runs.items()}
    return found | {"error": (runs["bootstrap"][0].table["estimate"].to_numpy() - world.truth) ** 2}


_TABLE_3 = {  # for n = 2, 10 and 40: relative bias and CV at 200 replicates (3.2), simulation variance at 100 (3.3)
    "bootstrap": ((-14.3, 40.3, 2.099), (-13.3, 31.8, 1.099), (-8.2, 22.2, 0.264)),
    "telescoping": ((-5.8, 45.6, 3.903), (-3.2, 36.5, 2.324), (1.6, 26.0, 0.613)),
    "fast_double": ((-6.2, 47.7, 10.926), (-3.9, 38.5, 5.566), (0.9, 28.6, 1.342)),
}


def efficiency_cells(samples: int) -> Iterator[Cell]:
    found = run_samples(_two_seeds, samples, 3)
    within = {name: (found[name][:, 0] - found[name][:, 1]) ** 2 / 2 for name in _TABLE_3}
    for at, (size, own) in enumerate(GROUPS.items()):
        for name, rows in _TABLE_3.items():
            mse, label = found[name].mean(axis=1)[:, own], f"{name}, n={size}"
            yield from _property_cells("3.2", 400, label, mse, found["error"][:, own], *rows[at][:2])
            yield Cell(
                "3.3", f"{label}: simulation variance x 1e6", mean_of(within[name][:, own], 1e6), rows[at][2], 400
            )
        share = statistic_of(
            lambda a, b: a.mean() / b.mean(), within["telescoping"][:, own], within["fast_double"][:, own]
        )
        yield Cell(
            "3.3",
            f"n={size}: telescoping over fast double",
            share,
            _TABLE_3["telescoping"][at][2] / _TABLE_3["fast_double"][at][2],
            400,
        )
