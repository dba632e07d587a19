"""The coefficients under survey weights. The variances stay those of the unweighted fit.

They solve sum(w x (y - E[mean | data])) = 0, where the posterior is that of `weighting`. Where this is solved by
another approximation than the fit's, the same equations are also solved with equal weights and only the difference is
added, so that equal weights leave the fit as it is.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from glmmsae.engines.effects_posterior import CONVERGED, EffectsModel
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.intercept.engine import has_intercept_kernel
from glmmsae.engines.plain_engine import PlainEngine
from glmmsae.engines.response import Response
from glmmsae.engines.two_fold.likelihoods import (
    TwoFoldData,
    TwoFoldLaplace,
    TwoFoldLinear,
    TwoFoldSums,
    two_fold_blocks,
    two_fold_data,
)
from glmmsae.engines.two_fold.nesting import nest_of
from glmmsae.engines.weighting import Weighting
from glmmsae.errors import InputError
from glmmsae.numerics.batch_optimise import difference_hessian, minimise_batch
from glmmsae.numerics.optimise import inverse_metric
from glmmsae.runtime.arrays import Floats, Ints


class WeightedFit:
    def __init__(self, inputs: Inputs, weights: Floats, survey_weights: Floats) -> None:
        self.inputs, self.weights, family = inputs, weights, inputs.family
        self.weighting = weighting = Weighting(inputs.terms, weights, survey_weights)
        self.nest = nest = nest_of(inputs) if family.is_linear or has_intercept_kernel(family) else None
        if nest is not None:
            areas = weighting.scales[-1]
            scales = weighting.scales[0][nest.clusters] / areas[nest.areas], areas
            self.data = two_fold_data(inputs, nest, weights * weighting.local, scales)
        self._metric: Floats | None = None

    @cached_property
    def effects(self) -> EffectsModel:
        return EffectsModel(self.inputs, self.weights, self.weighting)

    @cached_property
    def _equal(self) -> EffectsModel:
        return EffectsModel(self.inputs, self.weights)

    @cached_property
    def _equal_data(self) -> TwoFoldData:
        return two_fold_data(self.inputs, self.data.nest, self.weights)

    @cached_property
    def _sums(self) -> TwoFoldSums:
        return TwoFoldSums(self.data)

    def solution(self, y: Floats, unweighted: Solution) -> Solution:
        factors, dispersion = unweighted.scaled_factors(self.inputs.family), unweighted.dispersion
        beta = self.coefficients(y[None], unweighted.beta[None], [factors], np.array([dispersion]), 1e-14)[0]
        if not np.isfinite(beta).all():
            raise InputError("The weighted coefficients have no finite estimate. Simplify the model.")
        effects: tuple[Floats, ...] = ()
        if factors:
            effects = self.effects.layout.by_term(self.effects.posterior(y, beta, factors, dispersion, 0).modes)
        return replace(unweighted, beta=beta, effects=effects)

    def coefficients(
        self, y: Floats, beta: Floats, factors: Sequence[Sequence[Floats]], dispersion: Floats, tolerance: float = 1e-4
    ) -> Floats:
        """For a batch of responses and their unweighted fits. NaN marks a failure."""
        if not beta.shape[1]:
            return beta
        if self.nest is None:
            return np.array([self._one(*parts) for parts in zip(y, beta, factors, dispersion, strict=True)])
        sds, y = np.zeros((len(y), 2)), y[:, self.nest.order]
        sds[:, : len(self.inputs.terms)] = np.reshape(factors, (len(y), -1))
        if self.inputs.family.is_linear:
            found = TwoFoldLinear(self._sums, y).at(sds / np.sqrt(dispersion)[:, None], np.arange(len(y)))
            return found.beta @ self.inputs.basis.T
        start = np.linalg.solve(self.inputs.basis, beta.T).T
        with np.errstate(all="ignore"):
            whitened = self._laplace(self.data, y, start, sds, tolerance)
            if self.inputs.nagq != 1:
                whitened += start - self._laplace(self._equal_data, y, start, sds, tolerance)
        return whitened @ self.inputs.basis.T

    def _laplace(self, data: TwoFoldData, y: Floats, start: Floats, sds: Floats, tolerance: float) -> Floats:
        """The equations are the gradient of the weighted log-likelihood, by Fisher's identity."""
        likelihood = TwoFoldLaplace(data, y, len(y), 1e-6 * tolerance)
        blocks = two_fold_blocks(n_beta=self.inputs.mean.size)

        def objective(beta: Floats, fits: Ints) -> tuple[Floats, Floats]:
            values, gradients = likelihood(blocks.pack({"beta": beta, "sds": sds[fits]}, fits.shape), fits)
            return values, blocks.part(gradients, "beta")

        if self._metric is None:
            likelihood.tolerance = 1e-19
            self._metric = inverse_metric(difference_hessian(objective, start[0]))
        found = minimise_batch(objective, start, self._metric, tolerance)
        return np.where(np.isfinite(found.values)[:, None], found.x, np.nan)

    def _one(self, y: Floats, beta: Floats, factors: Sequence[Floats], dispersion: float) -> Floats:
        try:
            if not factors:
                response = Response(y, self.weights * self.weighting.relative, y, 0.0)
                return PlainEngine(self.inputs, response.weights).coefficients(response, dispersion)[0]
            weighted = self.effects.posterior(y, beta, factors, dispersion, CONVERGED, True).beta
            if self.inputs.family.is_linear:
                return weighted
            return beta + weighted - self._equal.posterior(y, beta, factors, dispersion, CONVERGED, True).beta
        except (InputError, np.linalg.LinAlgError):
            return beta * np.nan
