"""Direct estimates and their standard errors, from an area's own sample alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.arguments import Column, Data
from glmmsae.errors import DroppedRowsWarning, InputError, listing, warn
from glmmsae.formula.values import factor_of, numbers_of
from glmmsae.indicators import OTHER, SUM, Gini, Indicator, IndicatorArgument, Quantile, as_indicators, indicator_names
from glmmsae.io.frames import as_frame, column_of
from glmmsae.io.labels import sorted_positions
from glmmsae.runtime.arrays import Floats, Ints, group_sums, ratio


def survey_weights_of(source: Any, frame: pd.DataFrame, rows: Any) -> Floats:
    weights = numbers_of(source, frame, "survey_weights")[rows]
    if (faulty := ~((weights > 0) & (weights < np.inf))).any():
        raise InputError(
            "survey_weights must be positive and not missing; "
            f"they are not in row(s) {listing(frame.index[rows][faulty], 5)}."
        )
    return weights


@dataclass(frozen=True)
class DirectSample:
    """With `trials`, a row is that many binary units and y is their share of successes."""

    y: Floats
    areas: Ints
    n_areas: int
    weights: Floats | None = None
    trials: Floats | None = None
    strata: Ints | None = None
    clusters: Ints | None = None  # numbered across strata

    def _sum(self, values: Floats) -> Floats:
        return group_sums(self.areas, values, self.n_areas)

    @property
    def _weights(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def _trials(self) -> Floats:
        return np.ones(len(self.y)) if self.trials is None else self.trials

    @property
    def n(self) -> Floats:
        return self._sum(self._trials)

    @property
    def total_weights(self) -> Floats:
        return self._sum(self._weights * self._trials)

    def _variance(self, influence: Floats, within: Any = 0.0) -> Floats:
        """Of the sum of weighted `influence`, for sampling with replacement, with each area a domain as in R's
        survey."""
        scores, n = self._weights * influence, self.n
        if self.clusters is None or self.strata is None:
            squares = self._sum(self._trials * (scores**2 + self._weights**2 * within))
            return np.where(
                n > 1, squares * (ratio(n, n - 1) if self.weights is None else n.sum() / max(n.sum() - 1, 1)), np.nan
            )
        frame = pd.DataFrame({"area": self.areas, "stratum": self.strata, "cluster": self.clusters, "score": scores})
        sizes = frame.groupby("stratum")["cluster"].nunique()
        totals = frame.groupby(["area", "stratum", "cluster"])["score"].sum()
        sums = pd.DataFrame({"first": totals, "second": totals**2}).groupby(["area", "stratum"]).sum().reset_index()
        count = sizes.reindex(sums["stratum"]).to_numpy()
        variance = np.bincount(
            sums["area"], (sums["second"] - sums["first"] ** 2 / count) * count / (count - 1), self.n_areas
        )
        return np.where(
            np.bincount(totals.index.get_level_values("area"), minlength=self.n_areas) > 1, variance, np.nan
        )

    def estimate(self, indicator: Indicator) -> tuple[Floats, Floats]:
        """The Hajek estimate and its standard error. A total is treated as its mean."""
        sizes = self.total_weights
        if indicator.combines == OTHER:
            return self._of_distribution(indicator, sizes)
        values = indicator.of_unit(self.y)
        mean = ratio(self._sum(self._weights * self._trials * values), sizes, np.nan)
        within = 0.0 if self.trials is None else ratio(values * (1 - values), sizes[self.areas] ** 2)
        return mean, np.sqrt(self._variance(np.nan_to_num(ratio(values - mean[self.areas], sizes[self.areas])), within))

    def _of_distribution(self, indicator: Indicator, sizes: Floats) -> tuple[Floats, Floats]:
        order = np.lexsort((self.y, self.areas))
        groups = [
            (self.areas[rows[0]], rows) for rows in np.split(order, np.flatnonzero(np.diff(self.areas[order])) + 1)
        ]
        estimate, influence = np.full(self.n_areas, np.nan), np.zeros(len(self.y))
        for area, rows in groups:
            y, shares = self.y[rows], self._weights[rows] / sizes[area]
            estimate[area] = indicator.of_area(y, None if self.weights is None else shares)
            if isinstance(indicator, Quantile):
                influence[rows] = (y <= estimate[area]) - shares @ (y <= estimate[area])
            elif isinstance(indicator, Gini):
                mean = shares @ y
                mean_distance = y * (2 * np.cumsum(shares) - 1) + mean - 2 * np.cumsum(shares * y)
                influence[rows] = ratio(mean_distance - estimate[area] * (mean + y), mean)
        se = np.sqrt(self._variance(influence / sizes[self.areas]))
        if isinstance(indicator, Quantile):
            # Woodruff: the interval for the share below the quantile, read back through the distribution.
            for area, rows in groups:
                shares = self._weights[rows] / sizes[area]
                ends = indicator.q + np.array([-1.96, 1.96]) * se[area]
                se[area] = np.ptp(np.interp(ends, np.cumsum(shares) - shares / 2, self.y[rows])) / 3.92
        return estimate, se if isinstance(indicator, Quantile | Gini) else np.full(self.n_areas, np.nan)

    def weighted_total(self) -> tuple[Floats, Floats]:
        return self._sum(self._weights * self.y), np.sqrt(self._design_variance_of_total())

    def _design_variance_of_total(self) -> Floats:
        if self.clusters is not None:
            return self._variance(self.y)
        rows = np.arange(len(self.y))
        return DirectSample(
            y=self.y,
            areas=self.areas,
            n_areas=self.n_areas,
            weights=self.weights,
            trials=None,
            strata=0 * rows,
            clusters=rows,
        )._variance(self.y)


def direct_estimates(
    response: Column,
    data: Data,
    area: str,
    survey_weights: Column | None = None,
    *,
    indicator: IndicatorArgument | Sequence[IndicatorArgument] = "mean",
    strata: str | None = None,
    cluster: str | None = None,
) -> pd.DataFrame:
    """Each sampled area's direct estimate, ready for `fay_herriot`.

    Parameters
    ----------
    response, data, area
        The outcome, the survey, and the column that names the areas.
    survey_weights, strata, cluster
        The design. Standard errors are those of `svyby` in R's survey package.
    indicator
        As in `small_area`.

    Examples
    --------
    >>> gs.direct_estimates("api00", gs.datasets.california_sample(), "county", "weight").columns.tolist()
    ['county', 'indicator', 'n', 'direct', 'direct_se', 'variance']
    """
    frame, indicators = as_frame(data), as_indicators(indicator)
    y, factor = numbers_of(response, frame, "response"), factor_of(column_of(frame, area), area)
    rows = ~np.isnan(y) & (factor.codes >= 0)
    if not rows.any() or np.isinf(y).any():
        raise InputError("The response has infinite values, or no row has both a response and an area.")
    if not rows.all():
        warn(f"Dropped {(~rows).sum()} of {len(rows)} rows with a missing response or area.", DroppedRowsWarning)
    factor = factor.take(rows)
    labels, positions = sorted_positions(factor.labels)
    weights = None if survey_weights is None else survey_weights_of(survey_weights, frame, rows)
    sample = DirectSample(
        y[rows], positions[factor.codes], len(labels), weights, None, *_design(frame, rows, strata, cluster)
    )
    tables = []
    for name, item in zip(indicator_names(indicators), indicators, strict=True):
        if item.combines == SUM and weights is None:
            raise InputError("A direct estimate of a total needs survey_weights.")
        estimate, se = sample.weighted_total() if item.combines == SUM else sample.estimate(item)
        columns = {
            "indicator": name,
            "n": sample.n.astype(np.int64),
            "direct": estimate,
            "direct_se": se,
            "variance": se**2,
        }
        if area in columns:
            raise InputError(f"The area column cannot be called {area!r}, which the result uses. Rename it.")
        tables.append(pd.DataFrame({area: labels, **columns}))
    return pd.concat(tables, ignore_index=True)


def _design(frame: pd.DataFrame, rows: Any, strata: str | None, cluster: str | None) -> tuple[Ints | None, Ints | None]:
    if strata is None and cluster is None:
        return None, None
    count = int(rows.sum())
    codes = []
    for name, otherwise in ((strata, np.zeros(count, dtype=np.int64)), (cluster, np.arange(count))):
        codes.append(otherwise if name is None else factor_of(column_of(frame, name), name).codes[rows])
        if (codes[-1] < 0).any():
            raise InputError(f"{name!r} is missing in {(codes[-1] < 0).sum()} row(s).")
    clusters = np.unique(codes[0] * (codes[1].max() + 1) + codes[1], return_inverse=True)[1]
    lonely = pd.Series(clusters).groupby(codes[0]).transform("nunique").to_numpy() < 2
    if lonely.any():
        names = "the sample" if strata is None else listing(column_of(frame, strata)[rows][lonely].unique())
        raise InputError(f"A variance needs two clusters in every stratum, and there is one in {names}. Merge strata.")
    return codes[0], clusters
