"""Normal covariates as cells, so that the general predictor can serve a population that is known by its means."""

from dataclasses import replace

import numpy as np

from glmmsae.errors import InputError
from glmmsae.mixed.model import MixedModel
from glmmsae.numerics.quadrature import normal_grid
from glmmsae.population.area_variable import AreaVariable, clusters_within
from glmmsae.population.cells import CellStore
from glmmsae.population.census import with_cluster_size
from glmmsae.population.covariates import CovariateState, NormalCovariates
from glmmsae.population.mean_columns import USE_CELLS
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, Ints, ratio

# The grid of units must resolve both their density and any link's bend.
_NORMAL_STEP = 0.9  # in standard deviations
_BEND_STEP = 0.25  # in the linear predictor
_REACH = 6.0  # standard deviations: 2e-9 of the units lie beyond
_LEAST_SD = 1e-9  # keeps the step finite where x'β does not vary


def as_cells(model: MixedModel, population: Population, covariates: NormalCovariates, area: AreaVariable) -> Population:
    """The cells are made once, at the fitted β. The error of estimated means becomes a shift of the whole area."""
    population, levels = _with_levels(model, population, area)
    beta = model.solution.beta
    state = covariates.estimate(covariates.observed_sample)
    X, shares = _units_along_predictor(covariates, state, beta, model.family.is_linear)
    n_areas, n_nodes, p = X.shape
    counts = np.outer(population.units, shares).ravel()
    offset = np.zeros(len(counts))
    term_rows = []
    for codes in levels:
        intercept = np.ones(len(counts))
        term_rows += [intercept, np.repeat(codes, n_nodes)]
    values = np.vstack([X.reshape(-1, p).T, offset, *term_rows, counts])
    areas = np.arange(n_areas)
    has_units = counts > 0
    store = CellStore(p)
    store.add(np.repeat(areas, n_nodes)[has_units], areas, values[:, has_units])
    store.finish(areas, n_areas)

    shift_variance = None
    if covariates.second_sizes is not None:
        (shift_variance,) = covariates.error_variances(state, beta[None]).whole
    (means,) = state.means
    return replace(
        population,
        store=store,
        column_sums=means * population.units[:, None],
        offset_sums=np.zeros(n_areas),
        shift_variance=shift_variance,
    )


def _units_along_predictor(
    covariates: NormalCovariates, state: CovariateState, beta: Floats, is_linear: bool
) -> tuple[Floats, Floats]:
    """X at the nodes of each area's normal distribution of x'β, (areas, nodes, p), and the nodes' shares.

    Given x'β, normal covariates with the covariance Σ lie off their means by Σβ / β'Σβ times its own distance. A linear
    model needs only the means.
    """
    (means,) = state.means
    if is_linear:
        return means[:, None], np.ones(1)
    (sd,) = covariates.predictor_sd(state, beta[None])
    (loadings,) = state.loadings
    nodes, shares = normal_grid(min(_NORMAL_STEP, _BEND_STEP / max(sd.max(), _LEAST_SD)), _REACH)
    with_predictor = np.zeros(len(beta))  # Σβ
    with_predictor[covariates.varying] = loadings @ loadings.T @ beta[covariates.varying]
    slopes = ratio(with_predictor, with_predictor @ beta)
    return means[:, None] + np.outer(sd, nodes)[:, :, None] * slopes, shares


def _with_levels(model: MixedModel, population: Population, area: AreaVariable) -> tuple[Population, list[Ints]]:
    """With each area's level in each term. Unsampled areas are new levels, and an area's clusters are unlisted."""
    unlisted = clusters_within(model, area)
    n_areas = len(population.labels)
    is_unsampled = ~np.isin(np.arange(n_areas), population.sample_areas)
    levels = []
    slots = []
    for t, term in enumerate(model.design.terms):
        if not term.is_intercept or not (t in unlisted or term is area.term):
            raise InputError(f"Area means cannot describe the random term {term.bar.text()}. {USE_CELLS}")
        n_sampled = len(term.factor.labels)
        codes = np.full(n_areas, n_sampled)
        if t in unlisted:
            slots.append(np.arange(n_sampled))
        else:
            codes[population.sample_areas] = term.factor.codes
            codes[is_unsampled] = n_sampled + np.arange(is_unsampled.sum())
            slots.append(np.arange(n_areas))
        levels.append(codes)
    population = replace(population, level_slots=slots, unlisted=unlisted)
    return with_cluster_size(model, population, None), levels
