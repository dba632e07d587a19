"""What the predictor knows of a model and a population before any fit is given to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmmsae.engines.effects_posterior import EffectsModel
from glmmsae.engines.parameters import Parameters
from glmmsae.engines.two_fold.nesting import nesting
from glmmsae.errors import DataWarning, warn
from glmmsae.indicators import Indicator, Mean, Rate, Total
from glmmsae.numerics.linear_algebra import lower_root
from glmmsae.population.cells import MEMBERS, PRECISION, Sums, Task
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Bools, Floats, ratio
from glmmsae.runtime.workers import Workers
from glmmsae.transforms import BoxCox, Logit, filled_in, has_unknown
from glmmsae.unit_level.general.grids import Lattice, unit_of
from glmmsae.unit_level.general.group_posterior import GroupPosterior
from glmmsae.unit_level.general.grouping import AreaSlice, grouping_of
from glmmsae.unit_level.general.groups import Groups, Origin
from glmmsae.unit_level.general.spans import EFFECT_REACH, ERROR_REACH, Span, Tails, block_span, centred, term_span
from glmmsae.unit_level.general.unit_classes import UnitClasses
from glmmsae.unit_level.sampling.samplers import Sampler
from glmmsae.unit_level.sampling.unit_law import UnitLaw

_STEPS_PER_BEND = 3.0  # with four-point stencils, sums over the grid are then good to about 1e-4
# The ordinary window covers all but the sample's most extreme rows, and this many times their distance. That holds
# the extremes of a census with normal covariates.
_EXTREME_SHARE, _CENSUS_REACH = 0.001, 1.7
_PRECISE_SHARE = 0.05  # the step suits all but this share of the sample's units


class Scene:
    def __init__(self, sampler: Sampler, population: Population, indicators: list[Indicator]) -> None:
        assert population.store is not None
        self.sampler = sampler
        self.population = population
        survey = sampler.survey
        inputs = sampler.inputs
        self.fitted_law = sampler.law(sampler.parameters)
        self.transform = filled_in(sampler.transform, sampler.parameters.unknown.item())
        self.unit = float(unit_of(self.fitted_law)[0])
        self.with_distribution = any(item.is_of_distribution for item in indicators)
        self.effects = None
        if inputs.terms:
            weighting = None if sampler.weighted is None else sampler.weighted.weighting
            self.effects = EffectsModel(inputs, survey.weights, weighting)
        self.tails = Tails(growth=self._growth())
        self.origin = Origin(
            columns=inputs.mean.X.mean(axis=0),
            offset=float(inputs.mean.offset.mean()),
            beta=sampler.parameters.beta[0],
            basis=inputs.basis,
            growth=self.tails.growth / self.unit,
        )
        layout = None if self.effects is None else self.effects.layout
        self.column_means = np.zeros(0) if layout is None else layout.Z.mean(axis=0)  # of the random terms
        self.groups = Groups(population, grouping_of(population, layout, self._classes(indicators)), self.origin)
        self.posterior = None if layout is None else GroupPosterior(self.groups, layout)
        self.has_rule = not sampler.family.is_linear and self._nests_as_in_the_sample()
        # The units that keep their values, and the sum of their weights' squares, in each area.
        self.n_observed = self.observed_squares = np.zeros(survey.n_areas)
        if population.linked:
            self.n_observed = survey.units
            self.observed_squares = survey.totals(survey.columns.get(MEMBERS, np.ones(1)))
        self.areas = self._areas()
        self.lattice = self._lattice()

    def is_linear(self, indicator: Indicator) -> bool:
        """Whether it is linear in the linear predictor, so that any grid, and one factor, give it exactly."""
        untransformed = self.sampler.family.is_linear and self.sampler.transform is None
        return untransformed and isinstance(indicator, Mean | Total | Rate)

    def is_intercept(self, term: int) -> bool:
        return bool((self.sampler.inputs.terms[term].Z == 1).all())

    def evaluate(self, tasks: Sequence[Task], whole: Bools | None = None) -> list[Sums]:
        """A pass over the census while the predictor is set up."""
        store = self.population.store
        assert store is not None
        if store.small is not None:
            return [task.evaluate(store.small) for task in tasks]
        return store.evaluate(tasks, Workers(1, None, False), whole)

    def _classes(self, indicators: list[Indicator]) -> UnitClasses:
        """A precision needs classes only where it changes more than a unit's variance."""
        assert self.population.store is not None
        sampler = self.sampler
        named = self.population.store.named
        changes_means = sampler.family.is_linear and not all(map(self.is_linear, indicators))
        precision = float(np.median(sampler.survey.weights)) if PRECISION in named else 1.0
        return UnitClasses(
            names=tuple(name for name in named if name != MEMBERS and (name != PRECISION or changes_means)),
            typical_precision=precision,
            transform=self.transform,
            typical_response=float(sampler.survey.sample.y.mean()),
            unit_sd=self.unit / np.sqrt(precision),
        )

    def _nests_as_in_the_sample(self) -> bool:
        if self.posterior is None:
            return False
        if nesting(self.sampler.inputs) is not None and len(self.posterior.solved):
            warn(
                "A sampled cluster lies in another area in the census than in the sample. If labels repeat, write "
                "(1|area/cluster); if the census numbers its clusters differently, leave that column out.",
                DataWarning,
            )
            return False
        return True

    def _areas(self) -> AreaSlice:
        population, survey, groups = self.population, self.sampler.survey, self.groups
        size = ratio(population.divisors**2, groups.squared_weights + self.observed_squares)
        keeps_values = population.linked and self.with_distribution
        return AreaSlice(
            grouping=groups.grouping,
            group_starts=groups.starts,
            keys=groups.keys,
            classes=groups.classes,
            excess_variance=groups.excess_variance,
            divisors=population.divisors,
            size=size,
            equal=np.isclose(size, population.counts + self.n_observed),
            cluster_shares=groups.cluster_shares,
            sample_starts=survey.starts if keeps_values else np.zeros_like(survey.starts),
            sample_mass=survey.mass,
        )

    def _growth(self) -> float:
        """How much the log of a typical unit's value grows over one unit of the lattice."""
        transform = self.transform
        if isinstance(transform, BoxCox):
            assert transform.lam is not None
            # y + shift = (1 + lam t)^(1 / lam), whose log has the slope 1 / (1 + lam t).
            return self.unit / float(1 + transform.lam * self.sampler.survey.sample.y.mean())
        is_curved = isinstance(transform, Logit) or not self.sampler.family.is_linear
        return self.unit if is_curved else 0.0

    def unit_sds(self, precisions: Floats) -> Floats:
        """The distance over which the values of units with these precisions bend, in units of the lattice."""
        return precisions**-0.5 if self.sampler.family.is_linear else np.ones(np.shape(precisions))

    def guarded_parameters(self) -> Parameters:
        """The fitted ones, with the variances lifted as far as replicates are likely to have them."""
        sampler = self.sampler
        fitted = sampler.parameters
        factors = sampler.floors.guarded(sampler.floors.floored(sampler.factors(fitted, 0)), fitted.dispersion[0])
        pairs = zip(sampler.inputs.covariances, factors, strict=True)
        return replace(fitted, terms=[covariance.estimates(lower_root(factor))[None] for covariance, factor in pairs])

    def _lattice(self) -> Lattice:
        """It depends on the sample alone."""
        inputs = self.sampler.inputs
        precisions = np.quantile(self.sampler.survey.weights, [_PRECISE_SHARE, 1 - _PRECISE_SHARE])
        widest, narrowest = self.unit_sds(precisions)
        steps_per_unit = _STEPS_PER_BEND * max(1 / narrowest, self.tails.growth)
        eta = inputs.mean(self.origin.beta) - self.origin.predictor(self.origin.beta)
        span = Span(*_CENSUS_REACH * np.quantile(eta, [_EXTREME_SHARE, 1 - _EXTREME_SHARE]))
        if self.effects is not None:
            layout = self.effects.layout
            sds = np.linalg.norm(layout.Z @ layout.combine(self.sampler.factors(self.guarded_parameters(), 0)), axis=1)
            span = span.plus(self.tails.span(np.quantile(sds, 1 - _EXTREME_SHARE), self.unit, ERROR_REACH))
        if self.with_distribution:
            span = span.plus(self.tails.span(widest * self.unit, self.unit, ERROR_REACH))
        step = self.unit / steps_per_unit
        return Lattice(
            steps_per_unit=steps_per_unit,
            reach_below=max(float(-span.low / step), 1.0),
            reach_above=max(float(span.high / step), 1.0),
        )

    def cluster_variance(self, factors: Floats) -> Floats:
        """(fits,): of the unlisted clusters' intercepts, from the terms' combined covariance factors."""
        columns = [self.groups.grouping.spans[t].start for t in self.population.unlisted]
        return (factors[:, columns, columns] ** 2).sum(axis=1)

    def stretch(self, parameters: Parameters) -> Floats:
        """(fits,): the scale of each fit's linear predictor over the observed fit's, which an estimated power sets."""
        if not has_unknown(self.sampler.transform):
            return np.ones(len(parameters))
        return unit_of(self.sampler.law(parameters)) / self.unit

    def fixed_span(self, beta: Floats, stretch: Floats) -> Span:
        """Of the units' fixed parts, for (fits, p) coefficients.

        x'beta is `stretch` times the fitted x'b, whose span is known, plus x'(beta - stretch b), which Cauchy and
        Schwarz bound by the product of the two whitened lengths. An offset does not stretch.
        """
        groups, origin = self.groups, self.origin
        stretch = stretch[:, None]
        difference = np.linalg.solve(origin.basis, (beta - stretch * origin.beta).T)
        mean_row = origin.columns @ origin.basis
        if np.isclose(mean_row @ mean_row, 1.0):
            # The columns span a constant, which moves the origin as much as any unit.
            difference -= np.outer(mean_row, mean_row @ difference)
        slack = np.linalg.norm(difference, axis=0)[:, None] * groups.radius.high
        slack += np.abs(1 - stretch) * np.maximum(-groups.offset.low, groups.offset.high)
        return Span(stretch * groups.eta.low - slack, stretch * groups.eta.high + slack)

    def error_span(self, law: UnitLaw) -> Span:
        """Of the units' errors, which only a distribution function has to hold."""
        unit = unit_of(law)[:, None]
        reach = ERROR_REACH if law.errors is None else max(ERROR_REACH, np.abs(law.errors).max())
        return self.tails.span(unit * self.unit_sds(self.groups.precision.low), unit, reach)

    def effect_span(self, effects: Floats) -> Span:
        """Of the units' random parts, for (fits, effects) vectors. A group of new levels may have any new one's."""
        groups = self.groups
        grouping = groups.grouping
        found = Span(np.zeros(1), np.zeros(1))
        for span, positions, n_levels in zip(grouping.spans, grouping.positions, grouping.n_levels, strict=True):
            centre = self.column_means[span]
            own = centred(effects.take(groups.index[:, span], axis=1, mode="clip"), centre)
            new = centred(effects.take(positions[n_levels:], axis=1, mode="clip"), centre)
            is_new = groups.index[:, span.start, None] >= grouping.n_sampled
            low = block_span(np.where(is_new, new.min(axis=1, keepdims=True), own), groups.starts).low
            high = block_span(np.where(is_new, new.max(axis=1, keepdims=True), own), groups.starts).high
            columns = Span(groups.columns.low[span].T, groups.columns.high[span].T)
            found = found.plus(term_span(Span(low, high), columns, centre))
        return found

    def largest_prior_sd(self, combined: Floats) -> Floats:
        """(areas,): a bound on the standard deviation of a unit's random part, by the triangle inequality."""
        centre = self.column_means[:, None]
        furthest = np.maximum(centre - self.groups.columns.low, self.groups.columns.high - centre)
        return np.linalg.norm(self.column_means @ combined) + np.linalg.norm(combined, axis=1) @ furthest

    def spread_span(self, variances: Floats, law: UnitLaw) -> Span:
        """Of normal effects with these (fits, areas) variances."""
        return self.tails.span(np.sqrt(variances), unit_of(law)[:, None], EFFECT_REACH)
