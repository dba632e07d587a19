"""One area's units, as the plain predictor draws them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.population.cells import MEMBERS, Cells
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.random_streams import hashed
from glmmsae.unit_level.general.effect_draws import stand_in_levels
from glmmsae.unit_level.general.grouping import UNLISTED, Grouping
from glmmsae.unit_level.general.groups import WHOLE_TOLERANCE


class TermLevels(NamedTuple):
    span: slice  # the term's columns among a unit's effects
    Z: Floats  # (width, units)
    levels: Ints  # those that the area has, each named by the place of its first effect
    codes: Ints  # (units,): each one's among them


@dataclass(frozen=True, kw_only=True)
class AreaUnits:
    """They are in an order that does not depend on how the census was sorted. Unless they are taken one by one, each
    is a cell."""

    area: int  # within the partition
    label: int  # within the census
    one_by_one: bool
    mean: LinearPredictor
    terms: list[TermLevels]
    columns: dict[str, Floats]  # precisions and poverty lines
    mass: Floats  # what each counts for in the area
    squared_mass: Floats  # the sum of its units' squared weights

    @property
    def count(self) -> int:
        return len(self.mass)


def term_levels(grouping: Grouping, Z: Floats, places: Ints) -> list[TermLevels]:
    """From arrays that are (effects of a unit, units)."""
    return [TermLevels(span, Z[span], *np.unique(places[span.start], return_inverse=True)) for span in grouping.spans]


def area_units(cells: Cells, area: int, grouping: Grouping, cluster_size: float, one_by_one: bool) -> AreaUnits:
    """All tasks on one partition share the result."""
    key = f"units of {area}, {one_by_one}"
    if key not in cells.cache:
        cells.cache[key] = _area_units(cells, area, grouping, cluster_size, one_by_one)
    return cells.cache[key]


def _area_units(cells: Cells, area: int, grouping: Grouping, cluster_size: float, one_by_one: bool) -> AreaUnits:
    own = cells.of_area(area)
    label = own.low
    Z, places, _ = grouping.effects_of(own)
    order = np.lexsort([own.counts, *own.fixed_columns, own.offset, *Z, *places, *own.columns.values()])
    counts = own.counts[order]
    if one_by_one:
        order, counts = _one_by_one(order, counts)
    places = places[:, order]
    if one_by_one:
        _place_in_clusters(places, grouping, label, cluster_size)
    columns = {name: column[order] for name, column in own.columns.items()}
    members = columns.pop(MEMBERS, 1.0)
    return AreaUnits(
        area=area,
        label=label,
        one_by_one=one_by_one,
        mean=own.mean.take(order),
        terms=term_levels(grouping, Z[:, order], places),
        columns=columns,
        mass=counts * members,
        squared_mass=counts * members**2,
    )


def _one_by_one(order: Ints, counts: Floats) -> tuple[Ints, Floats]:
    """Each unit's cell, and its count: 1, or the fraction that is left of the cell."""
    copies = np.ceil(counts - WHOLE_TOLERANCE).astype(np.int64)
    earlier_in_cell = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
    left = np.repeat(counts, copies) - earlier_in_cell
    return np.repeat(order, copies), np.where(left > 1 - WHOLE_TOLERANCE, 1.0, left)


def _place_in_clusters(places: Ints, grouping: Grouping, label: int, cluster_size: float) -> None:
    """Where the census does not record a term's clusters, the units are dealt into stand-ins at random."""
    count = places.shape[1]
    ranks = np.argsort(hashed(label, np.arange(count))[:count])
    clusters = (ranks / _stand_in_size(count, cluster_size)).astype(np.int64)
    for t, span in enumerate(grouping.spans):
        first = places[span.start]
        first[:] = np.where(first == UNLISTED, stand_in_levels(label, t, clusters), first)


def _stand_in_size(count: int, cluster_size: float) -> float:
    """Clusters of c units have the sum of squared shares c / n in an area of n, which the fast routes take even where
    c does not divide n. The stand-ins get it exactly from k - 1 of the share a and a smaller last one, where
    (k - 1) a^2 + (1 - (k - 1) a)^2 = c / n."""
    if cluster_size <= 1 or cluster_size >= count:
        return max(cluster_size, 1)
    k = math.ceil(count / cluster_size)
    return count * (1 / k + math.sqrt(max(cluster_size / count - 1 / k, 0) / (k * (k - 1))))
