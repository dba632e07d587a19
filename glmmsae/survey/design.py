"""A survey's design, and the sampling variance of totals under it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmsae.arguments import Column
from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.formula.values import Factor, factor_of, numbers_of
from glmmsae.io.frames import column_of
from glmmsae.runtime.arrays import Floats, Ints, group_sums, ratio


@dataclass(frozen=True)
class SurveyDesign:
    """How a sample was drawn. Give it the whole survey's rows, and choose a subgroup with ``subset=``.

    Parameters
    ----------
    weights
        The inverse chances of selection, on any scale. A row of weight zero adds nothing.
    strata
        The column of strata. A stratum with one cluster is treated as by ``lonely.psu="adjust"`` in R's survey.
    cluster
        The column of primary sampling units. Labels may repeat across strata. In a model, clusters get a random
        intercept unless the formula has one.
    fpc
        For each row's stratum, the population's number of clusters (or of units, without clusters), or the share of
        them that was sampled.

    Examples
    --------
    >>> design = gs.SurveyDesign(weights="weight", strata="stype")
    >>> model = gs.fit("api00 ~ meals + (1|county)", gs.datasets.california_sample(), design=design)
    >>> "design-based" in model.summary()
    True
    """

    weights: Column | None = None
    strata: str | None = None
    cluster: str | None = None
    fpc: Column | float | None = None

    def __post_init__(self) -> None:
        for name in ("strata", "cluster"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(
                    f"A design's {name} must be a column's name; got {type(getattr(self, name)).__name__}."
                )

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self).items() if value is not None}
        shown = (f"{name}={repr(value) if np.isscalar(value) else '<array>'}" for name, value in given.items())
        return f"SurveyDesign({', '.join(shown)})"


def require_design(design: Any) -> SurveyDesign | None:
    if not isinstance(design, SurveyDesign | None):
        raise InputError(f'design must be a SurveyDesign, as in gs.SurveyDesign(weights="w"); got {design!r:.60}.')
    return design


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """A design as arrays, for some of its rows. The strata's counts are those of the whole design."""

    weights: Floats | None
    strata: Ints
    clusters: Ints | None  # numbered across strata; None where units were drawn one by one
    drawn: Floats  # per stratum: its clusters, or units
    fractions: Floats  # per stratum

    def take(self, rows: Any) -> "Sampling":
        parts = {name: getattr(self, name) for name in ("weights", "strata", "clusters")}
        return replace(self, **{name: part[rows] for name, part in parts.items() if part is not None})

    @property
    def freedom(self) -> float:
        return float(np.maximum(self.drawn - 1, 0).sum())

    def _factors(self, strata: Ints) -> tuple[Floats, Floats]:
        """Of the sum of squares, and of the squared sum. A lone cluster is not centred."""
        drawn, rest = self.drawn[strata], 1 - self.fractions[strata]
        return rest * ratio(drawn, drawn - 1, 1.0), rest * ratio(1.0, drawn - 1)

    def covariance(self, scores: Floats, units: Floats) -> Floats:
        """Of the columns' totals. A row that was not drawn as one cluster stands for `units` alike ones."""
        clusters = np.arange(len(scores)) if self.clusters is None else self.clusters
        first, codes = np.unique(clusters, return_index=True, return_inverse=True)[1:]
        totals, by_stratum = summing(codes) @ scores, summing(self.strata, len(self.drawn)) @ scores
        of_squares = self._factors(self.strata[first])[0] / (np.maximum(units, 1) if self.clusters is None else 1.0)
        of_sums = self._factors(np.arange(len(self.drawn)))[1]
        return (totals.T * of_squares) @ totals - (by_stratum.T * of_sums) @ by_stratum


def summing(codes: Ints, size: int | None = None, values: Any = 1.0) -> Any:
    """The sparse matrix that adds rows up by their codes."""
    shape = (int(codes.max(initial=-1)) + 1 if size is None else size, len(codes))
    return sparse.csr_array((np.zeros(len(codes)) + values, (codes, np.arange(len(codes)))), shape)


