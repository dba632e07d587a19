"""Joins a fitted mixed model and a population into a problem, choosing the predictor that suits them."""

import numpy as np
import pandas as pd

from glmmsae.errors import ConvergenceWarning, DataWarning, DroppedRowsWarning, InputError, listing, warn
from glmmsae.formula.design import NewData
from glmmsae.indicators import OTHER, SUM, Headcount, Indicator, Mean, Total, indicator_names
from glmmsae.io.labels import match_labels
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.results import MixedResults
from glmmsae.population.area_variable import AreaVariable, area_variable
from glmmsae.population.census import read_census, read_sample_covariates
from glmmsae.population.covariates import NormalCovariates
from glmmsae.population.means import read_means
from glmmsae.population.sample import SortedSample
from glmmsae.population.sources import AreaMeans, Census, EstimatedMeans, SampleCovariates
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.survey.direct import DirectSample, survey_weights_of
from glmmsae.uncertainty.protocol import Problem, Range
from glmmsae.uncertainty.request import Request, Rows
from glmmsae.unit_level.any_terms import GeneralPredictor
from glmmsae.unit_level.best_predictor import BestPredictor
from glmmsae.unit_level.glmm_means import GeneralisedMeans
from glmmsae.unit_level.linear_means import LinearMeans
from glmmsae.unit_level.problem import Predictor, UnitProblem
from glmmsae.unit_level.samplers import GeneralSampler, InterceptSampler, Sampler


def _read_population(
    model: MixedModel, request: Request, area: AreaVariable, simple: bool, plain: bool
) -> tuple[Population, SortedSample, NormalCovariates | None]:
    source = SampleCovariates() if request.population is None else request.population
    if isinstance(source, AreaMeans | EstimatedMeans):
        if not (simple and plain):
            raise InputError(
                "Area means serve the mean and total of an untransformed response, in a model whose only "
                "random term is "
                "the areas' intercept. Use Census, which also takes cells with counts=."
            )
        return read_means(model, source, area)
    if isinstance(source, Census):
        population = read_census(model, source, area, not simple)
    elif isinstance(source, SampleCovariates):
        population = read_sample_covariates(model, source, area, not simple)
    else:
        raise InputError(
            "population must be Census, AreaMeans, EstimatedMeans or SampleCovariates, as in Census(frame); "
            f"got {type(source).__name__}."
        )
    return population, SortedSample(model, population.sample_areas, len(population.labels)), None


def _name_lost_areas(model: MixedModel, area: AreaVariable, population: Population) -> None:
    """Areas whose rows were all dropped from the fit, and which the population does not list."""
    design = model.design
    if len(design.rows) == len(design.frame) or model.specification.subset is not None:
        return
    given = NewData(design, design.frame, "the data").evaluator.grouping(area.nodes).take(slice(None)).labels
    positions = match_labels(given, population.labels, area.name)
    if lost := [label for label, position in zip(given, positions, strict=True) if position < 0]:
        warn(
            f"The area(s) {listing(lost)} have no complete row and are not in the population, so they get no estimate.",
            DroppedRowsWarning,
        )


def _range(model: MixedModel, population: Population, survey: SortedSample, indicators: list[Indicator]) -> Range:
    response = model.family.limits if model.transform is None else model.transform.limits
    ones, parts = np.ones(len(population.labels)), []
    for item in indicators:
        scale = population.divisors if item.combines == SUM else ones
        counted = population.finite and (isinstance(item, Headcount) or model.family.name not in ("gaussian", "gamma"))
        limits = attainable = [limit * scale for limit in item.limits(response)]
        if population.linked and item.combines != OTHER:
            observed = survey.totals(item.of_unit(survey.sample.original))[0]
            attainable = [
                (observed + population.units * np.where(population.units > 0, limit, 0.0)) * scale / population.divisors
                for limit in item.limits(response)
            ]
        parts.append([*limits, counted * scale / population.divisors, *attainable])
    low, high, grain, least, most = np.concatenate(parts, axis=1)
    return Range(low, high, grain, (least, most) if population.linked else None)


