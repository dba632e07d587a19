"""Delete-one-area jackknives: Jiang, Lahiri and Wan's for any model, and Chen and Lahiri's (2003) for Fay-Herriot.

Each fit without one area u predicts every area from the whole sample. With θ the estimate, G an analytic MSE that takes
some parameters as known, and w_u a weight near 1, (1) and (2) of Chen and Lahiri are

    MSE = G - Σ w_u (G_u - G) + Σ w_u (θ_u - θ)².

The first sum is the bias of G, and the second is the error that comes from those parameters.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar

import numpy as np

from glmmsae.errors import InputError, require_choice
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.uncertainty.analytic import ZeroVarianceRule, available
from glmmsae.uncertainty.method import MSE, not_negative
from glmmsae.uncertainty.protocol import FAY_HERRIOT, LINEAR_FAY_HERRIOT, PERTURBABLE, Problem
from glmmsae.uncertainty.replicates import Evidence, FitTally
from glmmsae.uncertainty.runner import Block, Runner

_FEWEST_AREAS = 3  # a fit without one of them still needs two for a variance


class _Predicting(Enum):
    """What a deletion's prediction takes from the fit without the area."""

    ALL_PARAMETERS = auto()  # G is then g1
    VARIANCE = auto()  # the coefficients come from all areas, at that variance; G is g1 + g2
    NOTHING = auto()  # only the parameters themselves are wanted


def _deletion_task(job: tuple[Any, _Predicting], areas: Ints) -> Block:
    problem, predicting = job
    fits = problem.leave_out(areas)
    if predicting is _Predicting.NOTHING:
        return [], [fits]
    used = problem.with_variances(problem.sample, fits) if predicting is _Predicting.VARIANCE else fits
    return [problem.predict(problem.sample, used, True)], [fits]


@dataclass(frozen=True, kw_only=True)
class _Sums:
    """Weighted sums, over the deletions, of the changes from the full fit."""

    bias: Floats  # Σ w_u (G_u - G), per target
    estimate_variance: Floats  # Σ w_u (θ_u - θ)², per target
    parameter_variance: Floats  # the same for each parameter
    counts: tuple[int, int]  # failed and boundary fits


def _equal_weights(count: int) -> Floats:
    return np.full(count, (count - 1) / count)


@dataclass(frozen=True)
class _Deleting(ZeroVarianceRule):
    def check_size(self, problem: Problem) -> None:
        if not _FEWEST_AREAS <= len(problem.sampled) <= limits.JACKKNIFE_AREAS:
            raise InputError(
                f"A jackknife refits once per sampled area, and takes from {_FEWEST_AREAS} to "
                f"{limits.JACKKNIFE_AREAS:,} of them; there are {len(problem.sampled):,}. "
                "Use mse='taylor' or 'bootstrap'."
            )

    def deletion_weights(self, problem: Any) -> Floats:
        """w_u for each sampled area."""
        return _equal_weights(len(problem.sampled))

    def _delete_each(self, runner: Runner, predicting: _Predicting, estimate: Floats, analytic: Floats) -> _Sums:
        """`estimate` and `analytic` are θ and G of the full fit."""
        problem = runner.problem
        weights = self.deletion_weights(problem)
        bias = np.zeros(len(estimate))
        estimate_variance = np.zeros(len(estimate))
        parameter_variance = np.zeros(problem.fitted.values.shape[1])
        weight_used = 0.0
        tally = FitTally()
        blocks = runner.run(_deletion_task, predicting, runner.blocks(problem.sampled), "jackknife")
        for (predictions, (fits,)), block_weights in zip(blocks, runner.blocks(weights), strict=True):
            keep = tally.usable(predictions, fits)
            kept_weights = block_weights[keep]
            weight_used += kept_weights.sum()
            parameter_variance += kept_weights @ (fits.values[keep] - problem.fitted.values) ** 2
            for deleted in predictions:
                deleted_analytic = deleted.naive if predicting is _Predicting.VARIANCE else deleted.leading
                bias += kept_weights @ (available(deleted_analytic, self.name)[keep] - analytic)
                estimate_variance += kept_weights @ (deleted.estimate[keep] - estimate) ** 2
        tally.check()
        for_failures = weights.sum() / weight_used  # the other deletions stand in for those that failed
        return _Sums(
            bias=for_failures * bias,
            estimate_variance=for_failures * estimate_variance,
            parameter_variance=for_failures * parameter_variance,
            counts=tally.counts,
        )

    def _corrected(self, runner: Runner, analytic: Floats, sums: _Sums) -> MSE:
        """The module's formula. Where it is negative, the problem's own positive term replaces the bias correction."""
        values = analytic - sums.bias + sums.estimate_variance
        fallback = analytic + runner.problem.jackknife_fallback(sums.parameter_variance) + sums.estimate_variance
        values = not_negative(values, fallback, self.name, "a positive term in place of its bias correction")
        return MSE(values, counts=sums.counts)


@dataclass(frozen=True)
class Jackknife(_Deleting):
    """Jiang, Lahiri and Wan's estimator: (1) of Chen and Lahiri (2003)."""

    name: ClassVar[str] = "jackknife"
    needs: ClassVar[str] = PERTURBABLE

    def by_formula(self, evidence: Evidence, runner: Runner) -> MSE:
        (leading,) = available(runner.observed(terms=True).leading, self.name)
        sums = self._delete_each(runner, _Predicting.ALL_PARAMETERS, evidence.estimate, leading)
        return self._corrected(runner, leading, sums)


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
        if self.weights == "leverage":
            return 1 - problem.leverages
        return super().deletion_weights(problem)

    def by_formula(self, evidence: Evidence, runner: Runner) -> MSE:
        naive = available(evidence.naive, self.name)
        sums = self._delete_each(runner, _Predicting.VARIANCE, evidence.estimate, naive)
        return self._corrected(runner, naive, sums)


@dataclass(frozen=True)
class ApproximateJackknife(WeightedJackknife):
    """The weighted jackknife's Taylor approximation (Chen and Lahiri 2003, iv). It is never negative."""

    name: ClassVar[str] = "approximate_jackknife"
    needs: ClassVar[str] = LINEAR_FAY_HERRIOT

    def by_formula(self, evidence: Evidence, runner: Runner) -> MSE:
        """g1 + g2 + g3 (1 + r²), where g3 takes the jackknife's variance, and r is the standardised residual.

        One g3 stands for the bias of g1, and g3 r² for the error that the estimated variance causes in this area.
        """
        problem: Any = runner.problem
        naive = available(evidence.naive, self.name)
        sums = self._delete_each(runner, _Predicting.NOTHING, evidence.estimate, naive)
        g3 = problem.jackknife_fallback(sums.parameter_variance)
        return MSE(naive + g3 * (1 + problem.squared_residuals()), counts=sums.counts)
