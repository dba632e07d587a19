"""The joint posterior of any random effects, as a normal distribution.

It is exact for a linear model. In a GLMM each row's likelihood is replaced by the normal one that gives its linear
predictor the right mean and variance, which is expectation propagation; the start is Laplace's approximation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmsae.engines.general.blocks import Cholesky, Layout
from glmmsae.engines.general.laplace import GeneralisedLikelihood
from glmmsae.engines.general.linear import compress
from glmmsae.engines.inputs import Inputs
from glmmsae.engines.response import Response
from glmmsae.engines.weighting import Weighting
from glmmsae.errors import InputError
from glmmsae.families.row_terms import LOGLIK, OBSERVED, SCORE, WEIGHT, all_row_terms
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.numerics.quadrature import hermite_rule
from glmmsae.runtime.arrays import Floats, Ints

ROUGH, CONVERGED = 1, 60  # sweeps of expectation propagation


@dataclass(frozen=True, kw_only=True)
class Sites:
    """The normal likelihoods that stand in for a GLMM's rows. Each is (rows,)."""

    eta: Floats  # the linear predictor at the effects' means
    scores: Floats  # the stand-in's slope there
    precisions: Floats  # minus its second derivative
    third_derivatives: Floats  # of the true log-likelihood times its local weight, averaged over the posterior


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """Vectors of effects are in the layout's order."""

    beta: Floats
    modes: Floats
    means: Floats
    precisions: Floats | None  # of the rows' normal likelihoods; None in a linear model, where they are known
    sites: Sites | None = None  # None in a linear model


