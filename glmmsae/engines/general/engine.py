"""The engine for every model without a kernel of its own: slopes, several terms, other families, nagq=0."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from glmmsae.engines.engine import NO_RESIDUAL_VARIATION, Engine
from glmmsae.engines.flat_directions import covariance_from, without_flat_directions
from glmmsae.engines.general.blocks import Layout
from glmmsae.engines.general.laplace import GeneralisedLikelihood
from glmmsae.engines.general.linear import Evaluation, LinearLikelihood
from glmmsae.engines.general.restarts import ORDINARY_SD, RESTART_ROWS, is_near_zero, other_starts, spherical_factors
from glmmsae.engines.general.search import JOINT_MODE_STEP, Likelihood, Search
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.response import Response
from glmmsae.engines.starts import Guess, first_guess, no_valid_start
from glmmsae.errors import InputError
from glmmsae.families.row_terms import OBSERVED, WEIGHT
from glmmsae.numerics.linear_algebra import lower_root, positive_inverse
from glmmsae.numerics.optimise import Minimum, minimise
from glmmsae.runtime.arrays import Floats

_COLD_SDS = (ORDINARY_SD, 0.1, 0.01)  # tried in turn: under a restricting link, large effects give impossible means
_LEAST_WARM_SD = 0.1  # zero is a stationary point, which a search would not leave
_SAME_DEVIANCE = 1e-7  # two searches that end at one peak differ by less


def likelihood_of(inputs: Inputs, layout: Layout, response: Response) -> Likelihood:
    if inputs.family.is_linear:
        return LinearLikelihood(inputs, layout, response)
    return GeneralisedLikelihood(inputs, layout, response)


class GeneralEngine(Engine):
    """Minimises the deviance of `linear` or of `laplace`, in the coordinates of `search`."""

    layout: Layout

    @classmethod
    def supports(cls, inputs: Inputs) -> bool:
        return bool(inputs.terms)

    def __init__(self, inputs: Inputs, weights: Floats) -> None:
        super().__init__(inputs, weights)
        self.layout = Layout(inputs.terms)
        self._widths = [term.width for term in inputs.terms]

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        likelihood = likelihood_of(self.inputs, self.layout, response)
        guess = first_guess(self.inputs, response)
        search = Search(self.inputs, likelihood, guess.unit)
        best = self._first_minimum(search, guess, start)
        can_afford_restarts = start is None and len(response.y) <= RESTART_ROWS
        if not best.converged or (can_afford_restarts and self._is_weak(search, best)):
            best = self._best_of_restarts(search, guess, best)
        return self._solution(search, best)

    def _no_fit(self) -> InputError:
        family = self.inputs.family
        return InputError(NO_RESIDUAL_VARIATION if family.is_linear else no_valid_start(family))

    # Searching

    def _first_minimum(self, search: Search, guess: Guess, start: Solution | None) -> Minimum:
        """From the first start at which the deviance is defined."""
        if start is not None:
            each_term = zip(self.inputs.covariances, search.terms.thetas(start.factors), strict=True)
            thetas = [np.where(own.is_sd, np.maximum(theta, _LEAST_WARM_SD), theta) for own, theta in each_term]
            found = self._minimise(search, start.beta, thetas, start.dispersion)
            if np.isfinite(found.value):
                return found
        for sd in _COLD_SDS:
            thetas = self._thetas(spherical_factors(self._widths, sd))
            found = self._minimise(search, guess.beta, thetas, guess.dispersion)
            if np.isfinite(found.value):
                return found
        raise self._no_fit()

    def _is_weak(self, search: Search, found: Minimum) -> bool:
        """Whether some variance is within reach of zero: such likelihoods can have several peaks."""
        near_zero = search.blocks.unpack(is_near_zero(found.x, found.hessian))
        each_term = zip(self.inputs.covariances, near_zero.terms, strict=True)
        return any(is_near[covariance.is_sd].any() for covariance, is_near in each_term)

    def _best_of_restarts(self, search: Search, guess: Guess, best: Minimum) -> Minimum:
        for factors in other_starts(self._widths):
            known = best if best.converged else None
            other = self._minimise(search, guess.beta, self._thetas(factors), guess.dispersion, known)
            wins_a_tie = other.converged and not best.converged
            to_beat = best.value + _SAME_DEVIANCE if wins_a_tie else best.value - _SAME_DEVIANCE
            if other.value < to_beat:
                best = other
        return best

    def _thetas(self, whitened_factors: Sequence[Floats]) -> list[Floats]:
        return [own.theta(factor) for own, factor in zip(self.inputs.covariances, whitened_factors, strict=True)]

    def _minimise(
        self, search: Search, beta: Floats, thetas: Sequence[Floats], dispersion: float, known: Minimum | None = None
    ) -> Minimum:
        """One search. It is given up if it comes down into the basin of `known`."""
        likelihood = search.likelihood
        x = search.start_at(beta, thetas, dispersion)
        give_up = None if known is None else partial(search.is_in_basin, known)
        if isinstance(likelihood, LinearLikelihood):
            with np.errstate(all="ignore"):
                return minimise(search, x, give_up=give_up)

        # The joint mode is cheap, and gives the coefficients both a better start and their curvature.
        Z = search.design(x)
        likelihood.u = np.zeros(self.layout.size)
        with np.errstate(all="ignore"):
            mode = likelihood.mode(beta, Z, dispersion, free_beta=True)
        if search.uses_joint_mode:
            return minimise(search, x, step=JOINT_MODE_STEP)
        if mode is None:
            return minimise(search, x)
        information = likelihood.beta_information(Z, mode.rows[OBSERVED], mode.newton).information
        to_whitened = np.linalg.solve(self.inputs.basis, search.beta_basis)
        beta_hessian = 2 * to_whitened.T @ information @ to_whitened
        x = search.start_at(mode.beta, thetas, dispersion)
        return minimise(search, x, leading=beta_hessian, give_up=give_up)

    # The result

    def _solution(self, search: Search, best: Minimum) -> Solution:
        x = self._exactly_singular(search, best)
        found = search.evaluate(x)
        if found is None:
            raise self._no_fit()
        solution = Solution(
            beta=found.beta,
            factors=tuple(lower_root(factor) for factor in search.factors(x)),
            dispersion=found.dispersion,
            loglik=-found.deviance / 2,
            effects=self.layout.by_term(found.effects),
            converged=best.converged,
            covariance=found.covariance,
        )
        likelihood = search.likelihood
        if isinstance(likelihood, LinearLikelihood):
            return solution
        if not search.n_beta:
            return replace(solution, covariance=self._working_covariance(likelihood, search.design(x), found))
        to_search = np.linalg.solve(search.beta_basis, self.inputs.basis)
        information = to_search.T @ without_flat_directions(best.hessian, search.n_beta) @ to_search / 2
        covariance = covariance_from(information, self.inputs, likelihood.response.weights, solution)
        return replace(solution, covariance=covariance)

    def _exactly_singular(self, search: Search, best: Minimum) -> Floats:
        """The minimum with its tiny variances set to zero, unless that costs likelihood. Restores its modes too."""
        point = search.blocks.unpack(best.x)
        each_term = zip(self.inputs.covariances, point.terms, strict=True)
        thetas = [covariance.without_tiny_directions(theta) for covariance, theta in each_term]
        x = search.blocks.pack(replace(point, terms=thetas))
        search.recall_lowest()
        if np.array_equal(x, best.x):
            return x
        deviance, _ = search(x)
        if deviance <= best.value + _SAME_DEVIANCE:
            return x
        search.recall_lowest()
        return best.x

    def _working_covariance(self, likelihood: GeneralisedLikelihood, Z: Floats, found: Evaluation) -> Floats:
        """(X'V^-1 X)^-1 of the working linear model, for a search that had no Hessian in the coefficients."""
        mode = likelihood.mode(found.beta, Z, found.dispersion)
        assert mode is not None
        cholesky = likelihood.laplace_matrix(Z, mode)
        assert cholesky is not None
        information = likelihood.beta_information(Z, mode.rows[WEIGHT], cholesky).information
        return self.inputs.basis @ positive_inverse(information) @ self.inputs.basis.T
