"""Finite differences. Row j of each result is the derivative in x[j], so a gradient gives a Hessian."""

from collections.abc import Callable

import numpy as np

from glmmsae.runtime.arrays import Floats

# For parameters of order one and a gradient that is exact to about 1e-12, this balances truncation and rounding.
FORWARD_STEP = 1e-6


def symmetric(hessian: Floats) -> Floats:
    return (hessian + hessian.T) / 2


def forward_differences(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    """(f(x + h e_j) - f(x)) / h, from one call: `function` takes (points, n) to (points, m). The result is (n, m)."""
    moves = np.eye(len(x) + 1, len(x), k=-1)  # the first point is x itself
    values = function(x + FORWARD_STEP * moves)
    return (values[1:] - values[0]) / FORWARD_STEP


def central_differences(function: Callable[[Floats], Floats], x: Floats, steps: Floats) -> Floats:
    """(f(x + h_j e_j) - f(x - h_j e_j)) / (2 h_j). `function` takes (n,) to (m,), and the result is (n, m)."""
    rows = [
        (function(x + move) - function(x - move)) / (2 * step) for step, move in zip(steps, np.diag(steps), strict=True)
    ]
    return np.array(rows)


def hessian_within_domain(
    objective: Callable[[Floats], tuple[float, Floats]], x: Floats, gradient: Floats, step: float, first: int = 0
) -> Floats:
    """Rows `first` onwards, by forward differences of the gradient, with steps relative to any x[j] above one.

    A step that leaves the domain, where the objective's value is infinite, is taken backwards. A row is zero if that
    one leaves it too.
    """
    steps = step * np.maximum(1, np.abs(x))
    rows = np.zeros((len(x) - first, len(x)))
    for j in range(first, len(x)):
        for signed_step in (steps[j], -steps[j]):
            moved = x.copy()
            moved[j] += signed_step
            value, moved_gradient = objective(moved)
            if np.isfinite(value):
                rows[j - first] = (moved_gradient - gradient) / signed_step
                break
    return rows
