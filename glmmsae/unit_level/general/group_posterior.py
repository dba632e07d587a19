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
from glmmsae.runtime.arrays import Floats, block_starts, group_sums, ratio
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
class AreaMean:
    """The posterior of each area's mean random part m."""

    with_groups: Floats  # (groups,): the covariance of each one's random part with its area's m
    third_cumulant: Floats  # (areas,)


class GroupPosterior:
    """`cholesky` always factors the posterior precision of the spherical effects, and `combined` turns a unit's
    spherical effects into its own."""

    def __init__(self, groups: Groups, layout: Layout) -> None:
        self.groups = groups
        self.layout = layout
        self.is_sampled = groups.index < layout.size  # (groups, effects of a unit)
        self.index = np.where(self.is_sampled, groups.index, 0)
        self._locate_pairs()
        self._colour_areas()
        self.cell_Z = np.empty(layout.cell_index.shape)  # a cell is a combination of levels in the sample
        self.cell_Z[layout.cells] = layout.Z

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

    def _colour_areas(self) -> None:
        """Effects in different components are independent. Areas of one colour lie in different components, so they
        can share a solve. An area with no sampled level is in the component -1."""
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
        self.area_components = np.where(anchor < 0, -1, component)
        n_cells = len(layout.cell_index)
        membership = (np.ones(n_cells), (components[layout.cell_index[:, 0]], np.arange(n_cells)))
        self.cells_in_components = sparse.csr_array(membership, (n_components, n_cells))
        # An area's colour is its rank within its component.
        order = np.argsort(component, kind="stable")
        ranks = np.arange(n_areas) - block_starts(component[order], n_components + n_areas)[component[order]]
        self.area_colours = ranks[np.argsort(order)]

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

    def area_mean(self, cholesky: Cholesky, combined: Floats, third_derivatives: Floats | None = None) -> AreaMean:
        """m is s'u in the spherical effects u, so its covariance with them is one solve with s.

        `third_derivatives` are those of a GLMM's rows' log-likelihoods.
        """
        groups, layout = self.groups, self.layout
        group_Z = np.where(self.is_sampled, groups.Z @ combined, 0.0)
        with_groups = groups.overlap.reshape(len(group_Z), combined.size) @ (combined @ combined.T).ravel()
        third_cumulant = np.zeros(groups.n_areas)
        colours = self.area_colours[groups.areas]
        n_colours = colours.max(initial=0) + 1
        step = _VALUES_AT_ONCE // max(layout.size, layout.cell_index.size) + 1
        for low in range(0, n_colours, step):
            high = min(low + step, n_colours)
            own = slice(None) if n_colours <= step else (low <= colours) & (colours < high)
            places = (colours[own, None] - low) * layout.size + self.index[own]
            weights = group_Z[own] * groups.shares[own, None]
            s = group_sums(places.ravel(), weights.ravel(), (high - low) * layout.size)
            with_effects = cholesky.solve(s.reshape(-1, layout.size))
            with_groups[own] += np.vecdot(with_effects.ravel()[places], group_Z[own])
            if third_derivatives is not None:
                cumulants = self._third_cumulants(with_effects, combined, third_derivatives)
                areas = (low <= self.area_colours) & (self.area_colours < high) & (self.area_components >= 0)
                third_cumulant[areas] = cumulants[self.area_components[areas], self.area_colours[areas] - low]
        return AreaMean(with_groups=with_groups, third_cumulant=third_cumulant)

    def _third_cumulants(self, with_effects: Floats, combined: Floats, third_derivatives: Floats) -> Floats:
        """(components, colours), from m's (colours, effects) covariances with the spherical effects.

        To first order, a cubic term l_3 eta^3 / 6 in a normal log density gives m the third cumulant
        l_3 cov(eta, m)^3. Rows that share their levels share that covariance, unless a slope varies among them; and
        then the factor is not used.
        """
        layout = self.layout
        with_cells = np.einsum("kca,ca->ck", with_effects[:, layout.cell_index], self.cell_Z @ combined)
        cubes = with_cells * with_cells * with_cells
        return self.cells_in_components @ (group_sums(layout.cells, third_derivatives)[:, None] * cubes)

    def one_factor(self, covariances: Floats, area_mean: AreaMean, means: Floats, stretch: float) -> OneFactor:
        """`means` are the effects', and `stretch` the scale of this fit's linear predictor over the observed fit's."""
        groups = self.groups
        area_sd = np.sqrt(np.maximum(groups.area_means(area_mean.with_groups), 0))
        loading = ratio(area_mean.with_groups, area_sd[groups.areas])
        variance = np.einsum("ga,gab,gb->g", groups.Z, covariances, groups.Z)
        residual = np.maximum(variance - loading**2, 0)
        skewness = ratio(area_mean.third_cumulant, area_sd**3)
        group_means = np.vecdot(groups.Z, np.where(self.is_sampled, means[self.index], 0.0))
        bend = self._bend(residual, covariances, group_means - groups.area_means(group_means)[groups.areas], stretch)
        return OneFactor(loading=loading, residual=residual, bend=bend, skewness=skewness)

    def _bend(self, residual: Floats, covariances: Floats, random_distance: Floats, stretch: float) -> Floats:
        """The variance of Q = sum(share_b (d_b + r_b)^2) / 2 over each area's blocks, where d_b is the distance of a
        block's expected predictor from the area's.

        The residuals leave the area's mean predictor alone, so to second order they move an indicator by its second
        derivative times Q. With the blocks taken as independent, var Q = sum(share_b^2 v_b (v_b / 2 + d_b^2)), where
        v_b is the variance of r_b. Blocks that share a level are not: a_b z of r_b is common to them, where z is the
        level's standardised effect. That part gives (sum(share_b a_b d_b))^2 + (sum(share_b a_b^2))^2 / 2 instead.
        """
        groups = self.groups
        squared_distance = (
            groups.concentrated_square * stretch**2
            + 2 * groups.concentrated_distance * stretch * random_distance
            + groups.concentration * random_distance**2
        )

        def if_independent(variances: Floats) -> Floats:
            return groups.area_sums(variances * (groups.concentration * variances / 2 + squared_distance))

        bend = if_independent(residual)
        for shared in groups.shared_levels:
            with_level = np.vecdot(covariances[:, shared.column], groups.Z)
            common = ratio(with_level, np.sqrt(covariances[:, shared.column, shared.column]))
            weights = shared.shares * common[shared.groups]
            linear = group_sums(shared.levels, weights * (shared.distances * stretch + random_distance[shared.groups]))
            square = group_sums(shared.levels, weights * common[shared.groups])
            together = group_sums(shared.level_areas, linear**2 + square**2 / 2, groups.n_areas)
            bend += np.maximum(together - if_independent(common**2), 0)
        return bend / kept_by_residuals(groups.area_sums(groups.concentration))


def kept_by_residuals(concentration: Floats) -> Floats:
    """Among k equal blocks, a residual keeps 1 - 1 / k of its block's variance. The residuals' sum is zero, and that
    dependence gives var Q this factor back. Fewer than two blocks count as two."""
    return 1 - np.minimum(concentration, 1 / 2)
