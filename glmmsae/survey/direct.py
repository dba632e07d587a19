"""`direct_estimates`: each area's estimate from its own sample alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmsae.arguments import Column, Data
from glmmsae.errors import DroppedRowsWarning, InputError, warn
from glmmsae.formula.values import Factor, factor_of, numbers_of
from glmmsae.indicators import (
    AVERAGE,
    RATE,
    SUM,
    Indicator,
    IndicatorArgument,
    Mean,
    Quantile,
    as_indicators,
    indicator_names,
    line_columns,
)
from glmmsae.io.frames import as_frame, column_of
from glmmsae.io.labels import label_index, sorted_positions, warn_of_twins
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.survey.design import SurveyDesign, read_sampling, require_design
from glmmsae.survey.direct_sample import DirectSample
from glmmsae.survey.smoothing import Smoothed, smooth_mean, smooth_other


def direct_estimates(
    response: Column,
    data: Data,
    area: str,
    survey_weights: Column | None = None,
    *,
    indicator: IndicatorArgument | Sequence[IndicatorArgument] = "mean",
    strata: str | None = None,
    cluster: str | None = None,
    design: SurveyDesign | None = None,
    smooth: bool = False,
) -> pd.DataFrame:
    """Each sampled area's direct estimate, ready for `fay_herriot`.

    Under a design, standard errors are those of `svyby` in R's survey package, but are missing for an area with one
    cluster. Rows with a missing response stay in the design, so a subgroup keeps all of its clusters.

    Parameters
    ----------
    response, data, area
        The outcome, the survey, and the column that names the areas.
    design
        How the sample was drawn. Without one, each area has a simple random sample.
    survey_weights, strata, cluster
        The parts of a design, given one by one.
    indicator
        As in `small_area`.
    smooth
        Pools the design effect over the areas. Every area then has a usable `variance` and an `effective_n`, and
        its own variance is kept as `raw_variance`.

    Examples
    --------
    >>> gs.direct_estimates("api00", gs.datasets.california_sample(), "county", "weight").columns.tolist()
    ['county', 'indicator', 'n', 'direct', 'direct_se', 'variance']
    """
    frame = as_frame(data)
    indicators = as_indicators(indicator)
    design = require_design(design)
    if smooth not in (True, False):
        raise InputError(f"smooth must be True or False; got {smooth!r}.")
    if any(part is not None for part in (survey_weights, strata, cluster)):
        if design is not None:
            raise InputError("Give the design either as design=, or as survey_weights, strata and cluster.")
        design = SurveyDesign(weights=survey_weights, strata=strata, cluster=cluster)

    y = numbers_of(response, frame, "response")
    areas = factor_of(column_of(frame, area), area)
    rows = _complete_rows(y, areas)
    sampling = None
    if design is not None:
        argument = "The design's weights" if survey_weights is None else "survey_weights"
        sampling = read_sampling(design, frame, rows, argument=argument)
        if sampling.weights is not None:
            weighted = sampling.weights > 0
            rows = rows[weighted]
            sampling = sampling.take(weighted)
    areas = areas.take(rows)
    warn_of_twins(areas.labels, area)
    labels, positions = sorted_positions(areas.labels)
    sample = DirectSample(
        y=y[rows],
        areas=positions[areas.codes],
        n_areas=len(labels),
        units=np.ones(len(rows)),
        sampling=sampling,
        columns={name: read_lines(name, frame.iloc[rows], "the data") for name in line_columns(indicators)},
    )

    tables = []
    for name, item in zip(indicator_names(indicators), indicators, strict=True):
        columns = {"indicator": name, "n": sample.n.astype(np.int64), **_columns(sample, item, smooth)}
        if area in columns:
            raise InputError(f"The area column cannot be called {area!r}, which the result uses. Rename it.")
        tables.append(pd.DataFrame({area: label_index(labels), **columns}))
    return pd.concat(tables, ignore_index=True)


def _complete_rows(y: Floats, areas: Factor) -> Ints:
    rows = np.flatnonzero(~np.isnan(y) & (areas.codes >= 0))
    if not len(rows) or np.isinf(y).any():
        raise InputError("The response has infinite values, or no row has both a response and an area.")
    if len(rows) < len(y):
        warn(f"Dropped {len(y) - len(rows)} of {len(y)} rows with a missing response or area.", DroppedRowsWarning)
    return rows


def read_lines(name: str, frame: pd.DataFrame, where: str) -> Floats:
    """Each row's poverty line. `where` names the frame in a message."""
    lines = numbers_of(name, frame, "The poverty line", where)
    if not ((lines > 0) & (lines < np.inf)).all():
        raise InputError(f"The poverty line {name!r} must be positive, and not missing, in every row of {where}.")
    return lines


def _columns(sample: DirectSample, indicator: Indicator, smooth: bool) -> dict[str, Floats]:
    if indicator.combines == RATE:
        raise InputError("A rate needs a count model's exposure. Use small_area, or divide two totals.")
    if indicator.combines == SUM:
        if sample.sampling is None or sample.sampling.weights is None:
            raise InputError("A direct estimate of a total needs survey_weights.")
        estimate, variance = sample.weighted_total()
    else:
        estimate, variance = sample.estimate(indicator)
    if not smooth:
        return {"direct": estimate, "direct_se": np.sqrt(variance), "variance": variance}
    smoothed = _smoothed(sample, indicator, estimate, variance)
    return {
        "direct": estimate,
        "direct_se": np.sqrt(smoothed.variance),
        "variance": smoothed.variance,
        "effective_n": smoothed.effective_n,
        "raw_variance": variance,
    }


def _smoothed(sample: DirectSample, indicator: Indicator, estimate: Floats, variance: Floats) -> Smoothed:
    """A mean is smoothed by itself. Any other indicator's variance is a pooled multiple of a pattern:

    - a quantile's follows the mean's variance;
    - a total's grows with the area, as size² / effective size;
    - a measure of inequality is free of the response's level, and follows 1 / effective size.
    """
    if indicator.combines == AVERAGE:
        return smooth_mean(sample, indicator.of_unit(sample.y, sample.columns), estimate)
    mean, _ = sample.estimate(Mean())
    pattern = smooth_mean(sample, sample.y, mean)
    if indicator.combines == SUM:
        pattern = replace(pattern, variance=sample.sizes**2 / pattern.effective_n)
    elif not isinstance(indicator, Quantile):
        pattern = replace(pattern, variance=1 / pattern.effective_n)
    return smooth_other(sample, variance, pattern)
