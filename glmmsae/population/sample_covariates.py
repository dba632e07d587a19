"""The sample's own covariates as the population, and the error of taking them for their areas'."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing
from glmmsae.formula.design import NewData
from glmmsae.formula.evaluation import numbers_given
from glmmsae.formula.values import Factor, numbers_of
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

_SAMPLE = "the sample"
_EXTRA = "the extra rows"
_LEAST_TRIALS = 1e-9  # a row without trials still describes an area that has no other
_POOLED_FREEDOM = 8.0  # what the pooled variance counts for in an area's: a few rows say little of their own
_LEAST_FREEDOM = 1e-9  # keeps the pooled variance finite where every area has one row


class _Part(NamedTuple):
    """The sample's rows, or the extra ones."""

    areas: Factor
    cells: Cells  # one for each row. Its count is the row's weight times its trials.
    trials: Floats  # the units that each row holds


class _Rows(NamedTuple):
    """The rows of all parts."""

    areas: Ints  # places in the population
    cells: Cells
    trials: Floats


def read_sample_covariates(model: MixedModel, source: SampleCovariates, wanted: Wanted) -> Population:
    """The target is the whole area, so its clusters are taken as new ones."""
    design = model.design
    meaning = meaning_of(model)
    weights = source.weights
    if weights is None and model.weighted is not None:
        weights = getattr(model.specification.design, "weights", None)
    lines = {name: read_lines(name, design.frame.iloc[design.rows], _SAMPLE) for name in wanted.lines}
    columns: dict[str, Any] = dict(lines)
    if meaning.precision is not None:
        columns[PRECISION] = meaning.precision
    compiler = CellCompiler(model, replace(wanted, areas=None), tuple(columns), clusters_within(model, wanted.area))

    sample = _Part(areas=wanted.area.of_sample(design), cells=compiler.cells_of_sample(columns), trials=meaning.units)
    if weights is not None:
        of_rows = numbers_given(weights, design.frame, "weights")[design.rows]
        sample.cells.counts[:] = checked_counts(of_rows, "weights", _SAMPLE)
    parts = [sample]
    compiler.area_codes(sample.areas.labels)  # so that the extra rows take the sample's labels
    if source.extra is not None and len(source.extra):
        parts.append(_extra_part(model, compiler, source.extra, weights))
    for part in parts:
        part.cells.counts[:] *= np.maximum(part.trials, _LEAST_TRIALS)
        compiler.add(part.areas, part.cells)
    population = compiler.finish(sample.areas)
    empty = population.units == 0
    if empty.any():
        raise InputError(
            f"The weights add to zero in the area(s) {listing(np.array(population.labels, dtype=object)[empty])}."
        )

    rows = _stacked(parts, population.labels, wanted.area.name)
    if meaning.exposure is not None and wanted.has_rates:
        if not wanted.only_rates and np.ptp(meaning.exposure) > 0:
            raise InputError(
                "Without a census, a rate and a mean per row have different errors. Ask for them in two calls."
            )
        rows = _per_exposure(rows)
    shift_variance = _shift_variance(model, rows, len(population.labels))
    return replace(population, sizes=None, sample_columns=lines, shift_variance=shift_variance)


def _extra_part(model: MixedModel, compiler: CellCompiler, extra: pd.DataFrame, weights: Any) -> _Part:
    data = NewData(model.design, extra, _EXTRA)
    meaning = meaning_of(model)
    columns: dict[str, Any] = {name: read_lines(name, extra, _EXTRA) for name in compiler.wanted.lines}
    if meaning.precision is not None:
        name = model.specification.weights
        if isinstance(name, str) and name in extra:
            columns[PRECISION] = numbers_of(name, extra, "weights")
        else:
            columns[PRECISION] = meaning.average_precision("extra")
    cells = compiler.cells_of(data, columns)
    if weights is not None:
        cells.counts[:] = checked_counts(numbers_of(weights, extra, "weights", _EXTRA), "weights", _EXTRA)
    return _Part(areas=compiler.relabelled(compiler.area.read(data)), cells=cells, trials=np.ones(data.n_rows))


def _stacked(parts: list[_Part], labels: list[Any], area_name: str) -> _Rows:
    areas = [match_labels(part.areas.labels, labels, area_name)[part.areas.codes] for part in parts]
    values = np.concatenate([part.cells.values for part in parts], axis=1)
    like = parts[0].cells
    return _Rows(
        areas=np.concatenate(areas),
        cells=Cells.of_rows(values, like.p, like.named),
        trials=np.concatenate([part.trials for part in parts]),
    )


def _per_exposure(rows: _Rows) -> _Rows:
    """A rate weights the rows by their exposure, whose own variation is no error in it."""
    cells = Cells.of_rows(rows.cells.values.copy(), rows.cells.p, rows.cells.named)
    exposure = np.exp(cells.offset)
    cells.counts[:] *= exposure
    cells.offset[:] = 0.0
    trials = rows.trials * exposure if _are_cells(rows, exposure) else rows.trials
    return _Rows(areas=rows.areas, cells=cells, trials=trials)


def _are_cells(rows: _Rows, exposure: Floats) -> bool:
    """Rows that cross-classify each area by a few patterns of covariates, with whole exposures, are cells of that many
    units."""
    n_rows = len(rows.areas)
    _, patterns = np.unique(rows.cells.fixed_columns, axis=1, return_inverse=True)
    once_in_an_area = len(np.unique(rows.areas * n_rows + patterns.ravel())) == n_rows
    patterns_repeat = 2 * patterns.max() < n_rows
    return bool(once_in_an_area and patterns_repeat and np.allclose(exposure, np.rint(exposure)))


def _shift_variance(model: MixedModel, rows: _Rows, n_areas: int) -> Floats:
    """The variance of the rows' weighted mean of x'β about their area's: (areas,).

    With s the rows' shares of their area, the effective number of units is n = 1 / Σ(s²/trials), and the sum of squares
    is S = n Σs(x'β - mean)². The variance within the area is S/(n - 1), shrunk towards the one that is pooled over all
    areas. The mean's is that over n.
    """
    family = model.family
    areas = rows.areas

    def by_area(values: Floats) -> Floats:
        return group_sums(areas, values, n_areas)

    shares = rows.cells.counts / by_area(rows.cells.counts)[areas]
    effective_size = 1 / by_area(shares**2 / np.maximum(rows.trials, 1))
    freedom = effective_size - 1

    def sums_of_squares(values: Floats) -> Floats:
        deviations = values - by_area(shares * values)[areas]
        return effective_size * by_area(shares * deviations**2)

    eta = rows.cells.mean(model.solution.beta)
    squares = sums_of_squares(eta)
    # Under a curved link the mean varies more, or less, than its slope times the predictor does.
    slopes = by_area(shares * family.mean_slope(eta))
    linearised = (slopes**2 * squares).sum()
    if linearised > 0:
        squares *= sums_of_squares(family.mean(eta)).sum() / linearised
    pooled = squares.sum() / max(freedom.sum(), _LEAST_FREEDOM)
    within = (squares + _POOLED_FREEDOM * pooled) / (freedom + _POOLED_FREEDOM)
    return within / effective_size
