"""Turns the arguments `mse` and `interval` into methods that the problem can serve."""

from collections.abc import Mapping
from typing import Any

from glmmsae import interval, mse
from glmmsae.errors import InputError, listing, require_choice
from glmmsae.uncertainty.intervals import Interval
from glmmsae.uncertainty.method import Method
from glmmsae.uncertainty.protocol import CONDITIONAL_TAYLOR, TAYLOR, TERMS


def _option(argument: str, value: Any, classes: Mapping[str, type]) -> Any:
    value = value() if any(value is known for known in classes.values()) else value
    if value is None or isinstance(value, tuple(classes.values())):
        return value
    require_choice(argument, value, ["auto", *classes])
    return value if value == "auto" else classes[value]()


def mse_option(value: Any) -> Any:
    """A method, None, or "auto"."""
    return _option("mse", value, mse.BY_NAME)


def interval_option(value: Any) -> Any:
    return _option("interval", value, interval.BY_NAME)


def choose(
    mse_given: Any, interval_given: Any, capabilities: frozenset[str], can_store: bool
) -> tuple[Method | None, Interval | None]:
    """`can_store` is whether the replicates would fit in memory."""
    if mse_given == "auto":
        taylor_suffices = CONDITIONAL_TAYLOR in capabilities or (TAYLOR in capabilities and not can_store)
        mse_given = mse.Taylor() if taylor_suffices else mse.Calibrated() if TERMS in capabilities else mse.Bootstrap()
    if interval_given == "auto":
        interval_given = interval.Calibrated() if TERMS in capabilities else interval.Percentile()
        interval_given = interval_given if can_store or mse_given is None else interval.Wald()
    known: Mapping[str, Any]
    for argument, chosen, known in (("mse", mse_given, mse.BY_NAME), ("interval", interval_given, interval.BY_NAME)):
        if chosen is not None and chosen.needs not in capabilities:
            allowed = [name for name, method in known.items() if method.needs in capabilities]
            raise InputError(
                f"{argument}={chosen.name!r} does not apply to this model, population and indicator. "
                f"These do: {listing(allowed, 30)}."
            )
    if mse_given is None and isinstance(interval_given, interval.Wald):
        raise InputError("interval='wald' is built from the MSE, so it cannot go with mse=None.")
    return mse_given, interval_given
