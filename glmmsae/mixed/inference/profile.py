"""Profile-likelihood intervals."""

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
from glmmsae.runtime.arrays import Floats


class _Profile:
    """The deviance with one parameter held.

    The coordinates are beta in standard errors, Cholesky factors, and log dispersion. The held term's effects are
    reordered so that a standard deviation is its factor's first entry, and a correlation the angle of its second row.
    That leaves the other coordinates free of constraints.
    """

    def __init__(self, model: MixedModel, covariance: Floats, parameter: Parameter) -> None:
        self.model, self.parameter, solution = model, parameter, model.solution
        self.likelihood = likelihood_of(model.inputs, model.layout, model.response) if model.inputs.terms else None
        self.blocks = model.inputs.likelihood_layout
        order = self._first(parameter.columns if parameter.kind == "beta" else (), model.inputs.mean.size)
        self.beta_basis = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
        unit = (
            np.sqrt(solution.dispersion / model.response.weights.mean())
            if model.family.is_linear
            else effect_unit(model.inputs, solution)
        )
        self.bases = [term.basis * unit for term in model.inputs.terms]
        if parameter.kind in ("sd", "cor"):
            term = model.inputs.terms[parameter.term]
            if not term.covariance.is_unstructured:
                raise InputError(f"{parameter.name} has no profile, since its term is structured. Use method='boot'.")
            sizes = unit / np.sqrt((term.Z**2).mean(axis=0))
            self.bases[parameter.term] = np.diag(sizes)[:, self._first(parameter.columns, term.width)]
        self.terms = TermCoordinates(model.inputs.covariances, self.bases)
        no_shift = np.zeros(model.inputs.mean.size)
        thetas = self.terms.thetas(scaled_factors(model))
        self.x = self.blocks.pack(Parameters(beta=no_shift, terms=thetas, dispersion=np.log(solution.dispersion)))
        positions = self.blocks.positions
        if parameter.kind == "beta":
            self.held = positions.beta[0]
        elif parameter.kind == "dispersion":
            self.held = positions.dispersion
        else:
            # The places in x of the entries of the term's factor.
            places = term.covariance.factor(positions.terms[parameter.term]).astype(np.int64)
            self.held = self.first = places[0, 0]
            if parameter.kind == "cor":
                self.held = places[1, 0]
                self.length = places[1, 1]
                self.x[self.length] = np.hypot(self.x[self.held], self.x[self.length])
        self.free = np.arange(len(self.x)) != self.held
        are_sds = [own.is_sd for own in model.inputs.covariances]
        self.diagonal = self.blocks.pack(Parameters(beta=no_shift, terms=are_sds, dispersion=False)) > 0
        self.lowest = -2 * solution.loglik

    @staticmethod
    def _first(columns: tuple[int, ...], size: int) -> list[int]:
        return [*columns, *(j for j in range(size) if j not in columns)]

    def _coordinate(self, value: float) -> float:
        parameter = self.parameter
        if parameter.kind == "beta":
            return (value - parameter.value) / self.beta_basis[parameter.columns[0], 0]
        if parameter.kind == "sd":
            return value / self.bases[parameter.term][parameter.columns[0], 0]
        if parameter.kind == "cor":
            return value
        return self._dispersion.log_of_reported(value)

    @property
    def _dispersion(self) -> Dispersion:
        assert self.model.family.dispersion is not None
        return self.model.family.dispersion

    def _deviance(self, x: Floats) -> tuple[float, Floats]:
        model, given, x = self.model, x, x.copy()
        if self.parameter.kind == "cor":
            first, angle = self.first, np.array([given[self.held], np.sqrt(1 - given[self.held] ** 2)])
            x[first], x[[self.held, self.length]] = abs(given[first]), abs(given[self.length]) * angle
        point = self.blocks.unpack(x)
        beta = model.solution.beta + self.beta_basis @ point.beta
        dispersion = model.solution.dispersion if point.dispersion is None else float(np.exp(point.dispersion))
        if self.likelihood is None:
            full = self.blocks.pack(Parameters(beta=beta, terms=[], dispersion=dispersion))
            score = self.blocks.unpack(model.score(full))
            by_log_dispersion = None if score.dispersion is None else score.dispersion * dispersion
            slopes = Parameters(beta=self.beta_basis.T @ score.beta, terms=[], dispersion=by_log_dispersion)
            return -2 * model.loglike(full), -2 * self.blocks.pack(slopes)
        # A linear model's likelihood takes factors that are relative to sigma, so they move with the dispersion.
        terms = self.terms.scaled(dispersion**-0.5) if model.family.is_linear else self.terms
        factors = terms.factors(point.terms)
        with np.errstate(all="ignore"):
            found = self.likelihood.evaluate(beta, factors, dispersion)
        if found is None:
            return np.inf, x
        by_dispersion = found.by_log_dispersion
        if model.family.is_linear:
            by_dispersion -= (
                sum(np.vdot(slope, factor) for slope, factor in zip(found.by_factors, factors, strict=True)) / 2
            )
        by_thetas = terms.slopes(point.terms, found.by_factors)
        gradient = self.blocks.pack(
            Parameters(beta=self.beta_basis.T @ found.by_beta, terms=by_thetas, dispersion=by_dispersion)
        )
        if self.parameter.kind == "cor":
            gradient[first] *= np.sign(given[first])
            gradient[self.length] = np.sign(given[self.length]) * gradient[[self.held, self.length]] @ angle
        return found.deviance, gradient

    def signed_root(self, value: float) -> float:
        """The square root of the rise in deviance when the parameter is held at `value`."""
        x = np.where(self.diagonal & (np.abs(self.x) < 0.05), 0.05, self.x)
        x[self.held] = self._coordinate(value)

        def objective(free: Floats) -> tuple[float, Floats]:
            x[self.free] = free
            deviance, gradient = self._deviance(x)
            return deviance, gradient[self.free]

        deviance = minimise(objective, x[self.free]).value
        if deviance < self.lowest - 1e-3:
            warn(f"Profiling {self.parameter.name} found a higher likelihood than the fit's.", ConvergenceWarning)
        return float(np.sqrt(np.clip(deviance - self.lowest, 0, 1e6)))

    def limit(self, side: int, cutoff: float) -> float:
        """Walks out from the estimate until the profile crosses the cutoff, or the parameter's range ends."""
        parameter = self.parameter
        ranges = {"beta": (-np.inf, np.inf), "sd": (0.0, np.inf), "cor": (-1.0, 1.0), "dispersion": (0.0, np.inf)}
        end = ranges[parameter.kind][side > 0]
        if parameter.kind == "beta":
            step = 1.2 * cutoff * self.beta_basis[parameter.columns[0], 0]
        else:
            step = 0.3 * max(parameter.value, 1 / self._coordinate(1.0) / 3) if parameter.kind == "sd" else 0.3
        inner = parameter.value
        for _ in range(12):
            outer = inner * np.exp(side * step) if parameter.kind == "dispersion" else inner + side * step
            outer = min(outer, end) if side > 0 else max(outer, end)
            if parameter.kind == "dispersion" and self._coordinate(outer) > self._dispersion.largest_log:
                break
            if self.signed_root(outer) > cutoff:
                return optimize.brentq(
                    lambda value: self.signed_root(value) - cutoff, inner, outer, xtol=1e-6 * abs(outer - inner)
                )
            if outer == end:
                break
            inner, step = outer, 2 * step
        return end


def profile_interval(model: MixedModel, covariance: Floats, parameter: Parameter, level: float) -> tuple[float, float]:
    profile, cutoff = _Profile(model, covariance, parameter), special.ndtri((1 + level) / 2)
    return profile.limit(-1, cutoff), profile.limit(1, cutoff)
