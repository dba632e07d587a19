"""Estimated marginal means (Searle, Speed and Milliken 1980), and their pairwise contrasts."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.errors import InputError, require_choice, require_level, suggestion
from glmmsae.formula.design import NewData, undetermined
from glmmsae.formula.syntax import Call, Name, Node, walk
from glmmsae.formula.values import Numeric
from glmmsae.mixed.inference.satterthwaite import freedom_of
from glmmsae.mixed.model import MixedModel
from glmmsae.report.text import frame_table
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats
from glmmsae.storage import stored

Adjustment = Literal["tukey", "bonferroni", "sidak", "holm", "fdr", "scheffe", "none"]
_MAKING_FACTORS = ("factor", "as.factor", "ordered", "as.ordered", "C", "as.character", "interaction", "paste")


def reference_values(model: MixedModel) -> dict[str, pd.Series]:
    """As in emmeans: a factor's levels, both values of a covariate that has two, or else its mean."""
    design, found = model.design, {}
    variables = design.formula.fixed.variables
    calls = [part for node in variables for part in walk(node) if isinstance(part, Call)]
    factors = {part for call in calls if call.function in _MAKING_FACTORS for part in call.arguments}
    weights = None if model.sampling is None else model.sampling.weights
    evaluator = NewData(design, design.frame.iloc[design.rows], "the data").evaluator
    for name in design.columns_read(*variables, *design.offsets):
        column, value = evaluator.frame[name], evaluator.variable(Name(name))
        if isinstance(value, Numeric) and Name(name) not in factors and column.nunique() > 2:
            is_number = column.dtype.kind not in "Mm"
            found[name] = pd.Series([np.average(value.values, weights=weights) if is_number else column.mean()])
        else:
            codes, first = np.unique(evaluator.factor(Name(name)).codes, return_index=True)
            found[name] = column.iloc[first[codes >= 0]].reset_index(drop=True)
    return found


def _grid(values: Mapping[str, pd.Series], names: Sequence[str]) -> pd.DataFrame:
    """Every combination of `names`, the last varying fastest. Other columns stay at their first value."""
    shape = [len(values[name]) for name in names]
    if (size := math.prod(shape)) > limits.REFERENCE_GRID:
        raise InputError(f"The means need a grid of {size:,} combinations; the limit is {limits.REFERENCE_GRID:,}.")
    places = dict(zip(names, np.indices(shape).reshape(len(names), size), strict=True))
    columns = {name: own.array.take(places.get(name, np.zeros(size, dtype=int))) for name, own in values.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(size))


def _averaged_rows(model: MixedModel, values: Mapping[str, pd.Series], focal: list[str]) -> tuple[Floats, Floats]:
    """Each term is averaged over its own variables alone, so that the grid stays small."""
    design, cells, owners = model.design, math.prod(len(values[name]) for name in focal), model.design.recipe.owners

    def over(nodes: Sequence[Node]) -> tuple[str, ...]:
        return tuple(name for name in design.columns_read(*nodes) if name not in focal and len(values[name]) > 1)

    rows = np.empty((cells, len(owners)))
    for others in {over(owner) for owner in owners}:
        own = [over(owner) == others for owner in owners]
        full = NewData(design, _grid(values, [*focal, *others]), "the grid").columns(design.recipe)
        rows[:, own] = full.reshape(cells, -1, len(owners)).mean(axis=1)[:, own]
    if isinstance(design.offset_argument, np.ndarray):
        return rows, np.full(cells, design.offset.mean())
    offsets = NewData(design, _grid(values, [*focal, *over(design.offsets)]), "the grid").offset()
    return rows, offsets.reshape(cells, -1).mean(axis=1)


