"""What every route of the predictor gives."""

from typing import NamedTuple

import numpy as np

from glmmsae.runtime.arrays import Floats, ratio


class Moments(NamedTuple):
    """Each is (areas, fits, indicators). For a sum over units they are of the unobserved units' total.

    A task gives them only for the areas that it serves.
    """

    mean: Floats
    effect_variance: Floats  # from the random effects; where units are drawn, from those too
    unit_variance: Floats  # from the units, given the effects
    slope: Floats  # of the mean, in a shift of the area's linear predictor

    @staticmethod
    def zeros(n_areas: int, n_fits: int, n_indicators: int) -> "Moments":
        return Moments(*np.zeros((len(Moments._fields), n_areas, n_fits, n_indicators)))

    @property
    def variance(self) -> Floats:
        return self.effect_variance + self.unit_variance


class Simulated(NamedTuple):
    """Moments, and the share of each variance that the most extreme draw gives."""

    mean: Floats
    effect_variance: Floats
    unit_variance: Floats
    slope: Floats
    dominance: Floats


def dominance(values: Floats) -> Floats:
    """The share of the sum of squares that the most extreme of (fits, draws, indicators) values gives."""
    squares = (values - values.mean(axis=1, keepdims=True)) ** 2
    return ratio(squares.max(axis=1), squares.sum(axis=1))
