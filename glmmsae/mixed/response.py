"""The response in every form that lme4 accepts, checked against its family."""

import numpy as np

from glmmsae.engines.response import Response, response_of
from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.families.family import Family
from glmmsae.formula.matrix import refuse_numbers_with_strays
from glmmsae.formula.values import Factor, Value, stray_words
from glmmsae.runtime.arrays import Floats, ratio


def _is_whole(values: Floats) -> bool:
    return bool((np.abs(values - np.rint(values)) < 1e-3).all())


def read_response(value: Value, weights: Floats | None, family: Family, name: str) -> Response:
    values = _numbers(value, family, name)
    prior = np.ones(len(values)) if weights is None else np.array(weights)
    if family.name == "binomial":
        return _binomial(values, prior, family, name)
    if values.ndim > 1:
        raise InputError(f"The response {name} has several columns, which needs family='binomial'.")
    if family.name != "gaussian" and (values <= 0 if family.is_positive else values < 0).any():
        wanted = "positive" if family.is_positive else "zero or more"
        raise InputError(f"The {family.name} response must be {wanted}, but {name!r} goes down to {values.min():g}.")
    if family.name in ("poisson", "negative_binomial") and not _is_whole(values):
        raise InputError(
            f"The {family.name} response must be whole counts, but {name!r} holds "
            f"{listing(values[values != np.rint(values)].tolist(), 3)}. "
            "For a rate, use the count with offset(log(exposure))."
        )
    return response_of(values, prior, np.ones(len(values)), family)


def _numbers(value: Value, family: Family, name: str) -> Floats:
    if not isinstance(value, Factor):
        return np.array(value.values, order="C")
    if family.name != "binomial":
        raise InputError(
            f"The {family.name} response must be numeric, but {name!r} holds "
            f"{listing(stray_words(value) or value.labels, 5)}."
        )
    if len(value.labels) > 2:
        if value.from_text:
            refuse_numbers_with_strays(value, name)
        warn(
            f"The response {name!r} has {len(value.labels)} levels. As in R, {value.labels[0]!r} is a failure and "
            f"all of {listing(value.labels[1:])} are successes.",
            DataWarning,
        )
    return (value.codes > 0).astype(np.float64)


def _binomial(values: Floats, prior: Floats, family: Family, name: str) -> Response:
    if values.ndim > 1:
        if values.shape[1] != 2 or (values < 0).any():
            raise InputError(
                f"The response {name} needs two columns, successes and failures, and neither can be negative."
            )
        if not _is_whole(values):
            warn(f"The response {name} has counts that are not whole numbers.", DataWarning)
        trials = values.sum(axis=1)
        return response_of(ratio(values[:, 0], trials), trials * prior, trials, family)
    if values.min() < 0 or values.max() > 1:
        raise InputError(
            f"A binomial response must lie between 0 and 1, but {name!r} runs from {values.min():g} to "
            f"{values.max():g}. "
            "For counts, write cbind(successes, failures)."
        )
    if _is_whole(prior) and not _is_whole(values * prior):
        warn(f"{name!r} times weights= is not a whole number of successes. Give the trials as weights=.", DataWarning)
    return response_of(values, prior, prior, family)


def refuse_constant(response: Response, family: Family, name: str) -> None:
    """A constant count or proportion inside its range can still be fitted; anything else has no finite estimate."""
    y = response.y[response.weights > 0]
    if not len(y):
        raise InputError(f"The response {name} has no trials.")
    if y.min() == y.max() and (
        family.name not in ("binomial", "poisson") or y[0] in family.limits or response.trials.max() == 1
    ):
        raise InputError(f"The response {name!r} is constant (always {y[0]:g}), so there is nothing to model.")
