"""Signs that survey weights were given in the wrong place."""

import re

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, warn
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.tails import t_p_value
from glmmsae.runtime.arrays import Floats, Ints, group_sums, ratio

_ADVICE = "Give survey weights to the fit as design=gs.SurveyDesign(weights=...)."
# What surveys call their weights. A column with such a name is suspected on less evidence.
_NAMES = re.compile(r"(?i)weight|wgt|wt|peso|poids|gewicht|factor|fex|^pw|^h?v005$|^db090$")

_EXPANSION_MEAN = 5.0  # weights of at least 1 that average more than this look like inverse chances
_ROUNDING = 1e-3  # what a file's few decimals may leave of a whole number
# The rise in deviance under the weights that shows them not to be precisions; true precisions lower it.
_TELLING_RISE = 8.0
_TELLING_RISE_IF_NAMED = 2.0
# A table whose median count is below this can well have few rows that are alike.
_TELLING_COUNT = 10
_TELLING_COUNT_IF_NAMED = 2
_FEWEST_SHARED_PATTERNS = 0.2  # with large counts, a table has most patterns of covariates with several outcomes
_MOST_REPEATED_ROWS = 0.5  # and it lists a pattern and an outcome only once

_FEWEST_GROUPS = 20  # fewer areas than this estimate a score's variance poorly, so rows are used
_SIGNIFICANCE = 0.005  # strict, since every call with weights is tested
_SPANNED = 1e-8  # a singular value below this share of the largest is of a covariate that is constant within areas
_NO_VARIATION = 1e-6  # in log weights that the areas and the covariates explain


# Survey weights given as weights=


def check_prior_weights(model: MixedModel) -> None:
    weights = model.design.weights
    if weights is None or model.response_replaced:
        return
    given = model.specification.weights
    named = isinstance(given, str) and bool(_NAMES.search(given))
    is_suspect = _unlike_precisions if model.family.has_precisions else _unlike_counts
    if is_suspect(model, weights, named):
        warn(
            f"weights= means trials or precision, as in lme4, and these look like survey weights. {_ADVICE}",
            DataWarning,
        )


def _unlike_precisions(model: MixedModel, weights: Floats, named: bool) -> bool:
    """Expansion or normalised weights, under which the residuals are not smaller where the weight is larger.

    If n normal residuals e have the variances sigma² / w, their deviance at the best sigma is a constant plus
    n log mean(w e²) - Σ log w. That is compared with its value at w = 1.
    """
    are_expansions = weights.min() >= 1 and weights.mean() > _EXPANSION_MEAN
    are_normalised = abs(weights.mean() - 1) < _ROUNDING
    if not (named or are_expansions or are_normalised):
        return False
    mean = model.fitted_means
    squares = (model.response.y - mean) ** 2 / model.family.variance(mean, 1.0)
    rise = len(weights) * np.log(np.mean(weights * squares) / squares.mean()) - np.log(weights).sum()
    telling = _TELLING_RISE_IF_NAMED if named else _TELLING_RISE
    return bool(rise > telling)


def _unlike_counts(model: MixedModel, weights: Floats, named: bool) -> bool:
    """A table of frequencies has whole counts, and one row for each outcome that a pattern of covariates shows."""
    if (np.abs(weights - np.rint(weights)) > _ROUNDING).any():
        return True
    y = model.observed.y
    telling = _TELLING_COUNT_IF_NAMED if named else _TELLING_COUNT
    are_trials = model.family.has_trials and not np.isin(y, (0, 1)).all()
    if np.median(weights) < telling or are_trials:
        return False
    columns = [*model.inputs.X.T, model.inputs.offset, *(term.codes for term in model.inputs.terms)]
    patterns = pd.DataFrame(dict(enumerate(columns)))
    shared_patterns = patterns.duplicated(keep=False).mean()
    repeated_rows = patterns.assign(y=y).duplicated().mean()
    return bool(shared_patterns < _FEWEST_SHARED_PATTERNS or repeated_rows > _MOST_REPEATED_ROWS)


# Survey weights that the model was not given


def check_informative(model: MixedModel, weights: Floats, areas: Ints) -> None:
    """Tests whether, within areas, the weights go with the residuals or with their size, given the covariates.

    A row's score is its net log weight times its residual. A linear model has a second one, with the centred square of
    the residual. Each has mean zero if the weights tell nothing, and gets a t test on its totals by area. The smaller
    p-value is multiplied by the number of tests.
    """
    _, areas = np.unique(areas, return_inverse=True)
    net = _net_log_weights(model, weights, areas)
    if np.abs(net).max() < _NO_VARIATION:
        return
    y = model.response.y
    scores = [net * (y - model.family.mean(model.inputs.mean(model.solution.beta)))]
    if model.family.is_linear:
        precisions = model.observed.weights
        squares = precisions * (y - model.inputs.conditional_predictor(model.solution)) ** 2
        scores.append(net * (squares - squares.mean()) / precisions)

    n_areas = areas.max() + 1
    groups = areas if n_areas >= _FEWEST_GROUPS else np.arange(len(areas))
    totals = np.array([group_sums(groups, own) for own in scores])
    n_tests, n_groups = totals.shape
    statistics = ratio(totals.sum(axis=1), totals.std(axis=1, ddof=1) * np.sqrt(n_groups))
    p_value = n_tests * t_p_value(n_groups - 1, np.abs(statistics).max())
    if p_value < _SIGNIFICANCE:
        warn(
            f"The survey weights are informative (p = {p_value:.1g}): they go with the response, given the covariates. "
            f"survey_weights= reaches only the direct estimates, so the model's are biased. {_ADVICE}",
            DataWarning,
        )


def _net_log_weights(model: MixedModel, weights: Floats, areas: Ints) -> Floats:
    """The log weights' residuals from a regression on the areas and the covariates, times the rows' own weights.

    The regression is weighted by the rows' own weights too. A survey weight of zero counts as the least positive one.
    """
    own_weights = model.observed.weights
    roots = np.sqrt(own_weights)
    area_weights = group_sums(areas, own_weights)

    def within_areas(column: Floats) -> Floats:
        means = ratio(group_sums(areas, own_weights * column), area_weights)
        return (column - means[areas]) * roots

    positive = weights > 0
    logs = within_areas(np.log(np.where(positive, weights, weights[positive].min())))
    X = model.inputs.X @ model.inputs.basis
    for column in X.T:
        column[:] = within_areas(column)
    slopes, *_ = np.linalg.lstsq(X, logs, rcond=_SPANNED)
    return (logs - X @ slopes) * roots
