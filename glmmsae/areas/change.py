"""The change between two periods. Each replicate goes through the same step, which carries the covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.areas.derived import changed_replicates, derived, if_present
from glmmsae.areas.findings import Findings
from glmmsae.errors import InputError, listing
from glmmsae.io.labels import match_labels
from glmmsae.runtime.arrays import Floats, Ints, ratio
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.replicates import Evidence, Level, Replicates, own_variance
from glmmsae.uncertainty.request import Rows


@dataclass(frozen=True, kw_only=True)
class _Pairs:
    """Positions on the last axis of an array, for each area that has both periods."""

    before: Ints  # at the start
    after: Ints  # at the end

    def difference(self, values: Floats) -> Floats:
        return values[..., self.after] - values[..., self.before]

    def total(self, values: Floats) -> Floats:
        return values[..., self.after] + values[..., self.before]

    def product(self, values: Floats) -> Floats:
        return values[..., self.after] * values[..., self.before]


def _rows_in(times: pd.Index, period: Any) -> Ints:
    codes, distinct = pd.factorize(times)
    if isinstance(times, pd.DatetimeIndex):
        period = pd.Timestamp(period)
    (position,) = match_labels([period], distinct.tolist(), "time")
    if position < 0:
        raise InputError(f"There is no period {period!r}. The periods are {listing(distinct)}.")
    return np.flatnonzero(codes == position)


def _paired_areas(rows: Rows, start: Any, end: Any) -> _Pairs:
    if rows.times is None:
        raise InputError("A change needs periods: fit with fay_herriot(time=).")
    at_start = _rows_in(rows.times, start)
    at_end = _rows_in(rows.times, end)
    places = rows.areas[at_start].get_indexer(rows.areas[at_end])
    in_both = places >= 0
    if np.array_equal(at_start, at_end) or not in_both.any():
        raise InputError("start and end must be two different periods that some area has rows for.")
    return _Pairs(before=at_start[places[in_both]], after=at_end[in_both])


def _error_correlation(replicates: Replicates | None, targets: _Pairs) -> Floats:
    """ρ = Σ e1 e2 / √(Σ e1² Σ e2²), over the replicates' errors in the two periods."""
    if replicates is None:
        return np.zeros(len(targets.after))
    errors = replicates.first.error
    lengths = np.sqrt((errors**2).sum(axis=0))
    return ratio(targets.product(errors).sum(axis=0), targets.product(lengths))


def change(findings: Findings, start: Any, end: Any) -> Findings:
    """The estimate at the end less that at the start. The two direct estimates are taken as independent."""
    old = findings.rows
    areas = _paired_areas(old, start, end)
    targets = _Pairs(before=old.columns_of(areas.before), after=old.columns_of(areas.after))
    rows = Rows(
        areas=old.areas[areas.after],
        indicators=old.indicators,
        combines=old.combines,
        n=areas.total(old.n),
        sizes=None if old.sizes is None else old.sizes[areas.after],
        direct=targets.difference(old.direct),
        direct_se=np.sqrt(targets.total(old.direct_se**2)),
    )
    return derived(findings, rows, _changed_evidence(findings, targets), f"the change from {start} to {end}")


def _changed_evidence(findings: Findings, targets: _Pairs) -> Evidence:
    evidence = findings.evidence
    correlation = _error_correlation(evidence.replicates, targets)

    def variance(variances: Floats) -> Floats:
        """v1 + v2 - 2 ρ √(v1 v2)."""
        return targets.total(variances) - 2 * correlation * np.sqrt(targets.product(variances))

    def of_level(level: Level, depth: int) -> Level:
        return Level(
            estimate=targets.difference(level.estimate),
            truth=targets.difference(level.truth),
            own=if_present(variance, own_variance(level)),
            direct=if_present(targets.difference, level.direct),
        )

    count = len(targets.after)
    return Evidence(
        estimate=targets.difference(evidence.estimate),
        naive=None,
        taylor=None,
        range=Range(low=np.full(count, -np.inf), high=np.full(count, np.inf), grain=np.zeros(count)),
        replicates=changed_replicates(findings, of_level),
        own=if_present(variance, own_variance(evidence)),
    )
