"""`small_area`: from a fitted model and a population to the table of estimates."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.area_level.fay_herriot.set_up import set_up_fay_herriot
from glmmsae.area_level.two_level.model import TwoLevelResults
from glmmsae.area_level.two_level.problem import set_up_two_level
from glmmsae.areas.agreement import warn_of_misfit
from glmmsae.areas.choice import choose, interval_option, mse_option
from glmmsae.areas.findings import Findings, Settings
from glmmsae.areas.result import SmallAreaResults
from glmmsae.areas.validation import for_validation
from glmmsae.arguments import Column, Executor, IntervalName, MSEName, Progress
from glmmsae.errors import InputError, listing, recorded, require_choice, require_integer, require_level
from glmmsae.indicators import Custom, IndicatorArgument, Mean, Rate, Total, as_indicators
from glmmsae.mixed.results import MixedResults
from glmmsae.population.sources import AreaMeans, Census, EstimatedMeans, SampleCovariates
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.blas import single_blas_thread
from glmmsae.runtime.workers import Workers
from glmmsae.uncertainty.analytic import Naive, Taylor
from glmmsae.uncertainty.bootstrap import Bootstrap
from glmmsae.uncertainty.calibrated_interval import Calibrated
from glmmsae.uncertainty.corrected import ResidualBootstrap
from glmmsae.uncertainty.intervals import Interval
from glmmsae.uncertainty.method import Method
from glmmsae.uncertainty.protocol import FAY_HERRIOT, RESAMPLING, TAYLOR, TERMS
from glmmsae.uncertainty.replicates import Evidence, Plan, collect_replicates, fits_in_memory, mapped, start_bootstrap
from glmmsae.uncertainty.request import Request, SetUp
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
    areas: Iterable[Any] | None = None,
) -> SmallAreaResults:
    """Estimate every area, with an MSE and an interval.

    Parameters
    ----------
    model
        From `fit`, `fay_herriot` or `TwoLevelModel.fit`.
    population
        What is known of the units' covariates. None stands for `SampleCovariates()`. Area-level models take none.
    area
        The column that names the areas; by default the model's only grouping factor besides a declared cluster.
        It may be one that only the census has.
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
        For the columns `direct` and `direct_se` only. To weight the model, give `fit` a design.
    n_jobs, executor
        Threads (by default, all cores); or a `concurrent.futures` executor or Dask `Client` to run the work.
    progress
        "auto" shows a bar in a terminal or notebook.
    variance_floor
        The least area variance from which replicates are drawn. "auto" is half its standard error at zero, which other
        random terms get too; 0 lifts every floor.
    draws
        Simulated populations per area: for functions, for the quantiles and inequality of areas of up to 500
        unobserved units, and wherever no formula can vouch for its accuracy, as under random slopes.
    areas
        The labels of the areas to estimate, if not all. A census then needs no others.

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
    request = Request(
        population=population,
        area=area,
        areas=_labels(areas),
        predictor=predictor,
        indicators=as_indicators(indicator),
        survey_weights=survey_weights,
        variance_floor=_floor(variance_floor),
        linearise=getattr(method, "linearise", "posterior"),
        draws=require_integer("draws", draws, 2, 1_000_000),
        seed=seed,
        with_errors=method is not None or bounds is not None,
    )
    workers = Workers(n_jobs, executor, progress)
    with recorded() as warnings, single_blas_thread():
        set_up = _set_up(model, request)
        targets = len(set_up.rows.direct)
        method, bounds = choose(method, bounds, set_up.problem.capabilities, fits_in_memory(replicates, targets))
        settings = Settings(
            predictor=predictor,
            mse=method,
            interval=bounds,
            level=level,
            replicates=replicates,
            seed=seed,
            variance_floor=float(set_up.problem.floor),
            linearise=request.linearise,
            population="None" if population is None else repr(population),
            arguments=_typed(request),
            notes=set_up.notes,
        )
        findings = _find(model, set_up, settings, workers)
        findings = replace(findings, with_model=partial(_with_model, model, request, settings, n_jobs))
        warn_of_misfit(findings)
        table = findings.table()
    return SmallAreaResults(findings.with_warnings(warnings), table)


