"""The coefficients under survey weights. The variances stay those of the unweighted fit.

With w a row's survey weight and s its score in its linear predictor, the coefficients solve

    sum(w x E[s | data]) = 0,

where the effects have the posterior that `weighting` describes. In a linear model this is You and Rao's (2002)
estimator. Where the equations are solved by another approximation than the fit's, they are also solved with equal
weights and only the difference is added, so that equal weights leave the fit as it is.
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
from glmmsae.engines.two_fold.data import TwoFoldData, two_fold_blocks, two_fold_data
from glmmsae.engines.two_fold.laplace import EXACT_MODES, TwoFoldLaplace
from glmmsae.engines.two_fold.linear import TwoFoldLinear, TwoFoldSums
from glmmsae.engines.two_fold.nesting import Nest, nest_of
from glmmsae.engines.weighting import Weighting
from glmmsae.errors import InputError
from glmmsae.numerics.batch_optimise import difference_hessian, minimise_batch
from glmmsae.numerics.optimise import inverse_metric
from glmmsae.runtime.arrays import Floats, Ints

# On the decrement of the search for the coefficients: twice their squared error, in standard errors.
_FIT_TOLERANCE = 1e-14
_REPLICATE_TOLERANCE = 1e-4
_MODES_SHARE = 1e-6  # of that tolerance, for the modes inside the search, whose error it must not feel


class WeightedFit:
    """Turns unweighted fits of one model into weighted ones. `weights` are the model's own: trials or precisions."""

    def __init__(self, inputs: Inputs, weights: Floats, survey_weights: Floats) -> None:
        self.inputs = inputs
        self.weights = weights
        self.weighting = Weighting(inputs.terms, weights, survey_weights)
        has_short_cut = inputs.family.is_linear or has_intercept_kernel(inputs.family)
        nest = nest_of(inputs) if has_short_cut else None
        self._nested = None if nest is None else _NestedEquations(inputs, nest, self.weighting)

    @cached_property
    def effects(self) -> EffectsModel:
        return EffectsModel(self.inputs, self.weights, self.weighting)

    @cached_property
    def _unweighted_effects(self) -> EffectsModel:
        return EffectsModel(self.inputs, self.weights)

    def solution(self, y: Floats, unweighted: Solution) -> Solution:
        """The fit, with weighted coefficients and the weighted modes that go with them."""
        factors = unweighted.scaled_factors(self.inputs.family)
        dispersion = unweighted.dispersion
        (beta,) = self.coefficients(y[None], unweighted.beta[None], [factors], np.array([dispersion]), _FIT_TOLERANCE)
        if not np.isfinite(beta).all():
            raise InputError("The weighted coefficients have no finite estimate. Simplify the model.")
        if not factors:
            return replace(unweighted, beta=beta, effects=())
        modes = self.effects.posterior(y, beta, factors, dispersion, sweeps=0).modes
        return replace(unweighted, beta=beta, effects=self.effects.layout.by_term(modes))

    def coefficients(
        self,
        y: Floats,
        beta: Floats,
        factors: Sequence[Sequence[Floats]],
        dispersion: Floats,
        tolerance: float = _REPLICATE_TOLERANCE,
    ) -> Floats:
        """For a batch of responses, (fits, rows), and their unweighted fits. The result is (fits, p); NaN is a failure.

        `factors` holds, for each fit, the roots of the terms' covariances on the linear predictor's scale.
        """
        if not self.inputs.mean.size:
            return beta
        if self._nested is not None:
            return self._nested.solve(y, beta, factors, dispersion, tolerance)
        each_fit = zip(y, beta, factors, dispersion, strict=True)
        return np.array([self._solve_or_fail(*fit) for fit in each_fit])

    def _solve_or_fail(self, y: Floats, beta: Floats, factors: Sequence[Floats], dispersion: float) -> Floats:
        try:
            if factors:
                return self._solve_with_any_terms(y, beta, factors, dispersion)
            return self._solve_without_terms(y, dispersion)
        except (InputError, np.linalg.LinAlgError):
            return np.full(len(beta), np.nan)

    def _solve_without_terms(self, y: Floats, dispersion: float) -> Floats:
        """The equations are those of a GLM whose weights are multiplied by the survey's."""
        response = Response.without_constant(y, self.weights * self.weighting.relative)
        beta, _ = PlainEngine(self.inputs, response.weights).coefficients(response, dispersion)
        return beta

    def _solve_with_any_terms(self, y: Floats, beta: Floats, factors: Sequence[Floats], dispersion: float) -> Floats:
        """By expectation propagation, which is exact in a linear model."""
        weighted = self.effects.posterior(y, beta, factors, dispersion, CONVERGED, free_beta=True)
        if self.inputs.family.is_linear:
            return weighted.beta
        equal = self._unweighted_effects.posterior(y, beta, factors, dispersion, CONVERGED, free_beta=True)
        return beta + weighted.beta - equal.beta


