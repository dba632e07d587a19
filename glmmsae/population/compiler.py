"""Turns frames of units into cells, and sums them by area."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.formula.design import NewData
from glmmsae.formula.syntax import Node, deparse
from glmmsae.formula.values import Factor, missing
from glmmsae.io.labels import area_key, chosen_positions, label_text, match_labels, sorted_positions, warn_of_twins
from glmmsae.mixed.model import MixedModel
from glmmsae.population.area_variable import AreaVariable
from glmmsae.population.cells import MEMBERS, Cells, CellStore
from glmmsae.population.rows import meaning_of
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Bools, Floats, Ints

_FAR_RANGES = 10.0
_TOTALS = ("units", "counts", "noise", "sizes", "exposure")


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
    def __init__(self, model: MixedModel, wanted: Wanted, named: tuple[str, ...], unlisted: tuple[int, ...]) -> None:
        self.design, self.area, self.wanted, self.unlisted = model.design, wanted.area, wanted, unlisted
        self.terms, self.p = self.design.terms if wanted.with_terms else (), self.design.X.shape[1]
        self.has_exposure = meaning_of(model).exposure is not None
        self.store = CellStore(self.p, named)
        self.codes: dict[str, int] = {}
        self.labels: list[Any] = []
        self.keys: list[Any] = []
        self.new_levels: list[dict[str, int]] = [{} for _ in self.terms]
        self.sums = np.zeros((0, self.p + 1 + len(_TOTALS)))

    def variables(self) -> list[Node]:
        groupings = [node for t, term in enumerate(self.terms) if t not in self.unlisted for node in term.bar.grouping]
        effects = [node for term in self.terms for node in term.recipe.terms.variables]
        return [*self.design.recipe.terms.variables, *self.design.offsets, *effects, *groupings]

    def area_codes(self, labels: tuple[Any, ...]) -> Ints:
        codes = [self.codes.setdefault(label_text(label), len(self.codes)) for label in labels]
        for label, code in zip(labels, codes, strict=True):
            if code == len(self.labels):
                self.labels.append(label)
                self.keys.append(area_key(label))
        self.sums = np.pad(self.sums, ((0, len(self.labels) - len(self.sums)), (0, 0)))
        return np.array(codes, dtype=np.int64)

    def is_wanted(self, areas: Factor) -> Bools:
        if self.wanted.areas is None:
            return np.ones(len(areas.codes), dtype=bool)
        return np.append(match_labels(areas.labels, self.wanted.areas, self.area.name) >= 0, False)[areas.codes]

    def _cells(self, parts: list[Floats], columns: dict[str, Any]) -> Cells:
        ones = np.ones((1, parts[0].shape[1]))
        values = np.concatenate([*parts, *(ones * columns[name] for name in self.store.named), ones])
        return Cells.of_rows(values, self.p, self.store.named)

    def cells_of(self, data: NewData, columns: dict[str, Any], checked: Bools | None = None) -> Cells:
        """One unit in each row. The `checked` rows, by default all, must be complete."""
        parts = [data.X(partial(self._areas_of, data, checked)).T, data.offset()[None]]
        for t, (term, new) in enumerate(zip(self.terms, self.new_levels, strict=True)):
            levels = np.full(data.n_rows, float(len(term.factor.labels)))
            if t not in self.unlisted:
                factor, positions = data.groups(term)
                for level in np.flatnonzero(positions < 0):
                    positions[level] = len(term.factor.labels) + new.setdefault(factor.levels[level], len(new))
                levels = np.append(positions, np.nan)[factor.codes]
            parts += [data.Z(term).T, levels[None]]
        cells = self._cells(parts, columns)
        if not np.isfinite(cells.values.sum()):
            gaps = ~np.isfinite(cells.values).all(axis=0) & (True if checked is None else checked)
            if gaps.any():
                self._refuse_gaps(data, gaps)
        return cells

    def _areas_of(self, data: NewData, checked: Bools | None, rows: Bools) -> str:
        return listing(self.area.read(data).take(rows if checked is None else rows & checked).labels)

    def cells_of_sample(self, columns: dict[str, Any]) -> Cells:
        parts = [self.design.X.T, self.design.offset[None]]
        for t, term in enumerate(self.terms):
            levels = term.factor.codes * 0 + len(term.factor.labels) if t in self.unlisted else term.factor.codes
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
            f"{listing(names) or 'A covariate'} is missing or infinite in {data.where}, in {rows.sum():,} "
            "row(s) such as "
            f"{listing(data.evaluator.frame.index[rows][:5])}. Leaving units out would bias their areas: "
            "impute or remove them first."
        )

    def add(self, areas: Factor, cells: Cells, observed: Any = 0.0) -> None:
        """Of each row's units, `observed` count towards the area's size, and are not predicted."""
        codes, values, wanted = self.area_codes(areas.labels), cells.values, self.is_wanted(areas)
        if not wanted.all():
            values[:, ~wanted] = 1.0
            cells.counts[~wanted] = 0.0
            observed = np.where(wanted, observed, 0.0)
        whole = cells.counts * cells.columns.get(MEMBERS, 1.0)
        cells.counts[:] -= observed
        exposure = whole * np.exp(cells.offset) if self.has_exposure else whole
        rows = [
            *(cells.mass * column for column in cells.fixed_columns),
            cells.mass * cells.offset,
            cells.mass,
            cells.counts,
            cells.mass * cells.noise,
            whole,
            exposure,
        ]
        self.sums[codes] += np.array([np.bincount(areas.codes, row, len(codes)) for row in rows]).T
        order = sorted(range(len(codes)), key=lambda index: self.keys[codes[index]])
        local, used = np.argsort(order)[areas.codes], cells.mass > 0
        self.store.add(*((local, codes[order], values) if used.all() else (local[used], codes[order], values[:, used])))

    def warn_of_outliers(self) -> None:
        """A code for a missing value, such as 9999, would otherwise decide its area's estimate."""
        low, high = self.design.X.min(axis=0), self.design.X.max(axis=0)
        lowest, highest = np.minimum(low, self.store.lowest[: self.p]), np.maximum(high, self.store.highest[: self.p])
        reach = _FAR_RANGES * (high - low)
        for j in np.flatnonzero((reach > 0) & ((lowest < low - reach) | (highest > high + reach)))[:1]:
            warn(
                f"{self.design.names[j]} runs from {lowest[j]:.4g} to {highest[j]:.4g} with the census, but from "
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

    def finish(self, sample: Factor | None) -> Population:
        """Sampled rows without an area are kept in one more, which is not shown."""
        chosen = self.wanted.areas and chosen_positions(self.wanted.areas, self.labels, self.area.name)
        codes = np.full(len(self.design.rows), -1)
        if sample is not None:
            codes = np.append(self.area_codes(self.relabelled(sample).labels), -1)[sample.codes]
        warn_of_twins(self.labels, self.area.name, () if sample is None else self.relabelled(sample).labels)
        for term, new in zip(self.terms, self.new_levels, strict=True):
            if term is not self.area.term and new:
                warn_of_twins(new, term.name, term.factor.labels)
        labels, positions = sorted_positions(self.labels)
        shown = None if chosen is None else np.sort(positions[chosen])
        sums = self.sums[np.argsort(positions)]
        if (codes < 0).any():
            shown = np.arange(len(labels)) if shown is None else shown
            labels, sums = [*labels, None], np.pad(sums, ((0, 1), (0, 0)))
        self.store.finish(positions, len(labels))
        totals = dict(zip(_TOTALS, sums[:, self.p + 1 :].T, strict=True))
        hidden = np.zeros(len(labels), dtype=bool) if shown is None else ~np.isin(np.arange(len(labels)), shown)
        totals["sizes"][hidden] = totals["exposure"][hidden] = 1.0
        slots = [
            np.concatenate(
                [np.arange(len(term.factor.labels)), len(term.factor.labels) + sorted_positions(list(new))[1]]
            )
            for term, new in zip(self.terms, self.new_levels, strict=True)
        ]
        return Population(
            **totals,
            labels=labels,
            sample_areas=np.append(positions, len(labels) - 1)[codes],
            divisors=totals["sizes"],
            column_sums=sums[:, : self.p],
            offset_sums=sums[:, self.p],
            store=self.store,
            level_slots=slots,
            unlisted=self.unlisted,
            shown=shown,
        )


def checked_counts(counts: Floats, name: str, where: str) -> Floats:
    if not ((counts >= 0) & (counts < np.inf)).all():
        raise InputError(f"{name} must be zero or more, and not missing, in every row of {where}.")
    return counts