def _covariate_table(
    model: MixedModel,
    population: Population,
    survey: SortedSample,
    covariates: NormalCovariates | None,
    weights: Floats,
) -> pd.DataFrame:
    """The sample's means beside the population's, with the areas weighted alike in both."""
    X, weights = model.design.X, weights * model.observed.trials
    if population.column_sums is not None:
        sums = population.column_sums[:, :-1]
    else:
        assert covariates is not None
        sums = covariates.given * population.units[:, None]
    if population.linked and (covariates is None or model.family.is_linear):
        means = (sums + survey.totals(survey.sample.columns[0]).T) / population.divisors[:, None]
    else:
        means = ratio(sums, population.units[:, None]) if covariates is None else covariates.given
    if covariates is not None and covariates.second_sizes is not None:
        weights = weights * (covariates.second_sizes > 0)[population.sample_areas]
    shares = ratio(weights, weights.sum())
    sample, whole = shares @ X, np.bincount(population.sample_areas, shares, len(means)) @ means
    sd = np.sqrt(np.einsum("j,jc->c", shares, (X - sample) ** 2))
    varies = sd > 1e-9 * np.abs(sample)
    difference = ratio(sample - whole, sd)
    table = {
        "sample": sample,
        "population": whole,
        "difference_in_sd": difference,
        "z": ratio(difference, np.sqrt(shares @ shares)),
    }
    return pd.DataFrame(table, index=pd.Index(model.design.names, name="covariate"))[varies]


def unlike(table: pd.DataFrame) -> pd.DataFrame:
    """The covariates whose difference is both large and beyond chance."""
    return table[(table["difference_in_sd"].abs() > 0.3) & (table["z"].abs() > 4.5)]


def _rows(
    model: MixedModel,
    request: Request,
    population: Population,
    survey: SortedSample,
    covariates: NormalCovariates | None,
) -> Rows:
    design, indicators, observed = model.design, request.indicators, model.observed
    weights = (
        None if request.survey_weights is None else survey_weights_of(request.survey_weights, design.frame, design.rows)
    )
    trials = observed.trials if model.family.name == "binomial" else None
    sample = DirectSample(
        y=observed.y, areas=population.sample_areas, n_areas=len(population.labels), weights=weights, trials=trials
    )
    scales = [population.divisors if item.combines == SUM else 1.0 for item in indicators]
    direct = np.concatenate(
        [np.array(sample.estimate(item)) * scale for item, scale in zip(indicators, scales, strict=True)], axis=1
    )
    table = None
    if population.shift_variance is None:
        table = _covariate_table(
            model, population, survey, covariates, np.ones(len(observed.y)) if weights is None else weights
        )
        if len(odd := unlike(table)):
            details = "; ".join(
                f"{name} has mean {row['sample']:.4g} against {row['population']:.4g}"
                for name, row in odd.head(5).iterrows()
            )
            warn(
                f"The survey's covariates look unlike the population's: {details}. "
                "Check that both use the same units and definitions.",
                DataWarning,
            )
    labels = pd.Index(population.labels, tupleize_cols=False)
    return Rows(
        areas=labels,
        indicators=indicator_names(indicators),
        combines=[item.combines for item in indicators],
        n=survey.units,
        sizes=population.sizes,
        direct=direct[0],
        direct_se=direct[1],
        covariates=table,
    )


def set_up_unit_level(results: MixedResults, request: Request) -> tuple[Problem, Rows]:
    model, indicators, plugin = results.model, request.indicators, request.predictor == "plugin"
    family, area = model.family, area_variable(model.design, request.area)
    if request.predictor == "ratio":
        raise InputError("predictor='ratio' is for transformed Fay-Herriot models. Use 'mmse' or 'plugin'.")
    if not family.is_linear and (others := [item.name for item in indicators if not isinstance(item, Mean | Total)]):
        raise InputError(
            f"The indicator {listing(others)} needs a Gaussian model. A {family.name} model gives 'mean' and 'total'."
        )
    if not results.converged:
        warn(f"These estimates rest on a fit that did not converge. {' '.join(results.messages)}", ConvergenceWarning)
    if not model.design.terms:
        warn(
            "The model has no random term, so the MSE assumes that the covariates explain every difference "
            "between areas.",
            DataWarning,
        )
    simple = model.inputs.is_random_intercept and area.term is not None and family.accepts_any_predictor
    plain = model.transform is None and not any(
        isinstance(item, Headcount) or item.combines == OTHER for item in indicators
    )
    population, survey, covariates = _read_population(model, request, area, simple, plain)
    _name_lost_areas(model, area, population)
    if population.sizes is None and Total() in indicators:
        raise InputError("A total needs each area's size. Use Census, or AreaMeans(size=).")
    sampler: Sampler
    predictor: Predictor
    if not simple:
        sampler = GeneralSampler(model, survey, population.level_slots)
        predictor = GeneralPredictor(sampler, population, indicators, plugin, request.draws, request.seed)
    else:
        sampler = InterceptSampler(model, survey, request.variance_floor)
        if not plain:
            predictor = BestPredictor(sampler, population, indicators, plugin, request.draws, request.seed)
        elif family.is_linear:
            predictor = LinearMeans(sampler, population, covariates, indicators)
        else:
            predictor = GeneralisedMeans(sampler, population, covariates, indicators, plugin, request.linearise)
    rows = _rows(model, request, population, survey, covariates)
    return UnitProblem(sampler, predictor, covariates, _range(model, population, survey, indicators)), rows
