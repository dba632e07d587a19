"""Whether the direct estimates lie as near to the model's as they do in the replicates."""

import numpy as np
from scipy import special

from glmmsae.areas.findings import Findings
from glmmsae.errors import UncertaintyWarning, warn
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.uncertainty.replicates import Level

_FEWEST_AREAS = 5


def _gaps(findings: Findings, first: Level) -> dict[str, tuple[Floats, Floats, Floats]]:
    """By indicator: the usable columns, and their squared gaps in the sample and in the replicates."""
    rows, found = findings.rows, {}
    for j, name in enumerate(rows.indicators if first.direct is not None else ()):
        assert first.direct is not None
        own = np.arange(j * len(rows.areas), (j + 1) * len(rows.areas))
        gap, gaps = (
            (rows.direct[own] - findings.evidence.estimate[own]) ** 2,
            (first.direct[:, own] - first.estimate[:, own]) ** 2,
        )
        usable = np.isfinite(gap) & (np.median(gaps, axis=0) > 1e-20 * (first.estimate[:, own] ** 2).mean(axis=0))
        if usable.any():
            found[name] = own[usable], gap[usable], gaps[:, usable]
    return found


def brown_tests(findings: Findings, first: Level | None) -> dict[str, dict[str, float]]:
    """Brown and others' statistic is not a chi-square: the model's estimate is made from the direct one, whose
    variance is itself estimated. So the test takes the gaps' variances, and its distribution, from the replicates."""
    rows, tests = findings.rows, {}
    if findings.mse is not None:
        terms = ratio((rows.direct - findings.evidence.estimate) ** 2, rows.direct_se**2 + findings.mse.values)
        # A direct variance of zero is an artefact of a small sample, and would swamp the statistic.
        for name, own in zip(
            rows.indicators, np.where(rows.direct_se > 0, terms, np.nan).reshape(len(rows.indicators), -1), strict=True
        ):
            if count := np.isfinite(own).sum():
                tests[name] = {"statistic": np.nansum(own), "df": count, "p_value": np.nan}
    for name, (_, gap, gaps) in ({} if first is None else _gaps(findings, first)).items():
        total, count = gaps.sum(axis=0), len(gaps)
        statistic, statistics = (gap / total).sum() * count, (gaps / (total - gaps)).sum(axis=1) * (count - 1)
        beyond = (statistics >= statistic).sum()
        p_value = (beyond + 1) / (count + 1)
        if not beyond:  # past the replicates, a chi-square with their mean and variance
            scale = statistics.var() / (2 * statistics.mean())
            p_value = min(p_value, special.chdtrc(statistics.mean() / scale, statistic / scale))
        if name in tests:
            tests[name]["p_value"] = p_value
    return tests


def mse_checks(findings: Findings, first: Level) -> dict[str, dict[str, float]]:
    """A squared gap less the direct estimate's variance is the MSE, up to the covariance of the two estimates. The
    replicates give what that difference should be, and its standard error."""
    checks: dict[str, dict[str, float]] = {}
    if first.direct_variance is None or findings.mse is None:
        return checks
    for name, (own, gap, gaps) in _gaps(findings, first).items():
        excess, excesses, stated = (
            gap - findings.rows.direct_se[own] ** 2,
            gaps - first.direct_variance[:, own],
            findings.mse.values[own],
        )
        usable = np.isfinite(excess) & (excesses.std(axis=0) > 0) & (stated > 0)
        if usable.sum() >= _FEWEST_AREAS:
            excess, excesses, stated = excess[usable], excesses[:, usable], stated[usable]
            weights = 1 / excesses.std(axis=0)
            relative = (np.vstack([excess, excesses]) - excesses.mean(axis=0)) @ weights / (stated @ weights)
            mean, error = stated.mean(), relative[1:].std(ddof=1)
            checks[name] = {
                "areas": len(stated),
                "stated": mean,
                "design_based": mean * (1 + relative[0]),
                "se": mean * error,
                "p_value": max(special.ndtr(-relative[0] / error), (relative[1:] >= relative[0]).mean()),
            }
    return checks


def warn_of_misfit(findings: Findings) -> None:
    if (found := findings.evidence.replicates) is not None:
        checks = mse_checks(findings, found.first)
        for name, check in checks.items():
            if check["p_value"] < 0.001 / len(checks) and check["design_based"] > 1.5 * check["stated"]:
                warn(
                    f"The direct estimates put the average MSE of the {name} at {check['design_based']:.3g} (standard "
                    f"error {check['se']:.2g}), where the model says {check['stated']:.3g}. The model may lack a "
                    "covariate, or the survey's clusters or weights: see diagnostics().",
                    UncertaintyWarning,
                )
