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
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.read_ahead import read_ahead
from glmmsae.survey.direct import read_lines

CHUNK_VALUES = 4_000_000
_CENSUS = "the census"


def _frames(model: MixedModel, census: Census, wanted: Wanted) -> Iterator[tuple[pd.DataFrame, dict[str, Floats]]]:
    """Each with its part of `counts` and `weights`."""
    design = model.design
    given = {name: value for name in ("counts", "weights") if (value := getattr(census, name)) is not None}
    size = max(1000, CHUNK_VALUES // (design.X.shape[1] + 2))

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
    frame = as_frame(frame, "The census", [*(options.columns or ()), *options.optional]) if is_lazy(frame) else frame
    whole = read(frame)
    for low in range(0, len(frame), size):
        yield frame.iloc[low : low + size], {name: part[low : low + size] for name, part in whole.items()}


def _columns_of(model: MixedModel, census: Census, wanted: Wanted, given: dict[str, Any]) -> Options:
    """What is read of the census, and as what."""
    design, area = model.design, wanted.area
    terms = design.terms if wanted.with_terms else ()
    effects = [node for term in terms for node in term.recipe.terms.variables]
    covariates = design.columns_read(*design.recipe.terms.variables, *design.offsets, *effects)
    clusters = clusters_within(model, area)
    groupings = [node for t, term in enumerate(terms) if t not in clusters for node in term.bar.grouping]
    optional = design.columns_read(*(node for t in clusters for node in design.terms[t].bar.grouping))
    areas = design.columns_read(*area.nodes) if area.in_sample else [area.name]
    columns = [
        *covariates,
        *design.columns_read(*groupings),
        *areas,
        *wanted.lines,
        *(name for name in given.values() if isinstance(name, str)),
    ]
    names = [
        node.name
        for node in (*area.nodes, *(node for term in terms for node in term.bar.grouping))
        if isinstance(node, Name)
    ]
    labels = [name for name in names if name not in covariates]
    if meaning_of(model).precision is not None and isinstance(model.specification.weights, str):
        optional.append(model.specification.weights)
    columns = list(dict.fromkeys(columns + ([census.id] if census.id else [])))
    optional = [name for name in dict.fromkeys(optional) if name not in columns]
    text = [name for name in columns + optional if name in design.frame and design.frame[name].dtype.kind not in "iufb"]
    return replace(census.reading, columns=columns, labels=labels, text=text, identifier=census.id, optional=optional)


class _Reader:
    """What the census's columns are is settled on its first rows."""

    def __init__(self, model: MixedModel, census: Census, wanted: Wanted, first: pd.DataFrame) -> None:
        self.model, self.census, self.wanted, self.meaning = model, census, wanted, meaning_of(model)
        design, area, own = model.design, wanted.area, model.specification.weights
        self.sample = area.of_sample(design) if area.in_sample else None
        self.linker = None if census.id is None else Linker(design, census.id, self.sample, self.meaning, area.name)
        unlisted = tuple(
            t
            for t in clusters_within(model, area)
            if not set(design.columns_read(*design.terms[t].bar.grouping)) <= set(first.columns)
        )
        self.precision: Any = None
        self.cell_means = False
        if (precision := self.meaning.precision) is not None:
            counted = isinstance(own, str) and isinstance(census.counts, str) and own == census.counts
            known = isinstance(own, str) and own in first and not counted
            self.cell_means = counted or (not known and bool((precision == np.rint(precision)).all()))
            if self.cell_means and census.excludes_sample and (counted or np.ptp(precision) > 0):
                raise InputError(
                    f"With excludes_sample, it is unclear how many units a weighted row holds. {CELL_MEANS}"
                )
            matters = census.finite or not wanted.is_plain
            self.precision = (
                own if known else 1.0 if counted or not matters else self.meaning.average_precision(_CENSUS)
            )
        named = (*wanted.lines, *[PRECISION] * (precision is not None), *[MEMBERS] * (census.weights is not None))
        self.compiler = CellCompiler(model, wanted, named, unlisted)
        self.counts_are_exposure: bool | None = None
        self.offsets = np.array([np.inf, -np.inf])  # the least and the greatest

    def _columns(self, frame: pd.DataFrame, members: Any, where: str) -> dict[str, Any]:
        columns: dict[str, Any] = {name: read_lines(name, frame, where) for name in self.wanted.lines}
        precision = self.precision
        if isinstance(precision, str) and not ((precision := numbers_of(precision, frame, "weights", where)) > 0).all():
            raise InputError(f"The precision {self.precision!r} must be positive, and not missing, in {where}.")
        return columns | {PRECISION: precision, MEMBERS: members}

    def add(self, frame: pd.DataFrame, given: dict[str, Floats]) -> None:
        data, compiler = NewData(self.model.design, frame, _CENSUS), self.compiler
        areas = self.wanted.area.read(data)
        cells = compiler.cells_of(data, self._columns(frame, given.get("weights"), _CENSUS), compiler.is_wanted(areas))
        cells.counts[:] = given.get("counts", 1.0)
        if self.meaning.exposure is not None:
            self._take_exposure_once(cells, "counts" in given)
        observed: Any = 0.0
        if self.linker is not None:
            observed = self.linker.observed_units(frame, areas, cells, self.census.excludes_sample, self.cell_means)
        compiler.add(areas, cells, observed * self.census.finite)

    def _take_exposure_once(self, cells: Cells, has_counts: bool) -> None:
        """Counts that are the exposure itself make each row that many units, of exposure one."""
        offset, counts, design = cells.offset, cells.counts, self.model.design
        if self.counts_are_exposure is None:
            named = isinstance(self.census.counts, str) and self.census.counts in design.columns_read(*design.offsets)
            proportional = counts.min() > 0 and np.ptp(counts) > 0 and np.ptp(offset - np.log(counts)) < 1e-6
            equal = counts.min() > 1 and np.allclose(offset, np.log(counts))
            self.counts_are_exposure = has_counts and bool(named or proportional or equal)
        if self.counts_are_exposure and not self.model.family.is_divisible:
            raise InputError("counts= is the model's exposure, which the offset applies already. Leave counts= out.")
        if self.counts_are_exposure:
            offset -= np.log(np.where(counts > 0, counts, 1.0))
        self.offsets = np.array([min(self.offsets[0], np.nanmin(offset)), max(self.offsets[1], np.nanmax(offset))])

    def sample_columns(self) -> dict[str, Floats]:
        """The sampled units' weights and lines: the census's where they are linked, or else their own."""
        design, census = self.model.design, self.census
        if self.linker is not None and not census.excludes_sample:
            return {name: column for name, column in self.linker.columns.items() if name != PRECISION}
        rows, required = design.frame.iloc[design.rows], census.excludes_sample
        columns = {name: read_lines(name, rows, "the sample") for name in self.wanted.lines if required or name in rows}
        if census.weights is not None and isinstance(census.weights, str) and (required or census.weights in rows):
            members = numbers_of(census.weights, rows, "The census's weights", "the sample")
            columns[MEMBERS] = checked_counts(members, census.weights, "the sample")
        elif census.weights is not None and required:
            raise InputError("With excludes_sample, weights must name a column that the sample has too.")
        return columns

    def add_excluded_sample(self) -> None:
        compiler, sample, meaning = self.compiler, self.sample, self.meaning
        if sample is None:
            raise InputError(f"With excludes_sample, the sample needs the column {compiler.area.name!r} too.")
        positions = match_labels(sample.labels, compiler.labels, compiler.area.name)
        if (positions < 0).all():
            require_listed(sample.labels, compiler.labels, compiler.area.name, _CENSUS)
        if absent := sample.take(compiler.is_wanted(sample) & (positions < 0)[sample.codes]).labels:
            warn(
                f"The census has no rows for the sampled area(s) {listing(absent)}, so they are taken as fully "
                "observed. "
                "To estimate only some areas, give areas=.",
                DataWarning,
            )
        cells = compiler.cells_of_sample(self.sample_columns() | {PRECISION: meaning.precision})
        self._add_sampled(compiler.relabelled(sample), cells, meaning.units, self.census.finite)
        self._add_left_out()

    def _add_sampled(self, areas: Factor, cells: Cells, units: Floats, observed: bool) -> None:
        cells.counts[:] = units
        if self.meaning.exposure is not None and np.ptp(self.offsets) < 1e-9:
            # The census counts units of one exposure, so the sample's rows are counted in those too.
            cells.counts[:] *= np.exp(cells.offset - self.offsets[0])
            cells.offset[:] = self.offsets[0]
        self.compiler.add(areas, cells, cells.counts * observed)

    def _add_left_out(self) -> None:
        """Rows that the fit dropped are in neither table, but still in the population."""
        design, compiler, census = self.model.design, self.compiler, self.census
        if design.left_out is None or not len(design.left_out):
            return
        frame, where = design.frame.iloc[design.left_out], "the rows that the fit dropped"
        data, own = NewData(design, frame, where), self.model.specification.weights
        units = np.ones(len(frame))
        if self.meaning.precision is None and own is not None:
            units = numbers_given(own, design.frame, "weights")[design.left_out]
        if getattr(design.response, "values", units).ndim > 1:
            assert design.formula.response is not None
            units = units * numbers(data.evaluator.variable(design.formula.response)).sum(axis=1)
        if np.isnan(units).any():
            raise InputError(
                f"With excludes_sample, {where} still belong to the population, but their number of units is missing. "
                "Move them from the sample to the census."
            )
        members = None if census.weights is None else numbers_of(census.weights, frame, "weights", where)
        cells = compiler.cells_of(data, self._columns(frame, members, where), np.zeros(len(frame), dtype=bool))
        if (gaps := np.isnan(cells.fixed_columns)).any():
            warn(f"{gaps.any(axis=0).sum()} of {where} lack a covariate, and get the sample's mean of it.", DataWarning)
            cells.fixed_columns[:] = np.where(gaps, design.X.mean(axis=0)[:, None], cells.fixed_columns)
        if not np.isfinite(cells.values).all():
            raise InputError(
                f"With excludes_sample, {where} are predicted, but some lack a group or an offset. Fill it in."
            )
        self._add_sampled(compiler.relabelled(compiler.area.read(data)), cells, units, False)

    def sample_areas(self) -> Factor | None:
        compiler, sample, linker = self.compiler, self.sample, self.linker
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
    if (first := next(frames, None)) is None or not len(first[0]):
        raise InputError("The census has no rows.")
    reader = _Reader(model, census, wanted, first[0])
    for frame, given in itertools.chain([first], frames):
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
    labels, shown = np.array(population.labels, dtype=object), np.ones(len(population.labels), dtype=bool)
    if population.shown is not None:
        shown = np.isin(np.arange(len(labels)), population.shown)
    if (empty := population.divisors == 0).any():
        raise InputError(
            f"The counts add to zero in the area(s) {listing(labels[empty])}. Remove their rows from the census."
        )
    sampled: Any = np.bincount(population.sample_areas, model.units, len(labels))
    if meaning_of(model).exposure is not None:
        sampled = np.zeros(len(labels))  # rows of the two tables need not be of one size
    short = shown & (population.counts < np.maximum(sampled, 1) * (1 - 1e-9))
    if population.finite and not population.linked and short.any():
        warn(
            f"The census has fewer units than the sample, or fewer than one, in {listing(labels[short])}. If its rows "
            "are cells, give counts=; if they are shares, also finite=False; if it leaves the sample out, "
            "excludes_sample=True.",
            DataWarning,
        )


def with_cluster_size(model: MixedModel, population: Population, size: float | None) -> Population:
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
