"""How far each random term's variance is lifted off zero: for drawing replicates, and for guarding intervals."""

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


def _information(inputs: Inputs, weights: Floats, solution: Solution) -> list[Floats]:
    """What each level's rows tell of its effect, with the other terms' effects integrated out."""
    family, eta = inputs.family, inputs.mean(solution.beta)
    rows = weights * ratio(family.mean_slope(eta) ** 2, family.variance(family.mean(eta), solution.dispersion))
    alone = [np.bincount(term.codes, rows * ((term.Z @ term.basis) ** 2).mean(axis=1)) for term in inputs.terms]
    if len(alone) < 2:
        return alone
    model, found = EffectsModel(inputs, weights), []
    for t, term in enumerate(inputs.terms):
        small, factors = 1e-3 / max(alone[t].max(), 1e-300), solution.scaled_factors(family)
        factors[t] = term.basis * np.sqrt(small)
        variances = model.precision(factors, 1.0, rows).level_blocks()[t].diagonal(axis1=1, axis2=2)
        found.append((1 / variances - 1).mean(axis=1) / small)
    return found


class Floors:
    """A vector term is lifted along each axis of its covariance, on the scale of whitened columns."""

    def __init__(
        self, inputs: Inputs, weights: Floats, solution: Solution, given: float | None, area_term: int | None
    ) -> None:
        self.inputs, self.dispersion = inputs, solution.dispersion
        self.information = _information(inputs, weights, solution)
        # Half the standard error of the variance estimate at zero (Wang and Fuller, as Erciulescu 2015 uses it).
        self.values = [float(np.sqrt(self._variance(t, np.zeros(1))[0]) / 2) for t in range(len(inputs.terms))]
        for t in range(len(self.values)):
            if given is not None and (given == 0 or area_term in (None, t)):
                self.values[t] = given

    def _variance(self, t: int, variances: Floats, scale: float = 1.0) -> Floats:
        information = self.information[t] * scale
        found = variance_of_variance(information / (1 + variances[:, None] * information), 1)
        return found if self.inputs.family.is_linear else np.minimum(found, 200.0)

    def _axes(self, t: int, factor: Floats) -> tuple[Floats, Floats]:
        term = self.inputs.terms[t]
        return term.covariance.axes(factor, term.basis)

    def floored(self, factors: Sequence[Floats]) -> list[Floats]:
        axes = (self._axes(t, factor) for t, factor in enumerate(factors))
        return [
            factor if variances.min() >= floor else lower_root(directions * np.sqrt(np.maximum(variances, floor)))
            for factor, (variances, directions), floor in zip(factors, axes, self.values, strict=True)
        ]

    def guarded(self, factors: Sequence[Floats], dispersion: float) -> list[Floats]:
        scale, found = self.dispersion / dispersion if self.inputs.family.is_linear else 1.0, []
        is_approximate = len(factors) > 1 and not self.inputs.family.is_linear
        for t, factor in enumerate(factors):
            variances, directions = self._axes(t, factor)
            error = self._variance(t, variances, scale) * (_LAPLACE_ALLOWANCE if is_approximate else 1.0)
            found.append(directions * np.sqrt(guarded_variance(variances, error)))
        return found
