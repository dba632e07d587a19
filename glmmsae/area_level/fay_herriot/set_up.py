"""Joins a fit of `fay_herriot` and the arguments of `small_area` into a problem, and the rows of its table."""

from typing import Any

import numpy as np

from glmmsae.area_level.fay_herriot.independent_problem import IndependentProblem
from glmmsae.area_level.fay_herriot.model import FayHerriotModel
from glmmsae.area_level.fay_herriot.problem import AreaLevelProblem
from glmmsae.area_level.fay_herriot.results import FayHerriotResults
from glmmsae.area_level.fay_herriot.spatial_problem import SpatialProblem
from glmmsae.area_level.request import refuse_unit_level_arguments, shown_areas
from glmmsae.area_level.structures.independent import Independent
from glmmsae.area_level.structures.targets import AreaFunction, Target
from glmmsae.errors import InputError, listing
from glmmsae.indicators import Custom, Mean, indicator_names
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.request import Request, Rows, SetUp


def _target(results: FayHerriotResults, indicator: Any) -> Target:
    back_transform = results.model.back_transform
    if not isinstance(indicator, Custom):
        return back_transform
    function = AreaFunction.of(indicator.function, example=results.predict().to_numpy())
    return Target(back_transform.transform, function)


def _range(model: FayHerriotModel, indicators: list[Any]) -> Range:
    of_response = (-np.inf, np.inf) if model.transform is None else model.transform.limits
    limits = [indicator.limits(of_response) for indicator in indicators]
    low, high = np.repeat(limits, len(model.y), axis=0).T
    return Range(low=low, high=high, grain=np.zeros(len(low)))


def _problem(results: FayHerriotResults, targets: list[Target], request: Request) -> AreaLevelProblem:
    """The one with the most closed forms that serves these targets."""
    bounds = _range(results.model, request.indicators)
    arguments = (results, targets, bounds, request.predictor, request.variance_floor)
    if isinstance(results.model.structure, Independent):
        return IndependentProblem(*arguments)
    is_only_spatial = results.rho is not None and results.time_rho is None
    if not (is_only_spatial and len(targets) == 1 and targets[0].is_linear):
        return AreaLevelProblem(*arguments)
    problem = SpatialProblem(*arguments)
    if request.with_errors:  # finding out costs as much as the MSE does
        problem.prefer_taylor_if_steady()
    return problem


def _rows(results: FayHerriotResults, targets: list[Target], indicators: list[Any]) -> Rows:
    """A function of the direct estimates is shown too, but without a standard error."""
    model = results.model
    direct = []
    direct_se = []
    for target in targets:
        if target.function is None:
            direct.append(model.direct)
            direct_se.append(np.sqrt(model.estimates.original_variances * results.variance_factor))
        else:
            with np.errstate(all="ignore"):
                direct.append(np.where(model.sampled, target.function(model.direct), np.nan))
            direct_se.append(np.full(len(model.direct), np.nan))
    return Rows(
        areas=model.labels,
        times=model.panel.times,
        indicators=indicator_names(indicators),
        combines=[indicator.combines for indicator in indicators],
        n=model.n,
        sizes=None,
        direct=np.concatenate(direct),
        direct_se=np.concatenate(direct_se),
    )


def set_up_fay_herriot(results: FayHerriotResults, request: Request) -> SetUp:
    refuse_unit_level_arguments(request, results.model.call["area"])
    of_units = [indicator.name for indicator in request.indicators if not isinstance(indicator, Mean | Custom)]
    if of_units:
        raise InputError(
            f"The indicator {listing(of_units)} needs units, which a Fay-Herriot model lacks. Use 'mean', which is the "
            "quantity that the direct estimates measure, or a function of it."
        )
    targets = [_target(results, indicator) for indicator in request.indicators]
    return SetUp(
        problem=_problem(results, targets, request),
        rows=_rows(results, targets, request.indicators),
        shown=shown_areas(request, results.model.labels),
    )
