"""The parametric bootstrap's replicates, at one level or two (Erciulescu 2015, section 4.4)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from glmmsae.errors import InputError
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Bools, Floats
from glmmsae.runtime.random_streams import check_failures, stream
from glmmsae.uncertainty.protocol import Estimates, Predictions, Problem, Range, SampleSide
from glmmsae.uncertainty.runner import Block, Runner

INDEPENDENT, TELESCOPING = "independent", "telescoping"


@dataclass(frozen=True)
class Plan:
    """What a method needs to have been run."""

    replicates: bool = False
    terms: bool = False  # analytic terms, in the replicates too
    second: str | None = None
    second_size: int = 1

    def joined(self, other: "Plan") -> "Plan":
        """This plan's second level wins: any kind serves an interval."""
        return Plan(
            self.replicates or other.replicates,
            self.terms or other.terms,
            self.second or other.second,
            self.second_size,
        )


@dataclass(frozen=True)
class Level:
    estimate: Floats
    truth: Floats
    analytic: Floats | None = None
    guard: Floats | None = None
    own: Floats | None = None
    direct: Floats | None = None
    direct_variance: Floats | None = None
    observed: Floats | None = None

    @property
    def error(self) -> Floats:
        return self.estimate - self.truth


@dataclass(frozen=True)
class Replicates:
    """Row k of `second` was drawn from the fit to row k of `first`. Failed rows are left out of both."""

    first: Level
    second: Level | None
    kind: str | None
    second_size: int
    second_mean: Floats | None  # the squared error over all of a row's second-level samples, if there are several
    second_variance: Floats | None
    failed: int
    boundary: int


@dataclass(frozen=True)
class Evidence:
    """All that the MSEs and intervals are computed from."""

    estimate: Floats
    naive: Floats | None
    taylor: Floats | None
    range: Range
    replicates: Replicates | None
    guard: Floats | None = None
    own: Floats | None = None
    observed: Floats | None = None
    from_residuals: bool = False  # the replicates were drawn from the model's residuals

    @property
    def analytic(self) -> Floats | None:
        return self.naive if self.taylor is None else self.taylor


def mapped(function: Callable[..., Floats], *records: Any) -> Any:
    """A record like the first, whose arrays by target are the function of the records' own."""
    first = records[0]
    if isinstance(first, np.ndarray):
        return None if any(record is None for record in records) else function(*records)
    if isinstance(first, tuple) and all(isinstance(record, tuple) for record in records):
        return tuple(mapped(function, *parts) for parts in zip(*records, strict=True))
    if not is_dataclass(first) or isinstance(first, type) or any(record is None for record in records):
        return None if isinstance(first, tuple) or is_dataclass(first) else first
    parts = {
        field.name: mapped(function, *(getattr(record, field.name) for record in records)) for field in fields(first)
    }
    if isinstance(first, Replicates) and first.second is first.first:
        parts["second"] = parts["first"]
    return replace(first, **parts)


def own_variance(source: Level | Evidence) -> Floats | None:
    """The error variance given each area's own data, at the guarded area variance."""
    if source.own is not None or source.analytic is None:
        return source.own
    return source.analytic if source.guard is None else source.analytic + source.guard


@dataclass(frozen=True)
class _Fits(Estimates):
    side: SampleSide | None = None


def fits_in_memory(replicates: int, targets: int) -> bool:
    return replicates * targets <= limits.STORED_REPLICATE_VALUES


def usable_rows(predictions: list[Predictions], fits: list[Estimates]) -> Bools:
    usable = ~np.any([fit.failed for fit in fits], axis=0)
    for found in predictions:
        for values in (found.estimate, found.truth, found.analytic):
            if values is not None:
                usable = usable & np.isfinite(values).all(axis=1)
    return usable


def level_one(problem: Problem, seed: int, numbers: range) -> tuple[Any, Estimates]:
    """Samples from the fitted model, and the fits to them. Every bootstrap gets the same ones from a seed."""
    samples = problem.simulate(problem.fitted, [stream(seed, 1, k) for k in numbers])
    return samples, problem.estimate(samples)


