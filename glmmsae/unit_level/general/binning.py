"""Any indicator's posterior mean and variance, or its true value, from an area's binned linear predictors."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from glmmsae.errors import InputError
from glmmsae.indicators import Indicator, Mean
from glmmsae.numerics.quadrature import hermite_rule
from glmmsae.population.cells import MEMBERS, PRECISION, Cells, Task, joined
from glmmsae.runtime.arrays import Floats, Ints, block_sums, floats
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.unit_level.general import binning_kernels as kernels
from glmmsae.unit_level.general.grid_indicators import Scale, value_of
from glmmsae.unit_level.general.groups import Grouping, Groups
from glmmsae.unit_level.sampling.unit_law import UnitLaw

_VALUES_AT_ONCE = 400_000
_NODES = np.array([0, 1, 3, 4, 2])  # of a five-point rule, with the centre last


class Binned(NamedTuple):
    points: Floats


class Moments(NamedTuple):
    """Areas by replicates by indicators. A sum over units is that of the unobserved ones."""

    mean: Floats
    effect_variance: Floats
    unit_variance: Floats
    slope: Floats  # in a shift of the area's linear predictor


@dataclass(frozen=True, kw_only=True)
class AreaSlice:
    """What the tasks know of some consecutive areas."""

    grouping: Grouping
    keys: Ints
    classes: Ints
    group_starts: Ints
    divisors: Floats
    size: Floats
    equal: Floats
    sample_starts: Ints  # of the units that keep their observed values
    sample_mass: Floats

    def spans(self, low: int, high: int) -> tuple[slice, slice]:
        """Of these areas' groups, and of their sampled units."""
        return slice(*self.group_starts[[low, high]]), slice(*self.sample_starts[[low, high]])

    def take(self, low: int, high: int) -> "AreaSlice":
        groups, rows = self.spans(low, high)
        return replace(
            self,
            keys=self.keys[groups],
            classes=self.classes[groups],
            sample_mass=self.sample_mass[rows],
            group_starts=self.group_starts[low : high + 1] - groups.start,
            sample_starts=self.sample_starts[low : high + 1] - rows.start,
            **{name: getattr(self, name)[low:high] for name in ("divisors", "size", "equal")},
        )


class Grid:
    """Equally spaced linear predictors for each replicate, with every unit-level function tabulated on them."""

    def __init__(
        self,
        origin: Floats,
        step: Floats,
        size: int,
        law: UnitLaw,
        groups: Groups,
        sums: tuple[Indicator, ...],
        others: tuple[Indicator, ...],
    ) -> None:
        self.origin, self.step, self.size, self.law, self.sums, self.others = origin, step, size, law, sums, others
        self.n_classes, x = groups.n_classes, origin[:, None] + step[:, None] * np.arange(size)
        columns = {name: np.repeat(values, size) for name, values in groups.class_columns.items()}
        moments = np.array(
            [law.moments(item, np.tile(x, self.n_classes), 0.0, columns) for item in (*sums, *[Mean()] * bool(others))]
        )
        moments = moments.reshape(*moments.shape[:3], self.n_classes, size)
        self.invalid = np.isnan(moments[0, 0]).reshape(len(x), -1)
        mean, variance = np.nan_to_num(moments).swapaxes(0, 1)
        slope = np.gradient(mean, axis=-1) / step[:, None, None]
        tables = np.array([mean, variance, slope, np.gradient(slope, axis=-1) / step[:, None, None]])
        self.tables = floats(tables.transpose(2, 3, 4, 0, 1).reshape(len(x), self.n_classes * size, -1))
        if others:
            y = law.inverse(origin[:, None] + step[:, None] * np.arange(-2, size + 2))
            self.y, self.dy = y[:, 2:-2], (8 * (y[:, 3:-1] - y[:, 1:-3]) - y[:, 4:] + y[:, :-4]) / 12
            self.sd = (
                np.sqrt(law.dispersion[0] / groups.class_columns.get(PRECISION, np.ones(self.n_classes))) / step[0]
            )

    def shares_below(self, offset: float = 0.0) -> Floats:
        """From each class and point, the chance that a unit falls below each point. The step follows the units'
        standard deviation, so this is the same in every replicate."""
        distance = np.arange(1 - self.size, self.size) + offset
        shares = self.law.error_share_below(distance / self.sd[:, None]).round(14)  # tiny values are slow to multiply
        return shares[:, self.size - 1 + np.arange(self.size) - np.arange(self.size)[:, None]].reshape(-1, self.size)


