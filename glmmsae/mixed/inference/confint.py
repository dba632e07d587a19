"""lme4's confint: intervals for any fit's parameters, by profile, by Wald's form or by the bootstrap."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, UncertaintyWarning, require_choice, suggestion, warn
from glmmsae.mixed.inference.bootstrap import Bootstrap
from glmmsae.mixed.inference.comparison import by_maximum_likelihood, wald_intervals
from glmmsae.mixed.inference.parameters import Parameter, list_parameters
from glmmsae.mixed.inference.profile import profile_interval
from glmmsae.mixed.model import MixedModel


def confint(
    model: MixedModel,
    parm: str | Sequence[str] | None,
    level: float,
    method: str,
    options: dict[str, Any],
    bootstrap: Callable[..., Bootstrap],
) -> pd.DataFrame:
    """A row for each parameter that `parm` names. `bootstrap` is called with the `options`."""
    method = _checked_method(model, method, options)
    if method == "profile":
        model = by_maximum_likelihood(model)
    parameters = list_parameters(model)
    if method == "wald":
        # A Wald interval for a standard deviation is too poor to offer; lme4 leaves those rows empty.
        parameters = [parameter for parameter in parameters if parameter.kind == "beta"]
    names = _chosen_names(parameters, parm, method)

    if method == "profile":
        by_name = {parameter.name: parameter for parameter in parameters}
        limits = np.array([profile_interval(model, model.covariance, by_name[name], level) for name in names])
    elif method == "wald":
        intervals = wald_intervals(pd.Series(model.solution.beta), pd.Series(model.standard_errors), 1 - level)
        limits = intervals.to_numpy()[[model.design.names.index(name) for name in names]]
    else:
        options = {"replicates" if name == "nsim" else name: value for name, value in options.items()}
        limits = bootstrap(**options).conf_int(level).loc[names].to_numpy()
    headings = [f"{percent:.4g} %" for percent in (50 * (1 - level), 50 * (1 + level))]
    return pd.DataFrame(limits.reshape(len(names), len(headings)), index=names, columns=headings)


def _checked_method(model: MixedModel, given: str, options: dict[str, Any]) -> str:
    method = str(given).lower()
    if method == "bootstrap":
        method = "boot"
    require_choice("method", method, ("profile", "wald", "boot"))
    if options and method != "boot":
        raise InputError(f"{next(iter(options))}= is an option of method='boot' only.")
    if method == "profile" and model.weighted is not None:
        warn("A fit with survey weights has no likelihood to profile, so these are Wald intervals.", UncertaintyWarning)
        return "wald"
    return method


def _chosen_names(parameters: list[Parameter], parm: str | Sequence[str] | None, method: str) -> list[str]:
    """As in lme4, "beta_" stands for the coefficients, and "theta_" for the rest."""
    names = [parameter.name for parameter in parameters]
    if parm is None:
        return names
    if parm == "beta_":
        return [parameter.name for parameter in parameters if parameter.kind == "beta"]
    if parm == "theta_":
        return [parameter.name for parameter in parameters if parameter.kind != "beta"]
    wanted = [parm] if isinstance(parm, str) else list(parm)
    for name in wanted:
        if name not in names:
            raise InputError(f"There is no {method} interval for {name!r}. {suggestion(str(name), names)}")
    return wanted
