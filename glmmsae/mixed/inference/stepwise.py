"""Stepwise choice of fixed terms, for any model that can be fitted with some of them.

The criterion is the deviance plus a penalty for each parameter: 2 for AIC, or the log of the sample's size for BIC. A
move adds or drops one term. The search takes the move that lowers the criterion most, until none does.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing, require_choice
from glmmsae.formula.terms import Formula, Term, Terms, read_formula, term_label, update_formula
from glmmsae.runtime.arrays import Floats

_EXACT_MOVES = 12  # up to this many, every move is fitted
_GUIDE_ERROR = 2.0  # the factor by which a move's approximate statistic may be off
_LEAST_GAIN = 1e-6  # a smaller fall in the criterion is the optimiser's noise
_BONUS_FOR_DROPPING = 1e-5  # more than the least gain, so that a term which others already span leaves
_INTERCEPT: Term = ()

Moves = dict[Term, tuple[Term, ...]]  # from the term that moves to the model's terms afterwards


@dataclass(frozen=True, kw_only=True)
class TermFit:
    """What the search needs of a fit with some of the terms."""

    deviance: float | None  # of the full likelihood, if there is one
    beta: Floats  # the coefficients
    covariance: Callable[[], Floats]  # theirs, which most candidates never need
    owners: Sequence[Term]  # each coefficient's term
    others: int  # parameters besides the coefficients

    def columns(self, term: Term) -> list[int]:
        return [column for column, owner in enumerate(self.owners) if set(owner) == set(term)]


Fitter = Callable[[tuple[Term, ...]], TermFit | None]  # None for a model that cannot be fitted


# What may be searched


@dataclass(frozen=True, kw_only=True)
class Search:
    formula: Formula  # with every term in the scope
    start: tuple[Term, ...]  # the first model's terms
    kept: tuple[Term, ...]  # those that may not leave
    criterion: str  # "aic" or "bic"
    direction: str  # "both", "backward" or "forward"

    def text(self, terms: Sequence[Term]) -> str:
        """The formula with these fixed terms."""
        return replace(self.formula, fixed=Terms(tuple(terms), self.formula.fixed.intercept)).text()

    @cached_property
    def _margins(self) -> list[set[int]]:
        """For each term of the scope, the places of those that it contains."""
        variables = [frozenset(term) for term in self.formula.fixed.terms]
        return [{place for place, other in enumerate(variables) if other < own} for own in variables]

    def moves(self, terms: Sequence[Term]) -> Moves:
        """By marginality, a term leaves after those that contain it, and enters after those that it contains."""
        scope = self.formula.fixed.terms
        present = set(terms)
        inside = {place for place, term in enumerate(scope) if term in present}
        found = {}
        for place, term in enumerate(scope):
            allowed = self._may_leave(place, inside) if place in inside else self._may_enter(place, inside)
            if allowed:
                found[term] = tuple(scope[other] for other in sorted(inside ^ {place}))
        return found

    def _may_leave(self, place: int, inside: set[int]) -> bool:
        fixed = self.formula.fixed
        if self.direction == "forward" or fixed.terms[place] in self.kept:
            return False
        is_contained = any(place in self._margins[other] for other in inside)
        is_last = len(inside) == 1 and not fixed.intercept
        return not is_contained and not is_last

    def _may_enter(self, place: int, inside: set[int]) -> bool:
        return self.direction != "backward" and self._margins[place] <= inside


def plan_search(formula: Formula, criterion: str, direction: str, scope: Any) -> Search:
    """Checks the arguments of `step`."""
    require_choice("criterion", criterion, ("bic", "aic"))
    require_choice("direction", direction, ("both", "backward", "forward"))
    ends = _ends_of(scope)
    upper = _upper_formula(formula, ends)

    # a:b and b:a are one term, which is always spelled as in the upper formula.
    spelled = {frozenset(term): term for term in upper.fixed.terms}
    in_model = {frozenset(term) for term in formula.fixed.terms}
    start = tuple(term for variables, term in spelled.items() if variables in in_model)
    lower = read_formula(update_formula(formula, f". ~ {_right_side(ends.get('lower', '1'))}")).fixed.terms
    absent = [term_label(term) for term in lower if spelled.get(frozenset(term)) not in start]
    if absent:
        raise InputError(f"The lower scope has {listing(absent)}, which the model lacks. Add it with update().")
    if direction == "forward" and len(start) == len(spelled):
        raise InputError("A forward search needs scope=, the terms that it may add.")
    if direction == "backward" and len(start) < len(spelled):
        raise InputError("A backward search adds no terms. Use direction='both' with this scope.")
    kept = tuple(spelled[frozenset(term)] for term in lower)
    return Search(formula=upper, start=start, kept=kept, criterion=criterion, direction=direction)


def _ends_of(scope: Any) -> Mapping[str, Any]:
    if scope is None:
        return {}
    if not isinstance(scope, Mapping):
        return {"upper": scope}
    for key in scope:
        require_choice("A key of scope", key, ("lower", "upper"))
    return scope


def _upper_formula(formula: Formula, ends: Mapping[str, Any]) -> Formula:
    """The model's formula with the upper scope's terms added, and its own choice of intercept."""
    nothing = "1" if formula.fixed.intercept else "0"
    added = _right_side(ends.get("upper", nothing))
    upper = read_formula(update_formula(formula, f". ~ . + {added}"))
    if upper.bars != formula.bars or upper.offsets != formula.offsets:
        raise InputError("step() chooses among fixed terms, so scope cannot add a random term or an offset.")
    return replace(upper, fixed=Terms(upper.fixed.terms, formula.fixed.intercept))


def _right_side(given: Any) -> str:
    if isinstance(given, str):
        *_, right = given.rpartition("~")
        return right
    if not isinstance(given, Sequence) or not all(isinstance(part, str) for part in given):
        raise InputError("scope must be a formula, a list of terms, or a dict with 'lower' and 'upper'.")
    return " + ".join(given) or "1"


# Which moves are worth fitting


def _quadratic_form(values: Floats, covariance: Floats) -> float:
    """values' covariance^-1 values. The covariance is singular where other terms span some of a term's columns."""
    if not len(values):
        return 0.0
    solved, *_ = np.linalg.lstsq(covariance, values)
    return float(values @ solved)


class _Guide:
    """What each move would do to the deviance if it were quadratic, as the fit with every term says.

    That fit has the coefficients b and the information I, here in standard errors. The deviance at beta would be
    (beta - b)' I (beta - b) plus a constant. With s = I b, the model with the columns U has the coefficients
    beta = I_UU^-1 s_U, whose covariance is I_UU^-1.

    Dropping columns raises the deviance by their Wald statistic. Adding the columns A lowers it by their score
    statistic: the score is s_A - I_AU beta, and its variance I_AA - I_AU I_UU^-1 I_UA.
    """

    def __init__(self, whole: TermFit, terms: Sequence[Term]) -> None:
        covariance = whole.covariance()
        sd = np.sqrt(covariance.diagonal())
        self.information = np.linalg.pinv(covariance / np.outer(sd, sd), hermitian=True)
        self.score = self.information @ (whole.beta / sd)
        self.columns = {term: whole.columns(term) for term in [_INTERCEPT, *terms]}

    def statistics(self, present: Sequence[Term], moves: Sequence[Term]) -> Floats:
        """The size of each move's change in deviance."""
        used = [column for term in [_INTERCEPT, *present] for column in self.columns[term]]
        places = {column: place for place, column in enumerate(used)}
        covariance = np.linalg.pinv(self.information[np.ix_(used, used)], hermitian=True)
        beta = covariance @ self.score[used]

        def of_dropping(columns: list[int]) -> float:
            own = [places[column] for column in columns]
            return _quadratic_form(beta[own], covariance[np.ix_(own, own)])

        def of_adding(columns: list[int]) -> float:
            cross = self.information[np.ix_(columns, used)]
            score = self.score[columns] - cross @ beta
            variance = self.information[np.ix_(columns, columns)] - cross @ covariance @ cross.T
            return _quadratic_form(score, variance)

        return np.array(
            [of_dropping(self.columns[term]) if term in present else of_adding(self.columns[term]) for term in moves]
        )

    def shortlist(self, present: Sequence[Term], moves: list[Term], penalty: float) -> list[list[Term]]:
        """The most promising move; and those to fit before stopping, which would gain if the guide were far off."""
        statistics = self.statistics(present, moves)
        prices = penalty * np.array([len(self.columns[term]) for term in moves])
        is_drop = np.array([term in present for term in moves])
        changes = np.where(is_drop, statistics - prices, prices - statistics)
        could_gain = np.where(is_drop, statistics / _GUIDE_ERROR < prices, statistics * _GUIDE_ERROR > prices)
        best, *others = np.argsort(changes)
        return [[moves[best]], [moves[place] for place in others if could_gain[place]]]


