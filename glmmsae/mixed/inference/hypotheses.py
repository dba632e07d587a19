"""The contrasts that test each term, of types 1, 2 and 3."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from glmmsae.errors import InputError
from glmmsae.formula.design import Design
from glmmsae.formula.terms import Term
from glmmsae.formula.values import Numeric
from glmmsae.runtime.arrays import Floats

TYPE_NAMES = {1: "Type I (sequential)", 2: "Type II", 3: "Type III"}


def checked_type(given: Any) -> int:
    known = {
        name: number for number, roman in enumerate(("I", "II", "III"), 1) for name in (number, str(number), roman)
    }
    if isinstance(given, bool) or not isinstance(given, int | str | None) or (given is not None and given not in known):
        raise InputError(f"type must be 1, 2 or 3; got {given!r}.")
    return 1 if given is None else known[given]


def _after(root: Floats, before: list[int], own: list[int]) -> Floats:
    """What columns `own` add to `before`, in the metric root' root. The rows are a unit triangle in `own`."""
    triangle = np.linalg.qr(root[:, before + own], mode="complete")[0].T[len(before) : len(before) + len(own)] @ root
    return triangle / triangle[np.arange(len(own)), own][:, None]


def _normalised(contrasts: Floats, own: list[int]) -> Floats:
    """The same hypothesis in lmerTest's basis, on which Satterthwaite's degrees of freedom slightly depend."""
    block = contrasts[:, own]
    return np.linalg.solve(block, contrasts) if np.linalg.cond(block) < 1e8 else contrasts


def _sum_coded(design: Design) -> Floats:
    """The coefficients that the model would have under sum contrasts, as combinations of its own."""
    if len(design.kept) < len(design.recipe.owners) and any(len(term) > 1 for term in design.formula.fixed.terms):
        raise InputError("Type 3 tests are not defined where an interaction has empty cells. Use type=2.")
    codings = [
        tuple(
            replace(coding, matrix=np.eye(len(coding.labels))[:, 1:] - 1 / len(coding.labels))
            if coding.labels and len(coding.suffixes) == len(coding.labels) - 1
            else coding
            for coding in own
        )
        for own in design.recipe.codings
    ]
    X = replace(design.recipe, codings=tuple(codings)).build(design.values, len(design.rows), "the data")[
        :, design.kept
    ]
    scale = np.linalg.norm(X, axis=0)
    return linalg.lstsq(X / scale, design.X)[0] / scale[:, None]


def term_contrasts(design: Design, covariance: Floats, kind: int, as_lmertest: bool) -> dict[Term, Floats]:
    """lmerTest's type 2 follows SAS: it adjusts by the model matrix alone, and a term is contained in another only if
    that adds factors to it. lme4's type 1 and car's type 2 use the covariance, and car counts any interaction."""
    if as_lmertest := as_lmertest and kind == 2:
        covariance = np.linalg.inv(design.X.T @ design.X)

    def is_within(term: Term, other: Term) -> bool:
        adds_numbers = any(isinstance(design.values[node], Numeric) for node in set(other) - set(term))
        return set(term) <= set(other) and not (as_lmertest and adds_numbers)

    owners = design.owners
    columns = {term: [at for at, owner in enumerate(owners) if owner == term] for term in dict.fromkeys(owners)}
    terms = [term for term in columns if term]
    if kind == 3:
        combinations = _sum_coded(design)
        return {term: _normalised(combinations[columns[term]], columns[term]) for term in terms}
    sd = np.sqrt(covariance.diagonal())
    root = linalg.solve_triangular(np.linalg.cholesky(covariance / np.outer(sd, sd)), np.eye(len(sd)), lower=True) / sd
    found = {}
    for term in terms:
        earlier = itertools.takewhile(term.__ne__, columns)
        before = earlier if kind == 1 else (other for other in columns if not is_within(term, other))
        found[term] = _after(root, [at for other in before for at in columns[other]], columns[term])
        if kind == 2 and sum(is_within(term, other) for other in terms) == 1:
            found[term] = np.eye(len(owners))[columns[term]]
    return found
