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


@cache
def compiled_source_stamp() -> str:
    """A digest of every file that holds compiled code."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        if b"runtime.jit import" in (source := file.read_bytes()):  # which this file holds too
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
        kind = ir.VectorType(ir.DoubleType(), 4)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, terms = builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer()), ir.Constant(kind, None)
        for lane, value in enumerate(arguments[2:]):
            terms = builder.insert_element(terms, value, ir.IntType(32)(lane))
        builder.store(builder.fadd(builder.load(pointer, align=8), terms), pointer, align=8)

    return numba.void(target, numba.int64, *[numba.float64] * 4), generate


@helper
def vector_log(value: float) -> float:
    """log of a positive, finite value to about 1e-16 absolute. Unlike libm's log, a loop of these vectorises."""
    bits = _bits_of_float(value)
    power = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa between sqrt(1/2) and sqrt(2)
    mantissa = _float_from_bits(bits - (power << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    q = s * s
    series = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19))))
    series = 1.0 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * series))))
    return 2.0 * s * series + np.int32(power) * 0.6931471805599453


@helper
def exp_in_place(values: Floats) -> None:
    """exp to about 1e-14, saturating at +-700. Unlike libm's exp, this loop vectorises."""
    for j in range(len(values)):
        x = min(max(values[j], -700.0), 700.0)
        power = np.floor(x * 1.4426950408889634 + 0.5)
        r = x - power * 0.6931471805599453
        series = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
        series = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * series)))
        series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * series))))
        values[j] = series * _float_from_bits((np.int64(np.int32(power)) + 1023) << 52)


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
        if module.startswith("glmmsae") and dispatcher.targetoptions.get("nogil") and module not in self.announced:
            self.announced.add(module)
            part = module.rpartition(".")[2].replace("_", " ")
            note = " Each part takes up to about 15 seconds, on its first use after an install or upgrade."
            print(f"glmmsae: compiling {part}.{note * (len(self.announced) == 1)}", file=sys.stderr, flush=True)

    def on_end(self, compile_event: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
