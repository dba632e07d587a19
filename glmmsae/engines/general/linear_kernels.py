"""The two halves of a linear mixed model's deviance, before and after the solve with I + (Z L)' (Z L).

`L` holds every term's covariance factor on its diagonal. Effect e has the column places[e, 0] of it, within a block of
places[e, 2] columns that starts places[e, 1] before. In `cross`, the last of the p + 1 columns is the response.
"""

import math

from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.jit import add_multiple, cholesky, dot, fill, helper, kernel


@helper
def _scale(places: Ints, L: Floats, transposed: bool, vector: Floats, out: Floats) -> None:
    for e in range(len(places)):
        column, before, total = places[e, 0], places[e, 1], 0.0
        for k in range(-before, places[e, 2] - before):
            total += (L[column + k, column] if transposed else L[column, column + k]) * vector[e + k]
        out[e] = total


@kernel
def project(places: Ints, L: Floats, design_cross: Floats, projected: Floats) -> None:
    for c in range(len(design_cross)):
        _scale(places, L, True, design_cross[c], projected[c])


@kernel
def profile(schur: Floats, free_beta: bool, directions: Floats) -> tuple[float, float]:
    """Returns the residual sum of squares (NaN if undefined) and log det X'V^-1 X. The first p rows of `directions`
    become that matrix's inverse root, and the last one (-beta, 1), unless it is given. `schur` is overwritten."""
    p, log_determinant = len(schur) - 1, 0.0
    residual = 0.0
    for i in range(p + 1):
        residual += directions[p, i] * dot(schur[i], directions[p])
    if not cholesky(schur, p):
        return math.nan, 0.0
    for i in range(p):
        log_determinant += 2 * math.log(schur[i, i])
        fill(directions[i], 0.0)
        directions[i, i] = 1.0
        for j in range(i):
            add_multiple(directions[i], -schur[i, j], directions[j])
        for j in range(i + 1):
            directions[i, j] /= schur[i, i]
        if free_beta:
            explained = dot(directions[i, :p], schur[p, :p])
            residual -= explained**2
            add_multiple(directions[p], -explained, directions[i])
    return residual, log_determinant


@kernel
def quadratic_gradient(
    places: Ints,
    L: Floats,
    Z: Floats,
    index: Ints,
    spherical: Floats,
    unexplained: Floats,
    effects: Floats,
    gradient: Floats,
) -> None:
    """Adds half of the slope in L of the directions' quadratic forms in the Schur complement. `unexplained` comes in
    as the directions times Z'[X y]. `effects` is left with the last direction's."""
    for d in range(len(spherical)):
        _scale(places, L, False, spherical[d], effects)
        rest = unexplained[d]
        for j in range(len(Z)):
            fitted = 0.0
            for a in range(Z.shape[1]):
                fitted += Z[j, a] * effects[index[j, a]]
            for a in range(Z.shape[1]):
                rest[index[j, a]] -= Z[j, a] * fitted
        for e in range(len(places)):
            column, before = places[e, 0], places[e, 1]
            for k in range(-before, places[e, 2] - before):
                gradient[column, column + k] -= rest[e] * spherical[d, e + k]
