"""Populations for the tests of the general predictor's routes."""

import numpy as np
import pandas as pd

import glmmsae as gs
from benchmarks import routes as study
from benchmarks.untidy import Job

NAIVE = {"mse": "naive", "interval": None}


def population(
    seed=0, units=600, areas=20, sampled=20, slope_sd=0.0, cluster_sd=0.0, clusters=1, covariate=None, area_sd=0.3
):
    """A sample and its census. The first area is not sampled."""
    generator = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), units)
    cluster = area * clusters + np.arange(len(area)) % clusters
    x = generator.normal(size=len(area)) if covariate is None else covariate(generator, len(area))
    eta = (0.3 + generator.normal(0, slope_sd, areas)[area]) * x + generator.normal(0, area_sd, areas)[area]
    eta += generator.normal(0, cluster_sd, areas * clusters)[cluster]
    normal = generator.normal(eta, 0.4)
    census = pd.DataFrame({"id": np.arange(len(area)), "area": area, "cluster": cluster, "x": x, "normal": 4 + normal})
    census = census.assign(
        y=np.exp(3 + np.minimum(normal, 50)), count=generator.poisson(np.exp(np.minimum(2 * eta - 1, 4)))
    )
    return census[(census["id"] % units < sampled) & (area > 0)], census


def job_of(model, census, indicators, areas=(0, 1, 2), **options):
    return Job(
        description="", model=model, population=gs.Census(census, **options), indicators=indicators, areas=list(areas)
    )


def routes_of(job):
    found = study.set_up(job, plain=False)
    return found.problem.predictor.routes.variance[found.shown]
