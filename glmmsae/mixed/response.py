"""The response in every form that lme4 accepts, checked against its family."""

import numpy as np

from glmmsae.engines.response import Response, response_of
from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.families.family import Family
from glmmsae.formula.matrix import refuse_numbers_with_strays
from glmmsae.formula.values import Factor, Value, stray_words
from glmmsae.runtime.arrays import Floats

_LABELS_NAMED = 5  # in a message


def read_response(value: Value, weights: Floats | None, family: Family, name: str) -> Response:
    values = _numbers(value, family, name)
    prior = np.ones(len(values)) if weights is None else np.array(weights)
    observed = family.observations(values, prior, name)
    return response_of(observed.y, observed.weights, observed.trials, family)


def _numbers(value: Value, family: Family, name: str) -> Floats:
    """A factor's first level is a failure, and any other a success."""
    if not isinstance(value, Factor):
        return np.array(value.values, order="C")
    if not family.has_trials:
        raise InputError(
            f"The {family.name} response must be numeric, but {name!r} holds "
            f"{listing(stray_words(value) or value.labels, _LABELS_NAMED)}."
        )
    if len(value.labels) > 2:
        if value.from_text:
            refuse_numbers_with_strays(value, name)
        failure, *successes = value.labels
        warn(
            f"The response {name!r} has {len(value.labels)} levels. As in R, {failure!r} is a failure and "
            f"all of {listing(successes)} are successes.",
            DataWarning,
        )
    return (value.codes > 0).astype(np.float64)


def refuse_constant(response: Response, family: Family, name: str) -> None:
    """A constant count or proportion inside its range can still be fitted; anything else has no finite estimate."""
    y = response.y[response.weights > 0]
    if not len(y):
        raise InputError(f"The response {name} has no trials.")
    value = y.min()
    if value != y.max():
        return
    has_single_trials = response.trials.max() == 1
    if family.dispersion is not None or value in family.limits or has_single_trials:
        raise InputError(f"The response {name!r} is constant (always {value:g}), so there is nothing to model.")