def _find(model: Any, set_up: SetUp, settings: Settings, workers: Workers) -> Findings:
    """Runs what the MSE and the interval need, and keeps the areas that are shown."""
    problem = set_up.problem
    method = settings.mse
    plan = Plan() if method is None else method.plan()
    if settings.interval is not None:
        plan = plan.joined(settings.interval.plan())
    from_residuals = isinstance(method, ResidualBootstrap) and FAY_HERRIOT not in problem.capabilities
    if from_residuals:
        problem = problem.resampling_residuals()
        plan = plan.joined(Plan(replicates=True, terms=True))
    if method is not None:
        method.check_size(problem)
    runner = Runner(problem, workers, settings.replicates, settings.seed)
    needs_terms = method is not None and method.needs != RESAMPLING
    evidence = replace(_gather(runner, plan, needs_terms, set_up), from_residuals=from_residuals)
    mse = None
    if method is not None:
        mse = method.compute(evidence, runner)
        _require_finite("MSE", mse.values, set_up)

    rows = set_up.rows
    if set_up.shown is not None:
        columns = rows.columns_of(set_up.shown)
        rows = rows.take(set_up.shown)
        evidence, mse = (mapped(lambda values: values[..., columns], record) for record in (evidence, mse))

    # A roll-up or a check may need another run, by which time the executor may be closed.
    later = Workers(workers.n_jobs, None, workers.progress)
    with_replicates = None
    if evidence.replicates is None and fits_in_memory(settings.replicates, len(set_up.rows.direct)):
        interval = Calibrated() if TERMS in problem.capabilities else None
        with_replicates = partial(_find, model, set_up, replace(settings, mse=Bootstrap(), interval=interval), later)
    return Findings(
        model=model,
        rows=rows,
        evidence=evidence,
        settings=settings,
        mse=mse,
        for_regions=set_up.regroup and partial(_for_regions, model, set_up.regroup, settings, later),
        with_replicates=with_replicates,
    )


def _with_model(first: Any, request: Request, settings: Settings, n_jobs: int | None, model: Any) -> Findings:
    """The same request of another fit, with an analytic MSE if there is one."""
    set_up = _set_up(model, for_validation(first, request))
    offered = set_up.problem.capabilities
    method = Taylor() if TAYLOR in offered else Naive() if TERMS in offered else None
    return _find(model, set_up, replace(settings, mse=method, interval=None), Workers(n_jobs, None, False))


def _for_regions(
    model: Any, regroup: Callable[..., SetUp], settings: Settings, workers: Workers, *regions: Any
) -> Findings:
    return _find(model, regroup(*regions), settings, workers)


def _gather(runner: Runner, plan: Plan, needs_terms: bool, set_up: SetUp) -> Evidence:
    problem = runner.problem
    # A Taylor MSE is cheap, so replicates always carry it and the result can give a pivot interval later.
    plan = plan.joined(Plan(terms=plan.replicates and TAYLOR in problem.capabilities))
    terms = needs_terms or plan.terms
    blocks = None
    if plan.replicates:
        # The observed sample shares the replicates' first pass over the census, and comes out first.
        blocks = start_bootstrap(runner, plan, problem.predict(problem.sample, problem.fitted, terms))
        (observed,), _ = next(blocks)
    else:
        observed = runner.observed(terms)
    _require_finite("estimate", observed.estimate[0], set_up)
    side = problem.sample_side(problem.sample, False)
    return Evidence(
        estimate=observed.estimate[0],
        naive=_only_row(observed.naive),
        taylor=_only_row(observed.taylor),
        guard=_only_row(observed.guard),
        own=_only_row(observed.own),
        observed=None if side is None else _only_row(side.observed),
        range=problem.range,
        replicates=None if blocks is None else collect_replicates(blocks, plan),
    )


def _only_row(values: Floats | None) -> Floats | None:
    return None if values is None else values[0]


def _labels(areas: Any) -> list[Any] | None:
    if areas is None:
        return None
    labels = [areas] if np.isscalar(areas) else list(dict.fromkeys(areas)) if isinstance(areas, Iterable) else []
    if not labels:
        raise InputError(f"areas must list at least one label; got {areas!r}.")
    return labels


def _require_finite(name: str, values: Floats, set_up: SetUp) -> None:
    if not np.isfinite(values).all():
        areas = set_up.rows.areas
        raise InputError(
            f"The {name} is not finite for "
            f"{listing(areas[np.flatnonzero(~np.isfinite(values)) % len(areas)].unique())}. "
            "Look for covariates far outside the sample's range, or an indicator that is undefined."
        )


def _typed(request: Request) -> dict[str, str]:
    plain = (Mean, Total, Rate, Custom)
    indicators = [repr(item.name) if isinstance(item, plain) else f"gs.{item!r}" for item in request.indicators]
    weights = request.survey_weights
    return {
        "area": repr(request.area),
        "indicator": f"[{', '.join(indicators)}]",
        "survey_weights": repr(weights) if isinstance(weights, str | None) else "<array>",
        "variance_floor": repr("auto" if request.variance_floor is None else request.variance_floor),
        "draws": repr(request.draws),
    } | ({} if request.areas is None else {"areas": repr(request.areas)})


def _floor(value: Any) -> float | None:
    if isinstance(value, str) and value == "auto":
        return None
    if not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
        raise InputError(f"variance_floor must be 'auto' or a number that is zero or more; got {value!r}.")
    return float(value)


def _set_up(model: Any, request: Request) -> SetUp:
    if isinstance(model, MixedResults):
        return set_up_unit_level(model, request)
    if isinstance(model, FayHerriotResults):
        return set_up_fay_herriot(model, request)
    if isinstance(model, TwoLevelResults):
        return set_up_two_level(model, request)
    raise InputError(f"model must come from fit(), fay_herriot() or TwoLevelModel.fit(); got {type(model).__name__}.")
