"""The values that each target of a unit-level problem can take."""

import numpy as np

from glmmsae.indicators import Headcount, Indicator
from glmmsae.mixed.model import MixedModel
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Bools, Floats
from glmmsae.uncertainty.protocol import Range
from glmmsae.unit_level.area_direct import AreaDirect, per_mean


def range_of(model: MixedModel, population: Population, direct: AreaDirect, is_positive: Bools | None) -> Range:
    """`is_positive` is (indicators, areas), and marks the ratios that a floor keeps positive.

    Where sampled units keep their values, a sum can only reach its observed part, plus the predicted units' share of
    the area times a limit.
    """
    indicators = direct.indicators
    response_limits = model.family.limits if model.transform is None else model.transform.limits
    scales = np.array([per_mean(item, population) for item in indicators])
    lowest, highest = np.array([item.limits(response_limits) for item in indicators]).T
    low = (lowest[:, None] * scales).ravel()
    high = (highest[:, None] * scales).ravel()
    grain = np.concatenate([_grain(item, model, population, direct.survey.units) for item in indicators])

    least = low
    most = high
    observed = direct.observed(direct.survey.sample.original)
    if observed is not None:
        is_sum = np.repeat([not item.is_of_distribution for item in indicators], len(population.labels))
        predicted_share = np.tile(population.units / population.divisors, len(indicators))
        least = np.where(is_sum, _with_rest_at(low, observed.ravel(), predicted_share), low)
        most = np.where(is_sum, _with_rest_at(high, observed.ravel(), predicted_share), high)
    if is_positive is not None:
        low = np.where(is_positive.ravel(), 0.0, low)
        least = np.where(is_positive.ravel(), 0.0, least)
    return Range(low=low, high=high, grain=grain, attainable=(least, most) if population.linked else None)


def _with_rest_at(limit: Floats, observed: Floats, predicted_share: Floats) -> Floats:
    """A fully observed area has no rest, even where the limit is infinite."""
    return observed + predicted_share * np.where(predicted_share > 0, limit, 0.0)


def _grain(indicator: Indicator, model: MixedModel, population: Population, sampled_units: Floats) -> Floats:
    """What one unit adds to each area's target, where that counts the units of a finite population; or else zero."""
    counts_units = isinstance(indicator, Headcount) or model.family.is_discrete
    if not (population.finite and counts_units):
        return np.zeros(len(population.labels))
    units = population.counts + sampled_units if population.linked else population.counts
    return per_mean(indicator, population) / np.maximum(units, 1)