def _bootstrap_task(job: tuple[Problem, tuple[Plan, int, int]], numbers: range) -> Block:
    problem, (plan, seed, count) = job
    samples, parents = level_one(problem, seed, numbers)
    predictions, fits = [problem.predict(samples, parents, plan.terms)], [parents]
    sides = [problem.sample_side(samples, plan.terms)]
    for t in range(plan.second_size if plan.second and not problem.at_floor else 0):
        # Telescoping: a second-level sample reuses the random numbers of the next first-level one (4.32).
        keys = [(1, (k + 1) % count) if plan.second == TELESCOPING else (2, k, t) for k in numbers]
        samples = problem.simulate(parents, [stream(seed, *key) for key in keys])
        fits.append(problem.estimate(samples))
        predictions.append(problem.predict(samples, fits[-1], plan.terms and t == 0))
        sides.append(problem.sample_side(samples, False) if t == 0 else None)
    return predictions, [
        _Fits(fit.values, fit.failed, fit.boundary, side=side) for fit, side in zip(fits, sides, strict=True)
    ]


def _kept(found: Predictions, fits: Estimates, keep: Bools) -> dict[str, Floats]:
    parts = {name: getattr(found, name) for name in ("estimate", "truth", "analytic", "guard", "own")}
    parts |= vars(side) if (side := getattr(fits, "side", None)) else {}
    return {name: part[keep] for name, part in parts.items() if part is not None}


def _level(blocks: list[dict[str, Floats]]) -> Level:
    return Level(**{name: np.concatenate([block.pop(name) for block in blocks]) for name in list(blocks[0])})


def start_bootstrap(runner: Runner, plan: Plan, observed: Any) -> Iterator[Block]:
    """The observed sample's predictions, then the replicates' blocks."""
    count, targets = runner.replicates, len(runner.problem.range.low)
    if not fits_in_memory(count, targets):
        raise InputError(
            f"{count:,} replicates of {targets:,} estimates are too many to keep; the limit on their product is "
            f"{limits.STORED_REPLICATE_VALUES:,}. Use fewer replicates, or mse='taylor' with interval='wald'."
        )
    setting = (plan, runner.seed, count)
    return runner.run(_bootstrap_task, setting, runner.blocks(range(count)), "bootstrap", observed)


def collect_replicates(blocks: Iterator[Block], plan: Plan) -> Replicates:
    levels: tuple[list[dict[str, Floats]], ...] = ([], [])
    means, variances, failed, boundary, n_fits = [], [], 0, 0, 0
    for predictions, fits in blocks:
        each = np.array([usable_rows([found], [fit]) for found, fit in zip(predictions, fits, strict=True)])
        keep = np.asarray(each[:2].all(axis=0))
        failed, n_fits = failed + int((~each).sum()), n_fits + each.size
        boundary += int((fits[0].boundary & keep).sum())
        for level, found, fit in zip(levels, predictions, fits, strict=False):
            level.append(_kept(found, fit, keep))
        if len(predictions) > 2:
            squares = np.ma.masked_array([found.error[keep] ** 2 for found in predictions[1:]])
            squares[~each[1:, keep]] = np.ma.masked
            means.append(squares.mean(axis=0).filled())
            variances.append(squares.var(axis=0, ddof=1).filled(0.0))
    check_failures(failed, n_fits)
    first = _level(levels[0])
    # When the original fit is at the variance floor, level two is taken to equal level one (section 3.3.1).
    second = None if plan.second is None else _level(levels[1]) if levels[1] else first
    several = [np.concatenate(parts) if parts else None for parts in (means, variances)]
    return Replicates(
        first=first,
        second=second,
        kind=plan.second,
        second_size=plan.second_size,
        second_mean=several[0],
        second_variance=several[1],
        failed=failed,
        boundary=boundary,
    )
