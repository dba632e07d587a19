"""The joint posterior of any random effects, as a normal distribution.

It is exact for a linear model. A GLMM starts from Laplace's approximation, and `expectation_propagation` improves it.

With survey weights w and the levels' typical weights s of `weighting`, the centre is that of the log density

    sum over rows of w l(eta) - sum over levels of s |F^-1 b|^2 / 2.

Writing a level's effects as b = F u / sqrt(s) makes its prior term |u|^2 / 2, so the unweighted solvers serve. The
spread about that centre is the one that the local weights give under the unweighted prior. With one term, that is the
spread of the same density with each level's part divided by its s.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from glmmsae.engines.expectation_propagation import Sites, matched_sites
from glmmsae.engines.general.blocks import Cholesky, Layout
from glmmsae.engines.general.laplace import GeneralisedLikelihood, Mode
from glmmsae.engines.general.linear import CompressedRows, compress
from glmmsae.engines.inputs import Inputs
from glmmsae.engines.response import Response
from glmmsae.engines.weighting import Weighting
from glmmsae.errors import InputError
from glmmsae.families.row_terms import LOGLIK, OBSERVED, SCORE, WEIGHT, all_row_terms
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Floats, Ints

# Sweeps of expectation propagation, and the quadrature nodes that go with each.
ROUGH = 1  # removes most of the gap between the mode and the mean
CONVERGED = 60  # a limit: the sweeps stop once they have settled
_ROUGH_NODES = 5
_FINE_NODES = 15
_SETTLED = 1e-7  # the largest move of a linear predictor in the last sweep


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """Vectors of effects are (effects,), in the layout's order and on the linear predictor's scale."""

    beta: Floats  # the coefficients that it belongs to
    modes: Floats  # the effects' joint mode
    means: Floats  # their means; without sweeps, the modes
    precisions: Floats | None  # of the rows' normal likelihoods; None in a linear model, where they are known
    sites: Sites | None = None  # None in a linear model


class _Move(NamedTuple):
    """From the present centre to the peak of the normal posterior that some sites give."""

    beta: Floats  # (p,)
    u: Floats  # (effects,)
    eta: Floats  # (rows,)


class EffectsModel:
    """A model's random effects, for any response and parameters. `weights` are its own: trials or precisions."""

    stretch: Floats  # (effects,): 1 / sqrt(s) at each effect's level
    Z: Floats  # (rows, width): the layout's, times the stretch
    relative: Floats | float  # `Weighting.relative`, or 1
    local: Floats | float  # `Weighting.local`, or 1

    def __init__(self, inputs: Inputs, weights: Floats, weighting: Weighting | None = None) -> None:
        self.inputs = inputs
        self.weights = weights
        self.weighting = weighting
        self.layout = Layout(inputs.terms)
        self.stretch = np.ones(self.layout.size)
        self.relative = 1.0
        self.local = 1.0
        if weighting is not None:
            self.relative = weighting.relative
            self.local = weighting.local
            for positions, scales in zip(self.layout.positions, weighting.scales, strict=True):
                self.stretch[positions] = scales[:, None] ** -0.5
        self.Z = self.layout.Z * self.stretch[self.layout.index]

    def likelihood(self, y: Floats) -> GeneralisedLikelihood:
        """With each row's log-likelihood multiplied by its survey weight. It goes with the stretched `Z`."""
        response = Response.without_constant(y, self.weights * self.relative)
        return GeneralisedLikelihood(self.inputs, self.layout, response)

    def row_logliks(self, y: Floats, eta: Floats, dispersion: float) -> Floats:
        """Without their constants or survey weights, for (draws, rows) linear predictors."""
        return np.array([self._row_terms(y, dispersion, own)[LOGLIK] for own in eta])

    def precision(self, factors: Sequence[Floats], dispersion: float, precisions: Floats | None) -> Cholesky:
        """I + (Z F)' W (Z F), the precision of the effects divided by their covariance factors F.

        W is the local weights times the sites' `precisions`, or in a linear model times weights / dispersion.
        """
        combined = self.layout.combine(factors)
        if precisions is None:
            return self._linear_precision(self._rows_for_spread, combined, dispersion)
        return self._factorise(self.layout.Z @ combined, precisions * self.local, self.layout.cells)

    def posterior(
        self,
        y: Floats,
        beta: Floats,
        factors: Sequence[Floats],
        dispersion: float,
        sweeps: int,
        free_beta: bool = False,
    ) -> Posterior:
        """With `free_beta`, the coefficients also solve the weighted score equations, averaged over the effects.

        `factors` are the roots of the terms' covariances on the linear predictor's scale.
        """
        family = self.inputs.family
        if family.is_linear and not free_beta:
            return self._linear_posterior(y, beta, factors, dispersion)
        likelihood = self.likelihood(y)
        Z = self.Z @ self.layout.combine(factors)
        with np.errstate(all="ignore"):
            mode = likelihood.mode(beta, Z, dispersion, free_beta)
        if mode is None:
            raise InputError("The random effects have no conditional mode at these estimates. Simplify the model.")
        if family.is_linear or not family.accepts_any_predictor:
            sweeps = 0  # the mode is already the mean, or the nodes could leave the valid means

        beta = mode.beta
        u = mode.u
        sites = self._laplace_sites(mode)
        terms_at = partial(self._row_terms, y, dispersion)
        n_nodes = _FINE_NODES if sweeps > ROUGH else _ROUGH_NODES
        for _ in range(sweeps):
            variances = self._predictor_variances(factors, dispersion, sites)
            sites = matched_sites(sites, variances, terms_at, self.local, n_nodes)
            move = self._move_to_peak(likelihood, Z, u, sites, free_beta)
            beta = beta + move.beta
            u = u + move.u
            sites = sites.moved(move.eta)
            if np.abs(move.eta).max() < _SETTLED:
                break
        return Posterior(
            beta=beta,
            modes=self._effects(factors, mode.u),
            means=self._effects(factors, u),
            precisions=sites.precisions,
            sites=sites,
        )

    # A linear model

    @cached_property
    def _rows_for_spread(self) -> CompressedRows:
        return compress(self.layout, self.weights * self.local)

    @cached_property
    def _rows_for_centre(self) -> CompressedRows:
        rows = compress(self.layout, self.weights * self.relative)
        stretch = self.stretch[self.layout.cell_index[rows.cells]]
        return CompressedRows(Z=rows.Z * stretch, cells=rows.cells)

    def _linear_precision(self, rows: CompressedRows, combined: Floats, dispersion: float) -> Cholesky:
        return self._factorise(rows.Z @ combined, np.full(len(rows.Z), 1 / dispersion), rows.cells)

    def _linear_posterior(self, y: Floats, beta: Floats, factors: Sequence[Floats], dispersion: float) -> Posterior:
        """u = (I + F'Z'W Z F)^-1 F'Z'W (y - X beta), where W is both kinds of weight over the dispersion."""
        layout = self.layout
        scores = self.weights * self.relative * (y - self.inputs.mean(beta)) / dispersion
        transposed_factors = [factor.T for factor in factors]
        gradient = layout.scale(transposed_factors, layout.to_effects(self.Z, scores))
        precision = self._linear_precision(self._rows_for_centre, layout.combine(factors), dispersion)
        effects = self._effects(factors, precision.solve(gradient))
        return Posterior(beta=beta, modes=effects, means=effects, precisions=None)

    # A GLMM

    def _row_terms(self, y: Floats, dispersion: float, eta: Floats) -> Floats:
        _, rows = all_row_terms(self.inputs.family, y, self.weights, eta, dispersion)
        return rows

    def _laplace_sites(self, mode: Mode) -> Sites:
        """Each row's own slope and curvature at the mode, without its survey weight."""
        curvature = OBSERVED if self.inputs.family.accepts_any_predictor else WEIGHT
        return Sites(
            eta=mode.eta,
            scores=mode.rows[SCORE] / self.relative,
            precisions=np.abs(mode.rows[curvature]) / self.relative,
            third_derivatives=np.zeros(len(mode.eta)),
        )

    def _predictor_variances(self, factors: Sequence[Floats], dispersion: float, sites: Sites) -> Floats:
        """z'F A^-1 F'z for each row, where A is `precision`."""
        layout = self.layout
        inverse = self.precision(factors, dispersion, sites.precisions).inverse()
        Z = layout.Z @ layout.combine(factors)
        return np.einsum("ja,ja->j", layout.times_blocks(Z, layout.cells, inverse), Z)

    def _move_to_peak(
        self, likelihood: GeneralisedLikelihood, Z: Floats, u: Floats, sites: Sites, free_beta: bool
    ) -> _Move:
        """One Newton step, which is exact for parabolas. `GeneralisedLikelihood.beta_information` derives it."""
        layout = self.layout
        scores = sites.scores * self.relative
        precisions = sites.precisions * self.relative
        cholesky = self._factorise(Z, precisions, layout.cells)
        gradient = layout.to_effects(Z, scores) - u
        u_step = cholesky.solve(gradient)
        beta_step = np.zeros(self.inputs.mean.size)
        fixed_step = np.zeros(len(scores))
        if free_beta:
            information, carried = likelihood.beta_information(Z, precisions, cholesky)
            whitened_step = positive_inverse(information) @ (scores @ likelihood.X - carried @ gradient)
            beta_step = self.inputs.basis @ whitened_step
            u_step = u_step - whitened_step @ carried
            fixed_step = likelihood.X @ whitened_step
        return _Move(beta=beta_step, u=u_step, eta=layout.to_rows(Z, u_step, fixed_step))

    # Both

    def _factorise(self, Z: Floats, weights: Floats, cells: Ints) -> Cholesky:
        cholesky = self.layout.factorise(Z, weights, cells)
        if cholesky is None:
            raise InputError("The random effects have no posterior at these estimates. Simplify the random terms.")
        return cholesky

    def _effects(self, factors: Sequence[Floats], u: Floats) -> Floats:
        """b = F u / sqrt(s)."""
        return self.layout.scale(factors, u) * self.stretch
