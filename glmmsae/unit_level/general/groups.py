"""What one pass over the census tells of its groups, and of how far each area's units reach.

A block is an area's units that share all of their actual levels, new ones too, and so have the same effects. A piece is
what a block and a group have in common. Shares are of the area's unobserved units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.population.cells import MEMBERS, PRECISION, Cells
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Bools, Floats, Ints, block_starts, block_sums, group_sums, ratio
from glmmsae.runtime.random_streams import hashed
from glmmsae.unit_level.general.grouping import Grouping, area_of
from glmmsae.unit_level.general.unit_classes import ClassRanges

WHOLE_TOLERANCE = 1e-9  # a count within this of a whole number is that number
_ROUNDING = 1e-9  # of a sum of shares
_MOST_CLASSES = 64  # each has a table for every replicate
_LARGEST_EXPONENT = 150.0  # keeps sums of squared exponentials finite


@dataclass(frozen=True, kw_only=True)
class Origin:
    """The sample's mean row, from which linear predictors are measured, and the fit that measures them."""

    columns: Floats  # (p,)
    offset: float
    beta: Floats  # (p,)
    basis: Floats  # (p, p): whitens the sample's columns
    growth: float  # of the log of a unit's value with its linear predictor

    def predictor(self, beta: Floats) -> Floats:
        """The mean row's linear predictor, for (..., p) coefficients."""
        return beta @ self.columns + self.offset


class Extent:
    """The least and the greatest of some quantities in each area, both (quantities, areas)."""

    def __init__(self, quantities: int, n_areas: int) -> None:
        self.low = np.full((quantities, n_areas), np.inf)
        self.high = np.full((quantities, n_areas), -np.inf)

    def add(self, cells: Cells, values: Floats) -> None:
        """`values` is (quantities, cells)."""
        filled = np.flatnonzero(np.diff(cells.starts))
        areas = cells.low + filled
        if len(filled):
            starts = cells.starts[filled]
            self.low[:, areas] = np.minimum(self.low[:, areas], np.minimum.reduceat(values, starts, axis=1))
            self.high[:, areas] = np.maximum(self.high[:, areas], np.maximum.reduceat(values, starts, axis=1))

    def fill_empty(self, value: float) -> None:
        empty = self.low > self.high
        self.low[empty] = self.high[empty] = value


class _Pieces(NamedTuple):
    """The pieces' labels, then sums over their units. The last axis is the pieces."""

    keys: Ints
    levels: Ints  # (terms, pieces)
    coordinates: Ints  # (classed columns, pieces)
    mass: Floats
    eta: Floats  # the fitted fixed part, from the origin
    eta_squared: Floats
    variance: Floats  # 1 / precision
    value: Floats  # exp(growth eta), to which a unit's part in a total is about proportional
    Z: Floats  # (effects of a unit, pieces)

    def merged(self) -> "_Pieces":
        """Adds up the entries that have the same labels."""
        labels = hashed(self.keys, *self.levels)[: len(self.keys)]
        _, first, codes = np.unique(labels, return_index=True, return_inverse=True)

        def added(values: Floats) -> Floats:
            return group_sums(codes, values, len(first))

        return _Pieces(
            keys=self.keys[first],
            levels=self.levels[:, first],
            coordinates=self.coordinates[:, first],
            mass=added(self.mass),
            eta=added(self.eta),
            eta_squared=added(self.eta_squared),
            variance=added(self.variance),
            value=added(self.value),
            Z=np.reshape([added(row) for row in self.Z], (len(self.Z), len(first))),
        )


class SharedLevels(NamedTuple):
    """The levels of a term that several blocks share, such as the districts of a region whose blocks are clusters.

    Arrays have an entry for each group within each level, in the areas that have several levels.
    """

    column: int  # of the term's first effect, among a unit's
    groups: Ints
    levels: Ints  # numbered from zero, and apart for each area
    level_areas: Ints  # (levels,)
    shares: Floats
    distances: Floats  # of the fixed part from its area's


