"""Roll-up of areas to regions, and benchmarking to published figures. Each replicate goes through the same step."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmsae.areas.findings import Findings
from glmmsae.errors import DataWarning, InputError, listing, require_choice, warn
from glmmsae.formula.values import factor_of
from glmmsae.indicators import OTHER, SUM
from glmmsae.io.labels import match_labels, sorted_positions
from glmmsae.runtime.arrays import Floats, Ints, group_sums, ratio
from glmmsae.runtime.random_streams import stream
from glmmsae.uncertainty.bootstrap import Bootstrap, FastDouble, Telescoping
from glmmsae.uncertainty.intervals import Percentile, Wald
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.replicates import TELESCOPING, Evidence, Level
from glmmsae.uncertainty.request import Rows


def _looked_up(given: Any, labels: pd.Index, argument: str) -> pd.Series:
    """One value for each label, from a mapping, a Series indexed by label, or a frame of label and value."""
    if isinstance(given, pd.DataFrame) and given.shape[1] == 2:
        given = given.drop_duplicates().set_index(given.columns[0]).iloc[:, 0]
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{argument} must be a dict, a Series indexed by label, or a frame with the two columns label and value."
        )
    series = pd.Series(given)
    if not series.index.is_unique:
        raise InputError(
            f"{argument} gives more than one value for {listing(series.index[series.index.duplicated()].unique())}."
        )
    positions = match_labels(labels.tolist(), series.index.tolist(), argument)
    absent = (positions < 0) | np.append(series.isna().to_numpy(), True)[positions]
    if absent.any():
        raise InputError(f"{argument} has no value for {listing(labels[absent])}.")
    return series.iloc[positions]


def _numbers(given: Any, labels: pd.Index, argument: str) -> Floats:
    values = (
        np.array([given] * len(labels))
        if np.isscalar(given)
        else _looked_up(given, labels, argument).infer_objects().to_numpy()
    )
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"{argument} must hold finite numbers.")
    return values.astype(np.float64)


class _Regions:
    """`matrix` takes the table's rows to the regions' rows."""

    def __init__(self, rows: Rows, regions: Any, sizes: Any) -> None:
        if others := [name for name, kind in zip(rows.indicators, rows.combines, strict=True) if kind == OTHER]:
            raise InputError(f"A region's {others[0]} does not follow from its areas'. Leave that indicator out.")
        m = len(rows.areas)
        self.codes: Ints = np.zeros(m, dtype=np.int64)
        self.labels = pd.Index(["all"])
        if regions is not None:
            factor = factor_of(_looked_up(regions, rows.areas, "regions"), "regions").take(slice(None))
            labels, positions = sorted_positions(factor.labels)
            self.codes, self.labels = positions[factor.codes], pd.Index(labels)
        self.sizes = rows.sizes if sizes is None else _numbers(sizes, rows.areas, "sizes")
        if self.sizes is None or (self.sizes <= 0).any():
            raise InputError("Combining areas needs each one's population. Give sizes= as positive numbers by area.")
        self.region_sizes = group_sums(self.codes, self.sizes)
        shares = [np.ones(m) if kind == SUM else self.sizes / self.region_sizes[self.codes] for kind in rows.combines]
        self.matrix = sparse.block_diag(
            [sparse.csr_array((part, (self.codes, np.arange(m)))) for part in shares], format="csr"
        )

    def __call__(self, values: Floats) -> Floats:
        return (self.matrix @ values.T).T


def _derived(
    findings: Findings,
    rows: Rows,
    estimate: Floats,
    bounds: Range,
    change: Callable[[Level, int], Level],
    step: str,
) -> Findings:
    """Analytic MSEs know nothing of the covariance between areas, so the replicates give the new ones."""
    settings, found = findings.settings, findings.evidence.replicates
    if found is None and settings.mse is not None:
        raise InputError(
            "These MSEs come from bootstrap replicates, and this result has none. Run small_area with mse='bootstrap'."
        )
    mse: Any = Bootstrap()
    if found is not None:
        first = change(found.first, 0)
        second = found.second and (first if found.second is found.first else change(found.second, 1))
        found = replace(found, first=first, second=second, second_size=1, second_mean=None, second_variance=None)
        mse = mse if second is None else Telescoping() if found.kind == TELESCOPING else FastDouble()
    interval = settings.interval if isinstance(settings.interval, Wald | None) else Percentile()
    settings = replace(settings, mse=settings.mse and mse, interval=interval, steps=(*settings.steps, step))
    evidence = Evidence(estimate=estimate, naive=None, taylor=None, range=bounds, replicates=found)
    found_mse = None if settings.mse is None else mse.from_evidence(evidence)
    return Findings(model=findings.model, rows=rows, evidence=evidence, settings=settings, mse=found_mse)


def roll_up(findings: Findings, regions: Any, sizes: Any) -> Findings:
    rows, evidence = findings.rows, findings.evidence
    combine = _Regions(rows, regions, sizes)
    direct_se = np.sqrt(combine.matrix.power(2) @ rows.direct_se**2)
    rows = Rows(
        areas=combine.labels,
        indicators=rows.indicators,
        combines=rows.combines,
        n=group_sums(combine.codes, rows.n),
        sizes=combine.region_sizes,
        direct=combine(rows.direct),
        direct_se=direct_se,
        covariates=rows.covariates,
    )
    limits = evidence.range
    attainable = limits.attainable and (combine(limits.attainable[0]), combine(limits.attainable[1]))
    bounds = Range(combine(limits.low), combine(limits.high), np.zeros(len(rows.direct)), attainable)
    step = f"rolled up to {len(combine.labels)} region(s)"
    return _derived(
        findings,
        rows,
        combine(evidence.estimate),
        bounds,
        lambda level, _: Level(combine(level.estimate), combine(level.truth), None),
        step,
    )


def _by_indicator(given: Any, rows: Rows, labels: pd.Index, argument: str) -> Floats:
    if len(rows.indicators) == 1 or (argument == "se" and np.isscalar(given)):
        return np.tile(_numbers(given, labels, argument), len(rows.indicators))
    if not isinstance(given, Mapping) or set(given) != set(rows.indicators):
        raise InputError(
            f"With several indicators, {argument} must be a dict with the keys {listing(rows.indicators)}."
        )
    return np.concatenate([_numbers(given[name], labels, argument) for name in rows.indicators])


def benchmark(findings: Findings, totals: Any, regions: Any, method: str, sizes: Any, se: Any) -> Findings:
    require_choice("method", method, ("ratio", "difference"))
    rows, evidence = findings.rows, findings.evidence
    combine = _Regions(rows, regions, sizes)
    if np.isscalar(totals) and len(combine.labels) > 1:
        raise InputError("With regions=, totals needs one value for each region.")
    published, errors = (
        _by_indicator(given, rows, combine.labels, name) for given, name in ((totals, "totals"), (se, "se"))
    )
    low, high, current = combine(evidence.range.low), combine(evidence.range.high), combine(evidence.estimate)
    if (errors < 0).any() or ((published < low) | (published > high)).any():
        raise InputError(
            "A total lies outside the indicator's range, or se is negative. "
            "For a mean, give the region's mean, or use indicator='total'."
        )
    if method == "ratio" and not ((current > 0) & (published >= 0)).all():
        raise InputError("Ratio benchmarking needs positive estimates and totals. Use method='difference'.")
    owner = np.concatenate([combine.codes + j * len(combine.labels) for j in range(len(rows.indicators))])
    assert combine.sizes is not None
    # A difference in a total is shared out by population, which moves every area's mean alike.
    spread = np.concatenate(
        [
            combine.sizes / combine.region_sizes[combine.codes] if kind == SUM else np.ones(len(rows.areas))
            for kind in rows.combines
        ]
    )

    def adjust(estimate: Floats, target: Floats) -> Floats:
        if method == "ratio":
            return estimate * ratio(target, combine(estimate), 1.0)[..., owner]
        return estimate + spread * (target - combine(estimate))[..., owner]

    def change(level: Level, depth: int) -> Level:
        noise = stream(findings.settings.seed, 7, depth).standard_normal((len(level.truth), len(errors)))
        return Level(adjust(level.estimate, combine(level.truth) + errors * noise), level.truth, None)

    estimate = adjust(evidence.estimate, published)
    if (outside := (estimate < evidence.range.low) | (estimate > evidence.range.high)).any():
        areas = listing(rows.areas[np.flatnonzero(outside) % len(rows.areas)].unique())
        raise InputError(
            f"Benchmarking by {method} takes {areas} outside the indicator's range. "
            "Try the other method, and check the totals."
        )
    if (found := evidence.replicates) is not None:
        expected = np.sqrt((combine(found.first.error) ** 2).mean(axis=0) + errors**2)
        if (far := np.abs(published - current) > 4 * expected + 1e-9 * np.abs(current)).any():
            names = listing(combine.labels[np.flatnonzero(far) % len(combine.labels)].unique())
            warn(
                f"The published total for {names} is over four standard errors from the model's, so the MSEs "
                "are too small. Check it, or give se=.",
                DataWarning,
            )
    step = f"benchmarked by {method} to totals " + (
        "with the given standard errors" if errors.any() else "taken as exact"
    )
    return _derived(findings, rows, estimate, evidence.range, change, step)
