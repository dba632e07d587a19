"""The sample sorted by area, and the samples that a bootstrap draws in its place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.engines.parameters import Parameters
from glmmsae.errors import InputError
from glmmsae.mixed.model import MixedModel
from glmmsae.population.cells import MEMBERS
from glmmsae.population.rows import meaning_of
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, Ints, block_starts, block_sums, floats, sort_order


@dataclass(frozen=True)
class Truth:
    """What is needed to compute the true area values of simulated samples."""

    parameters: Parameters  # that each sample was drawn from
    effects: list[Floats]  # each term's (replicates, levels, width)
    shift: Floats  # added to the population's linear predictor: the error of the sample's covariates
    uniforms: Floats  # for the variation among unobserved units
    keys: Ints  # seeds for indicators that are simulated
    covariates: Any = None


@dataclass(frozen=True)
class UnitSample:
    y: Floats  # on the model's scale
    original: Floats  # on the response's own scale
    columns: Floats  # (replicates or 1, p, rows)
    auxiliary: Floats | None = None  # a second survey's covariate means
    truth: Truth | None = None


class SortedSample:
    """Rows with a frequency are repeated, since each of their units is drawn by itself. With `one_by_one`, so are
    binomial trials."""

    def __init__(
        self,
        model: MixedModel,
        sample_areas: Ints,
        n_areas: int,
        columns: Mapping[str, Floats],
        one_by_one: bool = False,
    ) -> None:
        meaning, binary = meaning_of(model), model.family.has_trials
        order, units = sort_order(sample_areas, n_areas), meaning.units
        y, original, weights = model.response.y[order], model.observed.y[order], model.observed.weights[order]
        if (units != 1).any() and (one_by_one or not binary):
            copies = _whole_units(units[order])
            ranks = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
            y = original = 1.0 * (ranks < np.repeat(np.rint(y * copies), copies)) if binary else np.repeat(y, copies)
            order, units, weights = np.repeat(order, copies), np.ones(len(units)), np.ones(len(y))
        self.order, self.areas, self.weights, self.trials = order, sample_areas[order], weights, units[order]
        self.starts, self.offset = block_starts(self.areas, n_areas), model.inputs.offset[order]
        self.columns = {name: column[order] for name, column in columns.items()}
        self.mass = self.trials * self.columns.get(MEMBERS, 1.0)
        self.units = block_sums(self.trials, self.starts)
        self.exposure = None if meaning.exposure is None else meaning.exposure[order]
        self.survey_weights = None if model.weighted is None else model.weighted.weighting.relative[order]
        fixed_columns = floats(np.take(model.inputs.X.T, order, axis=1))
        self.mean = LinearPredictor(X=fixed_columns.T, offset=self.offset)
        self.sample = UnitSample(y[None], original[None], fixed_columns[None])

    @property
    def n_areas(self) -> int:
        return len(self.starts) - 1

    def totals(self, values: Floats) -> Floats:
        """Each area's sum over its sampled units."""
        return block_sums(values * self.mass, self.starts)


def _whole_units(units: Floats) -> Ints:
    if np.abs(units - np.rint(units)).max() > 1e-6 or units.sum() > limits.EXPANDED_UNITS:
        raise InputError(
            "Here each sampled unit is simulated by itself, so the rows' trials or frequencies must be whole numbers, "
            f"up to a limit of {limits.EXPANDED_UNITS:,} in all. For a binomial model, use Census with counts=."
        )
    return np.rint(units).astype(np.int64)
