"""Transforms of the response: the model is fitted on one scale, and areas are reported on the original one.

Each transform has `forward`, its derivative `slope`, its `inverse`, and the `limits` of the responses that it takes.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from glmmsae.errors import InputError, require_choice
from glmmsae.runtime.arrays import Floats

CEILING = 10.0  # times the largest response: beyond any value that the data speak of, yet short of the pole
_NEARLY_ZERO_POWER = 1e-30  # stands in for 0 in a batch of powers: the formula then gives exp to the last digit


@dataclass(frozen=True)
class BoxCox:
    """((y + shift)^lam - 1) / lam.

    Parameters
    ----------
    lam
        None estimates the power, between -1 and 2, and again in every replicate.
    shift
        It must make every response positive.

    Examples
    --------
    >>> gs.BoxCox(0.5).forward(4.0).item()
    2.0
    """

    lam: float | None = None
    shift: float = 0.0
    POWER_RANGE: ClassVar[tuple[float, float]] = (-1.0, 2.0)

    def __post_init__(self) -> None:
        estimated = "shift" if isinstance(self, Log) else "lam"
        for name, value in (("lam", self.lam), ("shift", self.shift)):
            if value is None and name == estimated:
                continue
            if not isinstance(value, int | float | np.number) or not math.isfinite(value):
                raise InputError(f"A transform's {name} must be a finite number; got {value!r}.")

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0 - self.shift, np.inf

    def forward(self, y: Floats) -> Floats:
        return special.boxcox(y + self.shift, self.lam)

    def slope(self, y: Floats) -> Floats:
        assert self.lam is not None
        return (y + self.shift) ** (self.lam - 1)

    def inverse(self, t: Floats) -> Floats:
        return inverse_box_cox(t, self.lam) - self.shift


@dataclass(frozen=True, init=False, repr=False)
class Log(BoxCox):
    """log(y + shift).

    Parameters
    ----------
    shift
        It must make every response positive. None estimates it, and again in every replicate.

    Examples
    --------
    >>> gs.Log(shift=1).forward(0.0).item()
    0.0
    """

    def __init__(self, shift: float | None = 0.0) -> None:
        super().__init__(0.0, shift)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"Log(shift={self.shift!r})"


@dataclass(frozen=True)
class _Bounded(BoxCox):
    """See `bounded`. Its fields may be arrays, for a batch of transforms."""

    ceiling: Any = math.inf  # of the inverse, on the response's scale

    def __post_init__(self) -> None:
        """The fields come from a transform that was checked."""

    def inverse(self, t: Floats) -> Floats:
        return np.minimum(super().inverse(t), self.ceiling)


@dataclass(frozen=True)
class Logit:
    """log(y / (1 - y)), for a response strictly between 0 and 1.

    Examples
    --------
    >>> gs.Logit().forward(0.5).item()
    0.0
    """

    limits: ClassVar[tuple[float, float]] = (0.0, 1.0)

    def forward(self, y: Floats) -> Floats:
        return special.logit(y)

    def slope(self, y: Floats) -> Floats:
        return 1 / (y * (1 - y))

    def inverse(self, t: Floats) -> Floats:
        return special.expit(t)


@dataclass(frozen=True)
class Arcsin:
    """asin(sqrt(y)). Values beyond its range map back to 0 and 1.

    Examples
    --------
    >>> gs.Arcsin().inverse(2.0).item()
    1.0
    """

    limits: ClassVar[tuple[float, float]] = (0.0, 1.0)

    def forward(self, y: Floats) -> Floats:
        return np.arcsin(np.sqrt(y))

    def slope(self, y: Floats) -> Floats:
        return 0.5 / np.sqrt(y * (1 - y))

    def inverse(self, t: Floats) -> Floats:
        return np.sin(np.clip(t, 0, np.pi / 2)) ** 2


Transform = BoxCox | Logit | Arcsin
_BY_NAME: dict[str, Transform] = {"log": Log(), "boxcox": BoxCox(), "logit": Logit(), "arcsin": Arcsin()}


def inverse_box_cox(t: Any, lam: Any) -> Floats:
    """(1 + lam t)^(1 / lam), or exp(t) at a power of 0. It is computed through log1p, which stays exact near there.

    Beyond the transform's range this gives the limit: 0 for a positive power, infinity for a negative one.
    """
    with np.errstate(all="ignore"):
        if not np.any(lam):
            return np.exp(t)
        lam = np.where(lam == 0, _NEARLY_ZERO_POWER, lam)
        return np.exp(np.log1p(np.maximum(lam * t, -1.0)) / lam)


def as_transform(transform: Any) -> Transform | None:
    if transform is None or isinstance(transform, Transform):
        return transform
    require_choice("transform", transform, _BY_NAME)
    return _BY_NAME[transform]


def outside_domain(transform: Transform, y: Floats) -> Any:
    """Which responses it cannot take. Only the arcsine takes its limits themselves."""
    low, high = transform.limits
    if isinstance(transform, Arcsin):
        return (y < low) | (y > high)
    return (y <= low) | (y >= high)


def has_unknown(transform: Transform | None) -> bool:
    """Whether a power or a shift is to be estimated."""
    return isinstance(transform, BoxCox) and (transform.lam is None or transform.shift is None)


def filled_in(transform: Transform | None, value: float) -> Transform | None:
    """The transform with this value for its unknown, if it has one."""
    if not isinstance(transform, BoxCox) or not has_unknown(transform):
        return transform
    if transform.lam is None:
        return BoxCox(lam=float(value), shift=transform.shift)
    return Log(shift=float(value))


def bounded(transform: Transform | None, largest: float, unknown: Any = None) -> Transform | None:
    """Under a negative power a normal variable reaches the transform's pole, and the mean is infinite. Values are
    then held below CEILING times the `largest` one observed. `unknown` fills in the power or the shift."""
    if not isinstance(transform, BoxCox):
        return transform
    lam = unknown if transform.lam is None else transform.lam
    shift = unknown if transform.shift is None else transform.shift
    ceiling = CEILING * (largest + shift) - shift
    return _Bounded(lam=lam, shift=shift, ceiling=np.where(lam < 0, ceiling, np.inf))


def ends(transform: Transform) -> tuple[Any, Any]:
    """The values on the model's scale past which the inverse is constant."""
    if isinstance(transform, Arcsin):
        return 0.0, np.pi / 2
    if not isinstance(transform, BoxCox):
        return -np.inf, np.inf
    shifted_ceiling = getattr(transform, "ceiling", np.inf) + transform.shift
    return special.boxcox(0.0, transform.lam), special.boxcox(shifted_ceiling, transform.lam)
