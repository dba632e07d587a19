"""The fixed list of functions that a formula may call, with R's names and arguments.

A function whose result depends on the whole column (a mean, a basis, a set of levels) takes `memory`. It fills it from
the fitting data and reuses it on new data, so that a coefficient means the same thing in both.
"""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmsae.errors import InputError, listing, require_choice
from glmmsae.formula import bases, factors
from glmmsae.formula.arguments import Memory, flag, labels, numbers, single, text_of
from glmmsae.formula.values import Factor, Logical, Numeric, Value, as_factor, factor_of, missing, value_of
from glmmsae.io.labels import match_labels
from glmmsae.runtime.arrays import Floats


def _elementwise(function: Callable[[Floats], Floats]) -> Callable[..., Value]:
    def apply(x: Value) -> Value:
        return Numeric(function(numbers(x)), getattr(x, "suffixes", ("",)))

    return apply


def _summary(function: Callable[[Floats], Any], of_several: bool = False) -> Callable[..., Value]:
    """Missing values are always left out, since the rows that hold them are dropped."""

    def apply(x: Value, *more: Value, na_rm: Value | None = None, memory: Memory) -> Value:
        if more and not of_several and not (len(more) == 1 and isinstance(more[0], Logical)):
            raise InputError("it takes one column")
        if "value" not in memory:
            parts = [numbers(part)[~missing(part)].ravel() for part in (x, *more * of_several)]
            memory["value"] = float(function(np.concatenate(parts)))
        return Numeric(np.array([memory["value"]]))

    return apply


def _mean(x: Value, trim: Value | None = None, na_rm: Value | None = None, *, memory: Memory) -> Value:
    def trimmed(values: Floats) -> Any:
        cut = min(int(len(values) * single(trim)), (len(values) - 1) // 2) if isinstance(trim, Numeric) else 0
        return np.sort(values)[cut : len(values) - cut].mean() if cut > 0 else values.mean()

    return _summary(trimmed)(x, memory=memory)


def _quantile(x: Value, probs: Value | None = None, na_rm: Any = None, names: Any = None, *, memory: Memory) -> Value:
    if "value" not in memory:
        memory["value"] = np.nanquantile(numbers(x), np.linspace(0, 1, 5) if probs is None else numbers(probs))
    return Numeric(memory["value"])


def _rank(x: Value, *, ties_method: Value | None = None, memory: Memory) -> Value:
    """New values get the rank that they would have among the fit's."""
    seen, ties = (
        memory.setdefault("sorted", np.sort(numbers(x)[~missing(x)])),
        text_of(ties_method, "average").strip('"'),
    )
    require_choice("ties.method", ties, ("average", "min", "max"))
    low, high = np.searchsorted(seen, numbers(x), "left") + 1, np.searchsorted(seen, numbers(x), "right")
    return Numeric(np.where(missing(x), np.nan, {"average": (low + high) / 2, "min": low, "max": high}[ties]))


def _ave(x: Value, *groups: Value, FUN: Value | None = None, memory: Memory) -> Value:
    """A group keeps the value that it had in the fit."""
    name = text_of(FUN, "mean")
    require_choice("FUN", name, _OF_GROUPS)
    values = numbers(x) if name != "length" else np.zeros(len(missing(x)))
    factor = factors.cross([as_factor(part, "a group") for part in groups or [Logical(np.ones(len(values)))]], "\0")
    factor = factor.take(slice(None))
    if "labels" not in memory:
        found = pd.Series(values).groupby(factor.codes).agg(_OF_GROUPS[name])
        memory.update(labels=factor.labels, values=found.reindex(range(len(factor.labels))).to_numpy(np.float64))
    if (new := (positions := match_labels(factor.labels, memory["labels"], "ave()")) < 0).any():
        unseen = listing(itertools.compress(factor.labels, new), 5)
        raise InputError(f"the fit never saw the group {unseen}. Make the groups' values a column of both tables")
    return Numeric(np.append(memory["values"][positions], np.nan)[factor.codes])


def _seq(*given: Value, length_out: Value | None = None, length: Value | None = None, **named: Value) -> Value:
    free = [name for name in ("from", "to", "by") if name not in named]
    if named.keys() - {"from", "to", "by"} or len(given) > len(free):
        raise InputError("it takes from, to, by and length.out")
    parts = {name: single(value) for name, value in (dict(zip(free, given, strict=False)) | named).items()}
    start, count = parts.get("from", 1.0), length_out or length
    if count is None and "to" not in parts:
        start, parts["to"] = 1.0, start
    step = parts.get("by", 1.0 if parts.get("to", start) >= start else -1.0)
    size = single(count) if count is not None else np.floor(np.divide(parts["to"] - start, step) + 1e-10) + 1
    if not 1 <= size <= 1e6:
        raise InputError("a sequence may have from one to a million values")
    if count is not None and "to" in parts:
        return Numeric(np.linspace(start, parts["to"], int(size)))
    return Numeric(start + step * np.arange(int(size)))


def _parallel(strict: Any, lenient: Any) -> Callable[..., Value]:
    def apply(x: Value, *more: Value, na_rm: Value | None = None) -> Value:
        return Numeric(reduce(lenient if flag(na_rm, False) else strict, map(numbers, more), numbers(x)))

    return apply


def _as_date(x: Value) -> Value:
    if isinstance(x, Factor):
        dates = pd.to_datetime(pd.Series([*x.levels, None], dtype=object), format="ISO8601")
        return value_of(dates.iloc[x.codes], "as.Date()")
    if not (isinstance(x, Numeric) and x.exact and isinstance(x.exact.labels[0], pd.Timestamp)):
        raise InputError("it takes dates, or text such as 2020-01-31")
    days = pd.Series([*(stamp.date() for stamp in x.exact.labels), None])
    return value_of(days.iloc[x.exact.codes], "as.Date()")


def _log(x: Value, base: Value | None = None) -> Value:
    return _elementwise(lambda values: np.log(values) / (1.0 if base is None else np.log(single(base))))(x)


def _round(x: Value, digits: Value | None = None) -> Value:
    return _elementwise(lambda values: np.round(values, 0 if digits is None else int(single(digits))))(x)


def _combine(*parts: Value) -> Value:
    if any(isinstance(part, Factor) for part in parts):
        return factor_of(np.concatenate([labels(part) for part in parts]), "c()")
    values = np.concatenate([numbers(part) for part in parts])
    return Logical(values) if all(isinstance(part, Logical) for part in parts) else Numeric(values)


def _cbind(*parts: Value, **named: Value) -> Value:
    blocks = [numbers(part) for part in (*parts, *named.values())]
    columns = np.broadcast_arrays(*(column for block in blocks for column in block.reshape(len(block), -1).T))
    matrix = np.column_stack(columns)
    return Numeric(matrix, tuple(str(j + 1) for j in range(matrix.shape[1])))


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    if isinstance(yes, Factor) or isinstance(no, Factor):
        chosen = np.where(numbers(test) != 0, labels(yes), labels(no))
        chosen[missing(test)] = None
        return factor_of(chosen, "ifelse()")
    values = np.where(missing(test), np.nan, np.where(numbers(test) != 0, yes.values, no.values))
    return Logical(values) if isinstance(yes, Logical) and isinstance(no, Logical) else Numeric(values)


_ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "trunc")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "asinh": np.arcsinh, "ceiling": np.ceil},
    **{"plogis": special.expit, "qlogis": special.logit, "pnorm": special.ndtr, "qnorm": special.ndtri},
}
_OF_GROUPS = {
    "mean": "mean",
    "median": "median",
    "sum": "sum",
    "min": "min",
    "max": "max",
    "sd": "std",
    "length": "size",
}

