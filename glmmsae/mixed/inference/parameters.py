"""A fit's parameters on the scale on which intervals are reported, under lme4's descriptive names."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from glmmsae.formula.design import RandomTerm
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.random_effects import scaled_factors
from glmmsae.runtime.arrays import Floats, correlations


@dataclass(frozen=True, kw_only=True)
class Parameter:
    name: str  # its row in a table
    kind: Literal["sd", "cor", "dispersion", "beta"]
    value: float  # the estimate, as it is reported: a scale is given by its root
    term: int = 0  # the random term of a standard deviation or a correlation
    columns: tuple[int, ...] = ()  # that term's one or two effects, or a coefficient's column of X


def _of_term(term: RandomTerm, number: int, covariance: Floats) -> Iterator[Parameter]:
    """Each effect's standard deviation, followed by its correlations with the later effects."""
    effects = term.recipe.names
    for first, effect in enumerate(effects):
        sd = np.sqrt(covariance[first, first])
        yield Parameter(name=f"sd_{effect}|{term.name}", kind="sd", value=sd, term=number, columns=(first,))
        for second in range(first + 1, len(effects)):
            yield Parameter(
                name=f"cor_{effects[second]}.{effect}|{term.name}",
                kind="cor",
                value=correlations(covariance)[first, second],
                term=number,
                columns=(first, second),
            )


def list_parameters(model: MixedModel) -> list[Parameter]:
    """In lme4's order: the random terms, the dispersion if it is estimated, and the coefficients."""
    found: list[Parameter] = []
    for number, (term, factor) in enumerate(zip(model.design.terms, scaled_factors(model), strict=True)):
        found.extend(_of_term(term, number, factor @ factor.T))
    dispersion = model.family.dispersion
    if dispersion is not None and model.family.has_dispersion:
        reported = dispersion.reported(model.solution.dispersion)
        found.append(Parameter(name=dispersion.label, kind="dispersion", value=reported))
    for column, name in enumerate(model.design.names):
        found.append(Parameter(name=name, kind="beta", value=model.solution.beta[column], columns=(column,)))
    return found


def parameter_values(model: MixedModel) -> pd.Series:
    parameters = list_parameters(model)
    return pd.Series([parameter.value for parameter in parameters], index=[parameter.name for parameter in parameters])
