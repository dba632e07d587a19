"""Views of a fit's random part: modes with their conditional variances, and the variance components."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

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
    return model.solution.scaled_factors(model.family)


def working_weights(model: MixedModel) -> Floats:
    response = model.response
    eta = model.inputs.conditional_predictor(model.solution)
    _, rows = all_row_terms(model.family, response.y, response.weights, eta, model.solution.dispersion)
    return rows[WEIGHT] * (1.0 if model.weighted is None else model.weighted.weighting.local)


def conditional_precision(model: MixedModel) -> tuple[Cholesky, Floats, Floats]:
    """The factored precision of the spherical effects given the data, with the scaled Z and the weights in it."""
    layout, weights = model.layout, working_weights(model)
    Z = layout.Z @ layout.combine(scaled_factors(model))
    cholesky = layout.factorise(Z, weights, layout.cells)
    assert cholesky is not None
    return cholesky, Z, weights


def _frame(term: RandomTerm, values: Floats) -> pd.DataFrame:
    return pd.DataFrame(
        values, index=pd.Index(term.factor.labels, name=term.name), columns=term.recipe.names, copy=True
    )


def _by_factor(model: MixedModel, values: list[Floats]) -> dict[str, pd.DataFrame]:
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
        """Each level's conditional covariance (levels, effects, effects), keyed like `varcorr()`."""
        model = self._model
        blocks = conditional_precision(model)[0].level_blocks() if model.design.terms else []
        return {
            name: F @ block @ F.T
            for name, F, block in zip(term_names(model), scaled_factors(model), blocks, strict=True)
        }

    @property
    def cond_var(self) -> dict[str, pd.DataFrame]:
        """Conditional variances, laid out like the modes."""
        return _by_factor(self._model, [block.diagonal(axis1=1, axis2=2) for block in self.cond_cov.values()])

    def to_frame(self) -> pd.DataFrame:
        """The long form of R's as.data.frame(ranef(fit))."""
        rows = [
            (name, effect, level, value, np.sqrt(variance))
            for (name, modes), variances in zip(self.items(), self.cond_var.values(), strict=True)
            for column, effect in enumerate(modes.columns)
            for level, value, variance in zip(
                modes.index, modes.iloc[:, column], variances.iloc[:, column], strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["grpvar", "term", "grp", "condval", "condsd"])


def coefficients(model: MixedModel) -> dict[str, pd.DataFrame]:
    fixed = dict(zip(model.design.names, model.solution.beta, strict=True))
    result = {}
    for name, modes in RandomEffects(model).items():
        columns = {effect: 0.0 for effect in modes.columns if effect not in fixed} | fixed
        result[name] = pd.DataFrame(
            {effect: value + modes.loc[:, modes.columns == effect].sum(axis=1) for effect, value in columns.items()}
        )
    return result


def term_names(model: MixedModel) -> list[str]:
    """A factor's second term is g.1, as in lme4."""
    names = [term.name for term in model.design.terms]
    return [name + (f".{names[:at].count(name)}" if name in names[:at] else "") for at, name in enumerate(names)]


class VarCorr(dict[str, pd.DataFrame]):
    """Each term's covariance matrix. It prints as lme4's VarCorr does."""

    def __init__(self, model: MixedModel) -> None:
        super().__init__()
        for name, term, factor in zip(term_names(model), model.design.terms, scaled_factors(model), strict=True):
            self[name] = pd.DataFrame(factor @ factor.T, index=term.recipe.names, columns=term.recipe.names)
        has_scale = model.family.has_scale
        self.residual_variance = model.solution.dispersion if has_scale else None

    def _rows(self) -> Iterator[tuple[str, str | None, str | None, float, float]]:
        for name, frame in self.items():
            covariance, effects = frame.to_numpy(), list(frame.columns)
            yield from (
                (name, effect, None, variance, np.sqrt(variance))
                for effect, variance in zip(effects, covariance.diagonal(), strict=True)
            )
            for a, b in zip(*np.triu_indices(len(effects), 1), strict=True):
                yield name, effects[a], effects[b], covariance[a, b], correlations(covariance)[a, b]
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
