"""Whether a rewrite left the numbers alone: python -m benchmarks.same_numbers (--save FILE | --against FILE)

Save the tables of varied jobs before the change, and compare after it. `--checkout` runs another checkout's glmmsae.
"""

import argparse
import pickle
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

TOLERANCE = 1e-10  # relative to a column's largest value
_REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
_QUICK = {"replicates": 40, "n_jobs": 1}
_AREAS, _CLUSTERS_PER_AREA, _SAMPLED_PER_CLUSTER = 14, 10, 4
_LINE = 2500.0


def _population() -> tuple[pd.DataFrame, pd.DataFrame]:
    """A sample, and a census whose areas have from 30 to 1,500 units. The first area is not sampled."""
    generator = np.random.default_rng(0)
    area = np.repeat(np.arange(_AREAS), np.geomspace(30, 1500, _AREAS).astype(int))
    size = len(area)
    psu = area * _CLUSTERS_PER_AREA + generator.integers(_CLUSTERS_PER_AREA, size=size)
    rater = generator.integers(6, size=size)
    x = generator.normal(size=size)
    eta = (0.4 + generator.normal(0, 0.2, _AREAS)[area]) * x + generator.normal(0, 0.4, _AREAS)[area]
    eta += generator.normal(0, 0.3, psu.max() + 1)[psu] + generator.normal(0, 0.3, 6)[rater]
    census = pd.DataFrame({"id": np.arange(size), "area": area, "psu": psu, "rater": rater, "x": x}).assign(
        f=generator.choice(["u", "v"], size),
        w=generator.uniform(0.5, 3, size),
        members=generator.integers(1, 5, size),
        income=np.exp(generator.normal(8 + eta, 0.5)),
        binary=generator.binomial(1, special.expit(eta - 0.5)),
        count=generator.poisson(np.exp(eta) * generator.gamma(4, 0.25, size)),
    )
    sample = census[(area > 0) & (psu % 2 == 0)].groupby("psu").head(_SAMPLED_PER_CLUSTER)
    return sample, census


def _unit_level(gs: Any) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """A name, a fit, and the arguments of `small_area`."""
    sample, census = _population()
    linked = {"population": gs.Census(census, id="id"), "area": "area"}
    means = census.groupby("area", as_index=False).agg(x=("x", "mean"), size=("x", "size"))
    poverty = ["mean", gs.Headcount(_LINE), gs.PovertyGap(_LINE), "gini", gs.Quantile(0.5), "quintile_share"]
    weighted, clustered = gs.SurveyDesign("w"), gs.SurveyDesign("w", cluster="psu")

    def fit(formula: str, *arguments: Any, **options: Any) -> Any:
        return gs.fit(formula, sample, *arguments, **options)

    logit = fit("binary ~ x + (1|area)", "binomial")
    linear = fit("income ~ x + (1|area)")
    yield "linear", linear, linked
    yield "linear, ML, jackknife", fit("income ~ x + (1|area)", method="ml"), linked | {"mse": "jackknife"}
    yield "linear, residuals", linear, linked | {"mse": "residual_bootstrap"}
    yield "linear, random means", linear, {"population": gs.EstimatedMeans(means, n="size", random=True)}
    yield "logit", logit, linked
    yield "logit, telescoping", logit, linked | {"mse": "telescoping", "interval": "double_pivot"}
    yield "logit, area means", logit, {"population": gs.AreaMeans(means, size="size")}
    yield "logit, paper's Taylor", logit, linked | {"mse": gs.mse.Taylor(linearise="zero"), "interval": "pivot"}
    yield "logit, tilted", logit, linked | {"mse": "tilted", "interval": "wald"}
    yield "probit, plug-in", fit("binary ~ x + f + (1|area)", "binomial", link="probit", nagq=5), linked | {
        "predictor": "plugin"
    }  # fmt: skip
    yield "weighted logit, no census", fit("binary ~ x + (1|area)", "binomial", design=weighted), {}
    yield "two-fold logit", fit("binary ~ x + (1|area)", "binomial", design=clustered), linked
    yield "crossed Poisson", fit("count ~ x + (1|area) + (1|rater)", "poisson"), linked | {"indicator": "total"}
    yield "weighted Poisson slopes", fit("count ~ x + (x|area)", "poisson", design=weighted), linked
    yield "negative binomial", fit("count ~ x + (1|area)", "negative_binomial"), linked
    yield "gamma", fit("income ~ x + (1|area)", "gamma", link="log", weights="w"), linked
    yield "inverse Gaussian", fit("income ~ x + (1|area)", "inverse_gaussian", link="log"), linked
    yield "log", fit("income ~ x + f + (1|area)", transform="log"), linked | {"indicator": poverty}
    yield "Box-Cox", fit("income ~ x + (1|area)", transform="boxcox"), linked | {"indicator": [*poverty[:3], np.std]}
    yield "log, slopes", fit("income ~ x + (x|area)", transform="log"), linked | {"indicator": poverty}
    people = gs.Census(census.drop(columns="psu"), weights="members", cluster_size=20)
    yield "log, unlisted clusters", fit("income ~ x + (1|area)", transform="log", design=clustered), {
        "population": people,
        "indicator": poverty,
    }  # fmt: skip


