"""Adjusts estimates so that they roll up to given figures. Each replicate goes through the same step."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from glmmsae.areas.findings import Findings
from glmmsae.areas.regions import Regions, changed_replicates, derived, if_present, numbers_by_label
from glmmsae.errors import DataWarning, InputError, listing, require_choice, warn
from glmmsae.indicators import OTHER, SUM
from glmmsae.runtime.arrays import Bools, Floats, ratio
from glmmsae.runtime.random_streams import stream
from glmmsae.uncertainty.replicates import Evidence, Level, own_variance

DIRECT = "direct"


def _by_indicator(given: Any, names: list[str], usable: list[str], argument: str) -> dict[str, Any]:
    if isinstance(given, Mapping) and given and set(given) <= set(names):
        return dict(given)
    if len(usable) == 1 or (isinstance(given, str) and given == DIRECT) or (argument == "se" and np.isscalar(given)):
        return dict.fromkeys(usable, given)
    raise InputError(f"With several indicators, {argument} must be a dict whose keys are among {listing(usable)}.")


class _Targets:
    """Arrays have an entry for each indicator and region."""

    def __init__(self, combine: Regions, totals: Any, se: Any) -> None:
        rows, labels = combine.rows, combine.labels
        usable = [name for name, kind in zip(rows.indicators, rows.combines, strict=True) if kind != OTHER]
        totals = _by_indicator(totals, rows.indicators, usable, "totals") if usable else dict.fromkeys(rows.indicators)
        if others := [name for name in totals if name not in usable]:
            raise InputError(f"A region's {others[0]} does not follow from its areas', so it cannot be benchmarked.")
        se = _by_indicator(se, list(totals), list(totals), "se")
        shape = len(rows.indicators), len(labels)
        values, errors, chosen, own = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, bool)
        for name, given in totals.items():
            j = rows.indicators.index(name)
            chosen[j], own[j] = True, isinstance(given, str) and given == DIRECT
            errors[j] = self._numbers(se.get(name, 0.0), combine, "se")
            if np.isscalar(given) and len(labels) > 1 and not own[j, 0]:
                raise InputError("With regions=, totals needs one value for each region.")
            values[j] = combine.direct()[0].reshape(shape)[j] if own[j, 0] else self._numbers(given, combine, "totals")
        if (own & (errors != 0)).any():
            raise InputError("The error of totals='direct' comes from the replicates. Leave se out.")
        if (absent := np.isnan(values).any(axis=0)).any():
            raise InputError(f"There is no direct estimate for {listing(labels[absent])}. Merge regions.")
        self.values, self.errors, self.chosen, self.own = values.ravel(), errors.ravel(), chosen.ravel(), own.ravel()
        self.names = list(totals)

    @staticmethod
    def _numbers(given: Any, combine: Regions, argument: str) -> Floats:
        if combine.times is not None and not np.isscalar(given):
            raise InputError("In a panel, benchmark to totals='direct', or choose one period's rows with areas=.")
        return numbers_by_label(given, combine.labels, argument)


class _Adjustment:
    """Only the part that was predicted moves. An area that reaches the end of its range stays there, and the others
    make up for it."""

    def __init__(self, combine: Regions, evidence: Evidence, chosen: Bools, by_ratio: bool) -> None:
        self.combine, self.chosen, self.by_ratio, limits = combine, chosen[combine.owners], by_ratio, evidence.range
        known = 0.0 if evidence.observed is None else evidence.observed
        self.low, self.high = (end - known for end in limits.attainable or (limits.low, limits.high))
        rows = combine.rows
        # A difference moves every predicted unit alike.
        unseen = (
            np.ones(len(rows.areas))
            if evidence.observed is None or rows.sample is None or rows.sizes is None
            else 1 - self._seen(rows) / rows.sizes
        )
        self.spread = np.concatenate([unseen * (combine.shares if kind == SUM else 1.0) for kind in rows.combines]) * (
            self.high > self.low
        )

    @staticmethod
    def _seen(rows: Any) -> Floats:
        sample = rows.sample
        mass = sample.units * (1.0 if sample.members is None else sample.members)
        return np.minimum(np.bincount(sample.areas, mass, len(rows.areas))[: len(rows.areas)], rows.sizes) * (
            sample.exposure is None
        )

    def __call__(self, source: Level | Evidence, target: Floats) -> tuple[Floats, Floats]:
        """The new estimates, and how much each moves with its region's target."""
        combine, known = self.combine, 0.0 if source.observed is None else source.observed
        part = source.estimate - known
        direction = (
            np.maximum(part, 0) * (self.high > self.low) if self.by_ratio else self.spread + 0 * part
        ) * self.chosen
        response = direction * ratio(1.0, combine(direction))[..., combine.owners]
        for _ in range(100):
            part = part + direction * ratio(target - combine(part + known), combine(direction))[..., combine.owners]
            outside = ((part < self.low) | (part > self.high)) & (direction > 0)
            if not outside.any():
                break
            part, direction = np.where(outside, np.clip(part, self.low, self.high), part), direction * ~outside
        return np.where(self.chosen, part + known, source.estimate), response

    def variance(self, own: Floats, response: Floats, errors: Floats) -> Floats:
        """The areas' errors less their share of the region's, plus the target's."""
        combine = self.combine
        others = np.maximum((combine.variance(own) + errors**2)[..., combine.owners] - combine.weights**2 * own, 0)
        return own * (1 - response * combine.weights) ** 2 + response**2 * others


