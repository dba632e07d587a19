"""Pfeffermann and Glickman's (2004) bootstraps for Fay-Herriot models."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from glmmsae.errors import require_choice
from glmmsae.runtime.random_streams import check_failures
from glmmsae.uncertainty.analytic import available
from glmmsae.uncertainty.calibrated import Calibrated
from glmmsae.uncertainty.distributions import standardised
from glmmsae.uncertainty.method import MSE, Method, not_negative
from glmmsae.uncertainty.protocol import FAY_HERRIOT, RESIDUALS
from glmmsae.uncertainty.replicates import Evidence, level_one, usable_rows
from glmmsae.uncertainty.runner import Block, Runner


def _task(job: tuple[Any, int], numbers: range) -> Block:
    """The EBLUP, and the BLUP that keeps the original variance but estimates the coefficients again."""
    problem, seed = job
    samples, fits = level_one(problem, seed, numbers)
    held = problem.with_variances(samples, problem.fitted)
    return [problem.predict(samples, fits, True), problem.predict(samples, held, False)], [fits]


def _corrected(name: str, evidence: Evidence, runner: Runner, form: str, cross_product: bool) -> MSE:
    naive = available(evidence.naive, name)
    total, squares, spread, kept, boundary = 0.0, 0.0, 0.0, 0, 0
    for (eblup, blup), fits in runner.run(_task, runner.seed, runner.blocks(range(runner.replicates)), "bootstrap"):
        keep = usable_rows([eblup, blup], fits)
        change = eblup.estimate - blup.estimate
        if form == "components":
            terms = naive + change**2 + (2 * change * blup.error if cross_product else 0.0)  # (11), (12), (16)
        else:
            terms = eblup.error**2  # (13)
        terms = (terms + (form != "uncorrected") * (naive - available(eblup.naive, name)))[keep]
        total, squares, spread = (
            total + terms.sum(axis=0),
            squares + (terms**2).sum(axis=0),
            spread + (change[keep] ** 2).sum(axis=0),
        )
        kept, boundary = kept + int(keep.sum()), boundary + int((fits[0].boundary & keep).sum())
    check_failures(runner.replicates - kept, runner.replicates)
    values = np.asarray(total) / kept
    error = np.sqrt(np.maximum(squares / kept - values**2, 0) / max(kept - 1, 1))
    values = not_negative(values, naive + spread / kept, name, "the value without its bias correction")
    return MSE(values, error, (runner.replicates - kept, boundary))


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
        return _corrected(self.name, evidence, replace(runner, problem=problem), self.form, not normal)


@dataclass(frozen=True)
class ResidualBootstrap(Method):
    """The bootstrap of standardised residuals: for a Fay-Herriot model, (15) and (16). A linear unit-level model draws
    its errors and effects from its own, which suits skewed or heavy-tailed data."""

    name: ClassVar[str] = "residual_bootstrap"
    needs: ClassVar[str] = RESIDUALS

    def compute(self, evidence: Evidence, runner: Runner) -> MSE:
        if FAY_HERRIOT not in runner.problem.capabilities:
            return self.from_evidence(evidence)
        return _corrected(
            self.name, evidence, replace(runner, problem=runner.problem.resampling_residuals()), "components", False
        )

    def from_evidence(self, evidence: Evidence) -> MSE:
        if not evidence.from_residuals:
            return super().from_evidence(evidence)
        return Calibrated().from_evidence(evidence)