def _area_level(gs: Any) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    places, panel, pairs = (pd.read_csv(_REFERENCE / f"{name}.csv") for name in ("spatial", "panel", "neighbours"))
    design = gs.SurveyDesign("w", cluster="psu")
    direct = gs.direct_estimates("binary", _population()[0], "area", design=design, smooth=True)

    def fit(data: pd.DataFrame, formula: str = "y ~ x", **options: Any) -> Any:
        return gs.fay_herriot(formula, data, variance="v", area="area", **options)

    yield "Fay-Herriot", fit(places), {}
    yield "Fay-Herriot, jackknife", fit(places, method="ml"), {"mse": "weighted_jackknife"}
    yield "log Fay-Herriot", fit(places.assign(y=places["y"] + 5), transform="log"), {"predictor": "ratio"}
    yield "spatial", fit(places, neighbours=pairs), {}
    yield "panel", fit(panel, time="year"), {}
    yield "space and time", fit(panel, time="year", neighbours=pairs), {"mse": "bootstrap"}
    yield "noisy covariate", fit(places, "y ~ x_seen", covariate_variance={"x_seen": "x_variance"}), {}
    yield "shares", gs.fay_herriot("direct ~ 1", direct, area="area", effective_n="effective_n", family="binomial"), {}
    yield "two-level", gs.normal_lognormal("v", ["x"]).fit("y", places.assign(y=places["y"] + 5)), {}


def tables() -> dict[str, pd.DataFrame]:
    import glmmsae as gs

    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, model, options in (*_unit_level(gs), *_area_level(gs)):
            found[name] = gs.small_area(model, **options, **_QUICK).table.select_dtypes("number")
            if hasattr(model, "bse"):
                found[f"{name}: the fit"] = pd.DataFrame({"params": model.params, "bse": model.bse})
    return found


def largest_difference(before: pd.DataFrame, after: pd.DataFrame) -> float:
    if before.shape != after.shape or (before.isna() != after.isna()).any(axis=None):
        return np.inf
    return float(((after - before).abs() / before.abs().max()).max(axis=None, skipna=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--save", type=Path, metavar="FILE")
    action.add_argument("--against", type=Path, metavar="FILE")
    parser.add_argument("--checkout", default=".", metavar="FOLDER")
    options = parser.parse_args()
    sys.path.insert(0, options.checkout)
    found = tables()
    if options.save:
        options.save.write_bytes(pickle.dumps(found))
        return
    saved = pickle.loads(options.against.read_bytes())
    differences = {name: largest_difference(saved[name], table) for name, table in found.items()}
    changed = {name: difference for name, difference in differences.items() if not difference <= TOLERANCE}
    for name, difference in changed.items():
        print(f"{name}: {difference:.1e}")
    print(f"{len(changed)} of {len(found)} tables changed. The largest difference is {max(differences.values()):.1e}.")
    sys.exit(1 if changed else 0)


if __name__ == "__main__":
    main()
