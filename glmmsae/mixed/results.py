"""The result of `fit`: statsmodels' results interface, with lme4's methods beside it."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.base.model import LikelihoodModelResults

from glmmsae.arguments import Data, Executor, Progress
from glmmsae.engines.intercept_engine import InterceptEngine
from glmmsae.errors import InputError, require_level
from glmmsae.formula.constraints import read_constraints
from glmmsae.mixed import new_responses, prediction, random_effects
from glmmsae.mixed.bootstrap import Bootstrap, bootstrap
from glmmsae.mixed.checks import conditional_predictor
from glmmsae.mixed.comparison import drop1, likelihood_ratio_tests, sequential_tests
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.parameter_intervals import confint, parameter_intervals
from glmmsae.mixed.satterthwaite import coefficient_tests
from glmmsae.mixed.solving import singular_message, solved, updated
from glmmsae.mixed.stored import model_from, state_of
from glmmsae.mixed.summary import mixed_summary
from glmmsae.report.text import Summary
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.workers import Workers
from glmmsae.storage import stored
from glmmsae.transforms import Transform


class MixedResults(LikelihoodModelResults):
    """A fitted mixed model: statsmodels' results interface, with lme4's methods. It is immutable.

    Examples
    --------
    >>> model = gs.fit("api00 ~ meals + (1|county)", gs.datasets.california_sample())
    >>> model.ranef()["county"].shape, model.converged
    ((38, 1), True)
    """

    model: MixedModel
    messages: tuple[str, ...]
    use_t = False

    def __init__(self, model: MixedModel) -> None:
        self.__dict__.update(model=model, messages=model.messages, k_constant=model.k_constant)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A fitted model cannot be changed. Use update() or refit() for a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("fit", state_of(self.model))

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
        return self.model.singular

    @property
    def singular_message(self) -> str:
        return singular_message(self.model)

    # statsmodels' interface

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(np.array(values), index=self.model.names.copy(), copy=False)

    @property
    def params(self) -> pd.Series:
        return self._series(self.model.solution.beta)

    @property
    def bse(self) -> pd.Series:
        return self._series(np.sqrt(self.model.covariance.diagonal()))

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
        plain = LikelihoodModelResults(self.model, self.model.solution.beta.copy(), self.model.covariance.copy())
        plain.df_resid = self.df_resid
        return plain

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs:
            return self._with_arrays().cov_params(*args, **kwargs)
        return pd.DataFrame(
            self.model.covariance, index=self.model.design.names, columns=self.model.design.names, copy=True
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        margin = special.ndtri(1 - require_level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        return self._with_arrays().t_test(self._hypothesis(r_matrix), *args, **kwargs)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        return self._with_arrays().wald_test(self._hypothesis(r_matrix), *args, **{"scalar": True, **kwargs})

    def _hypothesis(self, r_matrix: Any) -> Any:
        texts = [r_matrix] if isinstance(r_matrix, str) else r_matrix
        if isinstance(texts, list) and texts and all(isinstance(text, str) for text in texts):
            return read_constraints(texts, self.model.design.names)
        return r_matrix

    @property
    def llf(self) -> float:
        """The full log-likelihood; under REML, the restricted one. With a transform, of the transformed response."""
        return self.model.loglik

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
        return self.model.aic

    @property
    def bic(self) -> float:
        return self.model.bic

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

    def summary(self, ddf: Literal["satterthwaite"] | None = None) -> Summary:
        """lme4's summary. ddf="satterthwaite" adds lmerTest's degrees of freedom and p-values."""
        return mixed_summary(self.model, ddf)

    def __repr__(self) -> str:
        fit = "weighted" if self.model.weighted else f"log-likelihood {self.llf:.4f}"
        return f"<MixedResults {self.formula!r}, {self.model.family.name}, {self.nobs} rows, {fit}>"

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
        return self.model.sigma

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

    def residuals(
        self, type: Literal["response", "pearson", "deviance", "working"] | None = None, scaled: bool = False
    ) -> pd.Series:
        """ "response", "pearson", "deviance" or "working". As in lme4, a GLMM's default is "deviance"."""
        return prediction.residuals(self.model, type) / (self.sigma if scaled else 1.0)

    def predict(
        self,
        newdata: Data | None = None,
        re_form: str | float | None = None,
        allow_new_levels: bool = False,
        type: Literal["link", "response"] = "link",
        se_fit: bool = False,
    ) -> Any:
        """As lme4's predict. `re_form` is None for all random terms, "NA" or "~0" for none, or a formula of some."""
        return prediction.predict(
            self.model, self.model.covariance if se_fit else None, newdata, re_form, allow_new_levels, type
        )

    def simulate(
        self, nsim: int = 1, seed: int | np.random.Generator | None = None, re_form: str | float | None = "NA"
    ) -> pd.DataFrame:
        """New responses, one column each. Terms named by `re_form` keep their modes; the others are redrawn."""
        return new_responses.simulate(self.model, nsim, seed, re_form)

    def refit(self, y: ArrayLike | pd.DataFrame) -> "MixedResults":
        """The same model for a new response: one value per row, or columns of successes and failures."""
        # Most engines look for other peaks only from a cold start, and the answer must be that of `fit`.
        start = self.model.solution if self.converged and isinstance(self.model.engine, InterceptEngine) else None
        return MixedResults(solved(self.model.with_response(new_responses.new_response(self.model, y)), start))

    def update(self, formula: str | None = None, data: Data | None = None, **changes: Any) -> "MixedResults":
        """Fit again with changed arguments. Dots in the formula stand for the old sides, as in ". ~ . - x"."""
        return MixedResults(updated(self.model, formula, data, changes))

    def anova(self, *others: "MixedResults") -> pd.DataFrame:
        return anova(self, *others)

    def drop1(self) -> pd.DataFrame:
        """Likelihood-ratio tests for each fixed term that no other term contains."""
        return drop1(self.model)

    def satterthwaite(self) -> pd.DataFrame:
        """lmerTest's t tests for a Gaussian model."""
        return coefficient_tests(self.model)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient. A Gaussian model's tests and intervals use Satterthwaite's degrees of freedom."""
        exact = self.model.family.is_linear and self.model.sampling is None
        df = self.satterthwaite()["df"].to_numpy() if exact else np.full(len(self.params), np.inf)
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
        self,
        parm: str | Sequence[str] | None = None,
        level: float = 0.95,
        method: Literal["profile", "wald", "boot"] = "profile",
        **options: Any,
    ) -> pd.DataFrame:
        """Intervals by "profile", "wald" or "boot". `options` go to `bootstrap`."""
        return confint(self.model, parm, require_level(level), method, options, self.bootstrap)

    def parameter_intervals(
        self,
        method: Literal["wald", "percentile", "pivot", "double_percentile", "double_pivot"] = "pivot",
        level: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """Erciulescu's (2015, appendix C) intervals for the coefficients and the variance of one random intercept."""
        return parameter_intervals(self.model, method, require_level(level), options)

    def bootstrap(
        self,
        statistic: Callable[["MixedResults"], Any] | None = None,
        replicates: int = 400,
        seed: int = 0,
        *,
        use_u: bool = False,
        n_jobs: int | None = None,
        executor: Executor | None = None,
        progress: Progress = "auto",
    ) -> Bootstrap:
        """lme4's bootMer: `statistic` on refits to simulated responses. The default is every parameter."""
        of_model = None if statistic is None else partial(_of_results, statistic)
        return bootstrap(self.model, of_model, replicates, seed, use_u, Workers(n_jobs, executor, progress))


MixedModel.results_class = MixedResults


def _of_results(statistic: Callable[[MixedResults], Any], model: MixedModel) -> Any:
    return statistic(MixedResults(model))


def anova(*models: MixedResults) -> pd.DataFrame:
    """Likelihood-ratio tests of several fits, simplest first; or one fit's sequential tests of its fixed terms.

    Parameters
    ----------
    *models
        Fits to the same rows and response. REML fits are redone by maximum likelihood.

    Examples
    --------
    >>> full = gs.fit("api00 ~ meals + stype + (1|county)", gs.datasets.california_sample())
    >>> gs.anova(full.update(". ~ . - stype"), full)["npar"].tolist()
    [4, 6]
    """
    if not models or not all(isinstance(model, MixedResults) for model in models):
        raise InputError("anova() takes one or more results of fit().")
    if len(models) == 1:
        return sequential_tests(models[0].model)
    return likelihood_ratio_tests([results.model for results in models])


def restore(state: dict[str, Any]) -> MixedResults:
    return MixedResults(model_from(state))
