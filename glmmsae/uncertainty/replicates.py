"""The parametric bootstrap's replicates, at one level or two (Erciulescu 2015, section 4.4).

Level one is drawn from the fit to the sample. Level two is drawn from the fits to level one. A stored result holds the
fields of `Level`, `Replicates` and `Evidence` by name.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from glmmsae.errors import InputError
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Bools, Floats
from glmmsae.runtime.random_streams import check_failures, stream
from glmmsae.uncertainty.protocol import Estimates, Predictions, Problem, Range, SampleSide, Streams
from glmmsae.uncertainty.runner import Block, Runner

# The kinds of second level.
INDEPENDENT = "independent"  # with random numbers of its own
TELESCOPING = "telescoping"  # with those of the next first-level sample (4.32)

# The first key of a replicate's random stream.
_LEVEL_ONE_STREAM = 1
_LEVEL_TWO_STREAM = 2


@dataclass(frozen=True)
class Plan:
    """What a method needs to have been run."""

    replicates: bool = False  # level one
    terms: bool = False  # analytic terms, in the replicates too
    second: str | None = None  # the kind of level two, if any
    second_size: int = 1  # its samples for each one of level one

    def joined(self, other: "Plan") -> "Plan":
        """A plan that serves both. This plan's second level wins: any kind serves an interval."""
        return Plan(
            replicates=self.replicates or other.replicates,
            terms=self.terms or other.terms,
            second=self.second or other.second,
            second_size=self.second_size,
        )


@dataclass(frozen=True)
class Level:
    """One level of the bootstrap. Arrays are replicates by targets."""

    estimate: Floats  # from the replicate's own fit
    truth: Floats  # in the population that the replicate was drawn from
    analytic: Floats | None = None  # the Taylor MSE, or failing that g1 + g2
    guard: Floats | None = None  # how much g1 rises at the guarded variance
    own: Floats | None = None  # see `own_variance`
    direct: Floats | None = None  # the direct estimate
    direct_variance: Floats | None = None  # its estimated variance
    observed: Floats | None = None  # the part of the estimate that sampled units fix

    @property
    def error(self) -> Floats:
        return self.estimate - self.truth


@dataclass(frozen=True)
class Replicates:
    """Row k of `second` was drawn from the fit to row k of `first`. Failed rows are left out of both."""

    first: Level
    second: Level | None  # each row's first second-level sample; `first` itself if the fit is at the variance floor
    kind: str | None  # INDEPENDENT or TELESCOPING, if there is a second level
    second_size: int  # second-level samples for each row
    second_mean: Floats | None  # the squared error over all of a row's second-level samples, if there are several
    second_variance: Floats | None  # the variance of those squared errors
    failed: int  # fits, at either level
    boundary: int  # kept first-level fits with a variance of zero

    @property
    def telescoped(self) -> bool:
        """Whether row k of `second` shares its random numbers with row k + 1 of `first`."""
        return self.kind == TELESCOPING and self.second is not self.first


@dataclass(frozen=True)
class Evidence:
    """All that the MSEs and intervals are computed from. Arrays have one entry per target."""

    estimate: Floats  # from the sample
    naive: Floats | None  # g1 + g2
    taylor: Floats | None  # the second-order MSE
    range: Range  # the values that the targets can take
    replicates: Replicates | None  # None if no method asked for them
    guard: Floats | None = None  # how much g1 rises at the guarded variance
    own: Floats | None = None  # see `own_variance`
    observed: Floats | None = None  # the part of the estimate that sampled units fix
    from_residuals: bool = False  # the replicates were drawn from the model's residuals

    @property
    def analytic(self) -> Floats | None:
        """The best analytic MSE that there is."""
        return self.naive if self.taylor is None else self.taylor


def own_variance(source: Level | Evidence) -> Floats | None:
    """The error variance given each area's own data, at the guarded area variance.

    It is the analytic MSE plus the guard, unless the model gave another as `own`.
    """
    if source.own is not None:
        return source.own
    if source.analytic is None or source.guard is None:
        return source.analytic
    return source.analytic + source.guard


