"""What is estimated for each area."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np

from glmmsae.arguments import IndicatorName
from glmmsae.errors import InputError, listing, require_choice
from glmmsae.runtime.arrays import Floats

# How areas' values combine into a region's: by population, by adding, by exposure, or not at all.
AVERAGE, SUM, RATE, OTHER = "average", "sum", "rate", "other"
POOREST_FIFTH, ALL_BUT_RICHEST_FIFTH = 0.2, 0.8  # the quantiles of the quintile share


def _require_number(name: str, value: Any, low: float, high: float, wanted: str) -> None:
    if not isinstance(value, int | float | np.number) or isinstance(value, bool) or not low < value < high:
        raise InputError(f"{name} must be {wanted}; got {value!r}.")


_NO_COLUMNS: Mapping[str, Floats] = MappingProxyType({})


@dataclass(frozen=True)
class Indicator:
    combines: ClassVar[str] = AVERAGE
    name: ClassVar[str]

    @property
    def label(self) -> str:
        """The name, made distinct from others of its kind."""
        return self.name

    @property
    def is_of_distribution(self) -> bool:
        """Whether it needs all of an area's values at once, and not only their sum."""
        return self.combines == OTHER

    def limits(self, response: tuple[float, float]) -> tuple[float, float]:
        return response

    def of_unit(self, y: Floats, columns: Mapping[str, Floats] = _NO_COLUMNS) -> Floats:
        """The unit's value, where the indicator is a mean or total of such values."""
        return y

    def of_area(self, y: Floats, weights: Floats | None = None) -> Floats:
        """The value of any other indicator. The last axis holds an area's units in ascending order."""
        raise NotImplementedError


@dataclass(frozen=True)
class Mean(Indicator):
    name: ClassVar[str] = "mean"


@dataclass(frozen=True)
class Total(Indicator):
    name: ClassVar[str] = "total"
    combines: ClassVar[str] = SUM


@dataclass(frozen=True)
class Rate(Indicator):
    """A count's total over the total exposure."""

    name: ClassVar[str] = "rate"
    combines: ClassVar[str] = RATE


@dataclass(frozen=True)
class Headcount(Indicator):
    """The share of units below a poverty line.

    Parameters
    ----------
    line
        On the response's own scale: a number, or the name of a column that holds each row's line.

    Examples
    --------
    >>> gs.direct_estimates("y", {"y": [1, 2, 3, 6], "a": [1] * 4}, "a", indicator=gs.Headcount(4))["direct"].item()
    0.75
    """

    line: float | str
    name: ClassVar[str] = "headcount"

    def __post_init__(self) -> None:
        if not isinstance(self.line, str):
            low, wanted = (0.0, "a positive number") if self.exponent else (-math.inf, "a finite number")
            _require_number(f"The {self.name}'s line", self.line, low, math.inf, f"{wanted} or a column's name")

    @property
    def exponent(self) -> float:
        """The power of the relative shortfall (Foster, Greer and Thorbecke)."""
        return 0.0

    @property
    def label(self) -> str:
        return f"{self.name}({self.line if isinstance(self.line, str) else format(self.line, '.15g')})"

    def line_in(self, columns: Mapping[str, Floats]) -> Any:
        return columns[self.line] if isinstance(self.line, str) else self.line

    def limits(self, response: tuple[float, float]) -> tuple[float, float]:
        if self.exponent == 0 or isinstance(self.line, str):
            return 0.0, 1.0 if self.exponent == 0 or response[0] >= 0 else np.inf
        return 0.0, max(1 - response[0] / self.line, 0.0) ** self.exponent

    def of_unit(self, y: Floats, columns: Mapping[str, Floats] = _NO_COLUMNS) -> Floats:
        line = self.line_in(columns)
        return np.maximum(1 - y / line, 0.0) ** self.exponent if self.exponent else (y < line).astype(np.float64)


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

    @property
    def exponent(self) -> float:
        return 1.0


@dataclass(frozen=True)
class FGT(Headcount):
    """The Foster-Greer-Thorbecke index: the mean of the relative shortfall to a power.

    Parameters
    ----------
    line
        As in `Headcount`.
    alpha
        0 gives the headcount, 1 the gap, and 2 the severity of poverty.

    Examples
    --------
    >>> gs.direct_estimates("y", {"y": [2, 6], "a": [1, 1]}, "a", indicator=gs.FGT(4, 2))["direct"].item()
    0.125
    """

    alpha: float

    def __post_init__(self) -> None:
        _require_number("FGT's alpha", self.alpha, -1e-300, 20, "from 0 to below 20")
        super().__post_init__()

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"fgt{self.alpha:g}"

    @property
    def exponent(self) -> float:
        return float(self.alpha)


