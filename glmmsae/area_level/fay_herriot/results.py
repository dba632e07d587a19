"""The result of `fay_herriot`."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.area_level.fay_herriot import comparison
from glmmsae.area_level.fay_herriot.fitting import checked_call, fitted_values
from glmmsae.area_level.fay_herriot.model import FayHerriotModel
from glmmsae.area_level.fay_herriot.prediction import predict
from glmmsae.area_level.fay_herriot.summary import area_level_summary
from glmmsae.area_level.structures.measurement_error import MeasurementError
from glmmsae.area_level.structures.parameters import Parameters
from glmmsae.area_level.structures.structure import Residuals
from glmmsae.arguments import Data, Scope
from glmmsae.errors import InputError, SingularFitWarning, recorded, warn
from glmmsae.formula.syntax import column_names
from glmmsae.formula.terms import read_formula, update_formula
from glmmsae.io.frames import as_frame
from glmmsae.mixed.inference.comparison import wald_intervals
from glmmsae.mixed.views.model_checks import inflation_factors
from glmmsae.report.text import Summary
from glmmsae.runtime.arrays import Floats
from glmmsae.storage import stored
from glmmsae.transforms import Transform

_END_OF_RANGE = 0.998  # just inside the largest correlation that the search can reach


class FayHerriotResults:
    """A fitted Fay-Herriot model. It is immutable.

    Examples
    --------
    >>> model = gs.fay_herriot("y ~ 1", {"y": [1.0, 3.0, 5.0], "v": [1, 1, 1]}, variance="v")
    >>> round(model.area_variance, 6)
    3.0
    """

    model: FayHerriotModel  # the call and its data
    _beta: Floats  # the coefficients of the formula's columns
    _others: Floats  # the parameters that the model's structure names
    steps: pd.DataFrame | None  # of the search, if `step` chose the formula
    converged = True  # a fit that fails raises an error

    def __init__(self, model: FayHerriotModel, beta: Floats, others: Any, steps: pd.DataFrame | None = None) -> None:
        self.__dict__.update(model=model, _beta=beta, _others=np.atleast_1d(others), steps=steps)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A fitted model cannot be changed. Call fay_herriot() for a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        model = self.model
        state = {
            "call": model.call,
            "data": model.frame,
            "beta": self._beta,
            "t": self._others,
            "steps": self.steps,
            "warnings": model.warnings,
            "literal": model.literal,
        }
        return stored("fay_herriot", state)

    @property
    def _t(self) -> float:
        """The area variance; or, if that was given, the factor of the sampling variances."""
        return self._by_name["area_variance"]

    @cached_property
    def _values(self) -> Floats:
        """As the structure takes them: the whitened coefficients, and then the others."""
        return np.append(np.linalg.solve(self.model.basis, self._beta), self._others)

    @property
    def _n_parameters(self) -> int:
        return len(self._values)

    @property
    def _by_name(self) -> dict[str, float]:
        return dict(zip(self.model.structure.names, map(float, self._others), strict=True))

    @property
    def rho(self) -> float | None:
        """The spatial autoregression. `area_variance` is then that of its innovations."""
        return self._by_name.get("rho")

    @property
    def time_variance(self) -> float | None:
        """Of the innovations of the periods' effects."""
        return self._by_name.get("time_variance")

    @property
    def time_rho(self) -> float | None:
        """The correlation of the effects of successive periods."""
        return self._by_name.get("time_rho")

    @property
    def formula(self) -> str:
        return self.model.call["formula"]

    @property
    def method(self) -> str:
        return self.model.call["method"]

    @property
    def transform(self) -> Transform | None:
        return self.model.call["transform"]

    @property
    def area_variance(self) -> float:
        """On the model's scale."""
        return float(self.model.call["area_variance"] or self._t)

    @property
    def variance_factor(self) -> float:
        """What the sampling variances are multiplied by: 1 unless the area variance was given."""
        return 1.0 if self.model.call["area_variance"] is None else self._t

    @property
    def singular(self) -> bool:
        """Whether a variance is estimated as zero."""
        return self._t == 0 or self.time_variance == 0

    @property
    def singular_message(self) -> str:
        structure = self.model.structure
        can_be_adjusted = structure.has_independent_rows and structure.has_likelihood
        if not can_be_adjusted:
            which = "area" if self._t == 0 else "time"
            return f"Boundary (singular) fit: the {which} variance is zero."
        outcome = "area variance is zero, so every estimate is synthetic"
        if self.model.call["area_variance"] is not None:
            outcome = "sampling variances' factor is zero, so every estimate is the direct one"
        return f"Boundary (singular) fit: the {outcome}. method='adjusted' keeps it positive."

    @property
    def nobs(self) -> int:
        """The number of sampled rows."""
        return int(self.model.sampled.sum())

    @cached_property
    def _covariance(self) -> Floats:
        """Of the coefficients."""
        model = self.model
        return model.basis @ model.structure.covariance(model.sample, self._values) @ model.basis.T

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._beta, index=self.model.design.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(self._covariance.diagonal()), index=self.model.design.names)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return 2 * special.ndtr(-np.abs(self.tvalues))

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance, index=self.model.design.names, columns=self.model.design.names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return wald_intervals(self.params, self.bse, alpha)

    def _on_sampled(self, values: Floats) -> pd.Series:
        return pd.Series(values[self.model.sampled], index=self.model.panel.index[self.model.sampled])

    def _residuals(self) -> Residuals:
        return self.model.structure.residuals(self.model.sample, self._values)

    @property
    def resid(self) -> pd.Series:
        """The sampled areas' distance from the regression, on the model's scale."""
        return self._on_sampled(self._residuals().values)

    def ranef(self) -> pd.Series:
        """The predicted effects of the sampled areas."""
        model = self.model
        (centre,) = model.structure.posterior(model.sample, self._values[None], terms=False).centre
        return self._on_sampled(centre - model.design.X @ self._beta - model.design.offset)

    def standardised_residuals(self) -> pd.Series:
        """`resid`, over the standard deviation that the model gives it."""
        residuals = self._residuals()
        return self._on_sampled(residuals.values / np.sqrt(residuals.variances))

    @cached_property
    def _deviance(self) -> float:
        return self.model.structure.deviance(self.model.sample, self._values)

    @property
    def llf(self) -> float:
        """The log-likelihood on the model's scale; under REML, the restricted one, with lme4's constant."""
        deviance = self._deviance
        if self.method == "reml":  # integrating over beta multiplies the likelihood by the root of |2 pi Cov(beta)|
            deviance -= np.linalg.slogdet(2 * np.pi * self._covariance).logabsdet
        return float(-deviance / 2)

    @property
    def aic(self) -> float:
        """From the full likelihood at the estimates, since the restricted one depends on the covariates' units."""
        return self._deviance + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        """From the full likelihood too, with the sampled rows as the observations."""
        return self._deviance + float(np.log(self.nobs)) * self._n_parameters

    def summary(self) -> Summary:
        return area_level_summary(self)

    def update(self, formula: str | None = None, data: Data | None = None, **changes: Any) -> "FayHerriotResults":
        """Fit again with changed arguments. Dots in the formula stand for the old sides, as in ". ~ . - x"."""
        call = dict(self.model.call)
        unknown = changes.keys() - call.keys()
        if unknown:
            raise InputError(f"update() has no argument {unknown.pop()!r}. It takes those of fay_herriot().")
        old_formula = self.model.design.formula
        call["formula"] = old_formula.text() if formula is None else update_formula(old_formula, formula)
        frame = self.model.frame if data is None else as_frame(data)
        return fitted(_without_outdated(call, changed=set(changes)) | changes, frame)

    def predict(self, newdata: Data | None = None, type: Literal["response", "link"] = "response") -> pd.Series:
        """Each row's estimate. A new row gets the effect of the area that it names, if the fit has that area."""
        return predict(self.model, self._values, newdata, type)

    def anova(self, *others: "FayHerriotResults", type: Literal[1, 2, 3] | None = None) -> pd.DataFrame:
        """Likelihood-ratio tests against other fits; or Wald tests of this one's terms, by default in sequence."""
        if not all(isinstance(other, FayHerriotResults) for other in others):
            raise InputError("anova() compares a Fay-Herriot model only with others.")
        return comparison.anova([self, *others], type)

    def drop1(self) -> pd.DataFrame:
        """Likelihood-ratio tests for each term that no other term contains."""
        return comparison.drop1(self)

    def step(
        self,
        criterion: Literal["bic", "aic"] = "bic",
        direction: Literal["both", "backward", "forward"] = "both",
        scope: Scope | None = None,
    ) -> "FayHerriotResults":
        """Stepwise choice of covariates, as in `MixedResults.step`."""
        formula, steps = comparison.step(self, criterion, direction, scope)
        chosen = self.update(formula)
        return FayHerriotResults(chosen.model, chosen._beta, chosen._others, steps)

    def vif(self) -> pd.Series:
        """Each term's (generalised) variance inflation factor."""
        return inflation_factors(self.model.design, self._covariance)

    def r_squared(self) -> pd.Series:
        """The shares of the direct estimates' variance, on the model's scale, that the covariates explain (`marginal`),
        and that they and the area effects do (`conditional`)."""
        model = self.model
        of_covariates = np.var((model.design.X @ self._beta)[model.sampled], ddof=1)
        of_residuals = self._residuals().variances[model.sampled].mean()
        if isinstance(model.structure, MeasurementError):
            # The covariates' errors are in both the fitted values and the residuals, but not in the direct estimates.
            of_errors = model.structure.carried(Parameters.unpack(self._values).beta)[model.sampled].mean()
            of_covariates = max(of_covariates - of_errors, 0.0)
            of_residuals -= of_errors
        if model.is_binomial:
            of_effects = self.area_variance
        else:
            of_effects = of_residuals - self.variance_factor * model.variances[model.sampled].mean()
        explained = pd.Series({"marginal": of_covariates, "conditional": of_covariates + of_effects})
        return explained / (of_covariates + of_residuals)

    def __repr__(self) -> str:
        return (
            f"<FayHerriotResults {self.formula!r}, {self.nobs} sampled areas, area variance {self.area_variance:.4g}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _without_outdated(call: dict[str, Any], changed: set[str]) -> dict[str, Any]:
    """The call without the arguments that its new formula, or the `changed` ones, leave no place for."""
    kept = dict(call)
    if changed & {"family", "covariate_variance"}:
        kept["method"] = None
    if changed & {"variance", "effective_n"}:
        kept["variance"] = None
        kept["effective_n"] = None
    if call["covariate_variance"]:
        used = column_names(*read_formula(call["formula"]).fixed.variables)
        still_noisy = {name: source for name, source in call["covariate_variance"].items() if name in used}
        kept["covariate_variance"] = still_noisy or None
        if not still_noisy:
            kept["method"] = None
    return kept


def _warn_of_boundaries(results: FayHerriotResults) -> None:
    if results.singular:
        warn(results.singular_message, SingularFitWarning)
    correlations = [value for value in (results.rho, results.time_rho) if value is not None]
    if any(abs(value) > _END_OF_RANGE for value in correlations):
        warn("A correlation is at the end of its range. The model may lack a trend or a covariate.", SingularFitWarning)


def fitted(call: dict[str, Any], frame: pd.DataFrame) -> FayHerriotResults:
    """`call` holds the arguments of `fay_herriot`, other than the data."""
    with recorded() as warnings:
        model = FayHerriotModel(checked_call(call), frame)
        values = fitted_values(model)
        blocks = model.structure.blocks
        results = FayHerriotResults(model, model.basis @ blocks.part(values, "beta"), blocks.part(values, "others"))
        _warn_of_boundaries(results)
    model.warnings = tuple(warnings)
    return results
