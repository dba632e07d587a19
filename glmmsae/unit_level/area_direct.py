"""What the sample says of each target by itself, on the table's scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmmsae.indicators import RATE, SUM, Custom, Indicator
from glmmsae.population.sample import SortedSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.survey.direct_sample import DirectSample
from glmmsae.uncertainty.protocol import SampleSide


def per_mean(indicator: Indicator, population: Population) -> Floats:
    """What each area's mean is multiplied by to give the indicator: its size for a total, and for a rate its size over
    its exposure."""
    if indicator.combines == RATE:
        return ratio(population.divisors, population.exposure)
    if indicator.combines == SUM:
        return population.divisors
    return np.ones(len(population.divisors))


@dataclass(frozen=True, kw_only=True)
class AreaDirect:
    """The responses `y` here are (replicates, sampled rows), on their own scale."""

    sample: DirectSample  # the design's view of the rows
    survey: SortedSample  # the model's
    indicators: Sequence[Indicator]
    factors: Floats  # (indicators, areas): from the sample's mean or rate to the target; NaN if it has no estimate
    observed_factors: Floats | None  # the same from the sum over sampled units, where they keep their values

    def side(self, y: Floats, with_variance: bool) -> SampleSide:
        estimates = []
        variances = []
        for item, factor in zip(self.indicators, self.factors, strict=True):
            estimate, variance = self._direct(item, y, with_variance)
            estimates.append(estimate * factor)
            variances.append(variance * factor**2)
        return SampleSide(
            direct=np.hstack(estimates),
            direct_variance=np.hstack(variances).astype(np.float32) if with_variance else None,
            observed=self.observed(y),
        )

    def _direct(self, indicator: Indicator, y: Floats, with_variance: bool) -> tuple[Floats, Floats]:
        """The estimate and its variance. Replicates get no variance of a distribution's indicator, and no function."""
        if not indicator.is_of_distribution:
            return self.sample.of_units(indicator, y, with_variance)
        blank = np.full((len(y), self.survey.n_areas), np.nan)
        if isinstance(indicator, Custom):
            return blank, blank
        return self.sample.of_distribution(indicator, y), blank

    def observed(self, y: Floats) -> Floats | None:
        """The sampled units' part of each target, if they keep their values. Only a sum has one."""
        if self.observed_factors is None:
            return None
        totals = []
        for item in self.indicators:
            if item.is_of_distribution:
                totals.append(np.zeros((len(y), self.survey.n_areas)))
            else:
                totals.append(self.survey.totals(item.of_unit(y, self.survey.columns)))
        return np.hstack(totals) * self.observed_factors.ravel()


def area_direct(
    sample: DirectSample, survey: SortedSample, population: Population, indicators: Sequence[Indicator], usable: bool
) -> AreaDirect:
    """The direct estimates are not `usable` if the sample lacks weights that the census's units have."""
    from_mean = np.array([per_mean(item, population) for item in indicators])
    factors = from_mean
    if sample.exposure is not None:
        # With an exposure the sample gives a rate, since its rows need not be as large as the census's.
        factors = from_mean * ratio(population.exposure, population.divisors)
    return AreaDirect(
        sample=sample,
        survey=survey,
        indicators=indicators,
        factors=factors if usable else np.full(factors.shape, np.nan),
        observed_factors=from_mean / population.divisors if population.linked else None,
    )
