"""What is estimated for each area."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from glmmsae.arguments import IndicatorName
from glmmsae.errors import InputError, listing, require_choice
from glmmsae.runtime.arrays import Floats

AVERAGE, SUM, OTHER = "average", "sum", "other"  # how areas' values combine into a region's


def _require_number(name: str, value: Any, low: float, high: float, wanted: str) -> None:
    if not isinstance(value, int | float | np.number) or isinstance(value, bool) or not low < value < high:
        raise InputError(f"{name} must be {wanted}; got {value!r}.")


@dataclass(frozen=True)
class Indicator:
    combines: ClassVar[str] = AVERAGE
    name: ClassVar[str]

    @property
    def label(self) -> str:
        """The name, made distinct from others of its kind."""
        return self.name

    def limits(self, response: tuple[float, float]) -> tuple[float, float]:
        return response

    def of_unit(self, y: Floats) -> Floats:
        """The unit's value, where the indicator is a mean or total of such values."""
        return y

    def of_area(self, y: Floats, weights: Floats | None = None) -> Floats:
        """The value for each row of `y`, which holds an area's units in ascending order."""
        return np.average(self.of_unit(y), axis=-1, weights=weights)


@dataclass(frozen=True)
class Mean(Indicator):
    name: ClassVar[str] = "mean"


@dataclass(frozen=True)
class Total(Indicator):
    name: ClassVar[str] = "total"
    combines: ClassVar[str] = SUM


@dataclass(frozen=True)
class Headcount(Indicator):
    """The share of units below a poverty line.

    Parameters
    ----------
    line
        On the response's own scale.

    Examples
    --------
    >>> gs.direct_estimates("y", {"y": [1, 2, 3, 6], "a": [1] * 4}, "a", indicator=gs.Headcount(4))["direct"].item()
    0.75
    """

    line: float
    name: ClassVar[str] = "headcount"

    def __post_init__(self) -> None:
        _require_number("A poverty line", self.line, -math.inf, math.inf, "a finite number")

    @property
    def label(self) -> str:
        return f"{self.name}({self.line:.15g})"

    def limits(self, response: tuple[float, float]) -> tuple[float, float]:
        return 0.0, 1.0

    def of_unit(self, y: Floats) -> Floats:
        return (y < self.line).astype(np.float64)


@dataclass(frozen=True)
class PovertyGap(Headcount):
    """The mean shortfall below a poverty line, as a share of the line.

    Parameters
    ----------
    line
        As in `Headcount`.

    Examples
    --------
    >>> gs.direct_estimates("y", {"y": [1, 2, 3, 6], "a": [1] * 4}, "a", indicator=gs.PovertyGap(4))["direct"].item()
    0.375
    """

    name: ClassVar[str] = "poverty_gap"

    def __post_init__(self) -> None:
        _require_number("A poverty gap's line", self.line, 0, math.inf, "a positive number")

    def limits(self, response: tuple[float, float]) -> tuple[float, float]:
        return 0.0, max(1 - response[0] / self.line, 0.0)

    def of_unit(self, y: Floats) -> Floats:
        return np.maximum(1 - y / self.line, 0.0)


@dataclass(frozen=True)
class Quantile(Indicator):
    """A quantile of the area's units, interpolated as R's and numpy's default is.

    Parameters
    ----------
    q
        Between 0 and 1.

    Examples
    --------
    >>> gs.direct_estimates("y", {"y": [1, 2, 3, 6], "a": [1] * 4}, "a", indicator=gs.Quantile(0.5))["direct"].item()
    2.5
    """

    q: float
    name: ClassVar[str] = "quantile"
    combines: ClassVar[str] = OTHER

    def __post_init__(self) -> None:
        _require_number("A quantile's q", self.q, 0, 1, "between 0 and 1")

    @property
    def label(self) -> str:
        return f"{self.name}({self.q:.15g})"

    def of_area(self, y: Floats, weights: Floats | None = None) -> Floats:
        if weights is not None:
            # The smallest value whose weighted share reaches q, as R's survey package gives.
            return y[
                ...,
                min(int(np.searchsorted(np.cumsum(weights), self.q * weights.sum() * (1 - 1e-12))), len(weights) - 1),
            ]
        position = self.q * (y.shape[-1] - 1)
        below = y[..., math.floor(position)]
        return below + position % 1 * (y[..., math.ceil(position)] - below)


@dataclass(frozen=True)
class Gini(Indicator):
    """The Gini coefficient: the mean absolute difference of two units, over twice the mean.

    Examples
    --------
    >>> gs.direct_estimates("y", {"y": [1, 3], "a": [1, 1]}, "a", indicator=gs.Gini())["direct"].item()
    0.25
    """

    name: ClassVar[str] = "gini"
    combines: ClassVar[str] = OTHER

    def limits(self, response: tuple[float, float]) -> tuple[float, float]:
        return (0.0, 1.0) if response[0] >= 0 else (-np.inf, np.inf)

    def of_area(self, y: Floats, weights: Floats | None = None) -> Floats:
        shares = np.full(y.shape[-1], 1 / y.shape[-1]) if weights is None else weights / weights.sum()
        with np.errstate(all="ignore"):
            return y @ (shares * (2 * np.cumsum(shares) - shares - 1)) / (y @ shares)


@dataclass(frozen=True)
class Custom(Indicator):
    """A user's function: of an area's units in a unit-level model, of the area's value in an area-level one."""

    function: Callable[[Floats], Any]
    position: int
    combines: ClassVar[str] = OTHER

    @property
    def name(self) -> str:  # type: ignore[override]
        name = getattr(self.function, "__name__", "")
        return name if name.isidentifier() else "custom"

    @property
    def label(self) -> str:
        return f"{self.name}_{self.position + 1}"

    def limits(self, response: tuple[float, float]) -> tuple[float, float]:
        return -np.inf, np.inf

    def of_area(self, y: Floats, weights: Floats | None = None) -> Floats:
        if weights is not None:
            return np.full(y.shape[:-1], np.nan)
        values = np.array([self.function(row.copy()) for row in y.reshape(-1, y.shape[-1])])
        if values.dtype.kind not in "iufb" or values.size != len(values):
            raise InputError(f"The indicator {self.name!r} must return one number for an area's values.")
        return values.astype(np.float64).reshape(y.shape[:-1])


_BY_NAME = {"mean": Mean, "total": Total, "gini": Gini}


def as_indicators(given: Any) -> list[Indicator]:
    indicators: list[Indicator] = []
    for position, item in enumerate(given if isinstance(given, list | tuple) else [given]):
        if isinstance(item, type) and issubclass(item, Indicator):
            raise InputError(f"indicator needs an instance, such as {item.__name__}(...), not the class.")
        if not isinstance(item, Indicator) and not callable(item):
            require_choice("indicator", item, _BY_NAME)
            item = _BY_NAME[item]()
        indicators.append(item if isinstance(item, Indicator) else Custom(item, position))
    names = indicator_names(indicators)
    if not names or len(set(names)) < len(names):
        raise InputError(f"indicator must name at least one indicator, and each once; got {listing(names) or 'none'}.")
    return indicators


def indicator_names(indicators: Sequence[Indicator]) -> list[str]:
    """Plain names, with the line or quantile added to those that would repeat."""
    names = [indicator.name for indicator in indicators]
    return [
        item.label if names.count(item.name) > 1 or isinstance(item, Quantile) else item.name for item in indicators
    ]


IndicatorArgument = IndicatorName | Indicator | Callable[..., Any]
