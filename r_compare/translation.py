"""A fitted design as a formula and data that R can read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.formula.design import Design, NewData
from glmmsae.formula.functions import R_FUNCTIONS
from glmmsae.formula.matrix import MatrixRecipe
from glmmsae.formula.syntax import Call, Name, Node, deparse, parse, quote_name, walk
from glmmsae.formula.values import Factor, Logical, Numeric

ALLOWED = [*R_FUNCTIONS, *"~ + - * / ^ : ( [ | || & ! == != < > <= >= %in% %% %/% offset".split(" ")]  # noqa: SIM905
_PYTHON_NAMES = ("True", "False", "np.pi")


def _nodes(design: Design) -> list[Node]:
    formula = design.formula
    assert formula.response is not None
    random = [node for bar in formula.bars for node in (*bar.effects.variables, *bar.grouping)]
    return [formula.response, *formula.fixed.variables, *formula.offsets, *random]


def _columns(design: Design, names: list[str], groups: set[Node]) -> dict[str, Any]:
    """Text goes with its order of levels, since R's own depends on the locale."""
    evaluator, columns = NewData(design, design.frame, "the data").evaluator, dict[str, Any]()
    for name in names:
        value = evaluator.variable(Name(name))
        if Name(name) in groups:
            value = evaluator.factor(Name(name))
        elif isinstance(value, Numeric) and value.exact is not None and isinstance(value.exact.labels[0], pd.Timestamp):
            columns[name] = value
            continue
        columns[name] = value if isinstance(value, Factor | Logical) else value.values
    return columns


def is_readable(text: str, design: Design) -> bool:
    """Whether R, given the columns, reads this formula as we do. It does not know formulaic's spellings, diag() before
    lme4 2, or what a function of text or of a labelled column means here."""
    evaluator = NewData(design, design.frame, "the data").evaluator
    for part in walk(parse(text)):
        if isinstance(part, Name) and part.name in _PYTHON_NAMES and part.name not in design.frame:
            return False
        if isinstance(part, Call) and part.function.rpartition("::")[2] not in ALLOWED:
            return False
    for call in (part for node in _nodes(design) for part in walk(node) if isinstance(part, Call)):
        for name in design.columns_read(*(own for own in call.arguments if isinstance(own, Name))):
            value = evaluator.variable(Name(name))
            as_number = call.function in ("as.numeric", "as.double", "as.integer", "<", ">", "<=", ">=", "ifelse", "c")
            if isinstance(value, Factor) and (value.value_codes is not None or (value.from_text and as_number)):
                return False
            if (
                isinstance(value, Numeric)
                and value.exact is not None
                and call.function not in ("scale", "as.numeric", "factor")
            ):
                return False
    if any(not isinstance(node, Name) for bar in design.formula.bars for node in bar.grouping):
        return False  # lme4 often fails to evaluate a function in a grouping factor
    return not any(sign in text for sign in ("$", "{", "[[", "Q(", "**"))


def formula_job(text: str, design: Design) -> dict[str, Any]:
    """R reads the user's own formula, so that a mistake in our parser would show."""
    formula = design.formula
    assert formula.response is not None
    used = set(design.columns_read(*_nodes(design)))
    # A variable that is only subtracted, as in ". - id", must exist too.
    names = [
        name
        for name in design.frame.columns
        if name in used or (isinstance(name, str) and Name(name) in walk(parse(text)))
    ]
    numeric = [
        formula.response,
        *formula.fixed.variables,
        *formula.offsets,
        *(node for bar in formula.bars for node in bar.effects.variables),
    ]
    inside = {part for node in numeric for part in walk(node)}
    inside |= {
        part for bar in formula.bars for node in bar.grouping if not isinstance(node, Name) for part in walk(node)
    }
    groups = {node for bar in formula.bars for node in bar.grouping} - inside
    bars = [part for part in walk(parse(text)) if isinstance(part, Call) and part.function in ("|", "||")]
    text = formula.text() if len(set(bars)) < len(bars) else text  # lme4 would fit a repeated term twice
    return {"formula": text, "allowed": ALLOWED, "data": _columns(design, names, groups)}


def columns_job(design: Design) -> dict[str, Any]:
    """The model with its columns already built, for a formula that R cannot read. Only the fit is then checked."""
    data: dict[str, Any] = {}
    assert design.formula.response is not None

    def column(name: str, values: Any) -> str:
        if isinstance(values, Factor):
            full = np.full(len(design.frame), -1)
            full[design.rows] = values.codes
            data[name] = replace(values, codes=full)
        else:
            data[name] = np.full(len(design.frame), np.nan)
            data[name][design.rows] = values
        return quote_name(name)

    def summed(prefix: str, names: list[str], matrix: Any) -> str:
        own = ["1" if name == "(Intercept)" else column(f"{prefix}{j}", matrix[:, j]) for j, name in enumerate(names)]
        return " + ".join(["0"] * ("1" not in own) + own)

    response = design.response
    left = (
        column("y", response)
        if isinstance(response, Factor)
        else column("y", response.values)
        if response.values.ndim == 1
        else f"cbind({column('y1', response.values[:, 0])}, {column('y2', response.values[:, 1])})"
    )
    parts = [
        summed("x", design.names, design.X),
        *[f"offset({column('o', design.offset)})"] * bool(design.offset.any()),
    ]
    groups = {term.name: column(term.name + " ", term.factor) for term in design.terms}
    # lme4 reverses ties when it has to sort, and these are sorted already.
    parts += [
        f"({summed(f'z{t}.', term.recipe.names, term.Z)} | {groups[term.name]})" for t, term in enumerate(design.terms)
    ]
    return {"formula": f"{left} ~ {' + '.join(parts)}", "allowed": ALLOWED, "data": data, "prebuilt": True}


def contrasts_used(design: Design, given: Mapping[str, Any] | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The matrices that the fit used: for the fixed effects, and for random terms too."""
    found: tuple[dict[str, Any], dict[str, Any]] = ({}, {})
    recipes: list[tuple[MatrixRecipe, str, dict[str, Any]]] = [(design.recipe, "", found[0])]
    for recipe, suffix, chosen in [*recipes, *((term.recipe, "|", found[1]) for term in design.terms)]:
        for coding in (coding for codings in recipe.codings for coding in codings if coding.labels is not None):
            name = coding.variable.name if isinstance(coding.variable, Name) else deparse(coding.variable)
            if name + suffix in (given or {}) and len(coding.suffixes) < len(coding.labels or ()):
                matrix = np.eye(len(coding.suffixes) + 1)[:, 1:] if coding.matrix is None else coding.matrix
                chosen[name] = pd.DataFrame(matrix, columns=list(coding.suffixes))
    return found
