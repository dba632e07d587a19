"""The posterior of each area's effect b, and integrals of the inverse link over it and over the area's cells.

Arrays here are (areas, fits), so that a partition of the census takes a contiguous slice.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmsae.engines.parameters import Parameters
from glmmsae.families.family import Family, QuadraticVariance
from glmmsae.families.row_terms import kernel_code
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.population.cells import Cells, Task
from glmmsae.population.sample import SortedSample, UnitSample
from glmmsae.runtime.arrays import Floats, Ints, floats
from glmmsae.unit_level.means import integral_kernels as kernels

_USUAL_NODES = 24  # room for each rule at first: a normal posterior takes 13 or more
_ROOM_GROWTH = 4  # where that is too little; so large a step seldom has to be taken twice
_TABLES_PER_INTEGRAL = 8  # about so many (areas, fits) arrays are held for an integral until it is finished


class RuleMoments(NamedTuple):
    """Of a function of b, under each rule."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Rule:
    """A quadrature rule in b for each area and fit. Its node k is at first + k step."""

    first: Floats  # the lowest node
    step: Floats  # between nodes
    pointers: Ints  # (areas * fits + 1,): where each rule begins in `weights`
    weights: Floats  # area by area, and within an area fit by fit. Each rule's add up to one.

    @staticmethod
    def at(points: Floats) -> "Rule":
        """Rules of one node each."""
        return Rule(
            first=points,
            step=np.zeros(points.shape),
            pointers=np.arange(points.size + 1),
            weights=np.ones(points.size),
        )

    def for_areas(self, low: int, high: int) -> "Rule":
        _, n_fits = self.first.shape
        pointers = self.pointers[low * n_fits : high * n_fits + 1]
        nodes = slice(pointers[0], pointers[-1])
        return Rule(
            first=self.first[low:high],
            step=self.step[low:high],
            pointers=pointers - nodes.start,
            weights=self.weights[nodes],
        )

    def moments(self, at_nodes: Floats) -> RuleMoments:
        """Of a function whose values are laid out as the weights."""
        shape = self.first.shape
        if len(at_nodes) == self.first.size:  # one node each
            return RuleMoments(mean=at_nodes.reshape(shape), variance=np.zeros(shape))
        starts = self.pointers[:-1]
        mean = np.add.reduceat(self.weights * at_nodes, starts)
        deviations = at_nodes - np.repeat(mean, np.diff(self.pointers))
        variance = np.add.reduceat(self.weights * deviations**2, starts)
        return RuleMoments(mean=mean.reshape(shape), variance=variance.reshape(shape))


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """Of the effects, with the working linear model at their modes. In that, a row's weight w is its information."""

    rule: Rule  # for integrals over it
    modes: Floats  # of b
    information: Floats  # I = Σw
    sums: Floats  # s = X'w in each area: (areas, fits, p)
    cross_product: Floats  # X'WX over all areas: (fits, p, p)

    def beta_covariance(self, variance: Floats, basis: Floats) -> Floats:
        """(X'V⁻¹X)⁻¹ as (fits, p, p), where an area has V = W⁻¹ + σ²11', and σ² is `variance`.

        By Sherman and Morrison's formula, X'V⁻¹X = X'WX - Σ ss'σ²/(1 + σ²I). It is inverted in whitened columns.
        """
        effect_sd = np.sqrt(variance / (1 + variance * self.information))
        scaled_sums = (self.sums * effect_sd[:, :, None]).swapaxes(0, 1)  # (fits, areas, p)
        information = self.cross_product - scaled_sums.swapaxes(1, 2) @ scaled_sums
        return basis @ positive_inverse(basis.T @ information @ basis) @ basis.T