@dataclass(frozen=True, repr=False, kw_only=True)
class MarginalMeans:
    """`table` has the means, and `pairs()` their differences. What the data cannot estimate is NaN."""

    _model: MixedModel
    _cells: pd.DataFrame
    _by: list[str]
    _rows: Floats
    _offsets: Floats
    _on_response: bool
    _level: float

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("marginal_means", dict(vars(self)))

    def _estimates(self, rows: Floats, offsets: Floats) -> tuple[Floats, Floats, Floats]:
        design, freedom = self._model.design, freedom_of(self._model)
        lost = undetermined(rows, design.kept, design.memories).any(axis=1)
        rows = rows[:, design.kept]
        se = np.sqrt(np.vecdot(rows @ self._model.covariance, rows))
        found = np.array(
            [
                LinearPredictor(X=rows, offset=offsets)(self._model.solution.beta),
                se,
                [freedom(row[None]) for row in rows],
            ]
        )
        return tuple(np.where(lost, np.nan, found))

    @property
    def table(self) -> pd.DataFrame:
        estimate, se, df = self._estimates(self._rows, self._offsets)
        margin, model = _t_quantile(df, (1 + self._level) / 2) * se, self._model
        ends = np.array([estimate - margin, estimate + margin])
        if self._on_response:
            inverse = model.family.mean if model.transform is None else model.transform.inverse
            slope = (
                model.family.mean_slope(estimate)
                if model.transform is None
                else 1 / model.transform.slope(inverse(estimate))
            )
            estimate, se, ends = inverse(estimate), np.abs(slope) * se, np.sort(inverse(ends), axis=0)
        return self._cells.assign(estimate=estimate, se=se, df=df, lower=ends[0], upper=ends[1])

    def pairs(self, adjust: Adjustment = "tukey") -> pd.DataFrame:
        """Differences within each level of `by`, which is also the family that `adjust` allows for. On the response's
        scale, a log or logit link gives ratios of means or of odds, and other links stay on their own scale."""
        require_choice("adjust", adjust, Adjustment.__args__)  # type: ignore[attr-defined]
        levels = self._cells.drop(columns=self._by)
        k = len(levels.drop_duplicates())
        if not 2 <= k <= limits.COMPARED_MEANS:
            raise InputError(f"pairs() compares from 2 to {limits.COMPARED_MEANS} means at a time; there are {k:,}.")
        first, second = (np.add.outer(np.arange(0, len(levels), k), part).ravel() for part in np.triu_indices(k, 1))
        estimate, se, df = self._estimates(
            self._rows[first] - self._rows[second], self._offsets[first] - self._offsets[second]
        )
        statistic, model = estimate / se, self._model
        parts = [
            _adjusted(adjust, t, own_df, self._level)
            for t, own_df in zip(*(part.reshape(len(levels) // k, -1) for part in (statistic, df)), strict=True)
        ]
        p_value, cutoff = np.concatenate(parts, axis=1)
        lower, upper = estimate - cutoff * se, estimate + cutoff * se
        logged = model.family.link in ("log", "logit") or getattr(model.transform, "lam", None) == 0
        if as_ratio := self._on_response and logged:
            estimate, se, lower, upper = np.exp(estimate), np.exp(estimate) * se, np.exp(lower), np.exp(upper)
        names = [" ".join(map(str, row)) for row in levels.itertuples(index=False)]
        contrasts = [f"{names[a]} {'/' if as_ratio else '-'} {names[b]}" for a, b in zip(first, second, strict=True)]
        table = self._cells[self._by].iloc[first].reset_index(drop=True)
        table.insert(0, "contrast", contrasts)
        return table.assign(
            estimate=estimate, se=se, df=df, statistic=statistic, p_value=p_value, lower=lower, upper=upper
        )

    def __repr__(self) -> str:
        scale = "response" if self._on_response else "model"
        heading = (
            f"Marginal means on the {scale}'s scale, at random effects of zero, with {100 * self._level:g}% intervals"
        )
        return f"{heading}\n{frame_table(self.table, self._cells.shape[1]).as_text()}"


def _t_quantile(df: Floats, probability: Any) -> Floats:
    return special.stdtrit(np.minimum(df, 1e12), probability)


def _adjusted(adjust: str, t: Floats, df: Floats, level: float) -> Floats:
    """One family's p-values, and its intervals' half-widths in standard errors."""
    from scipy import stats  # slow to import
    from statsmodels.stats.multitest import multipletests

    found, usable = np.full((2, len(t)), np.nan), np.isfinite(t)
    t, df, count = np.abs(t[usable]), np.minimum(df[usable], 1e12), usable.sum()
    k, plain = round((1 + math.sqrt(1 + 8 * count)) / 2), 2 * special.stdtr(df, -t)
    if adjust == "none" or count <= 1:
        found[:, usable] = plain, _t_quantile(df, (1 + level) / 2)
    elif adjust == "tukey":
        # The quantile is slow and smooth in 1 / df, so it is interpolated.
        nodes = np.unique(np.linspace(1 / df.max(), 1 / df.min(), 7).round(9))
        cutoffs = [stats.studentized_range.ppf(level, k, 1 / max(node, 1e-12)) for node in nodes]
        cutoff = (
            np.polynomial.Polynomial.fit(nodes, cutoffs, len(nodes) - 1)(1 / df)
            if len(nodes) > 1
            else np.full(count, cutoffs[0])
        )
        found[:, usable] = stats.studentized_range.sf(t * np.sqrt(2), k, df), cutoff / np.sqrt(2)
    elif adjust == "scheffe":
        found[:, usable] = special.fdtrc(k - 1, df, t**2 / (k - 1)), np.sqrt((k - 1) * special.fdtri(k - 1, df, level))
    else:
        each = level ** (1 / count) if adjust == "sidak" else 1 - (1 - level) / count
        found[:, usable] = (
            multipletests(plain, method=adjust.replace("fdr", "fdr_bh"))[1],
            _t_quantile(df, (1 + each) / 2),
        )
    return found


def _names(given: Any) -> list[str]:
    parts = [] if given is None else [given] if isinstance(given, str) else list(given)
    return [name.strip(" ~`") for part in parts for name in str(part).replace("*", ":").replace("+", ":").split(":")]


def marginal_means(
    model: MixedModel, factors: Any, by: Any, scale: str, at: Mapping[str, Any] | None, level: float
) -> MarginalMeans:
    require_choice("type", scale, ("link", "response"))
    values = reference_values(model)
    if isinstance(factors, str) and "|" in factors and by is None and factors not in values:
        factors, by = factors.split("|", 1)
    own, groups = ([part] if isinstance(part, str) and part in values else _names(part) for part in (factors, by))
    for name in itertools.chain(own, groups, at or {}):
        if name not in values:
            raise InputError(f"{name!r} is not a column of the fixed effects. {suggestion(name, values)}")
    if not own or len({*own, *groups}) < len(own + groups):
        raise InputError("marginal_means() needs at least one factor, and each column only once.")
    if clash := {*own, *groups} & {"estimate", "se", "df", "lower", "upper", "contrast", "statistic", "p_value"}:
        raise InputError(f"A factor cannot be called {clash.pop()!r}, which the table uses. Rename it.")
    values |= {name: pd.Series([given] if np.isscalar(given) else list(given)) for name, given in (at or {}).items()}
    focal = [*groups[::-1], *own[::-1]]
    rows, offsets = _averaged_rows(model, values, focal)
    return MarginalMeans(
        _model=model,
        _cells=_grid(values, focal)[own + groups],
        _by=groups,
        _rows=rows,
        _offsets=offsets,
        _on_response=scale == "response",
        _level=require_level(level),
    )


def restore(state: dict[str, Any]) -> MarginalMeans:
    return MarginalMeans(**state)