class _NestedEquations:
    """The equations under one intercept or two nested ones, for a whole batch at once.

    By Fisher's identity they set to zero the gradient of a weighted log-likelihood, which the two-fold likelihoods
    compute. A row's weight w is split into three factors, w / s_cluster, s_cluster / s_area and s_area. They multiply
    the log-likelihoods of the row, of its cluster and of its area.
    """

    def __init__(self, inputs: Inputs, nest: Nest, weighting: Weighting) -> None:
        self.inputs = inputs
        self.nest = nest
        self.weights = weighting.weights
        # With one intercept the first term is also the last, and each area is its only cluster.
        of_clusters = weighting.scales[0][nest.clusters]
        of_areas = weighting.scales[-1]
        self.data = two_fold_data(
            inputs,
            nest,
            weighting.weights * weighting.local,
            cluster_scales=of_clusters / of_areas[nest.areas],
            area_scales=of_areas,
        )
        self._inverse_hessian: Floats | None = None  # the first search's, from which all later ones start

    @cached_property
    def _unweighted_data(self) -> TwoFoldData:
        return two_fold_data(self.inputs, self.nest, self.weights)

    @cached_property
    def _sums(self) -> TwoFoldSums:
        return TwoFoldSums(self.data)

    def solve(
        self, y: Floats, beta: Floats, factors: Sequence[Sequence[Floats]], dispersion: Floats, tolerance: float
    ) -> Floats:
        """As `WeightedFit.coefficients`."""
        inputs = self.inputs
        n_fits = len(y)
        y = y[:, self.nest.order]
        sds = np.zeros((n_fits, 2))  # of clusters and of areas; with one intercept the second stays zero
        sds[:, : len(inputs.terms)] = np.reshape(factors, (n_fits, -1))
        if inputs.family.is_linear:
            relative_sds = sds / np.sqrt(dispersion)[:, None]
            whitened = TwoFoldLinear(self._sums, y).at(relative_sds, np.arange(n_fits)).beta
            return whitened @ inputs.basis.T
        start = np.linalg.solve(inputs.basis, beta.T).T
        with np.errstate(all="ignore"):
            whitened = self._maximise_laplace(self.data, y, start, sds, tolerance)
            if inputs.nagq != 1:
                whitened += start - self._maximise_laplace(self._unweighted_data, y, start, sds, tolerance)
        return whitened @ inputs.basis.T

    def _maximise_laplace(self, data: TwoFoldData, y: Floats, start: Floats, sds: Floats, tolerance: float) -> Floats:
        """Over the whitened coefficients, (fits, p), with the standard deviations held."""
        likelihood = TwoFoldLaplace(data, y, n_fits=len(y), tolerance=_MODES_SHARE * tolerance)
        blocks = two_fold_blocks(n_beta=self.inputs.mean.size)

        def objective(beta: Floats, fits: Ints) -> tuple[Floats, Floats]:
            points = blocks.pack({"beta": beta, "sds": sds[fits]}, batch=fits.shape)
            deviances, gradients = likelihood(points, fits)
            return deviances, blocks.part(gradients, "beta")

        if self._inverse_hessian is None:
            likelihood.tolerance = EXACT_MODES
            self._inverse_hessian = inverse_metric(difference_hessian(objective, start[0]))
        found = minimise_batch(objective, start, self._inverse_hessian, tolerance)
        return np.where(np.isfinite(found.values)[:, None], found.x, np.nan)
