"""Estimates for groups of areas. Each replicate goes through the same step."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from glmmsae.areas.findings import Findings
from glmmsae.areas.regions import Regions, changed_replicates, derived, if_present
from glmmsae.errors import InputError
from glmmsae.indicators import OTHER
from glmmsae.runtime.arrays import Floats, Ints, group_sums, ratio
from glmmsae.uncertainty.protocol import Range
from glmmsae.uncertainty.replicates import Evidence, Level, mapped, own_variance
from glmmsae.uncertainty.request import Rows


def roll_up(findings: Findings, regions: Any, sizes: Any) -> Findings:
    old, evidence = findings.rows, findings.evidence
    others = [name for name, kind in zip(old.indicators, old.combines, strict=True) if kind == OTHER]
    if others and (findings.for_regions is None or sizes is not None):
        raise InputError(
            f"A region's {others[0]} does not follow from its areas', and is computed from the census itself. That "
            "needs a unit-level result that has not been stored, and no sizes=. Run small_area again, or leave it out."
        )
    combine = Regions(old, regions, sizes)
    direct, variance, sample = combine.direct()
    rows = Rows(
        areas=combine.labels,
        times=combine.times,
        indicators=old.indicators,
        combines=old.combines,
        n=group_sums(combine.codes, old.n),
        sizes=group_sums(combine.codes, combine.sizes),
        direct=direct,
        direct_se=np.sqrt(variance),
        covariates=old.covariates,
        exposure=if_present(lambda _: group_sums(combine.codes, combine.exposure), old.exposure),
        sample=sample,
        definitions=old.definitions,
        direct_factors=if_present(
            lambda factors: combine(factors.ravel()).reshape(len(factors), -1), old.direct_factors
        ),
    )

    def change(level: Level, _: int) -> Level:
        return Level(
            combine(level.estimate),
            combine(level.truth),
            own=if_present(combine.variance, own_variance(level)),
            direct=if_present(combine.pooled_direct, level.direct),
            observed=if_present(combine, level.observed),
        )

    limits = evidence.range
    grain = ratio(combine(limits.grain), np.bincount(combine.owners))
    attainable = limits.attainable and (combine(limits.attainable[0]), combine(limits.attainable[1]))
    evidence = Evidence(
        estimate=combine(evidence.estimate),
        naive=None,
        taylor=None,
        range=Range(combine(limits.low), combine(limits.high), grain, attainable),
        replicates=changed_replicates(findings, change),
        own=if_present(combine.variance, own_variance(evidence)),
        observed=if_present(combine, evidence.observed),
        from_residuals=evidence.from_residuals,
    )
    if findings.for_regions is not None:
        whole = findings.for_regions(combine.codes, combine.labels.tolist())
        chosen = np.repeat([kind == OTHER for kind in old.combines], len(combine.labels))
        evidence = mapped(partial(_either, chosen), evidence, _with_own_variances(whole.evidence))
        rows = replace(rows, direct=np.where(chosen, whole.rows.direct, direct))
    found = derived(findings, rows, evidence, f"rolled up to {combine.labels.nunique()} region(s)")
    return replace(found, for_regions=findings.for_regions and partial(_nested, findings, combine.codes))


def _with_own_variances(evidence: Evidence) -> Evidence:
    found = evidence.replicates
    if found is not None:
        first, second = (level and replace(level, own=own_variance(level)) for level in (found.first, found.second))
        found = replace(found, first=first or found.first, second=second)
    return replace(evidence, own=own_variance(evidence), replicates=found)


def _either(chosen: Floats, combined: Floats, whole: Floats) -> Floats:
    rows = slice(min(len(combined), len(whole)) if combined.ndim > 1 else None)
    return np.where(chosen, whole[rows], combined[rows])


def _nested(findings: Findings, codes: Ints, regions: Ints, labels: list[Any]) -> Findings:
    assert findings.for_regions is not None
    return findings.for_regions(regions[codes], labels)
