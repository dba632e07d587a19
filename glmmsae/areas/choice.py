"""Turns the arguments `mse` and `interval` into methods that the problem can serve."""

from collections.abc import Mapping
from typing import Any

from glmmsae import interval, mse
from glmmsae.errors import InputError, listing, require_choice
from glmmsae.uncertainty.intervals import Interval
from glmmsae.uncertainty.method import Method
from glmmsae.uncertainty.protocol import CONDITIONAL_TAYLOR, TAYLOR, TERMS


def _option(argument: str, value: Any, classes: Mapping[str, type]) -> Any:
    """`value` is a name, one of the `classes`, an instance of one, "auto" or None."""
    if any(value is known for known in classes.values()):
        return value()
    if value is None or isinstance(value, tuple(classes.values())):
        return value
    require_choice(argument, value, ["auto", *classes])
    return value if value == "auto" else classes[value]()


def mse_option(value: Any) -> Any:
    """A method, None, or "auto"."""
    return _option("mse", value, mse.BY_NAME)


def interval_option(value: Any) -> Any:
    """An interval, None, or "auto"."""
    return _option("interval", value, interval.BY_NAME)


def choose(
    mse_given: Any, interval_given: Any, capabilities: frozenset[str], can_store: bool
) -> tuple[Method | None, Interval | None]:
    """`can_store` is whether the replicates would fit in memory."""
    if mse_given == "auto":
        mse_given = _default_mse(capabilities, can_store)
    if interval_given == "auto":
        interval_given = _default_interval(capabilities, can_store, has_mse=mse_given is not None)
    _require_capability("mse", mse_given, mse.BY_NAME, capabilities)
    _require_capability("interval", interval_given, interval.BY_NAME, capabilities)
    if mse_given is None and isinstance(interval_given, interval.Wald):
        raise InputError("interval='wald' is built from the MSE, so it cannot go with mse=None.")
    return mse_given, interval_given


def _default_mse(capabilities: frozenset[str], can_store: bool) -> Method:
    if CONDITIONAL_TAYLOR in capabilities:
        return mse.Taylor()
    if TAYLOR in capabilities and not can_store:
        return mse.Taylor()
    if TERMS in capabilities:
        return mse.Calibrated()
    return mse.Bootstrap()


def _default_interval(capabilities: frozenset[str], can_store: bool, has_mse: bool) -> Interval:
    if has_mse and not can_store:
        return interval.Wald()
    if TERMS in capabilities:
        return interval.Calibrated()
    return interval.Percentile()


def _require_capability(
    argument: str, chosen: Method | Interval | None, known: Mapping[str, Any], capabilities: frozenset[str]
) -> None:
    if chosen is None or chosen.needs in capabilities:
        return
    allowed = [name for name, method in known.items() if method.needs in capabilities]
    raise InputError(
        f"{argument}={chosen.name!r} does not apply to this model, population and indicator. "
        f"These do: {listing(allowed, len(allowed))}."
    )
