"""The design-based covariance of a fit's coefficients."""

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


def sandwich(inputs: Inputs, response: Response, solution: Solution, sampling: Sampling) -> Floats:
    """The estimating equations' variance has two parts. What varies within the design's clusters, and between them,
    is taken from the design. Effects that span clusters, as the areas' do, are the same in every sample, and add the
    variance that the model gives them. Without random terms this is svyglm's covariance."""
    family, n, dispersion = inputs.family, len(response.y), solution.dispersion
    weighting = Weighting(inputs.terms, response.weights, np.ones(n) if sampling.weights is None else sampling.weights)
    eta = inputs.conditional_predictor(solution)
    mean, slope = family.mean(eta), family.mean_slope(eta)
    gain = response.weights * slope / (family.variance(mean, dispersion) + 1e-300)
    precisions, scores = gain * slope, gain * (response.y - mean)
    if not family.is_exponential:
        _, rows = all_row_terms(family, response.y, response.weights, eta, dispersion)
        precisions = rows[WEIGHT]
        scores = rows[SCORE]
    X = net = inputs.X @ inputs.basis
    between = np.zeros((X.shape[1],) * 2)
    if inputs.terms:
        model, factors = EffectsModel(inputs, response.weights, weighting), solution.scaled_factors(family)
        layout, Z = model.layout, model.Z @ model.layout.combine(factors)
        cholesky = layout.factorise(Z, precisions * weighting.relative, layout.cells)
        assert cholesky is not None
        carried = model.likelihood(response.y).beta_information(Z, precisions * weighting.relative, cholesky)[1]
        net = X - np.reshape([layout.to_rows(Z, column, np.zeros(n)) for column in carried], (-1, n)).T
        loadings = net * (precisions * weighting.relative)[:, None]
        clusters = np.unique(np.arange(n) if sampling.clusters is None else sampling.clusters, return_inverse=True)[1]
        blocks = model.precision(factors, dispersion, precisions).level_blocks()
        for term, factor, effects, block in zip(inputs.terms, factors, solution.effects, blocks, strict=True):
            if parent_levels(term, Effects(clusters, clusters.max() + 1, term.Z)) is not None:
                scores = scores + precisions * (term.Z * effects[term.codes]).sum(axis=1)
            else:
                between += _spanning(term.codes, term.Z @ factor, block, loadings, clusters)
    totals = net * (scores * weighting.relative)[:, None]
    meat = sampling.covariance(totals, np.ones(n)) + between
    if sampling.clusters is None and not family.has_precisions:
        # A row is several units, each drawn by itself.
        units = np.maximum(response.weights, 1e-300)
        spread = gain**2 / units * response.y * (1 - response.y) if family.has_trials else np.zeros(n)
        meat = sampling.covariance(totals, units) + between + (net.T * (spread * weighting.relative**2)) @ net
    bread = inputs.basis @ positive_inverse((net.T * (precisions * weighting.relative)) @ X)
    return bread @ meat @ bread.T


def _spanning(codes: Ints, Z: Floats, posterior: Floats, loadings: Floats, clusters: Ints) -> Floats:
    """A term's own variance, and what the clusters' residuals lost when its predicted effects were taken out."""
    products = (Z[:, :, None] * loadings[:, None, :]).reshape(len(Z), -1)
    shape = (-1, Z.shape[1], loadings.shape[1])
    first, cells = np.unique(codes * (clusters.max() + 1) + clusters, return_index=True, return_inverse=True)[1:]
    by_level, by_cell = ((summing(groups) @ products).reshape(shape) for groups in (codes, cells))
    lost = posterior[codes[first]] @ by_cell
    return np.tensordot(by_level, by_level, ((0, 1), (0, 1))) + np.tensordot(by_cell, lost, ((0, 1), (0, 1)))
