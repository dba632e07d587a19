"""The sample sorted by area, and the samples that a bootstrap draws in its place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.engines.parameters import Parameters
from glmmsae.errors import InputError
from glmmsae.mixed.model import MixedModel
from glmmsae.population.cells import MEMBERS
from glmmsae.population.rows import meaning_of
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, Ints, block_starts, block_sums, floats, sort_order

_WHOLE_WITHIN = 1e-6  # trials that were computed may be off a whole number by rounding


@dataclass(frozen=True)
class Truth:
    """What is needed to compute the true area values of simulated samples."""

    parameters: Parameters  # that each sample was drawn from
    effects: list[Floats]  # each term's (replicates, levels, width)
    shift: Floats  # (replicates, areas): added to the population's linear predictor, for the error of its covariates
    uniforms: Floats  # (replicates, areas): for the variation among unobserved units
    keys: Ints  # (replicates,): seeds for indicators that are simulated
    covariates: Any = None  # the true distribution of normal covariates

    @property
    def area_effects(self) -> Floats:
        """Where the only term is the areas' intercept: its effects with the shift, (replicates, areas)."""
        (intercepts,) = self.effects
        return intercepts.squeeze(axis=-1) + self.shift


@dataclass(frozen=True)
class UnitSample:
    """A batch of samples, with the rows of a `SortedSample`."""

    y: Floats  # (replicates, rows): on the model's scale
    original: Floats  # the same on the response's own scale
    columns: Floats  # X, transposed: (replicates or 1, p, rows)
    auxiliary: Floats | None = None  # (replicates or 1, areas, q): normal covariates' given means
    truth: Truth | None = None  # for simulated samples


class _Rows(NamedTuple):
    """The sorted rows."""

    order: Ints  # each one's place among the fit's rows
    y: Floats  # on the model's scale
    original: Floats  # on the response's own
    weights: Floats  # in the likelihood
    trials: Floats  # the units that each holds


class SortedSample:
    """Rows with a frequency are repeated, since each of their units is drawn by itself. With `one_by_one`, so are
    binomial trials. `sample_areas` and `columns` are in the order of the fit's rows."""

    def __init__(
        self,
        model: MixedModel,
        sample_areas: Ints,
        n_areas: int,
        columns: Mapping[str, Floats],
        one_by_one: bool = False,
    ) -> None:
        meaning = meaning_of(model)
        has_trials = model.family.has_trials
        order = sort_order(sample_areas, n_areas)
        rows = _Rows(
            order=order,
            y=model.response.y[order],
            original=model.observed.y[order],
            weights=model.observed.weights[order],
            trials=meaning.units[order],
        )
        if (rows.trials != 1).any() and (one_by_one or not has_trials):
            rows = _single_units(rows, has_trials)
        order = rows.order

        # For each row.
        self.order = order
        self.areas = sample_areas[order]
        self.weights = rows.weights
        self.trials = rows.trials
        self.offset = model.inputs.offset[order]
        self.columns = {name: column[order] for name, column in columns.items()}  # poverty lines, census weights
        self.mass = self.trials * self.columns.get(MEMBERS, 1.0)  # what it counts for in its area
        self.exposure = None if meaning.exposure is None else meaning.exposure[order]
        self.survey_weights = None if model.weighted is None else model.weighted.weighting.relative[order]
        fixed_columns = floats(np.take(model.inputs.X.T, order, axis=1))
        self.mean = LinearPredictor(X=fixed_columns.T, offset=self.offset)
        self.sample = UnitSample(y=rows.y[None], original=rows.original[None], columns=fixed_columns[None])

        # For each area.
        self.starts = block_starts(self.areas, n_areas)
        self.is_sampled = np.diff(self.starts) > 0
        self.units = block_sums(self.trials, self.starts)

    @property
    def n_areas(self) -> int:
        return len(self.starts) - 1

    def totals(self, values: Floats) -> Floats:
        """Each area's sum over its sampled units. The last axis holds the rows."""
        return block_sums(values * self.mass, self.starts)


def _single_units(rows: _Rows, has_trials: bool) -> _Rows:
    """A row for each unit. Of a row's trials, the first are its successes."""
    copies = _whole_units(rows.trials)
    if has_trials:
        ranks = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
        successes = np.repeat(np.rint(rows.y * copies), copies)
        y = (ranks < successes).astype(np.float64)
    else:
        y = np.repeat(rows.y, copies)
    return _Rows(order=np.repeat(rows.order, copies), y=y, original=y, weights=np.ones(len(y)), trials=np.ones(len(y)))


def _whole_units(units: Floats) -> Ints:
    if np.abs(units - np.rint(units)).max() > _WHOLE_WITHIN or units.sum() > limits.EXPANDED_UNITS:
        raise InputError(
            "Here each sampled unit is simulated by itself, so the rows' trials or frequencies must be whole numbers, "
            f"up to a limit of {limits.EXPANDED_UNITS:,} in all. For a binomial model, use Census with counts=."
        )
    return np.rint(units).astype(np.int64)
