"""The coefficients' covariance when the likelihood is flat along some direction."""

import numpy as np

from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.numerics.differences import symmetric
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Floats

# As shares of the largest information along any direction.
_NOISY_INFORMATION = 1e-5  # below this, the error of a differenced Hessian begins to show
_FLAT_INFORMATION = 1e-6  # below this, the GLM's information marks a direction as unbounded
_LEAST_ROOT = 1e-7  # for the root of an information, so that a variance is huge but finite

_LEAST_VARIANCE = 1e-16  # keeps 0 / 0 out of a row whose mean is on its limit
_LEAST_CURVATURE = 1e-4  # in a parameter of order one; with less it is redundant


def covariance_from(information: Floats, inputs: Inputs, weights: Floats, solution: Solution) -> Floats:
    """The coefficients' covariance, from the (p, p) information on the whitened ones.

    That information comes from differences of the gradient. Under separation some combination of the coefficients runs
    off to infinity. The differences' noise then exceeds its information, and would spoil every other standard error.
    So the directions are split, by the GLM's information X'WX, into bounded ones B and flat ones F:

        covariance = B (B' information B)^-1 B' + F (F'X'WX F)^-1 F'.
    """
    basis = inputs.basis
    spectrum = np.linalg.eigvalsh(information)
    is_well_determined = not len(spectrum) or spectrum.min() > _NOISY_INFORMATION * spectrum.max()
    if is_well_determined or not inputs.family.is_discrete:
        return basis @ positive_inverse(information) @ basis.T

    weighted_columns = (inputs.X @ basis) * np.sqrt(_working_weights(inputs, weights, solution))[:, None]
    _, roots, directions = np.linalg.svd(weighted_columns, full_matrices=False)
    is_flat = roots**2 < _FLAT_INFORMATION * roots.max() ** 2
    bounded = directions[~is_flat]
    along_bounded = positive_inverse(bounded @ information @ bounded.T)
    flat_information = np.maximum(roots[is_flat], _LEAST_ROOT * roots.max()) ** 2
    bounded_axes = basis @ bounded.T
    flat_axes = basis @ directions[is_flat].T
    return bounded_axes @ along_bounded @ bounded_axes.T + flat_axes / flat_information @ flat_axes.T


def _working_weights(inputs: Inputs, weights: Floats, solution: Solution) -> Floats:
    """A GLM's W = w mu'^2 / V(mu), at the effects' modes: (rows,)."""
    family = inputs.family
    eta = inputs.conditional_predictor(solution)
    variance = family.variance(family.mean(eta), solution.dispersion)
    return weights * family.mean_slope(eta) ** 2 / np.maximum(variance, _LEAST_VARIANCE)


def without_flat_directions(hessian: Floats, p: int) -> Floats:
    """The curvature in the first p parameters b once the others t are estimated: H_bb - H_bt H_tt^+ H_tb.

    At a singular fit some of the others are redundant, so the pseudo-inverse leaves out their flat directions.
    """
    hessian = symmetric(hessian)
    curvatures, directions = np.linalg.eigh(hessian[p:, p:])
    is_curved = curvatures > _LEAST_CURVATURE
    coupling = hessian[:p, p:] @ directions[:, is_curved]
    return hessian[:p, :p] - (coupling / curvatures[is_curved]) @ coupling.T
