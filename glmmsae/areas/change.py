"""The change between two periods. Each replicate goes through the same step, which carries the covariance."""

from typing import Any

import numpy as np
import pandas as pd

from glmmsae.areas.findings import Findings
from glmmsae.areas.regions import changed_replicates, derived, if_present
from glmmsae.errors import InputError, listing
from glmmsae.io.labels import match_labels
from glmmsae.runtime.arrays import Floats, Ints, ratio
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.replicates import Evidence, Level, own_variance
from glmmsae.uncertainty.request import Rows


def _rows_in(times: pd.Index, period: Any) -> Ints:
    codes, distinct = pd.factorize(times)
    period = pd.Timestamp(period) if isinstance(times, pd.DatetimeIndex) else period
    if (position := match_labels([period], distinct.tolist(), "time")[0]) < 0:
        raise InputError(f"There is no period {period!r}. The periods are {listing(distinct)}.")
    return np.flatnonzero(codes == position)


def change(findings: Findings, start: Any, end: Any) -> Findings:
    old, evidence = findings.rows, findings.evidence
    if old.times is None:
        raise InputError("A change needs periods: fit with fay_herriot(time=).")
    first, last = _rows_in(old.times, start), _rows_in(old.times, end)
    places = old.areas[first].get_indexer(old.areas[last])
    if np.array_equal(first, last) or (places < 0).all():
        raise InputError("start and end must be two different periods that some area has rows for.")
    first, last = first[places[places >= 0]], last[places >= 0]
    before, after = old.columns_of(first), old.columns_of(last)

    def difference(values: Floats) -> Floats:
        return values[..., after] - values[..., before]

    def total(values: Floats) -> Floats:
        return values[..., after] + values[..., before]

    found, correlation = evidence.replicates, np.zeros(len(after))
    if found is not None:
        errors = found.first.error
        spreads = np.sqrt((errors**2).sum(axis=0))
        correlation = ratio((errors[:, after] * errors[:, before]).sum(axis=0), spreads[after] * spreads[before])

    def variance(variances: Floats) -> Floats:
        return total(variances) - 2 * correlation * np.sqrt(variances[..., after] * variances[..., before])

    def of_level(level: Level, _: int) -> Level:
        own, direct = if_present(variance, own_variance(level)), if_present(difference, level.direct)
        return Level(difference(level.estimate), difference(level.truth), own=own, direct=direct)

    rows = Rows(
        areas=old.areas[last],
        indicators=old.indicators,
        combines=old.combines,
        n=old.n[first] + old.n[last],
        sizes=None if old.sizes is None else old.sizes[last],
        direct=difference(old.direct),
        direct_se=np.sqrt(total(old.direct_se**2)),
    )
    unbounded = np.full(len(after), np.inf)
    evidence = Evidence(
        estimate=difference(evidence.estimate),
        naive=None,
        taylor=None,
        range=Range(-unbounded, unbounded, np.zeros(len(after))),
        replicates=changed_replicates(findings, of_level),
        own=if_present(variance, own_variance(evidence)),
    )
    return derived(findings, rows, evidence, f"the change from {start} to {end}")
