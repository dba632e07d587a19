"""The non-negative MSE of Lahiri, Maiti, Katzoff and Parsons (2007). Equation numbers are theirs.

The MSE is M1 + M2 (4.1): the error if the parameters δ were known, and what their estimation adds. If the estimate of
δ has the bias b and the covariance V, then M1 at that estimate has the bias

    B = gradient' b + trace(Hessian V) / 2.

Subtracting B could give a negative number. Instead each target's parameters are moved, or tilted, until M1 has fallen
by B to first order. M1 is a variance wherever it is taken, so it stays positive.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from glmmsae.errors import InputError, UncertaintyWarning, require_choice, warn
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Bools, Floats, ratio
from glmmsae.uncertainty.method import MSE, Method
from glmmsae.uncertainty.protocol import FAY_HERRIOT, PERTURBABLE, Problem
from glmmsae.uncertainty.replicates import Evidence, FitTally, level_one
from glmmsae.uncertainty.runner import Block, Runner

_LARGEST_GROWTH = 10.0  # the correction is of order 1/m, so one that swamps the MSE has left the expansion's range
_STEPS_FROM_BOUND = 1.001  # a step down from the differences' centre stays in range, in spite of rounding


@dataclass(frozen=True)
class _Moments:
    """Of the parameters' estimates."""

    bias: Floats  # b
    covariance: Floats  # V
    m2: Floats  # per target
    counts: tuple[int, int] | None = None  # failed and boundary fits, if there was a bootstrap


@dataclass(frozen=True, kw_only=True)
class _Expansion:
    """M1 around the estimated parameters."""

    m1: Floats  # per target
    gradient: Floats  # targets by parameters
    curvature: Floats  # trace(Hessian V), per target


def _estimated_and_known(job: tuple[Problem, int], numbers: range) -> Block:
    """Each replicate's predictions from its own fit, and from the parameters that it was drawn with."""
    problem, seed = job
    samples, fits = level_one(problem, seed, numbers)
    known = replace(fits, values=np.repeat(problem.fitted.values, len(numbers), axis=0))
    return [problem.predict(samples, fits, False), problem.predict(samples, known, False)], [fits]


def _bootstrap_moments(runner: Runner) -> _Moments:
    """b and V from the replicates' fits (4.12). M2 is the mean squared distance of their two predictions (4.14)."""
    parameters = []
    squared_distances = np.zeros(len(runner.problem.range.low))
    tally = FitTally()
    for (estimated, known), (fits,) in runner.run_replicates(_estimated_and_known, runner.seed):
        keep = tally.usable([estimated, known], fits)
        parameters.append(fits.values[keep])
        squared_distances += ((estimated.estimate - known.estimate)[keep] ** 2).sum(axis=0)
    tally.check()
    errors = np.concatenate(parameters) - runner.problem.fitted.values
    return _Moments(
        bias=errors.mean(axis=0),
        covariance=np.atleast_2d(np.cov(errors.T, bias=True)),
        m2=squared_distances / tally.kept,
        counts=tally.counts,
    )


def _expansion(runner: Runner, covariance: Floats) -> _Expansion:
    """By central differences, whose step h is in standard errors.

    The gradient takes one step along each parameter (4.9). For the trace, write V = Σ a a' with a its principal axes.
    Then trace(Hessian V) = Σ a' Hessian a, and each term is (M1(δ + ha) + M1(δ - ha) - 2 M1(δ)) / h², as in (4.10).
    So no mixed derivative is needed.
    """
    problem = runner.problem
    (fitted,) = problem.fitted.values
    step = problem.difference_step
    sd = np.sqrt(covariance.diagonal())
    free = np.flatnonzero(sd)
    centre = np.maximum(fitted, problem.lower_bounds + _STEPS_FROM_BOUND * step * sd)

    correlation = ratio(covariance, np.outer(sd, sd))[np.ix_(free, free)]
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    principal_axes = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T
    directions = np.zeros((2 * len(free), len(sd)))
    directions[:, free] = np.vstack([np.eye(len(free)), principal_axes])
    moves = step * sd * directions

    # One batch for all points, since each batch can cost a pass over the census.
    points = np.vstack([fitted, centre, centre + moves, centre - moves])
    at_fitted, at_centre, *at_moves = np.concatenate(list(runner.leading_at(points, "derivatives")))
    by_kind = np.reshape(at_moves, (4, len(free), len(at_fitted)))
    up_parameter, up_axis, down_parameter, down_axis = by_kind

    gradient = np.zeros((len(at_fitted), len(sd)))
    gradient[:, free] = (up_parameter - down_parameter).T / (2 * step * sd[free])
    curvature = (up_axis + down_axis - 2 * at_centre).sum(axis=0) / step**2
    return _Expansion(m1=at_fitted, gradient=gradient, curvature=curvature)


