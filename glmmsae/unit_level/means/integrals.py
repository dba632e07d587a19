"""The posterior of each area's effect, and integrals of the inverse link over it and over the area's cells.

Arrays here are areas by replicates, so that a partition of the census takes a contiguous slice.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmsae.families.family import Family, QuadraticVariance
from glmmsae.families.row_terms import kernel_code
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.population.cells import Cells, Task
from glmmsae.population.sample import SortedSample
from glmmsae.runtime.arrays import Floats, Ints, floats
from glmmsae.unit_level.means import integral_kernels as kernels


@dataclass(frozen=True)
class Rule:
    """Equally spaced nodes, with the weights of all areas and replicates laid end to end."""

    first: Floats
    step: Floats
    pointers: Ints
    weights: Floats

    @staticmethod
    def at(points: Floats) -> "Rule":
        return Rule(points, np.zeros(points.shape), np.arange(points.size + 1), np.ones(points.size))

    def moments(self, totals: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of values given at the nodes."""
        if len(totals) == self.first.size:
            return totals.reshape(self.first.shape), np.zeros(self.first.shape)
        mean = np.add.reduceat(self.weights * totals, self.pointers[:-1])
        squares = self.weights * (totals - np.repeat(mean, np.diff(self.pointers))) ** 2
        return mean.reshape(self.first.shape), np.add.reduceat(squares, self.pointers[:-1]).reshape(self.first.shape)


@dataclass(frozen=True)
class Posterior:
    """The rule, and the working linear model at the modes."""

    rule: Rule
    modes: Floats
    score: Floats
    information: Floats
    sums: Floats  # X'w in each area
    cross_product: Floats  # X'WX

    def beta_covariance(self, variance: Floats, basis: Floats) -> Floats:
        scaled = self.sums * np.sqrt(variance / (1 + variance * self.information))[:, :, None]
        information = self.cross_product - scaled.transpose(1, 2, 0) @ scaled.swapaxes(0, 1)
        return basis @ positive_inverse(basis.T @ information @ basis) @ basis.T


def posterior(
    family: Family,
    survey: SortedSample,
    row_weights: Floats,
    columns: Floats,
    y: Floats,
    beta: Floats,
    variance: Floats,
    dispersion: Floats,
) -> Posterior:
    (n_replicates, p), m = beta.shape, survey.n_areas
    capacity = 24 * m * n_replicates
    while True:
        summary, sums, cross_product = (
            np.empty((5, m, n_replicates)),
            np.empty((m, n_replicates, p)),
            np.zeros((n_replicates, p, p)),
        )
        pointers, weights = np.zeros(m * n_replicates + 1, dtype=np.int64), np.empty(capacity)
        if kernels.posterior_rules(
            kernel_code(family),
            family.link_code,
            floats(columns),
            floats(y),
            floats(row_weights),
            floats(survey.offset),
            np.array(survey.starts),
            floats(beta),
            floats(np.sqrt(variance)),
            floats(dispersion),
            summary,
            sums,
            cross_product,
            pointers,
            weights,
            np.empty((4, np.diff(survey.starts).max())),
            np.empty(2 * kernels.MOST_NODES_A_SIDE + 1),
        ):
            break
        capacity *= 4
    rule = Rule(summary[kernels.FIRST], summary[kernels.STEP], pointers, weights[: pointers[-1]].copy())
    cross_product += np.tril(cross_product, -1).swapaxes(1, 2)
    return Posterior(
        rule=rule,
        modes=summary[kernels.MODE],
        score=summary[kernels.SCORE],
        information=summary[kernels.INFORMATION],
        sums=sums,
        cross_product=cross_product,
    )


class CellSums(NamedTuple):
    at_nodes: Floats  # the total of the means, laid out as the rule's weights
    slope: Floats  # this and the others are posterior means
    variance: Floats
    gradient: Floats


@dataclass(frozen=True)
class Integral(Task):
    """A task for the census: see `kernels.integrate_cells`. `beta` is (areas or 1, replicates, p)."""

    family: Family
    beta: Floats
    dispersion: Floats
    rule: Rule
    with_gradient: bool = False

    @property
    def nbytes(self) -> int:
        """With its results."""
        return 2 * self.rule.weights.nbytes + self.rule.first.nbytes * (8 + 2 * self.beta.shape[2] * self.with_gradient)

    def for_areas(self, low: int, high: int) -> "Integral":
        rule, n_replicates = self.rule, self.beta.shape[1]
        pointers = rule.pointers[low * n_replicates : high * n_replicates + 1]
        part = Rule(
            rule.first[low:high], rule.step[low:high], pointers - pointers[0], rule.weights[pointers[0] : pointers[-1]]
        )
        return replace(self, rule=part, beta=self.beta if len(self.beta) == 1 else self.beta[low:high])

    def _variance_coefficients(self) -> Floats:
        """Of 1, the mean and its square, for each replicate. There are no rows if the variance is not a quadratic."""
        quadratic = self.family.quadratic_variance(self.dispersion)
        coefficients = np.empty((0 if quadratic is None else len(self.dispersion), len(QuadraticVariance._fields)))
        for power, coefficient in enumerate(quadratic or ()):
            coefficients[:, power] = coefficient
        return coefficients

    def sums(self, cells: Cells) -> CellSums:
        rule, shape = self.rule, self.rule.first.shape
        sums = CellSums(
            np.zeros(len(rule.weights)),
            np.zeros(shape),
            np.zeros(shape),
            np.zeros((*shape, cells.p * self.with_gradient)),
        )
        kernels.integrate_cells(
            kernel_code(self.family),
            self.family.link_code,
            floats(cells.values),
            floats(cells.mass),
            floats(cells.noise),
            np.array(cells.starts),
            floats(self.beta),
            floats(self.dispersion),
            self._variance_coefficients(),
            floats(rule.first),
            floats(rule.step),
            np.array(rule.pointers),
            floats(rule.weights),
            *sums,
            np.empty((2, kernels.CHUNK)),
        )
        return sums
