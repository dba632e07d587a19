"""The population's units, area by area, whatever they were read from."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.population.cells import CellStore
from glmmsae.runtime.arrays import Bools, Floats, Ints, group_sums

_ADDED_OVER_AREAS = ("units", "divisors", "counts", "noise", "sizes", "exposure", "offset_sums")


@dataclass(kw_only=True)
class Population:
    """An estimate is (observed total + predicted total over `units`) / `divisors`. A unit counts for its weight in
    the census, if it has one. Arrays have an entry for each area, unless they say otherwise."""

    labels: list[Any]  # of the areas, in the table's order
    sample_areas: Ints  # the area of each of the sample's rows
    units: Floats  # what the predicted units count for
    divisors: Floats  # what all units count for, predicted or observed
    counts: Floats  # how many units are predicted, whatever their weights
    noise: Floats  # the variance of their total, relative to one plain unit's
    sizes: Floats | None = None  # of the whole area, where that is known
    exposure: Floats | None = None  # the same, for a rate
    linked: bool = False  # sampled units keep their observed values
    finite: bool = False  # the target includes unit-level variation
    column_sums: Floats | None = None  # X summed over `units`: (areas, p)
    offset_sums: Floats | None = None  # the same for the offset
    store: CellStore | None = None  # the predicted units, unless they are known by their means
    level_slots: list[Ints] = field(default_factory=list)  # per term: each level code's place in a fixed order
    unlisted: tuple[int, ...] = ()  # the terms whose levels the population does not record
    cluster_size: float = 0.0  # units in each of those levels; zero if there are endlessly many
    shift_variance: Floats | None = None  # of the error in an area's mean linear predictor
    sample_columns: dict[str, Floats] = field(default_factory=dict)  # the sampled units' weights and poverty lines
    shown: Ints | None = None  # the areas of the table, if the others only serve the fit
    notes: tuple[str, ...] = ()  # assumptions that the summary states

    @property
    def is_shown(self) -> Bools:
        areas = np.arange(len(self.labels))
        return np.isin(areas, areas if self.shown is None else self.shown)

    @property
    def summed_mean(self) -> LinearPredictor | None:
        """x'β plus the offset, summed over each area's predicted units, if they are listed."""
        if self.column_sums is None or self.offset_sums is None:
            return None
        return LinearPredictor(X=self.column_sums, offset=self.offset_sums)

    def regrouped(self, regions: Ints, labels: list[Any]) -> "Population":
        """`regions` has a code for each area that is shown. The other areas go to one more region, which is not."""
        assert self.store is not None and self.column_sums is not None
        codes = np.full(len(self.labels), len(labels))
        codes[slice(None) if self.shown is None else self.shown] = regions
        all_labels = list(labels) if self.shown is None else [*labels, None]
        count = len(all_labels)
        known = [name for name in _ADDED_OVER_AREAS if getattr(self, name) is not None]
        sums: Any = {name: group_sums(codes, getattr(self, name), count) for name in known}
        column_sums = [group_sums(codes, column, count) for column in self.column_sums.T]
        return replace(
            self,
            **sums,
            labels=all_labels,
            sample_areas=codes[self.sample_areas],
            column_sums=np.reshape(column_sums, (-1, count)).T,
            store=self.store.regrouped(codes, count),
            shown=None if self.shown is None else np.arange(len(labels)),
        )
