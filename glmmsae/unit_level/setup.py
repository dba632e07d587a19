"""Joins a fitted mixed model and a population into a problem, choosing the predictor that suits them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glmmsae.errors import InputError
from glmmsae.families.row_terms import is_compiled
from glmmsae.indicators import RATE, SUM, Custom, Mean, Rate, Total, indicator_names, line_columns
from glmmsae.io.labels import label_index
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
from glmmsae.uncertainty.request import Request, Rows, SetUp
from glmmsae.unit_level.area_direct import AreaDirect, area_direct
from glmmsae.unit_level.covariate_check import covariate_table, warn_if_unlike
from glmmsae.unit_level.general.predictor import BestPredictor
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.means.generalised import GeneralisedMeans
from glmmsae.unit_level.means.linear import LinearMeans
from glmmsae.unit_level.problem import Predictor, UnitProblem
from glmmsae.unit_level.ranges import range_of
from glmmsae.unit_level.request_checks import check_request, name_lost_areas, warn_if_unlinked
from glmmsae.unit_level.sampling.samplers import Sampler


def set_up_unit_level(results: MixedResults, request: Request) -> SetUp:
    model = results.model
    area = area_variable(model, request.area, isinstance(request.population, Census))
    check_request(results, request)
    population, survey, covariates = _read_population(model, request, area)
    name_lost_areas(model, area, population)
    if population.sizes is None and any(item.combines == SUM for item in request.indicators):
        raise InputError("A total needs each area's size. Use Census, or AreaMeans(size=).")
    if request.with_errors:
        warn_if_unlinked(population, survey)
    sampling = _sampling(model, request, area, population)
    found = _joined(model, request, area, sampling, population, survey, covariates)
    if isinstance(request.population, SampleCovariates | None):
        return found
    table = covariate_table(
        model.design.names, population, survey, covariates, found.rows.sample.weights, model.family.is_linear
    )
    if survey.exposure is None:  # rows of different exposure are not alike in the two tables
        warn_if_unlike(table)
    return replace(found, rows=replace(found.rows, covariates=table))


def _wanted(model: MixedModel, request: Request, area: AreaVariable) -> Wanted:
    """Plain means under the areas' one intercept have predictors of their own, which need no term's columns."""
    indicators = request.indicators
    is_plain = model.transform is None and all(isinstance(item, Mean | Total | Rate) for item in indicators)
    has_one_intercept = model.inputs.is_random_intercept and area.term is not None
    has_kernel = is_compiled(model.family) and model.family.accepts_any_predictor
    return Wanted(
        area=area,
        with_terms=request.plain or not (is_plain and has_one_intercept and has_kernel),
        is_plain=is_plain,
        has_rates=any(item.combines == RATE for item in indicators),
        only_rates=all(item.combines == RATE for item in indicators),
        lines=line_columns(indicators),
        areas=request.areas,
    )


def _read_population(
    model: MixedModel, request: Request, area: AreaVariable
) -> tuple[Population, SortedSample, NormalCovariates | None]:
    source = SampleCovariates() if request.population is None else request.population
    wanted = _wanted(model, request, area)
    if isinstance(source, AreaMeans | EstimatedMeans):
        if not wanted.is_plain or area.term is None or not model.family.accepts_any_predictor:
            raise InputError(
                "Area means serve the mean and total of an untransformed response, in a model where the areas have an "
                "intercept. Use Census, which also takes cells with counts=."
            )
        if model.weighted is not None:
            wanted = replace(wanted, with_terms=True)
        return read_means(model, source, wanted)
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


def _sampling(model: MixedModel, request: Request, area: AreaVariable, population: Population) -> Sampling | None:
    """The direct estimates' design. The fit has not seen `survey_weights`, so they are checked for what it missed."""
    if request.survey_weights is None:
        return model.sampling
    design = replace(model.specification.design or SurveyDesign(), weights=request.survey_weights)
    sampling = read_sampling(design, model.design.frame, model.design.rows, model.units, "survey_weights")
    if sampling is not None and sampling.weights is not None:
        groups = population.sample_areas
        if area.term is None and model.inputs.terms:
            groups = model.inputs.terms[-1].codes  # the coarsest term's
        check_informative(model, sampling.weights, groups)
    return sampling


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
    sampler = Sampler(model, survey, population, request.variance_floor, _area_term(model, area))
    predictor = _predictor(request, sampler, population, covariates)
    direct = _direct(model, request, sampling, population, survey)
    rows = _rows(population, direct)
    bounds = range_of(model, population, direct, predictor.is_positive)
    regroup = None
    if any(item.is_of_distribution for item in request.indicators):
        # A region's value of such an indicator does not follow from its areas' values.
        regroup = partial(_regrouped, model, request, sampling, population)
    problem = UnitProblem(sampler, predictor, covariates, bounds, direct)
    return SetUp(
        problem=problem, rows=rows, shown=population.shown, notes=population.notes + predictor.notes, regroup=regroup
    )


