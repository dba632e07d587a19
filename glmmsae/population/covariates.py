"""Covariates that are normal within each area, about means that are known, estimated or random.

Equation numbers are those of Erciulescu (2015). An area has n sampled units, and perhaps the mean of a second survey,
which is as exact as k more. The q covariates that vary within areas have the covariance LL' there. They are handled in
the directions of L's columns, where each is the paper's single covariate with a variance of one within areas.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmsae.engines.intercept.nested_error import NestedError
from glmmsae.population.sample import SortedSample, UnitSample
from glmmsae.runtime.arrays import Floats, Ints, block_starts, block_sums, ratio
from glmmsae.uncertainty.protocol import Streams

_RIDGE = 1e-10  # on the correlations' diagonal, for covariates that are collinear within areas


@dataclass(frozen=True, kw_only=True)
class CovariateState:
    """The parameters of the covariates' model. The first axis may also have one entry for all fits."""

    means: Floats  # (fits, areas, p): of all of X's columns
    loadings: Floats  # L: (fits, q, q)
    leading: Floats  # (fits, areas, q or 1): a mean's error variance in each direction, if the parameters were known
    error: Floats  # the same in all
    centre: Floats  # (fits, q): the mean of random means
    between: Floats  # (fits, q): their variance in each direction

    def mean_predictor(self, beta: Floats) -> Floats:
        """Each area's mean of x'β: (fits, areas)."""
        return (self.means @ beta[:, :, None]).squeeze(axis=-1)


class CovariateError(NamedTuple):
    """The error variance that comes from not knowing an area's covariates."""

    leading: Floats  # if the parameters of their model were known
    whole: Floats  # in all


class DrawnCovariates(NamedTuple):
    """The covariates of some replicates."""

    columns: Floats  # the sample's X, as in `UnitSample`
    auxiliary: Floats | None  # the second survey's means, or the known ones
    truth: CovariateState | None  # the distribution that they came from


class _DirectionFits(NamedTuple):
    """The nested-error model of each direction's covariate. Each is (fits, q, 1)."""

    centre: Floats  # its mean
    between: Floats  # the variance between areas, over that within them
    sd: Floats  # within areas


