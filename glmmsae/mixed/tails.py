"""P-values and cutoffs, on degrees of freedom that may be infinite or zero."""

from typing import Any

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Floats

# Stands in for infinity, which the F and studentised range distributions do not take.
MOST_FREEDOM = 1e12


def finite_freedom(freedom: Any) -> Floats:
    return np.minimum(freedom, MOST_FREEDOM)


def t_quantile(freedom: Any, probability: Any) -> Floats:
    return special.stdtrit(finite_freedom(freedom), probability)


def t_p_value(freedom: Any, statistic: Any) -> Floats:
    """Two-sided."""
    return 2 * special.stdtr(finite_freedom(freedom), -np.abs(statistic))


def normal_p_value(statistic: Any) -> Floats:
    """Two-sided."""
    return 2 * special.ndtr(-np.abs(statistic))


def chi_square_p_value(freedom: int, statistic: float) -> float:
    """The upper tail; NaN if nothing is tested."""
    if not freedom:
        return np.nan
    return float(special.chdtrc(freedom, statistic))
