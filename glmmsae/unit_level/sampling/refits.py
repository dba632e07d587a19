"""Fits to simulated samples, a batch at a time. A fit that runs off is kept, since the estimator could give it too."""

from dataclasses import dataclass, replace

import numpy as np

from glmmsae.engines.choice import engine_for
from glmmsae.engines.inputs import Effects, Inputs, Solution, pack
from glmmsae.engines.intercept.engine import InterceptEngine
from glmmsae.engines.intercept.nested_error import NestedError, NestedErrorEngine, NestedErrorFits
from glmmsae.engines.response import response_of
from glmmsae.engines.two_fold.engine import TwoFoldEngine
from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.workers import stop_if_abandoned

_LARGEST_SD = 12.0  # on a logit or log scale, only separation by area or Laplace's own error gives more
_TOLERANCE = 1e-10


@dataclass(frozen=True, kw_only=True)
class Refits:
    """A failed fit holds NaN."""

    values: Floats  # the coefficients, the terms' variance parameters, and the dispersion
    loglik: Floats


def values_of(inputs: Inputs, solution: Solution) -> Floats:
    """A scalar term's parameter is its variance, and a vector term's are its covariance factor."""
    factors = [factor**2 if len(factor) == 1 else factor for factor in solution.scaled_factors(inputs.family)]
    return np.concatenate([solution.beta, pack(factors), [solution.dispersion]])


class Refitter:
    """By the model's own engine, one sample at a time."""

    def __init__(self, inputs: Inputs, weights: Floats, trials: Floats, solution: Solution, y: Floats) -> None:
        self.inputs, self.weights, self.trials, self.solution, self.y = inputs, weights, trials, solution, y
        self.engine = engine_for(inputs, weights)

    def fit(self, y: Floats, columns: Floats | None = None) -> Refits:
        """`columns` is X for each sample, where that was drawn again too."""
        each = [self.inputs] * len(y) if columns is None else [replace(self.inputs, X=own.T) for own in columns]
        return self._stacked([self._solve(own, row, slice(None)) for own, row in zip(each, y, strict=True)])

    def leave_out(self, row_areas: Ints, areas: Ints) -> Refits:
        kept = [row_areas != area for area in areas]
        return self._stacked([self._solve(without_rows(self.inputs, rows), self.y[rows], rows) for rows in kept])

    def _solve(self, inputs: Inputs, y: Floats, rows: slice | Floats) -> Solution | None:
        stop_if_abandoned()
        try:
            engine = self.engine if inputs is self.inputs else engine_for(inputs, self.weights[rows])
            return engine.fit(response_of(y, self.weights[rows], self.trials[rows], inputs.family), self.solution)
        except (InputError, np.linalg.LinAlgError):
            return None

    def _stacked(self, solutions: list[Solution | None]) -> Refits:
        values = [values_of(self.inputs, own or self.solution) * (1 if own else np.nan) for own in solutions]
        return Refits(values=np.array(values), loglik=np.array([own.loglik if own else -1e100 for own in solutions]))


def without_rows(inputs: Inputs, kept: Floats) -> Inputs:
    recoded = [np.unique(term.codes[kept], return_inverse=True) for term in inputs.terms]
    terms = tuple(
        Effects(codes, len(levels), term.Z[kept]) for (levels, codes), term in zip(recoded, inputs.terms, strict=True)
    )
    return replace(inputs, X=inputs.X[kept], offset=inputs.offset[kept], terms=terms)


class _Batched(Refitter):
    def _levels(self, row_areas: Ints, areas: Ints) -> Ints | None:
        """Of the only term, if those are the areas."""
        term, (labels, codes) = self.inputs.terms[0], np.unique(row_areas, return_inverse=True)
        return np.searchsorted(labels, areas) if np.array_equal(term.codes, codes) else None


