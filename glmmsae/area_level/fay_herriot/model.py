"""A call of `fay_herriot` bound to its data, and the choice of structure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.area_level.space_time.area_effects import Autoregression
from glmmsae.area_level.space_time.correlated import Correlated
from glmmsae.area_level.space_time.neighbours import read_links, weight_matrix
from glmmsae.area_level.space_time.panel import read_panel
from glmmsae.area_level.structures.independent import Independent, MeasurementError
from glmmsae.area_level.structures.shares import Shares
from glmmsae.area_level.structures.structure import AreaSample, Structure
from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.formula.design import build_design
from glmmsae.formula.syntax import Name, column_names
from glmmsae.formula.values import Factor, numbers_of, stray_words
from glmmsae.io.labels import is_literal
from glmmsae.numerics.linear_algebra import whitening
from glmmsae.runtime import limits
from glmmsae.runtime.arrays import Bools, Floats, floats
from glmmsae.survey.smoothing import shrunk
from glmmsae.transforms import Arcsin, BoxCox, Logit, has_unknown, outside_domain

_UNSAMPLED = "mark the area unsampled by a missing response"
_FOR_SHARES = "For shares, use family='binomial' with effective_n"
_ADDED: dict[str, Any] = {
    "family": "gaussian",
    "effective_n": None,
    "neighbours": None,
    "time": None,
    "covariate_variance": None,
}


class FayHerriotModel:
    """The checked data. `y` and `variances` are on the model's scale, and `y` has the offset removed."""

    warnings: tuple[str, ...] = ()

    def __init__(self, call: dict[str, Any], frame: pd.DataFrame, restored: bool = False) -> None:
        """A `restored` model may hold what later releases refuse, and must still open."""
        self.restored, self.literal = restored, is_literal()
        self.call = call = _ADDED | call  # older stored calls lack these
        self.frame, self.is_binomial = frame, call["family"] == "binomial"
        self.transform = Logit() if self.is_binomial else call["transform"]
        self.panel = read_panel(frame, call["area"], call["time"])
        self.labels = self.panel.labels
        self.design = design = build_design(
            call["formula"],
            frame.set_axis(self.panel.index.to_flat_index()),
            allow_missing_response=True,
            estimable=not restored,
        )
        if design.terms:
            raise InputError(
                f"A Fay-Herriot formula has no random term; remove {design.terms[0].bar.text()} and give area=."
            )
        if isinstance(design.response, Factor) or design.response.values.ndim > 1:
            found = (
                f", but holds {listing(stray_words(design.response), 5)}" if isinstance(design.response, Factor) else ""
            )
            raise InputError(f"The response {design.response_name!r} must be one numeric column{found}.")
        self.direct = np.array(design.response.values)
        self.sampled = ~np.isnan(self.direct)
        m, p = int(self.sampled.sum()), design.X.shape[1]
        if m < p + 1 + (call["neighbours"] is not None) + 2 * (call["time"] is not None) or (
            call["method"] == "adjusted" and m < 3
        ):
            raise InputError(f"There are {p} coefficients and a variance to estimate, but only {m} sampled area(s).")
        self.effective_n = None if call["effective_n"] is None else self._sizes()
        self.given = self._column("variance") if self.effective_n is None else self._of_shares(self._levels())
        self.y, self.variances = self._on_model_scale()
        self.n = np.where(self.sampled, np.nan if call["n"] is None else self._column("n"), 0.0)
        self.basis = whitening(design.X[self.sampled])
        self.columns = floats(self.basis.T @ design.X.T)
        self.sample = AreaSample(np.where(self.sampled, self.y, 0.0)[None])
        self.weight_matrix = None
        if call["neighbours"] is not None:
            call["neighbours"] = read_links(call["neighbours"], self.panel.distinct, call["area"])
            self.weight_matrix = weight_matrix(call["neighbours"], self.panel.distinct)
        self.structure = self._structure()

    def _column(self, name: str) -> Floats:
        return np.where(self.sampled, numbers_of(self.call[name], self.frame, name), np.nan)

    def _refuse(self, rows: Bools, fault: str, remedy: str) -> None:
        if (rows := rows & self.sampled).any():
            raise InputError(
                f"{fault} in {rows.sum()} area(s): {listing(self.panel.index[rows])}. {remedy}, or {_UNSAMPLED}."
            )

    def _sizes(self) -> Floats:
        sizes, shares = self._column("effective_n"), self.direct[self.sampled]
        self._refuse(
            ~((sizes > 0) & (sizes < 1e12)),
            "effective_n is zero, negative, infinite or missing",
            "Take it from direct_estimates(smooth=True)",
        )
        self._refuse(
            np.abs(self.direct - 0.5) > 0.5 + 1e-12,
            "effective_n is for shares, but the response is outside 0 to 1",
            "Divide percentages by 100, give variance= for an amount",
        )
        if (shares <= 0).all() or (shares >= 1).all():
            raise InputError(f"Every share is {shares[0]:g}, so there is nothing to model.")
        self.direct = np.clip(self.direct, 0, 1)
        return sizes

    def _of_shares(self, shares: Any) -> Floats:
        return shares * (1 - shares) / self.effective_n

    def _levels(self) -> Floats:
        """Shares drawn towards the overall one. A variance from an area's own share would favour the low ones."""
        return shrunk(self.direct, self._of_shares(np.nanmean(self.direct)))

    def _on_model_scale(self) -> tuple[Floats, Floats]:
        transform, direct, given, offset = self.transform, self.direct, self.given, self.design.offset
        if self.is_binomial and self.effective_n is not None:
            return direct, 1 / self.effective_n
        if has_unknown(transform):
            raise InputError(
                "fay_herriot cannot estimate a Box-Cox power or a shift. Give BoxCox(lam=) or Log(shift=)."
            )
        if transform is not None:
            fault = f"{self.design.response_name!r} is zero or otherwise outside the domain of {transform}"
            self._refuse(
                outside_domain(transform, direct),
                fault,
                "Use Log(shift=) or no transform" if isinstance(transform, BoxCox) else _FOR_SHARES,
            )
        # A standard error of a billionth of the others', or at the last digits of the estimate, is rounding.
        usable = (given > 0) & (given < np.inf)
        size = np.nanmax(np.abs(direct)) * (self.call["variance_scale"] == "original")
        rounding = max(1e-18 * np.quantile(given[usable], 0.9) if usable.any() else 0.0, (1e-14 * size) ** 2)
        self._refuse(
            ~(usable & (given > rounding * (not self.restored))),
            "The sampling variance is zero, negative, infinite or missing",
            "Smooth the variances with direct_estimates(smooth=True), merge the area with a neighbour",
        )
        if transform is None:
            return direct - offset, given
        at_ends = (direct == 0) | (direct == 1)
        if isinstance(transform, Arcsin) and self.effective_n is None and self.call["variance_scale"] == "original":
            self._refuse(at_ends, "A share of 0 or 1 has no delta-method variance", _FOR_SHARES)
        if isinstance(transform, Arcsin) and at_ends.sum() > 0.1 * self.sampled.sum():
            warn(
                f"{at_ends.sum()} shares are 0 or 1, and the arcsin is biased for such rare ones. {_FOR_SHARES}.",
                DataWarning,
            )
        if self.call["variance_scale"] == "original":
            given = given * transform.slope(direct if self.effective_n is None else self._levels()) ** 2
        return transform.forward(direct) - offset, given

    def direct_variances(self) -> Floats:
        """The given variances, on the original scale."""
        if self.transform is None or self.call["variance_scale"] == "original":
            return self.given
        with np.errstate(divide="ignore"):
            return self.given / self.transform.slope(self.direct) ** 2

    def _structure(self) -> Structure:
        call = self.call
        arrays: Any = self.columns, self.design.offset, self.sampled, self.variances, call["method"]
        if self.is_binomial:
            return Shares(*arrays)
        if self.weight_matrix is not None or call["time"] is not None:
            if (cells := (self.panel.areas.max() + 1) * (len(self.panel.lags) + 1)) > limits.PANEL_CELLS:
                raise InputError(f"Areas times periods is {cells:,}; the limit is {limits.PANEL_CELLS:,}.")
            prior = None if self.weight_matrix is None else Autoregression(self.weight_matrix)
            return Correlated(*arrays).link(self.panel, prior, self.sample.y[0])
        if call["covariate_variance"] is not None:
            noisy = MeasurementError(*arrays)
            noisy.directions, noisy.noise = self._noise(call["covariate_variance"])
            return noisy
        plain = Independent(*arrays)
        plain.known_area_variance = call["area_variance"]
        return plain

    def _noise(self, given: Mapping[str, Any]) -> tuple[Floats, Floats]:
        design, directions, noise = self.design, [], []
        for name, source in given.items():
            uses = [term for term in design.formula.fixed.terms if name in column_names(*term)]
            if uses != [(Name(name),)] or design.owners.count(uses[0]) != 1 or self.frame[name].dtype.kind not in "iuf":
                raise InputError(
                    f"covariate_variance names {name!r}, which must be a numeric term of its own in the formula, and "
                    "in no function or interaction."
                )
            directions.append(self.basis[design.owners.index(uses[0])])
            noise.append(numbers_of(source, self.frame, f"covariate_variance[{name!r}]"))
            if (bad := ~((noise[-1] >= 0) & (noise[-1] < np.inf))).any():
                raise InputError(
                    f"The variance of {name!r} is negative, infinite or missing for {listing(self.labels[bad])}."
                )
        return np.array(directions), np.array(noise)
