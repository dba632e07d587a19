"""Draws of the sampled levels' effects, given the sample. They are spherical: divided by their covariance factors.

In a linear model the posterior is normal. In a GLMM each draw is a Markov chain of its own, which starts from the
normal approximation and is corrected by Metropolis steps, so its error falls with every sweep.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmmsae.engines.effects_posterior import EffectsModel, Posterior
from glmmsae.engines.general.blocks import Cholesky, Layout
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.random_streams import hashed, uniforms_at
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.unit_level.general.effect_draws import standard_normals

_VALUES_AT_ONCE = 500_000  # draws times rows or effects
_PROPOSAL, _ACCEPTANCE = range(2)  # streams


def independent_normals(layout: Layout, key: int, draws: Ints, stratified: int) -> Floats:
    """(draws, effects), in the layout's order."""
    normals = np.empty((len(draws), layout.size))
    keys = hashed(key).repeat(len(draws))
    for positions in layout.positions:
        normals[:, positions] = standard_normals(keys, draws, positions[:, 0], positions.shape[1], stratified)
    return normals


def in_chunks(layout: Layout, n_draws: int) -> list[Ints]:
    """The draws' numbers, as many at a time as suit the memory."""
    at_once = max(_VALUES_AT_ONCE // max(layout.size, len(layout.index)), 1)
    return [np.arange(low, min(low + at_once, n_draws)) for low in range(0, n_draws, at_once)]


@dataclass(frozen=True, kw_only=True)
class Chains:
    """The posterior of a GLMM's spherical effects is the normal approximation N(m, A^-1) times exp(sum of R_j), where

        R_j = w_j (l_j(eta_j + e_j) - s_j e_j + p_j e_j^2 / 2)

    is what row j's log-likelihood l_j exceeds its normal stand-in by. eta_j is the row's predictor at m, e_j its move
    from there, s_j and p_j the stand-in's slope and precision, and w_j the row's local survey weight.
    """

    model: EffectsModel
    y: Floats  # (rows,)
    posterior: Posterior
    combined: Floats  # the terms' covariance factors
    dispersion: float
    cholesky: Cholesky  # of A

    def corrected(self, deviations: Floats, key: int, draws: Ints, stratified: int, sweeps: int) -> Floats:
        """From (draws, effects) deviations from m that are normal, ones that follow the posterior.

        Given all other effects, those in one column of Z are independent between levels. Each is proposed from its
        conditional distribution in the normal approximation, so it is accepted with the chance exp(change in R).
        """
        layout = self.model.layout
        Z = layout.Z @ self.combined
        precisions = self._precisions
        deviations = deviations.copy()
        moves = np.einsum("dja,ja->dj", deviations[:, layout.index], Z)
        excess = self._excess(moves)
        columns = [_Column(places) for places in layout.index.T]
        for sweep in range(sweeps):
            stop_if_abandoned()
            keys = np.full(len(draws), hashed(key, _PROPOSAL, sweep)[0])
            for column, z in zip(columns, Z.T, strict=True):
                curvature = 1 + column.sums(precisions * z**2)
                gradient = -deviations[:, column.places] - column.sums(moves * (precisions * z))
                normals = standard_normals(keys, draws, column.places, 1, stratified)[:, :, 0]
                steps = gradient / curvature + normals / np.sqrt(curvature)
                trial_moves = moves + steps[:, column.levels] * z
                trial_excess = self._excess(trial_moves)
                uniforms = uniforms_at(key, _ACCEPTANCE, sweep, draws[:, None], column.places)
                accepted = np.log(uniforms) < column.sums(trial_excess - excess)
                deviations[:, column.places] += np.where(accepted, steps, 0.0)
                in_accepted = accepted[:, column.levels]
                moves = np.where(in_accepted, trial_moves, moves)
                excess = np.where(in_accepted, trial_excess, excess)
        return deviations

    def standardised(self, deviations: Floats) -> Floats:
        """The (draws, effects) numbers that `cholesky.correlated` turns into these deviations."""
        layout = self.model.layout
        Z = layout.Z @ self.combined
        zeros = np.zeros(len(Z))
        times_A = [own + layout.to_effects(Z, self._precisions * layout.to_rows(Z, own, zeros)) for own in deviations]
        return self.cholesky.half_solve(np.array(times_A))

    @property
    def _precisions(self) -> Floats:
        assert self.posterior.sites is not None
        return self.model.local * self.posterior.sites.precisions

    def _excess(self, moves: Floats) -> Floats:
        """R for (draws, rows) moves."""
        sites = self.posterior.sites
        assert sites is not None
        loglik = self.model.row_logliks(self.y, sites.eta + moves, self.dispersion)
        return self.model.local * (loglik - moves * (sites.scores - sites.precisions * moves / 2))


class _Column:
    """The effects in one column of Z."""

    def __init__(self, places_of_rows: Ints) -> None:
        self.places, self.levels = np.unique(places_of_rows, return_inverse=True)
        n_rows = len(self.levels)
        self._membership = sparse.csr_array((np.ones(n_rows), (self.levels, np.arange(n_rows))))

    def sums(self, by_row: Floats) -> Floats:
        """Over each level's rows, which are on the last axis."""
        return (self._membership @ by_row.T).T
