"""`small_area`: from a fitted model and a population to the table of estimates."""

from typing import Any

import numpy as np

from glmmsae.area_level.fay_herriot import FayHerriotResults
from glmmsae.area_level.problem import set_up_fay_herriot
from glmmsae.area_level.two_level import TwoLevelResults
from glmmsae.area_level.two_level_problem import set_up_two_level
from glmmsae.areas.indicators import Custom, Mean, Total, as_indicators
from glmmsae.areas.request import Request, Rows
from glmmsae.areas.result import Settings, SmallAreaResults
from glmmsae.areas.unit_level import set_up_unit_level
from glmmsae.arrays import Floats
from glmmsae.errors import InputError, listing, require_choice, require_integer, require_level
from glmmsae.mixed.results import MixedResults
from glmmsae.uncertainty.choice import choose, interval_option, mse_option
from glmmsae.uncertainty.protocol import RESAMPLING, TAYLOR, Problem
from glmmsae.uncertainty.replicates import Evidence, Plan, collect_replicates, fits_in_memory, start_bootstrap
from glmmsae.uncertainty.runner import Runner
from glmmsae.workers import Workers


def small_area(
    model: Any, population: Any = None, *, area: str | None = None, predictor: str = "mmse", indicator: Any = "mean",
    mse: Any = "auto", interval: Any = "auto", level: float = 0.95, replicates: int = 400, seed: int = 0,
    survey_weights: Any = None, n_jobs: int | None = None, executor: Any = None, progress: bool | str = "auto",
    variance_floor: float | str = "auto", draws: int = 200,
) -> SmallAreaResults:  # fmt: skip
    """Estimate every area, with an MSE and an interval.

    `model` comes from `fit`, `fay_herriot` or `TwoLevelModel.fit`. `population` says what is known of the covariates.
    The same seed gives the same numbers whatever `n_jobs` or `executor` is. See docs/api.md.
    """
    require_choice("predictor", predictor, ("mmse", "plugin", "ratio"))
    mse, interval, level = mse_option(mse), interval_option(interval), require_level(level)
    replicates, seed = require_integer("replicates", replicates, 2), require_integer("seed", seed, 0)
    workers = Workers(n_jobs, executor, progress)
    request = Request(
        population, area, predictor, as_indicators(indicator), survey_weights, _floor(variance_floor),
        getattr(mse, "linearise", "posterior"), require_integer("draws", draws, 2, 1_000_000), seed,
    )  # fmt: skip
    problem, rows = _set_up(model, request)
    mse, interval = choose(mse, interval, problem.capabilities, fits_in_memory(replicates, len(rows.direct)))
    plan = (Plan() if mse is None else mse.plan()).joined(Plan() if interval is None else interval.plan())
    runner = Runner(problem, workers, replicates, seed)
    evidence = _gather(runner, plan, mse is not None and mse.needs != RESAMPLING, rows)
    found = None if mse is None else mse.compute(evidence, runner)
    if found is not None:
        _require_finite("MSE", found.values, rows)
    shown = "None" if population is None else repr(population)
    settings = Settings(
        predictor,
        mse,
        interval,
        level,
        replicates,
        seed,
        float(problem.floor),
        request.linearise,
        shown,
        _typed(request),
    )
    return SmallAreaResults(model, rows, evidence, settings, found)


def _gather(runner: Runner, plan: Plan, needs_terms: bool, rows: Rows) -> Evidence:
    problem = runner.problem
    # A Taylor MSE is cheap, so replicates always carry it and the result can give a pivot interval later.
    plan = plan.joined(Plan(terms=plan.replicates and TAYLOR in problem.capabilities))
    terms = needs_terms or plan.terms
    blocks = (
        start_bootstrap(runner, plan, problem.predict(problem.sample, problem.fitted, terms))
        if plan.replicates
        else None
    )
    observed = runner.observed(terms) if blocks is None else next(blocks)[0][0]
    _require_finite("estimate", observed.estimate[0], rows)
    naive, taylor, guard = (
        None if part is None else part[0] for part in (observed.naive, observed.taylor, observed.guard)
    )
    replicates = None if blocks is None else collect_replicates(blocks, plan)
    return Evidence(observed.estimate[0], naive, taylor, problem.range, replicates, guard)


def _require_finite(name: str, values: Floats, rows: Rows) -> None:
    if not np.isfinite(values).all():
        faulty = rows.areas[np.flatnonzero(~np.isfinite(values)) % len(rows.areas)].unique()
        raise InputError(
            f"The {name} is not finite for {listing(faulty)}. Look for covariates far outside the sample's range, an "
            "indicator that is undefined, or a negative Box-Cox power, under which the mean is infinite."
        )


def _typed(request: Request) -> dict[str, str]:
    plain = (Mean, Total, Custom)
    indicators = [repr(item.name) if isinstance(item, plain) else f"gs.{item!r}" for item in request.indicators]
    weights = request.survey_weights
    return {
        "area": repr(request.area),
        "indicator": f"[{', '.join(indicators)}]",
        "survey_weights": repr(weights) if isinstance(weights, str | None) else "<array>",
        "variance_floor": repr("auto" if request.variance_floor is None else request.variance_floor),
        "draws": repr(request.draws),
    }


def _floor(value: Any) -> float | None:
    if isinstance(value, str) and value == "auto":
        return None
    if not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
        raise InputError(f"variance_floor must be 'auto' or a number that is zero or more; got {value!r}.")
    return float(value)


def _set_up(model: Any, request: Request) -> tuple[Problem, Rows]:
    if isinstance(model, MixedResults):
        return set_up_unit_level(model, request)
    if isinstance(model, FayHerriotResults):
        return set_up_fay_herriot(model, request)
    if isinstance(model, TwoLevelResults):
        return set_up_two_level(model, request)
    raise InputError(f"model must come from fit(), fay_herriot() or TwoLevelModel.fit(); got {type(model).__name__}.")
