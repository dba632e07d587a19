"""The likelihoods of two nested intercepts, for a batch of responses. Arrays of rows are in the nest's order.

Parameters are the whitened coefficients and the two standard deviations; in a linear model the latter alone, relative
to the units'. The deviance is even in each, so searches need no bound.
"""

from dataclasses import dataclass

import numpy as np

from glmmsae.engines.inputs import Inputs
from glmmsae.engines.two_fold.nesting import Nest
from glmmsae.engines.two_fold.two_fold_kernels import two_fold_deviances
from glmmsae.families.row_terms import kernel_code
from glmmsae.numerics.blocks import Blocks
from glmmsae.runtime.arrays import Floats, Ints, floats, ratio


def two_fold_blocks(n_beta: int) -> Blocks:
    """The clusters' standard deviation comes before the areas'."""
    return Blocks({"beta": n_beta, "sds": 2})


@dataclass(frozen=True, kw_only=True)
class TwoFoldData:
    inputs: Inputs
    nest: Nest
    columns: Floats
    offset: Floats
    weights: Floats
    cluster_scales: Floats
    area_scales: Floats


def two_fold_data(
    inputs: Inputs, nest: Nest, weights: Floats, scales: tuple[Floats, Floats] | None = None
) -> TwoFoldData:
    """`scales` multiply the log-likelihoods of clusters and of areas."""
    clusters, areas = scales or (np.ones(len(nest.clusters)), np.ones(len(nest.cluster_starts) - 1))
    return TwoFoldData(
        inputs=inputs,
        nest=nest,
        columns=np.take(inputs.basis.T @ inputs.X.T, nest.order, axis=1),
        offset=inputs.offset[nest.order],
        weights=weights[nest.order],
        cluster_scales=clusters,
        area_scales=areas,
    )


class TwoFoldLaplace:
    """Holds each response's last modes as its next start."""

    def __init__(self, data: TwoFoldData, y: Floats, count: int, tolerance: float) -> None:
        self.data, self.y, self.tolerance = data, floats(y), tolerance
        self.modes = np.zeros((count, len(data.cluster_scales) + len(data.area_scales)))

    def __call__(self, parameters: Floats, fits: Ints) -> tuple[Floats, Floats]:
        data, nest, family = self.data, self.data.nest, self.data.inputs.family
        values, gradients = np.empty(len(parameters)), np.empty(parameters.shape)
        longest = np.diff(nest.row_starts[nest.cluster_starts]).max()
        two_fold_deviances(
            kernel_code(family),
            family.link_code,
            floats(data.columns),
            self.y,
            floats(data.weights),
            floats(data.offset),
            np.array(nest.row_starts),
            np.array(nest.cluster_starts),
            floats(data.cluster_scales),
            floats(data.area_scales),
            floats(parameters),
            np.array(fits, dtype=np.int64),
            self.tolerance,
            self.modes,
            values,
            gradients,
            np.empty((2, longest)),
            np.empty((5, longest)),
            np.empty((5, np.diff(nest.cluster_starts).max())),
        )
        undefined = ~np.isfinite(values + gradients.sum(axis=1))
        self.modes[fits[undefined]] = 0.0
        return np.where(undefined, np.inf, values), gradients


class TwoFoldSums:
    """What a linear model needs of X: the clusters' means, and the cross-product within them."""

    def __init__(self, data: TwoFoldData) -> None:
        self.data, nest = data, data.nest
        self.counts, self.areas = np.diff(nest.row_starts), nest.areas
        self.sizes = np.add.reduceat(data.weights, nest.row_starts[:-1])
        self.means = self.cluster_means(data.columns)
        centred = data.columns - np.repeat(self.means, self.counts, axis=-1)
        self.row_weights = data.weights * np.repeat(data.cluster_scales * data.area_scales[self.areas], self.counts)
        self.weighted = centred * self.row_weights
        self.within = self.weighted @ centred.T

    def cluster_means(self, values: Floats) -> Floats:
        return ratio(np.add.reduceat(values * self.data.weights, self.data.nest.row_starts[:-1], axis=-1), self.sizes)

    def area_sums(self, by_cluster: Floats) -> Floats:
        return np.add.reduceat(by_cluster, self.data.nest.cluster_starts[:-1], axis=-1)


