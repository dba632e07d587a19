"""Reads and checks the figures that a benchmark must meet."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmsae.areas.by_label import numbers_by_label
from glmmsae.areas.regions import Regions
from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.indicators import OTHER
from glmmsae.runtime.arrays import Bools, Floats
from glmmsae.uncertainty.replicates import Evidence

DIRECT = "direct"  # as `totals`, it stands for the survey's own regional estimates
ROUNDING = 1e-9  # relative: figures that differ by less are the same

_IMPLAUSIBLE = 4  # standard errors: chance alone hardly ever does it, even among many regions


@dataclass(frozen=True, kw_only=True)
class Totals:
    """Arrays have an entry for each indicator and region."""

    names: list[str]  # the indicators that are benchmarked
    chosen: Bools  # the entry belongs to one of those
    values: Floats  # zero where not chosen
    se: Floats  # of a published value, which is independent of the sample
    from_survey: Bools  # the value is the region's direct estimate


def read_totals(combine: Regions, totals: Any, se: Any) -> Totals:
    indicators = combine.rows.indicators
    totals = _totals_by_indicator(combine, totals)
    names = list(totals)
    se = _by_indicator(se, names, names, "se", one_for_all=np.isscalar(se))

    shape = (len(indicators), len(combine.labels))
    values = np.zeros(shape)
    errors = np.zeros(shape)
    chosen = np.zeros(shape, dtype=bool)
    from_survey = np.zeros(shape, dtype=bool)
    for name, given in totals.items():
        j = indicators.index(name)
        chosen[j] = True
        errors[j] = _by_region(se.get(name, 0.0), combine, "se")
        if _is_direct(given):
            from_survey[j] = True
            values[j] = combine.direct().estimate.reshape(shape)[j]
        elif np.isscalar(given) and len(combine.labels) > 1:
            raise InputError("With regions=, totals needs one value for each region.")
        else:
            values[j] = _by_region(given, combine, "totals")

    if (from_survey & (errors != 0)).any():
        raise InputError("The error of totals='direct' comes from the replicates. Leave se out.")
    absent = np.isnan(values).any(axis=0)
    if absent.any():
        raise InputError(f"There is no direct estimate for {listing(combine.labels[absent])}. Merge regions.")
    return Totals(
        names=names, chosen=chosen.ravel(), values=values.ravel(), se=errors.ravel(), from_survey=from_survey.ravel()
    )


def _is_direct(given: Any) -> bool:
    return isinstance(given, str) and given == DIRECT


def _totals_by_indicator(combine: Regions, totals: Any) -> dict[str, Any]:
    rows = combine.rows
    usable = [name for name, kind in zip(rows.indicators, rows.combines, strict=True) if kind != OTHER]
    by_name = _by_indicator(totals, rows.indicators, usable, "totals") if usable else dict.fromkeys(rows.indicators)
    for name in by_name:
        if name not in usable:
            raise InputError(f"A region's {name} does not follow from its areas', so it cannot be benchmarked.")
    return by_name


def _by_indicator(
    given: Any, names: list[str], usable: list[str], argument: str, one_for_all: bool = False
) -> dict[str, Any]:
    """`given` is a dict by indicator, or else what every usable indicator gets, where that makes sense."""
    if isinstance(given, Mapping) and given and set(given) <= set(names):
        return dict(given)
    if len(usable) == 1 or one_for_all or _is_direct(given):
        return dict.fromkeys(usable, given)
    raise InputError(f"With several indicators, {argument} must be a dict whose keys are among {listing(usable)}.")


def _by_region(given: Any, combine: Regions, argument: str) -> Floats:
    if combine.times is not None and not np.isscalar(given):
        raise InputError("In a panel, benchmark to totals='direct', or choose one period's rows with areas=.")
    return numbers_by_label(given, combine.labels, argument)


def check_totals(totals: Totals, combine: Regions, evidence: Evidence, method: str) -> None:
    """Refuses totals that cannot be met, and warns of those that the model finds implausible."""
    outside = (totals.values < combine(evidence.range.low)) | (totals.values > combine(evidence.range.high))
    if (totals.se < 0).any() or outside[totals.chosen].any():
        raise InputError(
            "A total lies outside the indicator's range, or se is negative. For a mean, give the region's mean, or use "
            "indicator='total'."
        )
    current = combine(evidence.estimate)
    positive = (current > 0) & (totals.values >= 0)
    if method == "ratio" and not positive[totals.chosen].all():
        raise InputError("Ratio benchmarking needs positive estimates and totals. Use method='difference'.")
    if evidence.replicates is None:
        return
    regional_mse = (combine(evidence.replicates.first.error) ** 2).mean(axis=0)
    plausible_gap = _IMPLAUSIBLE * np.sqrt(regional_mse + totals.se**2) + ROUNDING * np.abs(current)
    far = totals.chosen & ~totals.from_survey & (np.abs(totals.values - current) > plausible_gap)
    if far.any():
        warn(
            f"The published total for {listing(combine.labels_where(far))} is over four standard errors from the "
            "model's, so the MSEs are too small. Check it, or give se=.",
            DataWarning,
        )
