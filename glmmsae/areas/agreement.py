"""Whether the direct estimates lie as near to the model's as they do in the replicates.

An area's gap is its direct estimate less the model's. Each indicator is tested by itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmmsae.areas.findings import Findings
from glmmsae.errors import UncertaintyWarning, warn
from glmmsae.runtime.arrays import Floats, Ints, ratio
from glmmsae.uncertainty.replicates import Level

_FEWEST_AREAS = 5  # for an average MSE to say anything
_ROUNDING = 1e-20  # of a squared gap over the squared estimate: a fully observed area has no more than this
# A warning needs a misfit that is both certain and large, since no model is exactly right.
_WARNING_P_VALUE = 0.001  # shared among the indicators
_WARNING_RATIO = 1.5  # of the design-based MSE to the stated one


@dataclass(frozen=True, kw_only=True)
class _SquaredGaps:
    """For one indicator, in the areas that have a gap."""

    indicator: str  # its name
    targets: Ints  # the areas' rows in the table
    in_sample: Floats  # per area
    in_replicates: Floats  # replicates by areas


def _squared_gaps(findings: Findings, first: Level) -> Iterator[_SquaredGaps]:
    if first.direct is None:
        return
    for name, targets in findings.targets_by_indicator().items():
        estimates = first.estimate[:, targets]
        in_sample = (findings.rows.direct[targets] - findings.evidence.estimate[targets]) ** 2
        in_replicates = (first.direct[:, targets] - estimates) ** 2
        varies = np.median(in_replicates, axis=0) > _ROUNDING * (estimates**2).mean(axis=0)
        usable = np.isfinite(in_sample) & varies
        if usable.any():
            yield _SquaredGaps(
                indicator=name,
                targets=targets[usable],
                in_sample=in_sample[usable],
                in_replicates=in_replicates[:, usable],
            )


def brown_tests(findings: Findings, first: Level | None) -> dict[str, dict[str, float]]:
    """Brown and others' statistic, Σ gap² / (direct variance + MSE), for each indicator.

    It is not a chi-square: the model's estimate is made from the direct one, whose variance is itself estimated. So
    the p-value takes the gaps' variances, and its distribution, from the replicates.
    """
    if findings.mse is None:
        return {}
    rows = findings.rows
    terms = ratio((rows.direct - findings.evidence.estimate) ** 2, rows.direct_se**2 + findings.mse.values)
    # A direct variance of zero is an artefact of a small sample, and would swamp the statistic.
    terms = np.where(rows.direct_se > 0, terms, np.nan)
    p_values = {}
    if first is not None:
        p_values = {gaps.indicator: _p_value_of_gaps(gaps) for gaps in _squared_gaps(findings, first)}
    tests = {}
    for name, targets in findings.targets_by_indicator().items():
        count = np.isfinite(terms[targets]).sum()
        if count:
            tests[name] = {"statistic": np.nansum(terms[targets]), "df": count, "p_value": p_values.get(name, np.nan)}
    return tests


def _p_value_of_gaps(gaps: _SquaredGaps) -> float:
    """Of Σ gap² / (the area's mean gap² in the replicates), by its rank among the replicates' own.

    A replicate is left out of its own mean, as the sample is. Past all replicates, the tail is that of c χ²(ν) with
    their mean c ν and variance 2 c² ν.
    """
    count = len(gaps.in_replicates)
    total = gaps.in_replicates.sum(axis=0)
    statistic = (gaps.in_sample / total).sum() * count
    replicated = (gaps.in_replicates / (total - gaps.in_replicates)).sum(axis=1) * (count - 1)
    beyond = (replicated >= statistic).sum()
    by_rank = (beyond + 1) / (count + 1)
    if beyond:
        return by_rank
    scale = replicated.var() / (2 * replicated.mean())
    freedom = replicated.mean() / scale
    return min(by_rank, special.chdtrc(freedom, statistic / scale))


def mse_checks(findings: Findings, first: Level) -> dict[str, dict[str, float]]:
    """For each indicator, the average stated MSE beside an estimate of it from the direct estimates.

    An area's excess is its squared gap less the direct estimate's variance. Its mean is the MSE, less twice the
    covariance of the two estimates' errors.
    """
    checks: dict[str, dict[str, float]] = {}
    if first.direct_variance is None or findings.mse is None:
        return checks
    for gaps in _squared_gaps(findings, first):
        excess = gaps.in_sample - findings.rows.direct_se[gaps.targets] ** 2
        replicated = gaps.in_replicates - first.direct_variance[:, gaps.targets]
        stated = findings.mse.values[gaps.targets]
        usable = np.isfinite(excess) & (replicated.std(axis=0) > 0) & (stated > 0)
        if usable.sum() >= _FEWEST_AREAS:
            checks[gaps.indicator] = _mse_check(excess[usable], replicated[:, usable], stated[usable])
    return checks


def _mse_check(excess: Floats, replicated: Floats, stated: Floats) -> dict[str, float]:
    """The MSEs are too small by the share Σ w (excess - its mean in the replicates) / Σ w MSE.

    The replicates' mean allows for the covariance, and w is one over their standard deviation. Their own shares give
    the standard error. The p-value is the larger of the normal one and theirs, since squares are skewed.
    """
    weights = 1 / replicated.std(axis=0)
    expected = replicated.mean(axis=0)
    shortfall = (excess - expected) @ weights / (stated @ weights)
    replicated_shortfalls = (replicated - expected) @ weights / (stated @ weights)
    se = replicated_shortfalls.std(ddof=1)
    average = stated.mean()
    return {
        "areas": len(stated),
        "stated": average,
        "design_based": average * (1 + shortfall),
        "se": average * se,
        "p_value": max(special.ndtr(-shortfall / se), (replicated_shortfalls >= shortfall).mean()),
    }


def warn_of_misfit(findings: Findings) -> None:
    replicates = findings.evidence.replicates
    if replicates is None:
        return
    checks = mse_checks(findings, replicates.first)
    for name, check in checks.items():
        certain = check["p_value"] < _WARNING_P_VALUE / len(checks)
        large = check["design_based"] > _WARNING_RATIO * check["stated"]
        if certain and large:
            warn(
                f"The direct estimates put the average MSE of the {name} at {check['design_based']:.3g} (standard "
                f"error {check['se']:.2g}), where the model says {check['stated']:.3g}. The model may lack a "
                "covariate, or the survey's clusters or weights: see diagnostics().",
                UncertaintyWarning,
            )