def benchmark(findings: Findings, totals: Any, regions: Any, method: str, sizes: Any, se: Any) -> Findings:
    require_choice("method", method, ("ratio", "difference"))
    evidence, combine = findings.evidence, Regions(findings.rows, regions, sizes)
    targets = _Targets(combine, totals, se)
    adjust = _Adjustment(combine, evidence, targets.chosen, method == "ratio")
    _check(combine, evidence, targets, method)

    def moved(source: Level | Evidence, target: Floats) -> dict[str, Any]:
        estimate, response = adjust(source, target)
        return {
            "estimate": estimate,
            "own": if_present(lambda own: adjust.variance(own, response, targets.errors), own_variance(source)),
        }

    def change(level: Level, depth: int) -> Level:
        noise = stream(findings.settings.seed, 7, depth).standard_normal((len(level.truth), len(targets.errors)))
        target = combine(level.truth) + targets.errors * noise
        if targets.own.any():
            if level.direct is None:
                raise InputError("This result's replicates lack their direct estimates. Run small_area again.")
            target = np.where(targets.own, combine.pooled_direct(level.direct), target)
        return replace(level, **moved(level, target), analytic=None, guard=None, direct_variance=None)

    found = moved(evidence, targets.values)
    if (unmet := targets.chosen & ~np.isclose(combine(found["estimate"]), targets.values, 1e-9, 1e-12)).any():
        names = listing(combine.labels[np.flatnonzero(unmet) % len(combine.labels)].unique())
        raise InputError(f"The total for {names} is outside the range that the observed units leave. Check the totals.")
    evidence = replace(
        evidence, **found, naive=None, taylor=None, guard=None, replicates=changed_replicates(findings, change)
    )
    source = (
        "the direct estimates"
        if targets.own.any()
        else "totals " + ("with the given standard errors" if targets.errors.any() else "taken as exact")
    )
    which = f" ({', '.join(targets.names)})" * (len(targets.names) < len(findings.rows.indicators))
    return replace(
        derived(findings, findings.rows, evidence, f"benchmarked by {method} to {source}{which}"),
        for_regions=findings.for_regions,
    )


def _check(combine: Regions, evidence: Evidence, targets: _Targets, method: str) -> None:
    values, chosen, current = targets.values, targets.chosen, combine(evidence.estimate)
    outside = (values < combine(evidence.range.low)) | (values > combine(evidence.range.high))
    if (targets.errors < 0).any() or (outside & chosen).any():
        raise InputError(
            "A total lies outside the indicator's range, or se is negative. For a mean, give the region's mean, or use "
            "indicator='total'."
        )
    if method == "ratio" and not ((current > 0) & (values >= 0))[chosen].all():
        raise InputError("Ratio benchmarking needs positive estimates and totals. Use method='difference'.")
    if (found := evidence.replicates) is not None:
        expected = np.sqrt((combine(found.first.error) ** 2).mean(axis=0) + targets.errors**2)
        if (far := chosen & ~targets.own & (np.abs(values - current) > 4 * expected + 1e-9 * np.abs(current))).any():
            names = listing(combine.labels[np.flatnonzero(far) % len(combine.labels)].unique())
            warn(
                f"The published total for {names} is over four standard errors from the model's, so the MSEs are too "
                "small. Check it, or give se=.",
                DataWarning,
            )
