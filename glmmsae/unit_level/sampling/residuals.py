"""A linear model's own errors and effects, standardised, for replicates that keep their skewness and tails."""

from dataclasses import dataclass, field

import numpy as np

from glmmsae.engines.effects_posterior import EffectsModel
from glmmsae.engines.inputs import Inputs
from glmmsae.runtime.arrays import Floats

_FEWEST_LEVELS = 20  # fewer effects say too little of their distribution's shape
# Rounding may not take the variance of a prediction to zero. Each is a share of the variance of what is predicted.
_LEAST_EFFECT_SHARE = 1e-12
_LEAST_ERROR_SHARE = 1e-6


@dataclass(frozen=True)
class Residuals:
    """Sorted pools, with a mean of 0 and a variance of 1. What is absent here is drawn as normal."""

    errors: Floats | None = None  # of the units
    effects: dict[int, Floats] = field(default_factory=dict)  # by term


def resampled(pool: Floats, uniforms: Floats) -> Floats:
    """The pool's quantiles at these levels, which are below 1."""
    return pool[(uniforms * len(pool)).astype(np.int64)]


def _pool_of(values: Floats) -> Floats:
    return np.sort(values - values.mean()) / values.std()


def residuals_of(
    inputs: Inputs, weights: Floats, y: Floats, beta: Floats, factors: list[Floats], dispersion: float
) -> Residuals:
    """Each predicted error or effect is divided by its own standard deviation, since some are shrunk more than others.

    With β taken as known, a prediction's variance is the prior variance less the posterior one. For a row's error that
    is σe²/w - z'Cz, where C is the effects' posterior covariance. A term of several columns gets no pool.
    """
    errors = y - inputs.mean(beta)
    prior_variances = dispersion / weights
    if not factors:
        return Residuals(errors=_pool_of(errors / np.sqrt(prior_variances)))
    model = EffectsModel(inputs, weights)
    layout = model.layout
    precision = model.precision(factors, dispersion, None)  # of the spherical effects
    modes = model.posterior(y, beta, factors, dispersion, sweeps=0).modes

    errors = layout.to_rows(layout.Z, -modes, errors)
    Z = layout.Z @ layout.combine(factors)
    posterior_variances = np.vecdot(layout.times_blocks(Z, layout.cells, precision.inverse()), Z)
    variances = np.maximum(prior_variances - posterior_variances, _LEAST_ERROR_SHARE * prior_variances)

    pools = {}
    for t, (effects, covariances) in enumerate(zip(layout.by_term(modes), precision.level_blocks(), strict=True)):
        n_levels, width = effects.shape
        if width == 1 and n_levels >= _FEWEST_LEVELS and effects.any():
            explained = np.maximum(1 - covariances.ravel(), _LEAST_EFFECT_SHARE)
            pools[t] = _pool_of(effects.ravel() / np.sqrt(explained))
    return Residuals(errors=_pool_of(errors / np.sqrt(variances)), effects=pools)
