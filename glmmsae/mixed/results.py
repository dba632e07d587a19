"""The result of `fit`: statsmodels' results interface, with lme4's methods beside it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults

from glmmsae.arguments import Data, Executor, Progress, Scope
from glmmsae.errors import InputError, require_level
from glmmsae.mixed import new_responses, prediction, random_effects
from glmmsae.mixed.inference import selection, statsmodels_tests
from glmmsae.mixed.inference.bootstrap import Bootstrap, bootstrap
from glmmsae.mixed.inference.comparison import drop1, likelihood_ratio_tests, tests_of_terms, wald_intervals
from glmmsae.mixed.inference.confint import confint
from glmmsae.mixed.inference.parameter_intervals import parameter_intervals
from glmmsae.mixed.inference.satterthwaite import coefficient_tests
from glmmsae.mixed.model import Absent, MixedModel, model_from, state_of
from glmmsae.mixed.solving import fitted, singular_message, updated
from glmmsae.mixed.tails import normal_p_value, t_p_value, t_quantile
from glmmsae.mixed.views import model_checks, pictures
from glmmsae.mixed.views.marginal_means import MarginalMeans, marginal_means
from glmmsae.mixed.views.summary import mixed_summary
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

    remove_data = Absent()

    def initialize(self, model: MixedModel | None = None, params: Any = None, **kwargs: Any) -> None:
        """statsmodels' hook. A fit cannot be changed, so it accepts only its own model and estimates."""
        if model is not self.model or kwargs or not np.array_equal(params, self.params):
            self.__setattr__("params", params)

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
        return self.model.n_levels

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
        return self._series(self.model.standard_errors)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """From the normal distribution. `satterthwaite()` has a Gaussian model's t tests."""
        return self._series(normal_p_value(self.tvalues.to_numpy()))

    @property
    def scale(self) -> float:
        return self.sigma**2

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params() / self.scale

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs:
            return statsmodels_tests.with_arrays(self.model).cov_params(*args, **kwargs)
        return pd.DataFrame(
            self.model.covariance, index=self.model.design.names, columns=self.model.design.names, copy=True
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return wald_intervals(self.params, self.bse, alpha)

    def t_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Normal, or with use_t=True on the degrees of freedom of `f_test`."""
        options = _options({"cov_p": None, "use_t": None}, args, kwargs)
        return statsmodels_tests.t_test(self.model, r_matrix, **options)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        defaults = {"cov_p": None, "invcov": None, "use_f": None, "df_constraints": None, "scalar": True}
        return statsmodels_tests.wald_test(self.model, r_matrix, **_options(defaults, args, kwargs))

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """On Satterthwaite's degrees of freedom in a Gaussian model, or the design's; otherwise on infinitely many."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self, skip_single: bool = False, extra_constraints: Any = None, combine_terms: Any = None, scalar: Any = True
    ) -> Any:
        """Chi-square tests that each term's own coefficients are zero. They are scalars in any case."""
        return statsmodels_tests.wald_test_terms(self.model, skip_single, extra_constraints, combine_terms)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Differences of a factor's coefficients. With interactions, use `marginal_means(...).pairs()`."""
        return statsmodels_tests.t_test_pairwise(self.model, self, term_name, method, alpha, factor_labels)

    def get_prediction(
        self, exog: Data | None = None, re_form: str | float | None = None, allow_new_levels: bool = False
    ) -> statsmodels_tests.Prediction:
        """`predict` with standard errors, in statsmodels' form."""
        on_link = self.predict(exog, re_form, allow_new_levels, type="link", se_fit=True)
        return statsmodels_tests.Prediction(self.model, on_link)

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
        return pd.Series(self.model.fitted_means, index=self.model.design.index)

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
        thetas = self.model.inputs.likelihood_parameters(self.model.solution).terms
        return np.concatenate(thetas) if thetas else np.zeros(0)

    @property
    def sigma(self) -> float:
        """The residual standard deviation (Gaussian), the coefficient of variation (Gamma), or 1."""
        return self.model.sigma

    @property
    def size(self) -> float | None:
        """The negative binomial's size, which R calls theta."""
        return self.model.family.named_parameters(self.model.solution.dispersion).get("size")

    @property
    def shape(self) -> float | None:
        """The Gamma's shape."""
        return self.model.family.named_parameters(self.model.solution.dispersion).get("shape")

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
        values = prediction.residuals(self.model, type)
        return values / self.sigma if scaled else values

    def predict(
        self,
        newdata: Data | None = None,
        re_form: str | float | None = None,
        allow_new_levels: bool = False,
        type: Literal["link", "response"] = "link",
        se_fit: bool = False,
    ) -> Any:
        """As lme4's predict. `re_form` is None for all random terms, "NA" or "~0" for none, or a formula of some."""
        covariance = self.model.covariance if se_fit else None
        return prediction.predict(self.model, covariance, newdata, re_form, allow_new_levels, type)

    def simulate(
        self, nsim: int = 1, seed: int | np.random.Generator | None = None, re_form: str | float | None = "NA"
    ) -> pd.DataFrame:
        """New responses, one column each. Terms named by `re_form` keep their modes; the others are redrawn."""
        return new_responses.simulate(self.model, nsim, seed, re_form)

    def refit(self, y: ArrayLike | pd.DataFrame) -> "MixedResults":
        """The same model for a new response: one value per row, or columns of successes and failures."""
        # Most engines look for other peaks only from a cold start, and the answer must be that of `fit`.
        start = self.model.solution if self.converged and self.model.engine.restarts_when_warm else None
        model = self.model.with_response(new_responses.new_response(self.model, y))
        return MixedResults(fitted(lambda: model, start=start))

    def update(self, formula: str | None = None, data: Data | None = None, **changes: Any) -> "MixedResults":
        """Fit again with changed arguments. Dots in the formula stand for the old sides, as in ". ~ . - x"."""
        return MixedResults(updated(self.model, formula, data, changes))

    def anova(self, *others: "MixedResults", type: Literal[1, 2, 3] | None = None) -> pd.DataFrame:
        return anova(self, *others, type=type)

    def step(
        self,
        criterion: Literal["bic", "aic"] = "bic",
        direction: Literal["both", "backward", "forward"] = "both",
        scope: Scope | None = None,
    ) -> "MixedResults":
        """Stepwise choice of fixed terms. The result is the chosen fit, with its path in `.steps`.

        Models are compared by the full likelihood, or under a design by Wald tests, on the rows that are complete for
        every term in the scope. An interaction keeps its main effects.

        Parameters
        ----------
        criterion
            The penalty for each coefficient: the log of the number of rows, or 2.
        direction
            Whether terms may be dropped, added, or both.
        scope
            Terms that may be added, as a formula or a list; or a dict with that as "upper", and with terms that must
            stay as "lower".
        """
        return MixedResults(selection.step(self.model, criterion, direction, scope))

    @property
    def steps(self) -> pd.DataFrame | None:
        """After `step`: each move, and the criterion after it. Under a design it is relative to the start's."""
        return None if self.model.steps is None else self.model.steps.copy()

    def vif(self) -> pd.Series:
        """Each term's (generalised) variance inflation factor."""
        return model_checks.inflation_factors(self.model.design, self.model.covariance)

    def r_squared(self) -> pd.Series:
        """Nakagawa's share of the variance that the fixed effects explain (`marginal`), and all do (`conditional`)."""
        return model_checks.r_squared(self.model)

    def icc(self) -> pd.Series:
        """Each grouping factor's share of the variance that the fixed effects leave."""
        return model_checks.icc(self.model)

    def marginal_means(
        self,
        factors: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        type: Literal["link", "response"] = "link",
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> MarginalMeans:
        """As emmeans: means for the levels of `factors`, averaged equally over other factors, at covariates' means.

        Parameters
        ----------
        factors, by
            Columns of the fixed effects. `pairs()` compares within each level of `by`.
        type
            "response" back-transforms the means and their intervals.
        at
            Values to use for some columns.
        level
            Of the intervals.
        """
        return marginal_means(self.model, factors, by, type, at, level)

    def plot(
        self,
        kind: Literal["residuals", "qq", "ranef", "effects"] = "residuals",
        term: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Returns the matplotlib axes. `term` picks a covariate for "effects", or "g" or "g: x" for "ranef"."""
        return pictures.plot(self.model, kind, term, ax)

    def drop1(self) -> pd.DataFrame:
        """Likelihood-ratio tests for each fixed term that no other term contains."""
        return drop1(self.model)

    def satterthwaite(self) -> pd.DataFrame:
        """lmerTest's t tests for a Gaussian model."""
        return coefficient_tests(self.model)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient. A Gaussian model's tests and intervals use Satterthwaite's degrees of freedom."""
        estimate = self.model.solution.beta
        se = self.model.standard_errors
        statistic = estimate / se
        if self.model.family.is_linear and self.model.sampling is None:
            df = self.satterthwaite()["df"].to_numpy()
        else:
            df = np.full(len(estimate), np.inf)
        margin = t_quantile(df, (1 + require_level(level)) / 2) * se
        return pd.DataFrame(
            {
                "term": self.model.design.names,
                "estimate": estimate,
                "std_error": se,
                "statistic": statistic,
                "df": df,
                "p_value": t_p_value(df, statistic),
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


def _options(defaults: dict[str, Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """statsmodels' options by name. `defaults` lists them in the order in which they may be given by position."""
    by_position = dict(zip(defaults, args, strict=False))
    return defaults | by_position | kwargs


def _of_results(statistic: Callable[[MixedResults], Any], model: MixedModel) -> Any:
    return statistic(MixedResults(model))


def anova(*models: MixedResults, type: Literal[1, 2, 3] | None = None) -> pd.DataFrame:
    """Likelihood-ratio tests of several fits, simplest first; or one fit's tests of its fixed terms.

    Parameters
    ----------
    *models
        Fits to the same rows and response. REML fits are redone by maximum likelihood.
    type
        For one fit. 1, the default as in lme4, tests each term after those above it; 2 after all that do not contain
        it; and 3, lmerTest's default, after all others, whatever the contrasts.

    Examples
    --------
    >>> full = gs.fit("api00 ~ meals + stype + (1|county)", gs.datasets.california_sample())
    >>> gs.anova(full.update(". ~ . - stype"), full)["npar"].tolist()
    [4, 6]
    """
    if models and not isinstance(models[0], MixedResults) and hasattr(models[0], "drop1"):  # area-level fits
        return models[0].anova(*models[1:], type=type)
    if not models or not all(isinstance(model, MixedResults) for model in models):
        raise InputError("anova() takes one or more results of fit(), or of fay_herriot().")
    if len(models) == 1:
        return tests_of_terms(models[0].model, type)
    if type is not None:
        raise InputError("type= is for the terms of one fit, not for comparing fits.")
    return likelihood_ratio_tests([results.model for results in models])


def restore(state: dict[str, Any]) -> MixedResults:
    return MixedResults(model_from(state))
