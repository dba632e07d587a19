"""Erciulescu's (2015, appendix C) intervals for the coefficients and the variance of one random intercept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import InputError, require_choice, require_integer
from glmmsae.mixed.inference.bootstrap import simulated_refit
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.random_effects import scaled_factors, working_weights
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.random_streams import check_failures, stream
from glmmsae.runtime.workers import Workers

_METHODS = ("wald", "percentile", "pivot", "double_percentile", "double_pivot")
_LEAST_VARIANCE = 1e-300  # added to both sides of a ratio, so that two zeros give 1
_RATIO_OF_ZERO = 1e-200  # a ratio below this is that of a variance of zero


@dataclass(frozen=True, kw_only=True)
class _Estimates:
    """Of one fit."""

    beta: Floats  # (coefficients,)
    errors: Floats  # their standard errors
    variance: float  # of the areas' intercepts


class _Limits(NamedTuple):
    margins: Floats  # the half-width of each coefficient's interval
    lowest_variance: float
    highest_variance: float


def parameter_intervals(model: MixedModel, method: str, level: float, options: dict[str, Any]) -> pd.DataFrame:
    """A row for each coefficient, and a last one for the variance. The `options` are the bootstrap's."""
    require_choice("method", method, _METHODS)
    if not model.inputs.is_random_intercept:
        raise InputError("parameter_intervals() is for models with one random intercept. Use confint().")
    fit = _estimates_of(model)
    if fit.variance == 0 and "percentile" not in method:
        raise InputError(
            "The area variance is zero, so intervals built on its ratio are empty. Use confint(), which profiles it."
        )
    if method == "wald":
        limits = _wald_limits(fit, _error_of_variance(model, fit.variance), level)
    else:
        depth = 2 if method.startswith("double") else 1
        chains = _chains(model, depth, **options)
        limits = _pivot_limits(fit, chains, level) if "pivot" in method else _percentile_limits(fit, chains, level)
    (term,) = model.design.terms
    columns = {
        "estimate": [*fit.beta, fit.variance],
        "lower": [*(fit.beta - limits.margins), limits.lowest_variance],
        "upper": [*(fit.beta + limits.margins), limits.highest_variance],
    }
    return pd.DataFrame(columns, index=[*model.design.names, f"var_(Intercept)|{term.name}"])


def _estimates_of(model: MixedModel) -> _Estimates:
    (factor,) = scaled_factors(model)
    return _Estimates(beta=model.solution.beta, errors=model.standard_errors, variance=factor.item() ** 2)


def _error_of_variance(model: MixedModel, variance: float) -> float:
    """The root of (4.52): 2 m / (m - 1) / Σ (variance + 1 / I)^-2, over the m areas.

    I is an area's information about its effect, the sum of its rows' working weights. In a linear model it is the
    number of rows over the residual variance.
    """
    (term,) = model.inputs.terms
    information = np.bincount(term.codes, working_weights(model))
    n_areas = len(information)
    precisions = information / (1 + variance * information)
    return np.sqrt(2 * n_areas / (n_areas - 1) / np.sum(precisions**2))


def _wald_limits(fit: _Estimates, error_of_variance: float, level: float) -> _Limits:
    """Normal for the coefficients. For the variance v, (4.75): df v over chi-square quantiles, at df = 2 (v / se)²."""
    lower_tail = (1 - level) / 2
    upper_tail = (1 + level) / 2
    freedom = 2 * (fit.variance / error_of_variance) ** 2
    # chdtri takes the chance of lying above its result. On very few degrees of freedom that result is zero.
    with np.errstate(divide="ignore", over="ignore"):
        return _Limits(
            margins=special.ndtri(upper_tail) * fit.errors,
            lowest_variance=freedom * fit.variance / special.chdtri(freedom, lower_tail),
            highest_variance=freedom * fit.variance / special.chdtri(freedom, upper_tail),
        )


# The bootstrap


