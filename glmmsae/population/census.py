"""Reads a census, or the sample's own covariates, into cells for each area."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.formula.design import Design, NewData
from glmmsae.formula.syntax import Name, Node, deparse
from glmmsae.formula.values import Factor, missing, numbers_of
from glmmsae.io.chunks import read_chunks
from glmmsae.io.labels import area_key, label_text, match_labels, sorted_positions
from glmmsae.mixed.model import MixedModel
from glmmsae.population.area_variable import AreaVariable, require_listed
from glmmsae.population.cells import CellStore
from glmmsae.population.linking import Linker
from glmmsae.population.sources import Census, SampleCovariates
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, Ints, group_sums

CHUNK_VALUES = 4_000_000
_CENSUS = "the census"
_FAR_RANGES = 10.0


class _Compiler:
    """Turns frames into cells. With `with_terms`, cells also hold each random term's columns and level."""

    def __init__(self, design: Design, area: AreaVariable, with_terms: bool) -> None:
        self.design, self.area = design, area
        self.terms = design.terms if with_terms else ()
        self.store = CellStore(design.X.shape[1])
        self.codes: dict[str, int] = {}
        self.labels: list[Any] = []
        self.keys: list[Any] = []
        self.new_levels: list[dict[str, int]] = [{} for _ in self.terms]
        self.sums = np.zeros((0, design.X.shape[1] + 2))
        self.lowest, self.highest = design.X.min(axis=0), design.X.max(axis=0)

    def variables(self) -> list[Node]:
        random = [node for term in self.terms for node in (*term.bar.effects.variables, *term.bar.grouping)]
        return [*self.design.recipe.terms.variables, *self.design.offsets, *random]

    def area_codes(self, labels: tuple[Any, ...]) -> Ints:
        codes = [self.codes.setdefault(label_text(label), len(self.codes)) for label in labels]
        for label, code in zip(labels, codes, strict=True):
            if code == len(self.labels):
                self.labels.append(label)
                self.keys.append(area_key(label))
        self.sums = np.pad(self.sums, ((0, len(self.labels) - len(self.sums)), (0, 0)))
        return np.array(codes, dtype=np.int64)

    def values(self, data: NewData) -> Floats:
        """Everything but the count, for which the last row is left."""
        parts = [data.X().T, data.offset()[None]]
        for term, new in zip(self.terms, self.new_levels, strict=True):
            factor, positions = data.groups(term)
            for level in np.flatnonzero(positions < 0):
                positions[level] = len(term.factor.labels) + new.setdefault(factor.levels[level], len(new))
            parts += [data.Z(term).T, np.append(positions, np.nan)[factor.codes][None]]
        values = np.concatenate([*parts, np.ones((1, data.n_rows))])
        if not np.isfinite(values.sum()):
            self._refuse_gaps(data, ~np.isfinite(values).all(axis=0))
        return values

    def _refuse_gaps(self, data: NewData, rows: Any) -> None:
        found = {node: data.evaluator.variable(node) for node in self.variables()}
        names = [
            deparse(node)
            for node, value in found.items()
            if missing(value).any() or not (isinstance(value, Factor) or np.isfinite(value.values).all())
        ]
        raise InputError(
            f"{listing(names) or 'A covariate'} is missing or infinite in {data.where}, in {rows.sum():,} "
            "row(s) such as "
            f"{listing(data.evaluator.frame.index[rows][:5])}. Leaving units out would bias their areas: "
            "impute or remove them first."
        )

    def add(self, areas: Factor, values: Floats) -> None:
        codes = self.area_codes(areas.labels)
        order = sorted(range(len(codes)), key=lambda index: self.keys[codes[index]])
        counted = [values[-1] * row for row in values[: self.store.p + 1]] + [values[-1]]
        self.sums[codes] += np.array([np.bincount(areas.codes, row, len(codes)) for row in counted]).T
        local, used = np.argsort(order)[areas.codes], values[-1] > 0
        self.lowest = np.minimum(self.lowest, values[: self.store.p].min(axis=1))
        self.highest = np.maximum(self.highest, values[: self.store.p].max(axis=1))
        self.store.add(*((local, codes[order], values) if used.all() else (local[used], codes[order], values[:, used])))

    def warn_of_outliers(self) -> None:
        """A code for a missing value, such as 9999, would otherwise decide its area's estimate."""
        low, high = self.design.X.min(axis=0), self.design.X.max(axis=0)
        reach = _FAR_RANGES * (high - low)
        for j in np.flatnonzero((reach > 0) & ((self.lowest < low - reach) | (self.highest > high + reach)))[:1]:
            warn(
                f"{self.design.names[j]} runs from {self.lowest[j]:.4g} to {self.highest[j]:.4g} with the "
                "census, but from "
                f"{low[j]:.4g} to {high[j]:.4g} in the sample. Look for codes that stand for missing values.",
                DataWarning,
            )

    def relabelled(self, sample: Factor) -> Factor:
        """The sample's areas under the labels already seen, where they match."""
        positions = match_labels(sample.labels, self.labels, self.area.name)
        return Factor(
            sample.codes,
            tuple(own if at < 0 else self.labels[at] for own, at in zip(sample.labels, positions, strict=True)),
        )

    def sample_values(self) -> Floats:
        design = self.design
        random = [part for term in self.terms for part in (term.Z.T, term.factor.codes[None])]
        return np.concatenate([design.X.T, design.offset[None], *random, np.ones((1, len(design.rows)))])

    def finish(self, sample: Factor, where: str) -> Population:
        labels, positions = sorted_positions(self.labels)
        sample_areas = require_listed(sample.labels, labels, self.area.name, where)[sample.codes]
        self.store.finish(positions, len(labels))
        sums = self.sums[np.argsort(positions)]
        slots = [
            np.concatenate(
                [np.arange(len(term.factor.labels)), len(term.factor.labels) + sorted_positions(list(new))[1]]
            )
            for term, new in zip(self.terms, self.new_levels, strict=True)
        ]
        return Population(
            labels=labels,
            sample_areas=sample_areas,
            units=sums[:, -1],
            divisors=sums[:, -1],
            sizes=None,
            column_sums=sums[:, :-1],
            store=self.store,
            level_slots=slots,
        )


