"""Area means under any random terms, and for areas that are not the model's grouping."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmmsae.areas.cells import Cells, Sums, Task
from glmmsae.areas.coverage import Coverage
from glmmsae.areas.effect_rules import NODES_BY_DIMENSION, EffectRule, nesting, one_factor_rule, two_fold_rule
from glmmsae.areas.indicators import OTHER, Headcount, Indicator
from glmmsae.areas.predictor import Pending, Predictor
from glmmsae.areas.survey import UnitSample
from glmmsae.areas.unit_models import DISPERSION, POWER, FittedEffects, GeneralModel
from glmmsae.areas.unit_moments import draw_indicator_total, normal_moments, with_power
from glmmsae.arrays import Floats, Ints, block_sums
from glmmsae.errors import InputError
from glmmsae.mixed.blocks import Layout
from glmmsae.mixed.families import Family
from glmmsae.mixed.laplace import GeneralisedLikelihood
from glmmsae.mixed.response import Response
from glmmsae.mixed.sampling import draw_total
from glmmsae.transforms import Transform
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates, Predictions


@dataclass(frozen=True)
class _Structure:
    family: Family
    transform: Transform | None
    indicators: tuple[Indicator, ...]
    widths: tuple[int, ...]
    n_levels: tuple[int, ...]
    parents: Ints | None

    def terms(self, cells: Cells) -> list[tuple[Floats, Ints]]:
        """Each term's columns and level codes."""
        ends = cells.p + np.cumsum([width + 1 for width in self.widths], dtype=np.int64)
        return [
            (cells.values[end - width : end], cells.values[end].astype(np.int64))
            for end, width in zip(ends, self.widths, strict=True)
        ]

    def leaves(self, cells: Cells) -> tuple[Floats, Ints]:
        """Each cell's columns and leaf in an EffectRule."""
        terms = self.terms(cells)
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
                for (Z, codes), table in zip(structure.terms(cells), effects, strict=True):
                    eta += (Z.T * table[np.minimum(codes, len(table) - 1)]).sum(axis=1) * (codes < len(table))
                moments = structure.moments(values, eta)
            found.append(block_sums(moments * cells.counts, cells.starts))
        return tuple(np.array(found).transpose(1, 3, 0, 2))


class GeneralPredictor(Predictor):
    capabilities = frozenset([protocol.RESAMPLING])

    def __init__(self, model: GeneralModel, coverage: Coverage, indicators: Sequence[Indicator], plugin: bool) -> None:
        terms, family = model.inputs.terms, model.family
        if others := [item.name for item in indicators if item.combines == OTHER]:
            raise InputError(
                f"The indicator {others[0]!r} needs a model whose only random term is the areas' intercept."
            )
        linear = (
            family.is_linear and model.transform is None and not any(isinstance(item, Headcount) for item in indicators)
        )
        # For a linear target the modes give the conditional mean, whatever the structure.
        super().__init__(coverage, indicators, plugin or linear or not terms)
        self.model = model
        widths, n_levels = tuple(term.width for term in terms), tuple(term.n_levels for term in terms)
        self.structure = _Structure(family, model.transform, tuple(indicators), widths, n_levels, nesting(model.inputs))
        if not self.plugin:
            self._require_mmse()
            self.layout = Layout(terms)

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

    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Pending:
        assert isinstance(estimates, FittedEffects)
        values, truth, survey = estimates.values, samples.truth, self.model.survey
        responses = self.model.on_scale(samples, values[:, POWER])
        effects = (
            estimates.modes if self.plugin else [self._rule(y, row) for y, row in zip(responses, values, strict=True)]
        )
        tasks: dict[str, Task] = {
            "point": _Sums(self.structure, values, effects, np.zeros((survey.n_areas, len(values))))
        }
        if truth is not None:
            tasks["truth"] = _Sums(self.structure, truth.values, truth.effects, truth.shift.T)
        observed = [survey.totals(item.of_unit(samples.original)) * self.coverage.linked for item in self.indicators]
        return Pending(tasks, (observed, None if truth is None else truth.uniforms))

    def finish(self, context: Any, sums: dict[str, Sums]) -> Predictions:
        (observed, uniforms), coverage, family, each = context, self.coverage, self.model.family, []
        for j, indicator in enumerate(self.indicators):
            truth = None
            if uniforms is not None:
                truth, variance = (part[:, :, j].T for part in sums["truth"])
                if coverage.finite and family.is_linear:
                    truth = draw_indicator_total(
                        indicator, self.model.transform, uniforms, coverage.units, truth, variance
                    )
                elif coverage.finite:
                    truth = draw_total(family, uniforms, coverage.units, truth, variance)
                truth = (observed[j] + truth) / coverage.divisors
            each.append(Predictions((observed[j] + sums["point"][0][:, :, j].T) / coverage.divisors, truth))
        return self.combine(each)
