"""Estimates for groups of areas. Each replicate goes through the same step."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glmmsae.areas.derived import changed_replicates, derived, if_present
from glmmsae.areas.findings import Findings
from glmmsae.areas.regions import Regions
from glmmsae.errors import InputError
from glmmsae.indicators import OTHER
from glmmsae.runtime.arrays import Bools, Floats, Ints, group_sums, ratio
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.replicates import Evidence, Level, mapped, own_variance
from glmmsae.uncertainty.request import Rows


def roll_up(findings: Findings, regions: Any, sizes: Any) -> Findings:
    """Means, totals and rates are combined from the areas'. Other indicators are predicted again, for the regions."""
    old = findings.rows
    others = [name for name, kind in zip(old.indicators, old.combines, strict=True) if kind == OTHER]
    if others and (findings.for_regions is None or sizes is not None):
        raise InputError(
            f"A region's {others[0]} does not follow from its areas', and is computed from the census itself. That "
            "needs a unit-level result that has not been stored, and no sizes=. Run small_area again, or leave it out."
        )
    combine = Regions(old, regions, sizes)
    rows = _regional_rows(combine)
    evidence = _regional_evidence(findings, combine)
    for_regions = None
    if findings.for_regions is not None:
        from_census = findings.for_regions(combine.codes, combine.labels.tolist())
        follows = combine.follows_from_areas
        evidence = mapped(partial(_either, follows), evidence, _with_own_variances(from_census.evidence))
        rows = replace(rows, direct=np.where(follows, rows.direct, from_census.rows.direct))
        for_regions = partial(_nested, findings, combine.codes)
    rolled_up = derived(findings, rows, evidence, f"rolled up to {combine.labels.nunique()} region(s)")
    return replace(rolled_up, for_regions=for_regions)


def _regional_rows(combine: Regions) -> Rows:
    old = combine.rows
    direct = combine.direct()
    direct_factors = None
    if old.direct_factors is not None:
        direct_factors = combine(old.direct_factors.ravel()).reshape(len(old.indicators), len(combine.labels))
    return Rows(
        areas=combine.labels,
        times=combine.times,
        indicators=old.indicators,
        combines=old.combines,
        n=group_sums(combine.codes, old.n),
        sizes=group_sums(combine.codes, combine.sizes),
        direct=direct.estimate,
        direct_se=np.sqrt(direct.variance),
        covariates=old.covariates,
        exposure=None if old.exposure is None else group_sums(combine.codes, combine.exposure),
        sample=direct.sample,
        definitions=old.definitions,
        direct_factors=direct_factors,
    )


def _regional_evidence(findings: Findings, combine: Regions) -> Evidence:
    def of_level(level: Level, depth: int) -> Level:
        return Level(
            estimate=combine(level.estimate),
            truth=combine(level.truth),
            own=if_present(combine.variance, own_variance(level)),
            direct=if_present(combine.pooled_direct, level.direct),
            observed=if_present(combine, level.observed),
        )

    evidence = findings.evidence
    return Evidence(
        estimate=combine(evidence.estimate),
        naive=None,
        taylor=None,
        range=_regional_range(evidence.range, combine),
        replicates=changed_replicates(findings, of_level),
        own=if_present(combine.variance, own_variance(evidence)),
        observed=if_present(combine, evidence.observed),
        from_residuals=evidence.from_residuals,
    )


def _regional_range(limits: Range, combine: Regions) -> Range:
    """One more count in an area moves its region by a times the area's grain. The region's grain is the mean move."""
    attainable = None
    if limits.attainable is not None:
        least, most = limits.attainable
        attainable = (combine(least), combine(most))
    return Range(
        low=combine(limits.low),
        high=combine(limits.high),
        grain=ratio(combine(limits.grain), np.bincount(combine.owners)),
        attainable=attainable,
    )


def _with_own_variances(evidence: Evidence) -> Evidence:
    """With `own` filled in, as it is in combined evidence, so that the two can be merged field by field."""
    replicates = evidence.replicates
    if replicates is not None:
        first = replace(replicates.first, own=own_variance(replicates.first))
        second = replicates.second and replace(replicates.second, own=own_variance(replicates.second))
        replicates = replace(replicates, first=first, second=second)
    return replace(evidence, own=own_variance(evidence), replicates=replicates)


def _either(follows: Bools, combined: Floats, from_census: Floats) -> Floats:
    """For each regional target, the one of the two that applies. Each may have lost its own failed replicates."""
    if combined.ndim > 1:
        count = min(len(combined), len(from_census))
        combined = combined[:count]
        from_census = from_census[:count]
    return np.where(follows, combined, from_census)


def _nested(findings: Findings, region_of_area: Ints, group_of_region: Ints, labels: list[Any]) -> Findings:
    """Groups of regions are predicted as groups of the original areas."""
    assert findings.for_regions is not None
    return findings.for_regions(group_of_region[region_of_area], labels)
