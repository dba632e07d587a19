"""MSEs from formulas. The formulas themselves belong to the models."""

from dataclasses import dataclass
from typing import ClassVar

from glmmsae.errors import InputError, require_choice
from glmmsae.runtime.arrays import Floats
from glmmsae.uncertainty.method import MSE, Method
from glmmsae.uncertainty.protocol import FAY_HERRIOT, TAYLOR, TERMS
from glmmsae.uncertainty.replicates import Evidence
from glmmsae.uncertainty.runner import Runner


def available(values: Floats | None, name: str) -> Floats:
    """The analytic terms that the method `name` needs, or an error if they were not computed."""
    if values is None:
        raise InputError(f"This result lacks the analytic terms that {name!r} needs. Pass it to small_area().")
    return values


@dataclass(frozen=True)
class Naive(Method):
    """g1 + g2: ignores the error in the estimated variances."""

    name: ClassVar[str] = "naive"
    needs: ClassVar[str] = TERMS

    def from_evidence(self, evidence: Evidence) -> MSE:
        return MSE(available(evidence.naive, self.name))


@dataclass(frozen=True, kw_only=True)
class Linearised(Method):
    """`linearise="zero"` expands a GLMM about a zero area effect, as Erciulescu (2015, 4.48) does."""

    linearise: str = "posterior"
    needs: ClassVar[str] = TAYLOR

    def __post_init__(self) -> None:
        require_choice("linearise", self.linearise, ("posterior", "zero"))


@dataclass(frozen=True, kw_only=True)
class ZeroVarianceRule(Method):
    """`zero_variance="g2"` gives g2 alone when a Fay-Herriot area variance is zero (Chen and Lahiri 2003)."""

    zero_variance: str = "formula"

    def __post_init__(self) -> None:
        require_choice("zero_variance", self.zero_variance, ("formula", "g2"))

    def compute(self, evidence: Evidence, runner: Runner) -> MSE:
        if self.zero_variance == "g2":
            if FAY_HERRIOT not in runner.problem.capabilities:
                raise InputError("zero_variance='g2' is for Fay-Herriot models.")
            (variance_is_zero,) = runner.problem.fitted.boundary
            if variance_is_zero:
                # g1 is zero there, so g1 + g2 is g2.
                return MSE(available(evidence.naive, self.name))
        return self.by_formula(evidence, runner)

    def by_formula(self, evidence: Evidence, runner: Runner) -> MSE:
        """The MSE where the rule does not apply."""
        return self.from_evidence(evidence)


@dataclass(frozen=True, kw_only=True)
class Taylor(Linearised, ZeroVarianceRule):
    """The second-order MSE that suits the model and its variance estimator."""

    name: ClassVar[str] = "taylor"

    def __post_init__(self) -> None:
        Linearised.__post_init__(self)
        ZeroVarianceRule.__post_init__(self)

    def from_evidence(self, evidence: Evidence) -> MSE:
        return MSE(available(evidence.taylor, self.name))
