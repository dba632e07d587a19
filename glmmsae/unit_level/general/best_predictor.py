"""The best predictor of any indicator under any random terms, with its posterior variance.

An estimate of a mean over units is summed over the census's rows. Its replicates, all posterior variances, and the
other indicators come from binned predictors; areas too small for that, and the user's functions, are simulated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from glmmsae.engines.effects_posterior import CONVERGED, ROUGH, EffectsModel
from glmmsae.engines.general.blocks import Cholesky
from glmmsae.engines.parameters import Parameters
from glmmsae.engines.two_fold.nesting import nesting
from glmmsae.errors import DataWarning, InputError, warn
from glmmsae.indicators import OTHER, Custom, Indicator
from glmmsae.population.cells import PRECISION, Sums, Task
from glmmsae.population.sample import Truth, UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, Ints, ratio
from glmmsae.runtime.random_streams import hashed, stream, uniforms_at
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.transforms import has_unknown
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates, Predictions, rows_of
from glmmsae.unit_level.general.binning import AreaSlice, Binning, Grid
from glmmsae.unit_level.general.effect_rules import rule_for
from glmmsae.unit_level.general.group_posterior import GroupPosterior, bend_of
from glmmsae.unit_level.general.groups import Groups
from glmmsae.unit_level.general.row_sums import RowSums
from glmmsae.unit_level.general.small_populations import SmallPopulations
from glmmsae.unit_level.problem import Pending, Predictor
from glmmsae.unit_level.sampling.samplers import Sampler
from glmmsae.unit_level.sampling.unit_law import UnitLaw

SMALL_AREA, TINY_AREA = 500, 40  # unobserved units up to which estimates, and replicates' estimates, are simulated
_MOST_POINTS, _REFINEMENT = 400, 4
_POSTERIOR_STREAM, _POINT, _TRUTH = 8, 5, 6


@dataclass(frozen=True, kw_only=True)
class _Context:
    observed: list[Floats]  # each sum's part that is known
    rise: Floats  # of the variance of each area's mean random part, at the guarded variances
    draws: Ints
    true_law: UnitLaw | None
    uniforms: Floats | None
    keys: Ints
    terms: bool


class BestPredictor(Predictor):
    def __init__(
        self,
        sampler: Sampler,
        population: Population,
        indicators: Sequence[Indicator],
        plugin: bool,
        draws: int,
        seed: int,
    ) -> None:
        super().__init__(sampler, population, indicators, plugin)
        self.draws, self.seed, survey, inputs = draws, seed, sampler.survey, sampler.inputs
        self.sums = tuple(item for item in indicators if item.combines != OTHER)
        self.others = tuple(item for item in indicators if item.combines == OTHER)
        self.on_grid = tuple(item for item in self.others if not isinstance(item, Custom))
        self._check()
        self.effects = (
            EffectsModel(inputs, survey.weights, None if sampler.weighted is None else sampler.weighted.weighting)
            if inputs.terms
            else None
        )
        self.groups = groups = Groups(
            population, None if self.effects is None else self.effects.layout, sampler.parameters.beta[0]
        )
        self.posterior = None if self.effects is None else GroupPosterior(groups, self.effects.layout)
        self.has_rule = not sampler.family.is_linear and self._nests_as_in_the_sample()
        seen, counts = survey.units * population.linked, population.counts
        squares = population.noise if not groups.names else ratio(population.units**2, counts)
        self.areas = AreaSlice(
            grouping=groups.grouping,
            keys=groups.keys,
            classes=groups.classes,
            group_starts=groups.starts,
            divisors=population.divisors,
            size=(counts + seen) * ratio(population.units**2, squares * counts, 1.0),
            equal=np.isclose(squares * counts, population.units**2),
            sample_starts=survey.starts * (population.linked and bool(self.others)),
            sample_mass=survey.mass,
        )
        shown = np.isin(np.arange(len(counts)), population.shown) if population.shown is not None else counts >= 0
        self.small = shown & (counts <= SMALL_AREA) & bool(self.others)
        self.tiny = self.small & ((counts < TINY_AREA) | (counts < 2 * seen))
        self.functions = shown & (len(self.on_grid) < len(self.others))
        self.whole_areas: Any = self.small | self.functions
        self.work = int(self._draws_in_replicates() @ (counts + seen)) + 100 * len(groups.keys) * len(indicators)
        self._set_grid()

    @property
    def capabilities(self) -> frozenset[str]:
        # With an estimated transform the other parameters change their meaning from fit to fit.
        has_terms = self.sampler.family.accepts_any_predictor
        offered = {
            protocol.TERMS: has_terms,
            protocol.PERTURBABLE: has_terms and not has_unknown(self.sampler.transform),
        }
        return frozenset([protocol.RESAMPLING, *filter(offered.get, offered)])

    def _check(self) -> None:
        family, population = self.sampler.family, self.population
        if self.others and not population.finite:
            raise InputError(
                f"The indicator {self.others[0].name!r} describes a whole population, so it needs a Census with "
                "finite=True."
            )
        if not (self.plugin or family.accepts_any_predictor or not self.sampler.inputs.terms):
            raise InputError(
                f"Under the {family.link} link a normal effect can give an impossible mean, so there is no MMSE "
                "predictor. Use predictor='plugin'."
            )
        if len(self.on_grid) < len(self.others) and population.counts.max() > limits.SIMULATED_UNITS:
            raise InputError(
                f"A function is simulated unit by unit, and an area has {population.counts.max():,.0f} units; the "
                f"limit is {limits.SIMULATED_UNITS:,}. The built-in indicators have no limit."
            )

    def _nests_as_in_the_sample(self) -> bool:
        if self.posterior is not None and nesting(self.sampler.inputs) is not None and len(self.posterior.solved):
            warn(
                "A sampled cluster lies in another area in the census than in the sample. If labels repeat, write "
                "(1|area/cluster); if the census numbers its clusters differently, leave that column out.",
                DataWarning,
            )
            return False
        return self.posterior is not None

    def _set_grid(self) -> None:
        """In steps from the sample's mean predictor: the census's range, and room for the effects and the errors."""
        sampler, groups, values = self.sampler, self.groups, self.sampler.parameters
        family, inputs = sampler.family, sampler.inputs
        self.mean_row, self.mean_offset = inputs.X.mean(axis=0), inputs.offset.mean()
        eta = inputs.mean(values.beta[0])
        low, high = min(groups.range[0], eta.min()), max(groups.range[1], eta.max())
        room, unit = 0.1 * (high - low), self._unit(sampler.law(values))[0]
        if self.effects is not None:
            factors = sampler.floors.guarded(sampler.floors.floored(sampler.factors(values, 0)), values.dispersion[0])
            room += 4.5 * np.linalg.norm(groups.Z @ self.effects.layout.combine(factors), axis=1).max(initial=0)
        widest = unit / np.sqrt(groups.class_columns.get(PRECISION, np.ones(1)))
        room += (5 + min(widest.max(), 3) * (sampler.transform is not None)) * widest.max() * bool(
            self.on_grid
        ) + widest.min() * family.accepts_any_predictor
        step = max((high - low + 2 * room) / _MOST_POINTS, widest.min() / 3 * family.accepts_any_predictor, 1e-12)
        self.step, self.first = step / unit, (low - room - eta.mean()) / step - 2
        self.size = int((high - low + 2 * room) / step) + 6

    def _unit(self, law: UnitLaw) -> Floats:
        """The distance over which a unit's indicator bends."""
        return np.sqrt(law.dispersion) if law.family.is_linear else np.full(len(law.dispersion), 0.75)

    def _grid(self, beta: Floats, law: UnitLaw, fine: bool) -> Grid:
        step, times = self.step * self._unit(law), _REFINEMENT if fine and self.size < 250 else 1
        origin = beta @ self.mean_row + self.mean_offset + self.first * step
        return Grid(origin, step / times, self.size * times, law, self.groups, self.sums, self.on_grid)

    def _draws_in_replicates(self) -> Ints:
        most = min(max(self.draws // 2, 2), 50)
        return np.where(
            self.tiny,
            most,
            self.functions * np.clip(20_000 // np.maximum(self.population.counts, 1), min(20, most), most),
        ).astype(np.int64)

    def _posterior(
        self, y: Floats, values: Parameters, exact: bool, terms: bool, key: int, draws: int, touched: Ints
    ) -> dict[str, Any]:
        """One fit's arrays, which the tasks stack."""
        stop_if_abandoned()
        groups, sampler, dispersion = self.groups, self.sampler, values.dispersion
        nothing, m = np.zeros(len(groups.keys)), len(groups.starts) - 1
        found: dict[str, Any] = {
            "modes": np.zeros(1),
            "means": np.zeros(1),
            "loading": nothing,
            "residual": nothing,
            "bend": np.zeros(m),
            "rise": np.zeros(m),
            "covariances": np.zeros((len(nothing), *[groups.Z.shape[1]] * 2)),
            "factors": np.zeros((0, 0)),
            "deviations": np.zeros((draws, 0)),
        }
        if self.effects is None or self.posterior is None:
            return found
        factors, combine = sampler.inputs.factors_at(values.terms), self.effects.layout.combine
        sweeps = 0 if self.plugin and not terms else CONVERGED if exact else ROUGH
        posterior = self.effects.posterior(y, values.beta, factors, dispersion, sweeps)
        found |= {
            "modes": np.append(posterior.modes, 0.0),
            "means": np.append(posterior.means, 0.0),
            "factors": combine(factors),
        }
        if self.plugin and not terms:
            return found
        cholesky = self.effects.precision(factors, dispersion, posterior.precisions)
        found["covariances"] = self.posterior.covariances(cholesky, combine(factors))
        with_mean = self.posterior.with_area_mean(cholesky, combine(factors))
        found |= vars(self.posterior.one_factor(found["covariances"], with_mean, posterior.means))
        if terms:
            guarded = sampler.floors.guarded(factors, dispersion)
            lifted = self.effects.precision(guarded, dispersion, posterior.precisions)
            found["rise"] = np.maximum(
                groups.area_means(self.posterior.with_area_mean(lifted, combine(guarded)) - with_mean), 0
            )
        return found | {"deviations": self._deviations(cholesky, key, draws, touched)}

    def _deviations(self, cholesky: Cholesky, key: int, draws: int, touched: Ints) -> Floats:
        generator, size = stream(self.seed, _POSTERIOR_STREAM, key) if draws else None, cholesky.layout.size
        counts = np.diff(np.linspace(0, draws, draws * size // 2_000_000 + 2).astype(int))
        return (
            np.concatenate(
                [cholesky.correlated(generator.standard_normal((count, size)))[:, touched] for count in counts]
            )
            if generator
            else np.zeros((0, len(touched)))
        )

    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Pending:
        sampler, values, truth, groups = self.sampler, self.sampler.unpack(estimates.values), samples.truth, self.groups
        count, beta, exact = len(values), values.beta, truth is None
        y = rows_of(sampler.on_scale(samples, values), count)
        law, keys = (
            sampler.law(values, sampler.spread(y, values)),
            np.zeros(count, dtype=np.int64) if truth is None else truth.keys,
        )
        draws = self.draws * self.whole_areas if exact else self._draws_in_replicates()
        index = groups.index[draws[groups.areas] > 0]
        touched = np.unique(index[index < (self.effects.layout.size if self.effects else 0)])
        each = [
            self._posterior(y[r], values.take(r), exact, terms, int(keys[r]), int(draws.max()), touched)
            for r in range(count)
        ]

        def stacked(name: str, kind: Any = np.float64) -> Floats:
            return np.array([one[name] for one in each], dtype=kind)

        observed = np.array(rows_of(samples.original[:, : self.areas.sample_starts[-1]], count))
        spread_out, tasks = terms or not self.plugin, dict[str, Task]()
        if exact and self.sums:
            by_rule = self.effects if self.has_rule and not self.plugin else None
            tasks["rows"] = RowSums(
                areas=self.areas,
                indicators=self.sums,
                law=law,
                beta=beta,
                effects=stacked("modes" if self.plugin else "means"),
                covariances=stacked("covariances") * (not self.plugin),
                rules=[
                    None
                    if by_rule is None
                    else rule_for(by_rule, y[r], beta[r], sampler.factors(values, r), values.dispersion[r])
                    for r in range(count)
                ],
            )
        if (self.sums and (terms or not exact)) or self.on_grid:
            shared: Any = {
                "areas": self.areas,
                "grid": self._grid(beta, law, exact and bool(self.on_grid)),
                "beta": beta,
                "observed": observed,
            }
            spreads: Any = {name: stacked(name, np.float32) for name in ("loading", "residual")} | {
                "bend": stacked("bend")
            }
            if spread_out:
                tasks["posterior"] = Binning(**shared, **spreads, effects=stacked("means"), spread_out=True)
            if self.plugin:
                tasks["plugin"] = Binning(
                    **shared,
                    loading=0 * spreads["loading"],
                    residual=0 * spreads["residual"],
                    bend=0 * spreads["bend"],
                    effects=stacked("modes"),
                    spread_out=False,
                )
        if draws.any():
            shared = {
                "areas": self.areas,
                "indicators": self.others,
                "draws": draws,
                "law": law,
                "beta": beta,
                "touched": touched,
                "observed": observed,
                "keys": hashed(self.seed % 2**63, _POINT, keys),
                "cluster_size": self.population.cluster_size,
            }
            if spread_out:
                tasks["simulated posterior"] = SmallPopulations(
                    **shared,
                    effects=stacked("means"),
                    factors=stacked("factors"),
                    deviations=stacked("deviations"),
                    draws_new=True,
                )
            if self.plugin:
                tasks["simulated plugin"] = SmallPopulations(
                    **shared, effects=stacked("modes"), factors=0 * stacked("factors"), deviations=None, draws_new=False
                )
        true_law = None if truth is None else sampler.law(truth.parameters, errors=sampler.residuals.errors)
        if truth is not None and true_law is not None:
            tasks |= self._truth_tasks(truth, true_law, observed)
        survey = sampler.survey
        context = _Context(
            observed=[
                survey.totals(item.of_unit(samples.original, survey.columns)) if self.population.linked else np.zeros(1)
                for item in self.sums
            ],
            rise=stacked("rise"),
            draws=draws,
            true_law=true_law,
            uniforms=None if truth is None else truth.uniforms,
            keys=keys,
            terms=terms,
        )
        return Pending(tasks, context)

    def _truth_tasks(self, truth: Truth, law: UnitLaw, observed: Floats) -> dict[str, Task]:
        sampler, groups, population, count = self.sampler, self.groups, self.population, len(truth.keys)
        positions, width, beta = groups.grouping.positions, groups.Z.shape[1], truth.parameters.beta
        effects, factors = np.zeros((count, sum(at[:-1].size for at in positions) + 1)), np.zeros((count, width, width))
        for t, (at, drawn, own) in enumerate(
            zip(positions, truth.effects, sampler.drawing_factors(truth.parameters), strict=True)
        ):
            effects[:, at[:-1]] = drawn
            if t in population.unlisted and self.effects is not None:
                factors[:, self.effects.layout.spans[t], self.effects.layout.spans[t]] = own
        # Unlisted clusters move their area's mean a little, and otherwise spread its units out.
        variance, shares = ((groups.Z @ factors) ** 2).sum(axis=2), population.cluster_shares[groups.areas]
        normal = special.ndtri(uniforms_at(truth.keys[:, None], np.arange(len(population.labels))))
        shift = truth.shift[:, groups.areas] + np.sqrt(variance * shares) * normal[:, groups.areas]
        residual, tasks = variance * (1 - shares), dict[str, Task]()
        if self.sums or self.on_grid:
            distinct = slice(1 if truth.parameters.all_equal else count)
            tasks["truth"] = Binning(
                areas=self.areas,
                grid=self._grid(beta[distinct], law.take(distinct), False),
                beta=beta,
                effects=effects,
                loading=shift.astype(np.float32),
                residual=residual.astype(np.float32),
                bend=np.array([bend_of(groups, groups.eta, row) for row in residual]),
                observed=observed,
                spread_out=False,
            )
        if self.whole_areas.any():
            tasks["simulated truth"] = SmallPopulations(
                areas=self.areas,
                indicators=self.others,
                draws=self.whole_areas * 1,
                law=law,
                beta=beta,
                effects=effects,
                factors=factors,
                touched=np.zeros(0, dtype=np.int64),
                deviations=None,
                draws_new=False,
                observed=observed,
                keys=hashed(self.seed % 2**63, _TRUTH, truth.keys),
                cluster_size=population.cluster_size,
            )
        return tasks

    def finish(self, context: _Context, sums: dict[str, Sums]) -> Predictions:
        return self.combine(
            [(self._of_other if item in self.others else self._of_sum)(item, context, sums) for item in self.indicators]
        )

    def _of_sum(self, item: Indicator, context: _Context, sums: dict[str, Sums]) -> Predictions:
        population, j = self.population, self.sums.index(item)
        total = sums[next(name for name in ("rows", "plugin", "posterior") if name in sums)].mean[:, :, j].T
        truth, variance, guard = None, None, None
        if context.true_law is not None and context.uniforms is not None:
            mean, between, within, _ = (part[:, :, j].T for part in sums["truth"])
            if population.finite:
                grain = ratio(population.units, population.counts) * ratio(
                    population.counts + self.sampler.survey.units * population.linked, self.areas.size, 1.0
                )
                mean = context.true_law.draw_total(
                    item,
                    context.uniforms,
                    population.units,
                    grain,
                    np.maximum(mean, 0) if item.limits(context.true_law.family.limits)[0] == 0 else mean,
                    np.maximum(within, 0),
                )
                mean = mean + np.sqrt(between) * special.ndtri(
                    uniforms_at(context.keys[:, None], _TRUTH, np.arange(mean.shape[1]))
                )
            truth = (context.observed[j] + mean) / population.divisors
        if context.terms:
            mean, between, within, slope = (part[:, :, j].T for part in sums["posterior"])
            shift = 0.0 if population.shift_variance is None else population.shift_variance
            variance = (
                between
                + population.finite * np.maximum(within, 0)
                + slope**2 * shift
                + self.plugin * (total - mean) ** 2
            )
            variance, guard = variance / population.divisors**2, slope**2 * context.rise / population.divisors**2
        estimate = (context.observed[j] + total) / population.divisors
        return Predictions(estimate=estimate, truth=truth, leading=variance, naive=variance, guard=guard)

    def _of_other(self, item: Indicator, context: _Context, sums: dict[str, Sums]) -> Predictions:
        shape, k, on_grid = context.rise.shape, self.others.index(item), item in self.on_grid
        simulated = (context.draws > 0) & ((self.small if context.uniforms is None else self.tiny) | (not on_grid))

        def of_grid(name: str) -> list[Floats]:
            return [
                np.nan_to_num(part[:, :, len(self.sums) + self.on_grid.index(item)].T) if on_grid else np.zeros(shape)
                for part in sums.get(name, range(4))
            ]

        def mean_of(name: str, where: Any, otherwise: Floats) -> Floats:
            return np.where(where, sums[f"simulated {name}"].mean[:, :, k].T, otherwise) if np.any(where) else otherwise

        name = "plugin" if self.plugin else "posterior"
        estimate, truth, variance, guard = mean_of(name, simulated, of_grid(name)[0]), None, None, None
        if context.uniforms is not None:
            mean, _, within, _ = of_grid("truth")
            truth = mean_of(
                "truth",
                self.small if on_grid else self.functions,
                mean + np.sqrt(within) * special.ndtri(context.uniforms),
            )
            # A simulated estimate has 1 / draws more error than the real one, which is taken out again.
            truth = estimate + (truth - estimate) * np.sqrt(
                np.where(simulated, context.draws / (context.draws + 1), 1.0)
            )
        if context.terms:
            mean, between, within, slope = of_grid("posterior")
            variance, guard = between + within, slope**2 * context.rise
            if (drawn := self.tiny if on_grid else self.functions).any():
                variance = np.where(drawn, sums["simulated posterior"].variance[:, :, k].T, variance)
            variance = variance + self.plugin * (estimate - mean_of("posterior", simulated, mean)) ** 2
            guard = guard * (self.population.counts > 0)
        return Predictions(estimate=estimate, truth=truth, leading=variance, naive=variance, guard=guard)
