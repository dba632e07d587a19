"""P-values and intervals that allow for comparing every pair of k means."""

import math
from typing import Literal

import numpy as np
from scipy import special

from glmmsae.mixed.tails import MOST_FREEDOM, finite_freedom, t_p_value, t_quantile
from glmmsae.runtime.arrays import Floats

Adjustment = Literal["tukey", "bonferroni", "sidak", "holm", "fdr", "scheffe", "none"]

_RANGE_NODES = 7  # the studentised range's quantile is slow, and smooth in 1 / df, so it is interpolated
_NODE_DECIMALS = 9  # nodes that agree this far are one


def adjusted_tests(adjust: str, statistics: Floats, freedom: Floats, level: float) -> tuple[Floats, Floats]:
    """One family's p-values, and its intervals' half-widths in standard errors. All arrays are (pairs,).

    A pair whose t statistic is NaN cannot be estimated, and does not count towards the family's size.
    """
    usable = np.isfinite(statistics)
    t = np.abs(statistics[usable])
    freedom = finite_freedom(freedom[usable])
    if adjust == "none" or len(t) <= 1:
        found = t_p_value(freedom, t), t_quantile(freedom, (1 + level) / 2)
    elif adjust == "tukey":
        found = _tukey(t, freedom, level)
    elif adjust == "scheffe":
        found = _scheffe(t, freedom, level)
    else:
        found = _from_single_tests(adjust, t, freedom, level)
    p_values = np.full(len(statistics), np.nan)
    cutoffs = np.full(len(statistics), np.nan)
    p_values[usable], cutoffs[usable] = found
    return p_values, cutoffs


def _number_of_means(n_pairs: int) -> int:
    """The k that solves k (k - 1) / 2 = pairs."""
    return round((1 + math.sqrt(1 + 8 * n_pairs)) / 2)


def _tukey(t: Floats, freedom: Floats, level: float) -> tuple[Floats, Floats]:
    """The largest sqrt(2) |t| is the studentised range of k means."""
    from scipy import stats  # slow to import

    k = _number_of_means(len(t))
    nodes = np.unique(np.linspace(1 / freedom.max(), 1 / freedom.min(), _RANGE_NODES).round(_NODE_DECIMALS))
    at_nodes = [stats.studentized_range.ppf(level, k, 1 / max(node, 1 / MOST_FREEDOM)) for node in nodes]
    if len(nodes) > 1:
        ranges = np.polynomial.Polynomial.fit(nodes, at_nodes, deg=len(nodes) - 1)(1 / freedom)
    else:
        ranges = np.repeat(at_nodes, len(t))
    return stats.studentized_range.sf(t * np.sqrt(2), k, freedom), ranges / np.sqrt(2)


def _scheffe(t: Floats, freedom: Floats, level: float) -> tuple[Floats, Floats]:
    """The largest t² / (k - 1) of all contrasts is F on k - 1 degrees of freedom."""
    rank = _number_of_means(len(t)) - 1
    return special.fdtrc(rank, freedom, t**2 / rank), np.sqrt(rank * special.fdtri(rank, freedom, level))


def _from_single_tests(adjust: str, t: Floats, freedom: Floats, level: float) -> tuple[Floats, Floats]:
    """Each of m intervals has the level level^(1/m) for Sidak, or else Bonferroni's 1 - (1 - level) / m.

    Holm's method and the false discovery rate have no intervals of their own.
    """
    from statsmodels.stats.multitest import multipletests  # slow to import

    _, p_values, *_ = multipletests(t_p_value(freedom, t), method="fdr_bh" if adjust == "fdr" else adjust)
    own_level = level ** (1 / len(t)) if adjust == "sidak" else 1 - (1 - level) / len(t)
    return p_values, t_quantile(freedom, (1 + own_level) / 2)
