"""New responses for a fitted model: simulated ones, and those that `refit` is given."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.engines.response import Response, response_of
from glmmsae.errors import InputError, require_integer
from glmmsae.formula.design import Design
from glmmsae.formula.values import Factor, Numeric, Value, missing, take, value_of
from glmmsae.io.frames import aligned
from glmmsae.io.labels import match_labels
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.prediction import chosen_terms
from glmmsae.mixed.random_effects import scaled_factors
from glmmsae.mixed.response import read_response
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.runtime.random_streams import uniforms


def draw(model: MixedModel, generator: np.random.Generator, kept: Collection[int] = ()) -> Floats:
    """A response on the data's own scale. The terms in `kept` stay at their modes."""
    inputs = model.inputs
    solution = model.solution
    family = model.family
    eta = inputs.mean(solution.beta)
    for number, (term, factor) in enumerate(zip(inputs.terms, scaled_factors(model), strict=True)):
        effects = solution.effects[number] if number in kept else term.draw(generator, term.n_levels, factor)
        eta += (term.Z * effects[term.codes]).sum(axis=1)
    mean = family.simulated_mean(eta, advice=". Use another link.")
    response = model.response
    y = family.draw(uniforms(generator, len(eta)), mean, response.weights, response.trials, solution.dispersion)
    return y if model.transform is None else model.transform.inverse(y)


def simulate(model: MixedModel, nsim: int, seed: Any, re_form: Any) -> pd.DataFrame:
    generator = np.random.default_rng(seed)
    kept = chosen_terms(model, re_form)
    most = min(limits.SIMULATED_VALUES // len(model.design.rows), limits.BOOTSTRAP_REPLICATES)
    count = require_integer("nsim", nsim, 1, max(most, 1))
    columns = {f"sim_{number}": draw(model, generator, kept) for number in range(1, count + 1)}
    return pd.DataFrame(columns, index=model.design.index)


def with_values(model: MixedModel, y: Floats) -> Response:
    """These values, with the fit's own weights and trials."""
    return response_of(y, model.observed.weights, model.observed.trials, model.family)


def new_response(model: MixedModel, y: Any) -> Response:
    """What `refit` is given, checked. Binomial shares keep the fit's trials, and two columns bring their own."""
    name = model.design.response_name
    observed = model.observed
    y = _in_row_order(model.design, y)
    value = _value_at_used_rows(model.design, y)
    if missing(value).any() or (not isinstance(value, Factor) and np.isinf(value.values).any()):
        raise InputError("The new response has missing, infinite or unknown values. Use update(data=) to drop rows.")
    if model.family.has_trials and isinstance(value, Numeric) and value.values.ndim == 1:
        shares = read_response(value, observed.trials, model.family, name).y
        return with_values(model, shares)
    if model.family.has_trials and np.ndim(y) == 2:
        prior_weights = ratio(observed.weights, observed.trials, otherwise=1.0)
        return read_response(value, prior_weights, model.family, name)
    return model.read(value)


def _in_row_order(design: Design, y: Any) -> Any:
    """A vector, or several columns, with a row for each of the data's rows or for each that the fit used."""
    has_data_index = isinstance(y, pd.Series | pd.DataFrame) and y.index.equals(design.frame.index)
    if not has_data_index:
        y = aligned(y, design.index, "The new response")
    if np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else np.asarray(y)[:, 0]
    if np.ndim(y) not in (1, 2) or len(y) not in (len(design.rows), len(design.frame)):
        raise InputError(
            f"refit() needs one response for each of the {len(design.rows)} rows; got shape {np.shape(y)}."
        )
    return y


def _value_at_used_rows(design: Design, y: Any) -> Value:
    value: Value
    if np.ndim(y) == 2 or (isinstance(y, np.ndarray) and y.dtype.kind in "iufb"):
        value = Numeric(np.asarray(y, dtype=np.float64))
    else:
        value = value_of(y if isinstance(y, pd.Series) else pd.Series(list(y)), design.response_name)
    if len(y) != len(design.rows):
        value = take(value, design.rows)
    if isinstance(value, Factor) and isinstance(design.response, Factor):
        # The fit's own first level stays the failure, even if the new response lacks it.
        positions = match_labels(value.labels, design.response.labels, design.response_name)
        outcomes = np.where(positions < 0, np.nan, positions > 0)
        return Numeric(np.append(outcomes, np.nan)[value.codes])  # a missing label has the code -1
    return value
