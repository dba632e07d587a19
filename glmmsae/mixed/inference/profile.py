"""Profile-likelihood intervals.

Let D(t) be the least deviance with one parameter held at t. The interval is the set of t at which the root of
D(t) - D(estimate) is below the normal quantile for the level. It is the same on any scale of the parameter.

Each kind of parameter has a class, whose coordinates make it a single one and leave the others free of constraints.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import optimize, special

from glmmsae.engines.general.engine import likelihood_of
from glmmsae.engines.inputs import effect_unit
from glmmsae.engines.parameters import Parameters, TermCoordinates
from glmmsae.errors import ConvergenceWarning, InputError, warn
from glmmsae.families.dispersion import Dispersion
from glmmsae.mixed.inference.parameters import Parameter
from glmmsae.mixed.model import MixedModel
from glmmsae.mixed.random_effects import scaled_factors
from glmmsae.numerics.optimise import minimise
from glmmsae.runtime.arrays import Floats, Ints

_DOWN = -1
_UP = 1
_LEAST_STARTING_SD = 0.05  # the deviance is even in a standard deviation, so a search from zero would stay there
_DEVIANCE_TOLERANCE = 1e-3  # a profile that is lower than the fit by more than this has found another peak
_LARGEST_RISE = 1e6  # stands in for an undefined deviance, since the root finder needs finite values
_FIRST_STEP = 0.3  # of a correlation, of a log dispersion, or relative to a standard deviation
_OVERSHOOT = 1.2  # a coefficient's first step over its Wald margin, so that one step usually brackets the limit
_MOST_STEPS = 12  # each doubles, so a limit beyond 4,095 first steps counts as the end of the range
_ROOT_TOLERANCE = 1e-6  # relative to the bracket


def _with_first(columns: tuple[int, ...], size: int) -> list[int]:
    """An order of `size` columns that starts with these."""
    return [*columns, *(column for column in range(size) if column not in columns)]


class _Profile(ABC):
    """The deviance in coordinates of order one, of which one is held.

    They are the coefficients' shifts in standard errors, the terms' Cholesky factors, and the log dispersion.
    """

    lowest: float  # the ends of the parameter's range
    highest: float

    def __init__(self, model: MixedModel, covariance: Floats, parameter: Parameter) -> None:
        inputs = model.inputs
        self.model = model
        self.parameter = parameter
        self.likelihood = likelihood_of(inputs, model.layout, model.response) if inputs.terms else None
        self.layout = inputs.likelihood_layout

        # A triangular root of the covariance: the first coefficient in this order moves with one coordinate alone.
        order = self._coefficient_order()
        self.beta_basis = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
        self.terms = TermCoordinates(inputs.covariances, self._term_bases(_effect_size(model)))

        no_shift = np.zeros(inputs.mean.size)
        thetas = self.terms.thetas(scaled_factors(model))
        log_dispersion = np.log(model.solution.dispersion)
        self.at_fit = self.layout.pack(Parameters(beta=no_shift, terms=thetas, dispersion=log_dispersion))
        are_sds = [own.is_sd for own in inputs.covariances]
        self.is_sd = self.layout.pack(Parameters(beta=no_shift, terms=are_sds, dispersion=False)) > 0

    # What each kind of parameter supplies

    @property
    @abstractmethod
    def held(self) -> int:
        """The place of its coordinate."""

    @abstractmethod
    def _coordinate(self, value: float) -> float:
        """Its coordinate at a reported value."""

    def _coefficient_order(self) -> list[int]:
        return list(range(self.model.inputs.mean.size))

    def _term_bases(self, effect_size: float) -> list[Floats]:
        return [term.basis * effect_size for term in self.model.inputs.terms]

    def _first_step(self, cutoff: float) -> float:
        return _FIRST_STEP

    def _moved(self, value: float, step: float) -> float:
        return value + step

    def _is_computable(self, value: float) -> bool:
        return True

    # The deviance

    def _deviance(self, x: Floats) -> tuple[float, Floats]:
        """With its gradient in x."""
        solution = self.model.solution
        point = self.layout.unpack(x)
        beta = solution.beta + self.beta_basis @ point.beta
        dispersion = solution.dispersion if point.dispersion is None else float(np.exp(point.dispersion))
        if self.likelihood is None:
            return self._plain_deviance(beta, dispersion)

        # A linear model's likelihood takes factors that are relative to sigma, so they move with the dispersion.
        is_linear = self.model.family.is_linear
        terms = self.terms.scaled(dispersion**-0.5) if is_linear else self.terms
        factors = terms.factors(point.terms)
        with np.errstate(all="ignore"):
            found = self.likelihood.evaluate(beta, factors, dispersion)
        if found is None:
            return np.inf, x.copy()  # the gradient is not used
        by_log_dispersion = found.by_log_dispersion
        if is_linear:
            # A relative factor F has the slope -F / 2 in the log dispersion.
            pairs = zip(found.by_factors, factors, strict=True)
            by_log_dispersion -= sum(np.vdot(slope, factor) for slope, factor in pairs) / 2
        gradient = Parameters(
            beta=self.beta_basis.T @ found.by_beta,
            terms=terms.slopes(point.terms, found.by_factors),
            dispersion=by_log_dispersion,
        )
        return found.deviance, self.layout.pack(gradient)

    def _plain_deviance(self, beta: Floats, dispersion: float) -> tuple[float, Floats]:
        """Without random terms."""
        params = self.layout.pack(Parameters(beta=beta, terms=[], dispersion=dispersion))
        score = self.layout.unpack(self.model.score(params))
        by_log_dispersion = None if score.dispersion is None else score.dispersion * dispersion
        slopes = Parameters(beta=self.beta_basis.T @ score.beta, terms=[], dispersion=by_log_dispersion)
        return -2 * self.model.loglike(params), -2 * self.layout.pack(slopes)

    # The interval

    def root_of_rise(self, value: float) -> float:
        """The root of D(value) - D(estimate)."""
        is_near_zero = self.is_sd & (np.abs(self.at_fit) < _LEAST_STARTING_SD)
        x = np.where(is_near_zero, _LEAST_STARTING_SD, self.at_fit)
        x[self.held] = self._coordinate(value)
        free = np.arange(len(x)) != self.held

        def objective(others: Floats) -> tuple[float, Floats]:
            x[free] = others
            deviance, gradient = self._deviance(x)
            return deviance, gradient[free]

        fitted_deviance = -2 * self.model.solution.loglik
        rise = minimise(objective, x[free]).value - fitted_deviance
        if rise < -_DEVIANCE_TOLERANCE:
            warn(f"Profiling {self.parameter.name} found a higher likelihood than the fit's.", ConvergenceWarning)
        return float(np.sqrt(np.clip(rise, 0, _LARGEST_RISE)))

    def limit(self, side: int, cutoff: float) -> float:
        """Walks out from the estimate until the profile crosses the cutoff, or the parameter's range ends."""

        def excess(value: float) -> float:
            return self.root_of_rise(value) - cutoff

        end = self.highest if side == _UP else self.lowest
        step = self._first_step(cutoff)
        inner = self.parameter.value
        for _ in range(_MOST_STEPS):
            outer = np.clip(self._moved(inner, side * step), self.lowest, self.highest)
            if not self._is_computable(outer):
                break
            if excess(outer) > 0:
                return optimize.brentq(excess, inner, outer, xtol=_ROOT_TOLERANCE * abs(outer - inner))
            if outer == end:
                break
            inner = outer
            step = 2 * step
        return end