R_FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **{name: _summary(getattr(np, name), of_several=True) for name in ("min", "max", "sum")},
    "mean": _mean,
    "median": _summary(np.median),
    "sd": _summary(lambda values: np.std(values, ddof=1)),
    "var": _summary(lambda values: np.var(values, ddof=1)),
    "quantile": _quantile,
    "rank": _rank,
    "ave": _ave,
    "seq": _seq,
    "I": lambda x: x,
    "log": _log,
    "round": _round,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "is.na": lambda x: Logical(missing(x).astype(np.float64)),
    "c": _combine,
    "cbind": _cbind,
    "ifelse": _ifelse,
    "factor": factors.make_factor,
    "as.factor": factors.make_factor,
    "ordered": factors.make_ordered,
    "as.ordered": factors.make_ordered,
    "relevel": factors.relevel,
    "droplevels": lambda x: as_factor(x, "the argument").take(slice(None)),
    "interaction": factors.interaction,
    "paste": factors.paste,
    "paste0": lambda *parts: factors.paste(*parts, sep=Factor(np.zeros(1, np.int64), ("",))),
    "cut": factors.cut,
    "dummy": factors.dummy,
    "as.numeric": factors.as_numeric,
    "as.double": factors.as_numeric,
    "as.integer": lambda x, *, memory: Numeric(np.trunc(numbers(factors.as_numeric(x, memory=memory)))),
    "as.vector": lambda x: factors.as_character(x) if isinstance(x, Factor) else x,
    "as.character": factors.as_character,
    "as.logical": lambda x: Logical(np.abs(np.sign(numbers(x)))),
    "as.Date": _as_date,
    "scale": bases.scaled,
    "poly": bases.polynomials,
    "bs": bases.bs,
    "ns": bases.ns,
}
_NUMPY = "log log2 log10 log1p exp expm1 sqrt abs sign floor ceil sin cos tan tanh arcsin arcsinh square".split()  # noqa: SIM905

# formulaic's spellings. Where a name is R's too, as with poly, bs and scale, R's meaning holds.
FUNCTIONS: dict[str, Callable[..., Value]] = R_FUNCTIONS | {
    **{f"np.{name}": _elementwise(getattr(np, name)) for name in _NUMPY},
    **{f"np.{name}": _summary(getattr(np, name)) for name in ("mean", "std", "median")},
    **{name: bases.from_formulaic(name) for name in ("center", "standardize", "cr", "cc", "cs")},
    "np.power": lambda x, y: Numeric(np.power(numbers(x), numbers(y))),
    "np.minimum": R_FUNCTIONS["pmin"],
    "np.maximum": R_FUNCTIONS["pmax"],
    "np.where": _ifelse,
    "C": factors.with_contrast,
}
