"""Intervals for a fit's parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import InputError, UncertaintyWarning, require_choice, require_integer, suggestion, warn
from glmmsae.mixed.inference.bootstrap import Bootstrap, simulated_refit
from glmmsae.mixed.inference.comparison import by_maximum_likelihood
from glmmsae.mixed.inference.parameters import list_parameters
from glmmsae.mixed.inference.profile import profile_interval
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.random_effects import scaled_factors, working_weights
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.random_streams import check_failures, stream
from glmmsae.runtime.workers import Workers

_APPENDIX_C = ("wald", "percentile", "pivot", "double_percentile", "double_pivot")


def confint(
    model: MixedModel,
    parm: str | Sequence[str] | None,
    level: float,
    method: str,
    options: dict[str, Any],
    bootstrap: Callable[..., Bootstrap],
) -> pd.DataFrame:
    method = {"bootstrap": "boot"}.get(str(method).lower(), str(method).lower())
    require_choice("method", method, ("profile", "wald", "boot"))
    if options and method != "boot":
        raise InputError(f"{next(iter(options))}= is an option of method='boot' only.")
    if method == "profile" and model.weighted is not None:
        warn("A fit with survey weights has no likelihood to profile, so these are Wald intervals.", UncertaintyWarning)
        method = "wald"
    if method == "profile":
        model = by_maximum_likelihood(model)
    # A Wald interval for a standard deviation is too poor to offer; lme4 leaves those rows empty.
    parameters = [item for item in list_parameters(model) if method != "wald" or item.kind == "beta"]
    names = [item.name for item in parameters]
    if parm in ("beta_", "theta_"):
        names = [item.name for item in parameters if (item.kind == "beta") == (parm == "beta_")]
    elif parm is not None:
        wanted = [parm] if isinstance(parm, str) else list(parm)
        if unknown := [name for name in wanted if name not in names]:
            raise InputError(f"There is no {method} interval for {unknown[0]!r}. {suggestion(str(unknown[0]), names)}")
        names = wanted
    if method == "profile":
        covariance, by_name = model.covariance, {item.name: item for item in parameters}
        limits = np.array([profile_interval(model, covariance, by_name[name], level) for name in names])
    elif method == "wald":
        at = [model.design.names.index(name) for name in names]
        margin = special.ndtri(1 - (1 - level) / 2) * np.sqrt(model.covariance.diagonal()[at])
        limits = model.solution.beta[at, None] + np.outer(margin, [-1, 1])
    else:
        options = {"replicates" if name == "nsim" else name: value for name, value in options.items()}
        limits = bootstrap(**options).conf_int(level).loc[names].to_numpy()
    return pd.DataFrame(
        limits.reshape(-1, 2), index=names, columns=[f"{50 * (1 + side * level):.4g} %" for side in (-1, 1)]
    )


def _estimates_and_errors(model: MixedModel) -> Floats:
    """Rows of estimates and standard errors, for the coefficients and then the area variance."""
    variance = scaled_factors(model)[0].item() ** 2
    information = np.bincount(model.inputs.terms[0].codes, working_weights(model))
    areas = len(information)
    # Erciulescu (2015), (4.52)
    error = np.sqrt(2 * areas / (areas - 1) / np.sum((information / (1 + variance * information)) ** 2))
    return np.array([[*model.solution.beta, variance], [*np.sqrt(model.covariance.diagonal()), error]])


def _two_levels(job: tuple[MixedModel, int, int], number: int) -> Floats | None:
    model, seed, depth = job
    found = []
    for level in range(1, depth + 1):
        if (refit := simulated_refit(model, stream(seed, level, number))) is None:
            return None
        model = refit
        found.append(_estimates_and_errors(refit))
    return np.array(found)


def parameter_intervals(model: MixedModel, method: str, level: float, options: dict[str, Any]) -> pd.DataFrame:
    """Erciulescu (2015), appendix C."""
    require_choice("method", method, _APPENDIX_C)
    if not model.inputs.is_random_intercept:
        raise InputError("parameter_intervals() is for models with one random intercept. Use confint().")
    estimate, error = _estimates_and_errors(model)
    tails = np.array([1 + level, 1 - level]) / 2
    if estimate[-1] == 0 and "percentile" not in method:
        raise InputError(
            "The area variance is zero, so intervals built on its ratio are empty. Use confint(), which profiles it."
        )
    if method == "wald":
        limits = estimate - special.ndtri(tails)[:, None] * error
        dof = 2 * (estimate[-1] / error[-1]) ** 2
        with np.errstate(divide="ignore", over="ignore"):
            limits[:, -1] = dof * estimate[-1] / special.chdtri(dof, 1 - tails)  # (4.75)
    else:
        limits = _bootstrap_limits(model, method, level, **options)
    names = [*model.design.names, f"var_(Intercept)|{model.design.terms[0].name}"]
    return pd.DataFrame({"estimate": estimate, "lower": limits[0], "upper": limits[1]}, index=names)


def _bootstrap_limits(
    model: MixedModel, method: str, level: float, replicates: int = 400, seed: int = 0, **where: Any
) -> Floats:
    count, depth, pivot = (
        require_integer("replicates", replicates, 2),
        1 + method.startswith("double"),
        "pivot" in method,
    )
    job = (model, require_integer("seed", seed, 0), depth)
    found = [
        item for item in Workers(**where).map(_two_levels, job, range(count), count, "bootstrap") if item is not None
    ]
    check_failures(count - len(found), count)
    original = _estimates_and_errors(model)
    chain = np.concatenate([np.broadcast_to(original, (len(found), 1, *original.shape)), found], axis=1)
    estimates, errors = chain[:, :, 0], chain[:, :, 1]
    statistics = np.diff(estimates, axis=1) / (errors[:, 1:] if pivot else 1.0)
    statistics[..., :-1] = np.abs(statistics[..., :-1])
    if pivot:
        statistics[..., -1] = (estimates[:, 1:, -1] + 1e-300) / (estimates[:, :-1, -1] + 1e-300)

    def cutoff(column: int, share: float) -> float:
        value = np.quantile(statistics[:, 0, column], share, method="higher")
        if depth == 2:  # as in (4.63)
            value = np.quantile(statistics[:, 0, column], np.mean(statistics[:, 1, column] < value), method="higher")
        return float(value)

    margin = np.array([cutoff(j, level) for j in range(original.shape[1] - 1)]) * (original[1, :-1] if pivot else 1.0)
    ends = np.array([cutoff(-1, (1 + level) / 2), cutoff(-1, (1 - level) / 2)])
    variance = (
        np.where(ends < 1e-200, np.inf, original[0, -1] / ends) if pivot else np.maximum(original[0, -1] - ends, 0)
    )
    return np.column_stack([[original[0, :-1] - margin, original[0, :-1] + margin], variance])
