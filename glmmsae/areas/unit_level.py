"""Joins a fitted mixed model and a population into a problem, choosing the predictor that suits them."""

import numpy as np
import pandas as pd

from glmmsae.areas.covariates import NormalCovariates
from glmmsae.areas.coverage import Coverage, read_census, read_sample_covariates
from glmmsae.areas.direct import DirectSample, survey_weights_of
from glmmsae.areas.general import GeneralPredictor
from glmmsae.areas.glmm_means import GeneralisedMeans
from glmmsae.areas.indicators import OTHER, SUM, Headcount, Indicator, Mean, Total, indicator_names
from glmmsae.areas.labels import AreaVariable, area_variable
from glmmsae.areas.linear_means import LinearMeans
from glmmsae.areas.means_frame import read_means
from glmmsae.areas.populations import AreaMeans, Census, EstimatedMeans, SampleCovariates
from glmmsae.areas.poverty import BestPredictor
from glmmsae.areas.predictor import Predictor, UnitProblem
from glmmsae.areas.request import Request, Rows
from glmmsae.areas.survey import Survey
from glmmsae.areas.unit_models import GeneralModel, InterceptModel, UnitModel
from glmmsae.arrays import Floats, ratio
from glmmsae.errors import ConvergenceWarning, DataWarning, DroppedRowsWarning, InputError, listing, warn
from glmmsae.formula.design import NewData
from glmmsae.formula.values import match_labels
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.results import MixedResults
from glmmsae.uncertainty.protocol import Problem, Range


def _read_population(
    model: MixedModel, request: Request, area: AreaVariable, simple: bool, plain: bool
) -> tuple[Coverage, Survey, NormalCovariates | None]:
    population = SampleCovariates() if request.population is None else request.population
    if isinstance(population, AreaMeans | EstimatedMeans):
        if not (simple and plain):
            raise InputError(
                "Area means serve the mean and total of an untransformed response, in a model whose only "
                "random term is "
                "the areas' intercept. Use Census, which also takes cells with counts=."
            )
        return read_means(model, population, area)
    if isinstance(population, Census):
        coverage = read_census(model, population, area, not simple)
    elif isinstance(population, SampleCovariates):
        coverage = read_sample_covariates(model, population, area, not simple)
    else:
        raise InputError(
            "population must be Census, AreaMeans, EstimatedMeans or SampleCovariates, as in Census(frame); "
            f"got {type(population).__name__}."
        )
    return coverage, Survey(model, coverage.sample_areas, len(coverage.labels)), None


def _name_lost_areas(model: MixedModel, area: AreaVariable, coverage: Coverage) -> None:
    """Areas whose rows were all dropped from the fit, and which the population does not list."""
    design = model.design
    if len(design.rows) == len(design.frame) or model.specification.subset is not None:
        return
    given = NewData(design, design.frame, "the data").evaluator.grouping(area.nodes).take(slice(None)).labels
    positions = match_labels(given, coverage.labels, area.name)
    if lost := [label for label, position in zip(given, positions, strict=True) if position < 0]:
        warn(
            f"The area(s) {listing(lost)} have no complete row and are not in the population, so they get no estimate.",
            DroppedRowsWarning,
        )


def _range(model: MixedModel, coverage: Coverage, survey: Survey, indicators: list[Indicator]) -> Range:
    response = model.family.limits if model.transform is None else model.transform.limits
    ones, parts = np.ones(len(coverage.labels)), []
    for item in indicators:
        scale = coverage.divisors if item.combines == SUM else ones
        counted = coverage.finite and (isinstance(item, Headcount) or model.family.name not in ("gaussian", "gamma"))
        limits = attainable = [limit * scale for limit in item.limits(response)]
        if coverage.linked and item.combines != OTHER:
            observed = survey.totals(item.of_unit(survey.sample.original))[0]
            attainable = [
                (observed + coverage.units * np.where(coverage.units > 0, limit, 0.0)) * scale / coverage.divisors
                for limit in item.limits(response)
            ]
        parts.append([*limits, counted * scale / coverage.divisors, *attainable])
    low, high, grain, least, most = np.concatenate(parts, axis=1)
    return Range(low, high, grain, (least, most) if coverage.linked else None)


