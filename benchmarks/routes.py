"""The fast routes of the predictor beside the plain one: python -m benchmarks.routes [--first SEED] [--count N]

Each random population gives every indicator's estimate and posterior variance, at the fitted parameters, in seven
areas. Differences are divided by the simulation error of the plain predictor's 2,000 populations.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import glmmsae as gs
from benchmarks.simulation import markdown
from benchmarks.untidy import Job, untidy_job
from glmmsae.indicators import as_indicators
from glmmsae.runtime.arrays import ratio
from glmmsae.runtime.blas import single_blas_thread
from glmmsae.uncertainty.request import Request, SetUp
from glmmsae.unit_level.general.predictor import BestPredictor
from glmmsae.unit_level.general.route import Route
from glmmsae.unit_level.general.worlds import Worlds
from glmmsae.unit_level.setup import set_up_unit_level

# Batches of draws show the error of a variance, which depends on the indicator's tails.
BATCHES, DRAWS = 10, 200
# In simulation errors. Among the study's 8,000 comparisons, chance alone reaches about 4.
LIMIT = 4.5
FIRST_SEED = 400  # of 200 that set no limit. Lower seeds did, and so did those from 1,000
_ERRATIC = 10  # the greatest of the batches' variances over the least. For a normal variable it is about 1.4
_NO_VARIANCE = 1e-24  # rounding, relative to the squared estimate


def set_up(job: Job, plain: bool, draws: int = DRAWS) -> SetUp:
    request = Request(
        population=job.population,
        area="area",
        areas=job.areas,
        predictor="mmse",
        indicators=as_indicators(job.indicators),
        survey_weights=None,
        variance_floor=None,
        linearise="posterior",
        draws=draws,
        seed=0,
        with_errors=False,
        plain=plain,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.GlmmsaeWarning)
        return set_up_unit_level(job.model, request)


class _Batches(NamedTuple):
    """Each is (batches, targets)."""

    estimates: Any
    variances: Any


def _batches(found: SetUp, seeds: range) -> _Batches:
    problem: Any = found.problem
    each = []
    for seed in seeds:
        if isinstance(problem.predictor, BestPredictor):
            problem.predictor.worlds = Worlds(problem.predictor.scene, seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gs.UncertaintyWarning)
            each.append(problem.predict(problem.sample, problem.fitted, True))
    shown = found.rows.columns_of(found.shown)
    return _Batches(*(np.array([getattr(one, name)[0, shown] for one in each]) for name in ("estimate", "leading")))


def plain_batches(job: Job) -> _Batches:
    return _batches(set_up(job, plain=True), range(BATCHES, 2 * BATCHES))


def _fast_batches(found: SetUp) -> tuple[_Batches, Any, Any]:
    """With the names of the estimates' routes and of the variances'. What is plain anyway is not run."""
    problem: Any = found.problem
    predictor = problem.predictor
    if not isinstance(predictor, BestPredictor):
        return _batches(found, range(2)), "one intercept", "one intercept"
    order = [predictor.targets.all.index(item) for item in predictor.indicators]
    tables = (predictor.routes.estimate, predictor.routes.variance)
    names = np.array([route.name.lower() for route in Route])
    estimate_routes, variance_routes = (names[table[found.shown][:, order].T] for table in tables)
    estimate_routes[np.array(order) < len(predictor.targets.sums)] = "rows"
    for table in tables:
        table[table == Route.PLAIN] = Route.NONE
    seeds = range(BATCHES if (variance_routes == "drawn").any() else 2)
    return _batches(found, seeds), estimate_routes.ravel(), variance_routes.ravel()


def compare(seed: int) -> pd.DataFrame:
    """Two rows for each area and indicator: the estimate's and the variance's. `gap` is in posterior standard
    deviations for the first, and relative for the second. `z` is in simulation errors."""
    with single_blas_thread():
        job = untidy_job(seed)
        found = set_up(job, plain=False)
        fast, estimate_routes, variance_routes = _fast_batches(found)
        plain = plain_batches(job)
    variance = plain.variances.mean(axis=0)
    n_draws = BATCHES * DRAWS
    # The errors of independent draws. Batches show a variance's own, unless chance puts it below a normal variable's.
    estimate_noise = variance / n_draws
    variance_noise = np.maximum(plain.variances.var(axis=0, ddof=1) / BATCHES, 2 * variance**2 / n_draws)
    labels = {
        "seed": seed,
        "population": job.description,
        "indicator": np.repeat(found.rows.indicators, len(job.areas)),
        "area": np.tile(job.areas, len(job.indicators)),
    }

    def table(quantity: str, routes: Any, own: Any, theirs: Any, noise: Any, unit: Any) -> pd.DataFrame:
        gap = own.mean(axis=0) - theirs.mean(axis=0)
        error = np.sqrt(noise + own.var(axis=0, ddof=1) / len(own))  # a route that draws has noise of its own
        return pd.DataFrame(
            labels | {"quantity": quantity, "route": routes, "gap": ratio(gap, unit), "z": ratio(gap, error)}
        )

    estimates = table("estimate", estimate_routes, fast.estimates, plain.estimates, estimate_noise, np.sqrt(variance))
    variances = table("variance", variance_routes, fast.variances, plain.variances, variance_noise, variance)
    both = pd.concat([estimates, variances])
    # With rare events or very heavy tails, the plain predictor's batches disagree, and it cannot know its own error.
    least = plain.variances.min(axis=0)
    is_erratic = (plain.variances.max(axis=0) > _ERRATIC * least) | (least <= _NO_VARIANCE * plain.estimates[0] ** 2)
    is_plain = both["route"] == "plain"
    both.loc[np.tile(is_erratic, 2) & ~is_plain, "route"] = "no reference"
    both.loc[np.tile(is_erratic, 2) | is_plain, ["gap", "z"]] = np.nan
    return both


def summary(found: pd.DataFrame) -> str:
    rows = []
    for (quantity, route), own in found.groupby(["quantity", "route"]):
        z, gap = own["z"].abs(), own["gap"].abs()
        figures = [f"{np.sqrt((z**2).mean()):.2f}", f"{(z > LIMIT).sum()}", f"{z.max():.1f}", f"{gap.median():.3f}"]
        rows.append([quantity, route, f"{len(own)}", *([""] * 4 if z.isna().all() else figures)])
    return markdown(["quantity", "route", "cases", "rms z", f"beyond {LIMIT}", "largest z", "median gap"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST_SEED, metavar="SEED")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--save", metavar="CSV", help="a file for every comparison")
    options = parser.parse_args()
    found = pd.concat([compare(seed) for seed in range(options.first, options.first + options.count)])
    if options.save:
        found.to_csv(options.save, index=False)
    print(summary(found))


if __name__ == "__main__":
    main()
