"""One small result of every kind, made with the released API alone, and the numbers that each one gives."""

import numpy as np
from helpers import world
from scipy import stats

import glmmsae as gs

QUICK = {"replicates": 20, "level": 0.9, "n_jobs": 1}


def poisson_counts(theta, data):
    return stats.poisson(theta)


def gamma_rates(parameters, data):
    return stats.gamma(parameters[0], scale=parameters[1] / parameters[0])


def moments(y, data):
    return y.mean() ** 2 / max(y.var() - y.mean(), 0.1), y.mean()


def every_kind():
    sample, census = world(3, sizes=(0, 4, 9, 12) * 3, units=12)
    sample = sample.assign(share=1 / (1 + np.exp(-sample["normal"])), half=sample["id"] % 2, w=1 + sample["id"] % 3)
    census = census.assign(half=census["id"] % 2)
    sample["f"] = sample["f"].astype("category")
    right, linked = " ~ x + f + (1|area)", gs.Census(census, id="id")
    fits = {
        "gaussian": gs.fit("normal" + right, sample, weights=sample["w"], contrasts={"f": "sum"}),
        "binomial": gs.fit("binary" + right, sample, "binomial", nagq=5),
        "probit": gs.fit("binary" + right, sample, "binomial", link="probit", subset="id > 14"),
        "poisson": gs.fit("count" + right, sample, "poisson", offset=np.zeros(len(sample))),
        "negative_binomial": gs.fit("count" + right, sample, gs.negative_binomial(3)),
        "gamma": gs.fit("income" + right, sample, "gamma", link="log"),
        "log": gs.fit("income" + right, sample, transform=gs.Log(10)),
        "box_cox": gs.fit("income" + right, sample, transform="boxcox"),
        "logit": gs.fit("share" + right, sample, transform="logit"),
        "arcsin": gs.fit("share" + right, sample, transform="arcsin"),
        "slopes": gs.fit("normal ~ x + (x|area)", sample),
        "two_fold": gs.fit("income ~ x + (1|area/half)", sample, transform="log"),
        "plain": gs.fit("binary ~ x", sample, "binomial"),
    }
    fits["refit"] = fits["binomial"].refit(sample["binary"].to_numpy()[::-1])
    areas = census.groupby("area", as_index=False).agg(
        y=("normal", "mean"), x=("x", "mean"), income=("income", "mean"), k=("binary", "sum"), deaths=("count", "sum")
    )
    areas = areas.assign(v=0.1, n=12, spread=1e4, name=areas["area"].map("district {}".format))
    gamma = gs.TwoLevelModel(poisson_counts, gamma_rates, moments, names=["shape", "mean"], limits=(0, np.inf))
    area_fits = {
        "fay_herriot": gs.fay_herriot("y ~ x", areas, variance="v", area="name", n="n"),
        "log_fay_herriot": gs.fay_herriot("income ~ x", areas, variance=areas["spread"], transform="log"),
        "logit_normal": gs.binomial_logit_normal("n", ["x"]).fit("k", areas, "name"),
        "lognormal": gs.normal_lognormal("spread", ["x"]).fit("income", areas),
        "own_two_level": gamma.fit("deaths", areas),
    }
    poverty = ["mean", gs.Headcount(2000), gs.PovertyGap(2000), gs.Quantile(0.5), "gini"]
    shares = gs.small_area(fits["binomial"], linked, mse="telescoping", interval="double_pivot", **QUICK)
    regions = {area: "north" if area < 6 else "south" for area in range(12)}
    results = {
        "shares": shares,
        "poverty": gs.small_area(fits["log"], linked, indicator=poverty, draws=20, survey_weights="w", **QUICK),
        "two_fold_areas": gs.small_area(fits["two_fold"], linked, area="area", **QUICK),
        "jackknife": gs.small_area(area_fits["fay_herriot"], mse="weighted_jackknife", interval="wald"),
        "roll_up": shares.roll_up(regions),
        "benchmark": shares.benchmark(0.98 * shares.roll_up().table["estimate"][0], se=0.01),
        **{f"{name}_areas": gs.small_area(fit, **QUICK) for name, fit in area_fits.items()},
    }
    parts = {
        "bootstrap": fits["binomial"].bootstrap(replicates=10),
        "ranef": fits["slopes"].ranef(),
        "ranef_of_one_intercept": fits["binomial"].ranef(),
        "varcorr": fits["slopes"].varcorr(),
        "summary": fits["log"].summary(),
        "diagnostics": shares.diagnostics(),
    }
    options = {
        "indicators": poverty,
        "methods": [gs.mse.DoubleBootstrap(second_level=3), gs.mse.Tilted(), gs.mse.Taylor(), gs.interval.Student()],
        "transforms": [gs.Log(1), gs.BoxCox(0.5), gs.Logit(), gs.Arcsin()],
        "family": gs.negative_binomial(2),
        "census": gs.Census(census[["area", "x", "f"]]),
        "means": gs.AreaMeans(areas),
        "model": gs.binomial_logit_normal("n"),
    }
    return fits | area_fits | results | parts, options


def numbers(result):
    """As plain lists. They come from the stored state, so they need no refit."""
    if isinstance(result, gs.SmallAreaResults):
        found = [result.table[["n", "direct", "estimate", "mse", "lower", "upper"]], result.interval(0.8)["upper"]]
    elif isinstance(result, gs.MixedResults):
        found = [result.params, result.bse, result.theta, result.llf, result.fittedvalues]
    elif isinstance(result, gs.FayHerriotResults):
        found = [result.params, result.bse, result.area_variance, result.ranef()]
    elif isinstance(result, gs.TwoLevelResults):
        found = [result.params, result.y, gs.small_area(result, mse="naive", interval=None).table["estimate"]]
    elif hasattr(result, "cond_var"):
        found = [result["area"], result.cond_var["area"]]
    elif hasattr(result, "as_text"):
        found = [list(result.as_text().encode())]
    elif hasattr(result, "brown"):
        found = [result.brown, result.cv_gain, result.covariates]
    else:
        found = [result.to_frame()["vcov"]] if hasattr(result, "to_frame") else [result.replicates, result.conf_int()]
    return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in found]).tolist()
