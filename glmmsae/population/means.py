"""Reads a frame of area means into a population, and a model of its covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import FEW_NAMED, InputError, listing
from glmmsae.formula.design import Design, NewData
from glmmsae.formula.values import Factor, numbers_of
from glmmsae.io.labels import sorted_positions
from glmmsae.mixed.model import MixedModel
from glmmsae.population.area_variable import AreaVariable, require_listed
from glmmsae.population.compiler import Wanted
from glmmsae.population.covariates import NormalCovariates
from glmmsae.population.mean_columns import FRAME_OF_MEANS, USE_CELLS, MeanColumns
from glmmsae.population.normal_cells import as_cells
from glmmsae.population.rows import meaning_of
from glmmsae.population.sample import SortedSample
from glmmsae.population.sources import AreaMeans, EstimatedMeans
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Bools, Floats, Ints, any_in_row, ratio


@dataclass(frozen=True, kw_only=True)
class _Listed:
    """The areas of a frame of means. Without a frame, they are the sample's."""

    frame: pd.DataFrame | None
    row_labels: Any  # an array: each row's area
    labels: list[Any]  # the areas, in the table's order
    order: Ints  # each area's row

    def named(self, areas: Bools) -> str:
        return listing(self.row_labels[self.order][areas])

    def amounts(self, source: Any, argument: str) -> Floats:
        """For each area, from one number or a column."""
        if isinstance(source, int | float | np.number):
            values = np.full(len(self.order), float(source))
        else:
            values = numbers_of(source, self.frame, argument, FRAME_OF_MEANS)
        faulty = ~((values >= 0) & (values < np.inf))
        if faulty.any():
            raise InputError(
                f"{argument} must be zero or more, and not missing; it is not for {listing(self.row_labels[faulty])}."
            )
        return values[self.order]


def _listed_areas(design: Design, frame: pd.DataFrame | None, area: AreaVariable, sample: Factor) -> _Listed:
    if frame is None:
        rows = Factor(np.arange(len(sample.labels)), sample.labels)
    else:
        rows = area.read(NewData(design, frame, FRAME_OF_MEANS))
    row_labels = np.array(rows.labels, dtype=object)[rows.codes]
    if len(rows.labels) < len(rows.codes):
        repeated = listing(pd.unique(row_labels[pd.Index(rows.codes).duplicated()]), FEW_NAMED)
        raise InputError(
            f"The area(s) {repeated} have several rows in {FRAME_OF_MEANS}. For units or cells, use Census."
        )
    labels, positions = sorted_positions(list(row_labels))
    return _Listed(frame=frame, row_labels=row_labels, labels=labels, order=np.argsort(positions))


def read_means(
    model: MixedModel, source: AreaMeans | EstimatedMeans, wanted: Wanted
) -> tuple[Population, SortedSample, NormalCovariates | None]:
    """For the general predictor the covariates become cells, and no model of them is returned."""
    area = wanted.area
    design = model.design
    is_linear = model.family.is_linear
    if design.offset.any():
        raise InputError(f"Area means cannot describe an offset. {USE_CELLS}")
    sample = area.of_sample(design)
    columns = MeanColumns(design, sample)
    if not is_linear:
        columns.check_normality()
    listed = _listed_areas(design, source.frame, area, sample)
    sample_areas = require_listed(sample.labels, listed.labels, area.name, FRAME_OF_MEANS)[sample.codes]
    # Replicates of a GLMM draw the covariates of each trial.
    survey = SortedSample(model, sample_areas, len(listed.labels), columns={}, one_by_one=not is_linear)
    means = design.X[columns.firsts] if source.frame is None else columns.means(source.frame)
    means = means[listed.order]

    second_sizes = None
    if isinstance(source, EstimatedMeans):
        second_sizes = _second_sizes(source, listed, survey)
        means[np.ix_(second_sizes == 0, columns.varying)] = 0.0  # they get no weight, and may be missing
    _require_finite(means, design.names, listed)
    population = _model_means(listed.labels, sample_areas)
    if isinstance(source, AreaMeans) and source.size is not None:
        sizes = _sizes(source, listed, survey)
        population = _finite(population, sizes, survey, model)
        if is_linear:
            # Battese, Harter and Fuller: the unsampled units' own means.
            unsampled_sums = sizes[:, None] * means - survey.totals(survey.mean.X.T).T
            means = ratio(unsampled_sums, population.units[:, None])

    covariates = NormalCovariates(
        survey,
        given=means,
        varying=np.flatnonzero(columns.varying),
        second_sizes=second_sizes,
        random=isinstance(source, EstimatedMeans) and source.random,
        redraws=isinstance(source, EstimatedMeans) or not is_linear,
    )
    if wanted.with_terms:
        return as_cells(model, population, covariates, area), survey, None
    return population, survey, covariates


def _second_sizes(source: EstimatedMeans, listed: _Listed, survey: SortedSample) -> Floats:
    sizes = np.zeros(survey.n_areas) if source.frame is None else listed.amounts(source.n, "n")
    unseen = (sizes == 0) & (survey.units == 0)
    if unseen.any() and not source.random:
        raise InputError(f"Neither survey has units in {listed.named(unseen)}. Use random=True, or remove the area(s).")
    return sizes


def _require_finite(means: Floats, names: list[str], listed: _Listed) -> None:
    gaps = ~np.isfinite(means)
    if gaps.any():
        columns = listing(np.array(names)[gaps.any(axis=0)].tolist())
        raise InputError(f"The mean of {columns} is missing or infinite for {listed.named(any_in_row(gaps))}.")


def _sizes(source: AreaMeans, listed: _Listed, survey: SortedSample) -> Floats:
    sizes = listed.amounts(source.size, "size")
    short = (sizes < survey.units) | (sizes == 0)
    if short.any():
        raise InputError(f"size is zero, or less than the sample's, in {listed.named(short)}.")
    return sizes


def _model_means(labels: list[Any], sample_areas: Ints) -> Population:
    """Without sizes, the target is the model's mean: each area counts as one unit, with no variation of its own."""
    ones = np.ones(len(labels))
    return Population(
        labels=labels, sample_areas=sample_areas, units=ones, divisors=ones, counts=ones, noise=ones, exposure=ones
    )


def _finite(population: Population, sizes: Floats, survey: SortedSample, model: MixedModel) -> Population:
    """With sizes, the sampled units keep their values, and the others are predicted."""
    unsampled = sizes - survey.units
    meaning = meaning_of(model)
    precision = 1.0 if meaning.precision is None else meaning.average_precision(FRAME_OF_MEANS)
    return replace(
        population,
        units=unsampled,
        divisors=sizes,
        counts=unsampled,
        noise=unsampled / precision,
        sizes=sizes,
        exposure=sizes,
        linked=True,
        finite=True,
    )
