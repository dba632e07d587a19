"""Distributions of mean zero and variance one, for a bootstrap's effects and errors.

Each is given by its quantile function, since replicates are drawn by inversion from uniform numbers u.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from glmmsae.errors import InputError, require_choice
from glmmsae.runtime.arrays import Floats

Quantiles = Callable[[Floats], Floats]


def _exponential(uniform: Floats) -> Floats:
    """-log(1 - u) has mean 1 and variance 1."""
    return -np.log1p(-uniform) - 1


def _laplace(uniform: Floats) -> Floats:
    """An exponential on either side of zero has variance 2."""
    nearer_tail = np.minimum(uniform, 1 - uniform)
    return -np.sign(uniform - 0.5) * np.log(2 * nearer_tail) / np.sqrt(2)


def _logistic(uniform: Floats) -> Floats:
    """logit(u) has variance π² / 3."""
    return special.logit(uniform) * np.sqrt(3) / np.pi


def _uniform(uniform: Floats) -> Floats:
    """u has variance 1 / 12."""
    return (uniform - 0.5) * np.sqrt(12)


def _frozen(distribution: Any, mean: float, sd: float, uniform: Floats) -> Floats:
    return (distribution.ppf(uniform) - mean) / sd


_BY_NAME: dict[str, Quantiles] = {
    "normal": special.ndtri,
    "exponential": _exponential,
    "laplace": _laplace,
    "logistic": _logistic,
    "uniform": _uniform,
}


def standardised(distribution: Any, argument: str) -> Quantiles:
    """The quantile function, from a name or a frozen scipy.stats distribution."""
    if not hasattr(distribution, "ppf"):
        require_choice(argument, distribution, _BY_NAME)
        return _BY_NAME[distribution]
    mean = float(distribution.mean())
    sd = float(distribution.std())
    if not 0 < sd < np.inf:
        raise InputError(f"The distribution given as {argument}= needs a finite, positive variance.")
    return partial(_frozen, distribution, mean, sd)
