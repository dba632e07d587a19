"""One small result of every kind that format 2 added, made with the API of its release, and the numbers of each."""

import numpy as np
import pandas as pd
from helpers import reference, world

import glmmsae as gs
from released import kinds
from released.kinds import QUICK


def _survey():
    sample, census = world(4, sizes=(0, 6, 12, 15) * 3, units=18)
    census = census.assign(
        psu=census["id"] // 3,
        stratum=census["area"] // 4,
        members=1 + census["id"] % 4,
        line=np.where(census["f"] == "u", 2000.0, 2400.0),
        exposure=1.0 + census["id"] % 3,
    )
    sample = census[census["id"].isin(sample["id"])].reset_index(drop=True)
    return sample.assign(w=1.0 + sample["id"] % 5), census


def _unit_level_fits(sample):
    right = " ~ x + f + (1|area)"
    design = gs.SurveyDesign("w", strata="stratum", cluster="psu")
    return {
        "design": gs.fit("income" + right, sample, transform="log", design=design),
        "weighted_binomial": gs.fit("binary" + right, sample, "binomial", design=gs.SurveyDesign("w")),
        "weighted_slopes": gs.fit("count ~ x + (x|area)", sample, "poisson", design=gs.SurveyDesign("w")),
        "estimated_shift": gs.fit("income" + right, sample, transform=gs.Log(None)),
        "inverse_gaussian": gs.fit("income" + right, sample, "inverse_gaussian", link="log"),
        "estimated_size": gs.glmer_nb("count" + right, sample),
        "exposure": gs.fit("count ~ x + offset(log(exposure)) + (1|area)", sample, "poisson"),
        "crossed": gs.lmer("normal ~ x + (1|area) + (1|members)", sample, REML=False),
        "stepwise": gs.fit("normal ~ x + f + exposure + (1|area)", sample).step(),
    }


def _area_level_fits(sample):
    places, panel, pairs = reference("spatial"), reference("panel"), reference("neighbours")
    common = {"variance": "v", "area": "area"}
    direct = gs.direct_estimates("binary", sample, "area", design=gs.SurveyDesign("w"), smooth=True)
    return {
        "spatial": gs.fay_herriot("y ~ x", places, neighbours=pairs, **common),
        "panel": gs.fay_herriot("y ~ x", panel, time="year", **common),
        "space_time": gs.fay_herriot("y ~ x", panel, time="year", neighbours=pairs, **common),
        "noisy_covariate": gs.fay_herriot("y ~ x_seen", places, covariate_variance={"x_seen": "x_variance"}, **common),
        "shares": gs.fay_herriot("direct ~ 1", direct, area="area", effective_n="effective_n", family="binomial"),
        "area_stepwise": gs.fay_herriot("y ~ x + x_variance", places, **common).step(),
    }


def _marginal_means(sample, fits):
    """These were pickled with their model's private classes, so there is one for each engine."""
    by_engine = {
        "nested_error": fits["estimated_shift"],
        "intercept": fits["weighted_binomial"],
        "two_fold": fits["design"],
        "two_fold_logit": gs.fit("binary ~ x + f + (1|area/psu)", sample, "binomial"),
        "general": fits["estimated_size"],
        "general_weighted": gs.fit("normal ~ x + f + (x|area)", sample, design=gs.SurveyDesign("w")),
        "plain": gs.fit("count ~ x + f", sample, "poisson"),
        "refit": fits["estimated_size"].refit(sample["count"].to_numpy()[::-1]),
    }
    return {f"marginal_means_{name}": fit.marginal_means("f") for name, fit in by_engine.items()}


def every_kind():
    sample, census = _survey()
    fits, area_fits = _unit_level_fits(sample), _area_level_fits(sample)
    linked = gs.Census(census, id="id")
    poverty = ["mean", gs.FGT("line", 2), gs.QuintileShare()]
    people = gs.Census(census.drop(columns="psu"), weights="members", cluster_size=3, id="id")
    results = {
        "people": gs.small_area(fits["design"], people, indicator=poverty, draws=20, **QUICK),
        "weighted_shares": gs.small_area(fits["weighted_binomial"], linked, **QUICK),
        "rates": gs.small_area(fits["exposure"], linked, indicator="rate", areas=[0, 1, 2], **QUICK),
        "residuals": gs.small_area(fits["stepwise"], linked, mse="residual_bootstrap", **QUICK),
        "no_census": gs.small_area(fits["weighted_binomial"], **QUICK),
        **{f"{name}_areas": gs.small_area(fit, **QUICK) for name, fit in area_fits.items()},
    }
    results["change"] = results["panel_areas"].change(2020, 2021)
    regions = {area: area // 6 for area in range(12)}
    results["direct_benchmark"] = results["weighted_shares"].benchmark("direct", regions)
    parts = {
        **_marginal_means(sample, fits),
        "moran": results["spatial_areas"].diagnostics(),
        "weighted_summary": fits["design"].summary(),
    }
    options = {
        "design": gs.SurveyDesign("w", strata="stratum", cluster="psu"),
        "indicators": poverty,
        "methods": [gs.mse.Calibrated(), gs.mse.ResidualBootstrap(), gs.interval.Calibrated()],
        "transform": gs.Log(None),
        "families": [gs.negative_binomial(), gs.negative_binomial(2, "sqrt")],
        "census": people,
        "covariates": gs.SampleCovariates(),
        "estimated_means": gs.EstimatedMeans(pd.DataFrame({"area": [0], "x": [0.0], "n": [5]})),
        "functions": [getattr(gs, name) for name in sorted(gs.__all__) if callable(getattr(gs, name))],
    }
    # The kinds of format 1 are stored differently in format 2, so they are pinned again.
    earlier = {f"{name}, again": result for name, result in kinds.every_kind()[0].items()}
    return fits | area_fits | results | parts | earlier, options


def numbers(result):
    if hasattr(result, "pairs"):
        tables = [result.table, result.pairs()]
        return np.concatenate([table.select_dtypes(float).to_numpy().ravel() for table in tables]).tolist()
    if isinstance(result, gs.MixedResults) and result.model.weighted is not None:  # it has no likelihood
        return np.concatenate([result.params, result.bse, result.theta, result.fittedvalues]).tolist()
    return kinds.numbers(result)
