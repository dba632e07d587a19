"""Quadrature rules for the posterior of a unit's random effects: vector effects of one factor, and two nested
intercepts."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from glmmsae.engines.effects_posterior import EffectsModel
from glmmsae.engines.general.laplace import LOGLIK, WEIGHT, GeneralisedLikelihood, Mode
from glmmsae.engines.response import Response
from glmmsae.engines.two_fold.nesting import nesting
from glmmsae.numerics.quadrature import hermite_rule, product_rule
from glmmsae.runtime.arrays import Floats, Ints, ratio

NODES_BY_DIMENSION = {1: 25, 2: 13, 3: 7, 4: 5}
_NESTED_NODES = 13
_COMPRESSED_NODES = 12


@dataclass(frozen=True)
class EffectRule:
    """Nodes are (leaves, nodes, effects). A leaf is a set of units whose effects have one posterior."""

    nodes: Floats
    weights: Floats
    n_levels: tuple[int, ...]  # of one factor, or of the clusters and the areas

    def leaves(self, levels: list[Ints]) -> Ints:
        inner = np.minimum(levels[0], self.n_levels[0])
        if len(self.n_levels) == 1:
            return inner
        return np.where(inner < self.n_levels[0], inner, inner + np.minimum(levels[1], self.n_levels[1]))


def rule_for(
    model: EffectsModel, y: Floats, beta: Floats, factors: list[Floats], dispersion: float
) -> EffectRule | None:
    """None where the structure has no rule of a practical size."""
    terms, layout, weighting = model.inputs.terms, model.layout, model.weighting
    parents, combined = nesting(model.inputs), layout.combine(factors)
    one_factor = (
        all(np.array_equal(term.codes, terms[0].codes) for term in terms) and layout.width in NODES_BY_DIMENSION
    )
    with np.errstate(all="ignore"):
        mode = (
            model.likelihood(y).mode(beta, model.Z @ combined, dispersion)
            if one_factor or parents is not None
            else None
        )
    if mode is None:
        return None
    likelihood = GeneralisedLikelihood(model.inputs, layout, Response(y, model.weights * model.local, y, 0.0))
    mode = replace(mode, u=mode.u * model.stretch, rows=likelihood.rows(mode.eta, dispersion)[1])
    if parents is None:
        return one_factor_rule(likelihood, layout.Z @ combined, mode, combined, dispersion)
    scales = np.ones(len(parents)) if weighting is None else weighting.scales[0] / weighting.scales[1][parents]
    return two_fold_rule(likelihood, mode, [factor.item() for factor in factors], parents, scales, dispersion)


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
    weights = special.softmax(np.vstack([loglik, -(grid**2).sum(axis=1) / 2]) + log_weights, axis=-1)
    return EffectRule(nodes, weights, (len(loglik),))


def two_fold_rule(
    likelihood: GeneralisedLikelihood, mode: Mode, sds: list[float], parents: Ints, scales: Floats, dispersion: float
) -> EffectRule:
    """Given its area's effect a cluster is independent of the others, so the integral is one-dimensional twice.

    The leaves are the sampled clusters, new clusters in each sampled area, and new areas.
    """
    layout, (inner_sd, outer_sd) = likelihood.layout, sds
    clusters, (v, u) = likelihood.inputs.terms[0].codes, (part[:, 0] for part in layout.by_term(mode.u))
    z, prior = hermite_rule(_NESTED_NODES)
    information = np.bincount(clusters, np.abs(mode.rows[WEIGHT]), len(v))
    inner_curvature = 1 + inner_sd**2 * information
    outer_moves = (
        z / np.sqrt(1 + outer_sd**2 * np.bincount(parents, scales * information / inner_curvature, len(u)))[:, None]
    )
    following = -inner_sd * outer_sd * information / inner_curvature
    inner_moves = (following[:, None] * outer_moves[parents])[:, :, None] + z / np.sqrt(inner_curvature)[:, None, None]
    moves = inner_sd * inner_moves + outer_sd * outer_moves[parents][:, :, None]
    log_joint = np.log(prior) + z**2 / 2 - (v[:, None, None] + inner_moves) ** 2 / 2
    for k, j in np.ndindex(len(z), len(z)):
        log_joint[:, k, j] += np.bincount(
            clusters, likelihood.rows(mode.eta + moves[clusters, k, j], dispersion)[1][LOGLIK], len(v)
        )
    log_outer = np.log(prior) + z**2 / 2 - (u[:, None] + outer_moves) ** 2 / 2
    np.add.at(log_outer, parents, scales[:, None] * special.logsumexp(log_joint, axis=-1))
    outer_weights = np.vstack([special.softmax(log_outer, axis=-1), prior])
    outer_nodes = outer_sd * np.vstack([u[:, None] + outer_moves, z])
    nodes = np.concatenate(
        [(inner_sd * v + outer_sd * u[parents])[:, None, None] + moves, outer_nodes[:, :, None] + inner_sd * z]
    )
    weights = np.concatenate(
        [outer_weights[parents][:, :, None] * special.softmax(log_joint, axis=-1), outer_weights[:, :, None] * prior]
    )
    return EffectRule(*_compressed(nodes.reshape(len(nodes), -1), weights.reshape(len(nodes), -1)), (len(v), len(u)))


def _compressed(nodes: Floats, weights: Floats) -> tuple[Floats, Floats]:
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
    return points[:, :, None], vectors[:, 0, :] ** 2
