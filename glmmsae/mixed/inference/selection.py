"""`step` for a mixed model: candidates are columns of one model matrix, fitted on the same rows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.engines.choice import engine_for
from glmmsae.engines.inputs import Solution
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
    name = design.columns_read(design.formula.response)[0]
    column = design.frame[name]
    return design.frame.assign(**{name: (column.astype("boolean") if column.dtype == bool else column).mask(rows)})


class _Candidates:
    def __init__(self, whole: MixedModel, model: MixedModel) -> None:
        design = whole.design
        self.whole, self.response = whole, whole.on_scale(model.transform)
        self.inputs = replace(
            whole.inputs, method=whole.inputs.method if whole.weighted else "ml", nagq=max(whole.inputs.nagq, 1)
        )

        self.owners = design.owners
        # Without an intercept, or with aliased columns, a term's columns depend on the other terms.
        self.recoded = (
            not design.formula.fixed.intercept
            or len(design.kept) < len(design.recipe.owners)
            or any(len(term) > 1 for term in design.formula.fixed.terms)
        )
        self.latest: tuple[Floats, Solution] | None = None

    def _matrix(self, terms: Sequence[Term]) -> tuple[Floats, list[Term]]:
        design = self.whole.design
        if not self.recoded:
            chosen = {(), *terms}
            columns = [column for column, owner in enumerate(self.owners) if owner in chosen]
            return design.X.T[columns].T, [self.owners[at] for at in columns]
        recipe = plan_matrix(Terms(tuple(terms), design.formula.fixed.intercept), design.values, design.contrasts)
        X = recipe.build(design.values, len(design.rows), "the data")
        kept, owners = independent_columns(X, recipe, {}), recipe.owners
        return X.T[kept].T, [owners[at] for at in kept]

    def __call__(self, terms: Sequence[Term]) -> TermFit | None:
        X, owners = self._matrix(terms)
        if X.shape[1] >= len(X) - 1:
            return None
        inputs, whole, response, start = self.inputs.with_columns(X), self.whole, self.response, None
        if self.latest is not None and not inputs.family.is_linear and inputs.family.accepts_any_predictor:
            # The nearest predictor to the latest fit's.
            whitened = X @ inputs.basis
            start = replace(self.latest[1], beta=inputs.basis @ (self.latest[0] @ whitened) / len(X))
        try:
            engine = engine_for(inputs, response.weights)
            solution = engine.fit(response, start)
            self.latest = (X @ solution.beta, solution) if solution.converged else None
            if whole.weighted is not None:
                solution = WeightedFit(inputs, response.weights, whole.weighted.weighting.relative).solution(
                    response.y, solution
                )
        except InputError:
            return None
        covariance = (
            partial(sandwich, inputs, response, solution, whole.sampling)
            if whole.sampling
            else partial(engine.covariance, response, solution)
        )
        return TermFit(
            deviance=None if whole.sampling else -2 * solution.loglik,
            beta=solution.beta,
            covariance=cache(covariance),
            owners=owners,
            others=inputs.likelihood_layout.size - inputs.mean.size,
        )


def step(model: MixedModel, criterion: str, direction: str, scope: Any) -> MixedModel:
    search = plan_search(model.own_formula, criterion, direction, scope)
    whole = (
        model
        if search.start == search.formula.fixed.terms == model.design.formula.fixed.terms
        else bound_again(model, search.formula.text(), None, {})
    )
    formula, steps = run_search(search, _Candidates(whole, model), len(whole.design.rows))
    with muted(DroppedRowsWarning):  # they have just been named
        chosen = updated(model, formula, None, {})
        if len(chosen.design.rows) > len(whole.design.rows):
            extra = np.isin(np.arange(len(model.design.frame)), np.setdiff1d(chosen.design.rows, whole.design.rows))
            chosen = updated(model, formula, without_responses(model, extra), {})
    chosen.steps, chosen.warnings = steps, tuple(dict.fromkeys(model.warnings + chosen.warnings))
    return chosen
