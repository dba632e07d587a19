"""`fit` and R's spellings of it."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, Literal

from glmmsae.arguments import Column, Contrast, Data, TransformName
from glmmsae.errors import FEW_NAMED, DroppedRowsWarning, InputError, listing, muted, require_choice
from glmmsae.families.arguments import FamilyArgument, LinkArgument
from glmmsae.io.frames import as_frame
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.results import MixedResults
from glmmsae.mixed.solving import fitted, note_r_options, specify
from glmmsae.survey.design import SurveyDesign
from glmmsae.transforms import Transform


def fit(
    formula: str,
    data: Data,
    family: FamilyArgument = "gaussian",
    *,
    link: LinkArgument | None = None,
    nagq: int = 1,
    method: Literal["reml", "ml", "adjusted"] | None = None,
    weights: Column | None = None,
    offset: Column | None = None,
    transform: TransformName | Transform | None = None,
    subset: Column | None = None,
    contrasts: Mapping[str, Contrast] | None = None,
    design: SurveyDesign | None = None,
    na_action: Literal["na.omit", "na.exclude", "na.fail"] = "na.omit",
    control: Any = None,
    verbose: int = 0,
    start: Any = None,
) -> MixedResults:
    """Fit a linear or generalised linear mixed model from an lme4 formula.

    Parameters
    ----------
    formula
        As in lme4, such as ``"y ~ x + (1|area)"``. It can use the data's columns and a fixed list of R's functions.
    data
        One row per unit, or per cell of units.
    family
        A name, R's ``"binomial(link='probit')"``, a statsmodels family, or `negative_binomial` with a fixed size.
    link
        By default the family's usual one, as in R.
    nagq
        1 is Laplace, 2 to 100 adaptive Gauss-Hermite for one grouping factor, and 0 lme4's faster approximation.
    method
        "reml" (the Gaussian default), "ml", or "adjusted": the likelihood times the area standard deviation, which
        keeps the variance of one random intercept positive.
    weights
        Trials or precisions, as in lme4; never survey weights, which belong in `design`. Text may be an expression.
    offset
        Added to the linear predictor. Give a column's name or an expression if the model is to predict other rows.
    transform
        Of a Gaussian model's response. `simulate` and `small_area` are then on the original scale; the likelihood,
        `predict` and the residuals are on the transformed one.
    subset
        One True or False per row, or an R condition as text.
    contrasts
        By factor: a name, or a matrix with a row per level. The key ``"f|"`` sets them in random terms.
    design
        The survey's weights, strata and clusters. The coefficients and the areas' effects are then weighted, and
        standard errors are design-based. With unequal weights there is no likelihood, and tests take Wald's form.
    na_action
        Incomplete rows are dropped with a warning, or with "na.fail" refused. Results carry the data's index, so
        "na.exclude" is the same as "na.omit".
    control, verbose, start
        lme4's options for its optimisers. They have no effect here, and a warning says so.

    Examples
    --------
    >>> schools = gs.datasets.california_sample()
    >>> model = gs.fit("api00 >= 700 ~ meals + stype + (1|county)", schools, "binomial")
    >>> model.params.index.tolist()
    ['(Intercept)', 'meals', 'stypeH', 'stypeM']
    """
    specification = specify(formula, family, link, nagq, method, weights, offset, transform, subset, contrasts, design)
    require_choice("na_action", na_action, ("na.omit", "na.exclude", "na.fail"))
    note_r_options(control, verbose, start)

    def bind() -> MixedModel:
        with muted(DroppedRowsWarning) if na_action == "na.fail" else nullcontext():
            model = MixedModel(specification, as_frame(data))
        incomplete = model.design.incomplete
        if na_action == "na.fail" and len(incomplete):
            rows = listing(model.design.frame.index[incomplete], FEW_NAMED)
            raise InputError(f"na_action='na.fail', and there are missing values in row(s) {rows}.")
        return model

    return MixedResults(fitted(bind))


def _undotted(options: dict[str, Any]) -> dict[str, Any]:
    return {name.replace(".", "_"): value for name, value in options.items()}


def lmer(formula: str, data: Data, REML: bool = True, **options: Any) -> MixedResults:
    """`fit` for a Gaussian model, with R's argument names.

    Parameters
    ----------
    formula, data, **options
        As in `fit`.
    REML
        False fits by maximum likelihood.

    Examples
    --------
    >>> gs.lmer("api00 ~ meals + (1|county)", gs.datasets.california_sample(), REML=False).method
    'ml'
    """
    options.setdefault("method", "reml" if REML else "ml")
    return fit(formula, data, "gaussian", **_undotted(options))


def glmer(formula: str, data: Data, family: FamilyArgument, nAGQ: int = 1, **options: Any) -> MixedResults:
    """`fit`, with R's argument names.

    Parameters
    ----------
    formula, data, family, **options
        As in `fit`.
    nAGQ
        `fit`'s `nagq`.

    Examples
    --------
    >>> gs.glmer("api00 >= 700 ~ meals + (1|county)", gs.datasets.california_sample(), "binomial", nAGQ=9).nagq
    9
    """
    return fit(formula, data, family, **{"nagq": nAGQ, **_undotted(options)})


def glmer_nb(formula: str, data: Data, nAGQ: int = 1, **options: Any) -> MixedResults:
    """R's glmer.nb: a negative binomial model with its size estimated.

    Parameters
    ----------
    formula, data, nAGQ, **options
        As in `glmer`.

    Examples
    --------
    >>> gs.glmer_nb("meals ~ stype + (1|county)", gs.datasets.california_sample()).size > 0
    True
    """
    return glmer(formula, data, "negative_binomial", nAGQ, **options)
