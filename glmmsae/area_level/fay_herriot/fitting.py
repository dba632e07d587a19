"""The arguments of `fay_herriot` that can go together, and the fit itself."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glmmsae.area_level.fay_herriot.model import FayHerriotModel
from glmmsae.area_level.structures.estimation import METHODS
from glmmsae.area_level.structures.measurement_error import MeasurementError
from glmmsae.errors import InputError, listing, require_choice
from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import as_transform

_LARGEST_LOGIT = 18  # a share of 1e-8: the coefficients are running off towards a level of all zeros or all ones

# The defaults that are not None.
_DEFAULTS = {"family": "gaussian", "variance_scale": "original"}
# The methods that each option can take, with its default first.
_OWN_METHODS = {
    "family": ("ml", "adjusted"),
    "covariate_variance": ("moments",),
    "neighbours": ("reml", "ml"),
    "time": ("reml", "ml"),
}
# These may be arrays, which their owner could change after the fit.
_COPIED = ("variance", "n", "effective_n", "covariate_variance")


class _Exclusion(NamedTuple):
    option: str  # an argument of fay_herriot
    others: tuple[str, ...]  # those that cannot go with it
    reason: str  # for the message


_EXCLUSIONS = (
    _Exclusion("variance", ("effective_n",), "each gives the precision of the direct estimates"),
    _Exclusion("variance_scale", ("effective_n",), "an effective size has no scale"),
    _Exclusion("family", ("transform",), "the binomial model has its own logit"),
    _Exclusion(
        "family",
        ("neighbours", "time", "covariate_variance"),
        "that needs a normal model; use effective_n with transform='arcsin' or none",
    ),
    _Exclusion(
        "covariate_variance", ("neighbours", "time"), "Ybarra and Lohr's estimator takes the areas as independent"
    ),
    _Exclusion(
        "area_variance",
        ("family", "neighbours", "time", "covariate_variance"),
        "only the plain model rescales its variances",
    ),
)


def _check_each_argument(call: dict[str, Any]) -> None:
    require_choice("variance_scale", call["variance_scale"], ("original", "transformed"))
    require_choice("family", call["family"], ("gaussian", "binomial"))
    known = call["area_variance"]
    if known is not None and not (isinstance(known, int | float | np.number) and 0 < known < np.inf):
        raise InputError(f"area_variance must be a positive number; got {known!r}.")
    noisy = call["covariate_variance"]
    if noisy is not None and not (isinstance(noisy, Mapping) and noisy):
        raise InputError(
            "covariate_variance must be a dict from covariates to their variances, such as {'x': 'x_var'}."
        )


def _used_options(call: dict[str, Any]) -> set[str]:
    """The arguments that are not at their defaults."""
    given = {name for name, value in call.items() if value is not None}
    return given - {name for name, default in _DEFAULTS.items() if call[name] == default}


def _check_together(used: set[str]) -> None:
    if "effective_n" not in used:
        if "family" in used:
            raise InputError("family='binomial' needs effective_n=.")
        if "variance" not in used:
            raise InputError("Give variance=, or for shares effective_n=.")
    for option, others, reason in _EXCLUSIONS:
        for other in others:
            if option in used and other in used:
                raise InputError(f"{option}= cannot go with {other}=: {reason}.")


def _chosen_method(given: Any, used: set[str]) -> str:
    option = next((name for name in _OWN_METHODS if name in used), None)
    allowed = METHODS if option is None else _OWN_METHODS[option]
    default, *_ = allowed
    method = given.lower() if isinstance(given, str) else given or default
    if option is not None and method not in allowed:
        raise InputError(f"With {option}=, method must be {listing(allowed)}; got {method!r}.")
    require_choice("method", method, allowed)
    return method


def checked_call(call: dict[str, Any]) -> dict[str, Any]:
    """The call as the model keeps it: with its method chosen, and its transform as an object."""
    _check_each_argument(call)
    used = _used_options(call)
    _check_together(used)
    method = _chosen_method(call["method"], used)
    copies = {name: copy.deepcopy(call[name]) for name in _COPIED}
    return call | copies | {"method": method, "transform": as_transform(call["transform"])}


def fitted_values(model: FayHerriotModel) -> Floats:
    """The whitened coefficients, and then the structure's own parameters."""
    structure = model.structure
    found = structure.fit(model.sample)
    (values,) = found.values
    has_failed = found.failed.item()
    if model.is_binomial:
        has_failed |= np.abs(structure.regression_of(values)[model.sampled]).max() > _LARGEST_LOGIT
    if has_failed:
        remedy = "or merge levels whose shares are all 0 or all 1" if model.is_binomial else "or use method='reml'"
        raise InputError(
            f"The variance or a coefficient has no finite estimate. Add areas, remove covariates, {remedy}."
        )
    if isinstance(structure, MeasurementError) and structure.is_swamped(values):
        raise InputError(
            "covariate_variance leaves under 5% of a covariate's variation as real. Check it, or drop the covariate."
        )
    return values
