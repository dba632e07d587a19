"""Scaling, polynomials and splines. Each remembers what it learnt from the fitting data."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from glmmsae.errors import InputError, require_integer
from glmmsae.formula.arguments import Memory, flag, labels, numbers, single
from glmmsae.formula.values import Logical, Numeric, Value
from glmmsae.runtime.arrays import Floats


def scaled(x: Value, center: Value | None = None, scale: Value | None = None, *, memory: Memory) -> Value:
    values = numbers(x)
    if not memory:
        seen = (~np.isnan(values)).sum(axis=0)
        middle = center.values if isinstance(center, Numeric) else np.nansum(values, axis=0) / seen * flag(center, True)
        spread = np.sqrt(np.nansum((values - middle) ** 2, axis=0) / np.maximum(1, seen - 1))
        spread = scale.values if isinstance(scale, Numeric) else spread if flag(scale, True) else 1.0
        if max(np.size(middle), np.size(spread)) > values[:1].size:
            raise InputError("center and scale must be one number for each column")
        if np.any(spread == 0):
            raise InputError("the column is constant")
        memory.update(middle=middle, spread=spread)
    return Numeric((values - memory["middle"]) / memory["spread"], getattr(x, "suffixes", ("",)))


def from_formulaic(name: str) -> Callable[..., Value]:
    """One of formulaic's own stateful transforms, fitted to the rows that have a value."""

    def apply(x: Value, *more: Value, memory: Memory, **options: Value) -> Value:
        from formulaic.transforms import TRANSFORMS

        values, given = numbers(x), {key: _python(option) for key, option in options.items()}
        if values.ndim > 1 or np.max([given.get("df", 0), *map(_python, more[:1])]) > 100:
            raise InputError("it takes one column, and a df of at most 100")
        try:
            found = TRANSFORMS[name](values[values == values], *map(_python, more), _state=memory, **given)
        except TypeError as error:
            raise InputError(str(error)) from error
        found = getattr(found, "__wrapped__", found)
        columns = found if isinstance(found, dict) else {"": found}
        matrix = np.full((len(values), len(columns)), np.nan)
        matrix[values == values] = np.column_stack(list(columns.values()))
        return Numeric(matrix[:, 0]) if "" in columns else Numeric(matrix, tuple(f"[{key}]" for key in columns))

    return apply


def _python(value: Value) -> Any:
    given = [bool(item) if isinstance(value, Logical) else item for item in labels(value)]
    return given[0] if len(given) == 1 else given


def basis(matrix: Floats) -> Numeric:
    if matrix.shape[1] == 1:
        return Numeric(matrix[:, 0])
    return Numeric(matrix, tuple(str(j + 1) for j in range(matrix.shape[1])))


def polynomials(
    x: Value, *more: Value, degree: Value | None = None, raw: Value | None = None, simple: Any = None, memory: Memory
) -> Value:
    """Several columns give every product up to the total degree, as R's polym. `simple` only drops attributes."""
    from formulaic.transforms import poly

    if degree is None and len(more) == 1 and np.size(numbers(more[0])) == 1:
        degree, more = more[0], ()
    columns, is_raw = np.column_stack([numbers(part) for part in (x, *more)]).T, flag(raw, False)
    order, powers = require_integer("degree", 1 if degree is None else single(degree), 1, 30), []
    if (order + 1) ** len(columns) > 100_000:
        raise InputError("it has too many columns for this degree")
    for j, values in enumerate(columns):
        if j not in memory and not is_raw and order >= len(np.unique(values[~np.isnan(values)])):
            raise InputError("the degree must be less than the number of different values")
        found = np.asarray(poly(values, degree=order, raw=is_raw, _state=memory.setdefault(j, {})), dtype=np.float64)
        powers.append([np.ones(len(values)), *found.T])
    if len(columns) == 1:
        return basis(np.column_stack(powers[0][1:]))
    degrees = [own[::-1] for own in itertools.product(range(order + 1), repeat=len(columns)) if 0 < sum(own) <= order]
    products = [np.prod([own[k] for own, k in zip(powers, each, strict=True)], axis=0) for each in degrees]
    return Numeric(np.column_stack(products), tuple(".".join(map(str, each)) for each in degrees))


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


def bs(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value | None = None,
    intercept: Value | None = None,
    *,
    Boundary_knots: Value | None = None,
    memory: Memory,
) -> Value:
    from scipy.interpolate import BSpline

    power = require_integer("degree", 3 if degree is None else single(degree), 1, 10)
    inner = 0 if df is None else int(single(df)) - power - flag(intercept, False)
    all_knots = _spline_knots(numbers(x), inner, knots, Boundary_knots, power + 1, memory)
    return basis(
        BSpline(all_knots, np.eye(len(all_knots) - power - 1), power)(numbers(x))[:, 1 - flag(intercept, False) :]
    )


def ns(
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value | None = None,
    *,
    Boundary_knots: Value | None = None,
    memory: Memory,
) -> Value:
    from scipy.interpolate import BSpline

    values = numbers(x)
    all_knots = _spline_knots(
        values, 0 if df is None else int(single(df)) - 1 - flag(intercept, False), knots, Boundary_knots, 4, memory
    )
    spline = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, 1 - flag(intercept, False) :], 3)
    inside = np.clip(values, all_knots[0], all_knots[-1])
    linear_outside = spline(inside) + (values - inside)[:, None] * spline(inside, 1)
    # A natural spline has no curvature at its ends: keep the null space of those two constraints.
    rotation = np.linalg.qr(spline(all_knots[[0, -1]], 2).T, mode="complete")[0]
    return basis(linear_outside @ rotation[:, 2:])
