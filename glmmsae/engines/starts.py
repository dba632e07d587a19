"""Where a search begins, under any family and link."""

import numpy as np

from glmmsae.engines.inputs import Inputs
from glmmsae.engines.response import Response
from glmmsae.errors import InputError
from glmmsae.families.family import Family
from glmmsae.runtime.arrays import Floats


def no_valid_start(family: Family) -> str:
    return (
        f"No coefficients were found that give valid {family.name} means under the {family.link} link. "
        "Try another link."
    )


def first_guess(inputs: Inputs, response: Response) -> tuple[Floats, float, float]:
    """Coefficients for a constant mean, a dispersion by moments, and the size of an ordinary effect."""
    family, y, weights = inputs.family, response.y, response.weights
    if family.is_linear:
        return np.zeros(inputs.X.shape[1]), 1.0, 1 / np.sqrt(weights.mean())
    mean = family.starting_mean(y, weights)
    with np.errstate(all="ignore"):
        level = float(family.link_object(np.float64(mean)))
    if not np.isfinite(level):
        raise InputError(no_valid_start(family))
    X = inputs.X @ inputs.basis
    beta = inputs.basis @ (X.mean(axis=0) * (level - inputs.offset.mean()))
    dispersion = family.starting_dispersion(mean, variance=float(np.mean(weights * (y - mean) ** 2)))
    unit = 1.0 if family.accepts_any_predictor else abs(level) / 2
    return beta, dispersion, unit
