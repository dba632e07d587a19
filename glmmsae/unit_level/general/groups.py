"""An area's units in groups whose random parts have one posterior, found in one pass over the census.

A group shares its sampled levels; all new levels of a term count as one. Random slopes, precisions and poverty lines
are cut into a few classes. Only replicates and posterior variances see those classes: an estimate uses each row's own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.engines.general.blocks import Layout
from glmmsae.population.cells import MEMBERS, Cells
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, Ints, block_starts, floats, group_sums, ratio
from glmmsae.runtime.random_streams import hashed


class Arranged(NamedTuple):
    """Some cells in the order of their groups. `Z` and `index` have a row for each of a unit's random effects."""

    cells: Cells
    group_starts: Ints
    groups: Ints  # of each cell, counted from the first area's first
    Z: Floats
    places: Ints  # in a vector of effects: the layout's, then the new levels', then one zero


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """What is needed to find each cell's group. It is small, since it travels with the census's partitions."""

    widths: tuple[int, ...]
    n_levels: tuple[int, ...]
    columns: Ints  # the terms' columns, in the layout's order
    positions: tuple[Ints, ...]  # of each term's effects: all of the population's levels, and one for unlisted ones
    slope_edges: dict[int, Floats]
    table_edges: dict[str, Floats]

    def effects_of(self, cells: Cells) -> tuple[Floats, Ints, list[Ints]]:
        terms, empty = cells.terms(self.widths), np.zeros((0, len(cells.counts)), dtype=np.int64)
        Z = np.vstack([empty * 1.0, *(own for own, _ in terms)])[self.columns]
        index = np.vstack([empty, *(at[codes].T for at, (_, codes) in zip(self.positions, terms, strict=True))])
        return Z, index[self.columns], [codes for _, codes in terms]

    def classes(self, cells: Cells) -> Ints:
        found = np.zeros(len(cells.counts), dtype=np.int64)
        for name, edges in self.table_edges.items():
            found = found * (len(edges) + 1) + np.searchsorted(edges, cells.columns[name])
        return found

    def keys(self, cells: Cells, Z: Floats, levels: list[Ints]) -> Ints:
        """Sorted, they put the areas in order."""
        areas = np.repeat(np.arange(cells.low, cells.high), np.diff(cells.starts))
        slopes = [np.searchsorted(edges, Z[column]) for column, edges in self.slope_edges.items()]
        sampled = [np.minimum(codes, count) for codes, count in zip(levels, self.n_levels, strict=True)]
        return areas << 40 | (hashed(self.classes(cells), *slopes, *sampled) >> np.uint64(24)).view(np.int64)

    def arranged(self, cells: Cells, keys: Ints) -> Arranged:
        """`keys` are those of these areas' groups."""
        if "arranged" not in cells.cache:
            Z, index, levels = self.effects_of(cells)
            groups = np.searchsorted(keys, self.keys(cells, Z, levels))
            if (np.diff(groups) < 0).any():
                order = np.argsort(groups, kind="stable")
                groups, Z, index, values = (
                    groups[order],
                    Z[:, order],
                    index[:, order],
                    np.take(cells.values, order, axis=1),
                )
            else:
                values = cells.values
            ordered = Cells(low=cells.low, starts=cells.starts, values=floats(values), p=cells.p, named=cells.named)
            cells.cache["arranged"] = Arranged(
                ordered, block_starts(groups, len(keys)), groups, floats(Z), np.ascontiguousarray(index)
            )
        return cells.cache["arranged"]


def _grouping(population: Population, layout: Layout | None) -> Grouping:
    store = population.store
    assert store is not None
    terms, positions, size = () if layout is None else layout.terms, [], 0 if layout is None else layout.size
    for t, (term, slots) in enumerate(zip(terms, population.level_slots, strict=True)):
        assert layout is not None
        new = size + (slots[term.n_levels :, None] - term.n_levels) * term.width + np.arange(term.width)
        positions.append(np.vstack([layout.positions[t], new, np.full(term.width, np.iinfo(np.int64).max)]))
        size += new.size
    slopes = [] if layout is None else [j for j, column in enumerate(layout.Z.T) if np.ptp(column) > 0]
    rows = {name: len(store.lowest) - 1 - len(store.named) + j for j, name in enumerate(store.named) if name != MEMBERS}
    varying = {name: row for name, row in rows.items() if store.lowest[row] < store.highest[row]}
    cuts = {1: 8, 2: 4}.get(len(slopes) + len(varying), 3)
    return Grouping(
        widths=tuple(term.width for term in terms),
        n_levels=tuple(term.n_levels for term in terms),
        columns=np.argsort(
            np.array(
                [j for span in (layout.spans if layout else ()) for j in range(span.start, span.stop)], dtype=np.int64
            )
        ),
        positions=tuple(positions),
        slope_edges={
            j: np.unique(np.quantile(layout.Z[:, j], np.arange(1, cuts) / cuts, method="lower"))
            for j in slopes
            if layout
        },
        table_edges={
            name: np.geomspace(store.lowest[row], store.highest[row], cuts + 1)[1:-1] for name, row in varying.items()
        },
    )


