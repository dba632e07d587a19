"""Stepwise choice of fixed terms, for any model that can be fitted with some of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing, require_choice
from glmmsae.formula.terms import Formula, Term, Terms, read_formula, term_label, update_formula
from glmmsae.runtime.arrays import Floats

_EXACT_MOVES = 12  # up to this many, every move is fitted


@dataclass(frozen=True, kw_only=True)
class TermFit:
    deviance: float | None  # of the full likelihood, if there is one
    beta: Floats
    covariance: Callable[[], Floats]
    owners: Sequence[Term]
    others: int  # parameters besides the coefficients

    def columns(self, term: Term) -> list[int]:
        return [column for column, owner in enumerate(self.owners) if set(owner) == set(term)]


@dataclass(frozen=True, kw_only=True)
class Search:
    formula: Formula  # with every term in the scope
    start: tuple[Term, ...]
    kept: tuple[Term, ...]
    criterion: str
    direction: str

    def text(self, terms: Sequence[Term]) -> str:
        return replace(self.formula, fixed=Terms(tuple(terms), self.formula.fixed.intercept)).text()

    @cached_property
    def _margins(self) -> list[set[int]]:
        sets = [frozenset(term) for term in self.formula.fixed.terms]
        return [{at for at, other in enumerate(sets) if other < own} for own in sets]

    def moves(self, terms: Sequence[Term]) -> dict[Term, tuple[Term, ...]]:
        """By marginality, a term leaves after those that contain it, and enters after those that it contains."""
        every, present, found = self.formula.fixed.terms, set(terms), {}
        inside = {at for at, term in enumerate(every) if term in present}
        for at, term in enumerate(every):
            if term in present:
                allowed = self.direction != "forward" and term not in self.kept
                allowed = allowed and not any(at in self._margins[other] for other in inside)
                allowed = allowed and (len(terms) > 1 or self.formula.fixed.intercept)
            else:
                allowed = self.direction != "backward" and self._margins[at] <= inside
            if allowed:
                found[term] = tuple(every[other] for other in sorted(inside ^ {at}))
        return found


def _right_side(given: Any) -> str:
    if isinstance(given, str):
        return given.rpartition("~")[2]
    if not isinstance(given, Sequence) or not all(isinstance(part, str) for part in given):
        raise InputError("scope must be a formula, a list of terms, or a dict with 'lower' and 'upper'.")
    return " + ".join(given) or "1"


def plan_search(formula: Formula, criterion: str, direction: str, scope: Any) -> Search:
    require_choice("criterion", criterion, ("bic", "aic"))
    require_choice("direction", direction, ("both", "backward", "forward"))
    ends = scope if isinstance(scope, Mapping) else {} if scope is None else {"upper": scope}
    for key in ends:
        require_choice("A key of scope", key, ("lower", "upper"))
    upper = read_formula(
        update_formula(formula, f". ~ . + {_right_side(ends.get('upper', '1' if formula.fixed.intercept else '0'))}")
    )
    if (upper.bars, upper.offsets) != (formula.bars, formula.offsets):
        raise InputError("step() chooses among fixed terms, so scope cannot add a random term or an offset.")
    upper = replace(upper, fixed=Terms(upper.fixed.terms, formula.fixed.intercept))
    spelled = {frozenset(term): term for term in upper.fixed.terms}
    start = tuple(term for key, term in spelled.items() if key in map(frozenset, formula.fixed.terms))
    lower = read_formula(update_formula(formula, f". ~ {_right_side(ends.get('lower', '1'))}")).fixed.terms
    if absent := [term_label(term) for term in lower if spelled.get(frozenset(term)) not in start]:
        raise InputError(f"The lower scope has {listing(absent)}, which the model lacks. Add it with update().")
    if direction == "forward" and len(start) == len(spelled):
        raise InputError("A forward search needs scope=, the terms that it may add.")
    if direction == "backward" and len(start) < len(spelled):
        raise InputError("A backward search adds no terms. Use direction='both' with this scope.")
    kept = tuple(spelled[frozenset(term)] for term in lower)
    return Search(formula=upper, start=start, kept=kept, criterion=criterion, direction=direction)


class _Guide:
    """What each move would do to the deviance if it were quadratic, as the fit with every term says."""

    def __init__(self, whole: TermFit, terms: Sequence[Term]) -> None:
        covariance = whole.covariance()
        sd = np.sqrt(covariance.diagonal())
        self.information = np.linalg.pinv(covariance / np.outer(sd, sd), hermitian=True)
        self.score, self.columns = (
            self.information @ (whole.beta / sd),
            {term: whole.columns(term) for term in [(), *terms]},
        )

    def statistics(self, present: Sequence[Term], moves: Sequence[Term]) -> Floats:
        used = [column for term in [(), *present] for column in self.columns[term]]
        inverse = np.linalg.pinv(self.information[np.ix_(used, used)], hermitian=True)
        beta, places, found = inverse @ self.score[used], {column: at for at, column in enumerate(used)}, []
        for term in moves:
            if term in present:
                own = [places[column] for column in self.columns[term]]
                values, spread = beta[own], inverse[np.ix_(own, own)]
            else:
                own = self.columns[term]
                cross = self.information[np.ix_(own, used)]
                values, spread = (
                    self.score[own] - cross @ beta,
                    self.information[np.ix_(own, own)] - cross @ inverse @ cross.T,
                )
            found.append(values @ np.linalg.lstsq(spread, values)[0] if own else 0.0)
        return np.array(found)


def _shortlist(
    guide: _Guide, present: Sequence[Term], moves: list[Term], penalty: float
) -> tuple[list[Term], list[Term]]:
    """The moves to fit first; and those to fit before stopping, which could gain if their statistic were off by a
    factor of two."""
    statistics, signs = guide.statistics(present, moves), np.array([1.0 if term in present else -1.0 for term in moves])
    prices = penalty * np.array([len(guide.columns[term]) for term in moves])
    changes, best = signs * (statistics - prices), signs * (statistics * 2.0**-signs - prices)
    order = np.argsort(changes)
    return [moves[order[0]]], [moves[at] for at in order[1:] if best[at] < 0]


def _change(current: TermFit, other: TermFit, term: Term, penalty: float) -> float:
    added = len(other.beta) - len(current.beta)
    if current.deviance is not None and other.deviance is not None:
        return other.deviance - current.deviance + penalty * added
    if not added:
        return 0.0
    larger = other if added > 0 else current
    own = larger.columns(term)
    statistic = larger.beta[own] @ np.linalg.lstsq(larger.covariance()[np.ix_(own, own)], larger.beta[own])[0]
    return float(penalty * added - np.sign(added) * statistic)


def run_search(
    search: Search, fit: Callable[[tuple[Term, ...]], TermFit | None], size: float
) -> tuple[str, pd.DataFrame]:
    """The chosen formula and the path to it. `fit` returns None for a model that cannot be fitted; `size` is BIC's
    n."""
    penalty, every, terms = (
        2.0 if search.criterion == "aic" else float(np.log(size)),
        search.formula.fixed.terms,
        search.start,
    )
    if (current := fit(terms)) is None:
        raise InputError("The model cannot be fitted to the rows that have every variable of the scope.")
    whole = None if len(every) <= _EXACT_MOVES else current if terms == every else fit(every)
    guide, seen = None if whole is None else _Guide(whole, every), {terms}
    value = 0.0 if current.deviance is None else current.deviance + penalty * (len(current.beta) + current.others)
    path = [("start", "", len(current.beta), value, search.text(terms))]
    while moves := {term: after for term, after in search.moves(terms).items() if after not in seen}:
        best: tuple[float, Term, TermFit] | None = None
        for group in [list(moves)] if guide is None else _shortlist(guide, terms, list(moves), penalty):
            for term in group if best is None else ():
                if (other := fit(moves[term])) is not None:
                    # A term that others already span costs nothing, and leaves.
                    change = _change(current, other, term, penalty) - 1e-5 * (term in terms)
                    best = (change, term, other) if change < (-1e-6 if best is None else best[0]) else best
        if best is None:
            break
        change, term, current = best
        action, terms, value = "drop" if term in terms else "add", moves[term], value + change + 1e-5 * (term in terms)
        seen.add(terms)
        path.append((action, term_label(term), len(current.beta), value, search.text(terms)))
    return search.text(terms), pd.DataFrame(path, columns=["action", "term", "npar", search.criterion, "formula"])
