"""Simulated populations, and references computed by brute force."""

import json
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
from conftest import REFERENCE
from scipy import special

import glmmsae as gs

POINTS = {"mse": None, "interval": None}
SAE = json.loads((REFERENCE / "sae.json").read_text())


def reference(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.GlmmsaeWarning)
        yield


def world(seed=0, sizes=(0, 1, 3, 8, 25) * 6, units=60, sd=0.8):
    """A sample, and the census that it was drawn from, with the responses of both."""
    generator = np.random.default_rng(seed)
    m = len(sizes)
    area = np.repeat(np.arange(m), units)
    x = generator.normal(generator.normal(0, 0.4, m)[area], 0.7)
    f = generator.choice(["u", "v"], len(area))
    eta = -0.5 + 0.7 * x + 0.4 * (f == "v") + generator.normal(0, sd, m)[area]
    normal = generator.normal(eta)
    census = pd.DataFrame({
        "id": np.arange(len(area)), "area": area, "x": x, "f": f, "binary": generator.binomial(1, special.expit(eta)),
        "count": generator.poisson(np.exp(eta)), "normal": normal, "income": np.exp(8 + normal / 2),
    })  # fmt: skip
    return census[census["id"] % units < np.array(sizes)[area]].reset_index(drop=True), census


def variance_of(model):
    return next(iter(model.varcorr().values())).iloc[0, 0]


def posterior_grid(loglik, sd, points=40_001):
    """Values of the area effect, and their posterior weights."""
    effects = np.linspace(-9 * sd, 9 * sd + 2 * sd**2, points)
    log_weights = loglik(effects) - (effects / sd) ** 2 / 2
    return effects, special.softmax(log_weights)


def values(result, column="estimate"):
    return result.table[column].to_numpy()
