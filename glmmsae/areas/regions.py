"""Groups of areas, and the results that are derived from another's replicates."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae import interval, mse
from glmmsae.areas.findings import Findings
from glmmsae.errors import InputError, listing
from glmmsae.formula.values import factor_of
from glmmsae.indicators import OTHER, RATE, SUM
from glmmsae.io.labels import match_labels, sorted_positions, warn_of_twins
from glmmsae.runtime.arrays import Floats, Ints, group_sums, ratio
from glmmsae.survey.design import summing
from glmmsae.uncertainty.replicates import TELESCOPING, Evidence, Level, Replicates, own_variance
from glmmsae.uncertainty.request import Rows


def looked_up(given: Any, labels: pd.Index, argument: str) -> pd.Series:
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
    codes, distinct = pd.factorize(labels)
    positions = match_labels(distinct.tolist(), series.index.tolist(), argument)[codes]
    absent = (positions < 0) | np.append(series.isna().to_numpy(), True)[positions]
    if absent.any():
        raise InputError(f"{argument} has no value for {listing(labels[absent])}.")
    return series.iloc[positions]


def numbers_by_label(given: Any, labels: pd.Index, argument: str) -> Floats:
    values = (
        np.array([given] * len(labels))
        if np.isscalar(given)
        else looked_up(given, labels, argument).infer_objects().to_numpy()
    )
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"{argument} must hold finite numbers.")
    return values.astype(np.float64)


class Regions:
    """`matrix` takes the table's rows to the regions' rows. In a panel, a region is one in each period."""

    def __init__(self, rows: Rows, regions: Any, sizes: Any) -> None:
        m, self.rows = len(rows.areas), rows
        self.codes: Ints = np.zeros(m, dtype=np.int64)
        self.labels, self.times = pd.Index(["all"]), None
        if regions is not None:
            factor = factor_of(looked_up(regions, rows.areas, "regions"), "regions").take(slice(None))
            warn_of_twins(factor.labels, "regions")
            labels, positions = sorted_positions(factor.labels)
            self.codes, self.labels = positions[factor.codes], pd.Index(labels)
        if rows.times is not None:
            periods, times = pd.factorize(rows.times, sort=True)
            keys, self.codes = np.unique(self.codes * len(times) + periods, return_inverse=True)
            self.labels, self.times = self.labels[keys // len(times)], times[keys % len(times)]
        given = rows.sizes if sizes is None else numbers_by_label(sizes, rows.areas, "sizes")
        if given is None and all(kind == RATE for kind in rows.combines):
            given = rows.exposure
        if given is None or (given <= 0).any():
            raise InputError("Combining areas needs each one's population. Give sizes= as positive numbers by area.")
        self.sizes, self.exposure = given, rows.exposure if sizes is None and rows.exposure is not None else given
        self.shares = given / group_sums(self.codes, given)[self.codes]
        by_kind = {SUM: np.ones(m), RATE: self.exposure / group_sums(self.codes, self.exposure)[self.codes]}
        self.weights = np.concatenate([by_kind.get(kind, self.shares) for kind in rows.combines])
        self.owners = np.concatenate([self.codes + j * len(self.labels) for j in range(len(rows.combines))])
        self.matrix = summing(self.owners, values=self.weights)

    def __call__(self, values: Floats) -> Floats:
        return (self.matrix @ values.T).T

    def variance(self, variances: Floats) -> Floats:
        """If the areas' errors were independent."""
        return (self.matrix.power(2) @ variances.T).T

    def direct(self) -> tuple[Floats, Floats, Any]:
        """Each region's direct estimate, its variance, and the sample behind them."""
        rows, count = self.rows, len(self.labels)
        if rows.sample is None or rows.definitions is None or rows.direct_factors is None:
            pooled = self._pooling()
            direct = self.pooled_direct(rows.direct)
            variance = pooled.power(2) @ np.where(np.isfinite(rows.direct), rows.direct_se**2, 0.0)
            return direct, variance + 0 * direct, None
        sample = replace(rows.sample, areas=np.append(self.codes, count)[rows.sample.areas], n_areas=count + 1)
        blank, factors = (np.full(count + 1, np.nan),) * 2, self(rows.direct_factors.ravel())
        found = np.array([blank if item is None else sample.estimate(item) for item in rows.definitions])[:, :, :count]
        return found[:, 0].ravel() * factors, found[:, 1].ravel() * factors**2, sample

    def _pooling(self) -> Any:
        """From the areas' direct estimates to the regions'. Unit-level ones pool as their rows do."""
        rows, seen = self.rows, np.isfinite(self.rows.direct)
        if rows.sample is None or rows.direct_factors is None:
            factors = np.concatenate(
                [self.sizes if kind == SUM else np.ones(len(self.sizes)) for kind in rows.combines]
            )
            mass = seen * np.tile(self.sizes, len(rows.combines))
        else:
            factors, mass = (
                rows.direct_factors.ravel(),
                seen * np.tile(rows.sample.sizes[: len(rows.areas)], len(rows.combines)),
            )
        shares = ratio(mass, group_sums(self.owners, mass)[self.owners] * factors) * self(factors)[self.owners]
        return summing(self.owners, values=np.nan_to_num(shares))

    def pooled_direct(self, direct: Floats) -> Floats:
        pooling = self._pooling()
        usable = (pooling.sum(axis=1) > 0) & np.repeat([kind != OTHER for kind in self.rows.combines], len(self.labels))
        return np.where(usable, (pooling @ np.nan_to_num(direct).T).T, np.nan)


def changed_replicates(findings: Findings, change: Callable[[Level, int], Level]) -> Replicates | None:
    """Analytic MSEs know nothing of the covariance between areas, so the replicates give the new ones."""
    found = findings.evidence.replicates
    if found is None:
        if findings.settings.mse is not None:
            raise InputError(
                "These MSEs come from bootstrap replicates, and this result has none. Run small_area with "
                "mse='bootstrap'."
            )
        return None
    first = change(found.first, 0)
    second = found.second and (first if found.second is found.first else change(found.second, 1))
    return replace(found, first=first, second=second, second_size=1, second_mean=None, second_variance=None)


def derived(findings: Findings, rows: Rows, evidence: Evidence, step: str) -> Findings:
    """A result with default methods keeps them. Named ones give way to the plain bootstrap and percentile."""
    settings, found = findings.settings, evidence.replicates
    can_calibrate = found is not None and own_variance(evidence) is not None and own_variance(found.first) is not None
    bounds = settings.interval
    if not isinstance(bounds, interval.Wald | None) and not (can_calibrate and isinstance(bounds, interval.Calibrated)):
        bounds = interval.Percentile()
    method: Any = mse.Bootstrap()
    if found is not None and found.second is not None:
        method = mse.Telescoping() if found.kind == TELESCOPING else mse.FastDouble()
    by_default = isinstance(settings.mse, mse.Taylor) and isinstance(bounds, interval.Calibrated)
    if can_calibrate and (by_default or evidence.from_residuals or isinstance(settings.mse, mse.Calibrated)):
        method = mse.ResidualBootstrap() if evidence.from_residuals else mse.Calibrated()
    settings = replace(settings, mse=settings.mse and method, interval=bounds, steps=(*settings.steps, step))
    return Findings(
        model=findings.model,
        rows=rows,
        evidence=evidence,
        settings=settings,
        mse=None if settings.mse is None else method.from_evidence(evidence),
    )


def if_present(function: Callable[[Floats], Floats], values: Floats | None) -> Floats | None:
    return None if values is None else function(values)
