"""Small area-level data sets, and dense algebra to check their models against."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from helpers import quietly
from scipy import special

import glmmsae as gs
from glmmsae.area_level.fay_herriot.set_up import set_up_fay_herriot
from glmmsae.indicators import as_indicators

Z, WEIGHTS = special.roots_hermitenorm(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def areas(m, seed=0, variance=0.5):
    """The sampling variances are uneven, there is an offset, and row 2 is unsampled."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=m)
    offset = generator.normal(0, 0.3, m)
    v = np.resize([0.1, 0.2, 0.4, 0.7, 1.3], m)
    y = generator.normal(1 + 0.5 * x + offset, np.sqrt(variance + v))
    y[2] = np.nan
    return pd.DataFrame({"area": range(m), "x": x, "o": offset, "v": v, "y": y})


def fit(data, **options):
    options = options if "effective_n" in options else {"variance": "v"} | options
    with quietly():
        return gs.fay_herriot("y ~ x + offset(o)", data, area="area", **options)


def matrix(data):
    return np.column_stack([np.ones(len(data)), data["x"]])


def eta_of(model, data):
    return matrix(data) @ model.params.to_numpy() + data["o"].to_numpy()


def eta_variance(model, data):
    return np.diag(matrix(data) @ model.cov_params().to_numpy() @ matrix(data).T)


def column(model, name="mse", **options):
    with quietly():
        return gs.small_area(model, **{"interval": None} | options).table[name].to_numpy()


def problem_of(model, indicator="mean", predictor="mmse", floor=None):
    """What `small_area` would resample."""
    request = SimpleNamespace(
        indicators=as_indicators(indicator),
        predictor=predictor,
        variance_floor=floor,
        with_errors=True,
        **dict.fromkeys(["population", "survey_weights", "area", "areas"]),
    )
    return set_up_fay_herriot(model, request).problem


def terms_of(problem):
    """Of the observed fit, as a batch of one."""
    return problem.predict(problem.sample, problem.fitted, True)


def replicates(problem, count, values=None):
    parameters = problem.fitted if values is None else problem.fitted.with_values(np.atleast_2d(values))
    return problem.simulate(parameters, [np.random.default_rng(0)] * count)


def guarded(variance, precisions):
    """(A + sqrt(A^2 + 4 Var A)) / 2, with Var A from the information of effects that are seen with these precisions."""
    information = ((precisions / (1 + variance * precisions)) ** 2).sum() / 2
    return (variance + np.sqrt(variance**2 + 4 / information)) / 2


def slope(function, at, step=1e-4):
    return (function(at + step) - function(at - step)) / (2 * step)


def curve(function, at, step=1e-3):
    return (function(at + step) - 2 * function(at) + function(at - step)) / step**2


def assert_moments(draws, mean, covariance):
    """Every mean and covariance of normal draws is within 4.5 of its standard errors."""
    count = len(draws)
    variances = covariance.diagonal()
    assert (np.abs(draws.mean(axis=0) - mean) < 4.5 * np.sqrt(variances / count)).all()
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert (np.abs(np.cov(draws.T) - covariance) < 4.5 * errors).all()
