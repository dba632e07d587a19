"""The transforms against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmsae as gs
from glmmsae.transforms import bounded, ends, filled_in, outside_domain

Y = np.array([0.05, 0.4, 0.9])


@pytest.mark.parametrize(
    ("transform", "definition"),
    [
        (gs.BoxCox(0.3, shift=2), lambda y: ((y + 2) ** 0.3 - 1) / 0.3),
        (gs.BoxCox(-0.5), lambda y: 2 - 2 / np.sqrt(y)),
        (gs.Log(shift=3), lambda y: np.log(y + 3)),
        (gs.Logit(), lambda y: np.log(y / (1 - y))),
        (gs.Arcsin(), lambda y: np.arccos(1 - 2 * y) / 2),
    ],
)
def test_a_transform_its_slope_and_its_inverse(transform, definition):
    assert_allclose(transform.forward(Y), definition(Y))
    assert_allclose(transform.slope(Y), (definition(Y + 1e-6) - definition(Y - 1e-6)) / 2e-6, rtol=1e-6)
    assert_allclose(transform.inverse(definition(Y)), Y)


@pytest.mark.parametrize(
    ("transform", "expected_ends", "expected_values"),
    [
        (gs.Arcsin(), (0, np.pi / 2), (0, 1)),
        (gs.BoxCox(0.5, shift=2), (-2, np.inf), (-2, np.inf)),
        (gs.BoxCox(-1, shift=2), (-np.inf, 1 - 1 / 70), (-2, 68)),  # ten times the largest shifted response, 7
    ],
)
def test_past_its_ends_the_inverse_is_constant(transform, expected_ends, expected_values):
    held = bounded(transform, largest=5.0)
    assert_allclose(ends(held), expected_ends)
    assert_allclose(held.inverse(np.add(expected_ends, [-0.5, 0.5])), expected_values)


def test_a_batch_of_powers_may_hold_a_zero():
    batch = bounded(gs.BoxCox(shift=1), largest=5.0, unknown=np.array([0.0, 0.5]))
    assert_allclose(batch.inverse(np.array([2.0, 2.0])), [np.exp(2) - 1, 3])


def test_an_estimate_fills_in_the_power_or_the_shift():
    assert filled_in(gs.BoxCox(shift=2), 0.5) == gs.BoxCox(0.5, 2)
    assert filled_in(gs.Log(None), 0.5) == gs.Log(0.5)


def test_only_the_arcsine_takes_its_limits():
    y = np.array([-1.0, -0.5, 0, 1, 1.5])
    assert y[~outside_domain(gs.Arcsin(), y)].tolist() == [0, 1]
    assert outside_domain(gs.Logit(), y).all()
    assert y[outside_domain(gs.Log(shift=1), y)].tolist() == [-1]
