"""Fits to simulated samples: as a batch where the engine can, and otherwise one at a time."""

from collections.abc import Sequence

import numpy as np

from glmmsae.engines.choice import engine_for
from glmmsae.engines.engine import Fits
from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.parameters import ParameterLayout
from glmmsae.engines.response import response_of
from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.runtime.workers import stop_if_abandoned

_FAILED_LOGLIK = -1e100  # finite, since a search for a transform takes differences of it


class Refitter:
    """For samples like `y`, whose fit is `solution`."""

    def __init__(self, inputs: Inputs, weights: Floats, trials: Floats, solution: Solution, y: Floats) -> None:
        self.inputs = inputs
        self.weights = weights
        self.trials = trials
        self.solution = solution
        self.y = y
        self.engine = engine_for(inputs, weights)
        self.batches = self.engine.batch_fitter(y, solution)
        self.layout = ParameterLayout(n_beta=inputs.mean.size, covariances=inputs.covariances, has_dispersion=True)

    def fit(self, y: Floats, columns: Floats | None = None) -> Fits:
        """`y` is (fits, rows). Where X was drawn again too, `columns` is (fits, p, rows)."""
        fits = self.batches.fit(y, columns)
        if fits is None:
            return self._one_at_a_time(y, columns)
        if fits.unsettled is None:
            return fits
        values = self.layout.pack(fits.parameters)
        if fits.unsettled.any():
            own_columns = None if columns is None else columns[fits.unsettled]
            again = self._one_at_a_time(y[fits.unsettled], own_columns)
            values[fits.unsettled] = self.layout.pack(again.parameters)
        return Fits(parameters=self.layout.unpack(values), loglik=np.nan_to_num(fits.loglik, neginf=_FAILED_LOGLIK))

    def leave_out(self, row_areas: Ints, areas: Ints) -> Fits:
        """The observed response, without each of these areas in turn."""
        labels, codes = np.unique(row_areas, return_inverse=True)
        terms = self.inputs.terms  # from the finest to the coarsest
        if terms and np.array_equal(terms[-1].codes, codes):
            fits = self.batches.leave_out(np.searchsorted(labels, areas))
            if fits is not None and fits.unsettled is None:
                return fits
        kept = (row_areas != area for area in areas)
        return self._stacked([self._solve(self.inputs.take(rows), self.y[rows], rows) for rows in kept])

    def _one_at_a_time(self, y: Floats, columns: Floats | None) -> Fits:
        solutions = []
        for fit, response in enumerate(y):
            inputs = self.inputs if columns is None else self.inputs.with_columns(columns[fit].T)
            solutions.append(self._solve(inputs, response, rows=slice(None)))
        return self._stacked(solutions)

    def _solve(self, inputs: Inputs, y: Floats, rows: slice | Bools) -> Solution | None:
        """From the observed fit as a start, for these rows of the sample. None if there is no fit."""
        stop_if_abandoned()
        try:
            engine = self.engine if inputs is self.inputs else engine_for(inputs, self.weights[rows])
            return engine.fit(response_of(y, self.weights[rows], self.trials[rows], inputs.family), self.solution)
        except (InputError, np.linalg.LinAlgError):
            return None

    def _stacked(self, solutions: Sequence[Solution | None]) -> Fits:
        """A failed fit's parameters are NaN."""
        values = np.full((len(solutions), self.layout.size), np.nan)
        loglik = np.full(len(solutions), _FAILED_LOGLIK)
        for fit, solution in enumerate(solutions):
            if solution is not None:
                values[fit] = self.layout.pack(self.inputs.estimates(solution))
                loglik[fit] = solution.loglik
        return Fits(parameters=self.layout.unpack(values), loglik=loglik)