def _effect_size(model: MixedModel) -> float:
    """Of an ordinary random effect, on the linear predictor's scale."""
    if model.family.is_linear:
        return np.sqrt(model.solution.dispersion / model.response.weights.mean())
    return effect_unit(model.inputs, model.solution)


class _OfCoefficient(_Profile):
    """It goes first, so that the first coordinate is its shift in standard errors."""

    lowest = -np.inf
    highest = np.inf

    def _coefficient_order(self) -> list[int]:
        return _with_first(self.parameter.columns, self.model.inputs.mean.size)

    @property
    def held(self) -> int:
        return self.layout.positions.beta[0]

    @property
    def _standard_error(self) -> float:
        (column,) = self.parameter.columns
        return self.beta_basis[column, 0]

    def _coordinate(self, value: float) -> float:
        return (value - self.parameter.value) / self._standard_error

    def _first_step(self, cutoff: float) -> float:
        return _OVERSHOOT * cutoff * self._standard_error


class _OfDispersion(_Profile):
    """Its steps are multiples, so it never reaches zero."""

    lowest = 0.0
    highest = np.inf

    @property
    def held(self) -> int:
        return self.layout.positions.dispersion

    @property
    def _meaning(self) -> Dispersion:
        assert self.model.family.dispersion is not None
        return self.model.family.dispersion

    def _coordinate(self, value: float) -> float:
        return self._meaning.log_of_reported(value)

    def _moved(self, value: float, step: float) -> float:
        return value * np.exp(step)

    def _is_computable(self, value: float) -> bool:
        return self._coordinate(value) <= self._meaning.largest_log