def _guide_for(search: Search, fit: Fitter, first: TermFit) -> _Guide | None:
    """None if every move is to be fitted."""
    scope = search.formula.fixed.terms
    if len(scope) <= _EXACT_MOVES:
        return None
    whole = first if search.start == scope else fit(scope)
    return None if whole is None else _Guide(whole, scope)


# The search


class _Move(NamedTuple):
    term: Term
    is_drop: bool
    fit: TermFit  # of the model afterwards
    change: float  # in the criterion

    @property
    def gain(self) -> float:
        """What moves are ranked by."""
        return _BONUS_FOR_DROPPING - self.change if self.is_drop else -self.change


def _change(current: TermFit, other: TermFit, term: Term, penalty: float) -> float:
    """In the criterion. Without a likelihood, the larger model's Wald statistic stands in for the deviances' gap."""
    added = len(other.beta) - len(current.beta)
    if current.deviance is not None and other.deviance is not None:
        return other.deviance - current.deviance + penalty * added
    if not added:
        return 0.0
    larger = other if added > 0 else current
    own = larger.columns(term)
    statistic = _quadratic_form(larger.beta[own], larger.covariance()[np.ix_(own, own)])
    in_deviance = -statistic if added > 0 else statistic
    return float(in_deviance + penalty * added)