class Groups:
    """Arrays have an entry for each group. A block is a group's units in one combination of actual levels."""

    def __init__(self, population: Population, layout: Layout | None, beta: Floats) -> None:
        assert population.store is not None
        self.grouping = grouping = _grouping(population, layout)
        self.names = [name for name in population.store.named if name != MEMBERS]
        self.range = np.array([np.inf, -np.inf])  # of the fitted fixed part
        blocks = [self._blocks(cells, beta) for cells in population.store.partitions()]
        labels, sums = _merged(*(np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True)))
        keys, classes, levels = labels[0], labels[1], labels[2:]
        mass, eta, named, Z = sums[0], sums[1], sums[2 : 2 + len(self.names)], sums[2 + len(self.names) :]
        self.keys, first, owner = np.unique(keys, return_index=True, return_inverse=True)
        self.areas, m = self.keys >> 40, len(population.labels)
        self.starts, total = block_starts(self.areas, m), group_sums(owner, mass)
        self.shares = total / population.units[self.areas]
        self.Z = np.reshape([group_sums(owner, row) / total for row in Z], (len(Z), len(total))).T
        self.eta = group_sums(owner, eta) / total
        kinds = np.unique(classes, return_inverse=True)[1]
        self.classes, self.n_classes = kinds[first], int(kinds.max(initial=0)) + 1
        self.class_columns = {
            name: ratio(group_sums(kinds, row, 1), group_sums(kinds, mass, 1), 1.0)
            for name, row in zip(self.names, named, strict=True)
        }
        index = [at[codes[first]] for at, codes in zip(grouping.positions, levels, strict=True)]
        self.index = np.hstack([np.zeros((len(first), 0), dtype=np.int64), *index])[:, grouping.columns]
        self._shared_levels(
            population,
            layout,
            keys >> 40,
            levels,
            owner,
            mass / population.units[keys >> 40],
            Z / population.units[keys >> 40],
        )

    def _blocks(self, cells: Cells, beta: Floats) -> tuple[Ints, Floats]:
        Z, _, levels = self.grouping.effects_of(cells)
        eta = cells.linear_predictor(beta)
        self.range = np.array([eta.min(initial=self.range[0]), eta.max(initial=self.range[1])])
        labels = np.array([self.grouping.keys(cells, Z, levels), self.grouping.classes(cells), *levels])
        return _merged(
            labels, cells.mass * np.array([np.ones(len(eta)), eta, *(cells.columns[name] for name in self.names), *Z])
        )

    def _shared_levels(
        self,
        population: Population,
        layout: Layout | None,
        areas: Ints,
        levels: Ints,
        owner: Ints,
        shares: Floats,
        Z: Floats,
    ) -> None:
        """`overlap`, times the effects' covariance, is what new levels add to the covariance of a group's random part
        with its area's mean. `concentration` is the sum of its blocks' squared shares of the area."""

        def spread(values: Floats, *codes: Ints) -> Floats:
            cells = np.unique(hashed(areas, *codes), return_inverse=True)[1][: len(areas)]
            return group_sums(cells, values)[cells]

        count, in_cluster = len(self.keys), population.cluster_shares[areas]
        self.overlap = np.zeros((count, len(Z), len(Z)))
        for t, span in enumerate(layout.spans if layout else ()):
            new = levels[t] >= self.grouping.n_levels[t]
            for b in range(span.start, span.stop):
                partner = new * spread(Z[b], levels[t]) * (in_cluster if t in population.unlisted else 1.0)
                for a in range(span.start, span.stop):
                    self.overlap[:, a, b] = group_sums(owner, Z[a] * partner, count) / self.shares
        together = in_cluster if population.unlisted else spread(shares, *levels)
        self.concentration = group_sums(owner, shares * together, count)

    def area_means(self, values: Floats) -> Floats:
        return group_sums(self.areas, self.shares * values, len(self.starts) - 1)


def _merged(labels: Ints, sums: Floats) -> tuple[Ints, Floats]:
    """Adds up the columns that have the same labels."""
    first, codes = np.unique(hashed(*labels)[: labels.shape[1]], return_index=True, return_inverse=True)[1:]
    return labels[:, first], np.array([group_sums(codes, row, len(first)) for row in sums])