def _tilted_parameters(problem: Problem, moments: _Moments, expansion: _Expansion, chosen: Bools) -> Floats:
    """Each of a target's J `chosen` parameters moves by -B / (J gradient) (4.7). Targets by parameters.

    A target whose parameters would leave their range is not tilted (4.6).
    """
    bias_of_m1 = expansion.gradient @ moments.bias + expansion.curvature / 2
    n_chosen = chosen.sum(axis=1, keepdims=True)
    tilt = np.where(chosen, ratio(bias_of_m1[:, None], expansion.gradient * n_chosen), 0.0)
    tilted = problem.fitted.values - tilt
    in_range = (tilted >= problem.lower_bounds).all(axis=1, keepdims=True)
    return np.where(in_range, tilted, problem.fitted.values)


def _own_m1(runner: Runner, parameters: Floats) -> Floats:
    """M1 of target i at row i of the parameters."""
    shortcut = runner.problem.own_leading(parameters)
    if shortcut is not None:
        return shortcut
    target_blocks = runner.blocks(np.arange(len(parameters)))
    own = []
    for m1, targets in zip(runner.leading_at(parameters, "tilting"), target_blocks, strict=True):
        own.append(m1[np.arange(len(targets)), targets])
    return np.concatenate(own)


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
        count = len(problem.range.low)
        if FAY_HERRIOT not in problem.capabilities and count > limits.JACKKNIFE_AREAS:
            raise InputError(
                f"mse='tilted' has a limit of {limits.JACKKNIFE_AREAS:,} estimates here; there are {count:,}."
            )

    def compute(self, evidence: Evidence, runner: Runner) -> MSE:
        problem = runner.problem.without_floor()
        runner = replace(runner, problem=problem)
        moments = self._moments(runner)
        expansion = _expansion(runner, moments.covariance)
        chosen = self._chosen(len(problem.sampled), moments, expansion)
        tilted_m1 = _own_m1(runner, _tilted_parameters(problem, moments, expansion, chosen))

        trusted = tilted_m1 <= _LARGEST_GROWTH * (expansion.m1 + moments.m2)
        if not trusted.all():
            warn(
                f"The parameters are too uncertain to tilt for {(~trusted).sum()} estimate(s), whose MSE has no "
                "bias correction.",
                UncertaintyWarning,
            )
        return MSE(np.where(trusted, tilted_m1, expansion.m1) + moments.m2, counts=moments.counts)

    def _moments(self, runner: Runner) -> _Moments:
        by_formula = None if self.form == "bootstrap" else runner.problem.analytic_moments()
        if by_formula is not None:
            return _Moments(*by_formula)
        if self.form == "analytic":
            raise InputError("Tilted(form='analytic') is for Fay-Herriot models. Use form='bootstrap'.")
        return _bootstrap_moments(runner)

    def _chosen(self, n_areas: int, moments: _Moments, expansion: _Expansion) -> Bools:
        """Which parameters to tilt. Targets by parameters.

        The tilt divides by the gradient, so (4.6) asks for one of at least (1 + log m)⁻². To free that of units, a
        parameter is measured by its standard error from one area, √(m V), and M1 relative to the MSE.
        """
        sd_from_one_area = np.sqrt(n_areas * moments.covariance.diagonal())
        mse = expansion.m1 + moments.m2
        strength = ratio(np.abs(expansion.gradient) * sd_from_one_area, mse[:, None])
        strong_enough = strength >= (1 + np.log(n_areas)) ** -2
        if self.directions == "all":
            return strong_enough
        strongest = np.arange(len(moments.bias)) == strength.argmax(axis=1)[:, None]
        return strong_enough & strongest
