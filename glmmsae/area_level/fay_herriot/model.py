"""A call of `fay_herriot` bound to its data, and the choice of structure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.area_level.fay_herriot.direct_estimates import DirectEstimates
from glmmsae.area_level.labels import ROWS_LISTED
from glmmsae.area_level.space_time.area_effects import Autoregression
from glmmsae.area_level.space_time.correlated import Correlated
from glmmsae.area_level.space_time.neighbours import read_links, weight_matrix
from glmmsae.area_level.space_time.panel import read_panel
from glmmsae.area_level.space_time.parameters import Layout
from glmmsae.area_level.structures.independent import Independent
from glmmsae.area_level.structures.measurement_error import MeasurementError
from glmmsae.area_level.structures.shares import Shares
from glmmsae.area_level.structures.structure import AreaData, AreaSample, Structure
from glmmsae.area_level.structures.targets import Target
from glmmsae.errors import InputError, listing
from glmmsae.formula.design import build_design
from glmmsae.formula.syntax import Name, column_names
from glmmsae.formula.values import Factor, numbers_of, stray_words
from glmmsae.io.labels import is_literal
from glmmsae.numerics.linear_algebra import whitening
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Floats, floats
from glmmsae.transforms import bounded

# The arguments that older stored calls lack.
_LATER_ARGUMENTS: dict[str, Any] = {
    "family": "gaussian",
    "effective_n": None,
    "neighbours": None,
    "time": None,
    "covariate_variance": None,
}
_FEWEST_FOR_ADJUSTED = 3  # with fewer, the adjusted likelihood hardly falls off as A grows


class FayHerriotModel:
    """The checked data. Arrays have an entry for each row.

    Attributes
    ----------
    call, frame
        The arguments of `fay_herriot`, and its data.
    panel, labels, design
        Each row's area and period, the areas' labels, and what the formula makes of the data.
    estimates, direct, sampled
        The direct estimates with their variances, their values on the original scale, and which rows have one.
    y, variances
        On the model's scale, and missing where unsampled. The offset is taken off y, unless it is a binomial share.
    n
        The sample sizes, for the table.
    basis
        The coefficients are this matrix times the whitened ones.
    weight_matrix
        W, if there are neighbours.
    sample, structure
        The data and the model, as arrays.
    literal, warnings
        How labels were matched, and what the fit warned of. A stored model keeps both.
    """

    warnings: tuple[str, ...] = ()

    def __init__(self, call: dict[str, Any], frame: pd.DataFrame, restored: bool = False) -> None:
        """A `restored` model may hold what later releases refuse, and must still open."""
        call = _LATER_ARGUMENTS | call
        self.call = call
        self.frame = frame
        self.literal = is_literal()
        self.is_binomial = call["family"] == "binomial"
        self.panel = read_panel(frame, call["area"], call["time"])
        self.labels = self.panel.labels
        named_rows = frame.set_axis(self.panel.index.to_flat_index())
        self.design = build_design(call["formula"], named_rows, allow_missing_response=True, estimable=not restored)

        response = self._response()
        self.sampled = ~np.isnan(response)
        self._require_enough_areas()
        self.estimates = DirectEstimates(
            response, call, frame, name=self.design.response_name, rows=self.panel.index, restored=restored
        )
        self.direct = self.estimates.values
        self.transform = self.estimates.transform
        self.variances = self.estimates.variances
        self.y = self.estimates.on_model_scale
        if not self.is_binomial:
            self.y = self.y - self.design.offset
        sizes = np.nan if call["n"] is None else self.estimates.column("n")
        self.n = np.where(self.sampled, sizes, 0.0)

        self.basis = whitening(self.design.X[self.sampled])
        self.sample = AreaSample(np.where(self.sampled, self.y, 0.0)[None])
        self.weight_matrix = None
        if call["neighbours"] is not None:
            # The call keeps the links, which can be stored whatever they were read from.
            call["neighbours"] = read_links(call["neighbours"], self.panel.distinct, call["area"])
            self.weight_matrix = weight_matrix(call["neighbours"], self.panel.distinct)
        self.structure = self._structure()

    @property
    def back_transform(self) -> Target:
        """From theta to the original scale."""
        return Target(bounded(self.transform, np.nanmax(self.direct)))

    def _response(self) -> Floats:
        design = self.design
        if design.terms:
            raise InputError(
                f"A Fay-Herriot formula has no random term; remove {design.terms[0].bar.text()} and give area=."
            )
        demand = f"The response {design.response_name!r} must be one numeric column"
        if isinstance(design.response, Factor):
            raise InputError(f"{demand}, but holds {listing(stray_words(design.response), ROWS_LISTED)}.")
        if design.response.values.ndim > 1:
            raise InputError(f"{demand}.")
        return np.array(design.response.values)

    def _require_enough_areas(self) -> None:
        m = int(self.sampled.sum())
        _, p = self.design.X.shape
        layout = Layout(in_space=self.call["neighbours"] is not None, in_time=self.call["time"] is not None)
        needed = p + len(layout.names)
        if self.call["method"] == "adjusted":
            needed = max(needed, _FEWEST_FOR_ADJUSTED)
        if m < needed:
            raise InputError(f"There are {p} coefficients and a variance to estimate, but only {m} sampled area(s).")

    def _structure(self) -> Structure:
        method = self.call["method"]
        data = AreaData(
            columns=floats(self.basis.T @ self.design.X.T),
            offset=self.design.offset,
            sampled=self.sampled,
            variances=np.where(self.sampled, self.variances, 1.0),
        )
        if self.is_binomial:
            return Shares(data, method)
        if self.weight_matrix is not None or self.call["time"] is not None:
            return self._correlated(data, method)
        if self.call["covariate_variance"] is not None:
            return self._measurement_error(data, method, self.call["covariate_variance"])
        return Independent(data, method, known_area_variance=self.call["area_variance"])

    def _correlated(self, data: AreaData, method: str) -> Correlated:
        cells = self.panel.n_areas * self.panel.n_periods
        if cells > limits.PANEL_CELLS:
            raise InputError(f"Areas times periods is {cells:,}; the limit is {limits.PANEL_CELLS:,}.")
        prior = None if self.weight_matrix is None else Autoregression(self.weight_matrix)
        return Correlated(data, method, panel=self.panel, prior=prior, observed=self.sample.only_y)

    def _measurement_error(self, data: AreaData, method: str, sources: Mapping[str, Any]) -> MeasurementError:
        directions = []
        noise = []
        for name, source in sources.items():
            directions.append(self.basis[self._own_column(name)])
            variances = numbers_of(source, self.frame, f"covariate_variance[{name!r}]")
            is_faulty = ~((variances >= 0) & (variances < np.inf))
            if is_faulty.any():
                raise InputError(
                    f"The variance of {name!r} is negative, infinite or missing for {listing(self.labels[is_faulty])}."
                )
            noise.append(variances)
        return MeasurementError(data, method, directions=np.array(directions), noise=np.array(noise))

    def _own_column(self, name: str) -> int:
        """The column of X that is this covariate. Its error must reach no other."""
        owners = self.design.owners
        own_term = (Name(name),)
        uses = [term for term in self.design.formula.fixed.terms if name in column_names(*term)]
        if uses != [own_term] or owners.count(own_term) != 1 or self.frame[name].dtype.kind not in "iuf":
            raise InputError(
                f"covariate_variance names {name!r}, which must be a numeric term of its own in the formula, and "
                "in no function or interaction."
            )
        return owners.index(own_term)
