"""Turns frames of units into cells, and sums them by area."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glmmsae.errors import FEW_NAMED, DataWarning, InputError, listing, warn
from glmmsae.formula.design import NewData
from glmmsae.formula.syntax import Node, deparse
from glmmsae.formula.values import Factor, missing
from glmmsae.io.labels import area_key, chosen_positions, label_text, match_labels, sorted_positions, warn_of_twins
from glmmsae.mixed.model import MixedModel
from glmmsae.population.area_variable import AreaVariable
from glmmsae.population.cells import MEMBERS, Cells, CellStore
from glmmsae.population.rows import meaning_of
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Bools, Floats, Ints, group_sums

_FAR_RANGES = 10.0  # of the sample's range: a census value so far outside it is hardly a real one
_TOTALS = ("units", "counts", "noise", "sizes", "exposure", "offset_sums")  # fields of `Population`


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What the predictor needs of a population."""

    area: AreaVariable
    with_terms: bool  # each random term's columns and level
    is_plain: bool  # only means of the untransformed response are wanted
    has_rates: bool  # some indicator is a rate
    only_rates: bool  # all are
    lines: list[str]  # the columns that hold poverty lines
    areas: list[Any] | None  # the labels of those to estimate, or None for all


class CellCompiler:
    """Areas and new levels get codes as they are met, and `finish` sorts them.

    `named` are the cells' named rows, and `unlisted` the terms whose levels the population does not record.
    """

    def __init__(self, model: MixedModel, wanted: Wanted, named: tuple[str, ...], unlisted: tuple[int, ...]) -> None:
        self.design = model.design
        self.wanted = wanted
        self.area = wanted.area
        self.unlisted = unlisted
        self.terms = self.design.terms if wanted.with_terms else ()
        self.p = model.inputs.mean.size
        self.has_exposure = meaning_of(model).exposure is not None
        self.store = CellStore(self.p, named)
        self.new_levels: list[dict[str, int]] = [{} for _ in self.terms]  # for each term: those that the sample lacks
        self.codes: dict[str, int] = {}  # of the areas, by their labels' text
        # For each code.
        self.labels: list[Any] = []
        self.keys: list[Any] = []  # for sorting
        self.column_sums = np.zeros((0, self.p))
        self.totals = {name: np.zeros(0) for name in _TOTALS}

    def variables(self) -> list[Node]:
        """All that the cells are made from."""
        groupings = [node for t, term in enumerate(self.terms) if t not in self.unlisted for node in term.bar.grouping]
        effects = [node for term in self.terms for node in term.recipe.terms.variables]
        return [*self.design.recipe.terms.variables, *self.design.offsets, *effects, *groupings]

    def area_codes(self, labels: tuple[Any, ...]) -> Ints:
        """A label that is met for the first time gets the next code."""
        codes = [self.codes.setdefault(label_text(label), len(self.codes)) for label in labels]
        for label, code in zip(labels, codes, strict=True):
            if code == len(self.labels):
                self.labels.append(label)
                self.keys.append(area_key(label))
        self._make_room(len(self.labels))
        return np.array(codes, dtype=np.int64)

    def _make_room(self, n_areas: int) -> None:
        """For the sums of this many areas."""
        added = n_areas - len(self.column_sums)
        if added:
            self.column_sums = np.vstack([self.column_sums, np.zeros((added, self.p))])
            self.totals = {name: np.append(sums, np.zeros(added)) for name, sums in self.totals.items()}

    def is_wanted(self, areas: Factor) -> Bools:
        """For each row. Among chosen areas, a row without an area is not."""
        if self.wanted.areas is None:
            return np.ones(len(areas.codes), dtype=bool)
        is_chosen = match_labels(areas.labels, self.wanted.areas, self.area.name) >= 0
        return _by_code(is_chosen, areas.codes, if_missing=False)

    def _cells(self, parts: list[Floats], columns: dict[str, Any]) -> Cells:
        """`parts` are the rows before the named ones. Each cell gets a count of one."""
        ones = np.ones((1, parts[0].shape[1]))
        named = [ones * columns[name] for name in self.store.named]
        return Cells.of_rows(np.concatenate([*parts, *named, ones]), self.p, self.store.named)

    def cells_of(self, data: NewData, columns: dict[str, Any], checked: Bools | None = None) -> Cells:
        """One unit in each row. The `checked` rows, by default all, must be complete."""
        parts = [data.X(partial(self._areas_of, data, checked)).T, data.offset()[None]]
        for t, term in enumerate(self.terms):
            levels = self._levels(data, t)
            parts += [data.Z(term).T, levels[None]]
        cells = self._cells(parts, columns)
        if not np.isfinite(cells.values.sum()):
            gaps = ~np.isfinite(cells.values).all(axis=0)
            if checked is not None:
                gaps &= checked
            if gaps.any():
                self._refuse_gaps(data, gaps)
        return cells

    def _levels(self, data: NewData, t: int) -> Floats:
        """Each row's level in a term, or NaN. New levels follow the sampled ones, and so does an unlisted one."""
        term = self.terms[t]
        n_sampled = len(term.factor.labels)
        if t in self.unlisted:
            return np.full(data.n_rows, float(n_sampled))
        factor, positions = data.groups(term)
        new = self.new_levels[t]
        for level in np.flatnonzero(positions < 0):
            positions[level] = n_sampled + new.setdefault(factor.levels[level], len(new))
        return _by_code(positions, factor.codes, if_missing=np.nan)

    def _areas_of(self, data: NewData, checked: Bools | None, rows: Bools) -> str:
        return listing(self.area.read(data).take(rows if checked is None else rows & checked).labels)

    def cells_of_sample(self, columns: dict[str, Any]) -> Cells:
        parts = [self.design.X.T, self.design.offset[None]]
        for t, term in enumerate(self.terms):
            levels = term.factor.codes
            if t in self.unlisted:
                levels = np.full(len(levels), len(term.factor.labels))
            parts += [term.Z.T, levels[None]]
        return self._cells(parts, columns)

    def _refuse_gaps(self, data: NewData, rows: Any) -> None:
        found = {node: data.evaluator.variable(node) for node in self.variables()}
        names = [
            deparse(node)
            for node, value in found.items()
            if missing(value).any() or not (isinstance(value, Factor) or np.isfinite(value.values).all())
        ]
        raise InputError(
            f"{listing(names) or 'A covariate'} is missing or infinite in {data.where}, in {rows.sum():,} row(s) such "
            f"as {listing(data.evaluator.frame.index[rows][:FEW_NAMED])}. Leaving units out would bias their areas: "
            "impute or remove them first."
        )

    def add(self, areas: Factor, cells: Cells, observed: Any = 0.0) -> None:
        """Of each row's units, `observed` count towards the area's size, and are not predicted."""
        codes = self.area_codes(areas.labels)
        wanted = self.is_wanted(areas)
        if not wanted.all():
            cells.values[:, ~wanted] = 1.0  # they were not checked for gaps
            cells.counts[~wanted] = 0.0
            observed = np.where(wanted, observed, 0.0)
        sizes = cells.counts * cells.columns.get(MEMBERS, 1.0)
        cells.counts[:] -= observed
        of_rows = {
            "units": cells.mass,
            "counts": cells.counts,
            "noise": cells.mass * cells.noise,
            "sizes": sizes,
            "exposure": sizes * np.exp(cells.offset) if self.has_exposure else sizes,
            "offset_sums": cells.mass * cells.offset,
        }
        for name, values in of_rows.items():
            self.totals[name][codes] += group_sums(areas.codes, values, len(codes))
        for j, column in enumerate(cells.fixed_columns):
            self.column_sums[codes, j] += group_sums(areas.codes, cells.mass * column, len(codes))
        self._store(areas, codes, cells)

    def _store(self, areas: Factor, codes: Ints, cells: Cells) -> None:
        """The cells that have units to predict, with their areas numbered in the final order."""
        order = sorted(range(len(codes)), key=lambda index: self.keys[codes[index]])
        local = np.argsort(order)[areas.codes]
        values = cells.values
        has_units = cells.mass > 0
        if not has_units.all():
            local = local[has_units]
            values = values[:, has_units]
        self.store.add(local, codes[order], values)

    def warn_of_outliers(self) -> None:
        """A code for a missing value, such as 9999, would otherwise decide its area's estimate."""
        low = self.design.X.min(axis=0)
        high = self.design.X.max(axis=0)
        lowest = np.minimum(low, self.store.lowest[: self.p])
        highest = np.maximum(high, self.store.highest[: self.p])
        reach = _FAR_RANGES * (high - low)
        is_far = (reach > 0) & ((lowest < low - reach) | (highest > high + reach))
        if is_far.any():
            j = int(is_far.argmax())
            warn(
                f"{self.design.names[j]} runs from {lowest[j]:.4g} to {highest[j]:.4g} with the census, but from "
                f"{low[j]:.4g} to {high[j]:.4g} in the sample. Look for codes that stand for missing values.",
                DataWarning,
            )

    def relabelled(self, sample: Factor) -> Factor:
        """The sample's areas under the labels already seen, where they match."""
        positions = match_labels(sample.labels, self.labels, self.area.name)
        labels = (own if at < 0 else self.labels[at] for own, at in zip(sample.labels, positions, strict=True))
        return Factor(sample.codes, tuple(labels))

    def finish(self, sample: Factor | None) -> Population:
        """Sampled rows without an area are kept in one more, which is not shown."""
        chosen = self.wanted.areas and chosen_positions(self.wanted.areas, self.labels, self.area.name)
        sample_codes = np.full(len(self.design.rows), -1)
        if sample is not None:
            sample_codes = _by_code(self.area_codes(self.relabelled(sample).labels), sample.codes, if_missing=-1)
        self._warn_of_twins(sample)
        labels, positions = sorted_positions(self.labels)
        order = np.argsort(positions)
        n_listed = len(labels)
        shown = None if chosen is None else np.sort(positions[chosen])
        if (sample_codes < 0).any():
            if shown is None:
                shown = np.arange(n_listed)
            labels = [*labels, None]
            order = np.append(order, n_listed)
            self._make_room(len(labels))
        self.store.finish(positions, len(labels))
        totals: dict[str, Any] = {name: sums[order] for name, sums in self.totals.items()}
        if shown is not None:
            # The other areas have no units here, and these are divided by.
            hidden = ~np.isin(np.arange(len(labels)), shown)
            totals["sizes"][hidden] = 1.0
            totals["exposure"][hidden] = 1.0
        return Population(
            **totals,
            labels=labels,
            sample_areas=_by_code(positions, sample_codes, if_missing=n_listed),
            divisors=totals["sizes"],
            column_sums=self.column_sums[order],
            store=self.store,
            level_slots=[self._level_slots(t) for t in range(len(self.terms))],
            unlisted=self.unlisted,
            shown=shown,
        )

    def _warn_of_twins(self, sample: Factor | None) -> None:
        """Of labels that look like two spellings of one area or level."""
        warn_of_twins(self.labels, self.area.name, () if sample is None else self.relabelled(sample).labels)
        for term, new in zip(self.terms, self.new_levels, strict=True):
            if term is not self.area.term and new:
                warn_of_twins(new, term.name, term.factor.labels)

    def _level_slots(self, t: int) -> Ints:
        """New levels take their places by label, so that draws do not depend on the order of the rows."""
        n_sampled = len(self.terms[t].factor.labels)
        _, new_positions = sorted_positions(list(self.new_levels[t]))
        return np.concatenate([np.arange(n_sampled), n_sampled + new_positions])


def _by_code(values: Any, codes: Ints, if_missing: Any) -> Any:
    """values[codes], where the code of a missing value is -1."""
    return np.append(values, if_missing)[codes]


def checked_counts(counts: Floats, name: str, where: str) -> Floats:
    if not ((counts >= 0) & (counts < np.inf)).all():
        raise InputError(f"{name} must be zero or more, and not missing, in every row of {where}.")
    return counts
