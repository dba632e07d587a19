"""How far each random term's variance is lifted off zero: for drawing replicates, and for guarding intervals.

Both rest on the variance of an estimate σ², V = 2 / Σ(I / (1 + σ²I))², where I is a level's information on its effect.
The floor is half the standard error at zero, √V / 2 (Wang and Fuller, as Erciulescu 2015 uses it). The guarded variance
is (σ² + √(σ⁴ + 4V)) / 2.
"""

from collections.abc import Sequence

import numpy as np

from glmmsae.engines.effects_posterior import EffectsModel
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.numerics.linear_algebra import lower_root
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.uncertainty.protocol import guarded_variance, variance_of_variance

# With several terms, a GLMM's Laplace estimates of the variances run low, and their squared error is taken as this many
# times their variance. It was chosen on other samples than those of the coverage study.
_LAPLACE_ALLOWANCE = 2.0
_LARGEST_VARIANCE_ERROR = 200.0  # V in a GLMM. The floor is then 7, which already spans a link's useful range.
_PROBE_SHRINKAGE = 1e-3  # σ²I of the best informed level, at the variance that measures the information
_LEAST_INFORMATION = 1e-300  # keeps that variance finite


def _information(inputs: Inputs, weights: Floats, solution: Solution) -> list[Floats]:
    """For each term, (levels,): what a level's rows tell of its effect, with the other terms' effects integrated out.

    A row tells w μ'² / V(μ) of its linear predictor, here at effects of zero. A term by itself has the sum of that
    times z², averaged over its whitened columns z. Among others, the term is given a small variance σ². A spherical
    effect then has the posterior variance 1 / (1 + σ²I), which is solved for I.
    """
    family = inputs.family
    eta = inputs.mean(solution.beta)
    of_rows = weights * ratio(family.mean_slope(eta) ** 2, family.variance(family.mean(eta), solution.dispersion))
    alone = [np.bincount(term.codes, of_rows * ((term.Z @ term.basis) ** 2).mean(axis=1)) for term in inputs.terms]
    if len(alone) <= 1:
        return alone
    model = EffectsModel(inputs, weights)
    among_others = []
    for t, term in enumerate(inputs.terms):
        small_variance = _PROBE_SHRINKAGE / max(alone[t].max(), _LEAST_INFORMATION)
        factors = solution.scaled_factors(family)
        factors[t] = term.basis * np.sqrt(small_variance)
        covariances = model.precision(factors, 1.0, of_rows).level_blocks()[t]
        variances = covariances.diagonal(axis1=1, axis2=2)
        among_others.append((1 / variances - 1).mean(axis=1) / small_variance)
    return among_others


class Floors:
    """A vector term is lifted along each axis of its covariance, on the scale of whitened columns.

    The user's `given` floor is for the areas' term, or for every term if none is the areas'. Zero removes all floors.
    """

    def __init__(
        self, inputs: Inputs, weights: Floats, solution: Solution, given: float | None, area_term: int | None
    ) -> None:
        self.inputs = inputs
        self.dispersion = solution.dispersion
        self.information = _information(inputs, weights, solution)
        self.values: list[float] = []  # each term's floor
        for t in range(len(inputs.terms)):
            if given is not None and (given == 0 or area_term in (None, t)):
                self.values.append(given)
            else:
                error_at_zero = self._variance_error(t, np.zeros(1)).item()
                self.values.append(float(np.sqrt(error_at_zero)) / 2)

    def _variance_error(self, t: int, variances: Floats, information_scale: float = 1.0) -> Floats:
        """V at each of these variances of a term."""
        information = self.information[t] * information_scale
        error = variance_of_variance(information / (1 + variances[:, None] * information), spent=1)
        return error if self.inputs.family.is_linear else np.minimum(error, _LARGEST_VARIANCE_ERROR)

    def _axes(self, t: int, factor: Floats) -> tuple[Floats, Floats]:
        """The variances along a term's axes, and their directions."""
        term = self.inputs.terms[t]
        return term.covariance.axes(factor, term.basis)

    def floored(self, factors: Sequence[Floats]) -> list[Floats]:
        """Each term's covariance factor, with no variance below its floor."""
        lifted = []
        for t, (factor, floor) in enumerate(zip(factors, self.values, strict=True)):
            variances, directions = self._axes(t, factor)
            if variances.min() >= floor:
                lifted.append(factor)
            else:
                lifted.append(lower_root(directions * np.sqrt(np.maximum(variances, floor))))
        return lifted

    def guarded(self, factors: Sequence[Floats], dispersion: float) -> list[Floats]:
        """Each term's covariance factor at the guarded variances, for a fit with this dispersion."""
        is_linear = self.inputs.family.is_linear
        information_scale = self.dispersion / dispersion if is_linear else 1.0
        allowance = _LAPLACE_ALLOWANCE if len(factors) > 1 and not is_linear else 1.0
        lifted = []
        for t, factor in enumerate(factors):
            variances, directions = self._axes(t, factor)
            error = allowance * self._variance_error(t, variances, information_scale)
            lifted.append(directions * np.sqrt(guarded_variance(variances, error)))
        return lifted
