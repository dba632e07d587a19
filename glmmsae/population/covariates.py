"""Covariates that are normal within each area, about means that are known, estimated or random.

Equation numbers are those of Erciulescu (2015). Several covariates are handled in the directions that make them
uncorrelated both within and between areas, where each is the paper's single covariate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmmsae.engines.intercept.nested_error import NestedError
from glmmsae.numerics.quadrature import normal_grid
from glmmsae.population.cells import CellStore
from glmmsae.population.sample import SortedSample, UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, Ints, block_starts, block_sums, ratio
from glmmsae.uncertainty.protocol import Streams


@dataclass(frozen=True)
class CovariateState:
    """Every array has a leading axis of replicates, or of one."""

    means: Floats  # areas by all of X's columns
    loadings: Floats  # L, with L L' the covariance within an area
    leading: Floats  # areas by directions: the variance of a mean's error if the parameters were known
    error: Floats  # the same in all
    centre: Floats  # the mean of random means
    between: Floats  # their variance in each direction


def _root(covariance: Floats) -> Floats:
    sd = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    correlation = covariance / (sd[:, :, None] * sd[:, None, :])
    return sd[:, :, None] * np.linalg.cholesky(correlation + 1e-10 * np.eye(sd.shape[1]))


class NormalCovariates:
    """`given` is areas by columns. `second_sizes` is None where the means are known."""

    def __init__(
        self,
        survey: SortedSample,
        given: Floats,
        varying: Ints,
        second_sizes: Floats | None,
        random: bool,
        redraws: bool,
    ) -> None:
        self.survey, self.given, self.varying, self.second_sizes = survey, given, varying, second_sizes
        self.random, self.redraws = random and len(varying) > 0, redraws and len(varying) > 0
        # With survey weights, an area's rows count for its effective sample size.
        self.row_weights = np.ones(len(survey.areas))
        if (weights := survey.survey_weights) is not None:
            self.row_weights = (
                weights * ratio(block_sums(weights, survey.starts), block_sums(weights**2, survey.starts))[survey.areas]
            )
        self.counts = block_sums(self.row_weights, survey.starts)
        self.auxiliary = given[None][:, :, varying]

    def estimate(self, samples: UnitSample) -> CovariateState:
        assert samples.auxiliary is not None
        x, auxiliary, areas = samples.columns[:, self.varying], samples.auxiliary.swapaxes(1, 2), self.survey.areas
        k, means = self.second_sizes, auxiliary
        if k is not None:
            means = ratio(
                block_sums(x * self.row_weights, self.survey.starts) + k * auxiliary, self.counts + k
            )  # (4.24)
        deviations = x - means[:, :, areas]
        squares = (deviations * self.row_weights) @ deviations.swapaxes(1, 2)  # (4.23)
        freedom = self.counts.sum()
        if k is not None:
            squares = squares + (k * (auxiliary - means)) @ (auxiliary - means).swapaxes(1, 2)  # (4.25)
            freedom -= int(np.count_nonzero((k == 0) & (self.counts > 0)))
        loadings = _root(squares / freedom) if self.redraws else np.zeros(squares.shape)
        error = (
            np.zeros((1, len(self.counts), 1)) if k is None else ratio(1.0, self.counts + k)[None, :, None]
        )  # (4.26)
        nothing = np.zeros((1, len(self.varying)))
        state = CovariateState(
            means=self._all_columns(means),
            loadings=loadings,
            leading=error,
            error=error,
            centre=nothing,
            between=nothing,
        )
        return self._random_means(state, x, auxiliary, means) if self.random else state

    def _all_columns(self, means: Floats) -> Floats:
        full = np.repeat(self.given[None], len(means), axis=0)
        full[:, :, self.varying] = means.swapaxes(1, 2)
        return full

    def _random_means(self, state: CovariateState, x: Floats, auxiliary: Floats, means: Floats) -> CovariateState:
        """The EBLUP (4.14) from a REML fit, in which the second survey's mean is one more row of weight k."""
        k = self.second_sizes
        assert k is not None
        sizes, (n_fits, q, _) = self.counts + k, x.shape
        scaled = np.linalg.solve(state.loadings, means[:, :, sizes > 0])
        scaled -= scaled.mean(axis=2, keepdims=True)
        directions = np.linalg.eigh(scaled @ scaled.swapaxes(1, 2))[1]
        loadings = state.loadings @ (directions * np.where(directions[:, :1] < 0, -1.0, 1.0))
        areas = np.concatenate([self.survey.areas, np.flatnonzero(k)])
        order = np.argsort(areas, kind="stable")
        weights = np.concatenate([self.row_weights, k[k > 0]])[order]
        rows = np.concatenate(
            [x, np.broadcast_to(auxiliary[:, :, k > 0], (n_fits, q, int(np.count_nonzero(k))))], axis=2
        )
        unmix = np.linalg.inv(loadings)
        nested = NestedError(np.ones((1, 1, len(order))), weights, block_starts(areas[order], len(k)), "reml")
        fits = nested.fit((unmix @ rows[:, :, order]).reshape(n_fits * q, -1))
        centre, between, sd = (
            part.reshape(n_fits, q, 1) for part in (fits.beta, fits.variance_ratio, np.sqrt(fits.unit_variance))
        )
        residual = unmix @ means - centre
        predicted = loadings @ (centre + between * sizes / (1 + between * sizes) * residual)

        # From here on, in units of the standard deviation within an area.
        between = np.maximum(between, np.sqrt(0.5 / (sizes @ sizes)))
        rest, m = 1 / (1 + between * sizes), np.count_nonzero(sizes)
        g1, g2 = between * rest, rest**2 / (sizes * rest).sum(axis=2, keepdims=True)
        g3 = (
            (sizes * rest**2 * residual / sd) ** 2 * 2 * m / (m - 1) / ((sizes * rest) ** 2).sum(axis=2, keepdims=True)
        )  # (4.51)
        return CovariateState(
            means=self._all_columns(predicted),
            loadings=loadings * sd.swapaxes(1, 2),
            leading=g1.swapaxes(1, 2),
            error=(g1 + g2 + 2 * g3).swapaxes(1, 2),
            centre=(loadings @ centre)[:, :, 0],
            between=between[:, :, 0],
        )

    def simulate(self, state: CovariateState, streams: Streams) -> tuple[Floats, Floats, CovariateState]:
        """The sample's columns, the second survey's means, and the true distribution."""
        m, q, n_rows = len(self.counts), len(self.varying), len(self.survey.areas)
        normal = np.array([generator.standard_normal((q, n_rows + 2 * m)) for generator in streams])
        means = state.means[:, :, self.varying].swapaxes(1, 2)
        if self.random:
            means = state.centre[:, :, None] + state.loadings @ (np.sqrt(state.between)[:, :, None] * normal[:, :, -m:])
        columns = np.repeat(self.survey.sample.columns, len(streams), axis=0)
        columns[:, self.varying] = means[:, :, self.survey.areas] + state.loadings @ normal[:, :, :n_rows]
        auxiliary = means
        if self.second_sizes is not None:
            auxiliary = means + state.loadings @ normal[:, :, n_rows:-m] * np.sqrt(ratio(1.0, self.second_sizes))
        exact = np.zeros((1, m, 1))
        return (
            columns,
            auxiliary.swapaxes(1, 2),
            replace(state, means=self._all_columns(means), leading=exact, error=exact),
        )

    def _squared_loadings(self, state: CovariateState, beta: Floats) -> Floats:
        return (beta[:, None, self.varying] @ state.loadings) ** 2

    def predictor_distribution(self, state: CovariateState, beta: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation of x'beta in each area. Random means' own error is integrated out (4.21)."""
        variance = (self._squared_loadings(state, beta) * (1 + self.random * state.leading)).sum(axis=2)
        return (state.means @ beta[:, :, None])[:, :, 0], np.sqrt(variance)

    def error_variances(self, state: CovariateState, beta: Floats) -> tuple[Floats, Floats]:
        """Of each area's mean of x'beta: with known parameters, and in all."""
        squares = self._squared_loadings(state, beta)
        return (squares * state.leading).sum(axis=2), (squares * state.error).sum(axis=2)

    def as_cells(
        self, population: Population, beta: Floats, widths: Sequence[int], levels: Floats, nonlinear: bool
    ) -> Population:
        """The same population for models that the formulas here do not cover. Each area's units lie on the normal
        distribution along which x'beta varies, and the error of estimated means is a shift of the whole area."""
        state, m = self.estimate(replace(self.survey.sample, auxiliary=self.auxiliary)), len(self.counts)
        spread = self.predictor_distribution(state, beta[None])[1][0] * np.ones(m)
        nodes, weights = (
            normal_grid(min(0.9, 0.25 / max(spread.max(), 1e-9)), 6.0) if nonlinear else (np.zeros(1), np.ones(1))
        )
        loadings, direction = state.loadings[0], np.zeros(len(beta))
        direction[self.varying] = loadings @ loadings.T @ beta[self.varying]
        X = state.means[0][:, None] + np.outer(spread, nodes)[:, :, None] * ratio(direction, direction @ beta)
        terms = [row for width, codes in zip(widths, levels, strict=True) for row in (*np.ones((width, m)), codes)]
        counts = np.outer(population.units, weights).ravel()
        values = np.vstack(
            [X.reshape(-1, len(beta)).T, 0 * counts, *(np.repeat(row, len(nodes)) for row in terms), counts]
        )
        store = CellStore(len(beta))
        store.add(np.repeat(np.arange(m), len(nodes))[counts > 0], np.arange(m), values[:, counts > 0])
        store.finish(np.arange(m), m)
        sums = state.means[0] * population.units[:, None]
        errors = None if self.second_sizes is None else self.error_variances(state, beta[None])[1][0]
        return replace(population, store=store, column_sums=sums, offset_sums=np.zeros(m), shift_variance=errors)
