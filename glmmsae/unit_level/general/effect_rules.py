"""Quadrature rules for the posterior of a unit's random effects in a GLMM.

There is one for vector effects of one factor, and one for two nested intercepts. Both are adaptive Gauss-Hermite rules,
centred on the mode and scaled by the curvature there. They are built for spherical effects, whose prior is standard
normal. A node z's weight is its Gauss-Hermite weight, times the posterior density over the standard normal's at z.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from glmmsae.engines.effects_posterior import EffectsModel
from glmmsae.engines.general.laplace import LOGLIK, WEIGHT, GeneralisedLikelihood, Mode
from glmmsae.engines.response import Response
from glmmsae.engines.two_fold.nesting import nesting
from glmmsae.numerics.quadrature import hermite_rule, product_rule
from glmmsae.runtime.arrays import Floats, Ints, ratio

NODES_BY_DIMENSION = {1: 25, 2: 13, 3: 7, 4: 5}  # along each axis, so that a product rule has at most 625
_NESTED_NODES = 13  # for each of two nested intercepts, as for any two dimensions
_COMPRESSED_NODES = 12  # for their sum: enough to keep its first 23 moments
_NO_SPREAD = 1e-9  # of the nodes' size: a norm below it is rounding, as where a variance is zero


@dataclass(frozen=True)
class EffectRule:
    """A rule for each leaf, which is a set of units whose effects have one posterior."""

    nodes: Floats  # (leaves, nodes, effects). Two nested intercepts count as one effect, their sum.
    weights: Floats  # (leaves, nodes): each leaf's add up to one
    n_levels: tuple[int, ...]  # the sampled ones: of one factor, or of the clusters and of the areas

    def leaves(self, levels: list[Ints]) -> Ints:
        """From each term's level codes, in which new levels follow the sampled ones."""
        if len(self.n_levels) == 1:
            return np.minimum(levels[0], self.n_levels[0])
        clusters, areas = levels
        n_clusters, n_areas = self.n_levels
        of_new_cluster = n_clusters + np.minimum(areas, n_areas)
        return np.where(clusters < n_clusters, clusters, of_new_cluster)


def rule_for(
    model: EffectsModel, y: Floats, beta: Floats, factors: list[Floats], dispersion: float
) -> EffectRule | None:
    """None where the structure has no rule of a practical size, or the effects have no mode."""
    terms = model.inputs.terms
    layout = model.layout
    parents = nesting(model.inputs)
    has_one_factor = all(np.array_equal(term.codes, terms[0].codes) for term in terms)
    if parents is None and not (has_one_factor and layout.width in NODES_BY_DIMENSION):
        return None
    factor = layout.combine(factors)
    with np.errstate(all="ignore"):
        mode = model.likelihood(y).mode(beta, model.Z @ factor, dispersion)
    if mode is None:
        return None

    # Under survey weights the mode is the same with each row's local weight and a standard normal prior.
    likelihood = GeneralisedLikelihood(model.inputs, layout, Response(y, model.weights * model.local, y, 0.0))
    _, rows = likelihood.rows(mode.eta, dispersion)
    mode = replace(mode, u=mode.u * model.stretch, rows=rows)
    if parents is None:
        return _one_factor_rule(likelihood, mode, factor, dispersion)
    cluster_weights = np.ones(len(parents))
    if model.weighting is not None:
        cluster_scales, area_scales = model.weighting.scales
        cluster_weights = cluster_scales / area_scales[parents]
    cluster_sd, area_sd = (own.item() for own in factors)
    two_fold = _TwoFold(
        likelihood=likelihood,
        mode=mode,
        dispersion=dispersion,
        cluster_sd=cluster_sd,
        area_sd=area_sd,
        parents=parents,
        cluster_weights=cluster_weights,
    )
    return two_fold.rule()


def _one_factor_rule(likelihood: GeneralisedLikelihood, mode: Mode, factor: Floats, dispersion: float) -> EffectRule:
    """A level with the curvature LL' has its nodes at the mode plus L'⁻¹z. The last leaf is the prior, for new levels.

    `factor` takes spherical effects to the effects themselves.
    """
    width = likelihood.layout.width
    Z = likelihood.layout.Z @ factor
    grid, log_weights = product_rule(NODES_BY_DIMENSION[width], width)
    curvatures = likelihood.level_curvatures(Z, np.abs(mode.rows[WEIGHT]))
    moves = grid @ np.linalg.inv(np.linalg.cholesky(curvatures))  # (levels, nodes, width)
    n_levels = len(moves)
    log_densities = np.empty((n_levels + 1, len(grid)))
    for k in range(len(grid)):
        log_densities[:n_levels, k], _, _ = likelihood.node_terms(Z, mode, moves[:, k], dispersion)
    log_densities[n_levels] = -(grid**2).sum(axis=1) / 2
    spherical = np.concatenate([mode.u.reshape(n_levels, 1, width) + moves, grid[None]])
    return EffectRule(
        nodes=spherical @ factor.T,
        weights=special.softmax(log_densities + log_weights, axis=-1),
        n_levels=(n_levels,),
    )


