"""The design-based covariance of a fit's coefficients.

Row j has the survey weight r, the score s (its log-likelihood's slope in its linear predictor) and the precision p
(minus the expected slope of s). A level's effects are b = F v, where v is standard normal. Under survey weights each
level's log prior has a weight too (see `engines.weighting`). Let u be v times that weight's root, and A the matrix for
which A u = Z b. The coefficients and the effects' modes then solve

    X' (r s) = 0,    A' (r s) - u = 0.

Expand both about the true values, with W = diag(r p), and eliminate u. What is left of X is

    N = X - A C,    C = (I + A'WA)^-1 A'WX,

and the error of the coefficients solves N'WX (estimate - beta) = N'(r s) + C'u. Since C = A'WN, that is

    N'WX (estimate - beta) = Σ_j r n (s + p z'b),

where n is row j of N, and s is taken at the true values. So the covariance is B M B', where the bread B is
(N'WX)^-1, and the meat M is the variance of that sum. The meat has three parts:

1. The design's variance of the total of r n s. The effects of a term that is nested in the design's clusters are drawn
   with them, so that term's p z'b is added to s.
2. The effects of any other term, such as the areas', are the same in every sample, and the design cannot see them.
   They add G'v for each level, with G = Σ F'z (r p n)' over its rows. So they add Σ G'G to the variance.
3. Part 1 has s at the predicted effects, not the true ones. The true total of a cluster differs by G_c'(v̂ - v), where
   G_c is the cluster's part of G. That error is uncorrelated with the data, and has the posterior covariance P. So each
   level in each cluster adds G_c' P G_c. Covariances between levels are left out, as is any finite population.

Where units were drawn one by one, each is a cluster, and a row of several trials or with a frequency stands for that
many. It then gives the same covariance as its units would in rows of their own.

A GLMM's coefficients solve the first equation averaged over the effects, for which the modes stand in here. The
variance parameters are taken as known. Without random terms N is X and only part 1 is left: svyglm's covariance.
"""

from dataclasses import dataclass

import numpy as np

from glmmsae.engines.effects_posterior import EffectsModel
from glmmsae.engines.general.blocks import parent_levels
from glmmsae.engines.inputs import Effects, Inputs, Solution
from glmmsae.engines.response import Response
from glmmsae.engines.weighting import Weighting
from glmmsae.families.row_terms import SCORE, WEIGHT, all_row_terms
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.survey.design import Sampling, summing

_LEAST_DIVISOR = 1e-300  # keeps 0 / 0 out of a row that has no units, or whose mean is on its limit


@dataclass(frozen=True, kw_only=True)
class _Rows:
    """The rows' terms at the fit, without their survey weights. Each is (rows,)."""

    scores: Floats  # s
    precisions: Floats  # p
    gains: Floats  # the slope of s in the response: the row's own weight, times dmu/deta, over V(mu)


def sandwich(inputs: Inputs, response: Response, solution: Solution, sampling: Sampling) -> Floats:
    """B M B', as (coefficients, coefficients). Its parts are found for whitened columns, and B undoes that."""
    n_rows = len(response.y)
    survey_weights = np.ones(n_rows) if sampling.weights is None else sampling.weights
    weighting = Weighting(inputs.terms, response.weights, survey_weights)
    rows = _row_terms(inputs, response, solution)
    weighted_precisions = rows.precisions * weighting.relative
    # How many of the design's draws each row stands for.
    draws = inputs.family.units(response.weights) if sampling.clusters is None else np.ones(n_rows)

    X = inputs.X @ inputs.basis
    net = X
    scores = rows.scores
    from_effects = np.zeros((inputs.mean.size, inputs.mean.size))
    if inputs.terms:
        model = EffectsModel(inputs, response.weights, weighting)
        factors = solution.scaled_factors(inputs.family)
        net = X - _absorbed_by_effects(model, response, factors, weighted_precisions)
        loadings = net * weighted_precisions[:, None]
        clusters = _cluster_codes(sampling, n_rows)
        posteriors = model.precision(factors, solution.dispersion, rows.precisions).level_blocks()
        for term, factor, modes, posterior in zip(inputs.terms, factors, solution.effects, posteriors, strict=True):
            if _is_nested(term, clusters, draws):
                scores = scores + rows.precisions * (term.Z * modes[term.codes]).sum(axis=1)
                continue
            products = (term.Z @ factor)[:, :, None] * loadings[:, None, :]
            between = _variance_between_levels(products, term.codes)
            lost = _variance_lost_to_prediction(products, term.codes, clusters, draws, posterior)
            from_effects += between + lost

    totals = net * (scores * weighting.relative)[:, None]
    meat = sampling.covariance(totals, draws) + from_effects
    if sampling.clusters is None and inputs.family.has_trials:
        squares = _squares_within_rows(response.y, rows.gains, draws) * weighting.relative**2
        meat += (net.T * (squares * sampling.factor_of_squares[sampling.strata])) @ net
    bread = inputs.basis @ positive_inverse((net.T * weighted_precisions) @ X)
    return bread @ meat @ bread.T


