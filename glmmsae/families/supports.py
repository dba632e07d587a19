"""What families with the same support share: counts, and positive amounts."""

from typing import Any

import numpy as np

from glmmsae.errors import InputError, listing
from glmmsae.families.dispersion import SCALE
from glmmsae.families.family import Family, Weights, is_whole
from glmmsae.families.inversion import gamma_quantile
from glmmsae.runtime.arrays import Floats


class Counts(Family):
    """Whole numbers from zero up."""

    links = ("log", "identity", "sqrt")
    limits = (0.0, np.inf)
    is_discrete = True
    weight_meaning = Weights.FREQUENCIES

    def check_response(self, values: Floats, name: str) -> None:
        if (values < 0).any():
            raise InputError(
                f"The {self.name} response must be zero or more, but {name!r} goes down to {values.min():g}."
            )
        if not is_whole(values):
            fractional = values[values != np.rint(values)]
            raise InputError(
                f"The {self.name} response must be whole counts, but {name!r} holds {listing(fractional.tolist(), 3)}. "
                "For a rate, use the count with offset(log(exposure))."
            )


class Amounts(Family):
    """Positive numbers, whose variance is a scale times a function of the mean."""

    limits = (0.0, np.inf)
    is_discrete = False
    weight_meaning = Weights.PRECISIONS
    dispersion = SCALE

    def check_response(self, values: Floats, name: str) -> None:
        if (values <= 0).any():
            raise InputError(f"The {self.name} response must be positive, but {name!r} goes down to {values.min():g}.")

    def draw_total(self, uniform: Floats, units: Any, mean: Floats, variance: Floats) -> Floats:
        """The gamma variable with these moments. It is exact for identical gamma units."""
        return gamma_quantile(uniform, mean, variance)

    @staticmethod
    def starting_squared_cv(mean: float, variance: float) -> float:
        """Half of the response's squared coefficient of variation, and at most an exponential variable's."""
        return min(variance / mean**2 / 2, 1.0)
