"""The engine for a binomial or Poisson model with one random intercept. `intercept_kernels` has the formulas."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmsae.engines.covariances import SINGULAR_TOLERANCE
from glmmsae.engines.engine import BatchFitter, Engine, Fits
from glmmsae.engines.flat_directions import covariance_from, without_flat_directions
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.intercept import intercept_kernels as kernels
from glmmsae.engines.parameters import Parameters
from glmmsae.engines.response import Response
from glmmsae.families.family import Family
from glmmsae.families.row_terms import is_compiled, kernel_code
from glmmsae.numerics.differences import forward_differences, symmetric
from glmmsae.numerics.linear_algebra import without_negative_zeros
from glmmsae.numerics.quadrature import adaptive_rule
from glmmsae.runtime.arrays import Bools, Floats, Ints, block_starts, floats, sort_order

_MAX_STEPS = 300  # about ten are usual; separation takes the rest
# On the squared distance to the peak, in standard errors.
_TOLERANCE = 1e-13
_BATCH_TOLERANCE = 1e-10
_ROUGH_TOLERANCE = 0.02
_NEGLIGIBLE_GAIN = 1e-5  # of log-likelihood from a tiny sd, which is about sd^2 times the objective's size at most

# Starts. Zero is a stationary point, and far out the likelihood is flat.
_COLD_SD = 0.7
_LEAST_WARM_SD = 0.3
_GREATEST_BATCH_SD = 4.0
_ADDED_EVENTS = 0.1  # gives a sample without events a finite start

# Second peaks.
_FAR_SD = 3.0  # where a search for one far from zero starts
_RESTART_ROWS = 20_000  # a larger sample is not searched there
_CLEARLY_WORSE = 0.2  # in log-likelihood: far more than a rough fit can be short of its peak
_SAME_OBJECTIVE = 1e-9  # two searches that end at one peak differ by less
_CLEAR_SIGNAL = 5  # see `_is_clearly_positive`

# Replicates that run off.
_LARGEST_SD = 12.0  # on a logit or log scale, only separation by area or Laplace's own error gives more
_RESCUE_NODES = 15  # of the quadrature that takes over from a Laplace fit that ran off


def has_intercept_kernel(family: Family) -> bool:
    """The kernels have no dispersion, and their search for a mode needs a log-concave likelihood."""
    is_log_concave = family.accepts_any_predictor and family.link != "cauchit"
    return is_compiled(family) and family.dispersion is None and is_log_concave


class _Rows(NamedTuple):
    """The data of a batch, sorted by area. The first axis has an entry for each fit, or one for all."""

    columns: Floats  # (fits or 1, p, rows): X whitened
    y: Floats  # (fits or 1, rows)
    weights: Floats  # likewise
    offset: Floats  # likewise

    def take(self, fits: Ints) -> "_Rows":
        return _Rows(*(part[fits % len(part)] for part in self))


@dataclass(frozen=True)
class InterceptFits:
    """A batch of fits."""

    parameters: Floats  # (fits, p + 1): beta, then the area standard deviation
    gradients: Floats  # (fits, p + 1): of the objective
    objective: Floats  # (fits,): minus the log-likelihood without its constant, and with any adjustment
    modes: Floats  # (fits, areas): in standard deviations
    converged: Bools  # (fits,)

    @property
    def beta(self) -> Floats:
        """A view: (fits, p)."""
        return self.parameters[:, :-1]

    @property
    def sd(self) -> Floats:
        """A view: (fits,)."""
        return self.parameters[:, -1]


@dataclass(frozen=True)
class InterceptLikelihood:
    """Of rows that are sorted by area."""

    family: Family  # one that `has_intercept_kernel`
    starts: Ints  # (areas + 1,): where each area's rows begin
    nagq: int  # quadrature nodes: 1 is Laplace's approximation
    adjusted: bool  # whether the likelihood is multiplied by the area standard deviation

    def maximise(
        self,
        columns: Floats,
        y: Floats,
        weights: Floats,
        offset: Floats,
        start: Floats,
        tolerance: float = _TOLERANCE,
        max_steps: int = _MAX_STEPS,
        modes: Floats | None = None,
    ) -> InterceptFits:
        """One fit from each row of `start`. With `max_steps=0` it only evaluates the likelihood there.

        `columns` is (fits or 1, p, rows), and the other data are (fits or 1, rows). `modes` start the areas' searches.
        """
        n_fits, size = start.shape
        nodes, log_weights = adaptive_rule(self.nagq)
        fits = InterceptFits(
            parameters=np.array(start, order="C"),
            gradients=np.empty((n_fits, size)),
            objective=np.empty(n_fits),
            modes=np.zeros((n_fits, len(self.starts) - 1)),
            converged=np.empty(n_fits, dtype=bool),
        )
        if modes is not None:
            fits.modes[:] = modes
        kernels.fit_intercept_models(
            family=kernel_code(self.family),
            link=self.family.link_code,
            adjusted=self.adjusted,
            columns=floats(columns),
            y=floats(y),
            weights=floats(weights),
            offset=floats(offset),
            starts=np.array(self.starts),
            nodes=nodes,
            log_weights=log_weights,
            tolerance=tolerance,
            max_steps=max_steps,
            parameters=fits.parameters,
            gradients=fits.gradients,
            values=fits.objective,
            modes=fits.modes,
            converged=fits.converged,
            rows=np.empty((kernels.N_ROWS, np.diff(self.starts).max())),
            vectors=np.empty((kernels.N_VECTORS, size)),
            hessian=np.empty((size, size)),
            factor=np.empty((size, size)),
            shares=np.empty(self.nagq),
        )
        if max_steps:
            _tidy_sds(fits)
        return fits


def _tidy_sds(fits: InterceptFits) -> None:
    """Makes each standard deviation positive, or exactly zero if it is tiny. The effects keep their signs."""
    fits.modes[fits.sd < 0] *= -1
    sd = np.abs(fits.sd)
    is_zero = (sd < SINGULAR_TOLERANCE) & (sd**2 * np.abs(fits.objective) < _NEGLIGIBLE_GAIN)
    fits.sd[:] = np.where(is_zero, 0.0, sd)


def _is_clearly_positive(fit: InterceptFits) -> bool:
    """The mean squared mode is the share of the variance that the data reveal; much of it rules out zero."""
    (modes,) = fit.modes
    return bool(modes @ modes > _CLEAR_SIGNAL * np.sqrt(len(modes)))


class InterceptEngine(Engine):
    restarts_when_warm = True

    @classmethod
    def supports(cls, inputs: Inputs) -> bool:
        return inputs.is_random_intercept and inputs.nagq > 0 and has_intercept_kernel(inputs.family)

    def __init__(self, inputs: Inputs, weights: Floats) -> None:
        super().__init__(inputs, weights)
        (term,) = inputs.terms
        self.order = sort_order(term.codes, term.n_levels)
        self.columns = np.take(inputs.basis.T @ inputs.X.T, self.order, axis=1)
        self.offset = inputs.offset[self.order]
        self.likelihood = InterceptLikelihood(
            family=inputs.family,
            starts=block_starts(term.codes[self.order], term.n_levels),
            nagq=inputs.nagq,
            adjusted=inputs.method == "adjusted",
        )

    def sorted_rows(self, y: Floats, weights: Floats) -> _Rows:
        """One response, as a batch of one."""
        return _Rows(
            columns=self.columns[None],
            y=y[self.order][None],
            weights=weights[self.order][None],
            offset=self.offset[None],
        )

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        basis = self.inputs.basis
        rows = self.sorted_rows(response.y, response.weights)
        if start is None:
            first_beta = self._first_beta(response)
            first_sd = _COLD_SD
        else:
            first_beta = np.linalg.solve(basis, start.beta)
            first_sd = max(start.factors[0].item(), _LEAST_WARM_SD)
        first = self.likelihood.maximise(*rows, start=np.append(first_beta, first_sd)[None])
        best = self._highest_peak(rows, first, first_beta)

        sd = best.sd.item()
        loglik = response.constant - best.objective.item()
        if self.likelihood.adjusted:
            loglik -= np.log(sd)
        return Solution(
            beta=basis @ best.beta.ravel(),
            factors=(np.array([[sd]]),),
            dispersion=1.0,
            loglik=loglik,
            effects=(without_negative_zeros(sd * best.modes.reshape(-1, 1)),),
            converged=best.converged.item(),
        )

    def _first_beta(self, response: Response) -> Floats:
        """The whitened coefficients nearest to a constant predictor that gives the overall mean."""
        family = self.inputs.family
        if family.has_exposure:
            log_events = np.log(response.y @ response.weights + _ADDED_EVENTS)
            log_exposure = special.logsumexp(self.inputs.offset, b=response.weights)
            level = log_events - log_exposure
        else:
            mean = family.starting_mean(response.y, response.weights)
            level = float(family.link_object(mean)) - self.offset.mean()
        return self.columns.mean(axis=1) * level

    def _highest_peak(self, rows: _Rows, first: InterceptFits, first_beta: Floats) -> InterceptFits:
        """Sparse data can give the likelihood a second peak, at zero or far from it."""
        best = first
        for sd in self._other_sds(first):
            has_converged = best.converged.item()
            beta = best.beta.ravel() if has_converged else first_beta
            start = np.append(beta, sd)[None]
            if sd == 0 and has_converged:
                # At zero the model is a GLM, whose rough fit is usually enough to rule it out.
                rough = self.likelihood.maximise(*rows, start=start, tolerance=_ROUGH_TOLERANCE)
                if rough.objective.item() > best.objective.item() + _CLEARLY_WORSE:
                    continue
            other = self.likelihood.maximise(*rows, start=start)
            keeps_its_place = best.objective.item() < other.objective.item() + _SAME_OBJECTIVE
            if other.converged.item() and not keeps_its_place:
                best = other
        return best

    def _other_sds(self, first: InterceptFits) -> list[float]:
        sd = first.sd.item()
        others = []
        if not (self.likelihood.adjusted or sd == 0 or _is_clearly_positive(first)):
            others.append(0.0)
        may_peak_far_out = sd < _LEAST_WARM_SD and len(self.order) < _RESTART_ROWS
        if may_peak_far_out or not first.converged.item():
            others.append(_FAR_SD)
        return others

    def covariance(self, response: Response, solution: Solution) -> Floats:
        """The coefficients' block of the inverse Hessian, from differences of the exact gradient."""
        rows = self.sorted_rows(response.y, response.weights)
        sd = solution.factors[0].item()
        (effects,) = solution.effects
        modes = effects.ravel() / sd if sd else None

        def gradients_at(points: Floats) -> Floats:
            return self.likelihood.maximise(*rows, start=points, max_steps=0, modes=modes).gradients

        centre = np.append(np.linalg.solve(self.inputs.basis, solution.beta), sd)
        hessian = forward_differences(gradients_at, centre)
        p = self.inputs.mean.size
        information = hessian[:p, :p] if sd == 0 else without_flat_directions(hessian, p)
        return covariance_from(symmetric(information), self.inputs, response.weights, solution)

    def batch_fitter(self, y: Floats, solution: Solution) -> BatchFitter:
        return _InterceptBatches(self, y, solution)


