"""What the general predictor refuses, and what it warns of. Tables are (areas, indicators)."""

import numpy as np

from glmmsae.errors import InputError, UncertaintyWarning, listing, warn
from glmmsae.population.units import Population
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Bools, Floats, Ints, any_in_row
from glmmsae.unit_level.general.moments import Simulated
from glmmsae.unit_level.general.route import Route
from glmmsae.unit_level.general.routes import SMALL_AREA
from glmmsae.unit_level.general.scene import Scene
from glmmsae.unit_level.general.tasks import Targets
from glmmsae.unit_level.sampling.samplers import Sampler

# One draw of many that gives this much of a variance shows that the variance cannot be simulated.
_MOST_DOMINANCE, _DRAWS_TO_JUDGE = 0.8, 100


def _named(population: Population, areas: Bools) -> str:
    return listing(population.labels[area] for area in np.flatnonzero(areas))


def check_model(sampler: Sampler, population: Population, targets: Targets, plugin: bool) -> None:
    of_distributions = (*targets.others, *targets.functions)
    if of_distributions and not population.finite:
        raise InputError(
            f"The indicator {of_distributions[0].name!r} describes a whole population, so it needs a Census with "
            "finite=True."
        )
    if sampler.inputs.terms and not (plugin or sampler.family.accepts_any_predictor):
        raise InputError(
            f"Under the {sampler.family.link} link a normal effect can give an impossible mean, so there is no MMSE "
            "predictor. Use predictor='plugin'."
        )


def check_sizes(scene: Scene, targets: Targets, routes: Ints) -> None:
    """Of the areas whose units must be drawn one by one."""
    counts = scene.population.counts
    is_simulated = any_in_row(routes[:, len(targets.sums) :] == Route.PLAIN)
    too_large = is_simulated & (counts > limits.SIMULATED_UNITS)
    if too_large.any():
        what = "A function" if targets.functions else "An indicator that no grid can vouch for"
        causes = " The usual causes are extreme rows, and a cluster_size that leaves few clusters in an area."
        raise InputError(
            f"{what} is simulated unit by unit, and {_named(scene.population, too_large)} has "
            f"{counts[too_large].max():,.0f} units; the limit is {limits.SIMULATED_UNITS:,}."
            f"{'' if targets.functions else causes}"
        )
    # In a large area, what is left of each cell can stand as a unit of less weight. A function may take no weights.
    needs_whole_units = is_simulated if targets.functions else is_simulated & (counts <= SMALL_AREA)
    if (needs_whole_units & scene.groups.has_fractions).any():
        raise InputError(
            "Quantiles, the Gini coefficient and functions are simulated unit by unit, so counts must be whole "
            "numbers. For units that count for a fraction, use Census(weights=)."
        )


def warn_of_denominators(population: Population, targets: Targets, is_doubtful: Bools) -> None:
    for item, areas in zip(targets.all, is_doubtful.T, strict=True):
        if areas.any():
            warn(
                f"The model allows values of zero or less, so in the area(s) {_named(population, areas)} the "
                f"denominator of {item.name!r} may be near zero, and the true ratio far beyond its interval. The "
                "denominator was held off zero. Use a plain log transform, or quantiles instead.",
                UncertaintyWarning,
            )


def has_heavy_tail(simulated: Simulated, exact_sums: Floats | None) -> Bools:
    """(areas, fits, indicators): whether one draw gives most of a variance, or the draws missed the tail that gives
    most of a sum's exact mean. The sums are the first indicators."""
    is_heavy = simulated.dominance > _MOST_DOMINANCE
    if exact_sums is not None:
        sums = np.s_[..., : exact_sums.shape[-1]]
        drawn = np.abs(simulated.mean[sums])
        sd = np.sqrt(simulated.effect_variance[sums] + simulated.unit_variance[sums])
        missed = np.abs(exact_sums) - drawn
        is_heavy[sums] |= (sd > 0) & (missed > sd) & (missed > drawn)
    return is_heavy


def warn_of_heavy_tails(population: Population, targets: Targets, is_heavy: Bools, draws: int) -> None:
    if draws < _DRAWS_TO_JUDGE:
        return
    for item, areas in zip(targets.all, is_heavy.T, strict=True):
        if areas.any():
            warn(
                f"In the area(s) {_named(population, areas)}, one of {draws} simulated populations decides the "
                f"variance of {item.name!r}, so its numbers depend on the seed. Give more draws=. If that does not "
                "help, the indicator has no variance under this model, as when a denominator can reach zero.",
                UncertaintyWarning,
            )