class NormalCovariates:
    """Within the methods, arrays of the varying covariates are (fits, q, areas) or (fits, q, rows)."""

    def __init__(
        self,
        survey: SortedSample,
        given: Floats,
        varying: Ints,
        second_sizes: Floats | None,
        random: bool,
        redraws: bool,
    ) -> None:
        self.survey = survey
        self.given = given  # (areas, p): the known means, or the second survey's
        self.varying = varying  # the q columns
        self.second_sizes = second_sizes  # k, or None where the means are known
        self.random = random and len(varying) > 0  # the true means vary about a common one
        self.redraws = redraws and len(varying) > 0  # the spread within areas matters, so replicates draw X again
        self.row_weights = _effective_weights(survey)
        self.counts = block_sums(self.row_weights, survey.starts)  # n
        self.observed_sample = replace(survey.sample, auxiliary=given[None][:, :, varying])

    # Estimating

    def estimate(self, samples: UnitSample) -> CovariateState:
        """An estimated mean pools the two surveys, (4.24), and has the error variance 1/(n + k), (4.26)."""
        assert samples.auxiliary is not None
        x = samples.columns[:, self.varying]
        auxiliary = samples.auxiliary.swapaxes(1, 2)
        k = self.second_sizes
        if k is None:
            means = auxiliary
            error = np.zeros(len(self.counts))
        else:
            sample_sums = block_sums(x * self.row_weights, self.survey.starts)
            means = ratio(sample_sums + k * auxiliary, self.counts + k)
            error = ratio(1.0, self.counts + k)
        q = len(self.varying)
        loadings = _root(self._covariance_within(x, auxiliary, means)) if self.redraws else np.zeros((len(x), q, q))
        if self.random:
            return self._random_means(loadings, x, auxiliary, means)
        return CovariateState(
            means=self._all_columns(means),
            loadings=loadings,
            leading=error[None, :, None],
            error=error[None, :, None],
            centre=np.zeros((1, q)),
            between=np.zeros((1, q)),
        )

    def _covariance_within(self, x: Floats, auxiliary: Floats, means: Floats) -> Floats:
        """The mean square about the areas' means, (4.23), with the second survey's k times its own, (4.25).

        An area's estimated mean costs a degree of freedom, which its second survey, if it has one, gives back.
        """
        deviations = x - means[:, :, self.survey.areas]
        squares = (deviations * self.row_weights) @ deviations.swapaxes(1, 2)
        freedom = self.counts.sum()
        k = self.second_sizes
        if k is not None:
            second_deviations = auxiliary - means
            squares = squares + (k * second_deviations) @ second_deviations.swapaxes(1, 2)
            freedom -= int(np.count_nonzero((k == 0) & (self.counts > 0)))
        return squares / freedom

    def _all_columns(self, means: Floats) -> Floats:
        """(fits, areas, p), with the columns that are constant within areas."""
        full = np.repeat(self.given[None], len(means), axis=0)
        full[:, :, self.varying] = means.swapaxes(1, 2)
        return full

    def _random_means(self, loadings: Floats, x: Floats, auxiliary: Floats, means: Floats) -> CovariateState:
        """The EBLUP (4.14) in each direction: the pooled mean is shrunk by γ = at/(1 + at) towards the centre.

        Here a = n + k, and t is the variance between areas over that within them. For the error and for replicates, t
        is held at half its standard error at zero or above, as the area variance is.
        """
        assert self.second_sizes is not None
        sizes = self.counts + self.second_sizes
        loadings = _decorrelating(loadings, means[:, :, sizes > 0])
        to_directions = np.linalg.inv(loadings)
        fits = self._fit_directions(to_directions, x, auxiliary)
        residuals = to_directions @ means - fits.centre
        gamma = fits.between * sizes / (1 + fits.between * sizes)
        predicted = loadings @ (fits.centre + gamma * residuals)
        variance_error_at_zero = 2 / (sizes @ sizes)
        between = np.maximum(fits.between, np.sqrt(variance_error_at_zero) / 2)
        error = _eblup_error(between, sizes, residuals / fits.sd)
        return CovariateState(
            means=self._all_columns(predicted),
            loadings=loadings * fits.sd.swapaxes(1, 2),
            leading=error.leading.swapaxes(1, 2),
            error=error.whole.swapaxes(1, 2),
            centre=(loadings @ fits.centre).squeeze(axis=-1),
            between=between.squeeze(axis=-1),
        )

    def _fit_directions(self, to_directions: Floats, x: Floats, auxiliary: Floats) -> _DirectionFits:
        """By REML. The second survey's mean is one more row of its area, with the weight k."""
        k = self.second_sizes
        assert k is not None
        n_fits, q, _ = x.shape
        with_second = np.flatnonzero(k)
        areas = np.concatenate([self.survey.areas, with_second])
        weights = np.concatenate([self.row_weights, k[with_second]])
        second_rows = np.broadcast_to(auxiliary[:, :, with_second], (n_fits, q, len(with_second)))
        rows = np.concatenate([x, second_rows], axis=2)
        order = np.argsort(areas, kind="stable")
        intercept = np.ones((1, 1, len(order)))
        model = NestedError(intercept, weights[order], block_starts(areas[order], len(k)), "reml")
        fits = model.fit((to_directions @ rows[:, :, order]).reshape(n_fits * q, -1))
        shape = (n_fits, q, 1)
        return _DirectionFits(
            centre=fits.beta.reshape(shape),
            between=fits.variance_ratio.reshape(shape),
            sd=np.sqrt(fits.unit_variance).reshape(shape),
        )

    # Drawing

    def simulate(self, state: CovariateState, streams: Streams) -> DrawnCovariates:
        """Random means are drawn first. The sampled units lie about them, and so does the second survey's mean."""
        n_areas = len(self.counts)
        n_rows = len(self.survey.areas)
        shape = (len(self.varying), n_rows + 2 * n_areas)
        normals = np.array([stream.standard_normal(shape) for stream in streams])
        for_rows, for_second, for_means = np.split(normals, [n_rows, n_rows + n_areas], axis=2)
        if self.random:
            means = state.centre[:, :, None] + state.loadings @ (np.sqrt(state.between)[:, :, None] * for_means)
        else:
            means = state.means[:, :, self.varying].swapaxes(1, 2)
        columns = np.repeat(self.survey.sample.columns, len(streams), axis=0)
        columns[:, self.varying] = means[:, :, self.survey.areas] + state.loadings @ for_rows
        auxiliary = means
        if self.second_sizes is not None:
            auxiliary = means + (state.loadings @ for_second) * np.sqrt(ratio(1.0, self.second_sizes))
        no_error = np.zeros((1, n_areas, 1))
        truth = replace(state, means=self._all_columns(means), leading=no_error, error=no_error)
        return DrawnCovariates(columns=columns, auxiliary=auxiliary.swapaxes(1, 2), truth=truth)

    # The linear predictor. Results are (fits, areas).

    def _direction_variances(self, state: CovariateState, beta: Floats) -> Floats:
        """(β'L)², what each direction adds to the variance of x'β within an area: (fits, 1, q)."""
        return (beta[:, None, self.varying] @ state.loadings) ** 2

    def predictor_sd(self, state: CovariateState, beta: Floats) -> Floats:
        """Of x'β about its predicted mean. A random mean's posterior is integrated out too, (4.21)."""
        of_mean = state.leading if self.random else np.zeros(state.leading.shape)
        return np.sqrt((self._direction_variances(state, beta) * (1 + of_mean)).sum(axis=2))

    def error_variances(self, state: CovariateState, beta: Floats) -> CovariateError:
        """Of each area's mean of x'β."""
        variances = self._direction_variances(state, beta)
        return CovariateError(
            leading=(variances * state.leading).sum(axis=2), whole=(variances * state.error).sum(axis=2)
        )


