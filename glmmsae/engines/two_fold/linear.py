"""The profiled deviance of a linear model with two nested intercepts, for a batch of responses, from sums by cluster.

Variances are relative to the units': a for clusters and b for areas. Write C = [X y]. A cluster whose weights add up
to n has the mean m of C, and given its area's effect that mean has the precision

    q = n / (1 + a n).

An area has the information I = sum(q) and the total T = sum(q m). With k = b / (1 + b I),

    C'V^-1 C  = (the cross-product within clusters) + sum over clusters of q m m' - sum over areas of k T T',
    log det V = sum over clusters of log(1 + a n) + sum over areas of log(1 + b I) - sum of the log weights.

The deviance follows from these as in `general.linear`, less the last sum. With survey weights, the scales multiply
each cluster's and each area's part of C'V^-1 C. Only the coefficients and the effects then mean anything.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.engines.two_fold.data import TwoFoldData
from glmmsae.runtime.arrays import Floats, Ints, ratio

_NEGLIGIBLE_SQUARES = 1e-24  # a residual sum of squares below this share of the response's own is only rounding
_LEAST_EIGENVALUE = 1e-300  # keeps the arithmetic finite for a fit that is then marked undefined


class TwoFoldSums:
    """What all responses share."""

    counts: Ints  # (clusters,): their rows
    areas: Ints  # (clusters,): their areas
    sizes: Floats  # (clusters,): n
    means: Floats  # (p, clusters): of X
    row_weights: Floats  # (rows,): the weights times both scales
    weighted: Floats  # (p, rows): X less its clusters' means, times those
    within: Floats  # (p, p): the cross-product of X within clusters

    def __init__(self, data: TwoFoldData) -> None:
        self.data = data
        self.counts = np.diff(data.nest.row_starts)
        self.areas = data.nest.areas
        self.sizes = self._cluster_sums(data.weights)
        self.means = self.cluster_means(data.columns)
        centred = data.columns - np.repeat(self.means, self.counts, axis=-1)
        scales = data.cluster_scales * data.area_scales[self.areas]
        self.row_weights = data.weights * np.repeat(scales, self.counts)
        self.weighted = centred * self.row_weights
        self.within = self.weighted @ centred.T

    def _cluster_sums(self, by_row: Floats) -> Floats:
        return np.add.reduceat(by_row, self.data.nest.row_starts[:-1], axis=-1)

    def cluster_means(self, by_row: Floats) -> Floats:
        return ratio(self._cluster_sums(by_row * self.data.weights), self.sizes)

    def area_sums(self, by_cluster: Floats) -> Floats:
        return np.add.reduceat(by_cluster, self.data.nest.cluster_starts[:-1], axis=-1)


@dataclass(frozen=True, kw_only=True)
class LinearFits:
    """A batch, at given standard deviations. Each array has the fits on its first axis."""

    deviance: Floats  # infinite where it is undefined
    gradient: Floats  # (fits, 2): in the relative standard deviations
    beta: Floats  # (fits, p), whitened
    variance: Floats  # the units'
    root: Floats  # (fits, p, p): root' root is the inverse of X'V^-1 X
    cluster_effects: Floats  # (fits, clusters), in the nest's order
    area_effects: Floats  # (fits, areas)


class _Pooling(NamedTuple):
    """The quantities of the module's docstring, for a batch."""

    precision: Floats  # (fits, clusters): q
    information: Floats  # (fits, areas): I
    totals: Floats  # (fits, p + 1, areas): T
    shrink: Floats  # (fits, areas): k
    cross: Floats  # (fits, p + 1, p + 1): C'V^-1 C


