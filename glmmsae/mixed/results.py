"""The result of `fit`: statsmodels' results interface, with lme4's methods beside it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from glmmsae.arrays import Floats
from glmmsae.errors import listing, require_level
from glmmsae.mixed import prediction, random_effects, simulation
from glmmsae.mixed.checks import conditional_predictor
from glmmsae.mixed.general import GeneralEngine
from glmmsae.mixed.inputs import is_singular
from glmmsae.mixed.model import MixedModel
from glmmsae.transforms import Transform

if TYPE_CHECKING:
    from glmmsae.report.text import Summary


class MixedResults(LikelihoodModelResults):
    """A fitted mixed model. It is immutable: every accessor returns a copy."""

    model: MixedModel
    messages: tuple[str, ...]
    use_t = False

    def __init__(self, model: MixedModel, messages: tuple[str, ...] = ()) -> None:
        self.__dict__.update(model=model, messages=messages, k_constant=model.k_constant)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A fitted model cannot be changed. Use update() or refit() for a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        from glmmsae.mixed import storage

        return storage.restore, (storage.state_of(self),)

    def remove_data(self) -> None:
        self.__setattr__("model", None)

    # What was fitted

    @property
    def formula(self) -> str:
        return self.model.specification.formula

    @property
    def family(self) -> Any:
        """The statsmodels family."""
        return self.model.family.statsmodels(self.model.solution.dispersion)

    @property
    def method(self) -> str:
        return self.model.specification.method

    @property
    def nagq(self) -> int:
        return self.model.specification.nagq

    @property
    def transform(self) -> Transform | None:
        """The response's transform, with any Box-Cox power filled in."""
        return self.model.transform

    @property
    def nobs(self) -> int:
        return len(self.model.response.y)

    @property
    def ngroups(self) -> dict[str, int]:
        return {term.name: len(term.factor.labels) for term in self.model.design.terms}

    @property
    def converged(self) -> bool:
        return self.model.solution.converged

    @cached_property
    def singular(self) -> bool:
        return is_singular(self.model.inputs, self.model.solution)

    @property
    def singular_message(self) -> str:
        zero = [
            term.name
            for term, factor in zip(self.model.design.terms, self.model.solution.factors, strict=True)
            if not factor.any()
        ]
        if len(zero) < len(self.model.design.terms):
            cause = (
                f"the variance for {listing(zero)} is zero" if zero else "a variance is zero or a correlation is +-1"
            )
            return f"Boundary (singular) fit: {cause}. The data do not support every random effect."
        plain = "linear model" if self.model.family.is_linear else "GLM"
        remedy = " method='adjusted' keeps it positive." if self.model.inputs.is_random_intercept else ""
        return (
            "Boundary (singular) fit: "
            f"the variance for {listing(zero)} is zero, so the fit equals the plain {plain}.{remedy}"
        )

    # statsmodels' interface

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(np.array(values), index=self.model.names.copy(), copy=False)

    @cached_property
    def _covariance(self) -> Floats:
        return self.model.engine.covariance(self.model.response, self.model.solution)

    @property
    def params(self) -> pd.Series:
        return self._series(self.model.solution.beta)

    @property
    def bse(self) -> pd.Series:
        return self._series(np.sqrt(self._covariance.diagonal()))

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """From the normal distribution. `satterthwaite()` has a Gaussian model's t tests."""
        return self._series(2 * special.ndtr(-np.abs(self.tvalues.to_numpy())))

    @property
    def scale(self) -> float:
        return self.sigma**2

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params() / self.scale

    def _with_arrays(self) -> LikelihoodModelResults:
        """statsmodels' tests expect arrays, not Series."""
        plain = LikelihoodModelResults(self.model, self.model.solution.beta.copy(), self._covariance.copy())
        plain.df_resid = self.df_resid
        return plain

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs:
            return self._with_arrays().cov_params(*args, **kwargs)
        return pd.DataFrame(self._covariance, index=self.model.design.names, columns=self.model.design.names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        margin = special.ndtri(1 - require_level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        return self._with_arrays().t_test(self._hypothesis(r_matrix), *args, **kwargs)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        return self._with_arrays().wald_test(self._hypothesis(r_matrix), *args, **{"scalar": True, **kwargs})

    def _hypothesis(self, r_matrix: Any) -> Any:
        from glmmsae.formula.constraints import read_constraints

        texts = [r_matrix] if isinstance(r_matrix, str) else r_matrix
        if isinstance(texts, list) and texts and all(isinstance(text, str) for text in texts):
            return read_constraints(texts, self.model.design.names)
        return r_matrix

    @property
    def llf(self) -> float:
        """The full log-likelihood; under REML, the restricted one. With a transform, of the transformed response."""
        return float(self.model.solution.loglik)

    @property
    def df_modelwc(self) -> int:
        """The number of estimated parameters."""
        return len(self.model.estimates)

    @property
    def df_model(self) -> int:
        return len(self.model.design.names) - self.k_constant

    @property
    def df_resid(self) -> int:
        return self.nobs - self.df_modelwc

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self.nobs)) * self.df_modelwc

    @property
    def fittedvalues(self) -> pd.Series:
        """Means given the conditional modes, as lme4's fitted()."""
        model = self.model
        return pd.Series(
            model.family.mean(conditional_predictor(model.inputs, model.solution)), index=model.design.index
        )

    @property
    def resid(self) -> pd.Series:
        return self.residuals("response")

    def summary(self, ddf: str | None = None) -> "Summary":
        """lme4's summary. ddf="satterthwaite" adds lmerTest's degrees of freedom and p-values."""
        from glmmsae.report.summaries import mixed_summary

        return mixed_summary(self, ddf)

    def __repr__(self) -> str:
        return (
            f"<MixedResults {self.formula!r}, {self.model.family.name}, {self.nobs} rows, log-likelihood "
            f"{self.llf:.4f}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    # lme4's interface

    @property
    def theta(self) -> Floats:
        """The covariance factors in lme4's order; relative to sigma in a linear model."""
        return self.model.solution.theta

    @property
    def sigma(self) -> float:
        """The residual standard deviation (Gaussian), the coefficient of variation (Gamma), or 1."""
        return (
            float(np.sqrt(self.model.solution.dispersion)) if self.model.family.name in ("gaussian", "gamma") else 1.0
        )

    @property
    def size(self) -> float | None:
        """The negative binomial's size, which R calls theta."""
        return self.model.solution.dispersion if self.model.family.name == "negative_binomial" else None

    @property
    def shape(self) -> float | None:
        """The Gamma's shape."""
        return 1 / self.model.solution.dispersion if self.model.family.name == "gamma" else None

    def fixef(self) -> pd.Series:
        return self.params

    def ranef(self, cond_var: bool = False) -> random_effects.RandomEffects:
        """Conditional modes, one frame per grouping factor. Conditional variances are computed when first used."""
        effects = random_effects.RandomEffects(self.model)
        if cond_var:
            _ = effects.cond_var
        return effects

    def coef(self) -> dict[str, pd.DataFrame]:
        """Fixed plus random coefficients at each level."""
        return random_effects.coefficients(self.model)

    def varcorr(self) -> random_effects.VarCorr:
        return random_effects.VarCorr(self.model)

    def residuals(self, type: str | None = None, scaled: bool = False) -> pd.Series:
        """ "response", "pearson", "deviance" or "working". As in lme4, a GLMM's default is "deviance"."""
        return prediction.residuals(self.model, type) / (self.sigma if scaled else 1.0)

    def predict(
        self,
        newdata: Any = None,
        re_form: Any = None,
        allow_new_levels: bool = False,
        type: str = "link",
        se_fit: bool = False,
    ) -> Any:
        """As lme4's predict. `re_form` is None for all random terms, "NA" or "~0" for none, or a formula of some."""
        return prediction.predict(
            self.model, self._covariance if se_fit else None, newdata, re_form, allow_new_levels, type
        )

    def simulate(self, nsim: int = 1, seed: Any = None, re_form: Any = "NA") -> pd.DataFrame:
        """New responses, one column each. Terms named by `re_form` keep their modes; the others are redrawn."""
        return simulation.simulate(self.model, nsim, seed, re_form)

    def refit(self, y: Any) -> "MixedResults":
        """The same model for a new response: one value per row, or columns of successes and failures."""
        from glmmsae.mixed.fitting import finish_fit

        # The general engine looks for other peaks only from a cold start, and the answer must be that of `fit`.
        start = self.model.solution if self.converged and not isinstance(self.model.engine, GeneralEngine) else None
        return finish_fit(self.model.with_response(simulation.new_response(self.model, y)), start)

    def update(self, formula: str | None = None, data: Any = None, **changes: Any) -> "MixedResults":
        """Fit again with changed arguments. Dots in the formula stand for the old sides, as in ". ~ . - x"."""
        from glmmsae.mixed.fitting import update

        return update(self, formula, data, changes)

    def anova(self, *others: "MixedResults") -> pd.DataFrame:
        from glmmsae.mixed.comparison import anova

        return anova(self, *others)

    def drop1(self) -> pd.DataFrame:
        """Likelihood-ratio tests for each fixed term that no other term contains."""
        from glmmsae.mixed.comparison import drop1

        return drop1(self)

    def satterthwaite(self) -> pd.DataFrame:
        """lmerTest's t tests for a Gaussian model."""
        from glmmsae.mixed.satterthwaite import coefficient_tests

        return coefficient_tests(self.model)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient. A Gaussian model's tests and intervals use Satterthwaite's degrees of freedom."""
        df = self.satterthwaite()["df"].to_numpy() if self.model.family.is_linear else np.full(len(self.params), np.inf)
        estimate, se = self.params.to_numpy(), self.bse.to_numpy()
        margin = special.stdtrit(np.minimum(df, 1e12), (1 + require_level(level)) / 2) * se
        return pd.DataFrame(
            {
                "term": self.model.design.names,
                "estimate": estimate,
                "std_error": se,
                "statistic": estimate / se,
                "df": df,
                "p_value": 2 * special.stdtr(np.minimum(df, 1e12), -np.abs(estimate / se)),
                "conf_low": estimate - margin,
                "conf_high": estimate + margin,
            }
        )

    def confint(
        self, parm: str | Sequence[str] | None = None, level: float = 0.95, method: str = "profile", **options: Any
    ) -> pd.DataFrame:
        """Intervals by "profile", "wald" or "boot". `options` go to `bootstrap`."""
        from glmmsae.mixed.intervals import confint

        return confint(self, parm, require_level(level), method, options)

    def parameter_intervals(self, method: str = "pivot", level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Erciulescu's (2015, appendix C) intervals for the coefficients and the variance of one random intercept."""
        from glmmsae.mixed.intervals import parameter_intervals

        return parameter_intervals(self, method, require_level(level), options)

    def bootstrap(
        self, statistic: Callable[["MixedResults"], Any] | None = None, replicates: int = 400, seed: int = 0, *,
        use_u: bool = False, n_jobs: int | None = None, executor: Any = None, progress: bool | str = "auto",
    ) -> Any:  # fmt: skip
        """lme4's bootMer: `statistic` on refits to simulated responses. The default is every parameter."""
        from glmmsae.mixed.resampling import bootstrap
        from glmmsae.workers import Workers

        return bootstrap(self, statistic, replicates, seed, use_u, Workers(n_jobs, executor, progress))