def mapped(function: Callable[..., Floats], *records: Any) -> Any:
    """A record like the first, whose arrays by target are the function of the records' own.

    Nested records and tuples are followed. What any record lacks becomes None. Other fields are the first record's.
    """
    first = records[0]
    any_absent = any(record is None for record in records)
    if isinstance(first, np.ndarray):
        return None if any_absent else function(*records)
    if isinstance(first, tuple):
        if not all(isinstance(record, tuple) for record in records):
            return None
        return tuple(mapped(function, *parts) for parts in zip(*records, strict=True))
    if not is_dataclass(first):
        return first
    if any_absent or isinstance(first, type):
        return None
    parts = {}
    for field in fields(first):
        parts[field.name] = mapped(function, *(getattr(record, field.name) for record in records))
    if isinstance(first, Replicates) and first.second is first.first:
        parts["second"] = parts["first"]
    return replace(first, **parts)


def fits_in_memory(replicates: int, targets: int) -> bool:
    return replicates * targets <= limits.STORED_REPLICATE_VALUES


def usable_rows(predictions: list[Predictions], fits: Estimates) -> Bools:
    """The replicates whose fit succeeded, and whose predictions are finite for every target."""
    usable = ~fits.failed
    for found in predictions:
        for values in (found.estimate, found.truth, found.analytic):
            if values is not None:
                usable = usable & np.isfinite(values).all(axis=1)
    return usable


@dataclass
class FitTally:
    """Counts the fits of a method that runs its own, block by block."""

    kept: int = 0
    failed: int = 0
    boundary: int = 0  # of the kept ones

    def usable(self, predictions: list[Predictions], fits: Estimates) -> Bools:
        """Counts a block, and says which of its rows to keep."""
        keep = usable_rows(predictions, fits)
        self.kept += int(keep.sum())
        self.failed += int((~keep).sum())
        self.boundary += int((fits.boundary & keep).sum())
        return keep

    def check(self) -> None:
        check_failures(self.failed, self.kept + self.failed)

    @property
    def counts(self) -> tuple[int, int]:
        return self.failed, self.boundary


# Drawing


@dataclass(frozen=True)
class _Fits(Estimates):
    side: SampleSide | None = None  # what the samples behind the fits say by themselves


def _with_side(fits: Estimates, side: SampleSide | None) -> _Fits:
    return _Fits(fits.values, fits.failed, fits.boundary, side=side)


def level_one(problem: Problem, seed: int, numbers: range) -> tuple[Any, Estimates]:
    """Samples from the fitted model, and the fits to them. Every bootstrap gets the same ones from a seed."""
    samples = problem.simulate(problem.fitted, [stream(seed, _LEVEL_ONE_STREAM, k) for k in numbers])
    return samples, problem.estimate(samples)


@dataclass(frozen=True, kw_only=True)
class _Bootstrap:
    """What each worker must know."""

    plan: Plan
    seed: int
    count: int  # of first-level replicates in all

    def second_streams(self, numbers: range, draw: int) -> Streams:
        """For the second-level sample number `draw` of each of these replicates."""
        if self.plan.second == TELESCOPING:
            return [stream(self.seed, _LEVEL_ONE_STREAM, (k + 1) % self.count) for k in numbers]
        return [stream(self.seed, _LEVEL_TWO_STREAM, k, draw) for k in numbers]


def _bootstrap_task(job: tuple[Problem, _Bootstrap], numbers: range) -> Block:
    """The predictions and fits of level one, and then of each second-level draw."""
    problem, bootstrap = job
    plan = bootstrap.plan
    samples, parents = level_one(problem, bootstrap.seed, numbers)
    predictions = [problem.predict(samples, parents, plan.terms)]
    fits: list[Estimates] = [_with_side(parents, problem.sample_side(samples, plan.terms))]
    if plan.second is None or problem.at_floor:
        return predictions, fits
    for draw in range(plan.second_size):
        kept_whole = draw == 0  # of later draws only the squared errors are kept
        samples = problem.simulate(parents, bootstrap.second_streams(numbers, draw))
        children = problem.estimate(samples)
        predictions.append(problem.predict(samples, children, plan.terms and kept_whole))
        side = problem.sample_side(samples, False) if kept_whole else None
        fits.append(_with_side(children, side))
    return predictions, fits