class Groups:
    """Arrays have an entry for each group, unless their comment says otherwise."""

    keys: Ints
    areas: Ints
    starts: Ints  # (areas + 1,)
    shares: Floats
    Z: Floats  # (groups, effects of a unit): the mean over its units
    index: Ints  # (groups, effects of a unit): the places of its effects; of some one level, where they are new
    classes: Ints
    class_columns: dict[str, Floats]  # (classes,): the precision and the lines that stand for each class
    is_tabulated: Bools  # (areas,): whether all of its classes are among the commonest, which have tables
    excess_variance: Floats  # the units' mean of 1 / precision, less their class's
    # Times the effects' covariance, what new levels add to the covariance of a group's random part with its area's
    # mean: (groups, effects of a unit, effects of a unit).
    overlap: Floats
    # Sums over a group's pieces of the piece's share times its block's share, times 1, d and d squared, where d is the
    # distance of the block's fixed part from its area's.
    concentration: Floats
    concentrated_distance: Floats
    concentrated_square: Floats
    # (terms, areas): the sum of the levels' squared shares; or zero where there is one level, which leaves no residual.
    term_concentration: Floats
    cluster_shares: Floats  # (areas,): the same for unlisted clusters, or zero if they are endlessly many
    shared_levels: list[SharedLevels]
    eta_variance: Floats  # (areas,): of the fitted fixed part among the units
    squared_weights: Floats  # (areas,): the sum over the units of their weights' squares
    n_cells: Floats  # (areas,)
    has_fractions: Bools  # (areas,): whether a cell's count is no whole number
    n_precisions: Floats  # (areas,): how many classes of precision it has
    # (areas,): the sum over the blocks of the squared difference between their share of the total and of the units.
    # Times a residual variance, it is the relative variance that the residuals give a total.
    unevenness: Floats
    # Extents in each area.
    eta: Extent  # the fitted fixed part, from the origin
    radius: Extent  # the length of the whitened columns, from the origin
    offset: Extent  # from the origin
    precision: Extent
    columns: Extent  # the rows of Z

    def __init__(self, population: Population, grouping: Grouping, origin: Origin) -> None:
        assert population.store is not None
        self.grouping = grouping
        self.n_areas = len(population.labels)
        self.eta, self.radius, self.offset, self.precision = (Extent(1, self.n_areas) for _ in range(4))
        self.columns = Extent(grouping.width, self.n_areas)
        self.squared_weights = np.zeros(self.n_areas)
        self._weighted_values = np.zeros(self.n_areas)
        self._squared_values = np.zeros(self.n_areas)
        self.n_cells = np.zeros(self.n_areas)
        self.has_fractions = np.zeros(self.n_areas, dtype=bool)
        ranges = {name: ClassRanges() for name in grouping.classes.names}
        each = [self._read(cells, origin, ranges) for cells in population.store.partitions()]
        pieces = _Pieces(*(np.concatenate(parts, axis=-1) for parts in zip(*each, strict=True))).merged()
        for extent in (self.eta, self.radius, self.offset, self.columns):
            extent.fill_empty(0.0)
        self.precision.fill_empty(grouping.classes.typical_precision)

        self.keys, first, owners = np.unique(pieces.keys, return_index=True, return_inverse=True)
        self.areas = area_of(self.keys)
        self.starts = block_starts(self.areas, self.n_areas)
        mass = group_sums(owners, pieces.mass)
        self.shares = mass / population.units[self.areas]
        self.Z = np.reshape([group_sums(owners, row) / mass for row in pieces.Z], (grouping.width, len(mass))).T
        self.index = grouping.places_of(list(pieces.levels[:, first]), len(first)).T
        self._set_classes(pieces.coordinates[:, first], ranges, group_sums(owners, pieces.variance) / mass)
        self._set_blocks(population, pieces, owners)

    def area_means(self, values: Floats) -> Floats:
        """(areas,), from a value for each group."""
        return group_sums(self.areas, self.shares * values, self.n_areas)

    def area_sums(self, values: Floats) -> Floats:
        return group_sums(self.areas, values, self.n_areas)

    def _read(self, cells: Cells, origin: Origin, ranges: dict[str, ClassRanges]) -> _Pieces:
        effects = self.grouping.effects_of(cells)
        count = len(cells.counts)
        eta = cells.mean(origin.beta) - origin.predictor(origin.beta)
        precision = cells.columns.get(PRECISION, np.ones(count))
        whitened = origin.basis.T @ cells.fixed_columns - (origin.columns @ origin.basis)[:, None]
        self.eta.add(cells, eta[None])
        self.radius.add(cells, np.sqrt(np.einsum("cj,cj->j", whitened, whitened))[None])
        self.offset.add(cells, cells.offset[None] - origin.offset)
        self.precision.add(cells, precision[None])
        self.columns.add(cells, effects.Z)
        own_areas = slice(cells.low, cells.high)
        squared_weights = cells.mass * cells.columns.get(MEMBERS, 1.0)
        value = np.exp(np.clip(origin.growth * eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        self.squared_weights[own_areas] += block_sums(squared_weights, cells.starts)
        self._weighted_values[own_areas] += block_sums(squared_weights * value, cells.starts)
        self._squared_values[own_areas] += block_sums(squared_weights * value**2, cells.starts)
        self.n_cells[own_areas] += np.diff(cells.starts)
        is_fraction = np.abs(cells.counts - np.rint(cells.counts)) > WHOLE_TOLERANCE
        self.has_fractions[own_areas] |= block_sums(is_fraction, cells.starts) > 0
        coordinates = self.grouping.classes.coordinates(cells.columns)
        for (name, seen), own in zip(ranges.items(), coordinates, strict=True):
            seen.add(own, cells.columns[name])
        return _Pieces(
            keys=self.grouping.keys(cells, effects.levels),
            levels=np.array(effects.levels, dtype=np.int64).reshape(len(effects.levels), count),
            coordinates=np.array(coordinates, dtype=np.int64).reshape(len(coordinates), count),
            mass=cells.mass,
            eta=cells.mass * eta,
            eta_squared=cells.mass * eta**2,
            variance=cells.mass / precision,
            value=cells.mass * value,
            Z=cells.mass * effects.Z,
        ).merged()

    def _set_classes(self, coordinates: Ints, ranges: dict[str, ClassRanges], variances: Floats) -> None:
        self.classes = np.zeros(len(self.keys), dtype=np.int64)
        self.class_columns = {}
        self.is_tabulated = np.ones(self.n_areas, dtype=bool)
        if not len(self.keys):  # the whole population is observed
            self.class_columns = {name: np.ones(1) for name in ranges}
        elif ranges:
            distinct, classes = np.unique(coordinates, axis=1, return_inverse=True)
            classes = classes.ravel()
            commonest = np.sort(np.argsort(-group_sums(classes, self.shares), kind="stable")[:_MOST_CLASSES])
            is_common = np.isin(classes, commonest)
            self.is_tabulated[self.areas[~is_common]] = False
            self.classes = np.where(is_common, np.searchsorted(commonest, classes), 0)
            for (name, seen), own in zip(ranges.items(), distinct[:, commonest], strict=True):
                self.class_columns[name] = seen.middles(own.tolist())
        self.excess_variance = np.zeros(len(self.keys))
        self.n_precisions = np.ones(self.n_areas)
        if PRECISION in self.class_columns:
            precisions = self.class_columns[PRECISION][self.classes]
            self.excess_variance = variances - 1 / precisions
            areas = np.unique([self.areas, precisions], axis=1)[0].astype(np.int64)
            self.n_precisions = np.bincount(areas, minlength=self.n_areas)

    def _set_blocks(self, population: Population, pieces: _Pieces, owners: Ints) -> None:
        """How the area's units share their effects. Unlisted clusters are equal random parts of their area."""
        areas = area_of(pieces.keys)
        units = population.units[areas]
        shares = pieces.mass / units
        weighted_Z = pieces.Z / units
        self.cluster_shares = np.zeros(self.n_areas)
        if population.cluster_size:
            # A unit shares its cluster with itself, and with cluster_size - 1 others of the average weight.
            with_itself = ratio(self.squared_weights, population.units**2)
            self.cluster_shares = np.minimum(with_itself + ratio(population.cluster_size - 1, population.counts), 1.0)
        cluster_shares = self.cluster_shares[areas]

        def totals_within(values: Floats, *levels: Ints) -> Floats:
            """For each piece, the sum over the pieces that have its area and these levels."""
            codes = np.unique(hashed(areas, *levels)[: len(areas)], return_inverse=True)[1]
            return group_sums(codes, values)[codes]

        def by_group(values: Floats) -> Floats:
            return group_sums(owners, values, len(self.keys))

        width = self.grouping.width
        self.overlap = np.zeros((len(self.keys), width, width))
        self.term_concentration = np.zeros((len(self.grouping.spans), self.n_areas))
        for t, (span, levels) in enumerate(zip(self.grouping.spans, pieces.levels, strict=True)):
            part = cluster_shares if t in population.unlisted else 1.0
            is_new = levels >= self.grouping.n_levels[t]
            self.term_concentration[t] = group_sums(areas, shares * totals_within(shares, levels) * part, self.n_areas)
            for b in range(span.start, span.stop):
                in_level = np.where(is_new, totals_within(weighted_Z[b], levels) * part, 0.0)
                for a in range(span.start, span.stop):
                    self.overlap[:, a, b] = by_group(weighted_Z[a] * in_level) / self.shares

        self.term_concentration[self.term_concentration > 1 - _ROUNDING] = 0.0

        area_eta = group_sums(areas, pieces.eta / units, self.n_areas)
        self.eta_variance = np.maximum(group_sums(areas, pieces.eta_squared / units, self.n_areas) - area_eta**2, 0)
        block_shares = totals_within(shares, *pieces.levels)
        distance = ratio(totals_within(pieces.eta / units, *pieces.levels), block_shares) - area_eta[areas]
        total_value = group_sums(areas, pieces.value, self.n_areas)
        excess_share = pieces.value / total_value[areas] - shares
        self.unevenness = group_sums(areas, excess_share * totals_within(excess_share, *pieces.levels), self.n_areas)
        within_blocks = np.zeros(len(areas))
        if population.unlisted and population.finite:
            # Units are dealt into the clusters at random, so each one's own distance counts by its squared share.
            within_blocks = (self.eta_variance * ratio(self.squared_weights, population.units**2))[areas]
            self.unevenness = self._unevenness_of_units(total_value, population.units)
        if population.unlisted:
            block_shares = block_shares * cluster_shares
        self.concentration = by_group(shares * block_shares)
        self.concentrated_distance = by_group(shares * block_shares * distance)
        self.concentrated_square = by_group(shares * (block_shares * distance**2 + within_blocks))

        self.shared_levels = []
        distance = pieces.eta / pieces.mass - area_eta[areas]
        for t, span in enumerate(self.grouping.spans):
            is_shared = self.term_concentration[t] > self.area_sums(self.concentration) + _ROUNDING
            own = is_shared[areas]
            if own.any() and t not in population.unlisted:
                levels = pieces.levels[t, own]
                self.shared_levels.append(self._shared(span.start, owners[own], levels, shares[own], distance[own]))

    def _shared(self, column: int, groups: Ints, levels: Ints, shares: Floats, distances: Floats) -> SharedLevels:
        """From arrays of pieces."""
        _, first, pairs = np.unique(hashed(groups, levels), return_index=True, return_inverse=True)
        areas = self.areas[groups[first]]
        _, first_of_level, codes = np.unique(hashed(areas, levels[first]), return_index=True, return_inverse=True)
        total_shares = group_sums(pairs, shares)
        return SharedLevels(
            column=column,
            groups=groups[first],
            levels=codes,
            level_areas=areas[first_of_level],
            shares=total_shares,
            distances=group_sums(pairs, shares * distances) / total_shares,
        )

    def _unevenness_of_units(self, total_value: Floats, units: Floats) -> Floats:
        """sum(w^2 (value / total value - 1 / units)^2), from the sums of its three terms."""
        cross_term = ratio(self._weighted_values, total_value * units)
        return ratio(self._squared_values, total_value**2) - 2 * cross_term + ratio(self.squared_weights, units**2)
