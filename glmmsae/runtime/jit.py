"""Compilation of the numba kernels: options, caching and the notice that compiling has begun."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

from glmmsae.runtime.arrays import Floats

# Reassociation lets sums vectorise. The flags that assume away NaN and infinity stay off.
# Compiled code never allocates, so reference counting is off. It must be off everywhere or nowhere: a counting caller
# would free the slices that a non-counting helper returns.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

# A float is a sign, an exponent with a bias added, and a mantissa.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD  # sqrt(1 / 2)
_LOG_2 = 0.6931471805599453
_INVERSE_LOG_2 = 1.4426950408889634
_LARGEST_EXPONENT = 700.0  # exp overflows a little further on


@cache
def compiled_source_stamp() -> str:
    """A digest of every file that holds compiled code."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        source = file.read_bytes()
        if b"runtime.jit import" in source:  # which this file holds too
            digest.update(source)
    return digest.hexdigest()


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function that Python calls."""
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
        store: Any = dispatcher._cache
        # numba stamps a kernel with its own file alone, so a change in a helper would leave old machine code in use.
        store._cache_file._source_stamp = (store._cache_file._source_stamp, compiled_source_stamp())
    except (RuntimeError, AttributeError):
        # No cache folder is writable, or numba's private names have changed and its cache cannot be made safe.
        return numba.njit(nogil=True, **_OPTIONS)(function)
    # Before reading its cache numba imports its whole compiler, a fifth of a short program's time. These kernels use
    # no runtime support, so they load without it.
    if hasattr(store, "_load_overload") and sys.platform != "win32":
        store.load_overload = store._load_overload
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """A compiled function that only kernels call.

    It is always inlined. Otherwise the process that compiles would run the helper's own build, and later ones the
    copy inside the cached kernel, and the two can round differently.
    """
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


@intrinsic
def _float_from_bits(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.float64))

    return numba.float64(numba.int64), generate


@intrinsic
def _bits_of_float(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.int64))

    return numba.int64(numba.float64), generate


@intrinsic
def add_four(typing_context: Any, target: Any, place: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """target[place : place + 4] += (a, b, c, d), as one vector operation, which LLVM does not find by itself."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index, *values = arguments
        kind = ir.VectorType(ir.DoubleType(), len(values))
        data = context.make_array(target)(context, builder, array).data
        pointer = builder.bitcast(builder.gep(data, [index]), kind.as_pointer())
        terms = ir.Constant(kind, None)
        for lane, value in enumerate(values):
            terms = builder.insert_element(terms, value, ir.IntType(32)(lane))
        # The array is aligned for one float, and not for four.
        sums = builder.fadd(builder.load(pointer, align=8), terms)
        builder.store(sums, pointer, align=8)

    return numba.void(target, numba.int64, *[numba.float64] * 4), generate


@helper
def vector_log(value: float) -> float:
    """log of a positive, finite value to about 1e-16 absolute. Unlike libm's log, a loop of these vectorises.

    The value is 2^power m, with m between sqrt(1 / 2) and sqrt(2). With s = (m - 1) / (m + 1), which is below 0.18 in
    size, log m = 2 (s + s^3 / 3 + s^5 / 5 + ...).
    """
    bits = _bits_of_float(value)
    power = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = _float_from_bits(bits - (power << _MANTISSA_BITS))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    q = s * s
    series = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19))))
    series = 1.0 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * series))))
    return 2.0 * s * series + np.int32(power) * _LOG_2


@helper
def exp_in_place(values: Floats) -> None:
    """exp to about 1e-14, saturating at +-700. Unlike libm's exp, this loop vectorises.

    exp(x) = 2^power exp(r), where the rest r is below log(2) / 2 in size and takes Taylor's series to r^12.
    """
    for j in range(len(values)):
        x = min(max(values[j], -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
        power = np.floor(x * _INVERSE_LOG_2 + 0.5)
        r = x - power * _LOG_2
        series = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
        series = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * series)))
        series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * series))))
        exponent = np.int64(np.int32(power)) + _EXPONENT_BIAS  # only the conversion to 32 bits vectorises
        values[j] = series * _float_from_bits(exponent << _MANTISSA_BITS)


# Loops in place of numpy's array operations, which would allocate. Each runs over the length of its first argument.


@helper
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@helper
def add_multiple(target: Floats, multiple: float, source: Floats) -> None:
    for j in range(len(target)):
        target[j] += multiple * source[j]


@helper
def assign(target: Floats, source: Floats) -> None:
    for j in range(len(target)):
        target[j] = source[j]


@helper
def fill(target: Floats, value: float) -> None:
    for j in range(len(target)):
        target[j] = value


@helper
def cholesky(matrix: Floats, size: int) -> bool:
    """Factor the leading block in place, reading and writing the lower triangle. False if it is not positive."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j] - dot(matrix[i, :j], matrix[j, :j])
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            elif rest > 0.0:
                matrix[i, i] = np.sqrt(rest)
            else:
                return False
    return True


@helper
def cholesky_solve(factor: Floats, vector: Floats) -> None:
    """Overwrites v with (L L')^-1 v, for the leading block L that `cholesky` has left in `factor`."""
    size = len(vector)
    for i in range(size):
        vector[i] = (vector[i] - dot(factor[i, :i], vector[:i])) / factor[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        add_multiple(vector[:i], -vector[i], factor[i, :i])


class _CompileNotice(event.Listener):
    """numba raises this event only when it really compiles, not when it loads from its cache."""

    def __init__(self) -> None:
        self.announced: set[str] = set()

    def on_start(self, compile_event: Any) -> None:
        dispatcher = compile_event.data["dispatcher"]
        module = dispatcher.py_func.__module__ or ""
        is_our_kernel = module.startswith("glmmsae") and dispatcher.targetoptions.get("nogil")  # helpers lack that
        if not is_our_kernel or module in self.announced:
            return
        _, _, file_name = module.rpartition(".")
        notice = f"glmmsae: compiling {file_name.replace('_', ' ')}."
        if not self.announced:
            notice += " Each part takes up to about 15 seconds, on its first use after an install or upgrade."
        self.announced.add(module)
        print(notice, file=sys.stderr, flush=True)

    def on_end(self, compile_event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
