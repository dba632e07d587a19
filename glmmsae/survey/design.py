"""A survey's design, and the sampling variance of totals under it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmsae.arguments import Column
from glmmsae.errors import FEW_NAMED, DataWarning, InputError, listing, warn
from glmmsae.formula.values import Factor, factor_of, numbers_of
from glmmsae.io.frames import column_of
from glmmsae.runtime.arrays import Bools, Floats, Ints, group_sums, ratio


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
    """A design as arrays, for some of its rows. A stored result holds these fields by name.

    Clusters are taken as drawn with replacement, apart from the correction for a finite population. A stratum with n
    clusters, a sampled share f, and the clusters' totals t, adds this to the variance of the grand total:

        (1 - f) n / (n - 1) Σ (t - mean of t)²  =  (1 - f) n / (n - 1) Σ t²  -  (1 - f) / (n - 1) (Σ t)²

    A lone cluster is not centred, and adds (1 - f) t².
    """

    weights: Floats | None  # per row; None where they are equal
    strata: Ints  # per row
    clusters: Ints | None  # per row, numbered across strata; None where units were drawn one by one
    drawn: Floats  # n per stratum: its clusters, or units, in the whole design and not only in these rows
    fractions: Floats  # f per stratum

    def take(self, rows: Any) -> "Sampling":
        return replace(
            self,
            weights=None if self.weights is None else self.weights[rows],
            strata=self.strata[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
        )

    @property
    def freedom(self) -> float:
        """The design's degrees of freedom: its clusters less its strata."""
        return float(np.maximum(self.drawn - 1, 0).sum())

    @property
    def factor_of_squares(self) -> Floats:
        """Of Σ t², per stratum."""
        return (1 - self.fractions) * ratio(self.drawn, self.drawn - 1, otherwise=1.0)

    @property
    def factor_of_squared_sum(self) -> Floats:
        """Of (Σ t)², per stratum."""
        return (1 - self.fractions) * ratio(1.0, self.drawn - 1, otherwise=0.0)

    def covariance(self, scores: Floats, units: Floats) -> Floats:
        """Of the totals of the columns of `scores`, which has a row for each of the design's.

        Without clusters a row stands for `units` alike ones, whose squares add up to its own over `units`.
        """
        if self.clusters is None:
            totals = scores
            of_squares = self.factor_of_squares[self.strata] / np.maximum(units, 1)
        else:
            _, first_rows, codes = np.unique(self.clusters, return_index=True, return_inverse=True)
            totals = summing(codes) @ scores
            of_squares = self.factor_of_squares[self.strata[first_rows]]
        sums = summing(self.strata, len(self.drawn)) @ scores
        return (totals.T * of_squares) @ totals - (sums.T * self.factor_of_squared_sum) @ sums


def summing(codes: Ints, size: int | None = None, values: Any = 1.0) -> Any:
    """The sparse matrix that adds rows up by their codes, each times its value. It is `size` by rows."""
    if size is None:
        size = int(codes.max(initial=-1)) + 1
    entries = np.full(len(codes), values, dtype=np.float64)
    return sparse.csr_array((entries, (codes, np.arange(len(codes)))), shape=(size, len(codes)))


def read_weights(source: Any, frame: pd.DataFrame, argument: str) -> Floats:
    """Weights for all of the frame's rows. Some may be missing."""
    weights = numbers_of(source, frame, argument)
    faulty = (weights < 0) | np.isinf(weights)
    if faulty.any():
        rows = listing(frame.index[faulty], FEW_NAMED)
        raise InputError(f"{argument} must be positive or zero, and finite; see row(s) {rows}.")
    if not (weights > 0).any():
        raise InputError(f"{argument} are all zero or missing.")
    return weights


def read_sampling(
    design: SurveyDesign, frame: pd.DataFrame, used: Ints, units: Any = 1.0, argument: str = "The design's weights"
) -> Sampling:
    """For the `used` rows, which stand for `units` each. The others still count as drawn."""
    weights = None if design.weights is None else _complete_weights(design.weights, frame, used, argument)
    named_strata = None if design.strata is None else _complete_factor(frame, design.strata, used)
    strata = np.zeros(len(frame), dtype=np.int64) if named_strata is None else named_strata.codes

    # An unused row may lack its stratum or its cluster, and then cannot be counted.
    known = strata >= 0
    if design.cluster is None:
        clusters = None
        draws = np.ones(len(frame))
        draws[used] = units
    else:
        labels = _complete_factor(frame, design.cluster, used).codes
        known &= labels >= 0
        clusters, first_rows = _numbered_across_strata(strata, labels)
        draws = np.zeros(len(frame))
        draws[first_rows] = 1
    drawn = group_sums(strata[known], draws[known])

    fractions = _fractions(design.fpc, frame, strata, used, drawn)
    if named_strata is not None or design.cluster:
        _warn_of_lone_clusters((drawn == 1) & (fractions < 1), named_strata)
    return Sampling(weights=weights, strata=strata, clusters=clusters, drawn=drawn, fractions=fractions).take(used)


def _complete_weights(source: Any, frame: pd.DataFrame, used: Ints, argument: str) -> Floats:
    weights = read_weights(source, frame, argument)
    absent = np.isnan(weights[used])
    if absent.any():
        rows = listing(frame.index[used][absent], FEW_NAMED)
        raise InputError(f"{argument} must not be missing, as in row(s) {rows}.")
    return weights


def _complete_factor(frame: pd.DataFrame, name: str, used: Ints) -> Factor:
    factor = factor_of(column_of(frame, name), name)
    absent = factor.codes[used] < 0
    if absent.any():
        rows = listing(frame.index[used][absent], FEW_NAMED)
        raise InputError(f"{name!r} is missing in {absent.sum()} row(s): {rows}.")
    return factor


def _numbered_across_strata(strata: Ints, labels: Ints) -> tuple[Ints, Ints]:
    """Each row's cluster, where labels may repeat across strata; and one row of each cluster."""
    labels = labels + 1  # a missing one is -1
    keys = strata * (labels.max() + 1) + labels
    _, first_rows, clusters = np.unique(keys, return_index=True, return_inverse=True)
    return clusters, first_rows


def _warn_of_lone_clusters(lonely: Bools, strata: Factor | None) -> None:
    if not lonely.any():
        return
    where = "the sample" if strata is None else listing(strata.labels[code] for code in np.flatnonzero(lonely))
    warn(
        f'There is one cluster in {where}. It is treated as by lonely.psu="adjust" in R\'s survey package, which '
        "errs on the side of a large variance. Merging strata is the alternative.",
        DataWarning,
    )


def _fractions(fpc: Any, frame: pd.DataFrame, strata: Ints, used: Ints, drawn: Floats) -> Floats:
    """The share of each stratum that was sampled. As in R's survey, `fpc` holds shares if none of it is above 1."""
    if fpc is None:
        return np.zeros(len(drawn))
    of_rows = np.full(len(frame), float(fpc)) if isinstance(fpc, int | float) else numbers_of(fpc, frame, "fpc")
    of_rows = of_rows[used]
    of_strata = np.full(len(drawn), np.inf)  # a stratum without used rows gets no correction
    of_strata[strata[used]] = of_rows
    if not (of_rows > 0).all() or not np.allclose(of_strata[strata[used]], of_rows):
        raise InputError("fpc must be positive, not missing, and the same for all rows of a stratum.")
    if of_rows.max() <= 1:
        return np.where(np.isinf(of_strata), 0.0, of_strata)
    if (of_strata < drawn).any():
        raise InputError("fpc is less than the number sampled in a stratum. Give populations, or shares up to 1.")
    return drawn / of_strata
