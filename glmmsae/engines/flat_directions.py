"""The coefficients' covariance when some combination of them runs off to infinity."""

import numpy as np

from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.numerics.differences import (
    symmetric,
)
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Floats


def covariance_from(information: Floats, inputs: Inputs, weights: Floats, solution: Solution) -> Floats:
    """`information` is of the whitened coefficients, from differences of the gradient. Along a direction that the data
    do not bound, their noise exceeds it and would spoil every other standard error. There the GLM's formula is used."""
    values, basis = np.linalg.eigvalsh(information), inputs.basis
    if not len(values) or values[0] > 1e-5 * values[-1] or not inputs.family.is_discrete:
        return basis @ positive_inverse(information) @ basis.T
    eta, family, X = inputs.conditional_predictor(solution), inputs.family, inputs.X @ basis
    working = (
        weights
        * family.mean_slope(eta) ** 2
        / np.maximum(family.variance(family.mean(eta), solution.dispersion), 1e-16)
    )
    _, roots, directions = np.linalg.svd(X * np.sqrt(working)[:, None], full_matrices=False)
    flat = roots**2 < 1e-6 * roots[0] ** 2
    bounded, free = basis @ directions[~flat].T, basis @ directions[flat].T
    inner = positive_inverse(directions[~flat] @ information @ directions[~flat].T)
    return bounded @ inner @ bounded.T + free / np.maximum(roots[flat], 1e-7 * roots[0]) ** 2 @ free.T


def without_flat_directions(hessian: Floats, p: int) -> Floats:
    """The information on beta once the other parameters are estimated. At a singular fit some of those are
    redundant."""
    hessian = symmetric(hessian)
    values, vectors = np.linalg.eigh(hessian[p:, p:])
    curved = values > 1e-4
    coupling = hessian[:p, p:] @ vectors[:, curved]
    return hessian[:p, :p] - (coupling / values[curved]) @ coupling.T
