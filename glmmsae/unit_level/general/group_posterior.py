"""The posterior of the groups' random parts, as one factor for each area.

Let b_g be group g's random part, and m = sum(share_g b_g) its area's mean. Regression on m gives

    b_g = E b_g + loading_g xi + r_g,    xi = (m - E m) / sd(m),    loading_g = cov(b_g, m) / sd(m),

where the residuals r_g are uncorrelated with xi, and average to zero. So each group keeps its own variance, and xi
carries all of an indicator's variance that is linear in the effects' mean. What the residuals add is of second order:
see `GroupPosterior._bend`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from glmmsae.engines.general.blocks import Cholesky, Layout
from glmmsae.runtime.arrays import Floats, Ints, block_starts, group_sums, ratio
from glmmsae.unit_level.general.groups import Groups

_VALUES_AT_ONCE = 2_000_000  # in the right-hand sides of one solve: 16 MB


@dataclass(frozen=True, kw_only=True)
class OneFactor:
    """For one fit. A batch of them has the fits on a new first axis."""

    loading: Floats  # (groups,)
    residual: Floats  # (groups,): the variance of r_g
    bend: Floats  # (areas,): times an indicator's squared second derivative, the variance that the residuals add
    skewness: Floats  # (areas,): of xi


@dataclass(frozen=True, kw_only=True)
class WithAreaMean:
    """Posterior covariances with the mean random part m of one's own area."""

    groups: Floats  # (groups,)
    rows: Floats | None  # (sampled rows,)


