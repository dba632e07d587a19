"""Area values under any random terms, and for areas that are not the model's grouping."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmsae.engines.blocks import Layout
from glmmsae.engines.families import Family
from glmmsae.engines.laplace import GeneralisedLikelihood
from glmmsae.engines.response import Response
from glmmsae.errors import InputError
from glmmsae.indicators import Headcount, Indicator
from glmmsae.population.cells import Cells, Sums, Task
from glmmsae.population.sample import UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, Ints, block_sums
from glmmsae.transforms import Transform
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates
from glmmsae.unit_level.any_terms_populations import EffectPosterior, GeneralSimulation, Scenario
from glmmsae.unit_level.effect_rules import NODES_BY_DIMENSION, EffectRule, nesting, one_factor_rule, two_fold_rule
from glmmsae.unit_level.indicator_predictor import IndicatorPredictor
from glmmsae.unit_level.samplers import DISPERSION, POWER, FittedEffects, GeneralSampler
from glmmsae.unit_level.unit_moments import normal_moments, with_power


@dataclass(frozen=True)
class _Structure:
    family: Family
    transform: Transform | None
    indicators: tuple[Indicator, ...]
    widths: tuple[int, ...]
    n_levels: tuple[int, ...]
    parents: Ints | None

    def leaves(self, cells: Cells) -> tuple[Floats, Ints]:
        """Each cell's columns and leaf in an EffectRule."""
        terms = cells.terms(self.widths)
        if self.parents is None:
            return np.vstack([Z for Z, _ in terms]), np.minimum(terms[0][1], self.n_levels[0])
        (ones, inner), (_, outer) = terms
        sampled = inner < self.n_levels[0]
        if (self.parents[inner[sampled]] != outer[sampled]).any():
            raise InputError(
                "A sampled cluster lies in another area in the census than in the sample. "
                "If labels repeat, write (1|area/cluster)."
            )
        return ones, np.where(sampled, inner, self.n_levels[0] + np.minimum(outer, self.n_levels[1]))

    def moments(self, values: Floats, eta: Floats) -> Floats:
        """(mean or variance, indicators, cells)."""
        if self.family.is_linear:
            transform, sd = with_power(self.transform, values[POWER]), np.sqrt(values[DISPERSION])
            return np.array([normal_moments(item, transform, eta, sd) for item in self.indicators]).swapaxes(0, 1)
        mean = self.family.mean(eta)
        if not ((self.family.limits[0] <= mean) & (mean <= self.family.limits[1])).all():
            raise InputError(
                f"Under the {self.family.link} link some units of the population get an impossible mean. "
                "Use another link."
            )
        return np.array(
            [[mean] * len(self.indicators), [self.family.variance(mean, values[DISPERSION])] * len(self.indicators)]
        )


@dataclass(frozen=True)
class _Sums:
    """Each replicate's effects are a rule to integrate over, or one table of values per term, zero past its end."""

    structure: _Structure
    values: Floats
    effects: Sequence[EffectRule | Sequence[Floats]]
    shift: Floats  # areas by replicates

    @property
    def nbytes(self) -> int:
        tables = [
            part
            for item in self.effects
            for part in ((item.nodes, item.weights) if isinstance(item, EffectRule) else item)
        ]
        return 8 * self.shift.nbytes + sum(table.nbytes for table in tables)

    def for_areas(self, low: int, high: int) -> "_Sums":
        return _Sums(self.structure, self.values, self.effects, self.shift[low:high])

    def evaluate(self, cells: Cells) -> Sums:
        structure, found = self.structure, []
        for values, effects, shift in zip(self.values, self.effects, self.shift.T, strict=True):
            eta = cells.linear_predictor(values[: cells.p]) + np.repeat(shift, np.diff(cells.starts))
            if isinstance(effects, EffectRule):
                Z, leaves = structure.leaves(cells)
                nodes = zip(effects.nodes.transpose(1, 2, 0), effects.weights.T, strict=True)
                moments = sum(
                    weight[leaves] * structure.moments(values, eta + (Z * node[:, leaves]).sum(axis=0))
                    for node, weight in nodes
                )
            else:
                for (Z, codes), table in zip(cells.terms(structure.widths), effects, strict=True):
                    eta += (Z.T * table[np.minimum(codes, len(table) - 1)]).sum(axis=1) * (codes < len(table))
                moments = structure.moments(values, eta)
            found.append(block_sums(moments * cells.counts, cells.starts))
        return tuple(np.array(found).transpose(1, 3, 0, 2))


