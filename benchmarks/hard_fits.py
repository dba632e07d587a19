"""Hard fits beside lme4: python -m benchmarks.hard_fits [--fits 500]

Tiny groups, correlations near 1, rare outcomes and unscaled covariates. It fails if a fit crashes, refuses a
response that varies, or claims convergence with a log-likelihood more than 0.001 below lme4's.
"""

import argparse
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import glmmsae as gs
from r_compare import RError
from r_compare.mixed import job_for
from r_compare.session import call

_TERMS = ("(1|g)", "(x|g)", "(x|g)", "(x||g)", "(1|g/h)", "(1|g) + (1|h)")


def hard_case(number: int) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    generator = np.random.default_rng([9, number])
    pick = generator.choice
    family, groups = pick(["gaussian", "binomial", "binomial", "poisson"]), pick([5, 8, 15, 40])
    g = np.repeat(np.arange(groups), generator.integers(1, pick([4, 6, 15]), groups) + (np.arange(groups) < 3) * 3)
    x, h = generator.standard_normal(len(g)), generator.integers(4, size=len(g))
    sd, correlation, z = (
        pick([0.0, 0.3, 1.0, 2.0]),
        pick([0.0, 0.95, -0.99, 1.0]),
        generator.standard_normal((2, groups)),
    )
    slope = sd / 2 * (correlation * z[0] + np.sqrt(1 - correlation**2) * z[1])
    eta = pick([0.0, -2.5]) + (0.5 + slope[g]) * x + sd * z[0, g] + generator.normal(0, pick([0.0, 0.7]), 4)[h]
    draws = {
        "gaussian": lambda: generator.normal(eta),
        "binomial": lambda: generator.binomial(1, special.expit(eta)),
        "poisson": lambda: generator.poisson(np.exp(np.minimum(eta, 8))),
    }
    frame = pd.DataFrame({"y": draws[family](), "x": x * pick([1, 1, 1000, 0.001]) + pick([0, 0, 50]), "g": g, "h": h})
    return f"y ~ x + {pick(_TERMS)}", frame, {"family": str(family)}


def verdict(number: int) -> str:
    formula, frame, options = hard_case(number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gs.GlmmsaeWarning)
        try:
            model = gs.fit(formula, frame, **options)
        except gs.InputError:
            return "constant response, refused" if frame["y"].nunique() == 1 else "FAILED: refused"
    if not np.isfinite([model.llf, *model.params, *model.bse]).all():
        return "FAILED: not finite"
    if not model.converged:
        return "warned of separation" if "Separation" in model.messages[0] else "warned of no convergence"
    try:
        gain = model.llf - call("reference", job_for(model))["loglik"][0]
    except RError:
        return "lme4 fails"
    return "FAILED: below lme4" if gain < -1e-3 else "above lme4" if gain > 1e-3 else "equal to lme4"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=500)
    with ProcessPoolExecutor() as pool:
        verdicts = list(pool.map(verdict, range(parser.parse_args().fits), chunksize=5))
    for name, count in Counter(verdicts).most_common():
        print(f"{count:>5} {name}")
    if failed := [number for number, name in enumerate(verdicts) if name.startswith("FAILED")]:
        sys.exit(f"Cases that failed: {failed}")


if __name__ == "__main__":
    main()
