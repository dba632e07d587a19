"""Molina and Rao's simulated predictor for a Gaussian model with any random terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from glmmsae.engines.inputs import Effects
from glmmsae.indicators import Indicator
from glmmsae.population.cells import Cells, Sums
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.random_streams import stream
from glmmsae.transforms import Transform
from glmmsae.unit_level.samplers import DISPERSION, POWER
from glmmsae.unit_level.sorted_populations import (
    PREDICTION_STREAM,
    TRUTH_STREAM,
    VALUES_AT_ONCE,
    indicator_values,
    whole_counts,
)
from glmmsae.unit_level.unit_moments import with_power

_POSTERIOR_STREAM = 8


def _spread_by_level(Z: Floats, codes: Ints, n_levels: int) -> sparse.csr_array:
    """A term's columns, with one block of them for each level."""
    rows, width = Z.shape
    columns = codes[:, None] * width + np.arange(width)
    return sparse.csr_array((Z.ravel(), columns.ravel(), width * np.arange(rows + 1)), (rows, n_levels * width))


class EffectPosterior:
    """Given the sample, the effects are normal about their modes, with covariance L (I + L'Z'WZL / sigma^2)^-1 L'."""

    def __init__(self, terms: Sequence[Effects], weights: Floats) -> None:
        self.shapes = [(term.n_levels, term.width) for term in terms]
        Z = sparse.hstack([_spread_by_level(term.Z, term.codes, term.n_levels) for term in terms], format="csr")
        self.cross_product = Z.T @ sparse.diags_array(weights) @ Z

    def deviations(
        self, factors: Sequence[Floats], dispersion: float, generator: np.random.Generator, count: int
    ) -> list[Floats]:
        """Draws of the effects less their modes. Each term's are levels by width by draws."""
        blocks = [sparse.kron(sparse.eye_array(n), factor) for (n, _), factor in zip(self.shapes, factors, strict=True)]
        L = sparse.block_diag(blocks, format="csr")
        precision = sparse.csc_array(sparse.eye_array(L.shape[0]) + L.T @ self.cross_product @ L / dispersion)
        # With pivots kept on the diagonal, the LU factors of a positive definite matrix give its Cholesky factor.
        lu = splu(precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        noise = lu.L @ (np.sqrt(lu.U.diagonal())[:, None] * generator.standard_normal((count, L.shape[0])).T)
        parts = np.split(L @ lu.solve(noise[lu.perm_r]), np.cumsum([n * width for n, width in self.shapes])[:-1])
        return [part.reshape(*shape, count) for part, shape in zip(parts, self.shapes, strict=True)]


@dataclass(frozen=True)
class Scenario:
    """One set of parameters, with each term's effects: the modes of the sampled levels, or all the true values."""

    values: Floats
    factors: Sequence[Floats]
    effects: Sequence[Floats]
    key: int


@dataclass(frozen=True)
class _AreaUnits:
    """An area's cells, in an order that does not depend on how the census was sorted."""

    number: int
    fixed: Floats  # X, then the offset
    counts: Ints
    terms: list[tuple[Ints, sparse.csr_array]]  # the levels that occur, and the columns spread over them


@dataclass(frozen=True)
class GeneralSimulation:
    """Each indicator's mean over simulated populations, into which the observed values are merged.

    Draws come in mirrored pairs, which cancels most of the simulation error. Without `pairs` there is one population,
    the true one. Without `posterior` the effects are taken as known.
    """

    indicators: tuple[Indicator, ...]
    transform: Transform | None
    level_slots: Sequence[Ints]
    posterior: EffectPosterior | None
    scenarios: Sequence[Scenario]
    observed: Floats  # scenarios by sampled units
    starts: Ints
    pairs: int
    seed: int

    @property
    def nbytes(self) -> int:
        return self.observed.nbytes + sum(table.nbytes for item in self.scenarios for table in item.effects)

    def for_areas(self, low: int, high: int) -> "GeneralSimulation":
        starts = self.starts[low : high + 1]
        return replace(self, observed=self.observed[:, starts[0] : starts[-1]], starts=starts - starts[0])

    def evaluate(self, cells: Cells) -> Sums:
        areas = self._areas(cells)
        means = np.zeros((len(areas), len(self.scenarios), len(self.indicators)))
        for r, scenario in enumerate(self.scenarios):
            deviations = None
            if self.posterior is not None:
                generator = stream(self.seed, _POSTERIOR_STREAM, scenario.key)
                deviations = self.posterior.deviations(
                    scenario.factors, scenario.values[DISPERSION], generator, self.pairs
                )
            for i, area in enumerate(areas):
                observed = self.observed[r, self.starts[i] : self.starts[i + 1]]
                means[i, r] = self._populations(area, scenario, deviations, observed).mean(axis=1)
        return (means,)

    def _areas(self, cells: Cells) -> list[_AreaUnits]:
        counts, areas = whole_counts(cells), []
        terms = cells.terms([len(factor) for factor in self.scenarios[0].factors])
        for i, (low, high) in enumerate(zip(cells.starts[:-1], cells.starts[1:], strict=True)):
            keys = [*cells.values[: cells.p + 1, low:high]]
            for (Z, codes), slots in zip(terms, self.level_slots, strict=True):
                keys += [*Z[:, low:high], slots[codes[low:high]]]
            own, spread = low + np.lexsort(keys), []
            for (Z, codes), slots in zip(terms, self.level_slots, strict=True):
                _, first, local = np.unique(slots[codes[own]], return_index=True, return_inverse=True)
                spread.append((codes[own][first], _spread_by_level(Z[:, own].T, local, len(first))))
            areas.append(_AreaUnits(cells.low + i, cells.values[: cells.p + 1, own], counts[own], spread))
        return areas

    def _populations(
        self, area: _AreaUnits, scenario: Scenario, deviations: list[Floats] | None, observed: Floats
    ) -> Floats:
        values, size = scenario.values, int(area.counts.sum())
        transform = with_power(self.transform, values[POWER])
        eta = values[: len(area.fixed) - 1] @ area.fixed[:-1] + area.fixed[-1]
        for (levels, Z), table in zip(area.terms, scenario.effects, strict=True):
            eta += Z @ (table[np.minimum(levels, len(table) - 1)] * (levels < len(table))[:, None]).ravel()
        eta = np.repeat(eta, area.counts)
        generator = stream(self.seed, PREDICTION_STREAM if self.pairs else TRUTH_STREAM, scenario.key, area.number)
        draws, batch, found = self.pairs if self.pairs and size else 1, VALUES_AT_ONCE // (size + len(observed)) + 1, []
        for low in range(0, draws, batch):
            count = min(batch, draws - low)
            noise = generator.standard_normal((count, size))
            noise *= np.sqrt(values[DISPERSION])
            if deviations is not None:
                own = [table[:, :, low : low + count] for table in deviations]
                noise += np.repeat(_effect_noise(area, scenario.factors, own, generator).T, area.counts, axis=1)
            found.append(indicator_values(self.indicators, transform, eta + noise, observed))
            if self.pairs:
                found.append(indicator_values(self.indicators, transform, eta - noise, observed))
        return np.concatenate(found, axis=1)


def _effect_noise(
    area: _AreaUnits, factors: Sequence[Floats], deviations: Sequence[Floats], generator: np.random.Generator
) -> Floats:
    """Cells by draws. Sampled levels follow their posterior, and the others the prior."""
    count = deviations[0].shape[-1]
    noise = np.zeros((len(area.counts), count))
    for (levels, Z), factor, table in zip(area.terms, factors, deviations, strict=True):
        new = levels >= len(table)
        effects = table[np.where(new, 0, levels)]
        effects[new] = factor @ generator.standard_normal((new.sum(), len(factor), count))
        noise += Z @ effects.reshape(-1, count)
    return noise
