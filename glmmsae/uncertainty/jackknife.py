"""Delete-one-area jackknives: Jiang, Lahiri and Wan's for any model, and Chen and Lahiri's (2003) for Fay-Herriot."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from glmmsae.errors import InputError, require_choice
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.random_streams import check_failures
from glmmsae.uncertainty.analytic import ZeroVarianceRule, available
from glmmsae.uncertainty.method import MSE, not_negative
from glmmsae.uncertainty.protocol import FAY_HERRIOT, LINEAR_FAY_HERRIOT, PERTURBABLE, Problem
from glmmsae.uncertainty.replicates import Evidence, usable_rows
from glmmsae.uncertainty.runner import Block, Runner

_FALLBACK = "a positive term in place of its bias correction"


def _deletion_task(job: tuple[Any, str], areas: Ints) -> Block:
    problem, mode = job
    fits = problem.leave_out(areas)
    if mode == "fits":
        return [], [fits]
    used = problem.with_variances(problem.sample, fits) if mode == "variance" else fits
    return [problem.predict(problem.sample, used, True)], [fits]


@dataclass(frozen=True)
class _Sums:
    """Weighted sums, over the deletions, of the changes from the full fit."""

    term: Floats
    squared_estimate: Floats
    squared_parameters: Floats
    counts: tuple[int, int]


def _delete_each(runner: Runner, weights: Floats, mode: str, estimate: Floats, term: Floats) -> _Sums:
    problem = runner.problem
    sums = [np.zeros(len(estimate)), np.zeros(len(estimate)), np.zeros(problem.fitted.values.shape[1])]
    failed, boundary, used = 0, 0, 0.0
    blocks = runner.run(_deletion_task, mode, runner.blocks(problem.sampled), "jackknife")
    for (predictions, (fits,)), share in zip(blocks, runner.blocks(weights), strict=True):
        keep = usable_rows(predictions, [fits])
        failed, boundary = failed + int((~keep).sum()), boundary + int((fits.boundary & keep).sum())
        used += share[keep].sum()
        sums[2] += share[keep] @ (fits.values[keep] - problem.fitted.values) ** 2
        for found in predictions:
            sums[0] += share[keep] @ (
                available(found.naive if mode == "variance" else found.leading, mode)[keep] - term
            )
            sums[1] += share[keep] @ (found.estimate[keep] - estimate) ** 2
    check_failures(failed, len(weights))
    scale = weights.sum() / used
    return _Sums(scale * sums[0], scale * sums[1], scale * sums[2], (failed, boundary))


def _corrected(name: str, runner: Runner, term: Floats, sums: _Sums) -> MSE:
    fallback = term + runner.problem.jackknife_fallback(sums.squared_parameters) + sums.squared_estimate
    return MSE(not_negative(term - sums.term + sums.squared_estimate, fallback, name, _FALLBACK), counts=sums.counts)


def _equal_weights(count: int) -> Floats:
    return np.full(count, (count - 1) / count)


@dataclass(frozen=True)
class _Deleting(ZeroVarianceRule):
    def check_size(self, problem: Problem) -> None:
        if not 3 <= len(problem.sampled) <= limits.JACKKNIFE_AREAS:
            raise InputError(
                f"A jackknife refits once per sampled area, and takes from 3 to {limits.JACKKNIFE_AREAS:,} of them; "
                f"there are {len(problem.sampled):,}. Use mse='taylor' or 'bootstrap'."
            )


@dataclass(frozen=True)
class Jackknife(_Deleting):
    """Jiang, Lahiri and Wan's estimator: (1) of Chen and Lahiri (2003)."""

    name: ClassVar[str] = "jackknife"
    needs: ClassVar[str] = PERTURBABLE

    def by_formula(self, evidence: Evidence, runner: Runner) -> MSE:
        leading = available(runner.observed(True).leading, self.name)[0]
        sums = _delete_each(runner, _equal_weights(len(runner.problem.sampled)), "all", evidence.estimate, leading)
        return _corrected(self.name, runner, leading, sums)


@dataclass(frozen=True)
class WeightedJackknife(_Deleting):
    """Chen and Lahiri's (2003) estimator (2). `weights` is "equal", (m - 1) / m, or "leverage", one minus it."""

    weights: str = "equal"
    name: ClassVar[str] = "weighted_jackknife"
    needs: ClassVar[str] = FAY_HERRIOT

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("weights", self.weights, ("equal", "leverage"))

    def deletion_weights(self, problem: Any) -> Floats:
        return 1 - problem.leverages if self.weights == "leverage" else _equal_weights(len(problem.sampled))

    def by_formula(self, evidence: Evidence, runner: Runner) -> MSE:
        naive = available(evidence.naive, self.name)
        sums = _delete_each(runner, self.deletion_weights(runner.problem), "variance", evidence.estimate, naive)
        return _corrected(self.name, runner, naive, sums)


@dataclass(frozen=True)
class ApproximateJackknife(WeightedJackknife):
    """The weighted jackknife's Taylor approximation (Chen and Lahiri 2003, iv). It is never negative."""

    name: ClassVar[str] = "approximate_jackknife"
    needs: ClassVar[str] = LINEAR_FAY_HERRIOT

    def by_formula(self, evidence: Evidence, runner: Runner) -> MSE:
        problem: Any = runner.problem
        naive = available(evidence.naive, self.name)
        sums = _delete_each(runner, self.deletion_weights(problem), "fits", evidence.estimate, naive)
        extra = problem.jackknife_fallback(sums.squared_parameters) * (1 + problem.squared_residuals())
        return MSE(naive + extra, counts=sums.counts)
