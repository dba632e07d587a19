"""The fast route: any built-in indicator's mean and variance, from an area's binned linear predictors.

One pass spreads the predictors over a grid. Nothing after it depends on the census's size. The area's random part is
either given, or follows the one factor of `group_posterior`, which is integrated out by Gauss-Hermite quadrature.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from glmmsae.indicators import Indicator
from glmmsae.numerics.quadrature import hermite_rule
from glmmsae.population.cells import MEMBERS, PRECISION, Cells, Task
from glmmsae.runtime.arrays import Bools, Floats, Ints, any_in_row, floats, group_sums
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.unit_level.general import binning_kernels as kernels
from glmmsae.unit_level.general.distribution import BinnedAreas, Expansion
from glmmsae.unit_level.general.grids import ErrorMatrices, Grid, Grids, Tabulated, Window
from glmmsae.unit_level.general.group_posterior import OneFactor
from glmmsae.unit_level.general.grouping import AreaSlice, Arranged
from glmmsae.unit_level.general.moments import Moments

GIVEN = 1  # the number of nodes where the random part is given. That node is at 1, so the loadings are shifts
_VALUES_AT_ONCE = 400_000  # binned points, which then stay in the processor's cache
_KEY_BASE = 256  # of the digits in a batch's key; more than any field of a window, or number of nodes


class Passes(NamedTuple):
    """The versions of an area's predictors that are binned, and where each is."""

    table: Floats  # (passes, 3), for the kernel
    weights: Floats  # (nodes,): the first passes are the factor's nodes, with the centre last
    nodes: Floats
    marginal: int  # with the factor integrated out
    squared_marginal: int  # the same, with the units' weights squared
    squared_centre: int


@cache
def passes_for(n_nodes: int, with_distribution: bool) -> Passes:
    if n_nodes == GIVEN:
        table = [kernels.one_pass(node=1.0), kernels.one_pass(node=1.0, squared=True)]
        return Passes(np.array(table), np.ones(1), np.zeros(1), marginal=0, squared_marginal=1, squared_centre=1)
    nodes, weights = hermite_rule(n_nodes)
    order = np.argsort(-np.abs(nodes), kind="stable")
    table = [kernels.one_pass(node=node) for node in nodes[order]]
    table += [kernels.one_pass(marginal=True), kernels.one_pass(marginal=True, squared=True)]
    if with_distribution:
        table.append(kernels.one_pass(squared=True))
    return Passes(
        np.array(table),
        weights[order],
        nodes[order],
        marginal=n_nodes,
        squared_marginal=n_nodes + 1,
        squared_centre=n_nodes + 2,
    )


@dataclass(frozen=True, kw_only=True)
class _Batch:
    """Rows and areas that are binned together, on one grid."""

    rows: Ints
    areas: Ints
    kept: Bools  # (rows, areas): the pairs whose own grid this is
    grid: Grid
    passes: Passes
    classes: Ints  # those that these areas have
    matrices: ErrorMatrices | None  # if their distributions are wanted, for the distinct precisions of those classes
    to_precisions: Floats | None  # (distinct precisions, classes), where classes share a precision

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), len(self.areas), len(self.passes.table), len(self.classes), self.grid.size


class Binned(NamedTuple):
    points: Floats  # every batch's, end to end


@dataclass(frozen=True, kw_only=True)
class Observed:
    """The sampled units that keep their values."""

    on_scale: Floats  # (fits, units): on the model's scale
    totals: Floats  # (fits, areas): on the response's own

    def take(self, areas: AreaSlice, low: int, high: int) -> "Observed":
        return Observed(on_scale=self.on_scale[:, areas.sample_of(low, high)], totals=self.totals[:, low:high])