@dataclass(frozen=True, kw_only=True)
class Binning(Task):
    """With `spread_out`, the loadings multiply a normal variable that is integrated over. Otherwise they are shifts.
    The grid has a row for each replicate, or one for all."""

    areas: AreaSlice
    grid: Grid
    beta: Floats
    effects: Floats
    loading: Floats
    residual: Floats
    bend: Floats  # replicates by areas
    observed: Floats  # replicates by sampled units
    spread_out: bool

    @property
    def nbytes(self) -> int:
        results = 4 * self.bend.nbytes * (1 + len(self.grid.sums) + len(self.grid.others))
        return (
            results
            + sum(part.nbytes for part in (self.effects, self.loading, self.residual, self.grid.tables))
            + self.observed.nbytes * self.spread_out
        )

    def for_areas(self, low: int, high: int) -> "Binning":
        groups, rows = self.areas.spans(low, high)
        return replace(
            self,
            areas=self.areas.take(low, high),
            loading=self.loading[:, groups],
            residual=self.residual[:, groups],
            bend=self.bend[:, low:high],
            observed=self.observed[:, rows],
        )

    @property
    def _passes(self) -> Floats:
        """The nodes with the centre last; then the marginal distribution; then the squared weights of both."""
        if not self.spread_out:
            return np.array([[1.0, 0, 0], [1.0, 0, 1]])
        nodes = [[node, 0, 0] for node in hermite_rule(5)[0][_NODES]]
        return np.array([*nodes, [0, 1, 0], [0, 1, 1], *[[0, 0, 1]] * bool(self.grid.others)])

    def _of_grid(self, values: Floats, rows: Ints) -> Floats:
        return values[rows % len(values)]

    def _bin(self, cells: Cells, rows: Ints) -> Floats:
        stop_if_abandoned()
        areas, grid, passes = self.areas, self.grid, self._passes
        found = areas.grouping.arranged(cells, areas.keys)
        own, out = found.cells, np.zeros((len(rows), len(areas.divisors), len(passes), grid.n_classes, grid.size))
        squares = own.mass * own.columns[MEMBERS] if MEMBERS in own.named else np.zeros(0)
        kernels.bin_cells(
            own.values,
            found.Z,
            found.places,
            floats(own.mass),
            floats(squares),
            found.group_starts,
            (areas.keys >> 40) - cells.low,
            np.array(areas.classes),
            floats(self.beta[rows]),
            self._of_grid(grid.origin, rows),
            self._of_grid(grid.step, rows),
            floats(self.effects[rows]),
            floats(self.loading[rows]),
            floats(self.residual[rows]),
            passes,
            out,
            np.empty(kernels.CHUNK),
            np.empty(kernels.CHUNK, dtype=np.int32),
            np.zeros(8 * grid.size),
            np.empty((2, grid.size)),
            np.empty(2 * grid.size + 5),
        )
        return out.reshape(*out.shape[:3], -1)

    def sums(self, cells: Cells) -> Binned:
        return Binned(self._bin(cells, np.arange(len(self.beta))))

    def conclude(self, sums: Binned) -> Moments:
        return self._moments(sums.points, np.arange(len(self.beta)), self._kernels())

    def evaluate(self, cells: Cells) -> Moments:
        each = len(self.areas.divisors) * len(self._passes) * self.grid.n_classes * self.grid.size
        chunks = np.array_split(
            np.arange(len(self.beta)), min(len(self.beta), each * len(self.beta) // _VALUES_AT_ONCE + 1)
        )
        matrices = self._kernels()
        return joined([self._moments(self._bin(cells, rows), rows, matrices) for rows in chunks], axis=1)

    def _kernels(self) -> tuple[Floats, ...]:
        if not self.grid.others:
            return ()
        below = self.grid.shares_below()
        return below, below * (1 - below), floats((self.grid.shares_below(0.5) - self.grid.shares_below(-0.5)).T)

    def _moments(self, points: Floats, rows: Ints, matrices: tuple[Floats, ...]) -> Moments:
        grid, (r, a, q, _) = self.grid, points.shape
        if grid.invalid.any() and (np.abs(points[:, :, 0]).sum(axis=1) * self._of_grid(grid.invalid, rows)).any():
            raise InputError(
                f"Under the {grid.law.family.link} link some units of the population get an impossible mean. Use "
                "another link."
            )
        tables = self._of_grid(grid.tables, rows)
        mean, variance, slope, curve = np.moveaxis(
            (points.reshape(r, a * q, -1) @ tables).reshape(r, a, q, 4, -1), 3, 0
        )
        at, n = 5 * self.spread_out, len(grid.sums)  # the marginal pass
        between = self._variance(mean[:, :, :5]) + self.bend[rows, :, None] * curve[:, :, at] ** 2
        found = [np.array([mean[:, :, at], between, variance[:, :, at + 1], slope[:, :, at]])[..., :n]]
        if grid.others:
            found.append(self._distribution(points, rows, tables[:, :, tables.shape[2] // 4 - 1], *matrices))
        return Moments(*np.concatenate(found, axis=-1).swapaxes(1, 2))

    def _variance(self, at_nodes: Floats) -> Any:
        if not self.spread_out:
            return 0.0
        weights = hermite_rule(5)[1][_NODES]
        return weights @ (at_nodes - (weights @ at_nodes)[:, :, None]) ** 2

    def _observed(self, rows: Ints) -> tuple[Any, Any]:
        """The observed units' mass below each point, and their total."""
        areas, grid, y = self.areas, self.grid, self.observed[rows]
        if not y.size:
            return 0.0, 0.0
        transform = grid.law.take(rows % len(grid.step)).scale(2)
        with np.errstate(all="ignore"):
            x = np.nan_to_num(y if transform is None else transform.forward(y), nan=-np.inf)
            x = (x - self._of_grid(grid.origin, rows)[:, None]) / self._of_grid(grid.step, rows)[:, None]
        point, part = np.divmod(np.clip(x + 0.5, 0, grid.size - 2), 1)
        m = len(areas.divisors)
        owners = np.repeat(np.arange(m), np.diff(areas.sample_starts)) + m * np.arange(len(rows))[:, None]
        places, length = (owners * grid.size + point.astype(np.int64)).ravel(), len(rows) * m * grid.size
        mass = sum(
            np.bincount(places + k, (share * areas.sample_mass).ravel(), length)
            for k, share in enumerate((1 - part, part))
        )
        return np.cumsum(np.reshape(mass, (len(rows), m, 1, -1)), axis=-1), block_sums(
            y * areas.sample_mass, areas.sample_starts
        )[:, :, None]

    def _distribution(
        self, points: Floats, rows: Ints, unit_means: Floats, below: Floats, varying: Floats, density: Floats
    ) -> Floats:
        grid, areas, (r, a, _, width) = self.grid, self.areas, points.shape
        k, divisors, step = 1 + 4 * self.spread_out, areas.divisors[:, None], self._of_grid(grid.step, rows)[:, None]
        # The variants: the centre moved up a step; the centre with its noise, both ways; and the nodes.
        squares, chosen = (
            points[:, :, -1] / divisors**2,
            np.concatenate([np.roll(points[:, :, k - 1 : k], 1, -1), points[:, :, :k]], axis=2),
        )
        F, mean = (
            (chosen.reshape(-1, width) @ below).reshape(r, a, k + 1, -1),
            np.vecdot(chosen, unit_means[:, None, None]),
        )
        curve = np.zeros(F[:, :, -1].shape)
        curve[..., 1:-1] = np.diff(F[:, :, -1], 2) / divisors / step[:, :, None] ** 2
        noise = np.sqrt(
            np.maximum((squares.reshape(-1, width) @ varying).reshape(r, a, -1), 0)
            + self.bend[rows, :, None] * curve**2
        )
        known, known_total = self._observed(rows)
        F, mean = (F + known) / divisors[:, None], (mean + known_total) / divisors
        F = np.concatenate([F[:, :, -1:] + noise[:, :, None] * np.array([[1.0], [-1.0]]), F], axis=2)
        mean = np.concatenate([mean[:, :, -1:], mean[:, :, -1:], mean], axis=2)
        scale = Scale(
            *(self._of_grid(values, rows)[:, None, None] for values in (grid.y, grid.dy)),
            *(values[None, :, None, None] for values in (areas.size, areas.equal)),
        )
        weights, found = hermite_rule(5)[1][_NODES] if self.spread_out else np.ones(1), []
        for item in grid.others:
            with np.errstate(all="ignore"):
                values, derivative = value_of(item, F, mean, scale)
                own = (values[..., 0] - values[..., 1]) ** 2 / 4
                if derivative is not None:
                    influence = (np.cumsum(derivative, axis=-1) - derivative / 2).reshape(r * a, -1)
                    influence = (
                        influence - influence[np.arange(r * a), np.abs(F[:, :, -1] - 0.5).argmin(-1).ravel(), None]
                    )
                    own = np.vecdot(squares, (influence**2 @ density - (influence @ density) ** 2).reshape(r, a, -1))
                    own = np.maximum(own, 0) + self.bend[rows] * np.vecdot(derivative, curve) ** 2
                bias = (values[..., 0] + values[..., 1]) / 2 - values[..., -1]
                between = self._variance(values[..., 3:, None]) + np.zeros((r, a, 1))
                found.append(
                    [values[..., 3:] @ weights + bias, between[..., 0], own, (values[..., 2] - values[..., -1]) / step]
                )
        return np.moveaxis(np.array(found), 0, -1)
