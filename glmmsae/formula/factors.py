"""The functions of a formula that make or recode factors."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from glmmsae.errors import InputError, listing, require_choice, require_integer
from glmmsae.formula.arguments import Memory, flag, labels, listed, numbers, single, text_of
from glmmsae.formula.syntax import Call, Constant, Name, parse
from glmmsae.formula.values import (
    CONTRASTS,
    Factor,
    Logical,
    Numeric,
    Value,
    as_factor,
    factor_of,
    missing,
    stray_words,
)
from glmmsae.io.labels import label_text, match_labels
from glmmsae.runtime import limits


def recode(factor: Factor, wanted: list[Any], ordered: bool) -> Factor:
    return Factor(np.append(match_labels(factor.labels, wanted, "levels"), -1)[factor.codes], tuple(wanted), ordered)


def make_factor(
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value | None = None,
    ordered: Value | None = None,
    *,
    memory: Memory,
) -> Value:
    factor = as_factor(x, "the argument")
    if isinstance(exclude, Logical) and ordered is None and not missing(exclude).any():
        exclude, ordered = None, exclude  # the fourth argument of the first release
    if exclude is not None:
        gone = match_labels(factor.labels, [label for label in listed(exclude) if label is not None], "exclude") >= 0
        factor = recode(factor, list(itertools.compress(factor.labels, ~gone)), factor.ordered)
    is_ordered = flag(ordered, factor.ordered)
    if levels is not None:
        factor = recode(factor, listed(levels), is_ordered)
    elif labels is not None:
        factor = _with_remembered_levels(factor.take(slice(None)), memory)
    names = factor.labels if labels is None else tuple(listed(labels))
    if len(set(names)) != len(factor.labels):
        raise InputError(f"it needs {len(factor.labels)} different labels, one per level")
    return Factor(factor.codes, names, is_ordered)


def _with_remembered_levels(factor: Factor, memory: Memory) -> Factor:
    recoded = recode(factor, memory.setdefault("levels", list(factor.labels)), factor.ordered)
    unseen = missing(recoded) & ~missing(factor)
    if unseen.any():
        raise InputError(f"the fit never saw the level {listing(factor.take(unseen).labels)}")
    return recoded


def make_ordered(x: Value, levels: Value | None = None, labels: Value | None = None, *, memory: Memory) -> Value:
    return make_factor(x, levels, labels, ordered=Logical(np.ones(1)), memory=memory)


def relevel(x: Value, ref: Value, *, memory: Memory) -> Value:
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
    return recode(factor, sorted(factor.labels, key=lambda label: label_text(label) != first), False)


def as_numeric(x: Value, *, memory: Memory) -> Value:
    if not isinstance(x, Factor):
        return Numeric(x.values)
    if memory.setdefault("from_text", x.from_text):
        if words := stray_words(x):
            raise InputError(f"{listing(words)} is not a number")
        return Numeric(np.array([*map(float, x.levels), np.nan])[x.codes])
    codes = _with_remembered_levels(x, memory).codes
    return Numeric(np.where(codes < 0, np.nan, codes + 1.0))


def as_character(x: Value) -> Value:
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


def interaction(*parts: Value, drop: Any = None, sep: Value | None = None, lex_order: Value | None = None) -> Value:
    """Combinations that do not occur are dropped when the model is fitted, whatever `drop` is."""
    way = 1 if flag(lex_order, False) else -1
    crossed = cross([as_factor(part, "the argument") for part in parts][::way], "\0")
    return Factor(crossed.codes, tuple(text_of(sep, ".").join(level.split("\0")[::way]) for level in crossed.levels))


def paste(*parts: Value, sep: Value | None = None) -> Value:
    columns = np.broadcast_arrays(*(labels(part) for part in parts))
    texts = [[("NA" if label is None else label_text(label)) for label in column] for column in columns]
    return factor_of(np.array(list(map(text_of(sep, " ").join, zip(*texts, strict=True))), dtype=object), "paste()")


def with_contrast(
    x: Value, contrasts: Value | None = None, *, contr: Value | None = None, levels: Value | None = None, memory: Memory
) -> Value:
    """formulaic's C(), with its contrasts and its names for the coefficients; or R's, with one of R's contrasts."""
    from formulaic.transforms import TRANSFORMS

    factor = replace(as_factor(make_factor(x, levels, memory=memory), "the argument"), ordered=False)
    node = parse(text_of(contrasts or contr, "Treatment"))
    call = Call(node.name, ()) if isinstance(node, Name) else node
    name = call.function if isinstance(call, Call) else str(getattr(call, "value", ""))
    if isinstance(node, Name | Constant) and name.removeprefix("contr.") in CONTRASTS:
        return replace(factor, contrast=name)
    known = {key: TRANSFORMS[key] for key in ("Treatment", "Sum", "Helmert", "Poly", "Diff")}
    known |= {f"contr.{key.lower()}": getattr(TRANSFORMS["contr"], key.lower()) for key in known}
    require_choice("The contrast", name, known)
    assert isinstance(call, Call)
    given = [*(("", part) for part in call.arguments), *call.keywords]
    if len(given) > 1 or (given and not (name.lower().endswith("treatment") and isinstance(given[0][1], Constant))):
        raise InputError("only Treatment takes an argument: its reference level")
    if given and "base" not in memory:
        if (position := match_labels([given[0][1].value], factor.labels, "reference")[0]) < 0:  # type: ignore[union-attr]
            raise InputError(f"the reference is not one of the levels {listing(factor.labels)}")
        memory["base"] = factor.levels[position]
    return replace(factor, contrast=known[name](*([memory["base"]] if given else [])))


def cut(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value | None = None,
    right: Value | None = None,
    dig_lab: Value | None = None,
    ordered_result: Value | None = None,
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
    for digits in range(3 if dig_lab is None else require_integer("dig.lab", single(dig_lab), 1, 15), 16):
        shown = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(shown)) == len(shown):
            break
    names = [f"({low},{high}]" if closed_right else f"[{low},{high})" for low, high in itertools.pairwise(shown)]
    if both_ends:
        end = 0 if closed_right else -1
        names[end] = f"[{names[end][1:-1]}]"
    if isinstance(labels, Logical) and not flag(labels, True):
        return Numeric(np.where(codes < 0, np.nan, codes + 1.0))
    if labels is not None and len(listed(labels)) != len(names):
        raise InputError(f"it needs {len(names)} labels")
    return Factor(
        codes.astype(np.int64), tuple(names if labels is None else listed(labels)), flag(ordered_result, False)
    )


def dummy(f: Value, levelsToKeep: Value | None = None, *, memory: Memory) -> Value:
    factor = as_factor(f, "the argument")
    kept = memory.setdefault("kept", factor.labels[1:] if levelsToKeep is None else listed(levelsToKeep))
    codes = recode(factor, kept, False).codes
    matrix = np.where(missing(factor)[:, None], np.nan, codes[:, None] == np.arange(len(kept)))
    return Numeric(matrix[:, 0]) if len(kept) == 1 else Numeric(matrix, tuple(map(label_text, kept)))