class GroupPosterior:
    """`cholesky` always factors the posterior precision of the spherical effects, and `combined` turns a unit's
    spherical effects into its own."""

    def __init__(self, groups: Groups, layout: Layout, row_areas: Ints) -> None:
        self.groups = groups
        self.layout = layout
        self.row_areas = row_areas
        self.is_sampled = groups.index < layout.size  # (groups, effects of a unit)
        self.index = np.where(self.is_sampled, groups.index, 0)
        self._locate_pairs()
        self.area_colours = self._colours()

    def _locate_pairs(self) -> None:
        """Where `covariances` finds each pair of a group's effects: in the inverse's own pattern; or, for levels that
        no sampled row joins, in solves of their own; or, for a new level, in the prior's 0 and 1."""
        layout = self.layout
        first, second = np.broadcast_arrays(self.index[:, :, None], self.index[:, None, :])
        both_sampled = self.is_sampled[:, :, None] & self.is_sampled[:, None, :]
        places = layout.locate(first, second)
        unjoined = both_sampled & (places < 0)
        self.solved, self.solve_of_pair = np.unique(np.maximum(first, second)[unjoined], return_inverse=True)
        self.entry_of_pair = np.minimum(first, second)[unjoined]
        pattern_size = len(layout.rows) + layout.n_dense**2
        places[unjoined] = pattern_size + np.arange(unjoined.sum())
        prior_places = pattern_size + unjoined.sum() + np.eye(layout.width, dtype=np.int64)
        self.pair_places = np.where(both_sampled, places, prior_places)

    def _colours(self) -> Ints:
        """A number for each area. Areas with the same one have independent effects, so they can share a solve."""
        layout = self.layout
        n_areas = self.groups.n_areas
        group, column = np.nonzero(self.is_sampled)
        areas = self.groups.areas[group]
        effects = self.index[group, column]
        # Effects are joined by a sampled row, or by lying in one area, which is tied to any one of its own.
        anchor = np.full(n_areas, -1)
        anchor[areas] = effects
        first = np.concatenate([layout.cell_index[:, 0].repeat(layout.width), anchor[areas]])
        second = np.concatenate([layout.cell_index.ravel(), effects])
        graph = sparse.coo_array((np.ones(len(first)), (first, second)), (layout.size, layout.size))
        n_components, components = csgraph.connected_components(graph, directed=False)
        component = np.where(anchor < 0, n_components + np.arange(n_areas), components[anchor])
        self._rows_in_own_component = components[layout.index[:, 0]] == component[self.row_areas]
        # An area's colour is its rank within its component.
        order = np.argsort(component, kind="stable")
        ranks = np.arange(n_areas) - block_starts(component[order], n_components + n_areas)[component[order]]
        return ranks[np.argsort(order)]

    def covariances(self, cholesky: Cholesky, combined: Floats) -> Floats:
        """Of the effects that each group's units have: (groups, effects of a unit, effects of a unit)."""
        unjoined = np.zeros(len(self.solve_of_pair))
        step = _VALUES_AT_ONCE // self.layout.size + 1
        for low in range(0, len(self.solved), step):
            unit_vectors = self.solved[low : low + step, None] == np.arange(self.layout.size)
            columns = cholesky.solve(unit_vectors.astype(np.float64))
            own = (low <= self.solve_of_pair) & (self.solve_of_pair < low + step)
            unjoined[own] = columns[self.solve_of_pair[own] - low, self.entry_of_pair[own]]
        spherical = np.concatenate([cholesky.inverse(), unjoined, [0.0, 1.0]])[self.pair_places]
        # F S F' for every group's S, as one product.
        flat = spherical.reshape(len(spherical), combined.size) @ np.kron(combined, combined).T
        return flat.reshape(spherical.shape)

    def with_area_mean(self, cholesky: Cholesky, combined: Floats, with_rows: bool = False) -> WithAreaMean:
        """m is s'u in the spherical effects u, so its covariance with them is one solve with s."""
        groups = self.groups
        size = self.layout.size
        group_Z = np.where(self.is_sampled, groups.Z @ combined, 0.0)
        of_groups = groups.overlap.reshape(len(group_Z), combined.size) @ (combined @ combined.T).ravel()
        of_rows = np.zeros(len(self.row_areas)) if with_rows else None
        colours = self.area_colours[groups.areas]
        n_colours = colours.max(initial=0) + 1
        step = _VALUES_AT_ONCE // size + 1
        for low in range(0, n_colours, step):
            high = min(low + step, n_colours)
            own = slice(None) if n_colours <= step else (low <= colours) & (colours < high)
            places = (colours[own, None] - low) * size + self.index[own]
            weights = group_Z[own] * groups.shares[own, None]
            s = group_sums(places.ravel(), weights.ravel(), (high - low) * size)
            with_effects = cholesky.solve(s.reshape(-1, size)).ravel()
            of_groups[own] += np.vecdot(with_effects[places], group_Z[own])
            if of_rows is not None:
                row_colours = self.area_colours[self.row_areas]
                rows = np.flatnonzero((low <= row_colours) & (row_colours < high) & self._rows_in_own_component)
                places = (row_colours[rows, None] - low) * size + self.layout.index[rows]
                of_rows[rows] = np.vecdot(with_effects[places], self.layout.Z[rows] @ combined)
        return WithAreaMean(groups=of_groups, rows=of_rows)

    def one_factor(
        self,
        covariances: Floats,
        with_mean: WithAreaMean,
        means: Floats,
        third_derivatives: Floats | None,
        stretch: float,
    ) -> OneFactor:
        """`means` are the effects', `third_derivatives` those of the rows' log-likelihoods, and `stretch` the scale of
        this fit's linear predictor over the observed fit's."""
        groups = self.groups
        area_sd = np.sqrt(np.maximum(groups.area_means(with_mean.groups), 0))
        loading = ratio(with_mean.groups, area_sd[groups.areas])
        variance = np.einsum("ga,gab,gb->g", groups.Z, covariances, groups.Z)
        residual = np.maximum(variance - loading**2, 0)
        skewness = np.zeros(groups.n_areas)
        if third_derivatives is not None and with_mean.rows is not None:
            # A cubic term l''' eta^3 / 6 in a normal log density gives xi the third cumulant l''' cov(eta, xi)^3.
            with_factor = ratio(with_mean.rows, area_sd[self.row_areas])
            cubes = with_factor * with_factor * with_factor
            skewness = group_sums(self.row_areas, third_derivatives * cubes, groups.n_areas)
        group_means = np.vecdot(groups.Z, np.where(self.is_sampled, means[self.index], 0.0))
        bend = self._bend(residual, group_means - groups.area_means(group_means)[groups.areas], stretch)
        return OneFactor(loading=loading, residual=residual, bend=bend, skewness=skewness)

    def _bend(self, residual: Floats, random_distance: Floats, stretch: float) -> Floats:
        """The variance of Q = sum(share_b (d_b + r_b)^2) / 2 over each area's blocks, where d_b is the distance of a
        block's expected predictor from the area's.

        The residuals leave the area's mean predictor alone, so to second order they move an indicator by its second
        derivative times Q. With the blocks taken as independent, var Q = sum(share_b^2 v_b (v_b / 2 + d_b^2)), where
        v_b is the variance of r_b.
        """
        groups = self.groups
        squared_distance = (
            groups.concentrated_square * stretch**2
            + 2 * groups.concentrated_distance * stretch * random_distance
            + groups.concentration * random_distance**2
        )
        return groups.area_sums(residual * (groups.concentration * residual / 2 + squared_distance))