class _NestedErrorRefitter(_Batched):
    engine: NestedErrorEngine

    def _refits(self, fits: NestedErrorFits) -> Refits:
        parts = [fits.beta @ self.inputs.basis.T, fits.variance_ratio * fits.unit_variance, fits.unit_variance]
        return Refits(values=np.where(fits.failed[:, None], np.nan, np.column_stack(parts)), loglik=fits.loglik)

    def fit(self, y: Floats, columns: Floats | None = None) -> Refits:
        nested, order = self.engine.model, self.engine.order
        if columns is not None:
            nested = NestedError(
                self.inputs.basis.T @ columns[:, :, order], nested.weights, nested.starts, nested.method
            )
        return self._refits(nested.fit(np.take(y - self.inputs.offset, order, axis=1)))

    def leave_out(self, row_areas: Ints, areas: Ints) -> Refits:
        if (levels := self._levels(row_areas, areas)) is None:
            return super().leave_out(row_areas, areas)
        return self._refits(self.engine.model.fit((self.y - self.inputs.offset)[None], levels))


class _InterceptRefitter(_Batched):
    engine: InterceptEngine

    def _maximise(self, columns: Floats, y: Floats, weights: Floats, count: int) -> Refits:
        likelihood, offset, basis = self.engine.likelihood, self.engine.offset, self.inputs.basis
        start = np.append(np.linalg.solve(basis, self.solution.beta), np.clip(self.solution.theta, 0.3, 4.0))
        fits = likelihood.maximise(columns, y, weights, offset, np.tile(start, (count, 1)), _TOLERANCE)
        found = fits.parameters
        if len(off := np.flatnonzero(~fits.converged | (found[:, -1] > _LARGEST_SD))):
            columns, y, weights, offset = (part[off % len(part)] for part in (columns, y, weights, offset))
            exact = replace(likelihood, nagq=max(likelihood.nagq, 15))
            found[off] = exact.maximise(
                columns, y, weights, offset, np.tile(start, (len(off), 1)), _TOLERANCE
            ).parameters
            found[off] /= np.maximum(found[off, -1:] / _LARGEST_SD, 1)  # which keeps the marginal means
        values = np.column_stack([found[:, :-1] @ basis.T, found[:, -1] ** 2, np.ones(count)])
        return Refits(values=values, loglik=-fits.objective)

    def fit(self, y: Floats, columns: Floats | None = None) -> Refits:
        order = self.engine.order
        whitened = self.engine.columns if columns is None else self.inputs.basis.T @ np.take(columns, order, axis=2)
        return self._maximise(whitened, np.take(y, order, axis=1), self.weights[None, order], len(y))

    def leave_out(self, row_areas: Ints, areas: Ints) -> Refits:
        if self._levels(row_areas, areas) is None:
            return super().leave_out(row_areas, areas)
        return self._maximise(
            self.engine.columns, self.y[None], self.weights * (row_areas != areas[:, None]), len(areas)
        )


class _TwoFoldRefitter(Refitter):
    engine: TwoFoldEngine

    def __init__(self, inputs: Inputs, weights: Floats, trials: Floats, solution: Solution, y: Floats) -> None:
        super().__init__(inputs, weights, trials, solution, y)
        self.start, self.metric = self.engine.metric_at(y, solution)

    def fit(self, y: Floats, columns: Floats | None = None) -> Refits:
        fits = self.engine.refit(y, self.start, self.metric)
        values, loglik = np.column_stack([fits.beta, fits.variances, fits.dispersion]), fits.loglik
        if not fits.converged.all():
            values[~fits.converged] = super().fit(y[~fits.converged]).values
        return Refits(values=values, loglik=np.nan_to_num(loglik, neginf=-1e100))


def refitter_for(
    inputs: Inputs, weights: Floats, trials: Floats, solution: Solution, y: Floats, like: object
) -> Refitter:
    """`like` is the engine of the original fit."""
    kinds = {
        NestedErrorEngine: _NestedErrorRefitter,
        InterceptEngine: _InterceptRefitter,
        TwoFoldEngine: _TwoFoldRefitter,
    }
    return kinds.get(type(like), Refitter)(inputs, weights, trials, solution, y)
