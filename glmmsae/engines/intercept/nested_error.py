"""The engine for a Gaussian model with one random intercept. After one pass it works on sums per area.

The units' variance is sigma^2 / w, and the areas' is t sigma^2. An area whose weights add up to n has a mean with the
variance sigma^2 (1 / n + t), which is independent of the deviations from it. So the model is a regression of the areas'
means, with the cross-product within areas added, and `variance_search` finds t.
"""

from dataclasses import dataclass

import numpy as np

from glmmsae.engines.engine import NO_RESIDUAL_VARIATION, ROUNDING_SQUARES, BatchFitter, Engine, Fits
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.intercept.variance_search import Regression, search_variance
from glmmsae.engines.parameters import Parameters
from glmmsae.engines.response import Response
from glmmsae.errors import InputError
from glmmsae.numerics.linear_algebra import without_negative_zeros
from glmmsae.runtime.arrays import Bools, Floats, Ints, block_starts, block_sums, ratio, sort_order


@dataclass(frozen=True)
class NestedErrorFits:
    """A batch of fits, on the scale of the columns that were given. A failed one holds finite placeholders."""

    beta: Floats  # (fits, p)
    variance_ratio: Floats  # (fits,): t
    unit_variance: Floats  # (fits,): sigma^2
    covariance: Floats  # (fits, p, p): of beta
    loglik: Floats  # (fits,). With an area left out, its constant is still that of all areas
    failed: Bools  # (fits,)


class NestedError:
    """What all responses share. Rows are sorted by area, and an area may be empty."""

    columns: Floats  # (fits or 1, p, rows): X
    weights: Floats  # (rows,): w
    starts: Ints  # (areas + 1,): where each area's rows begin
    method: str  # "reml", "ml" or "adjusted"
    counts: Ints  # (areas,): their rows
    sizes: Floats  # (areas,): n
    means: Floats  # (fits or 1, p, areas): of X
    centred: Floats  # X less its areas' means
    within: Floats  # (fits or 1, p, p): the weighted cross-product of that

    def __init__(self, columns: Floats, weights: Floats, starts: Ints, method: str) -> None:
        self.columns = columns
        self.weights = weights
        self.starts = starts
        self.method = method
        self.counts = np.diff(starts)
        self.sizes = block_sums(weights, starts)
        self.means = self.area_means(columns)
        self.centred = columns - np.repeat(self.means, self.counts, axis=-1)
        self.within = (self.centred * weights) @ self.centred.mT

    def area_means(self, values: Floats) -> Floats:
        """Weighted, along the last axis. An empty area's is zero."""
        return ratio(block_sums(values * self.weights, self.starts), self.sizes)

    def fit(self, y: Floats, leave_out: Ints | None = None) -> NestedErrorFits:
        """`y` is (fits, rows), less any offset; or one row, with an area to leave out of each fit."""
        # Least-squares residuals in place of y keep a large mean from swamping the sums of squares.
        rough = np.linalg.solve(self.columns @ self.columns.mT, self.columns @ y[:, :, None])
        y = y - (rough.mT @ self.columns).squeeze(axis=1)
        means = self.area_means(y)
        centred = y - np.repeat(means, self.counts, axis=-1)
        within = self._within_with(centred)

        is_filled = self.counts > 0
        n_rows = np.full(len(y), len(self.weights))
        skip = None
        if leave_out is not None:
            within = within - self._within_areas(centred, leave_out)
            n_rows = n_rows - self.counts[leave_out]
            place_among_filled = np.cumsum(is_filled) - 1
            skip = place_among_filled[leave_out]
        freedom = self._freedom(n_rows)
        sizes = self.sizes[is_filled]
        found = search_variance(
            self.method,
            X=self.means[:, :, is_filled],
            y=means[:, is_filled],
            base=1 / sizes,
            slope=np.ones(len(sizes)),
            within=within,
            dof=freedom,
            skip=skip,
        )
        failed = found.failed | ~(found.residual > 0)
        variance = np.where(failed, 1.0, found.residual / freedom)
        return NestedErrorFits(
            beta=found.beta + rough.squeeze(axis=2),
            variance_ratio=found.t,
            unit_variance=variance,
            covariance=found.unscaled_covariance * variance[:, None, None],
            loglik=-self._deviance(found, variance, sizes, n_rows, freedom) / 2,
            failed=failed,
        )

    def _within_with(self, centred_y: Floats) -> Floats:
        """The cross-product of [X y] within areas: (fits, p + 1, p + 1)."""
        p = self.columns.shape[1]
        within = np.empty((len(centred_y), p + 1, p + 1))
        within[:, :p, :p] = self.within
        within[:, p, :p] = (self.centred @ (centred_y * self.weights)[:, :, None]).squeeze(axis=2)
        within[:, :p, p] = within[:, p, :p]
        within[:, p, p] = centred_y**2 @ self.weights
        return within

    def _within_areas(self, centred_y: Floats, areas: Ints) -> Floats:
        """Each of these areas' part of that, for one response."""
        (centred_X,) = self.centred
        scaled = np.vstack([centred_X, centred_y]) * np.sqrt(self.weights)
        parts = [scaled[:, self.starts[area] : self.starts[area + 1]] for area in areas]
        return np.array([part @ part.T for part in parts])

    def _freedom(self, n_rows: Ints) -> Ints:
        """The divisor of sigma^2. The adjustment multiplies the likelihood by sqrt(t) sigma, which gives one back."""
        if self.method == "reml":
            return n_rows - self.columns.shape[1]
        if self.method == "adjusted":
            return n_rows - 1
        return n_rows

    def _deviance(self, found: Regression, variance: Floats, sizes: Floats, n_rows: Ints, freedom: Ints) -> Floats:
        """That of `general.linear`, without any adjustment. Here det V = prod(1 + t n) / prod(w)."""
        log_determinant = np.log1p(found.t[:, None] * sizes).sum(axis=1) - np.log(self.weights).sum()
        deviance = log_determinant + freedom  # which is r / sigma^2
        if self.method != "reml":
            return deviance + n_rows * np.log(2 * np.pi * variance)
        deviance += freedom * np.log(2 * np.pi * variance)
        return deviance - np.linalg.slogdet(found.unscaled_covariance).logabsdet


