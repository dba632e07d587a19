"""Reads a census into cells for each area."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.formula.arguments import numbers
from glmmsae.formula.design import NewData
from glmmsae.formula.evaluation import numbers_given
from glmmsae.formula.syntax import Name
from glmmsae.formula.values import Factor, factor_of, numbers_of
from glmmsae.io.frames import as_frame, is_lazy
from glmmsae.io.grid import Options
from glmmsae.io.labels import Code, match_labels
from glmmsae.io.reading import read_chunks
from glmmsae.mixed.model import MixedModel
from glmmsae.population.area_variable import clusters_within, require_listed
from glmmsae.population.cells import MEMBERS, PRECISION, Cells
from glmmsae.population.compiler import CellCompiler, Wanted, checked_counts
from glmmsae.population.linking import Linker
from glmmsae.population.rows import CELL_MEANS, meaning_of
from glmmsae.population.sources import Census
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, Ints, group_sums
from glmmsae.runtime.read_ahead import read_ahead
from glmmsae.survey.direct import read_lines

CHUNK_VALUES = 4_000_000  # numbers in a chunk's cells, which bounds the memory of reading
_FEWEST_CHUNK_ROWS = 1000  # outweighs the cost of evaluating the formula again
_VALUES_BESIDE_X = 2  # a cell's offset and count
_SAME_LOG_WITHIN = 1e-6  # logs of counts and of exposures that were stored in single precision still agree
_ROUNDING = 1e-9
_CENSUS = "the census"


def _frames(model: MixedModel, census: Census, wanted: Wanted) -> Iterator[tuple[pd.DataFrame, dict[str, Floats]]]:
    """Each with its part of `counts` and `weights`."""
    arguments = {"counts": census.counts, "weights": census.weights}
    given = {name: value for name, value in arguments.items() if value is not None}
    size = max(_FEWEST_CHUNK_ROWS, CHUNK_VALUES // (model.inputs.mean.size + _VALUES_BESIDE_X))

    def read(frame: pd.DataFrame) -> dict[str, Floats]:
        return {
            name: checked_counts(numbers_of(value, frame, name, _CENSUS), name, _CENSUS)
            for name, value in given.items()
        }

    options = _columns_of(model, census, wanted, given)
    if census.is_path:
        yield from ((frame, read(frame)) for frame in read_ahead(read_chunks(census.frame_or_path, options, size)))
        return
    frame = census.frame
    if is_lazy(frame):
        frame = as_frame(frame, "The census", [*(options.columns or ()), *options.optional])
    whole = read(frame)
    for low in range(0, len(frame), size):
        rows = slice(low, low + size)
        yield frame.iloc[rows], {name: column[rows] for name, column in whole.items()}


def _columns_of(model: MixedModel, census: Census, wanted: Wanted, given: dict[str, Any]) -> Options:
    """What is read of the census, and as what."""
    design = model.design
    area = wanted.area
    terms = design.terms if wanted.with_terms else ()
    clusters = clusters_within(model, area)
    effects = [node for term in terms for node in term.recipe.terms.variables]
    covariates = design.columns_read(*design.recipe.terms.variables, *design.offsets, *effects)
    groupings = [node for t, term in enumerate(terms) if t not in clusters for node in term.bar.grouping]
    areas = design.columns_read(*area.nodes) if area.in_sample else [area.name]
    amounts = [name for name in given.values() if isinstance(name, str)]
    required = [*covariates, *design.columns_read(*groupings), *areas, *wanted.lines, *amounts]
    if census.id:
        required.append(census.id)
    required = list(dict.fromkeys(required))

    # The census may lack the clusters within its areas, and the units' precisions.
    optional = design.columns_read(*(node for t in clusters for node in design.terms[t].bar.grouping))
    if meaning_of(model).precision is not None and isinstance(model.specification.weights, str):
        optional.append(model.specification.weights)
    optional = [name for name in dict.fromkeys(optional) if name not in required]

    groups = [*area.nodes, *(node for term in terms for node in term.bar.grouping)]
    labels = [node.name for node in groups if isinstance(node, Name) and node.name not in covariates]
    in_sample = [name for name in required + optional if name in design.frame]
    text = [name for name in in_sample if design.frame[name].dtype.kind not in "iufb"]
    return replace(census.reading, columns=required, labels=labels, text=text, identifier=census.id, optional=optional)


class _Reader:
    """What the census's columns are is settled on its `first` rows."""

    def __init__(self, model: MixedModel, census: Census, wanted: Wanted, first: pd.DataFrame) -> None:
        self.model = model
        self.census = census
        self.wanted = wanted
        self.meaning = meaning_of(model)
        design = model.design
        area = wanted.area
        self.sample = area.of_sample(design) if area.in_sample else None  # each sampled row's area
        self.linker = None if census.id is None else Linker(design, census.id, self.sample, self.meaning, area.name)
        self.precision: str | float | None = None  # of the census's units: a column's name, or one number for all
        self.cell_means = False  # whether the sample's rows may be means of several units
        named = list(wanted.lines)
        if self.meaning.precision is not None:
            self._settle_precision(self.meaning.precision, first)
            named.append(PRECISION)
        if census.weights is not None:
            named.append(MEMBERS)
        unlisted = tuple(
            t
            for t in clusters_within(model, area)
            if not set(design.columns_read(*design.terms[t].bar.grouping)) <= set(first.columns)
        )
        self.compiler = CellCompiler(model, wanted, tuple(named), unlisted)
        self.counts_are_exposure: bool | None = None  # None until the first rows are added
        self.least_offset = np.inf
        self.greatest_offset = -np.inf

    def _settle_precision(self, of_sample: Floats, first: pd.DataFrame) -> None:
        """Weights that are the census's counts, or whole numbers that it lacks, may be the sizes of cells."""
        census = self.census
        name = self.model.specification.weights
        are_counts = isinstance(name, str) and isinstance(census.counts, str) and name == census.counts
        are_listed = isinstance(name, str) and name in first and not are_counts
        are_whole = bool((of_sample == np.rint(of_sample)).all())
        self.cell_means = are_counts or (are_whole and not are_listed)
        if self.cell_means and census.excludes_sample and (are_counts or np.ptp(of_sample) > 0):
            raise InputError(f"With excludes_sample, it is unclear how many units a weighted row holds. {CELL_MEANS}")
        variance_matters = census.finite or not self.wanted.is_plain
        if are_listed:
            self.precision = name
        elif are_counts or not variance_matters:
            self.precision = 1.0
        else:
            self.precision = self.meaning.average_precision(_CENSUS)

    def _columns(self, frame: pd.DataFrame, members: Any, where: str) -> dict[str, Any]:
        """The cells' named rows."""
        columns: dict[str, Any] = {name: read_lines(name, frame, where) for name in self.wanted.lines}
        precision: Any = self.precision
        if isinstance(self.precision, str):
            precision = numbers_of(self.precision, frame, "weights", where)
            if not (precision > 0).all():
                raise InputError(f"The precision {self.precision!r} must be positive, and not missing, in {where}.")
        return columns | {PRECISION: precision, MEMBERS: members}

    def add(self, frame: pd.DataFrame, given: dict[str, Floats]) -> None:
        """A chunk of the census, with its part of `counts` and `weights`."""
        compiler = self.compiler
        data = NewData(self.model.design, frame, _CENSUS)
        areas = self.wanted.area.read(data)
        cells = compiler.cells_of(data, self._columns(frame, given.get("weights"), _CENSUS), compiler.is_wanted(areas))
        cells.counts[:] = given.get("counts", 1.0)
        if self.meaning.exposure is not None:
            self._take_exposure_once(cells, "counts" in given)
        observed: Any = 0.0
        if self.linker is not None:
            observed = self.linker.observed_units(frame, areas, cells, self.census.excludes_sample, self.cell_means)
        compiler.add(areas, cells, observed if self.census.finite else 0.0)

    def _take_exposure_once(self, cells: Cells, has_counts: bool) -> None:
        """Counts that are the exposure itself make each row that many units, of exposure one."""
        if self.counts_are_exposure is None:
            self.counts_are_exposure = has_counts and self._look_like_exposure(cells)
        if self.counts_are_exposure:
            if not self.model.family.is_divisible:
                raise InputError(
                    "counts= is the model's exposure, which the offset applies already. Leave counts= out."
                )
            cells.offset[:] -= np.log(np.where(cells.counts > 0, cells.counts, 1.0))
        self.least_offset = min(self.least_offset, np.nanmin(cells.offset))
        self.greatest_offset = max(self.greatest_offset, np.nanmax(cells.offset))

    def _look_like_exposure(self, cells: Cells) -> bool:
        """Whether the offset is made from the counts' column, or the exposure is equal or proportional to them."""
        design = self.model.design
        counts = cells.counts
        if isinstance(self.census.counts, str) and self.census.counts in design.columns_read(*design.offsets):
            return True
        if counts.min() <= 0:
            return False
        proportional = np.ptp(counts) > 0 and np.ptp(cells.offset - np.log(counts)) < _SAME_LOG_WITHIN
        equal = counts.min() > 1 and np.allclose(cells.offset, np.log(counts))
        return bool(proportional or equal)

    def sample_columns(self) -> dict[str, Floats]:
        """The sampled units' weights and lines: the census's where they are linked, or else their own."""
        design = self.model.design
        census = self.census
        if self.linker is not None and not census.excludes_sample:
            return {name: column for name, column in self.linker.columns.items() if name != PRECISION}
        rows = design.frame.iloc[design.rows]
        required = census.excludes_sample
        columns = {name: read_lines(name, rows, "the sample") for name in self.wanted.lines if required or name in rows}
        if isinstance(census.weights, str) and (required or census.weights in rows):
            members = numbers_of(census.weights, rows, "The census's weights", "the sample")
            columns[MEMBERS] = checked_counts(members, census.weights, "the sample")
        elif census.weights is not None and required:
            raise InputError("With excludes_sample, weights must name a column that the sample has too.")
        return columns

    def add_excluded_sample(self) -> None:
        """The sample's rows complete a census that leaves them out."""
        compiler = self.compiler
        sample = self.sample
        if sample is None:
            raise InputError(f"With excludes_sample, the sample needs the column {compiler.area.name!r} too.")
        is_absent = match_labels(sample.labels, compiler.labels, compiler.area.name) < 0
        if is_absent.all():
            require_listed(sample.labels, compiler.labels, compiler.area.name, _CENSUS)
        absent = sample.take(compiler.is_wanted(sample) & is_absent[sample.codes]).labels
        if absent:
            warn(
                f"The census has no rows for the sampled area(s) {listing(absent)}, so they are taken as fully "
                "observed. To estimate only some areas, give areas=.",
                DataWarning,
            )
        cells = compiler.cells_of_sample(self.sample_columns() | {PRECISION: self.meaning.precision})
        self._add_sampled(compiler.relabelled(sample), cells, self.meaning.units, observed=self.census.finite)
        self._add_left_out()

    def _add_sampled(self, areas: Factor, cells: Cells, units: Floats, observed: bool) -> None:
        cells.counts[:] = units
        if self.meaning.exposure is not None and abs(self.greatest_offset - self.least_offset) < _ROUNDING:
            # The census counts units of one exposure, so the sample's rows are counted in those too.
            cells.counts[:] *= np.exp(cells.offset - self.least_offset)
            cells.offset[:] = self.least_offset
        self.compiler.add(areas, cells, cells.counts.copy() if observed else 0.0)

    def _add_left_out(self) -> None:
        """Rows that the fit dropped are in neither table, but still in the population."""
        design = self.model.design
        compiler = self.compiler
        if design.left_out is None or not len(design.left_out):
            return
        frame = design.frame.iloc[design.left_out]
        where = "the rows that the fit dropped"
        data = NewData(design, frame, where)
        units = self._units_left_out(data, design.left_out)
        weights = self.census.weights
        members = None if weights is None else numbers_of(weights, frame, "weights", where)
        none_checked = np.zeros(len(frame), dtype=bool)
        cells = compiler.cells_of(data, self._columns(frame, members, where), none_checked)
        gaps = np.isnan(cells.fixed_columns)
        if gaps.any():
            warn(f"{gaps.any(axis=0).sum()} of {where} lack a covariate, and get the sample's mean of it.", DataWarning)
            cells.fixed_columns[:] = np.where(gaps, design.X.mean(axis=0)[:, None], cells.fixed_columns)
        if not np.isfinite(cells.values).all():
            raise InputError(
                f"With excludes_sample, {where} are predicted, but some lack a group or an offset. Fill it in."
            )
        self._add_sampled(compiler.relabelled(compiler.area.read(data)), cells, units, observed=False)

    def _units_left_out(self, data: NewData, rows: Ints) -> Floats:
        """Each dropped row's frequency or trials, times its successes and failures if the response has both."""
        design = self.model.design
        weights = self.model.specification.weights
        units = np.ones(len(rows))
        if self.meaning.precision is None and weights is not None:
            units = numbers_given(weights, design.frame, "weights")[rows]
        if getattr(design.response, "values", units).ndim > 1:
            assert design.formula.response is not None
            units = units * numbers(data.evaluator.variable(design.formula.response)).sum(axis=1)
        if np.isnan(units).any():
            raise InputError(
                f"With excludes_sample, {data.where} still belong to the population, but their number of units is "
                "missing. Move them from the sample to the census."
            )
        return units

    def sample_areas(self) -> Factor | None:
        """Each sampled row's area: its own, or else that of its unit in the census. None if it has neither."""
        compiler = self.compiler
        sample = self.sample
        linker = self.linker
        if sample is None:
            warn(
                f"The sample has no column {compiler.area.name!r}, so these areas have no effect of their own. Their "
                "MSEs assume that the covariates and the model's groups explain every difference between them.",
                DataWarning,
            )
            sample = None if linker is None else factor_of(linker.census_areas, compiler.area.name)
        elif not self.census.excludes_sample:
            require_listed(sample.take(compiler.is_wanted(sample)).labels, compiler.labels, compiler.area.name, _CENSUS)
        if linker is not None and sample is not None and not self.census.excludes_sample:
            linker.require_found(compiler.is_wanted(sample) & ((sample.codes >= 0) | (self.wanted.areas is None)))
        return sample


