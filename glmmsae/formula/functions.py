"""The fixed list of functions that a formula may call, with R's names and arguments.

A function whose result depends on the whole column (a mean, a basis, a set of levels) takes `memory`. It fills it from
the fitting data and reuses it on new data, so that a coefficient means the same thing in both.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from glmmsae.errors import InputError, listing, require_integer
from glmmsae.formula.values import Factor, Logical, Numeric, Value, as_factor, factor_of, missing, stray_words
from glmmsae.io.labels import label_text, match_labels
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats

Memory = dict[str, Any]


def numbers(value: Value) -> Floats:
    if isinstance(value, Factor):
        raise InputError(f"it needs numbers but got text or a factor: {listing(stray_words(value) or value.labels, 5)}")
    return value.values


def labels(value: Value) -> Any:
    """One label per element, None where missing."""
    factor = as_factor(value, "the argument")
    return np.array([*factor.labels, None], dtype=object)[factor.codes]


def single(value: Value) -> float:
    if np.size(numbers(value)) != 1:
        raise InputError("an argument must be a single number")
    return float(numbers(value).item())


def flag(value: Value | None, default: bool) -> bool:
    return default if value is None else bool(single(value))


def _elementwise(function: Callable[[Floats], Floats]) -> Callable[..., Value]:
    def apply(x: Value) -> Value:
        return Numeric(function(numbers(x)), getattr(x, "suffixes", ("",)))

    return apply


def _summary(function: Callable[[Floats], Any]) -> Callable[..., Value]:
    def apply(x: Value, na_rm: Value | None = None, *, memory: Memory) -> Value:
        if "value" not in memory:
            memory["value"] = float(function(numbers(x)[~missing(x)]))
        return Numeric(np.array([memory["value"]]))

    return apply


def _log(x: Value, base: Value | None = None) -> Value:
    return Numeric(np.log(numbers(x)) / (1.0 if base is None else np.log(single(base))))


def _round(x: Value, digits: Value | None = None) -> Value:
    return Numeric(np.round(numbers(x), 0 if digits is None else int(single(digits))))


def _combine(*parts: Value) -> Value:
    if any(isinstance(part, Factor) for part in parts):
        return factor_of(np.concatenate([labels(part) for part in parts]), "c()")
    values = np.concatenate([numbers(part) for part in parts])
    return Logical(values) if all(isinstance(part, Logical) for part in parts) else Numeric(values)


def _cbind(*parts: Value, **named: Value) -> Value:
    columns = np.broadcast_arrays(*(numbers(part) for part in (*parts, *named.values())))
    return Numeric(np.column_stack(columns), tuple(str(j + 1) for j in range(len(columns))))


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    if isinstance(yes, Factor) or isinstance(no, Factor):
        chosen = np.where(numbers(test) != 0, labels(yes), labels(no))
        chosen[missing(test)] = None
        return factor_of(chosen, "ifelse()")
    values = np.where(missing(test), np.nan, np.where(numbers(test) != 0, yes.values, no.values))
    return Logical(values) if isinstance(yes, Logical) and isinstance(no, Logical) else Numeric(values)


def _recode(factor: Factor, wanted: list[Any], ordered: bool) -> Factor:
    return Factor(np.append(match_labels(factor.labels, wanted, "levels"), -1)[factor.codes], tuple(wanted), ordered)


def _factor(
    x: Value, levels: Value | None = None, labels: Value | None = None, ordered: Value | None = None, *, memory: Memory
) -> Value:
    factor = as_factor(x, "the argument")
    is_ordered = flag(ordered, factor.ordered)
    if levels is not None:
        factor = _recode(factor, _listed(levels), is_ordered)
    elif labels is not None:
        factor = _with_remembered_levels(factor.take(slice(None)), memory)
    names = factor.labels if labels is None else tuple(_listed(labels))
    if len(set(names)) != len(factor.labels):
        raise InputError(f"it needs {len(factor.labels)} different labels, one per level")
    return Factor(factor.codes, names, is_ordered)


def _listed(value: Value) -> list[Any]:
    return list(labels(value))


def _with_remembered_levels(factor: Factor, memory: Memory) -> Factor:
    recoded = _recode(factor, memory.setdefault("levels", list(factor.labels)), factor.ordered)
    unseen = missing(recoded) & ~missing(factor)
    if unseen.any():
        raise InputError(f"the fit never saw the level {listing(factor.take(unseen).labels)}")
    return recoded


def _ordered(x: Value, levels: Value | None = None, labels: Value | None = None, *, memory: Memory) -> Value:
    return _factor(x, levels, labels, Logical(np.ones(1)), memory=memory)


def _relevel(x: Value, ref: Value, *, memory: Memory) -> Value:
    factor = as_factor(x, "the argument")
    if "first" not in memory:
        if factor.ordered:
            raise InputError("an ordered factor has no reference level")
        # As in R, text names a level and a number counts levels.
        position = match_labels(ref.labels, factor.labels, "ref")[0] if isinstance(ref, Factor) else single(ref) - 1
        if not 0 <= position < len(factor.labels):
            raise InputError(f"ref is not one of the levels {listing(factor.labels)}")
        memory["first"] = factor.labels[int(position)]
    first = label_text(memory["first"])
    return _recode(factor, sorted(factor.labels, key=lambda label: label_text(label) != first), False)


def _as_numeric(x: Value, *, memory: Memory) -> Value:
    if not isinstance(x, Factor):
        return Numeric(x.values)
    if memory.setdefault("from_text", x.from_text):
        if words := stray_words(x):
            raise InputError(f"{listing(words)} is not a number")
        return Numeric(np.array([*map(float, x.levels), np.nan])[x.codes])
    codes = _with_remembered_levels(x, memory).codes
    return Numeric(np.where(codes < 0, np.nan, codes + 1.0))


def _as_character(x: Value) -> Value:
    return factor_of(np.array([None if label is None else label_text(label) for label in labels(x)], object), "x")


def cross(factors: list[Factor], separator: str) -> Factor:
    """The combinations that occur, ordered by the first factor, then the second, and so on."""
    crossed = factors[0]
    for factor in factors[1:]:
        width = len(factor.labels)
        keys = np.where(missing(crossed) | missing(factor), np.nan, crossed.codes * width + factor.codes)
        pairs = factor_of(keys, "the interaction")
        names = [separator.join((crossed.levels[int(k) // width], factor.levels[int(k) % width])) for k in pairs.labels]
        if len(set(names)) < len(names):
            raise InputError(f"Labels that contain {separator!r} make two combinations of levels look alike.")
        crossed = Factor(pairs.codes, tuple(names))
    return crossed


def _interaction(*parts: Value, drop: Value | None = None) -> Value:
    factors = [as_factor(part, "the argument") for part in parts]
    crossed = cross(factors[::-1], "\0")
    return Factor(crossed.codes, tuple(".".join(level.split("\0")[::-1]) for level in crossed.levels))


def _cut(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value | None = None,
    right: Value | None = None,
    *,
    memory: Memory,
) -> Value:
    values = numbers(x)
    if "edges" not in memory:
        edges = np.sort(numbers(breaks))
        if len(edges) == 1:
            low, high = np.nanmin(values), np.nanmax(values)
            edges = np.linspace(low, high, require_integer("breaks", edges[0], 2, limits.DESIGN_COLUMNS) + 1)
            edges[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        memory["edges"] = edges
    edges, closed_right, both_ends = memory["edges"], flag(right, True), flag(include_lowest, False)
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right") - 1
    if both_ends:
        codes[values == edges[0]], codes[values == edges[-1]] = 0, len(edges) - 2
    codes[codes >= len(edges) - 1] = -1
    for digits in range(3, 16):
        shown = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(shown)) == len(shown):
            break
    names = [f"({low},{high}]" if closed_right else f"[{low},{high})" for low, high in itertools.pairwise(shown)]
    if both_ends:
        end = 0 if closed_right else -1
        names[end] = f"[{names[end][1:-1]}]"
    if labels is not None and len(_listed(labels)) != len(names):
        raise InputError(f"it needs {len(names)} labels")
    return Factor(codes.astype(np.int64), tuple(names if labels is None else _listed(labels)))


def _scale(x: Value, center: Value | None = None, scale: Value | None = None, *, memory: Memory) -> Value:
    values = numbers(x)
    if values.ndim > 1:
        raise InputError("it takes one column")
    if not memory:
        seen = values[~np.isnan(values)]
        middle = single(center) if isinstance(center, Numeric) else seen.mean() if flag(center, True) else 0.0
        spread = np.sqrt(np.sum((seen - middle) ** 2) / max(1, len(seen) - 1))
        memory.update(
            middle=middle, spread=single(scale) if isinstance(scale, Numeric) else spread if flag(scale, True) else 1.0
        )
        if memory["spread"] == 0:
            raise InputError("the column is constant")
    return Numeric((values - memory["middle"]) / memory["spread"])


def _basis(matrix: Floats) -> Numeric:
    if matrix.shape[1] == 1:
        return Numeric(matrix[:, 0])
    return Numeric(matrix, tuple(str(j + 1) for j in range(matrix.shape[1])))


def _poly(x: Value, degree: Value | None = None, *, raw: Value | None = None, memory: Memory) -> Value:
    from formulaic.transforms import poly

    values = numbers(x)
    order = require_integer("degree", 1 if degree is None else single(degree), 1, 30)
    is_raw = flag(raw, False)
    if not memory and not is_raw and order >= len(np.unique(values[~np.isnan(values)])):
        raise InputError("the degree must be less than the number of different values")
    return _basis(np.asarray(poly(values, degree=order, raw=is_raw, _state=memory), dtype=np.float64))


def _spline_knots(
    values: Floats, inner: int, knots: Value | None, boundary: Value | None, order: int, memory: Memory
) -> Floats:
    if "knots" not in memory:
        seen = values[~np.isnan(values)]
        low, high = (seen.min(), seen.max()) if boundary is None else np.sort(numbers(boundary))
        shares = np.linspace(0, 1, require_integer("df less the degree", inner, 0, 100) + 2)[1:-1]
        middle = np.quantile(seen[(low <= seen) & (seen <= high)], shares) if knots is None else np.sort(numbers(knots))
        memory["knots"] = np.concatenate([[low] * order, middle, [high] * order])
    return memory["knots"]


def _bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    *,
    Boundary_knots: Value | None = None,
    memory: Memory,
) -> Value:
    from scipy.interpolate import BSpline

    power = require_integer("degree", 3 if degree is None else single(degree), 1, 10)
    inner = 0 if df is None else int(single(df)) - power
    all_knots = _spline_knots(numbers(x), inner, knots, Boundary_knots, power + 1, memory)
    return _basis(BSpline(all_knots, np.eye(len(all_knots) - power - 1), power)(numbers(x))[:, 1:])


def _ns(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    *,
    Boundary_knots: Value | None = None,
    memory: Memory,
) -> Value:
    from scipy.interpolate import BSpline

    values = numbers(x)
    all_knots = _spline_knots(values, 0 if df is None else int(single(df)) - 1, knots, Boundary_knots, 4, memory)
    spline = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, 1:], 3)
    inside = np.clip(values, all_knots[0], all_knots[-1])
    linear_outside = spline(inside) + (values - inside)[:, None] * spline(inside, 1)
    # A natural spline has no curvature at its ends: keep the null space of those two constraints.
    rotation = np.linalg.qr(spline(all_knots[[0, -1]], 2).T, mode="complete")[0]
    return _basis(linear_outside @ rotation[:, 2:])


def _dummy(f: Value, levelsToKeep: Value | None = None, *, memory: Memory) -> Value:
    factor = as_factor(f, "the argument")
    kept = memory.setdefault("kept", factor.labels[1:] if levelsToKeep is None else _listed(levelsToKeep))
    codes = _recode(factor, kept, False).codes
    matrix = np.where(missing(factor)[:, None], np.nan, codes[:, None] == np.arange(len(kept)))
    return Numeric(matrix[:, 0]) if len(kept) == 1 else Numeric(matrix, tuple(map(label_text, kept)))


_ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "trunc")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "asinh": np.arcsinh, "ceiling": np.ceil},
    **{"plogis": special.expit, "qlogis": special.logit, "pnorm": special.ndtr, "qnorm": special.ndtri},
}
_SUMMARIES: dict[str, Any] = {"mean": np.mean, "median": np.median, "min": np.min, "max": np.max, "sum": np.sum}

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **{name: _summary(function) for name, function in _SUMMARIES.items()},
    "sd": _summary(lambda values: np.std(values, ddof=1)),
    "I": lambda x: x,
    "log": _log,
    "round": _round,
    "pmin": lambda x, y: Numeric(np.minimum(numbers(x), numbers(y))),
    "pmax": lambda x, y: Numeric(np.maximum(numbers(x), numbers(y))),
    "is.na": lambda x: Logical(missing(x).astype(np.float64)),
    "c": _combine,
    "cbind": _cbind,
    "ifelse": _ifelse,
    "factor": _factor,
    "as.factor": _factor,
    "ordered": _ordered,
    "as.ordered": _ordered,
    "relevel": _relevel,
    "interaction": _interaction,
    "cut": _cut,
    "dummy": _dummy,
    "as.numeric": _as_numeric,
    "as.integer": lambda x, *, memory: Numeric(np.trunc(numbers(_as_numeric(x, memory=memory)))),
    "as.character": _as_character,
    "as.logical": lambda x: Logical(np.abs(np.sign(numbers(x)))),
    "scale": _scale,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
}
