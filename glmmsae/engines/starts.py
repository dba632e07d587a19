"""Where a search begins, under any family and link."""

from typing import NamedTuple

import numpy as np

from glmmsae.engines.inputs import Inputs
from glmmsae.engines.response import Response
from glmmsae.errors import InputError
from glmmsae.families.family import Family
from glmmsae.runtime.arrays import Floats


class Guess(NamedTuple):
    beta: Floats  # (p,): the coefficients nearest to a constant mean
    dispersion: float  # by moments
    unit: float  # the size of an ordinary effect, on the scale that a search has the terms' factors on


def no_valid_start(family: Family) -> str:
    return (
        f"No coefficients were found that give valid {family.name} means under the {family.link} link. "
        "Try another link."
    )


def first_guess(inputs: Inputs, response: Response) -> Guess:
    """Whitened columns have X'X = n I, so the least-squares fit to a constant c is c times their means."""
    family = inputs.family
    y = response.y
    weights = response.weights
    if family.is_linear:
        # The coefficients and the dispersion are profiled out, and effects are relative to an ordinary row's error.
        return Guess(beta=np.zeros(inputs.mean.size), dispersion=1.0, unit=1 / np.sqrt(weights.mean()))
    mean = family.starting_mean(y, weights)
    with np.errstate(all="ignore"):
        level = float(family.link_object(np.float64(mean)))
    if not np.isfinite(level):
        raise InputError(no_valid_start(family))
    whitened_means = (inputs.X @ inputs.basis).mean(axis=0)
    variance = float(np.mean(weights * (y - mean) ** 2))
    return Guess(
        beta=inputs.basis @ (whitened_means * (level - inputs.offset.mean())),
        dispersion=family.starting_dispersion(mean, variance=variance),
        # A link that restricts the predictor leaves it in the response's units.
        unit=1.0 if family.accepts_any_predictor else abs(level) / 2,
    )