class GeneralPredictor(IndicatorPredictor[GeneralSampler]):
    capabilities = frozenset([protocol.RESAMPLING])

    def __init__(
        self,
        model: GeneralSampler,
        population: Population,
        indicators: Sequence[Indicator],
        plugin: bool,
        draws: int,
        seed: int,
    ) -> None:
        terms, family = model.inputs.terms, model.family
        super().__init__(model, population, indicators, plugin or not terms, draws, seed)
        widths, n_levels = tuple(term.width for term in terms), tuple(term.n_levels for term in terms)
        self.structure = _Structure(
            family=family,
            transform=model.transform,
            indicators=self.closed,
            widths=widths,
            n_levels=n_levels,
            parents=nesting(model.inputs),
        )
        # For a linear target the modes give the conditional mean, whatever the structure.
        linear = (
            family.is_linear
            and model.transform is None
            and not any(isinstance(item, Headcount) for item in self.closed)
        )
        self.integrates = bool(self.closed) and not (self.plugin or linear)
        if self.integrates:
            self._require_mmse()
            self.layout = Layout(terms)
        self.posterior = EffectPosterior(terms, model.survey.weights) if self.simulated and not self.plugin else None

    def _require_mmse(self) -> None:
        terms, family = self.model.inputs.terms, self.model.family
        one_factor = (
            all(np.array_equal(term.codes, terms[0].codes) for term in terms)
            and sum(self.structure.widths) in NODES_BY_DIMENSION
        )
        if not family.accepts_any_predictor:
            raise InputError(
                f"Under the {family.link} link a normal effect can give an impossible mean, so there is no "
                "MMSE predictor. Use predictor='plugin'."
            )
        if not one_factor and self.structure.parents is None:
            raise InputError(
                "There is no MMSE predictor for this structure yet: "
                f"it covers up to {max(NODES_BY_DIMENSION)} effects of one "
                "factor, and two nested intercepts. Use predictor='plugin'."
            )

    def _rule(self, y: Floats, values: Floats) -> EffectRule:
        model, layout, dispersion = self.model, self.layout, values[DISPERSION]
        likelihood = GeneralisedLikelihood(
            model.inputs, layout, Response(y, model.survey.weights, model.survey.trials, 0.0)
        )
        factors = model.factors(values)
        Z = layout.Z @ layout.combine(factors)
        mode = likelihood.mode(values[: model.p], Z, dispersion)
        if mode is None:
            raise InputError("The random effects have no conditional mode at these estimates. Use predictor='plugin'.")
        if self.structure.parents is None:
            return one_factor_rule(likelihood, Z, mode, layout.combine(factors), dispersion)
        return two_fold_rule(
            likelihood, mode, [factor.item() for factor in factors], self.structure.parents, dispersion
        )

    def tasks(self, samples: UnitSample, estimates: Estimates, terms: bool) -> dict[str, Task]:
        assert isinstance(estimates, FittedEffects)
        tasks = self._sum_tasks(samples, estimates) if self.closed else {}
        return tasks | (self._simulation_tasks(samples, estimates) if self.simulated else {})

    def _sum_tasks(self, samples: UnitSample, estimates: FittedEffects) -> dict[str, Task]:
        values, truth = estimates.values, samples.truth
        pairs = zip(self.model.on_scale(samples, values[:, POWER]), values, strict=True)
        effects = [self._rule(y, row) for y, row in pairs] if self.integrates else estimates.modes
        tasks: dict[str, Task] = {
            "point": _Sums(self.structure, values, effects, np.zeros((self.model.survey.n_areas, len(values))))
        }
        if truth is not None:
            tasks["truth"] = _Sums(self.structure, truth.values, truth.effects, truth.shift.T)
        return tasks

    def _simulation_tasks(self, samples: UnitSample, estimates: FittedEffects) -> dict[str, Task]:
        model, truth = self.model, samples.truth
        keys, observed, starts = self.observed_units(samples, len(estimates.values))

        def task(values: Floats, effects: Any, posterior: EffectPosterior | None, pairs: int) -> Task:
            scenarios = [
                Scenario(row, model.factors(row), own, int(key))
                for row, own, key in zip(values, effects, keys, strict=True)
            ]
            return GeneralSimulation(
                indicators=self.simulated,
                transform=model.transform,
                level_slots=model.level_slots,
                posterior=posterior,
                scenarios=scenarios,
                observed=observed,
                starts=starts,
                pairs=pairs,
                seed=self.seed,
            )

        if truth is None:
            return {"simulated point": task(estimates.values, estimates.modes, self.posterior, self.draws // 2)}
        # Half the draws do for a replicate: their noise adds at most 4 / draws to the MSE, relatively.
        return {
            "simulated point": task(estimates.values, estimates.modes, self.posterior, max(self.draws // 4, 1)),
            "simulated truth": task(truth.values, truth.effects, None, 0),
        }
