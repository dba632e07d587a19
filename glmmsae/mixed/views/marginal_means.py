"""Estimated marginal means (Searle, Speed and Milliken 1980), and their pairwise contrasts.

A mean is l'beta plus an offset, where l is an averaged row of the reference grid. Its variance is l'Vl.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.errors import InputError, require_choice, require_level, suggestion
from glmmsae.formula.design import undetermined
from glmmsae.mixed.inference.multiplicity import Adjustment, adjusted_tests
from glmmsae.mixed.inference.satterthwaite import freedom_of
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.tails import t_quantile
from glmmsae.mixed.views.reference_grid import Values, averaged_rows, grid, reference_values
from glmmsae.report.text import frame_table
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.storage import stored

_TABLE_COLUMNS = {"estimate", "se", "df", "lower", "upper", "contrast", "statistic", "p_value"}


class _Estimates(NamedTuple):
    """Of linear combinations, on the model's scale. Each is (combinations,), and NaN where the data cannot tell."""

    values: Floats
    errors: Floats  # standard errors
    freedom: Floats  # degrees of freedom


@dataclass(frozen=True, repr=False, kw_only=True)
class MarginalMeans:
    """`table` has the means, and `pairs()` their differences. What the data cannot estimate is NaN."""

    # A stored result holds these fields by name.
    _model: MixedModel
    _cells: pd.DataFrame  # each mean's levels; those of `_by` vary slowest
    _by: list[str]  # the columns within whose levels means are compared
    _rows: Floats  # l for each mean: (means, columns), with the aliased columns too
    _offsets: Floats  # (means,)
    _on_response: bool  # whether results are taken back through the link or the transform
    _level: float  # of the intervals

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("marginal_means", dict(vars(self)))

    def _estimates(self, rows: Floats, offsets: Floats) -> _Estimates:
        model = self._model
        design = model.design
        freedom_of_rows = freedom_of(model)
        is_lost = undetermined(rows, design.kept, design.memories).any(axis=1)
        rows = rows[:, design.kept]
        values = LinearPredictor(X=rows, offset=offsets)(model.solution.beta)
        errors = np.sqrt(np.vecdot(rows @ model.covariance, rows))
        freedom = [freedom_of_rows(row[None]) for row in rows]
        return _Estimates(
            values=np.where(is_lost, np.nan, values),
            errors=np.where(is_lost, np.nan, errors),
            freedom=np.where(is_lost, np.nan, freedom),
        )

    @property
    def table(self) -> pd.DataFrame:
        """On the response's scale, an interval's ends are taken back, and a standard error is by the delta method."""
        estimate, se, df = self._estimates(self._rows, self._offsets)
        margin = t_quantile(df, (1 + self._level) / 2) * se
        ends = np.array([estimate - margin, estimate + margin])
        if self._on_response:
            se = np.abs(_response_slope(self._model, estimate)) * se
            estimate = _to_response(self._model, estimate)
            ends = np.sort(_to_response(self._model, ends), axis=0)  # a link may be decreasing
        lower, upper = ends
        return self._cells.assign(estimate=estimate, se=se, df=df, lower=lower, upper=upper)

    def pairs(self, adjust: Adjustment = "tukey") -> pd.DataFrame:
        """Differences within each level of `by`, which is also the family that `adjust` allows for. On the response's
        scale, a log or logit link gives ratios of means or of odds, and other links stay on their own scale."""
        require_choice("adjust", adjust, get_args(Adjustment))
        levels = self._cells.drop(columns=self._by)
        k = len(levels.drop_duplicates())
        if not 2 <= k <= limits.COMPARED_MEANS:
            raise InputError(f"pairs() compares from 2 to {limits.COMPARED_MEANS} means at a time; there are {k:,}.")
        first, second = _pairs_within_families(len(levels), k)
        estimate, se, df = self._estimates(
            rows=self._rows[first] - self._rows[second], offsets=self._offsets[first] - self._offsets[second]
        )
        statistic = estimate / se
        p_value = np.empty(len(statistic))
        cutoff = np.empty(len(statistic))
        n_families = len(levels) // k
        for family in np.arange(len(statistic)).reshape(n_families, -1):
            p_value[family], cutoff[family] = adjusted_tests(adjust, statistic[family], df[family], self._level)
        lower = estimate - cutoff * se
        upper = estimate + cutoff * se

        operator = "-"
        if self._on_response and _is_logarithmic(self._model):
            operator = "/"
            estimate = np.exp(estimate)
            se = estimate * se
            lower = np.exp(lower)
            upper = np.exp(upper)
        names = [" ".join(map(str, row)) for row in levels.itertuples(index=False)]
        table = self._cells[self._by].iloc[first].reset_index(drop=True)
        table.insert(0, "contrast", [f"{names[a]} {operator} {names[b]}" for a, b in zip(first, second, strict=True)])
        return table.assign(
            estimate=estimate, se=se, df=df, statistic=statistic, p_value=p_value, lower=lower, upper=upper
        )

    def __repr__(self) -> str:
        scale = "response" if self._on_response else "model"
        heading = (
            f"Marginal means on the {scale}'s scale, at random effects of zero, with {100 * self._level:g}% intervals"
        )
        return f"{heading}\n{frame_table(self.table, len(self._cells.columns)).as_text()}"


