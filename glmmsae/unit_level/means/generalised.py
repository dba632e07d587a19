"""Area means under a GLMM with one random intercept b.

Given b, the total over an area's predicted units has the mean T(b) = Σ μ(x'β + b), where μ is the inverse link. The
MMSE predictor averages T over b's posterior, which is (3.8) of Erciulescu (2015), and the plug-in takes it at the mode.
A replicate's true value takes it at the drawn effect. Each is an `Integral` over the population's cells, with a rule of
its own. Arrays are (areas, fits), as the integrals have them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmmsae.engines.parameters import Parameters
from glmmsae.indicators import Indicator
from glmmsae.numerics.quadrature import normal_grid
from glmmsae.population.cells import Cells, Sums
from glmmsae.population.covariates import CovariateError, CovariateState, NormalCovariates
from glmmsae.population.sample import UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, block_sums, ratio
from glmmsae.uncertainty.protocol import Estimates, Predictions
from glmmsae.unit_level.means import glmm_taylor
from glmmsae.unit_level.means.integral_kernels import NORMAL_STEP, SHARP_BEND_STEP, SMOOTH_BEND_STEP
from glmmsae.unit_level.means.integrals import CellSums, Integral, Posterior, Rule, RuleMoments, posterior_of
from glmmsae.unit_level.means.predictor import MeansPredictor, MseTerms
from glmmsae.unit_level.problem import Pending
from glmmsae.unit_level.sampling.samplers import Sampler

# The integrals, by where each takes the effect.
_POSTERIOR = "posterior"
_MODE = "mode"
_ZERO = "zero"
_TRUTH = "truth"

_NORMAL_REACH = 5.8  # standard deviations: under 1e-8 of a normal covariate lies beyond


@dataclass(frozen=True, kw_only=True)
class _Batch:
    """What is kept of some fits until their integrals are summed."""

    rules: dict[str, Rule]  # by integral
    observed: Floats  # the totals over observed units: (fits, areas)
    parameters: Parameters  # as estimated
    posterior: Posterior  # of the effects
    covariates: CovariateState | None  # as estimated, where they are normal
    with_terms: bool  # whether the analytic MSEs are wanted
    residual_sums: Floats | None  # for the expansion about zero
    uniforms: Floats | None  # in replicates: for the units' own variation
    true_dispersion: Floats | None  # in replicates: (fits,)


class GeneralisedMeans(MeansPredictor):
    """`linearise` says where the Taylor MSE is expanded: about the "posterior", or about an effect of "zero"."""

    def __init__(
        self,
        sampler: Sampler,
        population: Population,
        covariates: NormalCovariates | None,
        indicators: Sequence[Indicator],
        plugin: bool,
        linearise: str,
    ) -> None:
        super().__init__(sampler, population, covariates, indicators, plugin)
        self.about_zero = linearise == "zero"

    # Before the pass over the cells

    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Pending:
        sampler = self.sampler
        parameters = sampler.unpack(estimates.values)
        state = estimates.covariates
        truth = samples.truth
        posterior = posterior_of(sampler.family, sampler.survey, sampler.local_weights, samples, parameters)
        tasks: dict[str, Integral] = {}
        residual_sums = None
        if terms or not self.plugin:
            with_gradient = terms and not self.about_zero
            tasks[_POSTERIOR] = self._integral(parameters, state, posterior.rule, with_gradient)
        if self.plugin:
            tasks[_MODE] = self._integral(parameters, state, Rule.at(posterior.modes))
        if terms and self.about_zero:
            at_zero = Rule.at(np.zeros(posterior.modes.shape))
            tasks[_ZERO] = self._integral(parameters, state, at_zero, with_gradient=True)
            residual_sums = self._residual_sums(samples, parameters)
        if truth is not None:
            tasks[_TRUTH] = self._integral(truth.parameters, truth.covariates, Rule.at(truth.area_effects.T))
        batch = _Batch(
            rules={name: task.rule for name, task in tasks.items()},
            observed=self.observed_totals(samples),
            parameters=parameters,
            posterior=posterior,
            covariates=state,
            with_terms=terms,
            residual_sums=residual_sums,
            uniforms=None if truth is None else truth.uniforms.T,
            true_dispersion=None if truth is None else truth.parameters.dispersion,
        )
        if self.covariates is None:
            return Pending(tasks, batch)
        largest_sd = max(task.beta.max() for task in tasks.values())
        return Pending(tasks, batch, cells=self._normal_cells(largest_sd))

    def _integral(
        self, parameters: Parameters, state: CovariateState | None, rule: Rule, with_gradient: bool = False
    ) -> Integral:
        """With normal covariates x'β is m + s z within an area, for a standard normal z: (4.17) of the paper.

        The cells then have z as their one column, and s as its coefficient, and m moves the rule's nodes.
        """
        family = self.sampler.family
        if self.covariates is None:
            return Integral(family, parameters.beta[None], parameters.dispersion, rule, with_gradient)
        assert state is not None
        centre = state.mean_predictor(parameters.beta).T
        sd = self.covariates.predictor_sd(state, parameters.beta).T
        moved = replace(rule, first=rule.first + centre)
        return Integral(family, sd[:, :, None], parameters.dispersion, moved)

    def _normal_cells(self, largest_sd: float) -> Cells:
        """Each area's units, spread over a grid of z. Its step resolves both the density and the link's bend."""
        link = self.sampler.family.link
        bend_step = SMOOTH_BEND_STEP if link in ("logit", "log") else SHARP_BEND_STEP
        step = (1 / NORMAL_STEP**2 + (largest_sd / bend_step) ** 2) ** -0.5
        reach = _NORMAL_REACH
        if link == "log":
            reach += largest_sd  # exp(s z) times the density peaks at z = s
        nodes, weights = normal_grid(step, reach)
        n_areas = len(self.population.units)
        column = np.tile(nodes, n_areas)
        offset = np.zeros(len(column))
        counts = np.outer(self.population.units, weights).ravel()
        return Cells(low=0, starts=len(nodes) * np.arange(n_areas + 1), values=np.array([column, offset, counts]), p=1)

    def _residual_sums(self, samples: UnitSample, parameters: Parameters) -> Floats:
        """Σw(y - μ) over each area's sample, at an effect of zero."""
        survey = self.sampler.survey
        means = self.sampler.family.mean(survey.mean.with_drawn_columns(samples.columns, parameters.beta))
        return block_sums(self.sampler.local_weights * (samples.y - means), survey.starts).T

    # After it

    def finish(self, context: _Batch, sums: dict[str, Sums]) -> Predictions:
        totals = {name: rule.moments(sums[name].at_nodes) for name, rule in context.rules.items()}
        predicted = totals[_MODE if self.plugin else _POSTERIOR].mean
        true = None
        if _TRUTH in totals:
            true = self._true_total(context, totals[_TRUTH].mean, sums[_TRUTH]).T
        terms = None
        if context.with_terms:
            terms = self._within_range(self._terms(context, totals, sums), predicted)
        return self.predictions(observed=context.observed, predicted=predicted.T, true=true, terms=terms)

    def _unit_variation(self, total: Floats, sums: CellSums, dispersion: Floats | None) -> Floats:
        """The variance of the predicted units' total given b, where its mean is `total`."""
        population = self.population
        family = self.sampler.family
        if not population.finite:
            return np.zeros(total.shape)
        if self.covariates is None:
            return sums.variance
        units = population.units[:, None]
        if family.has_trials:
            # Unlisted units vary in their covariates too, which a binary response's variance at the mean includes.
            return units * family.variance(ratio(total, units), dispersion)
        return sums.variance * ratio(population.noise[:, None], units)

    def _true_total(self, batch: _Batch, mean: Floats, sums: CellSums) -> Floats:
        """In a finite population it is drawn about its mean, in steps of a unit's typical weight."""
        population = self.population
        if not population.finite:
            return mean
        assert batch.uniforms is not None
        variance = self._unit_variation(mean, sums, batch.true_dispersion)
        units = population.units[:, None]
        grain = ratio(population.noise[:, None], units, 1.0)
        steps = self.sampler.family.draw_total(batch.uniforms, units / grain, mean / grain, variance / grain**2)
        return grain * steps

    def _terms(self, batch: _Batch, totals: dict[str, RuleMoments], sums: dict[str, Sums]) -> MseTerms:
        plugin_gap: Floats | float = 0.0
        if self.plugin:
            plugin_gap = totals[_MODE].mean - totals[_POSTERIOR].mean
        if self.about_zero:
            assert batch.residual_sums is not None
            expansion = self._expansion(batch, totals[_ZERO], sums[_ZERO], plugin_gap)
            return glmm_taylor.about_zero(
                self.sampler, batch.parameters, batch.posterior, expansion, batch.residual_sums
            )
        expansion = self._expansion(batch, totals[_POSTERIOR], sums[_POSTERIOR], plugin_gap)
        return glmm_taylor.about_posterior(self.sampler, batch.parameters, batch.posterior, expansion)

    def _expansion(
        self, batch: _Batch, total: RuleMoments, sums: CellSums, plugin_gap: Floats | float
    ) -> glmm_taylor.Expansion:
        """An error in the area's mean of x'β moves the total as b does, by its slope.

        With normal covariates, the gradient in β is taken as that slope times the covariates' means.
        """
        gradient = sums.gradient
        if batch.covariates is not None:
            gradient = sums.slope[:, :, None] * batch.covariates.means.swapaxes(0, 1)
        error = self.covariate_error(batch.covariates, batch.parameters.beta)
        return glmm_taylor.Expansion(
            units=self.population.units[:, None],
            total=total.mean,
            effect_variance=total.variance,
            other_variance=self._unit_variation(total.mean, sums, batch.parameters.dispersion) + plugin_gap**2,
            slope=sums.slope,
            gradient=gradient,
            covariate_error=CovariateError(
                leading=sums.slope**2 * error.leading.T, whole=sums.slope**2 * error.whole.T
            ),
        )

    def _within_range(self, terms: MseTerms, predicted: Floats) -> MseTerms:
        """The terms as (fits, areas). A nearly separated fit has huge standard errors, but a count of successes cannot
        be off by more than its distance from the further end of its range."""
        largest_error: Floats | float = np.inf
        if self.sampler.family.is_share:
            largest_error = np.maximum(predicted, self.population.units[:, None] - predicted)
        return MseTerms._make(np.minimum(term, largest_error**2).T for term in terms)