class EffectsModel:
    def __init__(self, inputs: Inputs, weights: Floats, weighting: Weighting | None = None) -> None:
        self.inputs, self.weights, self.weighting = inputs, weights, weighting
        self.layout = layout = Layout(inputs.terms)
        # Weights multiply a level's log prior, which is to shrink its covariance factor.
        self.stretch = np.ones(layout.size)
        if weighting is not None:
            for positions, scales in zip(layout.positions, weighting.scales, strict=True):
                self.stretch[positions] = scales[:, None] ** -0.5
        self.Z = layout.Z * self.stretch[layout.index]
        self.relative: Floats | float = 1.0 if weighting is None else weighting.relative
        self.local: Floats | float = 1.0 if weighting is None else weighting.local

    @cached_property
    def _compressed(self) -> tuple[Floats, Ints]:
        return compress(self.layout, self.weights * self.local)

    @cached_property
    def _compressed_weighted(self) -> tuple[Floats, Ints]:
        Z, cells = compress(self.layout, self.weights * self.relative)
        return Z * self.stretch[self.layout.cell_index[cells]], cells

    def _factorise(self, Z: Floats, weights: Floats, cells: Ints) -> Cholesky:
        cholesky = self.layout.factorise(Z, weights, cells)
        if cholesky is None:
            raise InputError("The random effects have no posterior at these estimates. Simplify the random terms.")
        return cholesky

    def precision(self, factors: Sequence[Floats], dispersion: float, precisions: Floats | None) -> Cholesky:
        """Of the effects divided by their covariance factors."""
        combined = self.layout.combine(factors)
        if precisions is not None:
            return self._factorise(self.layout.Z @ combined, precisions * self.local, self.layout.cells)
        Z, cells = self._compressed
        return self._factorise(Z @ combined, np.full(len(Z), 1 / dispersion), cells)

    def _effects(self, factors: Sequence[Floats], u: Floats) -> Floats:
        return self.layout.scale(factors, u) * self.stretch

    def likelihood(self, y: Floats) -> GeneralisedLikelihood:
        return GeneralisedLikelihood(self.inputs, self.layout, Response(y, self.weights * self.relative, y, 0.0))

    def posterior(
        self,
        y: Floats,
        beta: Floats,
        factors: Sequence[Floats],
        dispersion: float,
        sweeps: int,
        free_beta: bool = False,
    ) -> Posterior:
        """With `free_beta`, the coefficients also solve the weighted score equations, averaged over the effects."""
        layout, inputs, combined = self.layout, self.inputs, self.layout.combine(factors)
        if inputs.family.is_linear and not free_beta:
            Z, cells = self._compressed_weighted
            scores = self.weights * self.relative * (y - inputs.mean(beta)) / dispersion
            pull = layout.scale([factor.T for factor in factors], layout.to_effects(self.Z, scores))
            u = self._factorise(Z @ combined, np.full(len(Z), 1 / dispersion), cells).solve(pull)
            return Posterior(beta=beta, modes=(modes := self._effects(factors, u)), means=modes, precisions=None)
        likelihood, Z = self.likelihood(y), self.Z @ combined
        with np.errstate(all="ignore"):
            mode = likelihood.mode(beta, Z, dispersion, free_beta)
        if mode is None:
            raise InputError("The random effects have no conditional mode at these estimates. Simplify the model.")
        beta, u, eta = mode.beta, mode.u, mode.eta
        precisions = np.abs(mode.rows[OBSERVED if inputs.family.accepts_any_predictor else WEIGHT]) / self.relative
        scores = mode.rows[SCORE] / self.relative
        third_derivatives = np.zeros(len(y))
        for _ in range(sweeps * (inputs.family.accepts_any_predictor and not inputs.family.is_linear)):
            inverse = self.precision(factors, dispersion, precisions).inverse()
            own = layout.Z @ combined
            variances = np.einsum("ja,ja->j", layout.times_blocks(own, layout.cells, inverse), own)
            precisions, scores, third_derivatives = self._matched(
                y, eta, variances, precisions, scores, dispersion, sweeps > ROUGH
            )
            cholesky = self._factorise(Z, precisions * self.relative, layout.cells)
            gradient = layout.to_effects(Z, scores * self.relative) - u
            step, fixed_step = cholesky.solve(gradient), np.zeros(len(y))
            if free_beta:
                information, carried = likelihood.beta_information(Z, precisions * self.relative, cholesky)
                move = positive_inverse(information) @ ((scores * self.relative) @ likelihood.X - carried @ gradient)
                beta, step, fixed_step = beta + inputs.basis @ move, step - move @ carried, likelihood.X @ move
            change = layout.to_rows(Z, step, fixed_step)
            u, eta, scores = u + step, eta + change, scores - precisions * change
            if np.abs(change).max() < 1e-7:
                break
        return Posterior(
            beta=beta,
            modes=self._effects(factors, mode.u),
            means=self._effects(factors, u),
            precisions=precisions,
            sites=Sites(eta=eta, scores=scores, precisions=precisions, third_derivatives=third_derivatives),
        )

    def row_logliks(self, y: Floats, eta: Floats, dispersion: float) -> Floats:
        """Without their constants, for (draws, rows) linear predictors."""
        family = self.inputs.family
        return np.array([all_row_terms(family, y, self.weights, own, dispersion)[1][LOGLIK] for own in eta])

    def _matched(
        self,
        y: Floats,
        eta: Floats,
        variances: Floats,
        precisions: Floats,
        scores: Floats,
        dispersion: float,
        fine: bool,
    ) -> tuple[Floats, Floats, Floats]:
        """Each row's new normal likelihood: its precision, and its slope at the present mean `eta`. The third is the
        true log-likelihood's third derivative, from the skewness that it gives the row's predictor."""
        family = self.inputs.family
        sd = np.sqrt(variances)
        nodes, weights = hermite_rule(15 if fine else 5)
        log_ratios = np.empty((len(nodes), len(y)))  # of the true likelihood to the normal one
        for k, node in enumerate(nodes):
            _, rows = all_row_terms(family, y, self.weights, eta + sd * node, dispersion)
            log_ratios[k] = self.local * (rows[LOGLIK] - sd * node * (scores - precisions * sd * node / 2))
        ratios = np.exp(log_ratios - log_ratios.max(axis=0))
        mass, first, second = (weights * nodes ** np.arange(3)[:, None]) @ ratios
        mean = first / mass
        spread = np.clip(second / mass - mean**2, 0.25, 4.0)
        scale = np.where(variances > 1e-8, 1 / np.maximum(sd, 1e-4), 0.0)
        # Where the predictor hardly varies, Laplace's terms at the present mean are exact.
        _, rows = all_row_terms(family, y, self.weights, eta, dispersion)
        matched = np.maximum(precisions + (1 / spread - 1) * scale**2 / self.local, 0.0)
        slopes = scores + mean * (scale / self.local + (matched - precisions) * sd)
        third_cumulant = (weights * nodes**3) @ ratios / mass - mean * (3 * second / mass - 2 * mean * mean)
        per_sd = scale / spread
        return (
            np.where(scale > 0, matched, np.abs(rows[OBSERVED])),
            np.where(scale > 0, slopes, rows[SCORE]),
            third_cumulant * per_sd * per_sd * per_sd,
        )
