"""Area means under a GLMM with one random intercept, and their Taylor MSE.

Equation numbers are those of Erciulescu (2015). docs/methods.md derives the default form.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmsae.engines.parameters import Parameters
from glmmsae.indicators import Indicator
from glmmsae.numerics.quadrature import normal_grid
from glmmsae.population.cells import Cells, Sums
from glmmsae.population.covariates import CovariateState, NormalCovariates
from glmmsae.population.sample import UnitSample
from glmmsae.population.units import Population
from glmmsae.runtime.arrays import Floats, block_sums, ratio
from glmmsae.uncertainty import protocol
from glmmsae.uncertainty.protocol import Estimates, Predictions, guarded_variance, lifted_variance
from glmmsae.unit_level.means.integral_kernels import NORMAL_STEP, SHARP_BEND_STEP, SMOOTH_BEND_STEP
from glmmsae.unit_level.means.integrals import CellSums, Integral, Posterior, Rule, posterior
from glmmsae.unit_level.problem import Pending, Predictor, taylor_capabilities
from glmmsae.unit_level.sampling.samplers import Sampler


@dataclass(frozen=True)
class _Context:
    """Arrays are areas by replicates."""

    rules: dict[str, Rule]
    observed: Floats
    parameters: Parameters
    posterior: Posterior
    covariates: CovariateState | None
    residuals: Floats | None
    uniforms: Floats | None
    true_dispersion: Floats | None
    terms: bool


class GeneralisedMeans(Predictor):
    def __init__(
        self,
        model: Sampler,
        population: Population,
        covariates: NormalCovariates | None,
        indicators: Sequence[Indicator],
        plugin: bool,
        linearise: str,
    ) -> None:
        super().__init__(model, population, indicators, plugin)
        self.covariates, self.about_zero = covariates, linearise == "zero"

    @property
    def capabilities(self) -> frozenset[str]:
        return taylor_capabilities(self.sampler)

    def _normal_cells(self, widest: float) -> Cells:
        """Within an area the linear predictor is normal, so its units are the nodes of one standard normal."""
        bend = SMOOTH_BEND_STEP if self.sampler.family.link in ("logit", "log") else SHARP_BEND_STEP
        nodes, weights = normal_grid(
            (1 / NORMAL_STEP**2 + (widest / bend) ** 2) ** -0.5, 5.8 + widest * (self.sampler.family.link == "log")
        )
        m = len(self.population.units)
        values = np.array(
            [np.tile(nodes, m), np.zeros(m * len(nodes)), np.outer(self.population.units, weights).ravel()]
        )
        return Cells(0, len(nodes) * np.arange(m + 1), values, 1)

    def _integral(
        self, parameters: Parameters, state: CovariateState | None, rule: Rule, with_gradient: bool = False
    ) -> Integral:
        beta = parameters.beta
        if self.covariates is None or state is None:
            return Integral(
                family=self.sampler.family,
                beta=beta[None],
                dispersion=parameters.dispersion,
                rule=rule,
                with_gradient=with_gradient,
            )
        centre, spread = self.covariates.predictor_distribution(state, beta)
        return Integral(
            self.sampler.family, spread.T[:, :, None], parameters.dispersion, replace(rule, first=rule.first + centre.T)
        )

    def prepare(self, samples: UnitSample, estimates: Estimates, terms: bool) -> Pending:
        model, state, truth = self.sampler, estimates.covariates, samples.truth
        parameters = model.unpack(estimates.values)
        survey, beta = model.survey, parameters.beta
        found = posterior(
            model.family,
            survey,
            model.local_weights,
            samples.columns,
            samples.y,
            beta,
            parameters.area_variance,
            parameters.dispersion,
        )
        tasks: dict[str, Integral] = {}
        if terms or not self.plugin:
            tasks["posterior"] = self._integral(parameters, state, found.rule, terms and not self.about_zero)
        if self.plugin:
            tasks["plugin"] = self._integral(parameters, state, Rule.at(found.modes))
        residuals = None
        if terms and self.about_zero:
            tasks["zero"] = self._integral(parameters, state, Rule.at(np.zeros(found.modes.shape)), True)
            mean = model.family.mean(survey.mean.with_drawn_columns(samples.columns, beta))
            residuals = block_sums(model.local_weights * (samples.y - mean), survey.starts).T
        if truth is not None:
            tasks["truth"] = self._integral(
                truth.parameters, truth.covariates, Rule.at((truth.effects[0][:, :, 0] + truth.shift).T)
            )
        context = _Context(
            rules={name: task.rule for name, task in tasks.items()},
            observed=(survey.totals(samples.y) * self.population.linked).T,
            parameters=parameters,
            posterior=found,
            covariates=state,
            residuals=residuals,
            uniforms=None if truth is None else truth.uniforms.T,
            true_dispersion=None if truth is None else truth.parameters.dispersion,
            terms=terms,
        )
        cells = None if self.covariates is None else self._normal_cells(max(task.beta.max() for task in tasks.values()))
        return Pending(tasks, context, cells)

    def _unit_variation(self, total: Floats, summed: Floats, dispersion: Any) -> Floats:
        """The variance of the unobserved units' total, given the area effect."""
        if self.covariates is None:
            return summed * self.population.finite
        # Unlisted units vary in their covariates too, which a binary response's variance at the mean includes.
        units, family = self.population.units[:, None], self.sampler.family
        summed = summed * ratio(self.population.noise[:, None], units)
        return (
            units * family.variance(ratio(total, units), dispersion) if family.has_trials else summed
        ) * self.population.finite

    def finish(self, context: _Context, sums: dict[str, Sums]) -> Predictions:
        population, divisors = self.population, self.population.divisors[:, None]
        moments = {name: rule.moments(sums[name].at_nodes) for name, rule in context.rules.items()}
        total = moments["plugin" if self.plugin else "posterior"][0]
        truth = None
        if context.uniforms is not None:
            true_total = moments["truth"][0]
            if population.finite:
                variation = self._unit_variation(true_total, sums["truth"].variance, context.true_dispersion)
                units = population.units[:, None]
                grain = ratio(population.noise[:, None], units, 1.0)
                true_total = grain * self.sampler.family.draw_total(
                    context.uniforms, units / grain, true_total / grain, variation / grain**2
                )
            truth = ((context.observed + true_total) / divisors).T
        terms = []
        if context.terms:
            name = "zero" if self.about_zero else "posterior"
            known = self._unit_variation(moments[name][0], sums[name].variance, context.parameters.dispersion)
            known = known + self.plugin * (total - moments["posterior"][0]) ** 2
            form = self._about_zero if self.about_zero else self._about_posterior
            # A nearly separated fit has huge standard errors, but a share cannot be off by more than its range.
            largest = (
                np.maximum(total, population.units[:, None] - total) ** 2 if self.sampler.family.is_share else np.inf
            )
            terms = [
                (np.minimum(part, largest) / divisors**2).T for part in form(context, sums[name], *moments[name], known)
            ]
        found = Predictions(((context.observed + total) / divisors).T, truth, *terms)
        return self.combine([found] * len(self.indicators))

    def _population_terms(self, context: _Context, sums: CellSums) -> tuple[Floats, Floats, Floats]:
        """The total's gradient in the coefficients, and the error from its covariates: with known parameters, and in
        all."""
        slope, gradient = sums.slope, sums.gradient
        if self.covariates is None or context.covariates is None:
            extra = (
                0.0 * slope
                if self.population.shift_variance is None
                else slope**2 * self.population.shift_variance[:, None]
            )
            return gradient, extra, extra
        leading, full = self.covariates.error_variances(context.covariates, context.parameters.beta)
        return slope[:, :, None] * context.covariates.means.swapaxes(0, 1), slope**2 * leading.T, slope**2 * full.T

    def _beta_covariance(self, found: Posterior, variance: Floats) -> Floats:
        by_design = self.sampler.design_covariance
        return found.beta_covariance(variance, self.sampler.basis) if by_design is None else by_design[None]

    def _about_posterior(
        self, context: _Context, sums: CellSums, total: Floats, posterior_variance: Floats, known: Floats
    ) -> tuple[Floats, ...]:
        """The exact posterior variance, plus Prasad and Rao's g2 and g3 for the working model at the modes."""
        found, variance, slope = context.posterior, context.parameters.area_variance, sums.slope
        gradient, covariate_leading, covariate_error = self._population_terms(context, sums)
        rest = 1 / (1 + variance * found.information)
        covariance = self._beta_covariance(found, variance)
        g2 = _quadratic(gradient - (slope * variance * rest)[:, :, None] * found.sums, covariance)
        variance_of_variance = 2 / np.maximum(((found.information * rest) ** 2).sum(axis=0), 1e-3)
        bias = -variance_of_variance / 2 * _quadratic(found.sums * rest[:, :, None], covariance).sum(axis=0)
        if self.sampler.method == "adjusted":
            bias += variance_of_variance / (2 * np.maximum(variance, 1e-8))

        # Taken at a variance of zero, the second-order terms would overstate how far the shrinkage can move.
        lifted = lifted_variance(variance, variance_of_variance)
        lifted_rest = 1 / (1 + lifted * found.information)
        correction = (slope * lifted_rest) ** 2 * (2 * found.information * lifted_rest * variance_of_variance - bias)
        naive = posterior_variance + known + g2
        taylor = naive + np.maximum(correction, -posterior_variance / 2)

        # Where the link is close to a log, the MSE is convex in the parameters, so their errors inflate its estimate.
        rare = np.minimum(total, self.population.units[:, None] - total) if self.sampler.family.is_share else total
        # The weight on the variance's error was set by simulation; it vanishes as the number of areas grows.
        convexity = np.clip(2 * ratio(slope, rare) - 1, 0, 1) ** 2
        taylor /= 1 + convexity * (ratio(g2, rare**2) + 2 * rest * variance_of_variance * variance / lifted)
        sampled = (found.information * rest)[np.diff(self.sampler.survey.starts) > 0]
        robust = np.clip(protocol.variance_of_variance(sampled.T, 1), variance_of_variance, 2e3)
        guard = _guard(slope, found.information, variance, robust)
        return posterior_variance + known + covariate_leading, naive + covariate_error, taylor + covariate_error, guard

    def _about_zero(
        self, context: _Context, sums: CellSums, total: Floats, _: Floats, known: Floats
    ) -> tuple[Floats, ...]:
        """(4.48) with (4.49), (4.50), (4.52) and (4.72), written with each area's information h^2 n / sigma_e^2."""
        survey, slope, units = self.sampler.survey, sums.slope, self.population.units[:, None]
        variance = np.maximum(context.parameters.area_variance, self.sampler.floor)
        gradient, covariate_leading, covariate_error = self._population_terms(context, sums)
        unit_variance = self.sampler.family.variance(ratio(total, units), context.parameters.dispersion)
        gain = ratio(ratio(slope, units), unit_variance)
        information = gain * ratio(slope, units) * block_sums(self.sampler.local_weights, survey.starts)[:, None]
        rest, m = 1 / (1 + variance * information), np.count_nonzero(np.diff(survey.starts))
        g1 = slope**2 * variance * rest + known
        g2 = rest**2 * _quadratic(gradient, self._beta_covariance(context.posterior, variance))
        variance_of_variance = 2 * m / (m - 1) / np.maximum(((information * rest) ** 2).sum(axis=0), 1e-3)
        assert context.residuals is not None
        g3 = (slope * gain * context.residuals * rest**2) ** 2 * variance_of_variance
        naive = g1 + g2 + covariate_error
        return g1 + covariate_leading, naive, naive + 2 * g3, _guard(slope, information, variance, variance_of_variance)


def _guard(slope: Floats, information: Floats, variance: Floats, variance_of_variance: Floats) -> Floats:
    guarded = guarded_variance(variance, variance_of_variance)
    return slope**2 * (guarded / (1 + guarded * information) - variance / (1 + variance * information))


def _quadratic(vectors: Floats, covariance: Floats) -> Floats:
    """v' C v for (areas, replicates, p) and (replicates, p, p)."""
    by_replicate = vectors.swapaxes(0, 1)
    return np.maximum(np.einsum("rap,rap->ar", by_replicate @ covariance, by_replicate), 0.0)
