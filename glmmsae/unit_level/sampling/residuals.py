"""A linear model's own errors and effects, standardised, for replicates that keep their skewness and tails."""

from dataclasses import dataclass, field

import numpy as np

from glmmsae.engines.effects_posterior import EffectsModel
from glmmsae.engines.inputs import Inputs
from glmmsae.runtime.arrays import Floats

_FEWEST_LEVELS = 20


@dataclass(frozen=True)
class Residuals:
    """What is absent here is normal."""

    errors: Floats | None = None  # sorted
    effects: dict[int, Floats] = field(default_factory=dict)  # by term


def resampled(pool: Floats, uniforms: Floats) -> Floats:
    return pool[(uniforms * len(pool)).astype(np.int64)]


def _standardised(values: Floats) -> Floats:
    return np.sort(values - values.mean()) / values.std()


def residuals_of(
    inputs: Inputs, weights: Floats, y: Floats, beta: Floats, factors: list[Floats], dispersion: float
) -> Residuals:
    """Each is divided by its own standard deviation, since prediction shrinks some more than others."""
    errors, variances, effects = y - inputs.mean(beta), dispersion / weights, {}
    if factors:
        model = EffectsModel(inputs, weights)
        layout, cholesky = model.layout, model.precision(factors, dispersion, None)
        modes, Z = model.posterior(y, beta, factors, dispersion, 0).modes, layout.Z @ layout.combine(factors)
        errors = layout.to_rows(layout.Z, -modes, errors)
        variances = variances - np.einsum("ja,ja->j", layout.times_blocks(Z, layout.cells, cholesky.inverse()), Z)
        for t, (own, block) in enumerate(zip(layout.by_term(modes), cholesky.level_blocks(), strict=True)):
            if own.shape[1] == 1 and len(own) >= _FEWEST_LEVELS and own.any():
                effects[t] = _standardised(own[:, 0] / np.sqrt(np.maximum(1 - block[:, 0, 0], 1e-12)))
    return Residuals(_standardised(errors / np.sqrt(np.maximum(variances, 1e-6 * dispersion / weights))), effects)
