"""`step` for a mixed model: candidates are columns of one model matrix, fitted on the same rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmsae.engines.choice import engine_for
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.weighted_fit import WeightedFit
from glmmsae.errors import DroppedRowsWarning, InputError, muted
from glmmsae.formula.design import independent_columns
from glmmsae.formula.matrix import plan_matrix
from glmmsae.formula.terms import Term, Terms
from glmmsae.mixed.inference.stepwise import TermFit, plan_search, run_search
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.sandwich import sandwich
from glmmsae.mixed.solving import bound_again, updated
from glmmsae.runtime.arrays import Bools, Floats


def without_responses(model: MixedModel, rows: Bools) -> pd.DataFrame:
    """The data with these rows' responses missing. Unlike rows outside a subset, they stay in the population."""
    design = model.design
    assert design.formula.response is not None
    if not rows.any():
        return design.frame
    if model.response_replaced:
        raise InputError("This fit came from refit(). Put its response in the data, and fit again.")
    name, *_ = design.columns_read(design.formula.response)
    column = design.frame[name]
    if column.dtype == bool:
        column = column.astype("boolean")  # which can be missing
    return design.frame.assign(**{name: column.mask(rows)})


class _Latest(NamedTuple):
    """The last candidate that converged, from which the next one starts."""

    fixed_part: Floats  # X beta, for each row
    solution: Solution


class _Candidates:
    """Fits some of the terms of `whole`, the model with every term in the scope, on the scale of `model`."""

    def __init__(self, whole: MixedModel, model: MixedModel) -> None:
        design = whole.design
        self.whole = whole
        self.response = whole.on_scale(model.transform)
        # Only full likelihoods can be compared. Weighted fits are compared by Wald tests, and keep their method.
        method = whole.inputs.method if whole.weighted else "ml"
        self.inputs = replace(whole.inputs, method=method, nagq=max(whole.inputs.nagq, 1))
        self.owners = design.owners
        # In these cases a term's columns depend on the other terms.
        has_aliased_columns = len(design.kept) < len(design.recipe.owners)
        has_interactions = any(len(term) > 1 for term in design.formula.fixed.terms)
        self.is_recoded = has_aliased_columns or has_interactions or not design.formula.fixed.intercept
        self.latest: _Latest | None = None

    def _matrix(self, terms: Sequence[Term]) -> tuple[Floats, list[Term]]:
        """The model matrix of these terms, and each column's term."""
        design = self.whole.design
        if self.is_recoded:
            recipe = plan_matrix(Terms(tuple(terms), design.formula.fixed.intercept), design.values, design.contrasts)
            X = recipe.build(design.values, len(design.rows), "the data")
            owners = recipe.owners
            columns = list(independent_columns(X, recipe, {}))
        else:
            X = design.X
            owners = self.owners
            chosen = {(), *terms}  # with the intercept
            columns = [column for column, owner in enumerate(owners) if owner in chosen]
        return X.T[columns].T, [owners[column] for column in columns]

    def _start(self, inputs: Inputs) -> Solution | None:
        """The latest fit, with the coefficients whose predictor is nearest to its own, by least squares.

        A linear model needs no start, and under a link that restricts the predictor this one may be invalid.
        """
        if self.latest is None or inputs.family.is_linear or not inputs.family.accepts_any_predictor:
            return None
        whitened = inputs.X @ inputs.basis
        beta = inputs.basis @ (self.latest.fixed_part @ whitened) / len(whitened)
        return replace(self.latest.solution, beta=beta)

    def __call__(self, terms: Sequence[Term]) -> TermFit | None:
        X, owners = self._matrix(terms)
        n_rows, n_columns = X.shape
        if n_columns >= n_rows - 1:
            return None
        whole = self.whole
        response = self.response
        inputs = self.inputs.with_columns(X)
        start = self._start(inputs)
        try:
            engine = engine_for(inputs, response.weights)
            solution = engine.fit(response, start)
            self.latest = _Latest(fixed_part=X @ solution.beta, solution=solution) if solution.converged else None
            if whole.weighted is not None:
                weighted = WeightedFit(inputs, response.weights, whole.weighted.weighting.relative)
                solution = weighted.solution(response.y, solution)
        except InputError:
            return None
        if whole.sampling is None:
            deviance = -2 * solution.loglik
            covariance = partial(engine.covariance, response, solution)
        else:
            deviance = None
            covariance = partial(sandwich, inputs, response, solution, whole.sampling)
        return TermFit(
            deviance=deviance,
            beta=solution.beta,
            covariance=cache(covariance),
            owners=owners,
            others=inputs.likelihood_layout.size - inputs.mean.size,
        )


def step(model: MixedModel, criterion: str, direction: str, scope: Any) -> MixedModel:
    """The chosen model, fitted by the first one's method on the rows that the search used."""
    search = plan_search(model.own_formula, criterion, direction, scope)
    has_every_term = search.start == search.formula.fixed.terms == model.design.formula.fixed.terms
    whole = model if has_every_term else bound_again(model, search.formula.text(), data=None, changes={})
    formula, steps = run_search(search, _Candidates(whole, model), len(whole.design.rows))
    with muted(DroppedRowsWarning):  # they have just been named
        chosen = updated(model, formula, data=None, changes={})
        if len(chosen.design.rows) > len(whole.design.rows):
            extra_rows = np.setdiff1d(chosen.design.rows, whole.design.rows)
            is_extra = np.isin(np.arange(len(model.design.frame)), extra_rows)
            chosen = updated(model, formula, data=without_responses(model, is_extra), changes={})
    chosen.steps = steps
    chosen.warnings = tuple(dict.fromkeys(model.warnings + chosen.warnings))
    return chosen