class _OfTerm(_Profile):
    """A parameter of a random term. The term's effects are rescaled but not mixed, and the parameter's go first.

    If the factor's first two rows are (a, 0) and (b, c), the first effect's standard deviation is |a| in its own unit,
    and for a > 0 the two effects' correlation is b / sqrt(b² + c²).
    """

    def __init__(self, model: MixedModel, covariance: Floats, parameter: Parameter) -> None:
        self.term = model.inputs.terms[parameter.term]
        if not self.term.covariance.is_unstructured:
            raise InputError(f"{parameter.name} has no profile, since its term is structured. Use method='boot'.")
        super().__init__(model, covariance, parameter)
        positions = self.layout.positions.terms[parameter.term]
        # Each entry of the term's factor has its coordinate's place here.
        self.places: Ints = self.term.covariance.factor(positions).astype(np.int64)

    def _term_bases(self, effect_size: float) -> list[Floats]:
        bases = super()._term_bases(effect_size)
        units = effect_size / np.sqrt((self.term.Z**2).mean(axis=0))
        order = _with_first(self.parameter.columns, self.term.width)
        bases[self.parameter.term] = np.diag(units)[:, order]
        return bases


class _OfStandardDeviation(_OfTerm):
    lowest = 0.0
    highest = np.inf

    @property
    def held(self) -> int:
        return self.places[0, 0]

    def _coordinate(self, value: float) -> float:
        (column,) = self.parameter.columns
        return value / self.terms.bases[self.parameter.term][column, 0]

    def _first_step(self, cutoff: float) -> float:
        """An estimate near zero steps as if it were a third of an ordinary effect."""
        ordinary = 1 / self._coordinate(1.0)
        return _FIRST_STEP * max(self.parameter.value, ordinary / 3)


class _OfCorrelation(_OfTerm):
    """The second row is written (b, c) = |length| (rho, sqrt(1 - rho²)), with rho in b's place and the length in c's.

    The first row's a enters by its size, since a change of its sign would reverse the correlation.
    """

    lowest = -1.0
    highest = 1.0

    def __init__(self, model: MixedModel, covariance: Floats, parameter: Parameter) -> None:
        super().__init__(model, covariance, parameter)
        self.first_sd = self.places[0, 0]
        self.length = self.places[1, 1]
        self.at_fit[self.length] = np.hypot(self.at_fit[self.held], self.at_fit[self.length])

    @property
    def held(self) -> int:
        return self.places[1, 0]

    def _coordinate(self, value: float) -> float:
        return value

    def _deviance(self, x: Floats) -> tuple[float, Floats]:
        rho = x[self.held]
        direction = np.array([rho, np.sqrt(1 - rho**2)])
        second_row = [self.held, self.length]
        entries = x.copy()
        entries[self.first_sd] = abs(x[self.first_sd])
        entries[second_row] = abs(x[self.length]) * direction
        deviance, gradient = super()._deviance(entries)
        gradient[self.first_sd] *= np.sign(x[self.first_sd])
        gradient[self.length] = np.sign(x[self.length]) * gradient[second_row] @ direction
        return deviance, gradient


_PROFILES: dict[str, type[_Profile]] = {
    "beta": _OfCoefficient,
    "dispersion": _OfDispersion,
    "sd": _OfStandardDeviation,
    "cor": _OfCorrelation,
}


def profile_interval(model: MixedModel, covariance: Floats, parameter: Parameter, level: float) -> tuple[float, float]:
    """For a fit by maximum likelihood. The coefficients' `covariance` only scales the search."""
    profile = _PROFILES[parameter.kind](model, covariance, parameter)
    cutoff = special.ndtri((1 + level) / 2)
    return profile.limit(_DOWN, cutoff), profile.limit(_UP, cutoff)
