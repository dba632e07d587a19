"""The sample's own covariates as the population."""

from dataclasses import replace
from typing import Any

import numpy as np

from glmmsae.errors import InputError, listing
from glmmsae.formula.design import NewData
from glmmsae.formula.evaluation import numbers_given
from glmmsae.formula.values import numbers_of
from glmmsae.io.labels import match_labels
from glmmsae.mixed.model import MixedModel
from glmmsae.population.area_variable import clusters_within
from glmmsae.population.cells import PRECISION, Cells
from glmmsae.population.compiler import CellCompiler, Wanted, checked_counts
from glmmsae.population.rows import meaning_of
from glmmsae.population.sources import SampleCovariates
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, Ints, group_sums
from glmmsae.survey.direct import read_lines


def read_sample_covariates(model: MixedModel, source: SampleCovariates, wanted: Wanted) -> Population:
    """The target is the whole area, so its clusters are taken as new ones."""
    design, area, meaning, given = model.design, wanted.area, meaning_of(model), source.weights
    if given is None and model.weighted is not None:
        given = getattr(model.specification.design, "weights", None)
    lines = {name: read_lines(name, design.frame.iloc[design.rows], "the sample") for name in wanted.lines}
    columns: dict[str, Any] = lines | ({} if meaning.precision is None else {PRECISION: meaning.precision})
    compiler = CellCompiler(model, replace(wanted, areas=None), tuple(columns), clusters_within(model, area))
    sample, cells = area.of_sample(design), compiler.cells_of_sample(columns)
    if given is not None:
        cells.counts[:] = checked_counts(
            numbers_given(given, design.frame, "weights")[design.rows], "weights", "the sample"
        )
    parts = [(sample, cells, meaning.units)]
    compiler.area_codes(sample.labels)
    if source.extra is not None and len(source.extra):
        data, own = NewData(design, source.extra, "the extra rows"), model.specification.weights
        columns = {name: read_lines(name, source.extra, data.where) for name in wanted.lines}
        if meaning.precision is not None:
            known = isinstance(own, str) and own in source.extra
            columns[PRECISION] = (
                numbers_of(own, source.extra, "weights") if known else meaning.average_precision("extra")
            )
        cells = compiler.cells_of(data, columns)
        if given is not None:
            cells.counts[:] = checked_counts(
                numbers_of(given, source.extra, "weights", data.where), "weights", data.where
            )
        parts.append((compiler.relabelled(area.read(data)), cells, np.ones(data.n_rows)))
    for areas, cells, trials in parts:
        cells.counts[:] *= np.maximum(trials, 1e-9)  # a row without trials still describes an area that has no other
        compiler.add(areas, cells)
    population = compiler.finish(sample)
    if (empty := population.units == 0).any():
        raise InputError(
            f"The weights add to zero in the area(s) {listing(np.array(population.labels, dtype=object)[empty])}."
        )
    rows = np.concatenate(
        [match_labels(areas.labels, population.labels, area.name)[areas.codes] for areas, _, _ in parts]
    )
    cells = Cells.of_rows(np.concatenate([cells.values for _, cells, _ in parts], axis=1), cells.p, cells.named)
    trials = np.concatenate([trials for _, _, trials in parts])
    if meaning.exposure is not None and True in wanted.rates:
        if False in wanted.rates and np.ptp(meaning.exposure) > 0:
            raise InputError(
                "Without a census, a rate and a mean per row have different errors. Ask for them in two calls."
            )
        cells, trials = _per_exposure(rows, cells, trials)
    return replace(
        population,
        sizes=None,
        sample_columns=lines,
        shift_variance=_shift_variance(model, rows, cells, trials, len(population.labels)),
    )


def _per_exposure(areas: Ints, cells: Cells, trials: Floats) -> tuple[Cells, Floats]:
    """A rate weights the rows by their exposure, whose own variation is no error in it. Rows that cross-classify each
    area by a few patterns of covariates, with whole exposures, are cells of that many units."""
    cells = Cells.of_rows(cells.values.copy(), cells.p, cells.named)
    exposure = np.exp(cells.offset)
    patterns = np.unique(cells.fixed_columns, axis=1, return_inverse=True)[1].ravel()
    once_each = len(np.unique(areas * len(areas) + patterns)) == len(areas)
    are_cells = once_each and 2 * patterns.max() < len(areas) and np.allclose(exposure, np.rint(exposure))
    cells.counts[:] *= exposure
    cells.offset[:] = 0.0
    return cells, trials * exposure if are_cells else trials


def _shift_variance(model: MixedModel, areas: Ints, cells: Cells, trials: Floats, n_areas: int) -> Floats:
    """The error of taking these rows' covariates for their area's, on the scale of the linear predictor.

    It is the variance within the area times the sum of squared shares. Small areas borrow the pooled variance.
    """
    family = model.family
    eta = cells.mean(model.solution.beta)

    def by_area(rows: Floats) -> Floats:
        return group_sums(areas, rows, n_areas)

    shares = cells.counts / by_area(cells.counts)[areas]
    concentration = by_area(shares**2 / np.maximum(trials, 1))
    freedom = 1 / concentration - 1

    def squares(rows: Floats) -> Floats:
        return by_area(shares * (rows - by_area(shares * rows)[areas]) ** 2) / concentration

    spread = squares(eta)
    # Under a curved link the mean varies more, or less, than its slope times the predictor does.
    linear = (by_area(shares * family.mean_slope(eta)) ** 2 * spread).sum()
    spread *= squares(family.mean(eta)).sum() / linear if linear > 0 else 1.0
    pooled, prior_freedom = spread.sum() / max(freedom.sum(), 1e-9), 8.0
    return (spread + prior_freedom * pooled) / (freedom + prior_freedom) * concentration
