"""The contrasts that test each term, of types 1, 2 and 3.

A term's hypothesis is L beta = 0. L has a row for each of the term's columns, and a column for each coefficient.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from glmmsae.errors import InputError
from glmmsae.formula.design import Design
from glmmsae.formula.matrix import Coding
from glmmsae.formula.terms import Term
from glmmsae.formula.values import Numeric
from glmmsae.runtime.arrays import Floats

TYPE_NAMES = {1: "Type I (sequential)", 2: "Type II", 3: "Type III"}
_SPELLINGS = {None: 1, 1: 1, "1": 1, "I": 1, 2: 2, "2": 2, "II": 2, 3: 3, "3": 3, "III": 3}
_WORST_CONDITION = 1e8  # solving with a worse matrix would lose half of the digits

Columns = dict[Term, list[int]]  # each term's columns of X, in the model's order; the intercept is the empty term


def checked_type(given: Any) -> int:
    if isinstance(given, bool) or not isinstance(given, int | str | None) or given not in _SPELLINGS:
        raise InputError(f"type must be 1, 2 or 3; got {given!r}.")
    return _SPELLINGS[given]


def term_contrasts(design: Design, covariance: Floats, kind: int, as_lmertest: bool) -> dict[Term, Floats]:
    """L for each term but the intercept. `as_lmertest` matters to type 2 alone."""
    columns: Columns = {}
    for column, owner in enumerate(design.owners):
        columns.setdefault(owner, []).append(column)
    if kind == 1:
        return _sequential(columns, covariance)
    if kind == 2:
        return _after_all_but_containing(design, columns, covariance, as_lmertest)
    return _after_all(design, columns)


def _sequential(columns: Columns, covariance: Floats) -> dict[Term, Floats]:
    """Type 1, as in lme4: what each term adds to those before it."""
    root = _information_root(covariance)
    before: list[int] = []
    found = {}
    for term, own in columns.items():
        if term:
            found[term] = _added_by(own, before, root)
        before = before + own
    return found


def _after_all_but_containing(
    design: Design, columns: Columns, covariance: Floats, as_lmertest: bool
) -> dict[Term, Floats]:
    """Type 2: what each term adds to all that do not contain it.

    car adjusts by the coefficients' covariance, and any interaction contains its parts. lmerTest follows SAS: it
    adjusts by the model matrix alone, and a term is contained in another only if that adds nothing but factors to it.
    """

    def contains(outer: Term, inner: Term) -> bool:
        if not set(inner) <= set(outer):
            return False
        adds_numbers = any(isinstance(design.values[node], Numeric) for node in set(outer) - set(inner))
        return not (as_lmertest and adds_numbers)

    if as_lmertest:
        covariance = np.linalg.inv(design.X.T @ design.X)
    root = _information_root(covariance)
    found = {}
    for term, own in columns.items():
        if not term:
            continue
        before = [column for other in columns if not contains(other, term) for column in columns[other]]
        if len(before) + len(own) == len(covariance):  # no other term contains it
            found[term] = np.eye(len(covariance))[own]
        else:
            found[term] = _added_by(own, before, root)
    return found


def _after_all(design: Design, columns: Columns) -> dict[Term, Floats]:
    """Type 3: that the term's coefficients would be zero under contrasts that add up to zero."""
    combinations = _sum_coded(design)
    return {term: _normalised(combinations[own], own) for term, own in columns.items() if term}


def _information_root(covariance: Floats) -> Floats:
    """R with R'R the inverse of the covariance. It is found from the correlations, so that units do not matter."""
    sd = np.sqrt(covariance.diagonal())
    correlation_root = np.linalg.cholesky(covariance / np.outer(sd, sd))
    return linalg.solve_triangular(correlation_root, np.eye(len(sd)), lower=True) / sd


def _added_by(own: list[int], before: list[int], root: Floats) -> Floats:
    """The contrasts for what columns `own` add to columns `before`.

    R beta has independent errors of variance one, so R acts as the model matrix of an ordinary regression. Let Q hold
    the orthonormal directions that `own` add to `before` there. The hypothesis is Q'R beta = 0, and its rows are scaled
    to a unit triangle in `own`.
    """
    directions = np.linalg.qr(root[:, before + own], mode="complete").Q.T
    added = directions[len(before) : len(before) + len(own)]
    contrasts = added @ root
    return contrasts / contrasts[:, own].diagonal()[:, None]


def _normalised(contrasts: Floats, own: list[int]) -> Floats:
    """The same hypothesis in lmerTest's basis, on which Satterthwaite's degrees of freedom slightly depend.

    That basis is the identity in the term's own columns.
    """
    block = contrasts[:, own]
    if np.linalg.cond(block) < _WORST_CONDITION:
        return np.linalg.solve(block, contrasts)
    return contrasts


def _centred(coding: Coding) -> Coding:
    """Treatment contrasts less their means, if the coding is by contrasts. They span what sum contrasts do."""
    n_levels = len(coding.labels or ())
    if not n_levels or len(coding.suffixes) != n_levels - 1:
        return coding
    treatment = np.eye(n_levels)[:, 1:]
    return replace(coding, matrix=treatment - 1 / n_levels)


def _sum_coded(design: Design) -> Floats:
    """The matrix T for which T beta would be the coefficients under centred contrasts. It solves X_centred T = X."""
    has_aliased_columns = len(design.kept) < len(design.recipe.owners)
    has_interactions = any(len(term) > 1 for term in design.formula.fixed.terms)
    if has_aliased_columns and has_interactions:
        raise InputError("Type 3 tests are not defined where an interaction has empty cells. Use type=2.")
    codings = tuple(tuple(map(_centred, of_term)) for of_term in design.recipe.codings)
    recipe = replace(design.recipe, codings=codings)
    centred = recipe.build(design.values, len(design.rows), "the data")[:, design.kept]
    lengths = np.linalg.norm(centred, axis=0)
    scaled, *_ = linalg.lstsq(centred / lengths, design.X)
    return scaled / lengths[:, None]
