"""A unit-level problem as the MSE methods see it, so that its terms and replicates can be tested before calibration."""

from dataclasses import replace

import numpy as np
from helpers import quietly, world

from glmmsae.indicators import as_indicators
from glmmsae.runtime.random_streams import stream
from glmmsae.uncertainty.request import Request
from glmmsae.unit_level.setup import set_up_unit_level

SIZES = (0, 1, 3, 8, 25) * 2  # so few areas that the second-order terms are large
AREAS = len(SIZES)


def households(sizes=SIZES, **options):
    """`world`, with a precision, a household's size, a survey weight, an offset and a second covariate."""
    return tuple(
        frame.assign(
            precision=0.5 + frame["id"] % 3,
            members=1 + frame["id"] % 4,
            weight=1.0 + frame["id"] % 5,
            known=np.cos(frame["id"]) / 3,
            z=np.sin(frame["id"]) + frame["x"] / 2 + frame["area"] % 3 / 2,
        )
        for frame in world(sizes=sizes, **options)
    )


def set_up(model, population, indicator="mean", **options):
    defaults = {
        "area": "area",
        "areas": None,
        "predictor": "mmse",
        "survey_weights": None,
        "variance_floor": None,
        "linearise": "posterior",
        "draws": 20,
        "seed": 0,
        "with_errors": True,
    }
    request = Request(population=population, indicators=as_indicators(indicator), **defaults | options)
    with quietly():
        return set_up_unit_level(model, request)


def problem_of(model, population, indicator="mean", **options):
    return set_up(model, population, indicator, **options).problem


def estimates_at(problem, area_variance=None, **changes):
    """The fit, with some parameters replaced."""
    sampler = problem.sampler
    if area_variance is not None:
        changes["terms"] = [np.array([area_variance])]
    return problem.fitted.with_values(sampler.layout.pack(replace(sampler.parameters.take(0), **changes))[None])


def terms_of(problem, **changes):
    """The estimate and the analytic MSEs of each target."""
    found = problem.predict(problem.sample, estimates_at(problem, **changes), True)
    return replace(found, **{name: value[0] for name, value in vars(found).items() if value is not None})


def replicates(problem, count, **changes):
    return problem.simulate(estimates_at(problem, **changes), [stream(0, k) for k in range(count)])


def indicators_of(frame, n_areas=AREAS):
    """(rows, areas)"""
    return np.eye(n_areas)[frame["area"]]


def guarded(variance, error):
    """The root of g² - g variance = error."""
    return np.roots([1, -variance, -error]).max()


def assert_standard(scores):
    """Independent scores must have a mean of 0 and a mean square of 1, to within four standard errors."""
    scores = np.ravel(scores)
    for values, expected in ((scores, 0), (scores**2, 1)):
        assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))
