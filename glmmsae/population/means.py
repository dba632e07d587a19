"""Reads a frame of area means into the means of the model's columns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.formula.design import Design, NewData
from glmmsae.formula.syntax import Name, Node
from glmmsae.formula.terms import term_label
from glmmsae.formula.values import Factor, Numeric, numbers_of
from glmmsae.io.frames import column_of
from glmmsae.io.labels import sorted_positions
from glmmsae.mixed.model import MixedModel
from glmmsae.population.area_variable import AreaVariable, clusters_within, require_listed
from glmmsae.population.census import with_cluster_size
from glmmsae.population.compiler import Wanted
from glmmsae.population.covariates import NormalCovariates
from glmmsae.population.rows import meaning_of
from glmmsae.population.sample import SortedSample
from glmmsae.population.sources import AreaMeans, EstimatedMeans
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Bools, Floats, Ints, ratio

_WHERE = "the frame of means"
_USE_CELLS = "Give the population as cells instead: Census(frame, counts=)."


def _varies(values: Any, first_rows: Ints) -> Bools:
    """Whether each column differs within some area. `first_rows` names, for each row, one row of its area."""
    if values.dtype.kind != "f":
        return (values != values[first_rows]).any(axis=0)
    return (np.abs(values - values[first_rows]) > 1e-10 * np.abs(values).max(axis=0)).any(axis=0)


class _Columns:
    """Which of X's columns vary within areas, and which have a mean that follows from their variables' means."""

    def __init__(self, design: Design, sample: Factor) -> None:
        self.design, self.rows = design, design.frame.iloc[design.rows]
        self.firsts = np.unique(sample.codes, return_index=True)[1]
        self._first_rows = self.firsts[sample.codes]
        self._evaluator = NewData(design, self.rows, "the sample").evaluator
        self.varying = _varies(design.X, self._first_rows)
        moving = [[node for node in term if self._node_varies(node)] for term in design.owners]
        self.affine = np.array([len(nodes) <= 1 and all(map(self._is_affine, nodes)) for nodes in moving], dtype=bool)
        self.plain = self.affine & np.array(
            [not nodes or len(term) == 1 for nodes, term in zip(moving, design.owners, strict=True)], dtype=bool
        )

    def _node_varies(self, node: Node) -> bool:
        value = self._evaluator.variable(node)
        return bool(_varies(value.codes if isinstance(value, Factor) else value.values, self._first_rows).any())

    def _is_affine(self, node: Node) -> bool:
        value, names = self._evaluator.variable(node), self.design.columns_read(node)
        if not isinstance(value, Numeric) or value.values.size != len(self.rows) or len(names) != 1:
            return False
        source = self._evaluator.variable(Name(names[0]))
        if isinstance(node, Name) or not isinstance(source, Numeric):
            return isinstance(node, Name)
        return (
            len(np.unique(source.values)) > 2
            and abs(np.corrcoef(source.values, value.values.ravel())[0, 1]) > 1 - 1e-12
        )

    def check_normality(self) -> None:
        if not self.plain.all():
            terms = dict.fromkeys(
                term_label(term) for term, plain in zip(self.design.owners, self.plain, strict=True) if not plain
            )
            raise InputError(
                "Under a nonlinear link, area means need covariates that are normal within an area, and "
                f"{listing(terms)} "
                f"cannot be: it is a factor, a power, a product or another nonlinear term. {_USE_CELLS}"
            )
        binary = [
            self.design.names[j] for j in np.flatnonzero(self.varying) if len(np.unique(self.design.X[:, j])) == 2
        ]
        if binary:
            warn(
                f"{listing(binary)} takes two values, so it is far from normal within an area. {_USE_CELLS}",
                DataWarning,
            )

    def means(self, frame: pd.DataFrame) -> Floats:
        design = self.design
        named = [j for j, name in enumerate(design.names) if name in frame.columns and not self.affine[j]]
        if unknown := [name for j, name in enumerate(design.names) if not self.affine[j] and j not in named]:
            raise InputError(
                f"The area mean of {listing(unknown)} does not follow from the means of its variables. Add a column of "
                f"that name to {_WHERE}, with each area's mean or share. {_USE_CELLS}"
            )
        needed = design.columns_read(
            *(node for term, affine in zip(design.owners, self.affine, strict=True) if affine for node in term)
        )
        columns = {name: column_of(frame, name, _WHERE).array for name in needed}
        # The other variables only fill columns that are replaced below.
        filler = self.rows[design.columns_read(*design.recipe.terms.variables)].iloc[np.zeros(len(frame), dtype=int)]
        data = NewData(design, filler.reset_index(drop=True).assign(**columns), _WHERE)
        values = {node: data.evaluator.variable(node) for node in design.recipe.terms.variables}
        means = design.recipe.build(values, len(frame), _WHERE)[:, design.kept]
        for j in named:
            means[:, j] = numbers_of(design.names[j], frame, "The mean", _WHERE)
        return means


def _per_area(source: Any, frame: pd.DataFrame, argument: str, labels: Any) -> Floats:
    values = (
        np.full(len(frame), float(source))
        if isinstance(source, int | float | np.number)
        else numbers_of(source, frame, argument, _WHERE)
    )
    if (faulty := ~((values >= 0) & (values < np.inf))).any():
        raise InputError(f"{argument} must be zero or more, and not missing; it is not for {listing(labels[faulty])}.")
    return values


def read_means(
    model: MixedModel, source: AreaMeans | EstimatedMeans, wanted: Wanted
) -> tuple[Population, SortedSample, NormalCovariates | None]:
    area = wanted.area
    design, frame, linear = model.design, source.frame, model.family.is_linear
    if design.offset.any():
        raise InputError(f"Area means cannot describe an offset. {_USE_CELLS}")
    sample = area.of_sample(design)
    columns = _Columns(design, sample)
    if not linear:
        columns.check_normality()
    listed = (
        Factor(np.arange(len(sample.labels)), sample.labels)
        if frame is None
        else area.read(NewData(design, frame, _WHERE))
    )
    own_labels = np.array(listed.labels, dtype=object)[listed.codes]
    if len(listed.labels) < len(listed.codes):
        repeated = listing(pd.unique(own_labels[pd.Index(listed.codes).duplicated()]), 5)
        raise InputError(f"The area(s) {repeated} have several rows in {_WHERE}. For units or cells, use Census.")
    labels, positions = sorted_positions(list(own_labels))
    order, m = np.argsort(positions), len(labels)
    sample_areas = require_listed(sample.labels, labels, area.name, _WHERE)[sample.codes]
    survey, names = SortedSample(model, sample_areas, m, {}, one_by_one=not linear), own_labels[order]
    given = (design.X[columns.firsts] if frame is None else columns.means(frame))[order]
    ones, second_sizes = np.ones(m), None
    population = Population(
        labels=labels, sample_areas=sample_areas, units=ones, divisors=ones, counts=ones, noise=ones, exposure=ones
    )
    if isinstance(source, EstimatedMeans):
        second_sizes = np.zeros(m) if frame is None else _per_area(source.n, frame, "n", own_labels)[order]
        given[np.ix_(second_sizes == 0, columns.varying)] = 0.0
        if not source.random and (blind := (second_sizes == 0) & (survey.units == 0)).any():
            raise InputError(
                f"Neither survey has units in {listing(names[blind])}. Use random=True, or remove the area(s)."
            )
    if not np.isfinite(given).all():
        gaps = listing(np.array(design.names)[~np.isfinite(given).all(axis=0)].tolist())
        raise InputError(
            f"The mean of {gaps} is missing or infinite for {listing(names[~np.isfinite(given).all(axis=1)])}."
        )
    if isinstance(source, AreaMeans) and source.size is not None:
        sizes = _per_area(source.size, frame, "size", own_labels)[order]
        if (short := (sizes < survey.units) | (sizes == 0)).any():
            raise InputError(f"size is zero, or less than the sample's, in {listing(names[short])}.")
        rest, meaning = sizes - survey.units, meaning_of(model)
        noise = rest / (1.0 if meaning.precision is None else meaning.average_precision(_WHERE))
        population = replace(
            population,
            units=rest,
            divisors=sizes,
            counts=rest,
            noise=noise,
            sizes=sizes,
            exposure=sizes,
            linked=True,
            finite=True,
        )
        if linear:
            # Battese, Harter and Fuller: the unsampled units' own means.
            remaining = sizes[:, None] * given - survey.totals(survey.sample.columns[0]).T
            given = ratio(remaining, population.units[:, None])
    estimated = isinstance(source, EstimatedMeans)
    random = isinstance(source, EstimatedMeans) and source.random
    covariates = NormalCovariates(
        survey, given, np.flatnonzero(columns.varying), second_sizes, random, estimated or not linear
    )
    if not wanted.with_terms:
        return population, survey, covariates
    population, levels = _with_levels(model, population, area)
    widths = [term.width for term in model.inputs.terms]
    return covariates.as_cells(population, model.solution.beta, widths, levels, not linear), survey, None


def _with_levels(model: MixedModel, population: Population, area: AreaVariable) -> tuple[Population, Floats]:
    """Each area's level in each term. Its clusters are new ones."""
    unlisted, levels, slots = clusters_within(model, area), [], []
    for t, term in enumerate(model.design.terms):
        if not term.is_intercept or not (t in unlisted or term is area.term):
            raise InputError(f"Area means cannot describe the random term {term.bar.text()}. {_USE_CELLS}")
        count = len(term.factor.labels)
        codes = np.full(len(population.labels), count if t in unlisted else -1)
        if t not in unlisted:
            codes[population.sample_areas] = term.factor.codes
            codes[codes < 0] = count + np.arange((codes < 0).sum())
        levels.append(codes)
        slots.append(np.arange(count if t in unlisted else len(codes)))
    population = replace(population, level_slots=slots, unlisted=unlisted)
    return with_cluster_size(model, population, None), np.array(levels, dtype=np.float64)
