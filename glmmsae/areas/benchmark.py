"""Adjusts estimates so that they roll up to given figures. Each replicate goes through the same step.

With a an area's weight in its region (`Regions`), and T the region's total, an estimate θ becomes

    θ + r (T - Σ a θ),    where r = d / Σ a d.

The direction d is the predicted part of θ for "ratio". For "difference" it is what θ gains when every predicted unit
gains alike. Either way Σ a r = 1, so the total is met. Arrays have the targets on their last axis.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmsae.areas.derived import changed_replicates, derived
from glmmsae.areas.findings import Findings
from glmmsae.areas.regions import Regions
from glmmsae.areas.totals import ROUNDING, Totals, check_totals, read_totals
from glmmsae.errors import InputError, listing, require_choice
from glmmsae.indicators import SUM
from glmmsae.runtime.arrays import Floats, group_sums, ratio
from glmmsae.runtime.random_streams import stream
from glmmsae.uncertainty.replicates import Evidence, Level, own_variance
from glmmsae.uncertainty.request import Rows

_TOTALS_STREAM = 7  # the first key of the random numbers for published totals' errors
_MOST_ROUNDS = 100  # each round stops all areas that left their range, so a few are the rule
_ROUNDING_NEAR_ZERO = 1e-12  # for a total of zero, which has no relative error


@dataclass(frozen=True, kw_only=True)
class _Adjusted:
    estimate: Floats  # after the benchmark
    own: Floats | None  # its error variance, from which calibration starts


class _Adjustment:
    """Only the part that was predicted moves. An area that reaches the end of its range stays there, and the others
    make up for it."""

    def __init__(self, combine: Regions, evidence: Evidence, totals: Totals, method: str) -> None:
        self.combine = combine
        self.total_se = totals.se
        self.method = method
        self.chosen = combine.to_areas(totals.chosen)
        least, most = evidence.range.reachable
        self.least_predicted = least - _observed(evidence)
        self.most_predicted = most - _observed(evidence)
        self.movable = self.chosen & (self.most_predicted > self.least_predicted)

        rows = combine.rows
        predicted = np.ones(len(rows.areas)) if evidence.observed is None else _predicted_share(rows)
        self.equal_gain = np.concatenate(
            [predicted * combine.shares if kind == SUM else predicted for kind in rows.combines]
        )

    def __call__(self, source: Level | Evidence, totals: Floats) -> _Adjusted:
        """For the sample or for a level of replicates, each with its own `totals`."""
        observed = _observed(source)
        predicted = source.estimate - observed
        direction = self._direction(predicted)
        estimate = self._meeting(totals, predicted, observed, direction) + observed
        own = own_variance(source)
        return _Adjusted(
            estimate=np.where(self.chosen, estimate, source.estimate),
            own=None if own is None else self._variance(own, direction),
        )

    def _direction(self, predicted: Floats) -> Floats:
        """d, which is zero for a target that cannot move."""
        if self.method == "ratio":
            direction = np.maximum(predicted, 0)
        else:
            direction = np.broadcast_to(self.equal_gain, predicted.shape)
        return np.where(self.movable, direction, 0.0)

    def _meeting(self, totals: Floats, predicted: Floats, observed: Floats | float, direction: Floats) -> Floats:
        """The predicted parts that meet the totals within their ranges."""
        combine = self.combine
        for _ in range(_MOST_ROUNDS):
            gap = totals - combine(predicted + observed)
            predicted = predicted + direction * combine.to_areas(ratio(gap, combine(direction)))
            outside = (predicted < self.least_predicted) | (predicted > self.most_predicted)
            stopped = outside & (direction > 0)
            if not stopped.any():
                break
            predicted = np.where(stopped, np.clip(predicted, self.least_predicted, self.most_predicted), predicted)
            direction = np.where(stopped, 0.0, direction)
        return predicted

    def _variance(self, own: Floats, direction: Floats) -> Floats:
        """v (1 - r a)² + r² (Σ a² v over the region's other areas + se²), from the areas' variances v.

        An area's error e becomes e - r (Σ a e - the total's error), and these errors are taken as independent. A direct
        total's error is not, and is left to the replicates.
        """
        combine = self.combine
        response = direction * combine.to_areas(ratio(1.0, combine(direction)))
        of_gap = combine.to_areas(combine.variance(own) + self.total_se**2)
        from_others = np.maximum(of_gap - combine.weights**2 * own, 0)
        return own * (1 - response * combine.weights) ** 2 + response**2 * from_others


def _observed(source: Level | Evidence) -> Floats | float:
    return 0.0 if source.observed is None else source.observed


def _predicted_share(rows: Rows) -> Floats:
    """Of each area's population, where sampled units keep their values. With an exposure, all of it counts."""
    n_areas = len(rows.areas)
    sample = rows.sample
    if sample is None or rows.sizes is None or sample.exposure is not None:
        return np.ones(n_areas)
    members = sample.units if sample.members is None else sample.units * sample.members
    sampled = group_sums(sample.areas, members, n_areas)[:n_areas]
    return 1 - np.minimum(sampled, rows.sizes) / rows.sizes


