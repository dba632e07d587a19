"""The two halves of a linear mixed model's deviance, before and after the solve with A. `linear` has the notation.

`L` is (width, width), with every term's covariance factor on its diagonal. A level's effects lie side by side in a
vector of effects, and `places` says which part of L acts on each.
"""

import math

from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.jit import add_multiple, cholesky, dot, fill, helper, kernel

# The columns of `places`, which has a row for each effect.
COLUMN = 0  # the effect's row and column of L
RANK = 1  # how many of its level's effects come before it
WIDTH = 2  # how many effects its level has
N_PLACES = 3


@helper
def _times_factor(places: Ints, L: Floats, transposed: bool, vector: Floats, out: Floats) -> None:
    """Multiplies each level's effects by its term's factor, or by that factor's transpose."""
    for e in range(len(places)):
        column = places[e, COLUMN]
        rank = places[e, RANK]
        total = 0.0
        for k in range(-rank, places[e, WIDTH] - rank):
            entry = L[column + k, column] if transposed else L[column, column + k]
            total += entry * vector[e + k]
        out[e] = total


@kernel
def project(places: Ints, L: Floats, design_cross: Floats, projected: Floats) -> None:
    """From C'W Z to C'W Z L. Both are (p + 1, effects)."""
    for c in range(len(design_cross)):
        _times_factor(places, L, True, design_cross[c], projected[c])


@kernel
def profile(schur: Floats, free_beta: bool, directions: Floats) -> tuple[float, float]:
    """Returns the residual sum of squares c'S c (NaN if undefined) and log det X'V^-1 X. `schur` is overwritten.

    The first p rows of `directions` become R, the inverse of the Cholesky factor of X'V^-1 X. Its last row is c. With
    `free_beta` that comes in as (0, 1) and leaves as (-beta, 1): with e = R X'V^-1 y, beta is R'e, and explains e'e.
    """
    p = len(schur) - 1
    log_determinant = 0.0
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
    """Adds -Z'W (C d - Z L u) u' to `gradient` for each direction d, which is half the slope in L of d'S d.

    `spherical` holds each direction's u, and `unexplained` comes in as its Z'W C d. Both are (directions, effects).
    `Z` and `index` are of the compressed rows. `effects` is left with the last direction's L u.
    """
    for d in range(len(spherical)):
        _times_factor(places, L, False, spherical[d], effects)
        rest = unexplained[d]
        for j in range(len(Z)):
            fitted = 0.0
            for a in range(Z.shape[1]):
                fitted += Z[j, a] * effects[index[j, a]]
            for a in range(Z.shape[1]):
                rest[index[j, a]] -= Z[j, a] * fitted
        for e in range(len(places)):
            column = places[e, COLUMN]
            rank = places[e, RANK]
            for k in range(-rank, places[e, WIDTH] - rank):
                gradient[column, column + k] -= rest[e] * spherical[d, e + k]
