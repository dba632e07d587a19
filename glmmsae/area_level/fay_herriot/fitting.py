"""The arguments of `fay_herriot` that can go together, and the fit itself."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from glmmsae.area_level.fay_herriot.model import FayHerriotModel
from glmmsae.area_level.structures.estimation import METHODS
from glmmsae.area_level.structures.independent import MeasurementError
from glmmsae.errors import InputError, listing, require_choice
from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import as_transform

# For each option: the methods that it can take, the default first, and the options that it excludes, with the reason.
_OWN_METHODS = {
    "family": ("ml", "adjusted"),
    "covariate_variance": ("moments",),
    "neighbours": ("reml", "ml"),
    "time": ("reml", "ml"),
}
_EXCLUDED = (
    ("variance", ("effective_n",), "each gives the precision of the direct estimates"),
    ("variance_scale", ("effective_n",), "an effective size has no scale"),
    ("family", ("transform",), "the binomial model has its own logit"),
    (
        "family",
        ("neighbours", "time", "covariate_variance"),
        "that needs a normal model; use effective_n with transform='arcsin' or none",
    ),
    ("covariate_variance", ("neighbours", "time"), "Ybarra and Lohr's estimator takes the areas as independent"),
    (
        "area_variance",
        ("family", "neighbours", "time", "covariate_variance"),
        "only the plain model rescales its variances",
    ),
)


def checked_call(call: dict[str, Any]) -> dict[str, Any]:
    require_choice("variance_scale", call["variance_scale"], ("original", "transformed"))
    require_choice("family", call["family"], ("gaussian", "binomial"))
    known, noisy = call["area_variance"], call["covariate_variance"]
    if known is not None and not (isinstance(known, int | float | np.number) and 0 < known < np.inf):
        raise InputError(f"area_variance must be a positive number; got {known!r}.")
    if noisy is not None and not (isinstance(noisy, Mapping) and noisy):
        raise InputError(
            "covariate_variance must be a dict from covariates to their variances, such as {'x': 'x_var'}."
        )
    defaults = {"family": "gaussian", "variance_scale": "original"}
    used = [
        name for name, value in call.items() if value is not None and (name not in defaults or value != defaults[name])
    ]
    if "effective_n" not in used and ("variance" not in used or "family" in used):
        raise InputError(
            "family='binomial' needs effective_n=."
            if "family" in used
            else "Give variance=, or for shares effective_n=."
        )
    for name, others, reason in _EXCLUDED:
        if name in used and (clash := [other for other in others if other in used]):
            raise InputError(f"{name}= cannot go with {clash[0]}=: {reason}.")
    option = next((name for name in _OWN_METHODS if name in used), None)
    methods = METHODS if option is None else _OWN_METHODS[option]
    method = call["method"].lower() if isinstance(call["method"], str) else call["method"] or methods[0]
    if option is not None and method not in methods:
        raise InputError(f"With {option}=, method must be {listing(methods)}; got {method!r}.")
    require_choice("method", method, methods)
    copied = {name: copy.deepcopy(call[name]) for name in ("variance", "n", "effective_n", "covariate_variance")}
    return call | copied | {"method": method, "transform": as_transform(call["transform"])}


def fitted_values(model: FayHerriotModel) -> Floats:
    structure = model.structure
    found = structure.fit(model.sample)
    if found.failed[0] or (
        model.is_binomial and np.abs(found.values[0, :-1] @ model.columns)[model.sampled].max() > 18
    ):
        remedy = "or merge levels whose shares are all 0 or all 1" if model.is_binomial else "or use method='reml'"
        raise InputError(
            f"The variance or a coefficient has no finite estimate. Add areas, remove covariates, {remedy}."
        )
    if isinstance(structure, MeasurementError) and structure.is_swamped(found.values[0]):
        raise InputError(
            "covariate_variance leaves under 5% of a covariate's variation as real. Check it, or drop the covariate."
        )
    return found.values[0]