def _replicates_totals(level: Level, totals: Totals, combine: Regions, generator: np.random.Generator) -> Floats:
    """The totals that each replicate would have been given, so that their error reaches the MSE.

    A published total is the replicate's truth plus a normal error. A direct one is the replicate's own direct estimate,
    whose error goes with that of the areas.
    """
    noise = generator.standard_normal((len(level.truth), len(totals.se)))
    published = combine(level.truth) + totals.se * noise
    if not totals.from_survey.any():
        return published
    if level.direct is None:
        raise InputError("This result's replicates lack their direct estimates. Run small_area again.")
    return np.where(totals.from_survey, combine.pooled_direct(level.direct), published)


def benchmark(findings: Findings, totals: Any, regions: Any, method: str, sizes: Any, se: Any) -> Findings:
    require_choice("method", method, ("ratio", "difference"))
    evidence = findings.evidence
    combine = Regions(findings.rows, regions, sizes)
    wanted = read_totals(combine, totals, se)
    check_totals(wanted, combine, evidence, method)
    adjust = _Adjustment(combine, evidence, wanted, method)

    def of_level(level: Level, depth: int) -> Level:
        generator = stream(findings.settings.seed, _TOTALS_STREAM, depth)
        moved = adjust(level, _replicates_totals(level, wanted, combine, generator))
        return replace(level, estimate=moved.estimate, own=moved.own, analytic=None, guard=None, direct_variance=None)

    adjusted = adjust(evidence, wanted.values)
    _require_met(wanted, combine, adjusted.estimate)
    evidence = replace(
        evidence,
        estimate=adjusted.estimate,
        own=adjusted.own,
        naive=None,
        taylor=None,
        guard=None,
        replicates=changed_replicates(findings, of_level),
    )
    benchmarked = derived(findings, findings.rows, evidence, _in_words(wanted, method, findings.rows))
    return replace(benchmarked, for_regions=findings.for_regions)


def _require_met(totals: Totals, combine: Regions, estimate: Floats) -> None:
    met = np.isclose(combine(estimate), totals.values, rtol=ROUNDING, atol=_ROUNDING_NEAR_ZERO)
    unmet = totals.chosen & ~met
    if unmet.any():
        names = listing(combine.labels_where(unmet))
        raise InputError(f"The total for {names} is outside the range that the observed units leave. Check the totals.")


def _in_words(totals: Totals, method: str, rows: Rows) -> str:
    if totals.from_survey.any():
        source = "the direct estimates"
    elif totals.se.any():
        source = "totals with the given standard errors"
    else:
        source = "totals taken as exact"
    words = f"benchmarked by {method} to {source}"
    if len(totals.names) < len(rows.indicators):
        words += f" ({', '.join(totals.names)})"
    return words
