"""Which group each cell of the census belongs to, and what the tasks know of each area.

A group is an area's units that share their class and their sampled levels; all new levels of a term count as one. So
the random parts of a group's units have one posterior.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmsae.engines.general.blocks import Layout
from glmmsae.population.cells import Cells
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Bools, Floats, Ints, block_starts, floats
from glmmsae.runtime.random_streams import hashed
from glmmsae.unit_level.general.unit_classes import UnitClasses

UNLISTED = np.iinfo(np.int64).max  # the place of an effect whose level the census does not record
_HASH_BITS = 40  # a group's key is its area, followed by this many bits of a hash of its class and levels


class CellEffects(NamedTuple):
    """The random effects that some cells touch. A vector of effects holds the sampled levels', in the layout's order,
    then the new levels', then one zero."""

    Z: Floats  # (effects of a unit, cells)
    places: Ints  # (effects of a unit, cells): where the vector keeps each
    levels: list[Ints]  # for each term, (cells,)


class Arranged(NamedTuple):
    """Some cells in the order of their groups."""

    cells: Cells
    group_starts: Ints  # (groups + 1,)
    groups: Ints  # (cells,), counted from the first area's first
    Z: Floats  # as in CellEffects
    places: Ints


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """What is needed to find each cell's group. It is small, since it travels with the census's partitions."""

    spans: tuple[slice, ...]  # each term's columns among a unit's effects
    n_levels: tuple[int, ...]  # each term's sampled levels
    positions: tuple[Ints, ...]  # for each term, (levels + 1, width): each level's places, then the unlisted one's
    n_sampled: int  # effects of sampled levels
    n_effects: int  # with those of new levels
    classes: UnitClasses

    @property
    def width(self) -> int:
        """The number of random effects in one unit."""
        return max((span.stop for span in self.spans), default=0)

    def places_of(self, levels: list[Ints], count: int) -> Ints:
        """(effects of a unit, count), from each term's (count,) levels."""
        places = np.empty((self.width, count), dtype=np.int64)
        for span, positions, codes in zip(self.spans, self.positions, levels, strict=True):
            places[span] = positions[codes].T
        return places

    def effects_of(self, cells: Cells) -> CellEffects:
        terms = cells.terms([span.stop - span.start for span in self.spans])
        Z = np.empty((self.width, len(cells.counts)))
        for span, (columns, _) in zip(self.spans, terms, strict=True):
            Z[span] = columns
        levels = [codes for _, codes in terms]
        return CellEffects(Z=Z, places=self.places_of(levels, len(cells.counts)), levels=levels)

    def keys(self, cells: Cells, levels: list[Ints]) -> Ints:
        """Each cell's group, as a (cells,) number that sorts by area."""
        areas = np.repeat(np.arange(cells.low, cells.high), np.diff(cells.starts))
        sampled = [np.minimum(codes, count) for codes, count in zip(levels, self.n_levels, strict=True)]
        within_area = hashed(*self.classes.coordinates(cells.columns), *sampled) >> np.uint64(64 - _HASH_BITS)
        return areas << _HASH_BITS | within_area.view(np.int64)

    def arranged(self, cells: Cells, keys: Ints) -> Arranged:
        """`keys` are those of these areas' groups. All tasks on one partition share the result."""
        if "arranged" not in cells.cache:
            cells.cache["arranged"] = self._arrange(cells, keys)
        return cells.cache["arranged"]

    def _arrange(self, cells: Cells, keys: Ints) -> Arranged:
        Z, places, levels = self.effects_of(cells)
        groups = np.searchsorted(keys, self.keys(cells, levels))
        values = cells.values
        if (np.diff(groups) < 0).any():
            order = np.argsort(groups, kind="stable")
            groups, Z, places, values = (np.take(part, order, axis=-1) for part in (groups, Z, places, values))
        return Arranged(
            cells=replace(cells, values=floats(values), cache={}),
            group_starts=block_starts(groups, len(keys)),
            groups=groups,
            Z=Z,
            places=places,
        )


def area_of(keys: Ints) -> Ints:
    return keys >> _HASH_BITS


def grouping_of(population: Population, layout: Layout | None, classes: UnitClasses) -> Grouping:
    if layout is None:
        return Grouping(spans=(), n_levels=(), positions=(), n_sampled=0, n_effects=0, classes=classes)
    positions = []
    size = layout.size
    for term, sampled, slots in zip(layout.terms, layout.positions, population.level_slots, strict=True):
        new_ranks = slots[term.n_levels :] - term.n_levels
        new = size + new_ranks[:, None] * term.width + np.arange(term.width)
        positions.append(np.vstack([sampled, new, np.full(term.width, UNLISTED)]))
        size += new.size
    return Grouping(
        spans=tuple(layout.spans),
        n_levels=tuple(term.n_levels for term in layout.terms),
        positions=tuple(positions),
        n_sampled=layout.size,
        n_effects=size,
        classes=classes,
    )


@dataclass(frozen=True, kw_only=True)
class AreaSlice:
    """What the tasks know of some consecutive areas."""

    grouping: Grouping
    group_starts: Ints  # (areas + 1,)
    keys: Ints  # (groups,)
    classes: Ints  # (groups,)
    excess_variance: Floats  # (groups,): the units' mean of 1 / precision, less their class's
    divisors: Floats  # (areas,): the mass of all units, observed or not
    size: Floats  # (areas,): the effective number of units, after Kish
    equal: Bools  # (areas,): whether the units have equal weights
    cluster_shares: Floats  # (areas,): the sum of the unlisted clusters' squared shares
    sample_starts: Ints  # (areas + 1,): of the sampled units that keep their observed values
    sample_mass: Floats  # (those units,)

    @property
    def count(self) -> int:
        return len(self.divisors)

    @property
    def group_areas(self) -> Ints:
        """Each group's area, counted from this slice's first."""
        return np.repeat(np.arange(self.count), np.diff(self.group_starts))

    def groups_of(self, low: int, high: int) -> slice:
        return slice(self.group_starts[low], self.group_starts[high])

    def sample_of(self, low: int, high: int) -> slice:
        return slice(self.sample_starts[low], self.sample_starts[high])

    def take(self, low: int, high: int) -> "AreaSlice":
        groups = self.groups_of(low, high)
        rows = self.sample_of(low, high)
        return AreaSlice(
            grouping=self.grouping,
            group_starts=self.group_starts[low : high + 1] - groups.start,
            keys=self.keys[groups],
            classes=self.classes[groups],
            excess_variance=self.excess_variance[groups],
            divisors=self.divisors[low:high],
            size=self.size[low:high],
            equal=self.equal[low:high],
            cluster_shares=self.cluster_shares[low:high],
            sample_starts=self.sample_starts[low : high + 1] - rows.start,
            sample_mass=self.sample_mass[rows],
        )