@dataclass(frozen=True, kw_only=True)
class LinearFits:
    deviance: Floats
    gradient: Floats
    beta: Floats
    variance: Floats
    root: Floats  # root' root is the inverse of X'V^-1 X
    cluster_effects: Floats
    area_effects: Floats


class TwoFoldLinear:
    def __init__(self, sums: TwoFoldSums, y: Floats) -> None:
        self.sums, data, p = sums, sums.data, len(sums.means)
        self.reml = data.inputs.method == "reml"
        # Least-squares residuals in place of y keep a large mean from swamping the sums of squares.
        y = y - data.offset
        self.negligible = 1e-24 * (y**2 @ sums.row_weights)
        self.rough = y @ data.columns.T / y.shape[1]
        y = y - self.rough @ data.columns
        means = sums.cluster_means(y)
        centred = y - np.repeat(means, sums.counts, axis=-1)
        self.means = np.concatenate([np.broadcast_to(sums.means, (len(y), *sums.means.shape)), means[:, None]], axis=1)
        self.within = np.empty((len(y), p + 1, p + 1))
        self.within[:, :p, :p] = sums.within
        self.within[:, p, :p] = self.within[:, :p, p] = centred @ sums.weighted.T
        self.within[:, p, p] = centred**2 @ sums.row_weights
        self.freedom = y.shape[1] - p * self.reml

    def __call__(self, theta: Floats, fits: Ints) -> tuple[Floats, Floats]:
        found = self.at(theta, fits)
        return found.deviance, found.gradient

    def at(self, theta: Floats, fits: Ints) -> LinearFits:
        sums, data, fits = self.sums, self.sums.data, fits % len(self.means)
        p, means, inner, outer = len(sums.means), self.means[fits], theta[:, :1] ** 2, theta[:, 1:] ** 2
        precision = data.cluster_scales * sums.sizes / (1 + inner * sums.sizes)  # of a cluster's mean
        information = sums.area_sums(precision)
        weighted = means * (precision * data.area_scales[sums.areas])[:, None]
        totals, shrink = sums.area_sums(weighted), outer / (1 + outer * information) / data.area_scales
        cross = self.within[fits] + weighted @ means.mT - (totals * shrink[:, None]) @ totals.mT
        values, vectors = np.linalg.eigh(cross[:, :p, :p])
        root = vectors.mT / np.sqrt(np.maximum(values, 1e-300))[:, :, None]
        shift = (root.mT @ (root @ cross[:, :p, p:]))[:, :, 0]
        residual = cross[:, p, p] - np.vecdot(shift, cross[:, p, :p])
        usable = (residual > self.negligible[fits]) & (values > 0).all(axis=1)
        variance = np.where(usable, residual, 1.0) / self.freedom
        deviance = np.log1p(inner * sums.sizes).sum(axis=1) + np.log1p(outer * information).sum(axis=1)
        deviance += self.freedom * (1 + np.log(2 * np.pi * variance))

        # The residual term and REML's log-determinant are both quadratic forms in the cross-product.
        directions = np.zeros((len(fits), 1 + p * self.reml, p + 1))
        directions[:, 0] = np.column_stack([-shift, np.ones(len(fits))]) / np.sqrt(variance)[:, None]
        if self.reml:
            deviance += np.log(np.maximum(values, 1e-300)).sum(axis=1)
            directions[:, 1:, :p] = root
        of_areas = directions @ totals
        of_clusters = directions @ means - np.repeat(of_areas * shrink[:, None], np.diff(data.nest.cluster_starts), -1)
        squares = np.einsum("rdc,rdc->rc", of_clusters, of_clusters) + shrink[:, sums.areas]
        rest = 1 / (1 + outer * information)
        by_inner = (precision - precision**2 * squares).sum(axis=1)
        by_outer = (information * rest - rest**2 * np.einsum("rda,rda->ra", of_areas, of_areas)).sum(axis=1)
        sd = np.sqrt(variance)[:, None]
        return LinearFits(
            deviance=np.where(usable, deviance, np.inf),
            gradient=2 * theta * np.column_stack([by_inner, by_outer]),
            beta=shift + self.rough[fits],
            variance=variance,
            root=root,
            cluster_effects=inner * precision / data.cluster_scales * of_clusters[:, 0] * sd,
            area_effects=shrink * of_areas[:, 0] * sd,
        )