def _chunks(census: Census, compiler: _Compiler) -> Iterator[tuple[pd.DataFrame, Any]]:
    """Frames, each with its part of `counts`."""
    design, named = compiler.design, [name for name in (census.counts, census.id) if isinstance(name, str)]
    size = max(1000, CHUNK_VALUES // (design.X.shape[1] + 2))
    if not census.is_path:
        frame = census.frame
        counts = None if census.counts is None else numbers_of(census.counts, frame, "counts", _CENSUS)
        for low in range(0, len(frame), size):
            yield frame.iloc[low : low + size], None if counts is None else counts[low : low + size]
        return
    columns = list(dict.fromkeys(design.columns_read(*compiler.variables(), *compiler.area.nodes) + named))
    groupings = [part for term in design.terms for part in term.bar.grouping]
    labels = [node.name for node in (*compiler.area.nodes, *groupings) if isinstance(node, Name)]
    covariates = design.columns_read(*design.recipe.terms.variables, *design.offsets)
    labels = [name for name in labels if name not in covariates] + ([census.id] if census.id else [])
    text = [name for name in columns if name in design.frame and design.frame[name].dtype.kind not in "iufb"]
    for frame in read_chunks(census.frame_or_path, columns, labels, text, size):
        yield frame, None if census.counts is None else numbers_of(census.counts, frame, "counts", _CENSUS)


def _checked_counts(counts: Floats, name: str, where: str) -> Floats:
    if not ((counts >= 0) & (counts < np.inf)).all():
        raise InputError(f"{name} must be zero or more, and not missing, in every row of {where}.")
    return counts


def read_census(model: MixedModel, census: Census, area: AreaVariable, with_terms: bool) -> Population:
    design, trials = model.design, model.observed.trials
    compiler, sample = _Compiler(design, area, with_terms), area.of_sample(design)
    linker = None if census.id is None else Linker(design, census.id, sample, trials, area.name)
    for frame, counts in _chunks(census, compiler):
        data = NewData(design, frame, _CENSUS)
        areas, values = area.read(data), compiler.values(data)
        if counts is not None:
            values[-1] = _checked_counts(counts, "counts", _CENSUS)
        if linker is not None:
            observed = linker.observed_units(frame, areas, values[-1], census.excludes_sample)
            values[-1] -= observed * census.finite
        compiler.add(areas, values)
    if not compiler.labels:
        raise InputError("The census has no rows.")
    compiler.warn_of_outliers()
    if census.excludes_sample:
        _add_excluded_sample(compiler, sample, trials * (not census.finite))
    elif linker is not None:
        require_listed(sample.labels, compiler.labels, area.name, _CENSUS)
        linker.require_all_found()
    population = compiler.finish(sample, _CENSUS)
    if (
        census.is_path
        and not isinstance(sample.labels[0], str)
        and all(re.fullmatch(r"0|-?[1-9]\d*", str(label)) for label in population.labels)
    ):
        population.labels = [int(label) for label in population.labels]  # a streamed CSV gives codes as text
    sampled = np.bincount(population.sample_areas, trials, len(population.labels))
    population.finite, population.linked = (
        census.finite,
        census.finite and (census.excludes_sample or linker is not None),
    )
    population.sizes = population.divisors = population.units + sampled * population.linked
    labels = np.array(population.labels, dtype=object)
    if (empty := population.sizes == 0).any():
        raise InputError(
            f"The counts add to zero in the area(s) {listing(labels[empty])}. Remove their rows from the census."
        )
    if census.finite and (short := population.sizes < np.maximum(sampled, 1) * (1 - 1e-9)).any():
        warn(
            f"The census has fewer units than the sample, or fewer than one, in {listing(labels[short])}. "
            "If its rows are "
            "cells, give counts=; if they are shares, also finite=False; "
            "if it leaves the sample out, excludes_sample=True.",
            DataWarning,
        )
    return population


def _add_excluded_sample(compiler: _Compiler, sample: Factor, counts: Floats) -> None:
    positions = match_labels(sample.labels, compiler.labels, compiler.area.name)
    if (positions < 0).all():
        require_listed(sample.labels, compiler.labels, compiler.area.name, _CENSUS)
    if (positions < 0).any():
        absent = listing(label for label, position in zip(sample.labels, positions, strict=True) if position < 0)
        warn(
            f"The census has no rows for the sampled area(s) {absent}, so they are taken as fully observed.",
            DataWarning,
        )
    values = compiler.sample_values()
    values[-1] = counts
    compiler.add(compiler.relabelled(sample), values)


def read_sample_covariates(
    model: MixedModel, source: SampleCovariates, area: AreaVariable, with_terms: bool
) -> Population:
    design, given = model.design, source.weights
    compiler, sample = _Compiler(design, area, with_terms), area.of_sample(design)
    parts = [(sample, compiler.sample_values(), model.observed.trials)]
    if given is not None:
        parts[0][1][-1] = _checked_counts(
            numbers_of(given, design.frame, "weights")[design.rows], "weights", "the sample"
        )
    compiler.area_codes(sample.labels)
    if source.extra is not None and len(source.extra):
        data = NewData(design, source.extra, "the extra rows")
        parts.append((compiler.relabelled(area.read(data)), compiler.values(data), np.ones(data.n_rows)))
        if given is not None:
            parts[1][1][-1] = _checked_counts(
                numbers_of(given, source.extra, "weights", data.where), "weights", data.where
            )
    for areas, values, trials in parts:
        values[-1] *= np.maximum(trials, 1e-9)  # a row without trials still describes an area that has no other
        compiler.add(areas, values)
    population = compiler.finish(sample, "the sample")
    if (empty := population.units == 0).any():
        raise InputError(
            f"The weights add to zero in the area(s) {listing(np.array(population.labels, dtype=object)[empty])}."
        )
    rows = np.concatenate(
        [match_labels(areas.labels, population.labels, area.name)[areas.codes] for areas, _, _ in parts]
    )
    values, trials = np.concatenate([part[1] for part in parts], axis=1), np.concatenate([part[2] for part in parts])
    population.shift_variance = _shift_variance(model, rows, values, trials, len(population.labels))
    return population


def _shift_variance(model: MixedModel, areas: Ints, values: Floats, trials: Floats, n_areas: int) -> Floats:
    """The error of taking these rows' covariates for their area's, on the scale of the linear predictor.

    It is the variance within the area times the sum of squared shares. Small areas borrow the pooled variance.
    """
    p, family = model.inputs.X.shape[1], model.family
    eta = model.solution.beta @ values[:p] + values[p]

    def by_area(rows: Floats) -> Floats:
        return group_sums(areas, rows, n_areas)

    shares = values[-1] / by_area(values[-1])[areas]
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
