"""The tables of the four area-level papers, through the public API."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

import glmmsae as gs
from benchmarks.simulation import Cell, Outcome, mean_of, relative_bias, run_samples, statistic_of


def _mses(model: Any, methods: dict[str, Any], truth: np.ndarray, **options: Any) -> Outcome:
    tables = {
        name: gs.small_area(model, mse=method, interval=None, n_jobs=1, **options).table
        for name, method in methods.items()
    }
    error = next(iter(tables.values()))["estimate"].to_numpy() - truth
    return {name: table["mse"].to_numpy() for name, table in tables.items()} | {
        "error": error**2,
        "relative": np.abs(error / truth),
    }


def _root_mse(mse: np.ndarray, errors: np.ndarray) -> float:
    return 100 * np.sqrt(((mse - errors.mean()) ** 2).mean()) / errors.mean()


# Pfeffermann and Glickman (2004): five sampling variances under Prasad-Rao moments, then under Fay-Herriot's.
_PSI = np.repeat([2.0, 0.6, 0.5, 0.4, 0.2], 3)
_PG = {
    "1": {
        "true MSE x 100": "78.3 43.6 38.7 33.7 19.6  77.0 41.9 37.0 31.9 17.9",
        "Taylor": "0.2 7.3 9.4 11.2 34.2  -2.0 0.0 0.5 -0.2 3.7",
        "PB": "-2.6 -2.8 -2.4 -3.1 0.5  -1.2 -0.6 -0.2 -1.0 1.8",
        "uncorrected": "-8.3 -10.2 -9.7 -10.4 -6.2  -6.1 -6.7 -6.3 -6.9 -3.6",
        "NPB": "0.0 -1.2 -0.8 -1.7 1.4  1.5 1.0 1.3 0.4 3.1",
        "ACL": "-2.3 -1.1 -0.4 -0.8 6.3  -0.6 -0.3 0.0 -0.9 1.4",
    },
    "2": {
        "true MSE x 100": "73.2 41.1 36.6 31.8 19.2  73.4 39.7 34.9 30.0 17.2",
        "Taylor": "0.3 13.2 18.1 24.3 71.2  -4.8 -0.9 0.7 1.6 8.5",
        "PB": "-4.6 -6.1 -5.7 -6.0 -4.3  -4.4 -3.0 -1.9 -1.9 0.0",
        "uncorrected": "-8.8 -11.9 -11.5 -11.9 -9.9  -8.3 -8.2 -7.3 -7.3 -5.0",
        "NPB": "2.0 -0.3 0.2 -0.2 1.1  1.0 1.5 2.5 2.5 3.9",
        "ACL": "0.0 0.8 2.1 1.7 9.8  0.4 1.5 2.3 2.0 3.9",
        "PB, true shapes": "-3.9 -5.9 -5.3 -5.8 -4.2  -3.3 -3.2 -2.2 -2.3 -0.5",
        "uncorrected, true shapes": "-12.1 -15.3 -14.7 -14.9 -12.4  -11.4 -12.8 -12.0 -11.8 -9.1",
    },
    "3": {
        "true MSE x 100": "90.1 44.8 40.4 34.3 20.8  88.3 42.8 38.1 31.8 18.0",
        "Taylor": "-21.3 4.0 8.4 19.6 81.7  -22.2 -10.1 -9.5 -5.8 5.7",
        "PB": "-26.1 -18.2 -18.9 -17.1 -15.7  -22.1 -12.6 -12.7 -10.2 -6.1",
        "uncorrected": "-28.5 -22.2 -22.9 -21.3 -19.7  -25.0 -17.0 -17.1 -14.7 -10.5",
        "NPB": "-19.1 -11.6 -12.3 -10.4 -9.0  -16.0 -6.7 -6.9 -4.3 -0.3",
        "ACL": "-20.1 -11.2 -11.5 -9.3 -4.7  -16.1 -7.6 -7.8 -5.4 -1.7",
        "PB, true shapes": "-6.6 -7.4 -8.8 -7.6 -7.6  -5.1 -2.1 -3.1 -1.4 0.8",
        "uncorrected, true shapes": "-13.3 -16.9 -18.3 -17.3 -16.6  -11.9 -11.5 -12.6 -11.1 -8.7",
    },
    "4": {
        "Taylor, g2 at zero": "39.5 20.6 20.0 22.0 58.6  36.9 20.3 17.8 14.5 9.4",
        "PB": "42.5 29.1 27.3 25.2 21.6  37.3 22.8 20.8 18.4 13.0",
        "uncorrected": "40.2 29.2 27.6 26.0 21.1  35.8 23.7 22.0 21.1 14.8",
        "NPB": "47.4 33.2 31.5 29.3 25.8  38.3 24.1 22.2 19.8 15.0",
        "ACL": "46.6 29.4 28.6 29.4 59.9  40.5 24.3 22.5 20.1 15.2",
    },
}
_SHAPES = {"1": ("normal", "normal"), "2": ("exponential", "normal"), "3": ("exponential", "exponential")}


def _pg_sample(table: str, method: str, generator: np.random.Generator, number: int) -> Outcome:
    shapes = _SHAPES[table]
    theta, noise = (
        generator.standard_normal(15) if shape == "normal" else generator.exponential(size=15) - 1 for shape in shapes
    )
    model = gs.fay_herriot("y ~ 1", {"y": theta + np.sqrt(_PSI) * noise}, variance=_PSI, method=method)
    methods = {
        "Taylor": "taylor", "PB": "corrected_bootstrap", "uncorrected": gs.mse.CorrectedBootstrap("uncorrected"),
        "NPB": "residual_bootstrap", "ACL": "approximate_jackknife",
        "PB, true shapes": gs.mse.CorrectedBootstrap("components", *shapes),
        "uncorrected, true shapes": gs.mse.CorrectedBootstrap("uncorrected", *shapes),
    }  # fmt: skip
    # The number of replicates matters only to Table 4, which is about the estimators' spread.
    chosen = {name: option for name, option in methods.items() if name in _PG[table]}
    # Table 4's Taylor row drops g3 at a zero variance, although Table 1's does not.
    chosen["Taylor, g2 at zero"] = gs.mse.Taylor(zero_variance="g2")
    return _mses(model, chosen, theta, replicates=250 if table == "1" else 30, seed=number)


def pfeffermann_glickman_cells(samples: int, tables: tuple[str, ...] = tuple(_SHAPES)) -> Iterator[Cell]:
    for table in tables:
        for half, method in enumerate(("prasad_rao", "fh")):
            found = run_samples(partial(_pg_sample, table, method), samples, 4)
            for shown in (table, "4") if table == "1" else (table,):
                for name, printed in _PG[shown].items():
                    for at, paper in enumerate(np.array(printed.split(), dtype=float).reshape(2, 5)[half]):
                        errors, mse = (
                            found.get(key, found["error"])[:, 3 * at : 3 * at + 3] for key in ("error", name)
                        )
                        if name.startswith("true"):
                            ours = mean_of(errors, 100)
                        else:
                            ours = statistic_of(_root_mse, mse, errors) if shown == "4" else relative_bias(mse, errors)
                        yield Cell(f"PG {shown}", f"{method}, {name}, variance {_PSI[3 * at]}", ours, paper, 10_000)


# Chen and Lahiri (2003): relative bias in area 12. Apart from the naive one, the first figures average only the samples
# with a positive variance estimate; the second ones add the rest, with g2.
_CL_METHODS = {
    "naive": gs.mse.Naive, "PR": gs.mse.Taylor, "JLW": gs.mse.Jackknife, "CL-1": gs.mse.WeightedJackknife,
    "CL-2": partial(gs.mse.WeightedJackknife, "leverage"), "ACL-1": gs.mse.ApproximateJackknife,
    "ACL-2": partial(gs.mse.ApproximateJackknife, "leverage"),
}  # fmt: skip
_CL = {  # table, leverage, sampling variance
    ("1", 0.0, 10): "-27.03 13.44 18.34 18.34 19.00 -4.35 -5.45  1.61 5.90 5.90 6.47 -14.31 -15.30",
    ("1", 0.3, 10): "-22.42 8.33 25.79 13.30 12.29 -5.64 -6.50  -0.04 15.73 4.50 3.59 -12.49 -13.27",
    ("1", 0.5, 10): "-18.66 7.36 41.10 9.84 8.54 -4.88 -5.63  0.94 31.23 3.24 2.06 -10.01 -10.68",
    ("1", 0.8, 10): "-11.03 9.35 173.94 4.05 3.16 -1.05 -1.66  5.60 152.79 0.83 0.04 -3.72 -4.27",
    ("1", 0.98, 10): "-2.81 14.87 2747.64 -0.87 -0.99 5.06 4.50  12.90 2470.11 -1.25 -1.35 4.10 3.60",
    ("4", 0.5, 1): "-7.46 75.81 229.81 2.82 2.40 12.54 11.38  67.09 203.49 0.98 0.60 9.75 8.70",
    ("4", 0.5, 5): "-15.76 18.96 70.08 8.39 7.38 -0.56 -1.43  12.91 58.72 3.45 2.53 -4.60 -5.39",
    ("4", 0.5, 10): "-18.41 8.41 43.72 9.73 8.45 -4.46 -5.23  2.07 33.79 3.32 2.15 -9.45 -10.14",
    ("4", 0.5, 20): "-19.56 2.76 29.07 11.02 9.31 -6.52 -7.20  -4.55 18.73 2.86 1.32 -12.79 -13.40",
    ("4", 0.5, 100): "-21.96 4.86 24.92 21.04 13.73 -5.22 -6.03  -10.58 5.53 2.55 -3.34 -18.76 -19.43",
}


def _cl_sample(leverage: float, last: float, generator: np.random.Generator, number: int) -> Outcome:
    x = np.array([1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8])
    x, variances = (
        np.append(x, np.sqrt(leverage / (1 - leverage) * x @ x)),
        np.array([10, 9, 14, 14, 11, 10, 10, 13, 4, 3, 14, last]),
    )
    theta = generator.normal(x, np.sqrt(10))
    model = gs.fay_herriot(
        "y ~ 0 + x", {"x": x, "y": generator.normal(theta, np.sqrt(variances))}, variance=variances, method="prasad_rao"
    )
    found = _mses(model, {name: method() for name, method in _CL_METHODS.items()}, theta)
    ruled = {name: method(zero_variance="g2") for name, method in list(_CL_METHODS.items())[1:]}
    again = _mses(model, ruled, theta) if model.singular else found
    return found | {f"{name}, g2 at zero": again[name] for name in ruled} | {"positive": np.array(not model.singular)}


def chen_lahiri_cells(samples: int, designs: Any = _CL) -> Iterator[Cell]:
    names = [*_CL_METHODS, *(f"{name}, g2 at zero" for name in list(_CL_METHODS)[1:])]
    runs: dict[tuple[float, float], Outcome] = {}
    for table, leverage, last in designs:
        found = runs[leverage, last] = runs.get((leverage, last)) or run_samples(
            partial(_cl_sample, leverage, last), samples, 5
        )
        for name, paper in zip(names, _CL[table, leverage, last].split(), strict=True):
            counted = found["positive"] | (name == "naive" or "g2" in name)
            ours = statistic_of(
                lambda mse, errors, own: 100 * (mse[own].mean() / errors.mean() - 1),
                found[name][:, -1],
                found["error"][:, -1],
                counted,
            )
            yield Cell(f"CL {table}", f"leverage {leverage}, variance {last}, {name}", ours, float(paper), 10_000)


# Lahiri, Maiti, Katzoff and Parsons (2007): means over areas of the relative bias T3 and the CV T4, in percent.
_LMKP_VARIANCES = np.repeat([0.7, 0.5, 0.3], 5)
_TILTED = {"LM2": gs.mse.Tilted("bootstrap"), "LM2, all directions": gs.mse.Tilted("bootstrap", "all")}
_LMKP = {
    "I": (
        4.171,
        0.366,
        0.373,
        {
            "DL": (-0.4, 15.0),
            "JK": (9.5, 63.5),
            "LM1": (-1.8, 15.1),
            "LM1, all directions": (5.0, 14.9),
            "LM2": (-2.8, 22.4),
            "LM2, all directions": (-2.4, 21.8),
        },
    ),
    "II": (0.243, 0.0131, 0.0131, {"JK": (-2.6, 75.8), "LM2": (-8.3, 16.4), "LM2, all directions": (-8.3, 15.6)}),
    "III": (0.923, None, 0.292, {"LM2": (4.1, 36.8), "LM2, all directions": (4.4, 29.8)}),
}


def _normal_normal() -> gs.TwoLevelModel:
    from scipy import stats

    def estimator(y: np.ndarray, data: Any) -> list[float]:
        model = gs.fay_herriot("y ~ 1", {"y": y}, variance=data["v"], method="ml")
        return [model.params.iloc[0], model.area_variance + 1e-12]

    return gs.TwoLevelModel(
        lambda theta, data: stats.norm(theta, np.sqrt(data["v"])),
        lambda values, _: stats.norm(values[0], np.sqrt(values[1])),
        estimator,
        rule="kernel",
    )


def _lmkp_sample(name: str, generator: np.random.Generator, number: int) -> Outcome:
    methods: dict[str, Any] = dict(_TILTED)
    if name == "I":
        theta = generator.standard_normal(15)
        data = {"y": generator.normal(theta, np.sqrt(_LMKP_VARIANCES)), "v": _LMKP_VARIANCES}
        model, kernel = gs.fay_herriot("y ~ 1", data, variance="v", method="ml"), _normal_normal().fit("y", data)
        methods |= {
            "DL": "taylor",
            "JK": "jackknife",
            "LM1": gs.mse.Tilted("analytic"),
            "LM1, all directions": gs.mse.Tilted("analytic", "all"),
        }
    elif name == "II":
        trials, theta = np.array([36, 20, 19, 16, 17, 11, 5, 6]), special.expit(generator.standard_normal(8))
        data = {"y": generator.binomial(trials, theta), "n": trials}
        model, kernel = (gs.binomial_logit_normal("n", rule=rule).fit("y", data) for rule in ("quadrature", "kernel"))
        methods["JK"] = "jackknife"
    else:
        fixed = np.random.default_rng(2007)
        a, b = fixed.normal(0, np.sqrt(0.5), 15), fixed.uniform(0.5, 1, 15)
        theta = np.exp(generator.normal(0.5 * a - 1.5 * b, np.sqrt(0.5)))
        data = {"y": generator.normal(theta, np.sqrt(_LMKP_VARIANCES)), "v": _LMKP_VARIANCES, "a": a, "b": b}
        model, kernel = (
            gs.normal_lognormal("v", ["a", "b"], rule=rule).fit("y", data) for rule in ("quadrature", "kernel")
        )
    found = _mses(model, methods, theta, replicates=40 if name == "III" else 100, seed=number)
    return found | {
        "kernel": (gs.small_area(kernel, mse=None, interval=None).table["estimate"].to_numpy() - theta) ** 2
    }


def lahiri_cells(samples: int, models: tuple[str, ...] = tuple(_LMKP)) -> Iterator[Cell]:
    for name in models:
        relative, exact, kernel, methods = _LMKP[name]
        found = run_samples(partial(_lmkp_sample, name), samples // {"I": 1, "II": 3, "III": 10}[name], 6)
        for label, key, paper in (
            ("T1", "relative", relative),
            ("T2", "error", exact),
            ("T2, kernel rule", "kernel", kernel),
        ):
            if paper is not None:
                yield Cell("LMKP 1", f"model {name}, {label}", mean_of(found[key]), paper, 1000)
        for method, (bias, cv) in methods.items():
            pair = found[method], found["error"]
            yield Cell(
                "LMKP 2",
                f"model {name}, {method}, T3",
                statistic_of(lambda a, b: 100 * (a.mean(0) / b.mean(0) - 1).mean(), *pair),
                bias,
                1000,
            )
            spread = statistic_of(
                lambda a, b: 100 * (np.sqrt(((a - b.mean(0)) ** 2).mean(0)) / b.mean(0)).mean(), *pair
            )
            yield Cell("LMKP 2", f"model {name}, {method}, T4", spread, cv, 1000)


# Slud and Maiti (2006), Table 2 at 100 areas: T3 / SMSE in percent, by area variance and unit variance.
_SM = {(0.1, 30): 1.65, (0.1, 17): -1.62, (0.5, 30): -0.49, (0.5, 17): -0.46}


def _sm_sample(area_variance: float, unit_variance: float, generator: np.random.Generator, number: int) -> Outcome:
    """Their covariates are not published. These give their mean sample size, and rates of about 0.2."""
    fixed = np.random.default_rng(2006)
    n, X = np.ceil(fixed.lognormal(np.log(45), 0.8, 100)), fixed.standard_normal((3, 100))
    log_truth = generator.normal(-1.7 + np.array([0.3, 0.2, 0.1]) @ X, np.sqrt(area_variance))
    data = {"y": np.exp(generator.normal(log_truth, np.sqrt(unit_variance / n))), "a": X[0], "b": X[1], "c": X[2]}
    model = gs.fay_herriot(
        "y ~ a + b + c", data, variance=unit_variance / n, method="ml", transform="log", variance_scale="transformed"
    )
    return _mses(model, {"taylor": "taylor"}, np.exp(log_truth))


def slud_maiti_cells(samples: int, designs: Any = _SM) -> Iterator[Cell]:
    for design in designs:
        found = run_samples(partial(_sm_sample, *design), samples, 7)
        yield Cell(
            "SM 2",
            f"variances {design}: relative bias % of (23)",
            relative_bias(found["taylor"], found["error"]),
            _SM[design],
            10_000,
        )
