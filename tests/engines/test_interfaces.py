"""The recipes for a random term and for an engine in docs/architecture.md, and the fast engines' batches."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

from glmmsae.engines import choice
from glmmsae.engines.covariances import Covariance, Scalar, Unstructured
from glmmsae.engines.general.engine import GeneralEngine
from glmmsae.engines.inputs import Effects, Inputs
from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.engines.parameters import ParameterLayout
from glmmsae.engines.response import response_of
from glmmsae.families.arguments import as_family
from glmmsae.unit_level.sampling.refits import Refitter

AREAS, PERIODS, PER_CELL = 12, 3, 4
ROWS = AREAS * PERIODS * PER_CELL
ONES = np.ones(ROWS)


class Autoregressive(Covariance):
    """sd^2 rho^|s - t|, with theta = (sd, arcsin rho). F is that of b_t = rho b_(t-1) + sd sqrt(1 - rho^2) u_t."""

    is_sd = np.array([True, False])

    def factor(self, theta):
        sd, angle = theta
        lags = np.subtract.outer(np.arange(self.width), np.arange(self.width))
        innovations = np.where(np.arange(self.width) == 0, 1.0, np.cos(angle))
        return sd * np.tril(np.sin(angle) ** np.abs(lags)) * innovations

    def theta(self, factor):
        return np.array([factor[0, 0], np.arctan2(factor[1, 0], factor[1, 1])])

    def slope(self, theta, by_factor):
        return np.array([np.vdot(by_factor, self.factor(theta + 1e-20j * axis).imag) / 1e-20 for axis in np.eye(2)])

    def basis(self, Z):
        return np.eye(self.width)


def world(family, nested=False):
    """Inputs and five responses. The rows are in no order."""
    generator = np.random.default_rng(1)
    cell = generator.permutation(ROWS) // PER_CELL
    area = cell // PERIODS
    X = np.column_stack([ONES, generator.normal(size=ROWS)])
    mean = LinearPredictor(X=X, offset=generator.normal(0, 0.2, ROWS))
    eta = X @ [0.2, 0.5] + mean.offset + generator.normal(0, 0.9, AREAS)[area]
    eta += generator.normal(0, 0.7, AREAS * PERIODS)[cell]
    draw = {"gaussian": generator.normal, "poisson": lambda eta: generator.poisson(np.exp(eta))}
    draw["binomial"] = lambda eta: generator.binomial(1, special.expit(eta))
    terms = (Effects(cell, AREAS * PERIODS, ONES[:, None]), Effects(area, AREAS, ONES[:, None]))
    inputs = Inputs(mean=mean, terms=terms if nested else terms[1:], family=as_family(family), method="ml", nagq=1)
    return inputs, draw[family](np.tile(eta, (5, 1))).astype(float)


def fitted(inputs, y, engine=None):
    weights = np.ones(len(y))
    engine = engine(inputs, weights) if engine else choice.engine_for(inputs, weights)
    return engine.fit(response_of(y, weights, weights, inputs.family))


def test_a_term_with_a_covariance_of_its_own_has_the_maximum_of_the_dense_likelihood():
    inputs, (y, *others) = world("gaussian", nested=True)
    cells, areas = inputs.terms
    period = cells.codes % PERIODS
    lags = np.abs(np.subtract.outer(period, period))
    inputs = replace(inputs, terms=(Effects(areas.codes, AREAS, np.eye(PERIODS)[period], Autoregressive),))

    def minus_loglik(parameters):
        intercept, slope, sd, rho, variance = parameters
        within_area = np.equal.outer(areas.codes, areas.codes) * (rho ** np.arange(PERIODS))[lags]
        covariance = sd**2 * within_area + variance * np.eye(ROWS)
        errors = y - inputs.X @ [intercept, slope] - inputs.offset
        return (np.linalg.slogdet(2 * np.pi * covariance)[1] + errors @ np.linalg.solve(covariance, errors)) / 2

    bounds = [(None, None), (None, None), (0, None), (-1, 1), (0.1, None)]
    best = optimize.minimize(minus_loglik, [0.2, 0.5, 1.0, 0.5, 1.0], bounds=bounds, tol=1e-12)
    solution = fitted(inputs, y)
    found = inputs.estimates(solution)
    ((sd, angle),) = found.terms
    assert_allclose([*found.beta, sd, np.sin(angle), found.dispersion], best.x, atol=1e-4)
    assert solution.loglik == pytest.approx(-best.fun, abs=1e-7)
    refit = Refitter(inputs, ONES, ONES, solution, y).fit(np.array(others[:1])).parameters.take(0)
    assert_allclose(refit.terms, inputs.estimates(fitted(inputs, others[0])).terms, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "nested"), [("gaussian", False), ("binomial", False), ("gaussian", True), ("poisson", True)]
)
def test_batches_and_left_out_areas_have_the_general_engines_fits(family, nested):
    inputs, y = world(family, nested)
    refitter = Refitter(inputs, ONES, ONES, fitted(inputs, y[0]), y[0])
    assert type(refitter.engine) is not GeneralEngine

    def assert_same(fits, expected):
        values = [refitter.layout.pack(inputs.estimates(fitted(*pair, GeneralEngine))) for pair in expected]
        assert_allclose(refitter.layout.pack(fits.parameters), values, atol=2e-3)

    assert_same(refitter.fit(y), [(inputs, own) for own in y])
    columns = np.array([inputs.X.T, (inputs.X * [1, 2]).T])
    assert_same(refitter.fit(y[:2], columns), [(inputs.with_columns(X.T), y[k]) for k, X in enumerate(columns)])
    areas = inputs.terms[-1].codes
    kept = [areas != 2, areas != 7]
    assert_same(refitter.leave_out(areas, np.array([2, 7])), [(inputs.take(rows), y[0, rows]) for rows in kept])


def test_a_listed_engine_gets_the_models_that_it_supports(monkeypatch):
    class ForCounts(GeneralEngine):
        @classmethod
        def supports(cls, inputs):
            return inputs.family.has_exposure

    monkeypatch.setattr(choice, "ENGINES", (ForCounts, *choice.ENGINES))
    assert type(choice.engine_for(world("poisson")[0], ONES)) is ForCounts
    assert type(choice.engine_for(world("binomial")[0], ONES)) is not ForCounts


def test_parameters_pack_in_lme4s_order():
    layout = ParameterLayout(n_beta=2, covariances=[Unstructured(2), Scalar(1)], has_dispersion=True, has_unknown=True)
    vectors = np.arange(16.0).reshape(2, 8)
    second = layout.unpack(vectors).take(1)
    assert [second.beta.tolist(), second.terms[1].tolist(), second.dispersion, second.unknown] == [[8, 9], [13], 14, 15]
    assert_array_equal(Unstructured(2).factor(second.terms[0]), [[10, 0], [11, 12]])
    assert_array_equal(layout.pack(layout.unpack(vectors)), vectors)
