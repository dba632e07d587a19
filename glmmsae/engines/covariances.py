"""The covariance of one level's effects in a random term, as a function of the term's parameters theta.

It is held as a factor F, (width, width), and is F F'. So a level's effects are F u, for independent standard normal u.
"""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np

from glmmsae.numerics.linear_algebra import lower_root, whitening
from glmmsae.runtime.arrays import Bools, Floats, Ints

SINGULAR_TOLERANCE = 1e-4  # lme4's, here applied to effects scaled to unit size


class Covariance(ABC):
    """Every real theta must give a covariance, so that searches need no bounds."""

    is_linear = False  # whether F is linear in theta, which a linear model's search has a short cut for
    is_unstructured = False  # whether it can be any covariance, which a profile of one of its entries needs

    def __init__(self, width: int) -> None:
        self.width = width

    # Parameters

    @property
    @abstractmethod
    def is_sd(self) -> Bools:
        """For each parameter: whether it is a standard deviation, at whose zero the covariance is singular."""

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.is_sd)

    @abstractmethod
    def factor(self, theta: Floats) -> Floats:
        """F."""

    @abstractmethod
    def theta(self, factor: Floats) -> Floats:
        """From a covariance's lower-triangular root. A start may lack the structure, and gets a theta near it."""

    @abstractmethod
    def slope(self, theta: Floats, by_factor: Floats) -> Floats:
        """A function's gradient in theta, from its gradient in the entries of F."""

    # What a search needs

    @abstractmethod
    def basis(self, Z: Floats) -> Floats:
        """A matrix B for which the columns of Z B are of order one, and B F F' B' has the structure if F F' has it."""

    def aligned(self, theta: Floats, other: Floats) -> Floats:
        """Of the parameters that give the same covariance as `theta`, those nearest to `other`. It only saves time."""
        return theta

    def without_tiny_directions(self, theta: Floats) -> Floats:
        """Makes a nearly singular covariance exactly singular. The effects are on the scale of `basis`."""
        return np.where(self.is_sd & (np.abs(theta) < SINGULAR_TOLERANCE), 0.0, theta)

    # What resampling needs. A jackknife or a tilt moves the estimates, so their scale is a part of those methods.

    def estimates(self, factor: Floats) -> Floats:
        """The term's block in a unit-level problem's parameters."""
        return self.theta(factor)

    def factor_at(self, estimates: Floats) -> Floats:
        """The inverse of `estimates`."""
        return self.factor(estimates)

    @property
    def least_estimates(self) -> Floats:
        return np.full(self.size, -np.inf)

    def effects(self, spherical: Floats, factor: Floats) -> Floats:
        """F u for each level: `spherical` is (..., levels, width), and `factor` (..., width, width)."""
        return spherical @ factor.mT

    def axes(self, factor: Floats, basis: Floats) -> tuple[Floats, Floats]:
        """The variances v along the principal axes on the scale of `basis`, and the axes D: F F' = D diag(v) D'.

        A floor lifts the covariance along each of them.
        """
        left, sizes, _ = np.linalg.svd(np.linalg.solve(basis, factor))
        return sizes**2, basis @ left


@cache
def _lower_triangle(width: int) -> tuple[Ints, Ints]:
    """Its rows and columns, column by column."""
    columns, rows = np.triu_indices(width)
    return rows, columns


class Unstructured(Covariance):
    """Any covariance. F is lower triangular, and theta is its entries column by column, as in lme4."""

    is_linear = True
    is_unstructured = True

    @property
    def is_sd(self) -> Bools:
        rows, columns = _lower_triangle(self.width)
        return rows == columns

    @property
    def size(self) -> int:
        return self.width * (self.width + 1) // 2

    def factor(self, theta: Floats) -> Floats:
        factor = np.zeros((self.width, self.width))
        factor[_lower_triangle(self.width)] = theta
        return factor

    def theta(self, factor: Floats) -> Floats:
        return factor[_lower_triangle(self.width)]

    def slope(self, theta: Floats, by_factor: Floats) -> Floats:
        return by_factor[_lower_triangle(self.width)]

    def basis(self, Z: Floats) -> Floats:
        return whitening(Z)

    def aligned(self, theta: Floats, other: Floats) -> Floats:
        """F F' does not change with the sign of a column."""
        factor = self.factor(theta)
        agreement = (factor * self.factor(other)).sum(axis=0)
        return self.theta(np.where(agreement < 0, -factor, factor))

    def without_tiny_directions(self, theta: Floats) -> Floats:
        left, sizes, _ = np.linalg.svd(self.factor(theta))
        if sizes.min() >= SINGULAR_TOLERANCE:
            return theta
        return self.theta(lower_root(left * np.where(sizes < SINGULAR_TOLERANCE, 0, sizes)))


class Scalar(Unstructured):
    """One effect a level. theta is its standard deviation, and its estimate is the variance, as in the papers."""

    def factor(self, theta: Floats) -> Floats:
        return theta.reshape(1, 1)

    def slope(self, theta: Floats, by_factor: Floats) -> Floats:
        return by_factor.ravel()

    def estimates(self, factor: Floats) -> Floats:
        return factor.ravel() ** 2

    def factor_at(self, estimates: Floats) -> Floats:
        return np.sqrt(np.maximum(estimates, 0)).reshape(1, 1)

    @property
    def least_estimates(self) -> Floats:
        return np.zeros(1)

    def effects(self, spherical: Floats, factor: Floats) -> Floats:
        return spherical * factor

    def axes(self, factor: Floats, basis: Floats) -> tuple[Floats, Floats]:
        return (factor / basis).ravel() ** 2, basis


def free_covariance(width: int) -> Covariance:
    """That of lme4's bar."""
    return Scalar(width) if width == 1 else Unstructured(width)