def _area_term(model: MixedModel, area: AreaVariable | None) -> int | None:
    """The place of the areas' own term among the model's."""
    if area is None:
        return None
    return next((t for t, term in enumerate(model.design.terms) if term is area.term), None)


def _predictor(
    request: Request, sampler: Sampler, population: Population, covariates: NormalCovariates | None
) -> Predictor:
    """A population has `level_slots` if it was read with the terms' columns, for the general predictor."""
    indicators = request.indicators
    if population.level_slots or not sampler.inputs.terms:
        return BestPredictor(Scene(sampler, population, indicators), request)
    if sampler.family.is_linear:
        return LinearMeans(sampler, population, covariates, indicators)
    plugin = request.predictor == "plugin"
    return GeneralisedMeans(sampler, population, covariates, indicators, plugin, request.linearise)


def _direct(
    model: MixedModel, request: Request, sampling: Sampling | None, population: Population, survey: SortedSample
) -> AreaDirect:
    sample = DirectSample(
        y=survey.sample.original[0],
        areas=survey.areas,
        n_areas=survey.n_areas,
        units=survey.trials,
        binary=model.family.has_trials,
        sampling=None if sampling is None else sampling.take(survey.order),
        members=survey.columns.get(MEMBERS),
        exposure=survey.exposure,
        columns={name: column for name, column in survey.columns.items() if name != MEMBERS},
    )
    census_has_members = population.store is not None and MEMBERS in population.store.named
    usable = sample.members is not None or not census_has_members
    return area_direct(sample, survey, population, request.indicators, usable)


def _rows(population: Population, direct: AreaDirect) -> Rows:
    """What the table shows beside the model's estimates."""
    indicators = direct.indicators
    estimates, variances = np.array([direct.sample.estimate(item) for item in indicators]).swapaxes(0, 1)
    combines = [item.combines for item in indicators]
    return Rows(
        areas=label_index(population.labels),
        indicators=indicator_names(indicators),
        combines=combines,
        n=direct.survey.units,
        sizes=population.sizes,
        direct=(estimates * direct.factors).ravel(),
        direct_se=(np.sqrt(variances) * direct.factors).ravel(),
        exposure=population.exposure if RATE in combines else None,
        sample=direct.sample,
        definitions=[None if isinstance(item, Custom) else item for item in indicators],
        direct_factors=direct.factors,
    )


def _regrouped(
    model: MixedModel,
    request: Request,
    sampling: Sampling | None,
    population: Population,
    regions: Ints,
    labels: list[Any],
) -> SetUp:
    """The same problem, with the regions as its areas."""
    merged = population.regrouped(regions, labels)
    survey = _sorted(model, merged)
    return _joined(model, request, area=None, sampling=sampling, population=merged, survey=survey, covariates=None)