def _covariate_table(
    model: MixedModel, coverage: Coverage, survey: Survey, covariates: NormalCovariates | None, weights: Floats
) -> pd.DataFrame:
    """The sample's means beside the population's, with the areas weighted alike in both."""
    X, weights = model.design.X, weights * model.observed.trials
    if coverage.column_sums is not None:
        sums = coverage.column_sums[:, :-1]
    else:
        assert covariates is not None
        sums = covariates.given * coverage.units[:, None]
    if coverage.linked and (covariates is None or model.family.is_linear):
        means = (sums + survey.totals(survey.sample.columns[0]).T) / coverage.divisors[:, None]
    else:
        means = ratio(sums, coverage.units[:, None]) if covariates is None else covariates.given
    if covariates is not None and covariates.second_sizes is not None:
        weights = weights * (covariates.second_sizes > 0)[coverage.sample_areas]
    shares = ratio(weights, weights.sum())
    sample, population = shares @ X, np.bincount(coverage.sample_areas, shares, len(means)) @ means
    sd = np.sqrt(np.einsum("j,jc->c", shares, (X - sample) ** 2))
    varies = sd > 1e-9 * np.abs(sample)
    difference = ratio(sample - population, sd)
    table = {
        "sample": sample,
        "population": population,
        "difference_in_sd": difference,
        "z": ratio(difference, np.sqrt(shares @ shares)),
    }
    return pd.DataFrame(table, index=pd.Index(model.design.names, name="covariate"))[varies]


def unlike(table: pd.DataFrame) -> pd.DataFrame:
    """The covariates whose difference is both large and beyond chance."""
    return table[(table["difference_in_sd"].abs() > 0.3) & (table["z"].abs() > 4.5)]


def _rows(
    model: MixedModel, request: Request, coverage: Coverage, survey: Survey, covariates: NormalCovariates | None
) -> Rows:
    design, indicators, observed = model.design, request.indicators, model.observed
    weights = (
        None if request.survey_weights is None else survey_weights_of(request.survey_weights, design.frame, design.rows)
    )
    trials = observed.trials if model.family.name == "binomial" else None
    sample = DirectSample(observed.y, coverage.sample_areas, len(coverage.labels), weights, trials)
    scales = [coverage.divisors if item.combines == SUM else 1.0 for item in indicators]
    direct = np.concatenate(
        [np.array(sample.estimate(item)) * scale for item, scale in zip(indicators, scales, strict=True)], axis=1
    )
    table = None
    if coverage.shift_variance is None:
        table = _covariate_table(
            model, coverage, survey, covariates, np.ones(len(observed.y)) if weights is None else weights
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
    labels = pd.Index(coverage.labels, tupleize_cols=False)
    return Rows(
        labels,
        indicator_names(indicators),
        [item.combines for item in indicators],
        survey.units,
        coverage.sizes,
        direct[0],
        direct[1],
        table,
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
    coverage, survey, covariates = _read_population(model, request, area, simple, plain)
    _name_lost_areas(model, area, coverage)
    if coverage.sizes is None and Total() in indicators:
        raise InputError("A total needs each area's size. Use Census, or AreaMeans(size=).")
    sampler: UnitModel
    predictor: Predictor
    if not simple:
        sampler = GeneralModel(model, survey, coverage.level_slots)
        predictor = GeneralPredictor(sampler, coverage, indicators, plugin, request.draws, request.seed)
    else:
        sampler = InterceptModel(model, survey, request.variance_floor)
        if not plain:
            predictor = BestPredictor(sampler, coverage, indicators, plugin, request.draws, request.seed)
        elif family.is_linear:
            predictor = LinearMeans(sampler, coverage, covariates, indicators)
        else:
            predictor = GeneralisedMeans(sampler, coverage, covariates, indicators, plugin, request.linearise)
    rows = _rows(model, request, coverage, survey, covariates)
    return UnitProblem(sampler, predictor, covariates, _range(model, coverage, survey, indicators)), rows