@dataclass(frozen=True, kw_only=True)
class _Chains:
    """Each replicate is a chain of one or two refits, each to a sample simulated from the fit before it: its parent.

    Arrays are (replicates, levels), and those of the coefficients have a last axis for them.
    """

    beta_shifts: Floats  # the coefficients less the parent's
    errors: Floats  # the refit's own standard errors
    variances: Floats
    parent_variances: Floats


def _one_chain(job: tuple[MixedModel, int, int], number: int) -> list[_Estimates] | None:
    """The refits of one replicate, or None if any fails."""
    parent, seed, depth = job
    refits = []
    for level in range(1, depth + 1):
        refit = simulated_refit(parent, stream(seed, level, number))
        if refit is None:
            return None
        refits.append(_estimates_of(refit))
        parent = refit
    return refits


def _chains(model: MixedModel, depth: int, replicates: int = 400, seed: int = 0, **where: Any) -> _Chains:
    count = require_integer("replicates", replicates, 2)
    job = (model, require_integer("seed", seed, 0), depth)
    attempts = Workers(**where).map(_one_chain, job, range(count), count, "bootstrap")
    refits = [chain for chain in attempts if chain is not None]
    check_failures(count - len(refits), count)
    original = _estimates_of(model)
    parents = [[original, *chain][:depth] for chain in refits]

    def gathered(chains: Sequence[Sequence[_Estimates]], field: str) -> Floats:
        return np.array([[getattr(fit, field) for fit in chain] for chain in chains])

    return _Chains(
        beta_shifts=gathered(refits, "beta") - gathered(parents, "beta"),
        errors=gathered(refits, "errors"),
        variances=gathered(refits, "variance"),
        parent_variances=gathered(parents, "variance"),
    )


def _cutoff(statistics: Floats, share: float) -> float:
    """The value below which this share of a statistic lies, from its (replicates, levels) values.

    With one level it is their quantile. With two, as in (4.63), the share is first replaced by that of the second
    level's values which lie below that quantile.
    """
    first_level, *deeper = statistics.T
    cutoff = np.quantile(first_level, share, method="higher")
    for second_level in deeper:
        corrected_share = np.mean(second_level < cutoff)
        cutoff = np.quantile(first_level, corrected_share, method="higher")
    return float(cutoff)


def _symmetric_cutoffs(statistics: Floats, level: float) -> Floats:
    """Of each coefficient's absolute statistic, from (replicates, levels, coefficients) values."""
    by_coefficient = np.moveaxis(np.abs(statistics), -1, 0)
    return np.array([_cutoff(own, level) for own in by_coefficient])


def _percentile_limits(fit: _Estimates, chains: _Chains, level: float) -> _Limits:
    """From the errors themselves. The variance is the estimate less its error, so the tails change places."""
    variance_shifts = chains.variances - chains.parent_variances
    return _Limits(
        margins=_symmetric_cutoffs(chains.beta_shifts, level),
        lowest_variance=max(fit.variance - _cutoff(variance_shifts, (1 + level) / 2), 0.0),
        highest_variance=max(fit.variance - _cutoff(variance_shifts, (1 - level) / 2), 0.0),
    )


def _pivot_limits(fit: _Estimates, chains: _Chains, level: float) -> _Limits:
    """From each coefficient's error over its standard error, and from the ratio of the variance's estimate to it."""
    ratios = (chains.variances + _LEAST_VARIANCE) / (chains.parent_variances + _LEAST_VARIANCE)

    def variance_at(share: float) -> float:
        ratio = _cutoff(ratios, share)
        return np.inf if ratio < _RATIO_OF_ZERO else fit.variance / ratio

    return _Limits(
        margins=_symmetric_cutoffs(chains.beta_shifts / chains.errors, level) * fit.errors,
        lowest_variance=variance_at((1 + level) / 2),
        highest_variance=variance_at((1 - level) / 2),
    )
