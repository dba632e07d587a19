"""The three things that the predictor evaluates, for a batch of fits: the posterior, the plug-in and the truth."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmsae.engines.effects_posterior import CONVERGED, ROUGH
from glmmsae.engines.parameters import Parameters
from glmmsae.population.sample import Truth, UnitSample
from glmmsae.runtime.arrays import Floats, Ints, block_sums
from glmmsae.runtime.random_streams import hashed
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.uncertainty.protocol import rows_of
from glmmsae.unit_level.general.binning import Observed
from glmmsae.unit_level.general.effect_draws import EffectDraws
from glmmsae.unit_level.general.group_posterior import OneFactor
from glmmsae.unit_level.general.posterior_draws import Chains, in_chunks, independent_normals
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.sampling.samplers import Sampler
from glmmsae.unit_level.sampling.unit_law import UnitLaw

_POSTERIOR_STREAM, _TRUTH_STREAM = 5, 6
# Of Metropolis steps. Most proposals are accepted, so a few sweeps leave little of the normal start.
_REPLICATE_SWEEPS, _OBSERVED_SWEEPS = 3, 10


@dataclass(frozen=True, kw_only=True)
class World:
    """Parameters and effects, from which a population's values follow."""

    beta: Floats  # (fits, p)
    law: UnitLaw
    stretch: Floats  # (fits,): see `Scene.stretch`
    effects: EffectDraws
    factor: OneFactor | None  # for a posterior; None where the listed levels' effects are given
    original: Floats  # (fits, sampled units that keep their values): on the response's own scale
    observed: Observed  # the same units, for a grid


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What is wanted of the posterior."""

    is_replicate: bool  # otherwise the sample is the observed one, which gets the more exact methods
    spread: bool  # more than the modes
    guard: bool
    n_draws: int
    touched: Ints  # the sampled effects whose draws are kept


class _Fit(NamedTuple):
    """One fit's posterior. A batch has the fits on a new first axis."""

    modes: Floats  # (sampled effects + 1,)
    means: Floats
    factors: Floats  # (effects of a unit, the same)
    covariances: Floats  # (groups, effects of a unit, the same). Replicates do not keep them
    loading: Floats  # this and the next three are a OneFactor
    residual: Floats
    bend: Floats
    skewness: Floats
    rise: Floats  # (areas,): of the variance of the area's mean random part, at the guarded variances
    deviations: Floats  # (draws, touched effects)


@dataclass(frozen=True, kw_only=True)
class Fits:
    """A batch of fits, each with the effects' posterior given its sample."""

    parameters: Parameters
    y: Floats  # (fits, rows): on each fit's own scale
    posterior: World
    modes: Floats  # (fits, sampled effects + 1)
    covariances: Floats
    rise: Floats

    @property
    def plugin(self) -> World:
        """Sampled levels have their modes, and all others an effect of zero."""
        effects = self.posterior.effects
        given = EffectDraws(
            means=self.modes, factors=np.zeros(effects.factors.shape), keys=effects.keys, n_sampled=effects.n_sampled
        )
        return replace(self.posterior, effects=given, factor=None)


