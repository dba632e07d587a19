"""Joins a fitted mixed model and a population into a problem, choosing the predictor that suits them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import ConvergenceWarning, DataWarning, DroppedRowsWarning, InputError, listing, warn
from glmmsae.families.row_terms import is_compiled
from glmmsae.formula.design import NewData
from glmmsae.formula.syntax import Name
from glmmsae.indicators import (
    OTHER,
    RATE,
    SUM,
    Custom,
    Headcount,
    Indicator,
    Mean,
    Rate,
    Total,
    indicator_names,
    line_columns,
)
from glmmsae.io.labels import label_index, match_labels
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.results import MixedResults
from glmmsae.mixed.weight_checks import check_informative
from glmmsae.population.area_variable import AreaVariable, area_variable
from glmmsae.population.cells import MEMBERS
from glmmsae.population.census import read_census
from glmmsae.population.compiler import Wanted
from glmmsae.population.covariates import NormalCovariates
from glmmsae.population.means import read_means
from glmmsae.population.sample import SortedSample
from glmmsae.population.sample_covariates import read_sample_covariates
from glmmsae.population.sources import AreaMeans, Census, EstimatedMeans, SampleCovariates
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Ints
from glmmsae.survey.design import Sampling, SurveyDesign, read_sampling
from glmmsae.survey.direct_sample import DirectSample
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.request import Request, Rows, SetUp
from glmmsae.unit_level.area_direct import AreaDirect, area_direct, per_mean
from glmmsae.unit_level.covariate_check import covariate_table, warn_if_unlike
from glmmsae.unit_level.general.predictor import BestPredictor
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.means.generalised import GeneralisedMeans
from glmmsae.unit_level.means.linear import LinearMeans
from glmmsae.unit_level.problem import Predictor, UnitProblem
from glmmsae.unit_level.sampling.samplers import Sampler

_LARGE_SHARE_SAMPLED = 0.15


def _check_request(results: MixedResults, request: Request) -> None:
    model, indicators, family = results.model, request.indicators, results.model.family
    if request.predictor == "ratio":
        raise InputError("predictor='ratio' is for transformed Fay-Herriot models. Use 'mmse' or 'plugin'.")
    if not family.is_linear and (
        others := [item.name for item in indicators if not isinstance(item, Mean | Total | Rate)]
    ):
        raise InputError(
            f"The indicator {listing(others)} needs a Gaussian model. A {family.name} model gives 'mean' and 'total'."
        )
    if Rate() in indicators and not (family.has_trials or family.has_exposure):
        raise InputError("A rate needs a binomial model, or a count model with the log link. Use 'mean'.")
    if getattr(request.population, "weights", None) is not None and isinstance(request.population, Census):
        for item in indicators:
            if isinstance(item, Custom) and not item.takes_weights:
                raise InputError(f"With Census(weights=), the indicator {item.name!r} needs a parameter named weights.")
    if request.survey_weights is not None and model.sampling is not None and model.sampling.weights is not None:
        raise InputError("The fit's design has weights, which the direct estimates use too. Leave survey_weights out.")
    if request.variance_floor and not model.design.terms:
        raise InputError("variance_floor needs a model with a random term.")
    if not results.converged:
        warn(f"These estimates rest on a fit that did not converge. {' '.join(results.messages)}", ConvergenceWarning)
    if not model.design.terms:
        warn(
            "The model has no random term, so the MSE assumes that the covariates explain every difference between "
            "areas.",
            DataWarning,
        )
    _check_lines(model, indicators)


def _check_lines(model: MixedModel, indicators: list[Indicator]) -> None:
    y, design = model.observed.y, model.design
    for item in indicators:
        if not isinstance(item, Headcount) or (isinstance(item.line, str) and item.line not in design.frame):
            continue
        line = (
            pd.to_numeric(design.frame[item.line], errors="coerce").median()
            if isinstance(item.line, str)
            else item.line
        )
        computed = not isinstance(design.formula.response, Name)
        scale = (
            (lambda values: values) if y.min() <= 0 or computed else (lambda values: np.log(np.maximum(values, 1e-300)))
        )
        low, high = scale(y.min()), scale(y.max())
        if not low - (high - low) / 2 < scale(line) < high + (high - low) / 2:
            remedy = (
                "Fit the response itself with transform=, or put the line on its scale."
                if computed
                else "Check its units."
            )
            warn(
                f"The poverty line {line:g} is far outside {design.response_name!r}, which runs from {y.min():g} to "
                f"{y.max():g}. {remedy}",
                DataWarning,
            )


def _read_population(
    model: MixedModel, request: Request, area: AreaVariable
) -> tuple[Population, SortedSample, NormalCovariates | None]:
    source = SampleCovariates() if request.population is None else request.population
    plain = model.transform is None and all(isinstance(item, Mean | Total | Rate) for item in request.indicators)
    # The areas' own intercept has formulas of its own, with a Taylor MSE.
    has_kernel = is_compiled(model.family) and model.family.accepts_any_predictor
    simple = plain and model.inputs.is_random_intercept and area.term is not None and has_kernel
    wanted = Wanted(
        area=area,
        with_terms=request.plain or not simple,
        is_plain=plain,
        rates={item.combines == RATE for item in request.indicators},
        lines=line_columns(request.indicators),
        areas=request.areas,
    )
    if isinstance(source, AreaMeans | EstimatedMeans):
        if not plain or area.term is None or not model.family.accepts_any_predictor:
            raise InputError(
                "Area means serve the mean and total of an untransformed response, in a model where the areas have an "
                "intercept. Use Census, which also takes cells with counts=."
            )
        return read_means(model, source, replace(wanted, with_terms=wanted.with_terms or model.weighted is not None))
    if isinstance(source, Census):
        population = read_census(model, source, wanted)
    elif isinstance(source, SampleCovariates):
        population = read_sample_covariates(model, source, wanted)
    else:
        raise InputError(
            "population must be Census, AreaMeans, EstimatedMeans or SampleCovariates, as in Census(frame); "
            f"got {type(source).__name__}."
        )
    return population, _sorted(model, population), None


def _sorted(model: MixedModel, population: Population) -> SortedSample:
    return SortedSample(model, population.sample_areas, len(population.labels), population.sample_columns)


def _name_lost_areas(model: MixedModel, area: AreaVariable, population: Population) -> None:
    """Areas whose rows were all dropped from the fit, and which the population does not list."""
    design = model.design
    if len(design.rows) == len(design.frame) or model.specification.subset is not None or not area.in_sample:
        return
    given = NewData(design, design.frame, "the data").evaluator.grouping(area.nodes).take(slice(None)).labels
    positions = match_labels(given, population.labels, area.name)
    if lost := [label for label, position in zip(given, positions, strict=True) if position < 0]:
        warn(
            f"The area(s) {listing(lost)} have no complete row and are not in the population, so they get no estimate.",
            DroppedRowsWarning,
        )


def _warn_if_unlinked(population: Population, survey: SortedSample, has_exposure: bool) -> None:
    shown = slice(None) if population.shown is None else population.shown
    share = survey.units[shown].sum() / max(population.counts[shown].sum(), 1e-300)
    if population.finite and not population.linked and not has_exposure and _LARGE_SHARE_SAMPLED < share <= 1:
        warn(
            f"The sample is {share:.0%} of the census, but is not linked to it, so the MSEs are too large. Give "
            "Census(id=), or excludes_sample=True if the census leaves the sample out.",
            DataWarning,
        )


def _range(model: MixedModel, population: Population, direct: AreaDirect, predictor: Predictor) -> Range:
    response, parts = model.family.limits if model.transform is None else model.transform.limits, []
    observed = direct.side(direct.survey.sample.original, False).observed
    for j, item in enumerate(direct.indicators):
        scale, m = per_mean(item, population), len(population.labels)
        counted = population.finite and (isinstance(item, Headcount) or model.family.is_discrete)
        limits = attainable = [limit * scale for limit in item.limits(response)]
        if observed is not None and item.combines != OTHER:
            rest = population.units / population.divisors
            attainable = [observed[0, j * m : (j + 1) * m] + rest * np.where(rest > 0, limit, 0.0) for limit in limits]
        parts.append(
            [
                *limits,
                counted * scale / np.maximum(population.counts + direct.survey.units * population.linked, 1),
                *attainable,
            ]
        )
    low, high, grain, least, most = np.concatenate(parts, axis=1)
    if predictor.is_positive is not None:
        low, least = (np.where(predictor.is_positive.ravel(), 0.0, bound) for bound in (low, least))
    return Range(low, high, grain, (least, most) if population.linked else None)


def _sampling(model: MixedModel, request: Request) -> Sampling | None:
    if request.survey_weights is None:
        return model.sampling
    design = replace(model.specification.design or SurveyDesign(), weights=request.survey_weights)
    return read_sampling(design, model.design.frame, model.design.rows, model.units, "survey_weights")


def _joined(
    model: MixedModel,
    request: Request,
    area: AreaVariable | None,
    sampling: Sampling | None,
    population: Population,
    survey: SortedSample,
    covariates: NormalCovariates | None,
) -> SetUp:
    """`area` is None for regions made of areas."""
    indicators, plugin = request.indicators, request.predictor == "plugin"
    area_term = next((t for t, term in enumerate(model.design.terms) if area and term is area.term), None)
    sampler = Sampler(model, survey, population, request.variance_floor, area_term)
    predictor: Predictor
    if population.level_slots or not model.design.terms:
        predictor = BestPredictor(Scene(sampler, population, indicators), request)
    elif model.family.is_linear:
        predictor = LinearMeans(sampler, population, covariates, indicators)
    else:
        predictor = GeneralisedMeans(sampler, population, covariates, indicators, plugin, request.linearise)
    sample = DirectSample(
        y=survey.sample.original[0],
        areas=survey.areas,
        n_areas=survey.n_areas,
        units=survey.trials,
        binary=model.family.has_trials,
        sampling=sampling and sampling.take(survey.order),
        members=survey.columns.get(MEMBERS),
        exposure=survey.exposure,
        columns={name: column for name, column in survey.columns.items() if name != MEMBERS},
    )
    lacks_members = population.store is not None and MEMBERS in population.store.named and sample.members is None
    direct = area_direct(sample, survey, population, indicators, not lacks_members)
    estimates, variances = np.array([sample.estimate(item) for item in indicators]).swapaxes(0, 1)
    bounds = _range(model, population, direct, predictor)
    rows = Rows(
        areas=label_index(population.labels),
        indicators=indicator_names(indicators),
        combines=[item.combines for item in indicators],
        n=survey.units,
        sizes=population.sizes,
        direct=(estimates * direct.factors).ravel(),
        direct_se=(np.sqrt(variances) * direct.factors).ravel(),
        exposure=population.exposure if RATE in [item.combines for item in indicators] else None,
        sample=sample,
        definitions=[None if isinstance(item, Custom) else item for item in indicators],
        direct_factors=direct.factors,
    )
    regroup = (
        partial(_regrouped, model, request, sampling, population)
        if any(item.combines == OTHER for item in indicators)
        else None
    )
    problem = UnitProblem(sampler, predictor, covariates, bounds, direct)
    return SetUp(problem=problem, rows=rows, shown=population.shown, notes=population.notes, regroup=regroup)


def _regrouped(
    model: MixedModel,
    request: Request,
    sampling: Sampling | None,
    population: Population,
    regions: Ints,
    labels: list[Any],
) -> SetUp:
    merged = population.regrouped(regions, labels)
    return _joined(model, request, None, sampling, merged, _sorted(model, merged), None)


def set_up_unit_level(results: MixedResults, request: Request) -> SetUp:
    model = results.model
    area = area_variable(model, request.area, isinstance(request.population, Census))
    _check_request(results, request)
    population, survey, covariates = _read_population(model, request, area)
    _name_lost_areas(model, area, population)
    if population.sizes is None and any(item.combines == SUM for item in request.indicators):
        raise InputError("A total needs each area's size. Use Census, or AreaMeans(size=).")
    if request.with_errors:
        _warn_if_unlinked(population, survey, survey.exposure is not None)
    sampling = _sampling(model, request)
    if sampling is not None and sampling.weights is not None and request.survey_weights is not None:
        groups = model.inputs.terms[-1].codes if model.inputs.terms and area.term is None else population.sample_areas
        check_informative(model, sampling.weights, groups)
    found = _joined(model, request, area, sampling, population, survey, covariates)
    if isinstance(request.population, SampleCovariates | None):
        return found
    assert found.rows.sample is not None
    table = covariate_table(
        model.design.names, population, survey, covariates, found.rows.sample.weights, model.family.is_linear
    )
    if survey.exposure is None:  # rows of different exposure are not alike in the two tables
        warn_if_unlike(table)
    return replace(found, rows=replace(found.rows, covariates=table))
