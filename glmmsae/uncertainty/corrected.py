"""Pfeffermann and Glickman's (2004) bootstraps for Fay-Herriot models. Equation numbers are theirs.

G is g1 + g2 at the sample's area variance, and G_k the same at replicate k's. A replicate has two predictors: the
EBLUP, and the BLUP that keeps the sample's variance but estimates the coefficients again. Each MSE is the mean of a
term over the replicates:

    "uncorrected"   (EBLUP - truth)²
    "direct"        (EBLUP - truth)² + G - G_k          (13)
    "components"    G + (EBLUP - BLUP)² + G - G_k       (11), (16)

G - G_k removes the bias of G. "components" leaves out 2 (EBLUP - BLUP)(BLUP - truth), whose mean is zero under
normality; other distributions add it (12), (14).
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from glmmsae.errors import require_choice
from glmmsae.runtime.arrays import Floats
from glmmsae.uncertainty.analytic import available
from glmmsae.uncertainty.calibrated import Calibrated
from glmmsae.uncertainty.distributions import standardised
from glmmsae.uncertainty.method import MSE, Method, not_negative
from glmmsae.uncertainty.protocol import FAY_HERRIOT, RESIDUALS, Predictions
from glmmsae.uncertainty.replicates import Evidence, FitTally, level_one
from glmmsae.uncertainty.runner import Block, Runner


def _eblup_and_blup(job: tuple[Any, int], numbers: range) -> Block:
    problem, seed = job
    samples, fits = level_one(problem, seed, numbers)
    variance_held = problem.with_variances(samples, problem.fitted)
    eblup = problem.predict(samples, fits, True)
    blup = problem.predict(samples, variance_held, False)
    return [eblup, blup], [fits]


@dataclass(frozen=True, kw_only=True)
class _Formula:
    """One of the module's three."""

    name: str  # the method's, for messages
    form: str  # "components", "direct" or "uncorrected"
    cross_product: bool  # whether "components" gains (12)

    def terms(self, naive: Floats, eblup: Predictions, blup: Predictions) -> Floats:
        """Replicates by targets. `naive` is G."""
        if self.form == "uncorrected":
            return eblup.error**2
        correction = naive - available(eblup.naive, self.name)
        if self.form == "direct":
            return eblup.error**2 + correction
        from_variance = eblup.estimate - blup.estimate
        components = naive + from_variance**2
        if self.cross_product:
            components = components + 2 * from_variance * blup.error
        return components + correction

    def mse(self, evidence: Evidence, runner: Runner) -> MSE:
        """Only sums are kept, so memory does not grow with the replicates."""
        naive = available(evidence.naive, self.name)
        total = np.zeros(len(naive))
        total_of_squares = np.zeros(len(naive))
        from_variance = np.zeros(len(naive))
        tally = FitTally()
        for (eblup, blup), (fits,) in runner.run_replicates(_eblup_and_blup, runner.seed):
            keep = tally.usable([eblup, blup], fits)
            terms = self.terms(naive, eblup, blup)[keep]
            total += terms.sum(axis=0)
            total_of_squares += (terms**2).sum(axis=0)
            from_variance += ((eblup.estimate - blup.estimate)[keep] ** 2).sum(axis=0)
        tally.check()

        values = total / tally.kept
        variance_of_terms = np.maximum(total_of_squares / tally.kept - values**2, 0)
        monte_carlo_se = np.sqrt(variance_of_terms / max(tally.kept - 1, 1))
        uncorrected = naive + from_variance / tally.kept
        values = not_negative(values, uncorrected, self.name, "the value without its bias correction")
        return MSE(values, monte_carlo_se, tally.counts)


@dataclass(frozen=True)
class CorrectedBootstrap(Method):
    """The bias-corrected parametric bootstrap: `form` is "components" (11), "direct" (13) or "uncorrected".

    `effects` and `errors` are "normal", "exponential", "laplace", "logistic", "uniform" or a frozen scipy.stats
    distribution, which is standardised. With a non-normal one, "components" gains the cross-product term (12).
    """

    form: str = "components"
    effects: Any = "normal"
    errors: Any = "normal"
    name: ClassVar[str] = "corrected_bootstrap"
    needs: ClassVar[str] = FAY_HERRIOT

    def __post_init__(self) -> None:
        require_choice("form", self.form, ("components", "direct", "uncorrected"))
        standardised(self.effects, "effects")
        standardised(self.errors, "errors")

    def compute(self, evidence: Evidence, runner: Runner) -> MSE:
        problem: Any = runner.problem.without_floor()
        problem = problem.with_distributions(standardised(self.effects, "effects"), standardised(self.errors, "errors"))
        normal = self.effects == "normal" and self.errors == "normal"
        formula = _Formula(name=self.name, form=self.form, cross_product=not normal)
        return formula.mse(evidence, replace(runner, problem=problem))


@dataclass(frozen=True)
class ResidualBootstrap(Method):
    """The bootstrap of standardised residuals: for a Fay-Herriot model, (15) and (16). A linear unit-level model draws
    its errors and effects from its own, which suits skewed or heavy-tailed data."""

    name: ClassVar[str] = "residual_bootstrap"
    needs: ClassVar[str] = RESIDUALS

    def compute(self, evidence: Evidence, runner: Runner) -> MSE:
        if FAY_HERRIOT not in runner.problem.capabilities:
            return self.from_evidence(evidence)
        formula = _Formula(name=self.name, form="components", cross_product=False)
        return formula.mse(evidence, replace(runner, problem=runner.problem.resampling_residuals()))

    def from_evidence(self, evidence: Evidence) -> MSE:
        """A unit-level model's shared replicates were drawn from its residuals, and are calibrated as usual."""
        if not evidence.from_residuals:
            return super().from_evidence(evidence)
        return Calibrated().from_evidence(evidence)
