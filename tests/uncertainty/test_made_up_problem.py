"""The methods that run fits of their own, on a problem simple enough to work out by hand."""

import numpy as np
import pytest
from helpers import quietly
from numpy.testing import assert_allclose

import glmmsae as gs
from glmmsae.runtime.workers import Workers
from glmmsae.uncertainty.protocol import Estimates, Predictions, Problem, Range
from glmmsae.uncertainty.replicates import INDEPENDENT, Evidence, Plan, collect_replicates
from glmmsae.uncertainty.runner import Runner

HESSIAN = np.array([[2.0, 0.8], [0.8, -1.0]])
COVARIANCE = np.array([[0.04, 0.024], [0.024, 0.09]])
BIAS = np.array([0.02, -0.01])
M2 = 0.5


def fits(values, failed=False):
    return Estimates(np.array(values), np.broadcast_to(failed, len(values)), np.zeros(len(values), bool))


class Quadratic(Problem):
    """One target. Its estimate is the first of two parameters, and its g1 a quadratic in both. The fit is at zero."""

    sample = None
    fitted = fits([[0.0, 0.0]])
    range = Range(np.array([-np.inf]), np.array([np.inf]), np.zeros(1))
    capabilities = frozenset()
    sampled = np.arange(40)
    block_size = 7

    def __init__(self, gradient=(3.0, 1.0), lowest=-np.inf, deleted=None):
        self.gradient = np.array(gradient)
        self.lower_bounds = np.full(2, lowest)
        self.deleted = deleted  # the parameters without any one area

    def g1(self, values):
        return 4 + values @ self.gradient + ((values @ HESSIAN) * values).sum(axis=-1) / 2

    def predict(self, samples, estimates, terms):
        return Predictions(estimates.values[:, :1], leading=self.g1(estimates.values)[:, None])

    def analytic_moments(self):
        return BIAS, COVARIANCE, np.array([M2])

    def leave_out(self, areas):
        return fits([self.deleted] * len(areas), failed=areas == 5)

    def jackknife_fallback(self, variance_of_estimate):
        return 10 * variance_of_estimate[:1]

    def simulate(self, parameters, streams):
        raise NotImplementedError

    def estimate(self, samples):
        raise NotImplementedError


def mse(method, problem):
    evidence = Evidence(np.zeros(1), None, None, problem.range, None)
    return method.compute(evidence, Runner(problem, Workers(1), 0, 0)).values.item()


@pytest.mark.parametrize(
    ("directions", "gradient", "shares"),
    [
        ("one", (3.0, 1.0), (1, 0)),
        ("one", (3.0, -2.5), (0, 1)),  # the second parameter is less certain, so it moves g1 more
        ("all", (3.0, 1.0), (0.5, 0.5)),
        ("all", (3.0, 0.05), (1, 0)),  # the second gradient is too small to divide by
        ("one", (0.05, 0.05), (0, 0)),
    ],
)
def test_the_tilt_takes_g1s_bias_off_along_the_chosen_parameters(directions, gradient, shares):
    problem = Quadratic(gradient)
    # These four points have the estimates' mean and covariance, which is all that a quadratic's mean depends on.
    axes = np.sqrt(2) * np.linalg.cholesky(COVARIANCE).T
    bias = problem.g1(np.vstack([axes, -axes])).mean() - 4 + problem.gradient @ BIAS
    expected = problem.g1(-bias * np.array(shares) / gradient) + M2
    assert mse(gs.mse.Tilted(directions=directions), problem) == pytest.approx(expected)


def test_a_tilt_out_of_the_parameters_range_is_not_made():
    assert mse(gs.mse.Tilted(), Quadratic(lowest=-0.01)) == pytest.approx(4 + M2)


def test_the_other_deletions_stand_in_for_a_failed_one():
    """Every deletion moves the estimate by 0.01, and g1 by 0.03 + 0.0001."""
    with pytest.warns(gs.UncertaintyWarning, match="1 of 40"):
        assert mse(gs.mse.Jackknife(), Quadratic(deleted=[0.01, 0])) == pytest.approx(4 + 39 * (0.01**2 - 0.0301))


def test_a_negative_jackknife_takes_the_problems_own_term_for_its_bias_correction():
    with quietly():
        assert mse(gs.mse.Jackknife(), Quadratic(deleted=[0.1, 0])) == pytest.approx(4 + (10 + 1) * 39 * 0.1**2)


def test_a_row_needs_its_first_two_fits_and_averages_the_second_level_ones_that_succeed():
    rows = np.arange(40)
    errors = [rows, rows + 100, rows + 200, rows + 300]
    predictions = [Predictions(1.0 * error[:, None], np.zeros((40, 1))) for error in errors]
    block = predictions, [fits(np.zeros((40, 1)), failed=rows == row) for row in (0, 1, 2, 2)]
    with pytest.warns(gs.UncertaintyWarning, match="4 of 160"):
        found = collect_replicates(iter([block]), Plan(replicates=True, second=INDEPENDENT, second_size=3))
    assert_allclose(found.first.error.ravel(), rows[2:])
    assert_allclose(found.second.error.ravel(), rows[2:] + 100)
    squares = np.square([103, 203, 303])
    assert_allclose(found.second_mean[:2].ravel(), [102**2, squares.mean()])
    assert_allclose(found.second_variance[:2].ravel(), [0, squares.var(ddof=1)])