def _best_move(groups: list[list[Term]], moves: Moves, fit: Fitter, current: TermFit, penalty: float) -> _Move | None:
    """The best of the first group in which any move gains."""
    for group in groups:
        best = None
        gain_to_beat = _LEAST_GAIN
        for term in group:
            other = fit(moves[term])
            if other is None:
                continue
            change = _change(current, other, term, penalty)
            move = _Move(term=term, is_drop=term not in moves[term], fit=other, change=change)
            if move.gain > gain_to_beat:
                best = move
                gain_to_beat = move.gain
        if best is not None:
            return best
    return None


def run_search(search: Search, fit: Fitter, size: float) -> tuple[str, pd.DataFrame]:
    """The chosen formula and the path to it. `size` is BIC's n. No model is visited twice."""
    penalty = 2.0 if search.criterion == "aic" else float(np.log(size))
    terms = search.start
    current = fit(terms)
    if current is None:
        raise InputError("The model cannot be fitted to the rows that have every variable of the scope.")
    guide = _guide_for(search, fit, current)
    criterion = 0.0  # without a likelihood, only its changes are known
    if current.deviance is not None:
        criterion = current.deviance + penalty * (len(current.beta) + current.others)
    path = [("start", "", len(current.beta), criterion, search.text(terms))]
    visited = {terms}
    while True:
        moves = {term: after for term, after in search.moves(terms).items() if after not in visited}
        if not moves:
            break
        groups = [list(moves)] if guide is None else guide.shortlist(terms, list(moves), penalty)
        move = _best_move(groups, moves, fit, current, penalty)
        if move is None:
            break
        terms = moves[move.term]
        current = move.fit
        criterion += move.change
        visited.add(terms)
        action = "drop" if move.is_drop else "add"
        path.append((action, term_label(move.term), len(current.beta), criterion, search.text(terms)))
    return search.text(terms), pd.DataFrame(path, columns=["action", "term", "npar", search.criterion, "formula"])
