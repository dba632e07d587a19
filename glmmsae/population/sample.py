"""The sample sorted by area, and the samples that a bootstrap draws in its place."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmsae.mixed.model import MixedModel
from glmmsae.runtime.arrays import Floats, Ints, block_starts, block_sums, floats, sort_order


@dataclass(frozen=True)
class Truth:
    """What is needed to compute the true area values of simulated samples."""

    values: Floats  # the parameters
    effects: Any  # (replicates, areas); with several terms, each term's (replicates, levels, width)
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
    def __init__(self, model: MixedModel, sample_areas: Ints, n_areas: int) -> None:
        self.order = order = sort_order(sample_areas, n_areas)
        self.areas = sample_areas[order]
        self.starts = block_starts(self.areas, n_areas)
        self.weights, self.trials = model.observed.weights[order], model.observed.trials[order]
        self.offset = model.inputs.offset[order]
        self.units = block_sums(self.trials, self.starts)
        columns = floats(np.take(model.inputs.X.T, order, axis=1))
        self.sample = UnitSample(model.response.y[order][None], model.observed.y[order][None], columns[None])

    @property
    def n_areas(self) -> int:
        return len(self.starts) - 1

    def totals(self, values: Floats) -> Floats:
        """Each area's sum over its sampled units."""
        return block_sums(values * self.trials, self.starts)

    def linear_predictor(self, columns: Floats, beta: Floats) -> Floats:
        return (beta @ columns[0] if len(columns) == 1 else (beta[:, None, :] @ columns)[:, 0]) + self.offset