class DomainVariance:
    """Each area is a domain of the whole design, as in `svyby` of R's survey package."""

    def __init__(self, sampling: Sampling, areas: Ints, n_areas: int, units: Floats) -> None:
        count, clusters = len(sampling.drawn), sampling.clusters
        keys = np.arange(len(areas)) if clusters is None else areas * (clusters.max() + 1) + clusters
        first, cells = np.unique(keys, return_index=True, return_inverse=True)[1:]
        pairs, parts = np.unique(areas[first] * count + sampling.strata[first], return_inverse=True)
        self.to_cells, self.to_parts = None if clusters is None else summing(cells), summing(parts)
        self.of_squares = summing(areas[first], n_areas, sampling._factors(sampling.strata[first])[0])
        self.of_sums = summing(pairs // count, n_areas, sampling._factors(pairs % count)[1])
        self.units = np.maximum(units, 1e-300)[:, None]
        self.clusters = group_sums(areas[first], units if clusters is None else None, n_areas)

    def __call__(self, scores: Floats, within: Any = 0.0) -> Floats:
        """`scores` is samples by rows: the total of a row's units, whose sum of squared deviations is `within`."""
        totals = scores.T if self.to_cells is None else self.to_cells @ scores.T
        squares = totals**2 / self.units + np.transpose(within) if self.to_cells is None else totals**2
        variance = self.of_squares @ squares - self.of_sums @ (self.to_parts @ totals) ** 2
        return np.where(self.clusters > 1, np.maximum(variance.T, 0), np.nan)


def read_weights(source: Any, frame: pd.DataFrame, argument: str) -> Floats:
    weights = numbers_of(source, frame, argument)
    if (faulty := (weights < 0) | np.isinf(weights)).any():
        raise InputError(
            f"{argument} must be positive or zero, and finite; see row(s) {listing(frame.index[faulty], 5)}."
        )
    if not (weights > 0).any():
        raise InputError(f"{argument} are all zero or missing.")
    return weights


def _codes(frame: pd.DataFrame, name: str, used: Ints) -> Factor:
    factor = factor_of(column_of(frame, name), name)
    if (absent := factor.codes[used] < 0).any():
        raise InputError(f"{name!r} is missing in {absent.sum()} row(s): {listing(frame.index[used][absent], 5)}.")
    return factor


def read_sampling(
    design: SurveyDesign, frame: pd.DataFrame, used: Ints, units: Any = 1.0, argument: str = "The design's weights"
) -> Sampling:
    """For the `used` rows, which stand for `units` each. The others still count as drawn."""
    weights = None if design.weights is None else read_weights(design.weights, frame, argument)
    if weights is not None and (absent := np.isnan(weights[used])).any():
        raise InputError(f"{argument} must not be missing, as in row(s) {listing(frame.index[used][absent], 5)}.")
    named = None if design.strata is None else _codes(frame, design.strata, used)
    strata = np.zeros(len(frame), dtype=np.int64) if named is None else named.codes
    known, counts, clusters = strata >= 0, np.ones(len(frame)), None
    counts[used] = units
    if design.cluster is not None:
        own = _codes(frame, design.cluster, used).codes
        known &= own >= 0
        first, clusters = np.unique(strata * (own.max() + 2) + own + 1, return_index=True, return_inverse=True)[1:]
        counts[:] = np.isin(np.arange(len(frame)), first)
    drawn = group_sums(strata[known], counts[known])
    fractions = _fractions(design.fpc, frame, strata, used, drawn)
    if (lonely := (drawn == 1) & (fractions < 1)).any() and (named or design.cluster):
        where = "the sample" if named is None else listing(named.labels[at] for at in np.flatnonzero(lonely))
        warn(
            f'There is one cluster in {where}. It is treated as by lonely.psu="adjust" in R\'s survey package, which '
            "errs on the side of a large variance. Merging strata is the alternative.",
            DataWarning,
        )
    return Sampling(weights=weights, strata=strata, clusters=clusters, drawn=drawn, fractions=fractions).take(used)


def _fractions(fpc: Any, frame: pd.DataFrame, strata: Ints, used: Ints, drawn: Floats) -> Floats:
    if fpc is None:
        return np.zeros(len(drawn))
    given = np.full(len(frame), float(fpc)) if isinstance(fpc, int | float) else numbers_of(fpc, frame, "fpc")
    values, given, strata = np.full(len(drawn), np.inf), given[used], strata[used]
    values[strata] = given
    if not (given > 0).all() or not np.allclose(values[strata], given):
        raise InputError("fpc must be positive, not missing, and the same for all rows of a stratum.")
    if given.max() <= 1:
        return np.where(np.isinf(values), 0.0, values)
    if (values < drawn).any():
        raise InputError("fpc is less than the number sampled in a stratum. Give populations, or shares up to 1.")
    return drawn / values
