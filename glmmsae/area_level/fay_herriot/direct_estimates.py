"""The direct estimates and their sampling variances: checked, and put on the model's scale."""

from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.formula.values import numbers_of
from glmmsae.runtime.arrays import Bools, Floats
from glmmsae.survey.smoothing import shrunk
from glmmsae.transforms import Arcsin, BoxCox, Logit, Transform, has_unknown, outside_domain

_FOR_SHARES = "For shares, use family='binomial' with effective_n"
_LARGEST_SIZE = 1e12  # no survey is larger: such a size comes from a variance of zero
_SHARE_ROUNDING = 1e-12  # how far a weighted share may pass 0 or 1
_MOST_AT_ENDS = 0.1  # the part of the shares that may be 0 or 1 before the arcsin's bias matters

# A variance is only rounding if its root is a billionth of the larger ones', or in the estimates' last digits.
_LARGER_VARIANCES = 0.9  # their quantile
_ROUNDING_AMONG_VARIANCES = 1e-18
_ROUNDING_OF_ESTIMATES = 1e-14


class DirectEstimates:
    """Every array has an entry for each row, which is missing where the row is unsampled.

    Attributes
    ----------
    values
        The estimates, on the original scale.
    given_variances
        The call's `variance`, on its `variance_scale`; or, for shares, those that `effective_n` implies.
    on_model_scale, variances
        y, with any offset still in it, and D. A binomial share stays as it is, and has 1 / n for its D.
    """

    def __init__(
        self, values: Floats, call: dict[str, Any], frame: pd.DataFrame, *, name: str, rows: pd.Index, restored: bool
    ) -> None:
        """`name` and `rows` name the response and the rows in messages. If `restored`, tiny variances may stay."""
        self.values = values
        self.sampled = ~np.isnan(values)
        self._call = call
        self._frame = frame
        self._name = name
        self._rows = rows
        self._is_given_on_original_scale = call["variance_scale"] == "original"
        is_binomial = call["family"] == "binomial"
        self.transform: Transform | None = Logit() if is_binomial else call["transform"]

        self._sizes = None
        if call["effective_n"] is None:
            self.given_variances = self.column("variance")
        else:
            self._sizes = self.column("effective_n")
            self._check_shares(self._sizes)
            self.values = np.clip(values, 0, 1)
            self.given_variances = self._binomial_variances(self._levels())

        if is_binomial and self._sizes is not None:
            self.on_model_scale = self.values
            self.variances = 1 / self._sizes
            return
        self._check_domain()
        self._check_variances(least=0.0 if restored else self._rounding())
        self._check_arcsin()
        self.on_model_scale = self.values if self.transform is None else self.transform.forward(self.values)
        self.variances = self._model_variances()

    def column(self, argument: str) -> Floats:
        """The numbers that an argument of the call names or holds."""
        return np.where(self.sampled, numbers_of(self._call[argument], self._frame, argument), np.nan)

    def _binomial_variances(self, shares: Any) -> Floats:
        """P (1 - P) / n."""
        return shares * (1 - shares) / self._sizes

    def _levels(self) -> Floats:
        """Shares drawn towards the overall one. A variance from an area's own share would favour the low ones."""
        return shrunk(self.values, self._binomial_variances(np.nanmean(self.values)))

    def _model_variances(self) -> Floats:
        """By the delta method: the variance times the transform's squared slope, where that variance was taken."""
        if self.transform is None or not self._is_given_on_original_scale:
            return self.given_variances
        taken_at = self.values if self._sizes is None else self._levels()
        return self.given_variances * self.transform.slope(taken_at) ** 2

    @property
    def original_variances(self) -> Floats:
        """The given variances on the original scale, by the delta method if they were not given there."""
        if self.transform is None or self._is_given_on_original_scale:
            return self.given_variances
        with np.errstate(divide="ignore"):
            return self.given_variances / self.transform.slope(self.values) ** 2

    # Checks

    def _refuse(self, is_faulty: Bools, fault: str, remedy: str) -> None:
        rows = is_faulty & self.sampled
        if rows.any():
            raise InputError(
                f"{fault} in {rows.sum()} area(s): {listing(self._rows[rows])}. {remedy}, or mark the area unsampled "
                "by a missing response."
            )

    def _check_shares(self, sizes: Floats) -> None:
        self._refuse(
            ~((sizes > 0) & (sizes < _LARGEST_SIZE)),
            "effective_n is zero, negative, infinite or missing",
            "Take it from direct_estimates(smooth=True)",
        )
        self._refuse(
            (self.values < -_SHARE_ROUNDING) | (self.values > 1 + _SHARE_ROUNDING),
            "effective_n is for shares, but the response is outside 0 to 1",
            "Divide percentages by 100, give variance= for an amount",
        )
        shares = self.values[self.sampled]
        if (shares <= 0).all() or (shares >= 1).all():
            raise InputError(f"Every share is {shares[0]:g}, so there is nothing to model.")

    def _check_domain(self) -> None:
        if has_unknown(self.transform):
            raise InputError(
                "fay_herriot cannot estimate a Box-Cox power or a shift. Give BoxCox(lam=) or Log(shift=)."
            )
        if self.transform is not None:
            self._refuse(
                outside_domain(self.transform, self.values),
                f"{self._name!r} is zero or otherwise outside the domain of {self.transform}",
                "Use Log(shift=) or no transform" if isinstance(self.transform, BoxCox) else _FOR_SHARES,
            )

    def _rounding(self) -> float:
        """The largest given variance that is only rounding."""
        rounding = 0.0
        positive = self.given_variances[(self.given_variances > 0) & (self.given_variances < np.inf)]
        if len(positive):
            rounding = _ROUNDING_AMONG_VARIANCES * np.quantile(positive, _LARGER_VARIANCES)
        if self._is_given_on_original_scale:
            rounding = max(rounding, (_ROUNDING_OF_ESTIMATES * np.nanmax(np.abs(self.values))) ** 2)
        return rounding

    def _check_variances(self, least: float) -> None:
        self._refuse(
            ~((self.given_variances > least) & (self.given_variances < np.inf)),
            "The sampling variance is zero, negative, infinite or missing",
            "Smooth the variances with direct_estimates(smooth=True), merge the area with a neighbour",
        )

    def _check_arcsin(self) -> None:
        if not isinstance(self.transform, Arcsin):
            return
        at_ends = (self.values == 0) | (self.values == 1)
        if self._sizes is None and self._is_given_on_original_scale:
            self._refuse(at_ends, "A share of 0 or 1 has no delta-method variance", _FOR_SHARES)
        if at_ends.sum() > _MOST_AT_ENDS * self.sampled.sum():
            warn(
                f"{at_ends.sum()} shares are 0 or 1, and the arcsin is biased for such rare ones. {_FOR_SHARES}.",
                DataWarning,
            )
