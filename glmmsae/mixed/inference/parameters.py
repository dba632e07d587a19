"""A fit's parameters on the scale on which intervals are reported, under lme4's descriptive names."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.random_effects import scaled_factors
from glmmsae.runtime.arrays import correlations


@dataclass(frozen=True)
class Parameter:
    name: str
    kind: str  # "sd", "cor", "dispersion" or "beta"
    value: float
    term: int = 0
    columns: tuple[int, ...] = ()


def list_parameters(model: MixedModel) -> list[Parameter]:
    found = []
    for t, (term, factor) in enumerate(zip(model.design.terms, scaled_factors(model), strict=True)):
        names, covariance = term.recipe.names, factor @ factor.T
        for a, name in enumerate(names):
            found.append(
                Parameter(
                    name=f"sd_{name}|{term.name}", kind="sd", value=np.sqrt(covariance[a, a]), term=t, columns=(a,)
                )
            )
            found += [
                Parameter(
                    name=f"cor_{names[b]}.{name}|{term.name}",
                    kind="cor",
                    value=correlations(covariance)[a, b],
                    term=t,
                    columns=(a, b),
                )
                for b in range(a + 1, len(names))
            ]
    meaning = model.family.dispersion
    if meaning is not None and model.family.has_dispersion:
        found.append(
            Parameter(name=meaning.label, kind="dispersion", value=meaning.reported(model.solution.dispersion))
        )
    return found + [
        Parameter(name=name, kind="beta", value=model.solution.beta[j], term=0, columns=(j,))
        for j, name in enumerate(model.design.names)
    ]


def parameter_values(model: MixedModel) -> pd.Series:
    parameters = list_parameters(model)
    return pd.Series([parameter.value for parameter in parameters], index=[parameter.name for parameter in parameters])