def _effective_weights(survey: SortedSample) -> Floats:
    """Survey weights are scaled so that an area's add up to its effective sample size, (Σw)²/Σw²."""
    weights = survey.survey_weights
    if weights is None:
        return np.ones(len(survey.areas))
    scales = ratio(block_sums(weights, survey.starts), block_sums(weights**2, survey.starts))
    return weights * scales[survey.areas]


def _root(covariance: Floats) -> Floats:
    """Cholesky factors, (fits, q, q). They are taken of the correlations, so that the ridge has no units."""
    sd = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    correlation = covariance / (sd[:, :, None] * sd[:, None, :])
    return sd[:, :, None] * np.linalg.cholesky(correlation + _RIDGE * np.eye(sd.shape[1]))


def _decorrelating(loadings: Floats, means: Floats) -> Floats:
    """L, turned so that the areas' means are uncorrelated in its directions too. LL' stays as it is."""
    whitened = np.linalg.solve(loadings, means)
    whitened -= whitened.mean(axis=2, keepdims=True)
    axes = np.linalg.eigh(whitened @ whitened.swapaxes(1, 2)).eigenvectors
    signs = np.where(axes[:, :1] < 0, -1.0, 1.0)  # fixed by the first entries, so that draws do not depend on LAPACK
    return loadings @ (axes * signs)


def _eblup_error(between: Floats, sizes: Floats, residuals: Floats) -> CovariateError:
    """g1, and g1 + g2 + 2 g3 as under (4.49), in units of the variance within areas. With r = 1 - γ and m areas:

    g1 = tr        g2 = r² / Σar        g3 = (ar² residual)² Var(t)        Var(t) = 2m / (m - 1) / Σ(ar)²   (4.51)
    """
    n_areas = np.count_nonzero(sizes)
    rest = 1 / (1 + between * sizes)
    precisions = sizes * rest  # of the areas' pooled means
    variance_error = 2 * n_areas / (n_areas - 1) / (precisions**2).sum(axis=2, keepdims=True)
    g1 = between * rest
    g2 = rest**2 / precisions.sum(axis=2, keepdims=True)
    g3 = (precisions * rest * residuals) ** 2 * variance_error
    return CovariateError(leading=g1, whole=g1 + g2 + 2 * g3)
