"""The fixed part of a linear predictor, on the rows of a sample or the cells of a census."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from glmmsae.engines.parameters import Parameters
from glmmsae.numerics.linear_algebra import whitening
from glmmsae.runtime.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class LinearPredictor:
    """X beta + offset. Each predictor is named by what it predicts, as in `inputs.mean` and `cells.mean`."""

    X: Floats  # (rows, p)
    offset: Floats  # (rows,)
    block: str = "beta"  # the field of `Parameters` that holds its coefficients

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.X.shape[1]

    @cached_property
    def basis(self) -> Floats:
        """Engines work with X @ basis, so that neither results nor warnings depend on units."""
        return whitening(self.X)

    def __call__(self, coefficients: Floats) -> Floats:
        """(rows,) for one vector of coefficients, and (fits, rows) for a batch."""
        return coefficients @ self.X.T + self.offset

    def at(self, parameters: Parameters) -> Floats:
        return self(getattr(parameters, self.block))

    def with_drawn_columns(self, columns: Floats, coefficients: Floats) -> Floats:
        """For a batch in which X is drawn too: `columns` is (fits or 1, p, rows), and the result (fits, rows)."""
        if len(columns) == 1:
            return coefficients @ columns[0] + self.offset
        return (coefficients[:, None, :] @ columns).squeeze(axis=1) + self.offset

    def take(self, rows: Any) -> "LinearPredictor":
        return replace(self, X=self.X[rows], offset=self.offset[rows])