def read_census(model: MixedModel, census: Census, wanted: Wanted) -> Population:
    frames = _frames(model, census, wanted)
    first_frame, first_given = next(frames, (None, {}))
    if first_frame is None or not len(first_frame):
        raise InputError("The census has no rows.")
    reader = _Reader(model, census, wanted, first_frame)
    for frame, given in itertools.chain([(first_frame, first_given)], frames):
        reader.add(frame, given)
    reader.compiler.warn_of_outliers()
    if census.excludes_sample:
        reader.add_excluded_sample()
    sample = reader.sample_areas()
    population = replace(
        reader.compiler.finish(sample),
        finite=census.finite,
        sample_columns=reader.sample_columns(),
        linked=census.finite and (census.excludes_sample or census.id is not None),
    )
    if census.is_path and sample is not None and any(isinstance(label, str) for label in sample.labels):
        population.labels = [
            str(label) if isinstance(label, Code) and not label.name else label for label in population.labels
        ]
    _check_sizes(model, population)
    return with_cluster_size(model, population, census.cluster_size)


def _check_sizes(model: MixedModel, population: Population) -> None:
    labels = np.array(population.labels, dtype=object)
    empty = population.divisors == 0
    if empty.any():
        raise InputError(
            f"The counts add to zero in the area(s) {listing(labels[empty])}. Remove their rows from the census."
        )
    fewest = np.ones(len(labels))
    if meaning_of(model).exposure is None:  # with one, rows of the two tables need not be of one size
        fewest = np.maximum(group_sums(population.sample_areas, model.units, len(labels)), 1)
    short = population.is_shown & (population.counts < fewest * (1 - _ROUNDING))
    if population.finite and not population.linked and short.any():
        warn(
            f"The census has fewer units than the sample, or fewer than one, in {listing(labels[short])}. If its rows "
            "are cells, give counts=; if they are shares, also finite=False; if it leaves the sample out, "
            "excludes_sample=True.",
            DataWarning,
        )


def with_cluster_size(model: MixedModel, population: Population, size: float | None) -> Population:
    """With the size of the clusters that the population does not record: the user's, or the sample's average."""
    if size is not None and not (population.unlisted and population.finite):
        raise InputError("cluster_size is for a finite census that lacks the column of the model's clusters.")
    if not population.unlisted:
        return population
    term = model.design.terms[population.unlisted[0]]
    note = f"The population does not record {term.name!r}, whose effect is integrated out."
    if population.finite and size is None:
        size = float(model.units.sum()) / len(term.factor.labels)
        note += f" Its levels are taken to hold {size:.3g} units, as in the sample; Census(cluster_size=) sets that."
    return replace(population, cluster_size=size or 0.0, notes=(*population.notes, note))
