"""Views of a fit's random part: modes with their conditional variances, and the variance components."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmsae.engines.general.blocks import Cholesky
from glmmsae.families.row_terms import WEIGHT, all_row_terms
from glmmsae.formula.design import RandomTerm
from glmmsae.mixed.model import MixedModel, model_from, state_of
from glmmsae.report.model_tables import variance_table
from glmmsae.report.text import Table
from glmmsae.runtime.arrays import Floats, correlations
from glmmsae.storage import stored


def scaled_factors(model: MixedModel) -> list[Floats]:
    """Each term's F, on the linear predictor's scale. A level's effects are b = F u, where u is standard normal."""
    return model.solution.scaled_factors(model.family)


def working_weights(model: MixedModel) -> Floats:
    """Each row's information about its linear predictor, at the modes: w (dmu/deta)² / V(mu).

    Survey weights multiply it, scaled to add up to the effective size of the row's level.
    """
    response = model.response
    eta = model.inputs.conditional_predictor(model.solution)
    _, rows = all_row_terms(model.family, response.y, response.weights, eta, model.solution.dispersion)
    if model.weighted is None:
        return rows[WEIGHT]
    return rows[WEIGHT] * model.weighted.weighting.local


class ConditionalPrecision(NamedTuple):
    """I + A'WA: the precision of u given the data and the coefficients. In a GLMM it is Laplace's approximation."""

    cholesky: Cholesky  # its factor
    A: Floats  # Z F, as (rows, effects per row)
    weights: Floats  # the diagonal of W: the working weights


def conditional_precision(model: MixedModel) -> ConditionalPrecision:
    layout = model.layout
    weights = working_weights(model)
    A = layout.Z @ layout.combine(scaled_factors(model))
    cholesky = layout.factorise(A, weights, layout.cells)
    assert cholesky is not None
    return ConditionalPrecision(cholesky=cholesky, A=A, weights=weights)


def _frame(term: RandomTerm, values: Floats) -> pd.DataFrame:
    return pd.DataFrame(
        values, index=pd.Index(term.factor.labels, name=term.name), columns=term.recipe.names, copy=True
    )


def _by_factor(model: MixedModel, values: list[Floats]) -> dict[str, pd.DataFrame]:
    """From a (levels, width) array for each term. Terms that share a factor go side by side."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for term, block in zip(model.design.terms, values, strict=True):
        parts.setdefault(term.name, []).append(_frame(term, block))
    return {name: pd.concat(frames, axis=1) if len(frames) > 1 else frames[0] for name, frames in parts.items()}


class RandomEffects(dict[str, pd.DataFrame]):
    """Conditional modes by grouping factor: levels in rows, effects in columns."""

    def __init__(self, model: MixedModel) -> None:
        super().__init__(_by_factor(model, list(model.solution.effects)))
        self._model = model

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("random_effects", state_of(self._model))

    @cached_property
    def cond_cov(self) -> dict[str, Floats]:
        """Each level's conditional covariance (levels, effects, effects), keyed like `varcorr()`.

        It is F P F', where P is the level's block of the inverse of the conditional precision.
        """
        model = self._model
        if not model.design.terms:
            return {}
        blocks = conditional_precision(model).cholesky.level_blocks()
        return {
            name: factor @ block @ factor.T
            for name, factor, block in zip(term_names(model), scaled_factors(model), blocks, strict=True)
        }

    @property
    def cond_var(self) -> dict[str, pd.DataFrame]:
        """Conditional variances, laid out like the modes."""
        return _by_factor(self._model, [block.diagonal(axis1=1, axis2=2) for block in self.cond_cov.values()])

    def to_frame(self) -> pd.DataFrame:
        """The long form of R's as.data.frame(ranef(fit))."""
        rows = []
        for (name, modes), variances in zip(self.items(), self.cond_var.values(), strict=True):
            for column, effect in enumerate(modes.columns):  # by place, since two terms can have the same effect
                sds = np.sqrt(variances.iloc[:, column])
                for level, mode, sd in zip(modes.index, modes.iloc[:, column], sds, strict=True):
                    rows.append((name, effect, level, mode, sd))
        return pd.DataFrame(rows, columns=["grpvar", "term", "grp", "condval", "condsd"])


def coefficients(model: MixedModel) -> dict[str, pd.DataFrame]:
    """By grouping factor, each coefficient plus the level's effects of that name. Effects without one go first."""
    fixed = dict(zip(model.design.names, model.solution.beta, strict=True))
    found = {}
    for name, modes in RandomEffects(model).items():
        only_random = {effect: 0.0 for effect in modes.columns if effect not in fixed}
        columns = {}
        for effect, coefficient in (only_random | fixed).items():
            columns[effect] = coefficient + modes.loc[:, modes.columns == effect].sum(axis=1)
        found[name] = pd.DataFrame(columns)
    return found


def term_names(model: MixedModel) -> list[str]:
    """A factor's second term is g.1, as in lme4."""
    earlier: Counter[str] = Counter()
    names = []
    for term in model.design.terms:
        names.append(f"{term.name}.{earlier[term.name]}" if earlier[term.name] else term.name)
        earlier[term.name] += 1
    return names


class VarCorr(dict[str, pd.DataFrame]):
    """Each term's covariance matrix. It prints as lme4's VarCorr does."""

    def __init__(self, model: MixedModel) -> None:
        super().__init__()
        for name, term, factor in zip(term_names(model), model.design.terms, scaled_factors(model), strict=True):
            self[name] = pd.DataFrame(factor @ factor.T, index=term.recipe.names, columns=term.recipe.names)
        self.residual_variance = model.solution.dispersion if model.family.has_scale else None

    def _rows(self) -> Iterator[tuple[str, str | None, str | None, float, float]]:
        """A variance comes with its root, and a covariance with its correlation."""
        for name, frame in self.items():
            covariance = frame.to_numpy()
            correlation = correlations(covariance)
            effects = list(frame.columns)
            for effect, variance in zip(effects, covariance.diagonal(), strict=True):
                yield name, effect, None, variance, np.sqrt(variance)
            for first, second in zip(*np.triu_indices(len(effects), 1), strict=True):
                yield name, effects[first], effects[second], covariance[first, second], correlation[first, second]
        if self.residual_variance is not None:
            yield "Residual", None, None, self.residual_variance, np.sqrt(self.residual_variance)

    def to_frame(self) -> pd.DataFrame:
        """The long form of R's as.data.frame(VarCorr(fit))."""
        return pd.DataFrame(self._rows(), columns=["grp", "var1", "var2", "vcov", "sdcor"])

    def table(self) -> Table:
        return variance_table(self, self.residual_variance)

    def __repr__(self) -> str:
        return self.table().as_text()

    def _repr_html_(self) -> str:
        return self.table().as_html()

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("variance_components", {"terms": dict(self), "residual_variance": self.residual_variance})


def restore_effects(state: dict[str, Any]) -> RandomEffects:
    return RandomEffects(model_from(state))


def restore_components(state: dict[str, Any]) -> VarCorr:
    components = VarCorr.__new__(VarCorr)
    components.update(state["terms"])
    components.residual_variance = state["residual_variance"]
    return components
