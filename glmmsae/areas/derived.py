"""What roll-ups, benchmarks and changes share: a result that is made from another's replicates."""

from collections.abc import Callable
from dataclasses import replace

from glmmsae import interval, mse
from glmmsae.areas.findings import Findings, Settings
from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Floats
from glmmsae.uncertainty.intervals import Interval
from glmmsae.uncertainty.method import Method
from glmmsae.uncertainty.replicates import TELESCOPING, Evidence, Level, Replicates, own_variance
from glmmsae.uncertainty.request import Rows


def if_present(function: Callable[[Floats], Floats], values: Floats | None) -> Floats | None:
    return None if values is None else function(values)


def changed_replicates(findings: Findings, change: Callable[[Level, int], Level]) -> Replicates | None:
    """The replicates after `change(level, depth)`, where the depth is 0 for level one and 1 for level two.

    Analytic MSEs know nothing of the covariance between areas, so the replicates give the new ones. Of several
    second-level samples only the first was kept whole, so only it can be changed.
    """
    replicates = findings.evidence.replicates
    if replicates is None:
        if findings.settings.mse is not None:
            raise InputError(
                "These MSEs come from bootstrap replicates, and this result has none. Run small_area with "
                "mse='bootstrap'."
            )
        return None
    first = change(replicates.first, 0)
    if replicates.second is None:
        second = None
    elif replicates.second is replicates.first:
        second = first
    else:
        second = change(replicates.second, 1)
    return replace(replicates, first=first, second=second, second_size=1, second_mean=None, second_variance=None)


def derived(findings: Findings, rows: Rows, evidence: Evidence, step: str) -> Findings:
    """The result for new rows and evidence. `step` says in words what was done.

    A result with default methods keeps them. Named ones give way to the plain bootstrap and percentile.
    """
    settings = findings.settings
    method = _derived_mse(settings, evidence)
    return Findings(
        model=findings.model,
        rows=rows,
        evidence=evidence,
        settings=replace(
            settings, mse=method, interval=_derived_interval(settings, evidence), steps=(*settings.steps, step)
        ),
        mse=None if method is None else method.from_evidence(evidence),
    )


def _can_calibrate(evidence: Evidence) -> bool:
    if evidence.replicates is None:
        return False
    return own_variance(evidence) is not None and own_variance(evidence.replicates.first) is not None


def _derived_interval(settings: Settings, evidence: Evidence) -> Interval | None:
    if isinstance(settings.interval, interval.Wald | None):
        return settings.interval
    if isinstance(settings.interval, interval.Calibrated) and _can_calibrate(evidence):
        return settings.interval
    return interval.Percentile()


def _derived_mse(settings: Settings, evidence: Evidence) -> Method | None:
    if settings.mse is None:
        return None
    if _can_calibrate(evidence):
        if evidence.from_residuals:
            return mse.ResidualBootstrap()
        taylor_by_default = isinstance(settings.mse, mse.Taylor) and isinstance(settings.interval, interval.Calibrated)
        if taylor_by_default or isinstance(settings.mse, mse.Calibrated):
            return mse.Calibrated()
    replicates = evidence.replicates
    if replicates is None or replicates.second is None:
        return mse.Bootstrap()
    return mse.Telescoping() if replicates.kind == TELESCOPING else mse.FastDouble()
