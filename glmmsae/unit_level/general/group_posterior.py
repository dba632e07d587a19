"""The posterior of the groups' random parts, as one factor for each area.

A group's random part is its mean, plus a loading times a standard normal that its area shares, plus a residual. The
shared variable is the area's mean random part, so it carries nearly all of an indicator's posterior variance. Each
group's own marginal distribution is exact.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from glmmsae.engines.general.blocks import Cholesky, Layout
from glmmsae.runtime.arrays import Floats, Ints, block_starts, ratio
from glmmsae.unit_level.general.groups import Groups

_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True, kw_only=True)
class OneFactor:
    loading: Floats
    residual: Floats  # a variance
    bend: Floats  # per area: times an indicator's squared second derivative, the variance that the residuals add


class GroupPosterior:
    def __init__(self, groups: Groups, layout: Layout) -> None:
        self.groups, self.layout = groups, layout
        self.sampled = groups.index < layout.size
        self.index = np.where(self.sampled, groups.index, 0)
        first, second = np.broadcast_arrays(self.index[:, :, None], self.index[:, None, :])
        both, places = self.sampled[:, :, None] & self.sampled[:, None, :], layout.locate(first, second)
        # Pairs of levels that no sampled row joins need solves of their own.
        absent = both & (places < 0)
        self.solved, columns = np.unique(np.maximum(first, second)[absent], return_inverse=True)
        self.absent = columns, np.minimum(first, second)[absent]
        stored = len(layout.rows) + layout.n_dense**2
        places[absent] = stored + np.arange(absent.sum())
        self.places = np.where(both, places, stored + absent.sum() + np.eye(layout.width, dtype=np.int64))
        self.colours = self._colours()[groups.areas]

    def _colours(self) -> Ints:
        """Areas whose effects are independent of each other's can share one solve."""
        layout, groups, m = self.layout, self.groups, len(self.groups.starts) - 1
        rows, columns = np.nonzero(self.sampled)
        # An area is joined to one of its effects through the others, but not to the areas that share them.
        anchor = np.full(m, -1)
        anchor[groups.areas[rows]] = self.index[rows, columns]
        ends = [
            (layout.cell_index[:, :1].repeat(layout.width), layout.cell_index.ravel()),
            (anchor[groups.areas[rows]], self.index[rows, columns]),
        ]
        first, second = (np.concatenate(part) for part in zip(*ends, strict=True))
        graph = sparse.coo_array((np.ones(len(first)), (first, second)), (layout.size,) * 2)
        count, parts = csgraph.connected_components(graph, directed=False)
        owners = np.where(anchor < 0, count + np.arange(m), parts[anchor])
        order = np.argsort(owners, kind="stable")
        return (np.arange(m) - block_starts(owners[order], count + m)[owners[order]])[np.argsort(order)]

    def covariances(self, cholesky: Cholesky, combined: Floats) -> Floats:
        """Of the effects that each group's units have."""
        found = np.zeros(len(self.absent[0]))
        for low in range(0, len(self.solved), step := _VALUES_AT_ONCE // self.layout.size + 1):
            units = (self.solved[low : low + step, None] == np.arange(self.layout.size)) * 1.0
            own = (low <= self.absent[0]) & (self.absent[0] < low + step)
            found[own] = cholesky.solve(units)[self.absent[0][own] - low, self.absent[1][own]]
        blocks = np.concatenate([cholesky.inverse(), found, [0.0, 1.0]])[self.places]
        return (blocks.reshape(len(blocks), -1) @ np.kron(combined, combined).T).reshape(blocks.shape)

    def with_area_mean(self, cholesky: Cholesky, combined: Floats) -> Floats:
        """The covariance of each group's random part with its area's mean."""
        groups, size = self.groups, self.layout.size
        scaled = groups.Z @ combined * self.sampled
        found = groups.overlap.reshape(len(scaled), -1) @ (combined @ combined.T).ravel()
        count, step = self.colours.max(initial=0) + 1, _VALUES_AT_ONCE // size + 1
        for low in range(0, count, step):
            own = slice(None) if count <= step else (low <= self.colours) & (self.colours < low + step)
            places = (self.colours[own, None] - low) * size + self.index[own]
            sums = np.bincount(
                places.ravel(), (scaled[own] * groups.shares[own, None]).ravel(), min(step, count - low) * size
            )
            found[own] += np.vecdot(cholesky.solve(sums.reshape(-1, size) * 1.0).ravel()[places], scaled[own])
        return found

    def one_factor(self, covariances: Floats, with_mean: Floats, effects: Floats) -> OneFactor:
        groups = self.groups
        loading = ratio(with_mean, np.sqrt(np.maximum(groups.area_means(with_mean), 0))[groups.areas])
        residual = np.maximum(np.einsum("ga,gab,gb->g", groups.Z, covariances, groups.Z) - loading**2, 0)
        centres = groups.eta + np.vecdot(groups.Z * self.sampled, effects[self.index])
        return OneFactor(loading=loading, residual=residual, bend=bend_of(groups, centres, residual))


def bend_of(groups: Groups, centres: Floats, residual: Floats) -> Floats:
    """The variance of half the mean squared deviation within each area, with its blocks taken as independent."""
    distance = centres - groups.area_means(centres)[groups.areas]
    return np.bincount(
        groups.areas, groups.concentration * residual * (residual / 2 + distance**2), len(groups.starts) - 1
    )
