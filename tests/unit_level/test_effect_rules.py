"""The general predictor's quadrature under survey weights, and its binning, against sums done the long way."""

import numpy as np
import pytest
from helpers import POINTS, quietly, values
from numpy.testing import assert_allclose
from scipy import special, stats
from unit_level.problems import households

import glmmsae as gs
from glmmsae.unit_level.general import binning_kernels as kernels

Z = np.linspace(-7, 7, 141)
PRIOR = special.softmax(-(Z**2) / 2)


def typical(weights):
    return (weights**2).sum() / weights.sum()


def test_weighted_nested_intercepts_equal_brute_force_integration():
    """A cluster's rows count for its effective size, and the cluster for its typical weight over its area's."""
    sample, census = (frame.assign(psu=frame["id"] // 5) for frame in households(sizes=(0, 10, 20, 25) * 3))
    generator = np.random.default_rng(0)
    sample["y"] = generator.binomial(1, special.expit(sample["x"] + sample["area"] % 3 - 1 + 2 * np.sin(sample["psu"])))
    sample["weight"] *= 1 + sample["psu"] % 3
    with quietly():
        model = gs.fit("y ~ x + (1|area) + (1|psu)", sample, "binomial", design=gs.SurveyDesign("weight"))
        found = values(gs.small_area(model, gs.Census(census, finite=False), area="area", **POINTS))
    area_sd, cluster_sd = (np.sqrt(model.varcorr()[name].iloc[0, 0]) for name in ("area", "psu"))
    assert min(area_sd, cluster_sd) > 0.3

    def chances(rows):
        """(rows, area's effect, cluster's effect)"""
        eta = model.params.iloc[0] + model.params["x"] * rows["x"].to_numpy()
        return special.expit(eta[:, None, None] + area_sd * Z[:, None] + cluster_sd * Z)

    for area in (0, 1, 3):
        rows = sample[sample["area"] == area]
        of_area = PRIOR.copy()
        given_area = []
        for psu, units in census[census["area"] == area].groupby("psu"):
            own = rows[rows["psu"] == psu]
            joint = np.tile(PRIOR, (len(Z), 1))
            if len(own):
                logliks = stats.bernoulli.logpmf(own["y"].to_numpy()[:, None, None], chances(own))
                joint *= np.exp(np.tensordot(own["weight"] / typical(own["weight"]), logliks, 1))
                of_area *= joint.sum(axis=1) ** (typical(own["weight"]) / typical(rows["weight"]))
            given_area.append(np.average(chances(units).mean(axis=0), axis=1, weights=joint))
        assert found[area] == pytest.approx(np.average(np.mean(given_area, axis=0), weights=of_area), abs=1e-5)


def binned(x, mass, squares, loading, residual, passes, size=120, step=0.25):
    """One group on a grid from -15 on: the grid's points, and (passes, points)."""
    out = np.zeros((1, 1, len(passes), 1, size))
    zero = np.zeros(1, dtype=np.int64)
    kernels.bin_cells(
        np.array([x, np.full(len(x), 0.3)]),  # the column and an offset
        np.full((1, len(x)), 2.0),
        np.zeros((1, len(x)), dtype=np.int64),
        mass,
        squares,
        np.array([0, len(x)]),
        zero,
        zero,
        np.ones((1, 1)),
        np.array([-15.0]),
        np.array([step]),
        np.array([[-0.15, 0.0]]),  # the effect, which cancels the offset
        np.array([[loading]]),
        np.array([[residual]]),
        np.array(passes),
        out,
        *kernels.workspace(size),
    )
    return -15 + step * np.arange(size), out[0, 0, :, 0]


@pytest.mark.parametrize("residual", [-0.005, 0.0, 0.03, 0.5])
def test_binning_keeps_three_moments_of_the_moved_and_smoothed_units(residual):
    generator = np.random.default_rng(0)
    x = generator.exponential(0.8, size=700)  # more than a chunk
    mass = generator.uniform(1, 3, len(x))
    passes = [kernels.one_pass(node=1.3), kernels.one_pass(marginal=True), kernels.one_pass(node=-1, squared=True)]
    points, found = binned(x, mass, mass**2, 0.7, residual, passes)
    expected = [(x + 1.3 * 0.7, mass, residual), (x, mass, residual + 0.7**2), (x - 0.7, mass**2, residual)]
    for own, (centres, weights, variance) in zip(found, expected, strict=True):
        powers = [np.ones(len(x)), centres, centres**2 + variance, centres**3 + 3 * centres * variance]
        assert_allclose(points ** np.arange(4)[:, None] @ own, powers @ weights, rtol=1e-5)


def test_units_beyond_the_grid_keep_their_mass_at_its_ends():
    passes = [kernels.one_pass(node=1.0)]
    _, (found,) = binned(np.array([-99.0, 99.0]), np.array([2.0, 3.0]), np.zeros(0), 1.0, 0.1, passes)
    assert_allclose([found[:20].sum(), found[-20:].sum()], [2.0, 3.0])