def posterior_of(
    family: Family, survey: SortedSample, row_weights: Floats, samples: UnitSample, parameters: Parameters
) -> Posterior:
    """For each fit in `parameters`. There is one sample for each, or one for all."""
    n_fits, p = parameters.beta.shape
    n_rules = survey.n_areas * n_fits
    modes, information, first, step = np.empty((4, survey.n_areas, n_fits))
    sums = np.empty((survey.n_areas, n_fits, p))
    pointers = np.zeros(n_rules + 1, dtype=np.int64)
    room = _USUAL_NODES * n_rules
    while True:
        node_weights = np.empty(room)
        lower_triangle = np.zeros((n_fits, p, p))
        had_room = kernels.posterior_rules(
            family=kernel_code(family),
            link=family.link_code,
            columns=floats(samples.columns),
            y=floats(samples.y),
            weights=floats(row_weights),
            offset=floats(survey.offset),
            starts=np.array(survey.starts),
            beta=floats(parameters.beta),
            sds=floats(np.sqrt(parameters.area_variance)),
            dispersion=floats(parameters.dispersion),
            modes=modes,
            information=information,
            sums=sums,
            cross_product=lower_triangle,
            first=first,
            steps=step,
            pointers=pointers,
            node_weights=node_weights,
            row_space=np.empty((kernels.SAMPLE_SCRATCH_ROWS, np.diff(survey.starts).max())),
            node_space=np.empty(2 * kernels.MOST_NODES_A_SIDE + 1),
        )
        if had_room:
            break
        room *= _ROOM_GROWTH
    return Posterior(
        rule=Rule(first=first, step=step, pointers=pointers, weights=node_weights[: pointers[-1]].copy()),
        modes=modes,
        information=information,
        sums=sums,
        cross_product=lower_triangle + np.tril(lower_triangle, -1).swapaxes(1, 2),
    )


class CellSums(NamedTuple):
    """Sums over each area's units, at μ = μ(x'β + b). All but the first are averaged over the rule."""

    at_nodes: Floats  # Σμ, laid out as the rule's weights
    slope: Floats  # Σμ', the slope in b
    variance: Floats  # ΣV(μ), with each unit's weight and precision
    gradient: Floats  # Σμ'x, the gradient in β: (areas, fits, p or 0)


@dataclass(frozen=True)
class Integral(Task):
    """The task that gives `CellSums`."""

    family: Family  # a compiled one
    beta: Floats  # (areas or 1, fits, p)
    dispersion: Floats  # (fits,)
    rule: Rule
    with_gradient: bool = False

    @property
    def gradient_size(self) -> int:
        return self.beta.shape[-1] if self.with_gradient else 0

    @property
    def nbytes(self) -> int:
        """With its results. Each weight has a total beside it, and each gradient the sample's X'w."""
        tables = _TABLES_PER_INTEGRAL + 2 * self.gradient_size
        return 2 * self.rule.weights.nbytes + tables * self.rule.first.nbytes

    def for_areas(self, low: int, high: int) -> "Integral":
        beta = self.beta if len(self.beta) == 1 else self.beta[low:high]
        return replace(self, rule=self.rule.for_areas(low, high), beta=beta)

    def _variance_coefficients(self) -> Floats:
        """Of 1, the mean and its square, for each fit. There are no rows if the variance is not a quadratic."""
        n_powers = len(QuadraticVariance._fields)
        quadratic = self.family.quadratic_variance(self.dispersion)
        if quadratic is None:
            return np.empty((0, n_powers))
        coefficients = np.empty((len(self.dispersion), n_powers))
        for power, coefficient in enumerate(quadratic):
            coefficients[:, power] = coefficient
        return coefficients

    def sums(self, cells: Cells) -> CellSums:
        rule = self.rule
        shape = rule.first.shape
        sums = CellSums(
            at_nodes=np.zeros(len(rule.weights)),
            slope=np.zeros(shape),
            variance=np.zeros(shape),
            gradient=np.zeros((*shape, self.gradient_size)),
        )
        kernels.integrate_cells(
            family=kernel_code(self.family),
            link=self.family.link_code,
            columns=floats(cells.fixed_columns),
            offset=floats(cells.offset),
            mass=floats(cells.mass),
            noise=floats(cells.noise),
            starts=np.array(cells.starts),
            beta=floats(self.beta),
            dispersion=floats(self.dispersion),
            variance_coefficients=self._variance_coefficients(),
            first=floats(rule.first),
            steps=floats(rule.step),
            pointers=np.array(rule.pointers),
            node_weights=floats(rule.weights),
            totals=sums.at_nodes,
            slope_sums=sums.slope,
            variance_sums=sums.variance,
            gradients=sums.gradient,
            eta_space=np.empty(kernels.CHUNK),
            slope_space=np.empty(kernels.CHUNK),
        )
        return sums
