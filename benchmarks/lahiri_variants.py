"""Readings of Lahiri et al.'s (2007) models II and III that their text allows: python -m benchmarks.lahiri_variants"""

import argparse
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import glmmsae as gs
from benchmarks.area_tables import _LMKP_VARIANCES
from benchmarks.simulation import Outcome, markdown, run_samples, statistic_of

_TRIALS = np.array([36, 20, 19, 16, 17, 11, 5, 6])
_NODES = np.linspace(-6, 6, 121)


def _posteriors(parameters: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every count that each area could have: its chance, and the posterior mean and variance."""
    shares = special.expit(parameters[0] + np.sqrt(parameters[1]) * _NODES)
    counts, n = np.arange(trials.max() + 1)[:, None, None], trials[:, None]
    joint = (
        special.comb(n, counts)
        * shares**counts
        * (1 - shares) ** np.maximum(n - counts, 0)
        * special.softmax(-(_NODES**2) / 2)
    )
    chance = joint.sum(axis=2)
    mean, square = (joint @ shares**power / np.maximum(chance, 1e-300) for power in (1, 2))
    return chance, mean, square - mean**2


def _model_two(copies: int, generator: np.random.Generator, number: int) -> Outcome:
    trials = np.tile(_TRIALS, copies)
    truth, model, m = special.expit(generator.standard_normal(len(trials))), gs.binomial_logit_normal("n"), len(trials)
    y, terms = generator.binomial(trials, truth), []
    for left_out in range(-1, m):
        kept = np.arange(m) != left_out
        parameters = model.estimator(y[kept] * 1.0, {"n": trials[kept]})
        chance, mean, variance = _posteriors(np.nan_to_num(parameters), trials)
        terms.append([mean[y, range(m)], variance[y, range(m)], (chance * variance).sum(axis=0)])
    whole, changes = np.array(terms[0]), np.array(terms[1:]) - terms[0]
    given, averaged = whole[1:] + (m - 1) * ((changes[:, 0] ** 2).mean(axis=0) - changes[:, 1:].mean(axis=0))
    spread = (m - 1) * (changes[:, 0] ** 2).mean(axis=0)
    return {
        "error": (whole[0] - truth) ** 2,
        "jackknife, M1 given the area's data": given,
        "jackknife, M1 averaged over the data": averaged,
        "the first, with negative values replaced (ours)": np.where(given < 0, whole[1] + spread, given),
    }


def _by_moments(y: np.ndarray, data: Any) -> np.ndarray:
    """Unbiased equations in the first two moments. A slight ridge keeps a root where many y are negative."""
    X = np.column_stack([np.ones(len(y)), data["a"], data["b"]])
    centre = np.array([np.log(max(y.mean(), 0.1)), 0, 0])
    fit = optimize.least_squares(
        lambda b: np.append((y - np.exp(X @ b)) / np.sqrt(data["v"]), 0.1 * (b - centre)), centre
    )
    mean = np.exp(X @ fit.x)
    excess = ((y - mean) ** 2).sum() * len(y) / (len(y) - 3) - data["v"].sum()
    variance = np.log1p(max(excess, 0) / (mean**2).sum())
    return np.array([fit.x[0] - variance / 2, *fit.x[1:], variance])


def _model_three(by_moments: bool, generator: np.random.Generator, number: int) -> Outcome:
    fixed = np.random.default_rng(2007)
    a, b = fixed.normal(0, np.sqrt(0.5), 15), fixed.uniform(0.5, 1, 15)
    truth = np.exp(generator.normal(0.5 * a - 1.5 * b, np.sqrt(0.5)))
    data = {
        "y": stats.norm(truth, np.sqrt(_LMKP_VARIANCES)).rvs(random_state=generator),
        "v": _LMKP_VARIANCES,
        "a": a,
        "b": b,
    }
    fit = gs.normal_lognormal("v", ["a", "b"], **({"estimator": _by_moments} if by_moments else {})).fit("y", data)
    tables = {
        name: gs.small_area(fit, mse=method, interval=None, replicates=40, seed=number, n_jobs=1).table
        for name, method in (("M1 alone", "naive"), ("tilted", "tilted"))
    }
    return {"error": (tables["tilted"]["estimate"].to_numpy() - truth) ** 2} | {
        name: own["mse"].to_numpy() for name, own in tables.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1500)
    samples = parser.parse_args().samples
    print(markdown(["design", "estimator", "true MSE", "bias %"], []), flush=True)
    for design, task, count in (
        ("II, 8 areas", partial(_model_two, 1), samples),
        ("II, 16 areas", partial(_model_two, 2), samples // 2),
        ("III, moment equations", partial(_model_three, True), samples // 10),
        ("III, maximum likelihood", partial(_model_three, False), samples // 10),
    ):
        found = run_samples(task, count, 8)
        for name in [key for key in found if key not in ("error", "refused")]:
            bias = statistic_of(lambda a, b: 100 * (a.mean(0) / b.mean(0) - 1).mean(), found[name], found["error"])
            print(
                f"| {design} | {name} | {found['error'].mean():.3g} | {bias.value:.0f} (±{bias.error:.0f}) |",
                flush=True,
            )


if __name__ == "__main__":
    main()