def _to_response(model: MixedModel, eta: Floats) -> Floats:
    """A model has a transform only under the identity link."""
    if model.transform is None:
        return model.family.mean(eta)
    return model.transform.inverse(eta)


def _response_slope(model: MixedModel, eta: Floats) -> Floats:
    """The slope of `_to_response`."""
    if model.transform is None:
        return model.family.mean_slope(eta)
    return 1 / model.transform.slope(model.transform.inverse(eta))


def _is_logarithmic(model: MixedModel) -> bool:
    """Whether a difference on the model's scale is the log of a ratio."""
    return model.family.link in ("log", "logit") or getattr(model.transform, "lam", None) == 0


def _pairs_within_families(n_means: int, k: int) -> tuple[Ints, Ints]:
    """The places of the first and the second mean of every pair, within each run of k."""
    starts = np.arange(0, n_means, k)
    first, second = np.triu_indices(k, 1)
    return np.add.outer(starts, first).ravel(), np.add.outer(starts, second).ravel()


def _names(given: Any, values: Values) -> list[str]:
    """Columns, from a name, a list, or emmeans' text such as "~ a * b"."""
    if given is None:
        return []
    if isinstance(given, str) and given in values:
        return [given]
    parts = [given] if isinstance(given, str) else list(given)
    return [name.strip(" ~`") for part in parts for name in str(part).replace("*", ":").replace("+", ":").split(":")]


def _check_names(compared: list[str], groups: list[str], at: Mapping[str, Any], values: Values) -> None:
    focal = compared + groups
    for name in itertools.chain(focal, at):
        if name not in values:
            raise InputError(f"{name!r} is not a column of the fixed effects. {suggestion(name, values)}")
    if not compared or len(set(focal)) < len(focal):
        raise InputError("marginal_means() needs at least one factor, and each column only once.")
    clashes = set(focal) & _TABLE_COLUMNS
    if clashes:
        raise InputError(f"A factor cannot be called {clashes.pop()!r}, which the table uses. Rename it.")


def marginal_means(
    model: MixedModel, factors: Any, by: Any, scale: str, at: Mapping[str, Any] | None, level: float
) -> MarginalMeans:
    require_choice("type", scale, ("link", "response"))
    at = at or {}
    values = reference_values(model)
    if isinstance(factors, str) and "|" in factors and by is None and factors not in values:
        factors, by = factors.split("|", 1)
    compared = _names(factors, values)
    groups = _names(by, values)
    _check_names(compared, groups, at, values)
    for name, given in at.items():
        values[name] = pd.Series([given] if np.isscalar(given) else list(given))
    focal = list(reversed(compared + groups))  # as in emmeans, the first factor varies fastest
    rows, offsets = averaged_rows(model.design, values, focal)
    return MarginalMeans(
        _model=model,
        _cells=grid(values, focal)[compared + groups],
        _by=groups,
        _rows=rows,
        _offsets=offsets,
        _on_response=scale == "response",
        _level=require_level(level),
    )


def restore(state: dict[str, Any]) -> MarginalMeans:
    return MarginalMeans(**state)