@dataclass(frozen=True, kw_only=True)
class Binning(Task):
    """A row is one fit, or one draw of a fit's effects. The result's indicators are the grids' sums, then `others`."""

    areas: AreaSlice
    served: Bools  # (areas,)
    with_distribution: Bools  # (areas,): whether `others` are wanted
    n_nodes: Ints  # (areas,)
    others: tuple[Indicator, ...]
    floors: Floats  # (areas, others): see `held_off_zero`
    grids: Grids  # for each fit, or one for all
    beta: Floats  # (fits, p)
    observed: Observed
    fits: Ints  # (rows,)
    effects: Floats  # (rows, effects): their means, or their given values
    factor: OneFactor  # for each row
    windows: Window  # (rows, areas)
    noise_step: float = 1.0  # see Expansion

    @property
    def n_indicators(self) -> int:
        return len(self.grids.sums) + len(self.others)

    @property
    def nbytes(self) -> int:
        results = len(Moments._fields) * 8 * int(self.served.sum()) * len(self.fits) * self.n_indicators
        held = (self.effects, self.observed.on_scale, *vars(self.factor).values())
        return results + self.grids.nbytes + sum(part.nbytes for part in held)

    def for_areas(self, low: int, high: int) -> "Binning":
        groups = self.areas.groups_of(low, high)
        own = slice(low, high)
        factor = OneFactor(
            loading=self.factor.loading[:, groups],
            residual=self.factor.residual[:, groups],
            bend=self.factor.bend[:, own],
            skewness=self.factor.skewness[:, own],
        )
        return replace(
            self,
            areas=self.areas.take(low, high),
            served=self.served[own],
            with_distribution=self.with_distribution[own],
            n_nodes=self.n_nodes[own],
            floors=self.floors[own],
            observed=self.observed.take(self.areas, low, high),
            factor=factor,
            windows=Window(*(part[:, own] for part in self.windows)),
        )

    def evaluate(self, cells: Cells) -> Moments:
        return self.evaluate_arranged(self.areas.grouping.arranged(cells, self.areas.keys))

    def evaluate_arranged(self, cells: Arranged) -> Moments:
        return self._gathered((batch, self._bin(cells, batch)) for batch in self._batches())

    def sums(self, cells: Cells) -> Binned:
        arranged = self.areas.grouping.arranged(cells, self.areas.keys)
        return Binned(np.concatenate([np.zeros(0), *(self._bin(arranged, batch).ravel() for batch in self._batches())]))

    def conclude(self, sums: Binned) -> Moments:
        batches = list(self._batches())
        parts = np.split(sums.points, np.cumsum([np.prod(batch.shape) for batch in batches], dtype=np.int64))
        return self._gathered((batch, part.reshape(batch.shape)) for batch, part in zip(batches, parts, strict=False))

    def _gathered(self, binned: Iterator[tuple[_Batch, Floats]]) -> Moments:
        places = np.cumsum(self.served) - 1
        found = np.zeros((len(Moments._fields), int(self.served.sum()), len(self.fits), self.n_indicators))
        for batch, points in binned:
            own = self._moments(batch, points)
            rows, areas = np.nonzero(batch.kept)
            found[:, places[batch.areas[areas]], batch.rows[rows], : own.shape[-1]] = own[:, rows, areas]
        return Moments(*found)

    def _batches(self) -> Iterator[_Batch]:
        """Most pairs of a row and an area share one window and one rule. Each of the others has its own batches."""
        keys = self.with_distribution.astype(np.int64)
        for digit in (self.n_nodes, *self.windows):
            keys = keys * _KEY_BASE + digit
        keys = np.where(self.served, keys, -1)
        for key in np.unique(keys[:, self.served]):
            yield from self._batches_of(keys == key)

    def _batches_of(self, kept: Bools) -> Iterator[_Batch]:
        rows = np.flatnonzero(kept.any(axis=1))
        areas = np.flatnonzero(kept.any(axis=0))
        whole = self._whole_batch(rows, areas, kept)
        _, _, n_passes, n_classes, size = whole.shape
        pairs_at_once = max(_VALUES_AT_ONCE // (n_passes * n_classes * size), 1)
        is_sparse = 2 * kept.sum() < len(rows) * len(areas)
        rows_at_once = 1 if is_sparse else max(pairs_at_once // len(areas), 1)
        for low in range(0, len(rows), rows_at_once):
            some_rows = rows[low : low + rows_at_once]
            their_areas = np.flatnonzero(kept[some_rows].any(axis=0))
            for first in range(0, len(their_areas), pairs_at_once):
                some_areas = their_areas[first : first + pairs_at_once]
                yield replace(whole, rows=some_rows, areas=some_areas, kept=kept[some_rows][:, some_areas])

    def _whole_batch(self, rows: Ints, areas: Ints, kept: Bools) -> _Batch:
        row = rows[0]
        area = kept[row].argmax()
        grid = self.grids.make(Window(*(int(part[row, area]) for part in self.windows)))
        classes = np.zeros(1, dtype=np.int64)
        if self.grids.n_classes > 1 and (has_groups := any_in_row(kept.T)[self.areas.group_areas]).any():
            classes = np.unique(self.areas.classes[has_groups])
        matrices = None
        to_precisions = None
        if self.with_distribution[area]:
            precisions = self.grids.precisions[classes]
            distinct = np.unique(precisions)
            if len(distinct) < len(precisions):
                to_precisions = (distinct[:, None] == precisions).astype(np.float64)
                precisions = distinct
            matrices = grid.error_matrices(precisions)
        return _Batch(
            rows=rows,
            areas=areas,
            kept=kept,
            grid=grid,
            passes=passes_for(int(self.n_nodes[area]), matrices is not None),
            classes=classes,
            matrices=matrices,
            to_precisions=to_precisions,
        )

    def _of_rows(self, by_fit: Floats, batch: _Batch) -> Floats:
        """From values for each fit, or one for all."""
        return by_fit[self.fits[batch.rows] % len(by_fit)]

    def _slots(self, batch: _Batch) -> Ints:
        """Each area's place in the batch, or -1."""
        slots = np.full(self.areas.count, -1)
        slots[batch.areas] = np.arange(len(batch.areas))
        return slots

    def _bin(self, arranged: Arranged, batch: _Batch) -> Floats:
        """The units' mass at each point, in the batch's shape."""
        stop_if_abandoned()
        cells, grid = arranged.cells, batch.grid
        # A class stands for its units' precisions. What their mean variance differs by is smoothed in, or out.
        dispersion = self._of_rows(self.grids.law.dispersion, batch)
        smoothing = self.factor.residual[batch.rows] + dispersion[:, None] * self.areas.excess_variance
        points = np.zeros(batch.shape)
        kernels.bin_cells(
            cells.values,
            arranged.Z,
            arranged.places,
            floats(cells.mass),
            floats(self._squared_weights(cells)),
            arranged.group_starts,
            self._slots(batch)[self.areas.group_areas],
            np.searchsorted(batch.classes, self.areas.classes),
            floats(self._of_rows(self.beta, batch)),
            self._of_rows(grid.origin, batch),
            self._of_rows(grid.step, batch),
            floats(self.effects[batch.rows]),
            floats(self.factor.loading[batch.rows]),
            floats(smoothing),
            batch.passes.table,
            points,
            *kernels.workspace(grid.size),
        )
        return points

    def _squared_weights(self, cells: Cells) -> Floats:
        """What each cell's unit variance counts for; or nothing, where that is its mass. A precision that is not cut
        into classes only divides the variance."""
        if PRECISION in cells.named and PRECISION not in self.grids.class_columns:
            return cells.mass * cells.noise
        return cells.mass * cells.columns[MEMBERS] if MEMBERS in cells.named else np.zeros(0)

    def _moments(self, batch: _Batch, points: Floats) -> Floats:
        """The fields of Moments, as (4, rows, areas, indicators). `others` are left out where they are not wanted."""
        n_rows, n_areas, n_passes, n_classes, size = points.shape
        tables = self._of_rows(batch.grid.tables, batch)
        if n_classes < tables.shape[1]:
            tables = tables[:, batch.classes]
        sums = points.reshape(n_rows, n_areas * n_passes, -1) @ tables.reshape(n_rows, n_classes * size, -1)
        totals = Tabulated(*np.moveaxis(sums.reshape(n_rows, n_areas, n_passes, len(Tabulated._fields), -1), 3, 0))
        bend = self.factor.bend[batch.rows][:, batch.areas]
        of_sums = np.array(self._of_sums(batch, totals, bend))[..., : len(self.grids.sums)]
        if batch.matrices is None:
            return of_sums
        expansion = Expansion(self._binned_areas(batch, points, totals, bend), batch.matrices, self.noise_step)
        floors = self.floors[batch.areas].T
        of_others = [expansion.moments(item, floor) for item, floor in zip(self.others, floors, strict=True)]
        return np.concatenate([of_sums, np.moveaxis(np.array(of_others), 0, -1)], axis=-1)

    def _of_sums(self, batch: _Batch, totals: Tabulated, bend: Floats) -> Moments:
        """Each (rows, areas, indicators), from totals that are (rows, areas, passes, indicators).

        A skewed factor has the nodes' weights multiplied by 1 + skewness (z^3 - 3 z) / 6, which is the first term of
        its Gram-Charlier series.
        """
        passes = batch.passes
        skewness = self.factor.skewness[batch.rows][:, batch.areas, None]
        weights = passes.weights * np.maximum(1 + skewness * (passes.nodes**3 - 3 * passes.nodes) / 6, 0)
        weights = (weights / weights.sum(axis=-1, keepdims=True))[:, :, None]
        at_nodes = totals.mean[:, :, : len(passes.nodes)]
        skewed_mean = weights @ at_nodes
        between = (weights @ (at_nodes - skewed_mean) ** 2)[:, :, 0]
        # The marginal pass integrates a normal factor more exactly than the nodes do.
        from_skewness = skewed_mean[:, :, 0] - passes.weights @ at_nodes
        return Moments(
            mean=totals.mean[:, :, passes.marginal] + from_skewness,
            effect_variance=between + bend[:, :, None] * totals.curve[:, :, passes.marginal] ** 2,
            unit_variance=np.maximum(totals.variance[:, :, passes.squared_marginal], 0),
            slope=totals.slope[:, :, passes.marginal],
        )

    def _binned_areas(self, batch: _Batch, points: Floats, totals: Tabulated, bend: Floats) -> BinnedAreas:
        grid, passes = batch.grid, batch.passes
        if batch.to_precisions is not None:
            points = batch.to_precisions @ points
        points = points.reshape(*points.shape[:3], -1)
        divisors = self.areas.divisors[batch.areas, None]
        step = self._of_rows(grid.step, batch)
        n_nodes = len(passes.nodes)
        # The response's own mean is tabulated last.
        response = Tabulated(*(part[:, :, :n_nodes, -1] for part in totals))
        observed_total = self._of_rows(self.observed.totals, batch)[:, batch.areas, None]
        means = (response.mean + observed_total) / divisors
        return BinnedAreas(
            shares=points[:, :, :n_nodes] / divisors[:, None],
            squared_shares=points[:, :, passes.squared_centre] / divisors**2,
            node_weights=passes.weights,
            means=means,
            mean_slope=(response.slope / divisors)[:, :, -1],
            observed_below=self._observed_below(batch),
            bend=bend,
            step=step,
            y=self._of_rows(grid.y, batch),
            dy=self._of_rows(grid.dy, batch),
            size=self.areas.size[batch.areas],
            equal=self.areas.equal[batch.areas],
        )

    def _observed_below(self, batch: _Batch) -> Floats | None:
        """The share of each area that is observed to lie below each point: (rows, areas, points).

        A unit's step in F is spread over the two points about it, so that sums over the points keep its value.
        """
        slots = np.repeat(self._slots(batch), np.diff(self.areas.sample_starts))
        units = np.flatnonzero(slots >= 0)
        if not len(units):
            return None
        grid = batch.grid
        n_rows, n_areas = batch.kept.shape
        from_origin = (
            self._of_rows(self.observed.on_scale, batch)[:, units] - self._of_rows(grid.origin, batch)[:, None]
        )
        position = np.nan_to_num(from_origin / self._of_rows(grid.step, batch)[:, None], nan=0.0)
        point, part_above = np.divmod(np.clip(position + 0.5, 0, grid.size - 2), 1)
        pairs = n_areas * np.arange(n_rows)[:, None] + slots[units]
        places = (pairs * grid.size + point.astype(np.int64)).ravel()
        shares = self.areas.sample_mass[units] / self.areas.divisors[batch.areas][slots[units]]
        length = n_rows * n_areas * grid.size
        steps = group_sums(places, ((1 - part_above) * shares).ravel(), length)
        steps += group_sums(places + 1, (part_above * shares).ravel(), length)
        return np.cumsum(steps.reshape(n_rows, n_areas, grid.size), axis=-1)