@dataclass(frozen=True)
class Quantile(Indicator):
    """A quantile of the area's units.

    It is interpolated as R's and numpy's default is. With weights it is the smallest value whose share reaches `q`,
    as in R's survey package.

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
            reached = np.cumsum(weights, axis=-1)
            rank = (reached < self.q * reached[..., -1:] * (1 - 1e-12)).sum(axis=-1, keepdims=True)
            return np.take_along_axis(y, rank, axis=-1)[..., 0]
        position = self.q * (y.shape[-1] - 1)
        below = y[..., math.floor(position)]
        return below + position % 1 * (y[..., math.ceil(position)] - below)


@dataclass(frozen=True)
class Ratio(Indicator):
    """A quotient of two amounts. Its denominator can reach zero if the response can be negative."""

    combines: ClassVar[str] = OTHER
    denominator_share: ClassVar[float]  # of the area's units that the denominator is a total of

    @property
    def denominator(self) -> Indicator:
        raise NotImplementedError

    def parts(self, y: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
        """The numerator and the denominator, per unit of the area. The arguments are those of `of_area`."""
        raise NotImplementedError

    def of_area(self, y: Floats, weights: Floats | None = None) -> Floats:
        numerator, denominator = self.parts(y, weights)
        with np.errstate(all="ignore"):
            return numerator / denominator


def held_off_zero(denominator: Floats, floor: Any) -> Floats:
    """The denominator, or the floor where that is further from zero on the floor's side. A floor of zero is none."""
    return np.where(np.sign(floor) * (denominator - floor) < 0, floor, denominator)


def _shares(y: Floats, weights: Floats | None) -> Floats:
    """Each unit's share of its area."""
    return np.full(y.shape[-1], 1 / y.shape[-1]) if weights is None else weights / weights.sum(-1, keepdims=True)


@dataclass(frozen=True)
class Gini(Ratio):
    """The Gini coefficient: the mean absolute difference of two units, over twice the mean.

    Examples
    --------
    >>> gs.direct_estimates("y", {"y": [1, 3], "a": [1, 1]}, "a", indicator=gs.Gini())["direct"].item()
    0.25
    """

    name: ClassVar[str] = "gini"
    denominator_share: ClassVar[float] = 1.0

    @property
    def denominator(self) -> Indicator:
        return Mean()

    def limits(self, response: tuple[float, float]) -> tuple[float, float]:
        return (0.0, 1.0) if response[0] >= 0 else (-np.inf, np.inf)

    def parts(self, y: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
        """In the sum of all pairs' differences, a value is added for each unit below it and taken for each above."""
        shares = _shares(y, weights)
        below_less_above = 2 * np.cumsum(shares, axis=-1) - shares - 1
        return np.vecdot(y, shares * below_less_above), np.vecdot(y, shares)


@dataclass(frozen=True)
class BottomFifth(Indicator):
    """The total of the units at or below the 20% quantile, per unit of the area."""

    name: ClassVar[str] = "bottom_fifth"
    combines: ClassVar[str] = OTHER

    def of_area(self, y: Floats, weights: Floats | None = None) -> Floats:
        quantile = Quantile(POOREST_FIFTH).of_area(y, weights)[..., None]
        return np.vecdot(np.where(y <= quantile, y, 0.0), _shares(y, weights))


@dataclass(frozen=True)
class QuintileShare(Ratio):
    """The total of the units above the 80% quantile, over that of the units at or below the 20% one.

    Examples
    --------
    >>> data = {"y": [2, 3, 4, 5, 8], "a": [1] * 5}
    >>> gs.direct_estimates("y", data, "a", indicator=gs.QuintileShare())["direct"].item()
    4.0
    """

    name: ClassVar[str] = "quintile_share"
    denominator_share: ClassVar[float] = POOREST_FIFTH

    @property
    def denominator(self) -> Indicator:
        return BottomFifth()

    def limits(self, response: tuple[float, float]) -> tuple[float, float]:
        return (0.0 if response[0] >= 0 else -np.inf), np.inf

    def parts(self, y: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
        quantile = Quantile(ALL_BUT_RICHEST_FIFTH).of_area(y, weights)[..., None]
        top = np.vecdot(np.where(y > quantile, y, 0.0), _shares(y, weights))
        return top, self.denominator.of_area(y, weights)


@dataclass(frozen=True)
class Custom(Indicator):
    """A user's function: of an area's units in a unit-level model, of the area's value in an area-level one."""

    function: Callable[..., Any]
    position: int
    combines: ClassVar[str] = OTHER

    @property
    def name(self) -> str:  # type: ignore[override]
        name = getattr(self.function, "__name__", "")
        return name if name.isidentifier() else "custom"

    @property
    def label(self) -> str:
        return f"{self.name}_{self.position + 1}"

    @property
    def takes_weights(self) -> bool:
        try:
            return "weights" in inspect.signature(self.function).parameters
        except (TypeError, ValueError):
            return False

    def limits(self, response: tuple[float, float]) -> tuple[float, float]:
        return -np.inf, np.inf

    def of_area(self, y: Floats, weights: Floats | None = None) -> Floats:
        rows = y.reshape(-1, y.shape[-1])
        if self.takes_weights:
            each = np.broadcast_to(1.0 if weights is None else weights, y.shape).reshape(rows.shape)
            found = [self.function(row.copy(), weights=own.copy()) for row, own in zip(rows, each, strict=True)]
        elif weights is None:
            found = [self.function(row.copy()) for row in rows]
        else:
            return np.full(y.shape[:-1], np.nan)
        values = np.array(found)
        if values.dtype.kind not in "iufb" or values.size != len(values):
            raise InputError(f"The indicator {self.name!r} must return one number for an area's values.")
        return values.astype(np.float64).reshape(y.shape[:-1])


IndicatorArgument = IndicatorName | Indicator | Callable[..., Any]
_BY_NAME = {"mean": Mean, "total": Total, "rate": Rate, "gini": Gini, "quintile_share": QuintileShare}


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


def line_columns(indicators: Sequence[Indicator]) -> list[str]:
    """The columns that hold poverty lines."""
    lines = (item.line for item in indicators if isinstance(item, Headcount))
    return list(dict.fromkeys(line for line in lines if isinstance(line, str)))
