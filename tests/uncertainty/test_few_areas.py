"""With few areas the error in the area variance is large, and each method's correction for it can be seen.

In a balanced model without covariates the EBLUP is a shrunken mean, and its MSE is an integral over chi-squares.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, values
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmsae as gs

M = 12  # areas
SHAPE = stats.zscore(stats.norm.ppf((np.arange(M) + 0.5) / M), ddof=1)  # area means, of mean 0 and variance 1


def mean_squares(df, count):
    """Equally likely values of a chi-square over its degrees of freedom."""
    return stats.chi2.ppf((np.arange(count) + 0.5) / count, df) / df


# Fay-Herriot, with sampling variances of 1. The functions take the area variance.

SPREADS = mean_squares(M - 1, 100)
FITTED = 1.0


def refitted(variance):
    """REML's estimates, on a new last axis."""
    return np.maximum(np.multiply.outer(1 + variance, SPREADS) - 1, 0)


def naive(variance):
    return (variance + 1 / M) / (1 + variance)


def taylor(variance):
    return naive(variance) + 4 / M / (1 + variance)


def exact(variance):
    total = 1 + np.asarray(variance)[..., None]
    shrinkage_error = 1 / (1 + refitted(variance)) - 1 / total
    return naive(variance) + (shrinkage_error**2 * total * SPREADS * (M - 1) / M).mean(axis=-1)


def bias(formula):
    return lambda variance: formula(refitted(variance)).mean(axis=-1) - formula(variance)


def tilted(variance_bias, variance_of_variance, m2):
    """g1 = A / (1 + A) has the slope 1/4 and the curvature -1/4 at A = 1."""
    moved = FITTED - variance_bias + variance_of_variance / 2
    return moved / (1 + moved) + m2


@pytest.fixture(scope="module")
def fay_herriot():
    return gs.fay_herriot("y ~ 1", pd.DataFrame({"y": np.sqrt(1 + FITTED) * SHAPE, "v": 1.0}), variance="v")


DOUBLE = exact(FITTED) - bias(exact)(FITTED)
DOUBLE_TAYLOR = exact(FITTED) - bias(taylor)(FITTED) + bias(bias(taylor))(FITTED)
CORRECTED = exact(FITTED) - bias(naive)(FITTED)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("bootstrap", exact(FITTED)),
        (gs.mse.DoubleBootstrap(2), DOUBLE),
        ("fast_double", DOUBLE),
        ("telescoping", DOUBLE),
        ("bootstrap_taylor", exact(FITTED) - bias(taylor)(FITTED)),
        ("fast_double_taylor", DOUBLE_TAYLOR),
        ("telescoping_taylor", DOUBLE_TAYLOR),
        ("corrected_bootstrap", CORRECTED),
        (gs.mse.CorrectedBootstrap("direct"), CORRECTED),
        (gs.mse.CorrectedBootstrap("uncorrected"), exact(FITTED)),
        (
            gs.mse.Tilted("bootstrap"),
            tilted(refitted(FITTED).mean() - FITTED, refitted(FITTED).var(), exact(FITTED) - 0.5),
        ),
    ],
)
def test_each_bootstrap_tends_to_its_integral(fay_herriot, method, expected):
    """The tolerance is three standard errors. An independent second level is noisier, and so gets more replicates."""
    replicates = 12_000 if method in ("fast_double", gs.mse.DoubleBootstrap(2)) else 4000
    result = gs.small_area(fay_herriot, mse=method, interval=None, replicates=replicates, variance_floor=0, n_jobs=1)
    assert expected > 1.1 * naive(FITTED)
    assert values(result, "mse").mean() == pytest.approx(expected, rel=0.025)


@pytest.mark.parametrize("directions", ["one", "all"])
def test_the_analytic_tilt_by_hand(fay_herriot, directions):
    result = gs.small_area(fay_herriot, mse=gs.mse.Tilted("analytic", directions), interval=None)
    g2_and_g3 = 0.5 / M + 1 / M
    assert_allclose(values(result, "mse"), tilted(0, 2 * (1 + FITTED) ** 2 / M, g2_and_g3), rtol=1e-4)


def test_at_the_variance_floor_a_second_level_changes_nothing():
    with quietly():
        model = gs.fay_herriot("y ~ 1", pd.DataFrame({"y": SHAPE / 2, "v": 1.0}), variance="v")
    result = gs.small_area(model, mse="telescoping", interval=None, replicates=50)
    assert_allclose(values(result, "mse"), values(result.using(mse="bootstrap"), "mse"))
    corrected = [values(result.using(mse=name), "mse") for name in ("bootstrap_taylor", "telescoping_taylor")]
    assert_allclose(*corrected)