def _row_terms(inputs: Inputs, response: Response, solution: Solution) -> _Rows:
    """In an exponential family, s = gain (y - mu) and p = gain dmu/deta. Any other family supplies its own."""
    family = inputs.family
    eta = inputs.conditional_predictor(solution)
    mean = family.mean(eta)
    mean_slope = family.mean_slope(eta)
    gains = response.weights * mean_slope / (family.variance(mean, solution.dispersion) + _LEAST_DIVISOR)
    if family.is_exponential:
        return _Rows(scores=gains * (response.y - mean), precisions=gains * mean_slope, gains=gains)
    _, terms = all_row_terms(family, response.y, response.weights, eta, solution.dispersion)
    return _Rows(scores=terms[SCORE], precisions=terms[WEIGHT], gains=gains)


def _absorbed_by_effects(model: EffectsModel, response: Response, factors: list[Floats], weights: Floats) -> Floats:
    """A C, as (rows, coefficients): each whitened column's ridge regression on the effects. `weights` is r p."""
    layout = model.layout
    n_rows = len(weights)
    A = model.Z @ layout.combine(factors)
    cholesky = layout.factorise(A, weights, layout.cells)
    assert cholesky is not None
    _, regressions = model.likelihood(response.y).beta_information(A, weights, cholesky)
    columns = [layout.to_rows(A, regression, np.zeros(n_rows)) for regression in regressions]
    return np.reshape(columns, (-1, n_rows)).T


def _cluster_codes(sampling: Sampling, n_rows: int) -> Ints:
    """Each row's cluster, numbered without gaps. Without clusters, each row is its own."""
    if sampling.clusters is None:
        return np.arange(n_rows)
    _, codes = np.unique(sampling.clusters, return_inverse=True)
    return codes


def _is_nested(term: Effects, clusters: Ints, draws: Floats) -> bool:
    """Whether each of the term's levels lies within one cluster. The level of a row of several draws spans them."""
    if draws.max() > 1:
        return False
    by_cluster = Effects(codes=clusters, n_levels=clusters.max() + 1, Z=term.Z)
    return parent_levels(term, by_cluster) is not None


def _variance_between_levels(products: Floats, levels: Ints) -> Floats:
    """Part 2, Σ G'G. `products` holds each row's F'z (r p n)', as (rows, the term's width, coefficients)."""
    by_level = _sums(products, levels)
    return _sum_of_products(by_level, by_level)


def _variance_lost_to_prediction(
    products: Floats, levels: Ints, clusters: Ints, draws: Floats, posterior: Floats
) -> Floats:
    """Part 3, Σ G_c' P G_c, over the cells in which a level meets a cluster. `posterior` is (levels, width, width).

    A row of m draws is m cells with G_c / m each, so it adds G_c' P G_c / m.
    """
    keys = levels * (clusters.max() + 1) + clusters
    _, first_rows, cells = np.unique(keys, return_index=True, return_inverse=True)
    by_cell = _sums(products, cells)
    by_draw = by_cell / np.maximum(draws[first_rows], 1)[:, None, None]
    return _sum_of_products(by_draw, posterior[levels[first_rows]] @ by_cell)


def _sums(matrices: Floats, groups: Ints) -> Floats:
    """From a matrix for each row to one for each group."""
    n_rows, *shape = matrices.shape
    sums = summing(groups) @ matrices.reshape(n_rows, -1)
    return sums.reshape(len(sums), *shape)


def _sum_of_products(left: Floats, right: Floats) -> Floats:
    """Σ left[i]' right[i]."""
    return np.tensordot(left, right, axes=((0, 1), (0, 1)))


def _squares_within_rows(y: Floats, gains: Floats, trials: Floats) -> Floats:
    """The sum of squares of a row's trials' scores about their mean, which the row's own score hides.

    Each of m trials has the score (gain / m) (outcome - mu), and the outcomes' sum of squares is m y (1 - y).
    """
    return gains**2 / np.maximum(trials, _LEAST_DIVISOR) * y * (1 - y)