class NestedErrorEngine(Engine):
    @classmethod
    def supports(cls, inputs: Inputs) -> bool:
        return inputs.is_random_intercept and inputs.family.is_linear

    def __init__(self, inputs: Inputs, weights: Floats) -> None:
        super().__init__(inputs, weights)
        (term,) = inputs.terms
        self.order = sort_order(term.codes, term.n_levels)
        columns = np.take(inputs.basis.T @ inputs.X.T, self.order, axis=1)
        starts = block_starts(term.codes[self.order], term.n_levels)
        self.model = NestedError(columns[None], weights[self.order], starts, inputs.method)

    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        """An area's effect is its mean residual times t n / (1 + t n)."""
        model = self.model
        basis = self.inputs.basis
        y = (response.y - self.inputs.offset)[self.order]
        fits = model.fit(y[None])
        unit_variance = fits.unit_variance.item()
        if fits.failed.item() or unit_variance < ROUNDING_SQUARES * np.mean(model.weights * y**2):
            raise InputError(NO_RESIDUAL_VARIATION)
        t = fits.variance_ratio.item()
        (whitened,) = fits.beta
        (covariance,) = fits.covariance
        (X_means,) = model.means
        shrinkage = t * model.sizes / (1 + t * model.sizes)
        effects = shrinkage * (model.area_means(y) - whitened @ X_means)
        loglik = fits.loglik.item()
        if model.method == "reml":
            loglik += np.linalg.slogdet(basis).logabsdet  # undoes the whitening in det X'V^-1 X
        return Solution(
            beta=basis @ whitened,
            factors=(np.array([[np.sqrt(t)]]),),
            dispersion=unit_variance,
            loglik=float(loglik),
            effects=(without_negative_zeros(effects[:, None]),),
            converged=True,
            covariance=basis @ covariance @ basis.T,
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
