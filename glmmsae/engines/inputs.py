"""What the fitting engines take and give: arrays only."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from glmmsae.engines.covariances import SINGULAR_TOLERANCE, Covariance, Scalar, free_covariance
from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.engines.parameters import ParameterLayout, Parameters, TermCoordinates
from glmmsae.families.family import Family
from glmmsae.runtime.arrays import Floats, Ints

# In place of a level's code, in rows that are predicted.
NEW_LEVEL = -1
MISSING_LEVEL = -2


@dataclass(frozen=True)
class Effects:
    """One random term. A row gets z'b from it, where b is the effects of the row's level. Levels are independent."""

    codes: Ints  # each row's level
    n_levels: int  # some may have no rows
    Z: Floats  # (rows, width)
    structure: Callable[[int], Covariance] = free_covariance  # from the width to the covariance of a level's effects

    @property
    def width(self) -> int:
        return self.Z.shape[1]

    @cached_property
    def covariance(self) -> Covariance:
        return self.structure(self.width)

    @cached_property
    def basis(self) -> Floats:
        return self.covariance.basis(self.Z)

    @cached_property
    def is_intercept(self) -> bool:
        """Whether it is lme4's (1|g), which the fast engines are for."""
        return type(self.covariance) is Scalar and bool((self.Z == 1).all())

    def take(self, rows: Any) -> "Effects":
        """These rows, with all the levels."""
        return replace(self, codes=self.codes[rows], Z=self.Z[rows])

    def with_levels_of(self, labels: Ints) -> "Effects":
        """With a level for each distinct label that a row has, in their order."""
        levels, codes = np.unique(labels, return_inverse=True)
        return replace(self, codes=codes, n_levels=len(levels))

    def draw(self, generator: np.random.Generator, n_levels: int, factor: Floats) -> Floats:
        """New effects, as (levels, width)."""
        return self.covariance.effects(generator.standard_normal((n_levels, self.width)), factor)

    def predicted(self, modes: Floats, codes: Ints) -> Floats:
        """The effects of these levels, as (rows, width). A new level gets its prior mean, and a missing one NaN."""
        effects = modes[np.maximum(codes, 0)]
        effects[codes == NEW_LEVEL] = 0.0
        effects[codes == MISSING_LEVEL] = np.nan
        return effects

    def prior_variance(self, Z: Floats, factor: Floats) -> Floats:
        """Of z'b at a new level, for each row of Z: z'F F'z."""
        return ((Z @ factor) ** 2).sum(axis=1)


@dataclass(frozen=True)
class Solution:
    """One fit."""

    beta: Floats  # (p,), on the scale of X
    factors: tuple[Floats, ...]  # each term's covariance is F F', times the residual variance in a linear model
    dispersion: float  # the family's; 1 where it has none
    loglik: float  # with every constant; under REML, the restricted one
    effects: tuple[Floats, ...]  # conditional modes, levels by width
    converged: bool  # whether the search ended at a peak
    covariance: Floats | None = None  # of beta, where the fit gives it at no cost

    def scaled_factors(self, family: Family) -> list[Floats]:
        """Square roots of the terms' covariances, on the linear predictor's scale."""
        scale = np.sqrt(self.dispersion) if family.is_linear else 1.0
        return [factor * scale for factor in self.factors]


@dataclass(frozen=True)
class Inputs:
    """A model without its response."""

    mean: LinearPredictor  # of the mean, through the link
    terms: tuple[Effects, ...]  # the random terms that are added to it
    family: Family  # with its link
    method: str  # "reml", "ml" or "adjusted"
    nagq: int  # quadrature nodes: 1 is Laplace's approximation, and 0 lme4's faster one

    @property
    def X(self) -> Floats:
        return self.mean.X

    @property
    def offset(self) -> Floats:
        return self.mean.offset

    @property
    def basis(self) -> Floats:
        return self.mean.basis

    @cached_property
    def covariances(self) -> tuple[Covariance, ...]:
        return tuple(term.covariance for term in self.terms)

    @cached_property
    def is_random_intercept(self) -> bool:
        return len(self.terms) == 1 and self.terms[0].is_intercept

    def with_columns(self, X: Floats) -> "Inputs":
        return replace(self, mean=replace(self.mean, X=X))

    def take(self, rows: Any) -> "Inputs":
        """These rows, without the levels that they lack."""
        terms = tuple(term.take(rows).with_levels_of(term.codes[rows]) for term in self.terms)
        return replace(self, mean=self.mean.take(rows), terms=terms)

    def conditional_predictor(self, solution: Solution) -> Floats:
        """X beta + offset + Z b at the effects' modes: (rows,)."""
        eta = self.mean(solution.beta)
        for term, effects in zip(self.terms, solution.effects, strict=True):
            for column, values in zip(term.Z.T, effects.T, strict=True):
                eta += column * values[term.codes]
        return eta

    def term_coordinates(self, unit: float) -> TermCoordinates:
        """In which an effect of size `unit` has parameters of order one."""
        return TermCoordinates(self.covariances, [term.basis * unit for term in self.terms])

    # The parameters of the likelihood: the coefficients, lme4's theta, and the dispersion if it is estimated.

    @cached_property
    def likelihood_layout(self) -> ParameterLayout:
        return ParameterLayout(
            n_beta=self.mean.size, covariances=self.covariances, has_dispersion=self.family.has_dispersion
        )

    def likelihood_parameters(self, solution: Solution) -> Parameters:
        thetas = [own.theta(factor) for own, factor in zip(self.covariances, solution.factors, strict=True)]
        return Parameters(beta=solution.beta, terms=thetas, dispersion=solution.dispersion)

    # The parameters of resampling: the coefficients, each term's `Covariance.estimates`, and the dispersion.

    def estimates(self, solution: Solution) -> Parameters:
        factors = solution.scaled_factors(self.family)
        terms = [own.estimates(factor) for own, factor in zip(self.covariances, factors, strict=True)]
        return Parameters(beta=solution.beta, terms=terms, dispersion=solution.dispersion)

    def factors_at(self, estimates: Sequence[Floats]) -> list[Floats]:
        """Square roots of the terms' covariances, from one fit's estimates of them."""
        return [own.factor_at(values) for own, values in zip(self.covariances, estimates, strict=True)]


def is_singular(inputs: Inputs, solution: Solution) -> bool:
    """Whether some term hardly varies along one of its axes."""
    least_sd = SINGULAR_TOLERANCE * effect_unit(inputs, solution)
    if inputs.is_random_intercept:
        return solution.factors[0].item() < least_sd
    for term, factor in zip(inputs.terms, solution.factors, strict=True):
        variances, _ = term.covariance.axes(factor, term.basis)
        if variances.min() < least_sd**2:
            return True
    return False


def effect_unit(inputs: Inputs, solution: Solution) -> float:
    """The size of an ordinary effect. It is 1 unless the link leaves the predictor in the response's units."""
    if inputs.family.accepts_any_predictor:
        return 1.0
    return float(np.sqrt(np.mean(inputs.mean(solution.beta) ** 2))) or 1.0