class TwoFoldLinear:
    """A `BatchObjective` in the two relative standard deviations. `y` is (fits or 1, rows), in the nest's order."""

    def __init__(self, sums: TwoFoldSums, y: Floats) -> None:
        data = sums.data
        n_responses, n_rows = y.shape
        p = data.inputs.mean.size
        self.sums = sums
        self.reml = data.inputs.method == "reml"
        self.freedom = n_rows - p if self.reml else n_rows
        y = y - data.offset
        self.negligible = _NEGLIGIBLE_SQUARES * (y**2 @ sums.row_weights)

        # Least-squares residuals in place of y keep a large mean from swamping the sums of squares.
        self.rough = y @ data.columns.T / n_rows
        y = y - self.rough @ data.columns
        y_means = sums.cluster_means(y)
        centred = y - np.repeat(y_means, sums.counts, axis=-1)
        X_means = np.broadcast_to(sums.means, (n_responses, *sums.means.shape))
        self.means = np.concatenate([X_means, y_means[:, None]], axis=1)  # m
        self.within = np.empty((n_responses, p + 1, p + 1))
        self.within[:, :p, :p] = sums.within
        self.within[:, p, :p] = centred @ sums.weighted.T
        self.within[:, :p, p] = self.within[:, p, :p]
        self.within[:, p, p] = centred**2 @ sums.row_weights

    def __call__(self, theta: Floats, fits: Ints) -> tuple[Floats, Floats]:
        found = self.at(theta, fits)
        return found.deviance, found.gradient

    def at(self, theta: Floats, fits: Ints) -> LinearFits:
        """`theta` is (fits, 2): the relative standard deviations of clusters and of areas."""
        sums = self.sums
        data = sums.data
        p = len(sums.means)
        responses = fits % len(self.means)
        means = self.means[responses]
        cluster_variance, area_variance = (theta**2).T[:, :, None]
        pooled = self._pool(means, self.within[responses], cluster_variance, area_variance)

        # Generalised least squares
        values, vectors = np.linalg.eigh(pooled.cross[:, :p, :p])
        safe_values = np.maximum(values, _LEAST_EIGENVALUE)
        root = vectors.mT / np.sqrt(safe_values)[:, :, None]
        shift = (root.mT @ (root @ pooled.cross[:, :p, p:])).squeeze(axis=2)
        residual = pooled.cross[:, p, p] - np.vecdot(shift, pooled.cross[:, p, :p])
        is_defined = (residual > self.negligible[responses]) & (values > 0).all(axis=1)
        variance = np.where(is_defined, residual, 1.0) / self.freedom
        sd = np.sqrt(variance)[:, None]

        deviance = np.log1p(cluster_variance * sums.sizes).sum(axis=1)
        deviance += np.log1p(area_variance * pooled.information).sum(axis=1)
        deviance += self.freedom * (1 + np.log(2 * np.pi * variance))
        # The residual term and REML's log-determinant both change as quadratic forms d'C'V^-1 C d.
        n_directions = 1 + p if self.reml else 1
        directions = np.zeros((len(fits), n_directions, p + 1))
        of_residual = 0
        directions[:, of_residual] = np.column_stack([-shift, np.ones(len(fits))]) / sd
        if self.reml:
            deviance += np.log(safe_values).sum(axis=1)
            directions[:, of_residual + 1 :, :p] = root

        # For each direction: its areas' totals d'T, and its clusters' means less their areas' effects, d'm - k d'T.
        of_areas = directions @ pooled.totals
        area_effects = of_areas * pooled.shrink[:, None]
        of_clusters = directions @ means - np.repeat(area_effects, np.diff(data.nest.cluster_starts), axis=-1)
        cluster_shrink = cluster_variance * pooled.precision / data.cluster_scales
        return LinearFits(
            deviance=np.where(is_defined, deviance, np.inf),
            gradient=2 * theta * self._by_variances(pooled, area_variance, of_clusters, of_areas),
            beta=shift + self.rough[responses],
            variance=variance,
            root=root,
            cluster_effects=cluster_shrink * of_clusters[:, of_residual] * sd,
            area_effects=area_effects[:, of_residual] * sd,
        )

    def _pool(self, means: Floats, within: Floats, cluster_variance: Floats, area_variance: Floats) -> _Pooling:
        sums = self.sums
        data = sums.data
        precision = data.cluster_scales * sums.sizes / (1 + cluster_variance * sums.sizes)
        information = sums.area_sums(precision)
        weighted_means = means * (precision * data.area_scales[sums.areas])[:, None]
        totals = sums.area_sums(weighted_means)
        # The totals carry their area's scale, which k T T' must have only once.
        shrink = area_variance / (1 + area_variance * information) / data.area_scales
        cross = within + weighted_means @ means.mT - (totals * shrink[:, None]) @ totals.mT
        return _Pooling(precision=precision, information=information, totals=totals, shrink=shrink, cross=cross)

    def _by_variances(self, pooled: _Pooling, area_variance: Floats, of_clusters: Floats, of_areas: Floats) -> Floats:
        """The gradient in a and b, as (fits, 2). Since dq / da = -q^2 and dk / db = r^2, with r = 1 / (1 + b I),

        d / da = sum over clusters of q - q^2 (k + sum over directions of (d'm - k d'T)^2),
        d / db = sum over areas of I r - r^2 (sum over directions of (d'T)^2).
        """
        cluster_squares = np.einsum("rdc,rdc->rc", of_clusters, of_clusters) + pooled.shrink[:, self.sums.areas]
        by_clusters = pooled.precision - pooled.precision**2 * cluster_squares
        rest = 1 / (1 + area_variance * pooled.information)
        area_squares = np.einsum("rda,rda->ra", of_areas, of_areas)
        by_areas = pooled.information * rest - rest**2 * area_squares
        return np.column_stack([by_clusters.sum(axis=1), by_areas.sum(axis=1)])