def test_skewed_errors_need_the_cross_product(fay_herriot):
    generator = np.random.default_rng(0)
    truth = generator.uniform(-np.sqrt(3), np.sqrt(3), (100_000, M))
    y = truth + generator.exponential(size=truth.shape) - 1
    variance = np.maximum(y.var(axis=1, ddof=1, keepdims=True) - 1, 0)
    eblup = y - (y - y.mean(axis=1, keepdims=True)) / (1 + variance)
    expected = np.mean((eblup - truth) ** 2) + naive(FITTED) - naive(variance).mean()
    method = gs.mse.CorrectedBootstrap(effects="uniform", errors="exponential")
    result = gs.small_area(fay_herriot, mse=method, interval=None, replicates=4000, n_jobs=1)
    assert values(result, "mse").mean() == pytest.approx(expected, rel=0.025)


def test_a_corrected_bootstraps_monte_carlo_error_is_the_plain_ones(fay_herriot):
    plain, own = (
        gs.small_area(fay_herriot, mse=method, interval=None, replicates=50, variance_floor=0)
        for method in ("bootstrap", gs.mse.CorrectedBootstrap("uncorrected"))
    )
    assert_allclose(own.monte_carlo_se, plain.monte_carlo_se)
    assert own.boundary == plain.boundary > 0


# The nested error model, with 4 units an area, a unit variance of 1 and an area variance of 1/4.

UNITS = 4
WITHIN = stats.zscore(np.arange(UNITS), ddof=1)
SECOND_ORDER = ["taylor", "calibrated", "telescoping", "bootstrap_taylor", "telescoping_taylor"]


def true_nested_mse():
    """An area's mean varies by 1/2, and is shrunk by 1/2 if the variances are known."""
    between = mean_squares(M - 1, 400)[:, None] / 2
    shrinkage = np.minimum(mean_squares(M * (UNITS - 1), 400) / UNITS / between, 1)
    return (1 + 1 / M) / 8 + np.mean((shrinkage - 0.5) ** 2 * between) * (M - 1) / M


def test_with_few_areas_the_naive_mse_is_too_small_and_the_others_are_not():
    """The samples' two mean squares form a lattice, which stands for many random samples."""
    count = 21
    unit_variances = mean_squares(M * (UNITS - 1), count)[np.arange(count) * 13 % count]
    stated = []
    for seed, (between, within) in enumerate(zip(mean_squares(M - 1, count) / 2, unit_variances, strict=True)):
        y = np.add.outer(np.sqrt(between) * SHAPE, np.sqrt(within) * WITHIN)
        sample = pd.DataFrame({"area": np.repeat(np.arange(M), UNITS), "y": y.ravel()})
        census = gs.Census(sample, finite=False)
        options = {"interval": None, "replicates": 100, "seed": seed, "n_jobs": 1}
        with quietly():
            model = gs.fit("y ~ 1 + (1|area)", sample)
            shared = gs.small_area(model, census, mse="telescoping", **options)
            results = {name: shared.using(mse=name) for name in ["naive", *SECOND_ORDER]}
            results |= {name: gs.small_area(model, census, mse=name, **options) for name in ("jackknife", "tilted")}
        stated.append({name: values(result, "mse").mean() for name, result in results.items()})
    ratios = pd.DataFrame(stated).mean() / true_nested_mse()
    assert ratios.pop("naive") < 0.8
    assert ratios.between(0.85, 1.15).all(), ratios


def test_the_default_interval_misses_a_rare_share_in_both_tails_as_stated():
    """Each tail should get from 1% to 4%, and both together 5%, give or take three standard errors."""
    generator = np.random.default_rng(0)
    truth = special.expit(generator.normal(-2, 1, 2000))
    sample = pd.DataFrame({"area": range(2000), "yes": generator.binomial(10, truth)}).eval("no = 10 - yes")
    model = gs.fit("cbind(yes, no) ~ 1 + (1|area)", sample, "binomial", nagq=9)
    table = gs.small_area(model, gs.Census(sample[["area"]], finite=False), replicates=200).table
    below = np.mean(truth < table["lower"])
    above = np.mean(truth > table["upper"])
    assert below == pytest.approx(0.01, abs=0.007)
    assert above == pytest.approx(0.04, abs=0.013)