@dataclass(frozen=True, kw_only=True)
class _TwoFold:
    """A unit's random part is s v + σ u, for its cluster's spherical effect v and its area's u.

    Given u the clusters are independent, so the integral is one-dimensional twice:

        p(u, v | y) ∝ φ(u) Π L(u)^a × p(v | u, y),    with L(u) = ∫ f(y | u, v) φ(v) dv for each of the area's clusters.
    """

    likelihood: GeneralisedLikelihood  # f
    mode: Mode  # of all effects together
    dispersion: float
    cluster_sd: float  # s
    area_sd: float  # σ
    parents: Ints  # (clusters,): each one's area
    cluster_weights: Floats  # a: (clusters,). They are 1 without survey weights.

    @property
    def row_clusters(self) -> Ints:
        clusters, _ = self.likelihood.inputs.terms
        return clusters.codes

    def rule(self) -> EffectRule:
        """The leaves are the sampled clusters, then a new cluster in each sampled area, then one in a new area."""
        parents = self.parents
        z, normal_weights = hermite_rule(_NESTED_NODES)
        log_rule = np.log(normal_weights) + z**2 / 2
        cluster_modes, area_modes = (part.ravel() for part in self.likelihood.layout.by_term(self.mode.u))
        area_moves, cluster_moves = self._moves(z, len(area_modes))
        u = area_modes[:, None] + area_moves  # (areas, nodes of u)
        v = cluster_modes[:, None, None] + cluster_moves  # (clusters, nodes of u, nodes of v)
        eta_moves = self.cluster_sd * cluster_moves + self.area_sd * area_moves[parents, :, None]

        log_clusters = log_rule - v**2 / 2 + self._cluster_logliks(eta_moves)
        log_areas = log_rule - u**2 / 2
        np.add.at(log_areas, parents, self.cluster_weights[:, None] * special.logsumexp(log_clusters, axis=-1))
        # The last area is a new one, which has its prior.
        area_weights = np.vstack([special.softmax(log_areas, axis=-1), normal_weights])[:, :, None]
        area_nodes = self.area_sd * np.vstack([u, z])[:, :, None]

        sampled_nodes = area_nodes[parents] + self.cluster_sd * v
        sampled_weights = area_weights[parents] * special.softmax(log_clusters, axis=-1)
        new_nodes = area_nodes + self.cluster_sd * z
        new_weights = area_weights * normal_weights
        nodes, weights = _compressed(
            np.concatenate([sampled_nodes, new_nodes]).reshape(-1, len(z) ** 2),
            np.concatenate([sampled_weights, new_weights]).reshape(-1, len(z) ** 2),
        )
        return EffectRule(nodes=nodes[:, :, None], weights=weights, n_levels=(len(v), len(u)))

    def _moves(self, z: Floats, n_areas: int) -> tuple[Floats, Floats]:
        """The nodes of u and of v less their modes, from the normal approximation at the mode.

        Given u, a cluster with the information I has the curvature c = 1 + s²I, and its mode moves by -sσI/c times u's
        move. With the clusters integrated out, u has the curvature 1 + σ² Σ aI/c.
        """
        information = np.bincount(self.row_clusters, np.abs(self.mode.rows[WEIGHT]), len(self.parents))
        cluster_curvature = 1 + self.cluster_sd**2 * information
        area_information = np.bincount(self.parents, self.cluster_weights * information / cluster_curvature, n_areas)
        area_moves = z / np.sqrt(1 + self.area_sd**2 * area_information)[:, None]
        slope_on_area = -self.cluster_sd * self.area_sd * information / cluster_curvature
        centres = slope_on_area[:, None] * area_moves[self.parents]
        cluster_moves = centres[:, :, None] + z / np.sqrt(cluster_curvature)[:, None, None]
        return area_moves, cluster_moves

    def _cluster_logliks(self, eta_moves: Floats) -> Floats:
        """log f, with each cluster's linear predictors moved from the mode: (clusters, nodes of u, nodes of v)."""
        clusters = self.row_clusters
        n_clusters, *nodes = eta_moves.shape
        logliks = np.empty(eta_moves.shape)
        for k, j in np.ndindex(*nodes):
            _, rows = self.likelihood.rows(self.mode.eta + eta_moves[clusters, k, j], self.dispersion)
            logliks[:, k, j] = np.bincount(clusters, rows[LOGLIK], n_clusters)
        return logliks


def _compressed(nodes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The Gauss rule of each leaf's discrete distribution: far fewer nodes, with the same moments.

    Stieltjes' recurrence builds the distribution's orthonormal polynomials p, here held as values times √weights:

        b[j + 1] p[j + 1] = (x - a[j]) p[j] - b[j] p[j - 1]

    The matrix with a on its diagonal and b beside it has the rule's nodes as its eigenvalues. The weights are the
    squares of its eigenvectors' first entries. Arguments and results are (leaves, nodes).
    """
    size = _COMPRESSED_NODES
    jacobi = np.zeros((len(nodes), size, size))
    least_norm = _NO_SPREAD * np.abs(nodes).max(axis=1, keepdims=True)
    previous = np.zeros(nodes.shape)
    current = np.sqrt(weights)
    norm = np.zeros((len(nodes), 1))
    for j in range(size):
        centre = (nodes * current**2).sum(axis=1)
        following = (nodes - centre[:, None]) * current - norm * previous
        norm = np.linalg.norm(following, axis=1, keepdims=True)
        norm = np.where(norm > least_norm, norm, 0.0)
        previous = current
        current = ratio(following, norm)
        jacobi[:, j, j] = centre
        if j + 1 < size:
            jacobi[:, j + 1, j] = norm.ravel()  # eigh reads the lower triangle
    points, vectors = np.linalg.eigh(jacobi)
    return points, vectors[:, 0, :] ** 2
