"""The sampling variance of each area's total, where the areas cut across the design."""

from dataclasses import dataclass

import numpy as np

from glmmsae.runtime.arrays import Floats, Ints, group_sums
from glmmsae.survey.design import Sampling, summing

_FEWEST_UNITS = 1e-300  # a row of no units has a total of zero, and must not give 0 / 0


@dataclass(frozen=True, kw_only=True)
class Crossing:
    """The combinations of two codes that occur, such as the part of a cluster that lies in one area."""

    codes: Ints  # per row: its combination
    first_rows: Ints  # per combination: a row that has it


def crossing(outer: Ints, inner: Ints | None) -> Crossing:
    """Without `inner` codes, each row is a combination of its own."""
    if inner is None:
        return Crossing(codes=np.arange(len(outer)), first_rows=np.arange(len(outer)))
    keys = outer * (inner.max(initial=0) + 1) + inner
    _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)
    return Crossing(codes=codes, first_rows=first_rows)


class DomainVariance:
    """Each area is a domain of the whole design, as in `svyby` of R's survey package.

    The formula is that of `Sampling`, with the scores of all other areas' rows set to zero. A cluster outside the area
    then adds nothing to either sum, but still counts as drawn. So only the area's own cells are needed: the parts of
    clusters that lie in it.
    """

    clusters: Floats  # per area: its clusters, or its units if they were drawn one by one

    def __init__(self, sampling: Sampling, areas: Ints, n_areas: int, units: Floats) -> None:
        cells = crossing(areas, sampling.clusters)
        cell_areas = areas[cells.first_rows]
        cell_strata = sampling.strata[cells.first_rows]
        parts = crossing(cell_areas, cell_strata)  # of strata, within an area
        part_areas = cell_areas[parts.first_rows]
        part_strata = cell_strata[parts.first_rows]

        clustered = sampling.clusters is not None
        self._rows_to_cells = summing(cells.codes) if clustered else None
        self._cells_to_parts = summing(parts.codes)
        self._add_squares = summing(cell_areas, n_areas, sampling.factor_of_squares[cell_strata])
        self._add_squared_sums = summing(part_areas, n_areas, sampling.factor_of_squared_sum[part_strata])
        self._units = np.maximum(units, _FEWEST_UNITS)[:, None]
        self.clusters = group_sums(cell_areas, None if clustered else units, n_areas)

    def __call__(self, scores: Floats, within: Floats | float = 0.0) -> Floats:
        """The variance of each area's sum of scores: samples by areas. It is missing for an area with one cluster.

        `scores` is samples by rows, and holds the total t of a row's units. Where those were drawn one by one, their
        squares add up to t² / units + `within`, their sum of squared deviations.
        """
        if self._rows_to_cells is None:
            totals = scores.T
            squares = totals**2 / self._units + np.transpose(within)
        else:
            totals = self._rows_to_cells @ scores.T
            squares = totals**2
        squared_sums = (self._cells_to_parts @ totals) ** 2
        variance = self._add_squares @ squares - self._add_squared_sums @ squared_sums
        return np.where(self.clusters > 1, np.maximum(variance.T, 0), np.nan)