def start_bootstrap(runner: Runner, plan: Plan, observed: Any) -> Iterator[Block]:
    """The observed sample's predictions, then the replicates' blocks."""
    count = runner.replicates
    targets = len(runner.problem.range.low)
    if not fits_in_memory(count, targets):
        raise InputError(
            f"{count:,} replicates of {targets:,} estimates are too many to keep; the limit on their product is "
            f"{limits.STORED_REPLICATE_VALUES:,}. Use fewer replicates, or mse='taylor' with interval='wald'."
        )
    bootstrap = _Bootstrap(plan=plan, seed=runner.seed, count=count)
    return runner.run_replicates(_bootstrap_task, bootstrap, first=observed)


# Collecting


def _kept(predictions: Predictions, fits: Estimates, keep: Bools) -> dict[str, Floats]:
    """The fields of `Level` that a block has, for its kept rows."""
    parts = {name: getattr(predictions, name) for name in ("estimate", "truth", "analytic", "guard", "own")}
    side = getattr(fits, "side", None)
    if side is not None:
        parts |= vars(side)
    return {name: part[keep] for name, part in parts.items() if part is not None}


def _joined_level(blocks: list[dict[str, Floats]]) -> Level:
    """Empties the blocks as it goes, so that only one field is held twice."""
    names = list(blocks[0])
    return Level(**{name: np.concatenate([block.pop(name) for block in blocks]) for name in names})


def _squared_error_moments(draws: list[Predictions], usable: Bools, keep: Bools) -> tuple[Floats, Floats]:
    """The mean and variance over a row's `usable` second-level draws. `usable` is draws by rows."""
    squares = np.ma.masked_array([draw.error[keep] ** 2 for draw in draws])
    squares[~usable[:, keep]] = np.ma.masked
    return squares.mean(axis=0).filled(), squares.var(axis=0, ddof=1).filled(0.0)


def collect_replicates(blocks: Iterator[Block], plan: Plan) -> Replicates:
    """A row is kept if its first-level fit is usable, and its first second-level one too."""
    first_blocks = []
    second_blocks = []
    second_means = []
    second_variances = []
    n_fits = 0
    failed = 0
    boundary = 0
    for (parent, *children), (parent_fits, *child_fits) in blocks:
        keep = usable_rows([parent], parent_fits)
        usable_children = [usable_rows([child], fits) for child, fits in zip(children, child_fits, strict=True)]
        for usable in (keep, *usable_children):
            n_fits += len(usable)
            failed += int((~usable).sum())
        if children:
            keep = keep & usable_children[0]
            second_blocks.append(_kept(children[0], child_fits[0], keep))
        if len(children) > 1:
            mean, variance = _squared_error_moments(children, np.array(usable_children), keep)
            second_means.append(mean)
            second_variances.append(variance)
        first_blocks.append(_kept(parent, parent_fits, keep))
        boundary += int((parent_fits.boundary & keep).sum())
    check_failures(failed, n_fits)

    first = _joined_level(first_blocks)
    second = None
    if plan.second is not None:
        # When the original fit is at the variance floor, level two is taken to equal level one (section 3.3.1).
        second = _joined_level(second_blocks) if second_blocks else first
    return Replicates(
        first=first,
        second=second,
        kind=plan.second,
        second_size=plan.second_size,
        second_mean=np.concatenate(second_means) if second_means else None,
        second_variance=np.concatenate(second_variances) if second_variances else None,
        failed=failed,
        boundary=boundary,
    )
