"""Signs that survey weights were given in the wrong place."""

import re

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import DataWarning, warn
from glmmsae.mixed.model import MixedModel
from glmmsae.runtime.arrays import Floats, Ints, group_sums, ratio

_ADVICE = "Give survey weights to the fit as design=gs.SurveyDesign(weights=...)."
_NAMES = re.compile(r"(?i)weight|wgt|wt|peso|poids|gewicht|factor|fex|^pw|^h?v005$|^db090$")


def check_prior_weights(model: MixedModel) -> None:
    weights, given = model.design.weights, model.specification.weights
    if weights is None or model.response_replaced:
        return
    named = isinstance(given, str) and bool(_NAMES.search(given))
    judge = _unlike_precisions if model.family.has_precisions else _unlike_counts
    if judge(model, weights, named):
        warn(
            f"weights= means trials or precision, as in lme4, and these look like survey weights. {_ADVICE}",
            DataWarning,
        )


def _unlike_precisions(model: MixedModel, weights: Floats, named: bool) -> bool:
    """Expansion or normalised weights, under which the residuals are not smaller where the weight is larger."""
    if not (named or (weights.min() >= 1 and weights.mean() > 5) or abs(weights.mean() - 1) < 1e-3):
        return False
    mean = model.family.mean(model.inputs.conditional_predictor(model.solution))
    squares = (model.response.y - mean) ** 2 / model.family.variance(mean, 1.0)
    deviance_gained = len(weights) * np.log(np.mean(weights * squares) / squares.mean()) - np.log(weights).sum()
    return bool(deviance_gained > (2 if named else 8))


def _unlike_counts(model: MixedModel, weights: Floats, named: bool) -> bool:
    """A table of frequencies has whole counts, and one row for each outcome that a pattern of covariates shows."""
    if (np.abs(weights - np.rint(weights)) > 1e-3).any():
        return True
    y, is_share = model.observed.y, model.family.has_trials
    if np.median(weights) < (2 if named else 10) or (is_share and not np.isin(y, (0, 1)).all()):
        return False
    columns = [*model.inputs.X.T, model.inputs.offset, *(term.codes for term in model.inputs.terms)]
    patterns = pd.DataFrame(dict(enumerate(columns)))
    return bool(patterns.duplicated(keep=False).mean() < 0.2 or patterns.assign(y=y).duplicated().mean() > 0.5)


def check_informative(model: MixedModel, weights: Floats, areas: Ints) -> None:
    """Tests whether, within areas, the weights go with the residuals or with their size, given the covariates."""
    family, units, used = model.family, model.observed.weights, weights > 0
    areas = np.unique(areas, return_inverse=True)[1]
    logs = np.log(np.where(used, weights, weights[used].min()))
    columns = np.column_stack([model.inputs.X @ model.inputs.basis, logs])
    means = np.array([ratio(group_sums(areas, units * column), group_sums(areas, units)) for column in columns.T])
    centred = (columns - means.T[areas]) * np.sqrt(units)[:, None]
    net = (centred[:, -1] - centred[:, :-1] @ np.linalg.lstsq(centred[:, :-1], centred[:, -1], 1e-8)[0]) * np.sqrt(
        units
    )
    if np.abs(net).max() < 1e-6:
        return
    scores = [net * (model.response.y - family.mean(model.inputs.mean(model.solution.beta)))]
    if family.is_linear:
        squares = units * (model.response.y - model.inputs.conditional_predictor(model.solution)) ** 2
        scores.append(net * (squares - squares.mean()) / units)
    groups = areas if areas.max() >= 19 else np.arange(len(areas))
    totals = np.array([group_sums(groups, part) for part in scores])
    statistics = ratio(totals.sum(axis=1), totals.std(axis=1, ddof=1) * np.sqrt(totals.shape[1]))
    if (p_value := 2 * len(scores) * special.stdtr(totals.shape[1] - 1, -np.abs(statistics).max())) < 0.005:
        warn(
            f"The survey weights are informative (p = {p_value:.1g}): they go with the response, given the covariates. "
            f"survey_weights= reaches only the direct estimates, so the model's are biased. {_ADVICE}",
            DataWarning,
        )
