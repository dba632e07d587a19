"""The engine for a Gaussian model with one random intercept. After one pass it works on sums per area."""

from dataclasses import dataclass

import numpy as np

from glmmsae.engines.engine import BatchFitter, Engine, Fits
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.intercept.variance_search import search_variance
from glmmsae.engines.parameters import Parameters
from glmmsae.engines.response import Response
from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Bools, Floats, Ints, block_starts, block_sums, ratio, sort_order

NO_RESIDUAL_VARIATION = (
    "The model reproduces the response exactly, so the residual variance is zero. "
    "Look for a covariate computed from the response, or a response that is constant within groups."
)


@dataclass(frozen=True)
class NestedErrorFits:
    beta: Floats
    variance_ratio: Floats
    unit_variance: Floats
    covariance: Floats
    loglik: Floats
    failed: Bools


class NestedError:
    """Rows are sorted by area; an area may be empty. `columns` is (fits or 1, p, rows)."""

    def __init__(self, columns: Floats, weights: Floats, starts: Ints, method: str) -> None:
        self.columns, self.weights, self.starts, self.method = columns, weights, starts, method
        self.counts = np.diff(starts)
        self.sizes = block_sums(weights, starts)
        self.means = self.area_means(columns)
        self.centred = columns - np.repeat(self.means, self.counts, axis=-1)
        self.within = (self.centred * weights) @ self.centred.swapaxes(1, 2)

    def area_means(self, values: Floats) -> Floats:
        return ratio(block_sums(values * self.weights, self.starts), self.sizes)

    def fit(self, y: Floats, leave_out: Ints | None = None) -> NestedErrorFits:
        """`y` is (fits, rows), less any offset; or one row with an area to leave out of each fit."""
        p, filled = self.columns.shape[1], self.counts > 0
        # Least-squares residuals in place of y keep a large mean from swamping the sums of squares.
        gram = self.columns @ self.columns.swapaxes(1, 2)
        rough = np.linalg.solve(gram, self.columns @ y[:, :, None])
        y = y - (rough.swapaxes(1, 2) @ self.columns)[:, 0]
        means = self.area_means(y)
        centred = y - np.repeat(means, self.counts, axis=-1)
        within = np.empty((len(y), p + 1, p + 1))
        within[:, :p, :p] = self.within
        within[:, p, :p] = within[:, :p, p] = (self.centred @ (centred * self.weights)[:, :, None])[:, :, 0]
        within[:, p, p] = centred**2 @ self.weights
        n_rows, skip = np.full(len(y), len(self.weights)), None
        if leave_out is not None:
            rows = np.vstack([self.centred[0], centred]) * np.sqrt(self.weights)
            parts = [rows[:, self.starts[area] : self.starts[area + 1]] for area in leave_out]
            within = within - np.array([part @ part.T for part in parts])
            n_rows, skip = n_rows - self.counts[leave_out], (np.cumsum(filled) - 1)[leave_out]
        dof = n_rows - {"reml": p, "adjusted": 1}.get(self.method, 0)
        sizes = self.sizes[filled]
        found = search_variance(
            self.method,
            self.means[:, :, filled],
            means[:, filled],
            1 / sizes,
            np.ones(len(sizes)),
            within=within,
            dof=dof,
            skip=skip,
        )
        failed = found.failed | ~(found.residual > 0)
        variance = np.where(failed, 1.0, found.residual / dof)
        deviance = np.log1p(found.t[:, None] * sizes).sum(axis=1) - np.log(self.weights).sum() + dof
        deviance += (dof if self.method == "reml" else n_rows) * np.log(2 * np.pi * variance)
        if self.method == "reml":
            deviance -= np.linalg.slogdet(found.unscaled_covariance)[1]
        covariance = found.unscaled_covariance * variance[:, None, None]
        return NestedErrorFits(
            beta=found.beta + rough[:, :, 0],
            variance_ratio=found.t,
            unit_variance=variance,
            covariance=covariance,
            loglik=-deviance / 2,
            failed=failed,
        )


class NestedErrorEngine(Engine):
    @classmethod
    def supports(cls, inputs: Inputs) -> bool:
        return inputs.is_random_intercept and inputs.family.is_linear

    def __init__(self, inputs: Inputs, weights: Floats) -> None:
        super().__init__(inputs, weights)
        (term,) = inputs.terms
        self.order = sort_order(term.codes, term.n_levels)
        columns = np.take(inputs.basis.T @ inputs.X.T, self.order, axis=1)[None]
        starts = block_starts(term.codes[self.order], term.n_levels)
        self.model = NestedError(columns, weights[self.order], starts, inputs.method)

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        model, basis = self.model, self.inputs.basis
        y = (response.y - self.inputs.offset)[self.order]
        fits = model.fit(y[None])
        if fits.failed[0] or fits.unit_variance[0] < 1e-26 * np.mean(model.weights * y**2):
            raise InputError(NO_RESIDUAL_VARIATION)
        t = fits.variance_ratio[0]
        effects = t * model.sizes / (1 + t * model.sizes) * (model.area_means(y) - fits.beta[0] @ model.means[0])
        loglik = fits.loglik[0] + (np.linalg.slogdet(basis)[1] if model.method == "reml" else 0.0)
        return Solution(
            beta=basis @ fits.beta[0],
            factors=(np.array([[np.sqrt(t)]]),),
            dispersion=float(fits.unit_variance[0]),
            loglik=float(loglik),
            effects=(effects[:, None] + 0.0,),
            converged=True,
            covariance=basis @ fits.covariance[0] @ basis.T,
        )

    def batch_fitter(self, y: Floats, solution: Solution) -> BatchFitter:
        return _NestedErrorBatches(self, y)


class _NestedErrorBatches(BatchFitter):
    """The search for the variance is bracketed, so it needs no start."""

    def __init__(self, engine: NestedErrorEngine, y: Floats) -> None:
        self.engine = engine
        self.y = y

    def fit(self, y: Floats, columns: Floats | None) -> Fits:
        model = self.engine.model
        if columns is not None:
            whitened = self.engine.inputs.basis.T @ columns[:, :, self.engine.order]
            model = NestedError(whitened, model.weights, model.starts, model.method)
        return self._as_fits(model.fit(self._sorted(y)))

    def leave_out(self, levels: Ints) -> Fits:
        return self._as_fits(self.engine.model.fit(self._sorted(self.y[None]), leave_out=levels))

    def _sorted(self, y: Floats) -> Floats:
        """By area, and less the offset."""
        return np.take(y - self.engine.inputs.offset, self.engine.order, axis=1)

    def _as_fits(self, fits: NestedErrorFits) -> Fits:
        beta = np.where(fits.failed[:, None], np.nan, fits.beta @ self.engine.inputs.basis.T)
        unit_variance = np.where(fits.failed, np.nan, fits.unit_variance)
        area_variance = fits.variance_ratio * unit_variance
        parameters = Parameters(beta=beta, terms=[area_variance[:, None]], dispersion=unit_variance)
        return Fits(parameters=parameters, loglik=fits.loglik)