class Worlds:
    def __init__(self, scene: Scene, seed: int) -> None:
        self.scene = scene
        self.seed = seed % 2**63
        self._observed_normals: Floats | None = None

    def fits(self, samples: UnitSample, parameters: Parameters, wishes: Wishes) -> Fits:
        scene = self.scene
        sampler = scene.sampler
        count = len(parameters)
        y = rows_of(sampler.on_scale(samples, parameters), count)
        # Fits to the observed sample share their random numbers, so that their differences are smooth.
        keys = hashed(self.seed, _POSTERIOR_STREAM, np.zeros(count) if samples.truth is None else samples.truth.keys)
        stretch = scene.stretch(parameters)
        each = [self._one_fit(y[r], parameters.take(r), keys[r], stretch[r], wishes) for r in range(count)]
        found = _Fit(*map(np.array, zip(*each, strict=True)))
        effects = EffectDraws(
            means=found.means,
            factors=found.factors,
            keys=keys,
            n_sampled=scene.groups.grouping.n_sampled,
            touched=wishes.touched,
            deviations=found.deviations,
            stratified=0 if wishes.is_replicate else wishes.n_draws,
        )
        original = self._kept(rows_of(samples.original, count))
        posterior = World(
            beta=parameters.beta,
            law=sampler.law(parameters, sampler.spread(y, parameters)),
            stretch=stretch,
            effects=effects,
            factor=OneFactor(loading=found.loading, residual=found.residual, bend=found.bend, skewness=found.skewness),
            original=original,
            observed=self._observed(y, original),
        )
        return Fits(
            parameters=parameters,
            y=y,
            posterior=posterior,
            modes=found.modes,
            covariances=found.covariances,
            rise=found.rise,
        )

    def truth(self, samples: UnitSample, truth: Truth, sampler: Sampler) -> World:
        """`sampler` is the one that drew the samples."""
        scene = self.scene
        grouping = scene.groups.grouping
        count = len(truth.keys)
        means = np.zeros((count, grouping.n_effects + 1))
        factors = np.zeros((count, grouping.width, grouping.width))
        for t, own in enumerate(sampler.drawing_factors(truth.parameters)):
            means[:, grouping.positions[t][:-1]] = truth.effects[t]
            if t in scene.population.unlisted:
                factors[:, grouping.spans[t], grouping.spans[t]] = own
        effects = EffectDraws(
            means=means,
            factors=factors,
            keys=hashed(self.seed, _TRUTH_STREAM, truth.keys),
            n_sampled=grouping.n_sampled,
            shifts=truth.shift,
        )
        original = self._kept(samples.original)
        return World(
            beta=truth.parameters.beta,
            law=sampler.law(truth.parameters, errors=sampler.residuals.errors),
            stretch=scene.stretch(truth.parameters),
            effects=effects,
            factor=None,
            original=original,
            observed=self._observed(samples.y, original),
        )

    def _kept(self, y: Floats) -> Floats:
        """The sampled units whose values enter their areas' distributions: all or none."""
        return np.array(y[:, : self.scene.areas.sample_starts[-1]])

    def _observed(self, y: Floats, original: Floats) -> Observed:
        areas = self.scene.areas
        totals = block_sums(original * areas.sample_mass[: original.shape[1]], areas.sample_starts)
        return Observed(on_scale=self._kept(y), totals=totals)

    def _one_fit(self, y: Floats, parameters: Parameters, key: int, stretch: float, wishes: Wishes) -> _Fit:
        stop_if_abandoned()
        scene = self.scene
        sampler, groups, model = scene.sampler, scene.groups, scene.effects
        found = self._without_effects(wishes)
        if model is None or scene.posterior is None:
            return found
        factors = sampler.inputs.factors_at(parameters.terms)
        combined = model.layout.combine(factors)
        dispersion = parameters.dispersion
        sweeps = ROUGH if wishes.is_replicate else CONVERGED
        posterior = model.posterior(y, parameters.beta, factors, dispersion, sweeps if wishes.spread else 0)
        found = found._replace(modes=np.append(posterior.modes, 0.0), means=np.append(posterior.means, 0.0))
        if not wishes.spread:
            return found
        cholesky = model.precision(factors, dispersion, posterior.precisions)
        covariances = scene.posterior.covariances(cholesky, combined)
        third_derivatives = None if posterior.sites is None else posterior.sites.third_derivatives
        area_mean = scene.posterior.area_mean(cholesky, combined, third_derivatives)
        factor = scene.posterior.one_factor(covariances, area_mean, posterior.means, stretch)
        found = found._replace(
            factors=combined,
            covariances=found.covariances if wishes.is_replicate else covariances,
            loading=factor.loading.astype(np.float32),
            residual=factor.residual.astype(np.float32),
            bend=factor.bend,
            skewness=factor.skewness.astype(np.float32),
        )
        if wishes.guard:
            guarded = sampler.floors.guarded(factors, dispersion)
            lifted = model.precision(guarded, dispersion, posterior.precisions)
            lifted_mean = scene.posterior.area_mean(lifted, model.layout.combine(guarded))
            rise = groups.area_means(lifted_mean.with_groups - area_mean.with_groups)
            found = found._replace(rise=np.maximum(rise, 0))
        if len(wishes.touched):
            chains = Chains(
                model=model, y=y, posterior=posterior, combined=combined, dispersion=dispersion, cholesky=cholesky
            )
            parts = [self._spherical(chains, key, draws, wishes) for draws in in_chunks(model.layout, wishes.n_draws)]
            deviations = [model.layout.scale(factors, part)[:, wishes.touched] for part in parts]
            found = found._replace(deviations=np.concatenate(deviations))
        return found

    def _without_effects(self, wishes: Wishes) -> _Fit:
        groups = self.scene.groups
        n_groups, width = groups.Z.shape
        return _Fit(
            modes=np.zeros(1),
            means=np.zeros(1),
            factors=np.zeros((width, width)),
            covariances=np.zeros((0 if wishes.is_replicate else n_groups, width, width)),
            loading=np.zeros(n_groups, dtype=np.float32),
            residual=np.zeros(n_groups, dtype=np.float32),
            bend=np.zeros(groups.n_areas),
            skewness=np.zeros(groups.n_areas, dtype=np.float32),
            rise=np.zeros(groups.n_areas),
            deviations=np.zeros((0, len(wishes.touched))),
        )

    def _spherical(self, chains: Chains, key: int, draws: Ints, wishes: Wishes) -> Floats:
        """These draws of the spherical effects' deviations from their means: (draws, effects)."""
        layout = chains.model.layout
        is_normal = chains.posterior.sites is None
        if wishes.is_replicate:
            normal = chains.cholesky.correlated(independent_normals(layout, key, draws, 0))
            return normal if is_normal else chains.corrected(normal, key, draws, 0, _REPLICATE_SWEEPS)
        if is_normal:
            return chains.cholesky.correlated(independent_normals(layout, key, draws, wishes.n_draws))
        return chains.cholesky.correlated(self._standardised_chains(key, wishes.n_draws)[draws])

    def _standardised_chains(self, key: int, n_draws: int) -> Floats:
        """The chains at the observed fit, in place of normal numbers for every fit to the observed sample.

        A Metropolis step jumps as the parameters move, which would spoil the derivatives of the tilted MSE.
        """
        if self._observed_normals is None:
            sampler, model = self.scene.sampler, self.scene.effects
            assert model is not None
            parameters = sampler.parameters.take(0)
            y = sampler.survey.sample.y[0]
            factors = sampler.inputs.factors_at(parameters.terms)
            dispersion = parameters.dispersion
            posterior = model.posterior(y, parameters.beta, factors, dispersion, CONVERGED)
            chains = Chains(
                model=model,
                y=y,
                posterior=posterior,
                combined=model.layout.combine(factors),
                dispersion=dispersion,
                cholesky=model.precision(factors, dispersion, posterior.precisions),
            )
            parts = []
            for draws in in_chunks(model.layout, n_draws):
                normal = chains.cholesky.correlated(independent_normals(model.layout, key, draws, n_draws))
                parts.append(chains.standardised(chains.corrected(normal, key, draws, n_draws, _OBSERVED_SWEEPS)))
            self._observed_normals = np.concatenate(parts)
        return self._observed_normals
