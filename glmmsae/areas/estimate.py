"""`small_area`: from a fitted model and a population to the table of estimates."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from glmmsae.area_level.fay_herriot import FayHerriotResults
from glmmsae.area_level.fay_herriot_problem import set_up_fay_herriot
from glmmsae.area_level.two_level import TwoLevelResults
from glmmsae.area_level.two_level_problem import set_up_two_level
from glmmsae.areas.choice import choose, interval_option, mse_option
from glmmsae.areas.findings import Findings, Settings
from glmmsae.areas.result import SmallAreaResults
from glmmsae.arguments import Column, Executor, IntervalName, MSEName, Progress
from glmmsae.errors import InputError, listing, require_choice, require_integer, require_level
from glmmsae.indicators import Custom, IndicatorArgument, Mean, Total, as_indicators
from glmmsae.mixed.results import MixedResults
from glmmsae.population.sources import AreaMeans, Census, EstimatedMeans, SampleCovariates
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.workers import Workers
from glmmsae.uncertainty.intervals import Interval
from glmmsae.uncertainty.method import Method
from glmmsae.uncertainty.protocol import RESAMPLING, TAYLOR, Problem
from glmmsae.uncertainty.replicates import Evidence, Plan, collect_replicates, fits_in_memory, start_bootstrap
from glmmsae.uncertainty.request import Request, Rows
from glmmsae.uncertainty.runner import Runner
from glmmsae.unit_level.setup import set_up_unit_level


def small_area(
    model: MixedResults | FayHerriotResults | TwoLevelResults,
    population: Census | AreaMeans | EstimatedMeans | SampleCovariates | None = None,
    *,
    area: str | None = None,
    predictor: Literal["mmse", "plugin", "ratio"] = "mmse",
    indicator: IndicatorArgument | Sequence[IndicatorArgument] = "mean",
    mse: MSEName | Method | None = "auto",
    interval: IntervalName | Interval | None = "auto",
    level: float = 0.95,
    replicates: int = 400,
    seed: int = 0,
    survey_weights: Column | None = None,
    n_jobs: int | None = None,
    executor: Executor | None = None,
    progress: Progress = "auto",
    variance_floor: float | Literal["auto"] = "auto",
    draws: int = 200,
) -> SmallAreaResults:
    """Estimate every area, with an MSE and an interval.

    Parameters
    ----------
    model
        From `fit`, `fay_herriot` or `TwoLevelModel.fit`.
    population
        What is known of the units' covariates. None stands for `SampleCovariates()`. Area-level models take none.
    area
        The column that names the areas; by default the model's only grouping factor.
    predictor
        "mmse" is the conditional mean, and "plugin" uses the conditional modes. "ratio" is for transformed Fay-Herriot
        models: the back-transform times the ratio that removes its bias.
    indicator
        What is estimated, or a list of those. A function gets an area's sorted values; in an area-level model, the
        area's value.
    mse, interval
        A name, an options object from `glmmsae.mse` or `glmmsae.interval`, or None to leave it out.
    level
        Of the interval.
    replicates
        Of the parametric bootstrap.
    seed
        It alone decides the random numbers, whatever `n_jobs` or `executor` is.
    survey_weights
        For the columns `direct` and `direct_se` only.
    n_jobs, executor
        Threads (by default, all cores); or a `concurrent.futures` executor or Dask `Client` to run the work.
    progress
        "auto" shows a bar in a terminal or notebook.
    variance_floor
        The least area variance from which replicates are drawn.
    draws
        Simulated populations per area, for quantiles, the Gini coefficient and functions.

    Examples
    --------
    >>> model = gs.fit("api00 ~ meals + stype + (1|county)", gs.datasets.california_sample())
    >>> areas = gs.small_area(model, gs.Census(gs.datasets.california_population(), id="school"))
    >>> len(areas.table)
    57
    """
    require_choice("predictor", predictor, ("mmse", "plugin", "ratio"))
    method, bounds, level = mse_option(mse), interval_option(interval), require_level(level)
    replicates, seed = require_integer("replicates", replicates, 2), require_integer("seed", seed, 0)
    workers = Workers(n_jobs, executor, progress)
    request = Request(
        population=population,
        area=area,
        predictor=predictor,
        indicators=as_indicators(indicator),
        survey_weights=survey_weights,
        variance_floor=_floor(variance_floor),
        linearise=getattr(method, "linearise", "posterior"),
        draws=require_integer("draws", draws, 2, 1_000_000),
        seed=seed,
    )
    problem, rows = _set_up(model, request)
    method, bounds = choose(method, bounds, problem.capabilities, fits_in_memory(replicates, len(rows.direct)))
    plan = (Plan() if method is None else method.plan()).joined(Plan() if bounds is None else bounds.plan())
    runner = Runner(problem, workers, replicates, seed)
    evidence = _gather(runner, plan, method is not None and method.needs != RESAMPLING, rows)
    found = None if method is None else method.compute(evidence, runner)
    if found is not None:
        _require_finite("MSE", found.values, rows)
    shown = "None" if population is None else repr(population)
    settings = Settings(
        predictor=predictor,
        mse=method,
        interval=bounds,
        level=level,
        replicates=replicates,
        seed=seed,
        variance_floor=float(problem.floor),
        linearise=request.linearise,
        population=shown,
        arguments=_typed(request),
    )
    return SmallAreaResults(Findings(model=model, rows=rows, evidence=evidence, settings=settings, mse=found))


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
    return Evidence(
        estimate=observed.estimate[0],
        naive=naive,
        taylor=taylor,
        range=problem.range,
        replicates=replicates,
        guard=guard,
    )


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
