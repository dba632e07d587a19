"""How the functions of a formula read their arguments."""

from typing import Any

import numpy as np

from glmmsae.errors import InputError, listing
from glmmsae.formula.values import Factor, Value, as_factor, stray_words
from glmmsae.runtime.arrays import Floats

Memory = dict[Any, Any]


def numbers(value: Value) -> Floats:
    if isinstance(value, Factor):
        if (codes := value.value_codes) is not None:
            return codes
        raise InputError(f"it needs numbers but got text or a factor: {listing(stray_words(value) or value.labels, 5)}")
    return value.values


def labels(value: Value) -> Any:
    """One label per element, None where missing."""
    factor = as_factor(value, "the argument")
    return np.array([*factor.labels, None], dtype=object)[factor.codes]


def single(value: Value) -> float:
    if np.size(numbers(value)) != 1:
        raise InputError("an argument must be a single number")
    return float(numbers(value).item())


def flag(value: Value | None, default: bool) -> bool:
    return default if value is None else bool(single(value))


def listed(value: Value) -> list[Any]:
    return list(labels(value))


def text_of(value: Value | None, default: str) -> str:
    if value is not None and not (isinstance(value, Factor) and len(value.codes) == 1):
        raise InputError("an argument must be one piece of text")
    return default if value is None else str(value.labels[0])
