"""What the sample says of each target by itself, on the table's scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmmsae.indicators import OTHER, RATE, SUM, Custom, Indicator
from glmmsae.population.sample import SortedSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.survey.direct_sample import DirectSample
from glmmsae.uncertainty.protocol import SampleSide


def per_mean(indicator: Indicator, population: Population) -> Floats:
    """What an area's mean is multiplied by to give a total or a rate."""
    if indicator.combines == RATE:
        return ratio(population.divisors, population.exposure)
    return population.divisors if indicator.combines == SUM else np.ones(len(population.divisors))


@dataclass(frozen=True, kw_only=True)
class AreaDirect:
    sample: DirectSample
    survey: SortedSample
    indicators: Sequence[Indicator]
    factors: Floats  # indicators by areas: from the sample's mean or rate to the target; NaN if it has no estimate
    observed_factors: Floats | None  # the same from the sum over sampled units, where they keep their values

    def side(self, y: Floats, with_variance: bool) -> SampleSide:
        blank, direct, variances, observed = np.full((len(y), self.survey.n_areas), np.nan), [], [], []
        for item, factor in zip(self.indicators, self.factors, strict=True):
            mean, variance = blank, blank
            if item.combines != OTHER:
                mean, variance = self.sample.of_units(item, y, with_variance)
            elif not isinstance(item, Custom):
                mean = self.sample.of_distribution(item, y)
            direct.append(mean * factor)
            variances.append(variance * factor**2)
            if self.observed_factors is not None:
                known = item.combines != OTHER
                observed.append(
                    self.survey.totals(item.of_unit(y, self.survey.columns)) if known else np.zeros(blank.shape)
                )
        return SampleSide(
            direct=np.hstack(direct),
            direct_variance=np.hstack(variances).astype(np.float32) if with_variance else None,
            observed=None if self.observed_factors is None else np.hstack(observed) * self.observed_factors.ravel(),
        )


def area_direct(
    sample: DirectSample, survey: SortedSample, population: Population, indicators: Sequence[Indicator], usable: bool
) -> AreaDirect:
    per_unit = np.array([per_mean(item, population) for item in indicators])
    # With an exposure the sample gives a rate, since its rows need not be as large as the census's.
    exposure = 1.0 if sample.exposure is None else ratio(population.exposure, population.divisors)
    return AreaDirect(
        sample=sample,
        survey=survey,
        indicators=indicators,
        factors=per_unit * exposure * (1.0 if usable else np.nan),
        observed_factors=per_unit / population.divisors if population.linked else None,
    )
