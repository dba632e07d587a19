"""The non-negative MSE of Lahiri, Maiti, Katzoff and Parsons (2007): M1 at tilted parameters, plus M2."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from glmmsae.errors import InputError, UncertaintyWarning, require_choice, warn
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.runtime.random_streams import check_failures
from glmmsae.uncertainty.method import MSE, Method
from glmmsae.uncertainty.protocol import FAY_HERRIOT, PERTURBABLE, Problem
from glmmsae.uncertainty.replicates import Evidence, level_one, usable_rows
from glmmsae.uncertainty.runner import Block, Runner

_LARGEST_GROWTH = 10.0


def _task(job: tuple[Problem, int], numbers: range) -> Block:
    problem, seed = job
    samples, fits = level_one(problem, seed, numbers)
    known = replace(fits, values=np.repeat(problem.fitted.values, len(numbers), axis=0))
    return [problem.predict(samples, fits, False), problem.predict(samples, known, False)], [fits]


def _bootstrap_moments(runner: Runner) -> tuple[tuple[Floats, Floats, Floats], tuple[int, int]]:
    """The estimates' bias and covariance (4.12), and M2 (4.14)."""
    values, squares, boundary = [], np.zeros(len(runner.problem.range.low)), 0
    for (estimated, known), (fits,) in runner.run(
        _task, runner.seed, runner.blocks(range(runner.replicates)), "bootstrap"
    ):
        keep = usable_rows([estimated, known], [fits])
        values.append(fits.values[keep])
        squares += ((estimated.estimate - known.estimate)[keep] ** 2).sum(axis=0)
        boundary += int((fits.boundary & keep).sum())
    changes = np.concatenate(values) - runner.problem.fitted.values
    failed = runner.replicates - len(changes)
    check_failures(failed, runner.replicates)
    return (changes.mean(axis=0), np.atleast_2d(np.cov(changes.T, bias=True)), squares / len(changes)), (
        failed,
        boundary,
    )


def _derivatives(runner: Runner, covariance: Floats) -> tuple[Floats, Floats, Floats]:
    """M1, its gradient (4.9), and trace(Hessian V), from second differences along the axes of V."""
    problem, sd = runner.problem, np.sqrt(covariance.diagonal())
    free, step = np.flatnonzero(sd), problem.difference_step
    centre = np.maximum(problem.fitted.values[0], problem.lower_bounds + 1.001 * step * sd)
    sizes, axes = np.linalg.eigh(ratio(covariance, np.outer(sd, sd))[np.ix_(free, free)])
    moves = np.zeros((2, len(free), len(sd)))
    moves[0][:, free], moves[1][:, free] = np.eye(len(free)), (axes * np.sqrt(np.maximum(sizes, 0))).T
    moves = step * sd * moves.reshape(-1, len(sd))
    points = np.vstack([problem.fitted.values[0], centre, centre + moves, centre - moves])
    found = np.concatenate(list(runner.leading_at(points, "derivatives")))
    above, below = found[2:].reshape(2, 2, len(free), found.shape[1])
    gradient = np.zeros((found.shape[1], len(sd)))
    gradient[:, free] = (above[0] - below[0]).T / (2 * step * sd[free])
    return found[0], gradient, (above[1] + below[1] - 2 * found[1]).sum(axis=0) / step**2


def _own_leading(runner: Runner, values: Floats) -> Floats:
    if (direct := runner.problem.own_leading(values)) is not None:
        return direct
    blocks = zip(runner.leading_at(values, "tilting"), runner.blocks(np.arange(len(values))), strict=True)
    return np.concatenate([found[np.arange(len(targets)), targets] for found, targets in blocks])


@dataclass(frozen=True)
class Tilted(Method):
    """`form` is "analytic" (4.5), "bootstrap" (4.15), or "auto": analytic where there are formulas.

    `directions` is "one", the parameter that moves M1 most, or "all" (4.7).
    """

    form: str = "auto"
    directions: str = "one"
    name: ClassVar[str] = "tilted"
    needs: ClassVar[str] = PERTURBABLE

    def __post_init__(self) -> None:
        require_choice("form", self.form, ("auto", "analytic", "bootstrap"))
        require_choice("directions", self.directions, ("one", "all"))

    def check_size(self, problem: Problem) -> None:
        if FAY_HERRIOT not in problem.capabilities and (count := len(problem.range.low)) > limits.JACKKNIFE_AREAS:
            raise InputError(
                f"mse='tilted' has a limit of {limits.JACKKNIFE_AREAS:,} estimates here; there are {count:,}."
            )

    def compute(self, evidence: Evidence, runner: Runner) -> MSE:
        problem = runner.problem.without_floor()
        runner, counts = replace(runner, problem=problem), None
        moments = None if self.form == "bootstrap" else problem.analytic_moments()
        if moments is None and self.form == "analytic":
            raise InputError("Tilted(form='analytic') is for Fay-Herriot models. Use form='bootstrap'.")
        if moments is None:
            moments, counts = _bootstrap_moments(runner)
        bias, covariance, second = moments
        leading, gradient, curvature = _derivatives(runner, covariance)
        excess = gradient @ bias + curvature / 2

        # The guard (4.6), free of units: parameters on the scale of one area's information, M1 relative to the MSE.
        m = len(problem.sampled)
        strength = ratio(np.abs(gradient) * np.sqrt(m * covariance.diagonal()), (leading + second)[:, None])
        chosen = strength >= (1 + np.log(m)) ** -2
        if self.directions == "one":
            chosen &= np.arange(len(bias)) == strength.argmax(axis=1)[:, None]
        tilted = problem.fitted.values - ratio(excess[:, None] * chosen, gradient * chosen.sum(axis=1, keepdims=True))
        tilted = np.where((tilted >= problem.lower_bounds).all(axis=1, keepdims=True), tilted, problem.fitted.values)
        corrected = _own_leading(runner, tilted)
        # The correction is of order 1/m. One that swamps the MSE has left the range where the expansion holds.
        wild = ~(corrected <= _LARGEST_GROWTH * (leading + second))
        if wild.any():
            warn(
                f"The parameters are too uncertain to tilt for {wild.sum()} estimate(s), whose MSE has no "
                "bias correction.",
                UncertaintyWarning,
            )
        return MSE(np.where(wild, leading, corrected) + second, counts=counts)
