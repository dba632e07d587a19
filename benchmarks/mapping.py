"""The jobs that poverty mappers run. It uses only the released API where it can, so an older checkout can run it."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import glmmsae as gs

COLUMNS = ["x1", "x2", "x3", "d1", "d2"]
LINE = 2500.0
_UNITS_PER_CLUSTER = 100


def _units(generator: np.random.Generator, clusters: Any, per_area: int) -> pd.DataFrame:
    values = {
        name: generator.standard_normal(len(clusters))
        if name[0] == "x"
        else (generator.random(len(clusters)) < 0.4) * 1.0
        for name in COLUMNS
    }
    return pd.DataFrame({"area": clusters // per_area, "psu": clusters, **values})


def survey(rows: int, areas: int, census_rows: int) -> pd.DataFrame:
    """Ten households from each of some clusters, with unequal weights."""
    generator, per_area = np.random.default_rng(5), max(census_rows // _UNITS_PER_CLUSTER // areas, 1)
    chosen = generator.choice(areas * per_area, rows // 10, replace=False)
    frame = _units(generator, np.repeat(chosen, 10), per_area)
    eta = frame[COLUMNS].to_numpy() @ np.linspace(-0.25, 0.25, 5) + generator.normal(0, 0.2, areas)[frame["area"]]
    eta += np.repeat(generator.normal(0, 0.2, len(chosen)), 10)
    return frame.assign(
        income=np.exp(generator.normal(8 + eta, 0.5)),
        poor=generator.binomial(1, special.expit(-0.8 - 2 * eta)),
        weight=np.repeat(generator.lognormal(4, 0.4, len(chosen)), 10),
    )


def census(rows: int, areas: int, low: int = 0, high: int | None = None) -> pd.DataFrame:
    generator, per_area = np.random.default_rng([6, low]), max(rows // _UNITS_PER_CLUSTER // areas, 1)
    return _units(generator, generator.integers(areas * per_area, size=(high or rows) - low), per_area)


def write_census(path: Path, rows: int, areas: int) -> Path:
    """A folder of Parquet files. As usual, it does not record the survey's clusters."""
    path.mkdir()
    for low in range(0, rows, 500_000):
        census(rows, areas, low, min(low + 500_000, rows)).drop(columns="psu").to_parquet(path / f"{low}.parquet")
    return path


_ONE, _TWO = (f" ~ {' + '.join(COLUMNS)} + {terms}" for terms in ("(1|area)", "(1|area) + (1|psu)"))
JOBS = {
    "two-fold logit": ("poor" + _TWO, {"family": "binomial"}, "mean"),
    "two-fold headcount": ("income" + _TWO, {"transform": "log"}, gs.Headcount(LINE)),
    "Gini and median": ("income" + _ONE, {"transform": "log"}, ["gini", gs.Quantile(0.5)]),
    "Box-Cox poverty gap": ("income" + _ONE, {"transform": "boxcox"}, gs.PovertyGap(LINE)),
    "one-fold logit": ("poor" + _ONE, {"family": "binomial"}, "mean"),
    "one-fold mean": ("income" + _ONE, {}, "mean"),
}
_SLOPE = f" ~ {' + '.join(COLUMNS)} + (x1|area)"
DRAWN_JOBS = {
    "logit with a random slope": ("poor" + _SLOPE, {"family": "binomial"}, "mean"),
    "Gini and median with a random slope": ("income" + _SLOPE, {"transform": "log"}, ["gini", gs.Quantile(0.5)]),
}


def _relative(table: pd.DataFrame) -> Any:
    """Estimates on a scale of about one."""
    return table["estimate"] / 10.0 ** np.ceil(np.log10(table.groupby("indicator")["estimate"].transform("median")))


def job_runner(name: str, replicates: int = 400, weighted: bool = False, rows: int = 1_000_000) -> Any:
    """10,000 sampled households and a census with 200 areas."""
    formula, options, indicator = (JOBS | DRAWN_JOBS)[name]
    sample, population = survey(10_000, 200, rows), census(rows, 200)
    options = options | ({"design": gs.SurveyDesign("weight")} if weighted else {})

    def run(units: pd.DataFrame = population, count: int = replicates) -> Any:
        model = gs.fit(formula, sample, **options)
        return gs.small_area(model, gs.Census(units), area="area", indicator=indicator, replicates=count).table

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run(population[:20_000], 2)  # it loads the compiled code
    return run, _relative


def emdi_runner() -> Any:
    """The shape of emdi's own example: 94 districts of 5 to several thousand households, 70 of them sampled, 14
    covariates, Box-Cox, and nine indicators."""
    generator, names = np.random.default_rng(7), [f"x{j}" for j in range(14)]
    sizes = np.maximum(np.exp(4.75 + 1.3 * special.ndtri((np.arange(94) + 0.5) / 94)), 5).astype(int)
    area = np.repeat(np.arange(94), sizes)
    population = pd.DataFrame(generator.standard_normal((len(area), 14)), columns=names).assign(area=area)
    mean = 600 + population[names].to_numpy() @ np.full(14, 25.0) + generator.normal(0, 50, 94)[area]
    income = special.inv_boxcox(np.maximum(generator.normal(mean, 97), 1), 0.6)
    sample = population.assign(income=income)[area >= 24].sample(1945, random_state=0)
    indicators = [
        "mean",
        gs.Headcount(10885),
        gs.PovertyGap(10885),
        "gini",
        *map(gs.Quantile, (0.1, 0.25, 0.5, 0.75, 0.9)),
    ]

    def run(count: int = 400) -> Any:
        model = gs.fit(f"income ~ {' + '.join(names)} + (1|area)", sample, transform="boxcox")
        return gs.small_area(model, gs.Census(population), indicator=indicators, replicates=count).table

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run(2)
    return run, _relative


def map_runner(path: str, census_rows: int, rows: int, areas: int, replicates: int = 400) -> Any:
    """A weighted two-fold poverty map."""
    sample, design = survey(rows, areas, census_rows), gs.SurveyDesign("weight", cluster="psu")

    def run() -> Any:
        model = gs.fit("income" + _ONE, sample, transform="log", design=design)
        indicators = ["mean", gs.Headcount(LINE), gs.PovertyGap(LINE), "gini"]
        return gs.small_area(
            model, gs.Census(path, cluster_size=_UNITS_PER_CLUSTER), indicator=indicators, replicates=replicates
        ).table

    return run, _relative
