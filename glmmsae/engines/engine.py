"""What every engine offers. docs/architecture.md has the recipe for a new one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from glmmsae.engines.inputs import Inputs, Solution
from glmmsae.engines.parameters import Parameters
from glmmsae.engines.response import Response
from glmmsae.runtime.arrays import Bools, Floats, Ints

NO_RESIDUAL_VARIATION = (
    "The model reproduces the response exactly, so the residual variance is zero. "
    "Look for a covariate computed from the response, or a response that is constant within groups."
)
ROUNDING_SQUARES = 1e-26  # a residual sum of squares below this share of the response's own is only rounding


@dataclass(frozen=True, kw_only=True)
class Fits:
    """A batch of fits. One that runs off is kept, since the estimator could give it too. A failed one holds NaN."""

    parameters: Parameters  # on the scale of `Inputs.estimates`
    loglik: Floats  # up to a constant that is the same for any transform of a response
    unsettled: Bools | None = None  # those that are to be fitted again, one at a time


class BatchFitter:
    """Fits to many samples like one that has been fitted. None means that the engine has no short cut for them."""

    def fit(self, y: Floats, columns: Floats | None) -> Fits | None:
        """`y` is (fits, rows). Where X was drawn again too, `columns` is (fits, p, rows)."""
        return None

    def leave_out(self, levels: Ints) -> Fits | None:
        """The fitted response, without the rows of each of these levels of the last term in turn."""
        return None


class Engine(ABC):
    """Maximises the likelihood of the models that it supports. One engine serves any number of responses."""

    restarts_when_warm = False  # whether a fit from a given start looks for other peaks, as a cold one does
    layout: Any = None  # the effects' `Layout`, if the engine has built one that inference can share

    def __init__(self, inputs: Inputs, weights: Floats) -> None:
        self.inputs = inputs
        self.weights = weights  # the rows' trials, frequencies or precisions

    @classmethod
    @abstractmethod
    def supports(cls, inputs: Inputs) -> bool:
        """It must name what the engine can do, and not what it cannot, so that it refuses a new kind of model."""

    @abstractmethod
    def fit(self, response: Response, start: Solution | None = None) -> Solution:
        """Raises InputError where there is no finite fit."""

    def covariance(self, response: Response, solution: Solution) -> Floats:
        """Of the coefficients. An engine whose `fit` leaves it out computes it here."""
        assert solution.covariance is not None
        return solution.covariance

    def batch_fitter(self, y: Floats, solution: Solution) -> BatchFitter:
        """For samples like `y`, whose fit is `solution`."""
        return BatchFitter()
