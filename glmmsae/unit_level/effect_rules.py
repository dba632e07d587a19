"""Quadrature rules for the posterior of a unit's random effects: vector effects of one factor, and two nested
intercepts."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glmmsae.engines.blocks import parent_levels
from glmmsae.engines.inputs import Inputs
from glmmsae.engines.laplace import LOGLIK, WEIGHT, GeneralisedLikelihood, Mode
from glmmsae.engines.quadrature import hermite_rule, product_rule
from glmmsae.runtime.arrays import Floats, Ints, ratio

NODES_BY_DIMENSION = {1: 25, 2: 13, 3: 7, 4: 5}
_NESTED_NODES = 13
_COMPRESSED_NODES = 12


@dataclass(frozen=True)
class EffectRule:
    """Nodes are (leaves, nodes, effects). A leaf is a set of units whose effects have one posterior."""

    nodes: Floats
    weights: Floats


def nesting(inputs: Inputs) -> Ints | None:
    """For two intercepts with the first nested in the second: each inner level's outer level."""
    if len(inputs.terms) != 2 or any(term.width > 1 or (term.Z != 1).any() for term in inputs.terms):
        return None
    inner, outer = inputs.terms
    return parent_levels(inner, outer) if inner.n_levels > outer.n_levels else None


def one_factor_rule(
    likelihood: GeneralisedLikelihood, Z: Floats, mode: Mode, factor: Floats, dispersion: float
) -> EffectRule:
    """Adaptive Gauss-Hermite at each level. The last leaf is the prior, for new levels."""
    layout = likelihood.layout
    grid, log_weights = product_rule(NODES_BY_DIMENSION[layout.width], layout.width)
    spread = np.linalg.inv(np.linalg.cholesky(likelihood.level_curvatures(Z, np.abs(mode.rows[WEIGHT])))).swapaxes(1, 2)
    moves = grid @ spread.swapaxes(1, 2)
    loglik = np.array([likelihood.node_terms(Z, mode, moves[:, k], dispersion)[0] for k in range(len(grid))]).T
    nodes = np.concatenate([mode.u.reshape(-1, 1, layout.width) + moves, grid[None]]) @ factor.T
    return EffectRule(nodes, special.softmax(np.vstack([loglik, -(grid**2).sum(axis=1) / 2]) + log_weights, axis=-1))


def two_fold_rule(
    likelihood: GeneralisedLikelihood, mode: Mode, sds: list[float], parents: Ints, dispersion: float
) -> EffectRule:
    """Given its area's effect a cluster is independent of the others, so the integral is one-dimensional twice.

    The leaves are the sampled clusters, new clusters in each sampled area, and new areas.
    """
    layout, (inner_sd, outer_sd) = likelihood.layout, sds
    clusters, (v, u) = likelihood.inputs.terms[0].codes, (part[:, 0] for part in layout.by_term(mode.u))
    z, prior = hermite_rule(_NESTED_NODES)
    information = np.bincount(clusters, np.abs(mode.rows[WEIGHT]), len(v))
    inner_curvature = 1 + inner_sd**2 * information
    outer_moves = z / np.sqrt(1 + outer_sd**2 * np.bincount(parents, information / inner_curvature, len(u)))[:, None]
    following = -inner_sd * outer_sd * information / inner_curvature
    inner_moves = (following[:, None] * outer_moves[parents])[:, :, None] + z / np.sqrt(inner_curvature)[:, None, None]
    moves = inner_sd * inner_moves + outer_sd * outer_moves[parents][:, :, None]
    log_joint = np.log(prior) + z**2 / 2 - (v[:, None, None] + inner_moves) ** 2 / 2
    for k, j in np.ndindex(len(z), len(z)):
        log_joint[:, k, j] += np.bincount(
            clusters, likelihood.rows(mode.eta + moves[clusters, k, j], dispersion)[1][LOGLIK], len(v)
        )
    log_outer = np.log(prior) + z**2 / 2 - (u[:, None] + outer_moves) ** 2 / 2
    np.add.at(log_outer, parents, special.logsumexp(log_joint, axis=-1))
    outer_weights = np.vstack([special.softmax(log_outer, axis=-1), prior])
    outer_nodes = outer_sd * np.vstack([u[:, None] + outer_moves, z])
    nodes = np.concatenate(
        [(inner_sd * v + outer_sd * u[parents])[:, None, None] + moves, outer_nodes[:, :, None] + inner_sd * z]
    )
    weights = np.concatenate(
        [outer_weights[parents][:, :, None] * special.softmax(log_joint, axis=-1), outer_weights[:, :, None] * prior]
    )
    return _compressed(nodes.reshape(len(nodes), -1), weights.reshape(len(nodes), -1))


def _compressed(nodes: Floats, weights: Floats) -> EffectRule:
    """The Gauss rule of each leaf's discrete distribution, by Stieltjes' recurrence: far fewer nodes, the same
    moments."""
    size = _COMPRESSED_NODES
    jacobi = np.zeros((len(nodes), size, size))
    previous, current, norm = np.zeros(nodes.shape), np.sqrt(weights), np.zeros((len(nodes), 1))
    for j in range(size):
        jacobi[:, j, j] = (nodes * current**2).sum(axis=1)
        following = (nodes - jacobi[:, j, j, None]) * current - norm * previous
        norm = np.linalg.norm(following, axis=1, keepdims=True)
        norm *= norm > 1e-9 * np.abs(nodes).max(axis=1, keepdims=True)
        previous, current = current, ratio(following, norm)
        if j + 1 < size:
            jacobi[:, j + 1, j] = norm[:, 0]
    points, vectors = np.linalg.eigh(jacobi)
    return EffectRule(points[:, :, None], vectors[:, 0, :] ** 2)