class _InterceptBatches(BatchFitter):
    """Every fit starts from the original one."""

    def __init__(self, engine: InterceptEngine, y: Floats, solution: Solution) -> None:
        self.engine = engine
        self.original = engine.sorted_rows(y, engine.weights)
        beta = np.linalg.solve(engine.inputs.basis, solution.beta)
        sd = np.clip(solution.factors[0].item(), _LEAST_WARM_SD, _GREATEST_BATCH_SD)
        self.start = np.append(beta, sd)

    def fit(self, y: Floats, columns: Floats | None) -> Fits:
        engine = self.engine
        rows = self.original._replace(y=np.take(y, engine.order, axis=1))
        if columns is not None:
            rows = rows._replace(columns=engine.inputs.basis.T @ np.take(columns, engine.order, axis=2))
        return self._maximise(rows, n_fits=len(y))

    def leave_out(self, levels: Ints) -> Fits:
        """An area is left out by giving its rows no weight."""
        (term,) = self.engine.inputs.terms
        is_left_out = term.codes[self.engine.order] == levels[:, None]
        weights = np.where(is_left_out, 0.0, self.original.weights)
        return self._maximise(self.original._replace(weights=weights), n_fits=len(levels))

    def _maximise(self, rows: _Rows, n_fits: int) -> Fits:
        starts = np.tile(self.start, (n_fits, 1))
        fits = self.engine.likelihood.maximise(*rows, start=starts, tolerance=_BATCH_TOLERANCE)
        ran_off = np.flatnonzero(~fits.converged | (fits.sd > _LARGEST_SD))
        if len(ran_off):
            fits.parameters[ran_off] = self._rescued(rows.take(ran_off), starts[ran_off])
        parameters = Parameters(
            beta=fits.beta @ self.engine.inputs.basis.T, terms=[fits.sd[:, None] ** 2], dispersion=np.ones(n_fits)
        )
        return Fits(parameters=parameters, loglik=-fits.objective)

    def _rescued(self, rows: _Rows, starts: Floats) -> Floats:
        """The parameters by quadrature, with the standard deviation held to its limit."""
        likelihood = self.engine.likelihood
        exact = replace(likelihood, nagq=max(likelihood.nagq, _RESCUE_NODES))
        fits = exact.maximise(*rows, start=starts, tolerance=_BATCH_TOLERANCE)
        # Shrinking the coefficients with the standard deviation keeps the marginal means.
        excess = np.maximum(fits.sd / _LARGEST_SD, 1)
        return fits.parameters / excess[:, None]
