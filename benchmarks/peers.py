"""Each workload as each tool runs it. A runner prepares its data, and returns the call to time and a reader of its
answer."""

import subprocess
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import glmmsae as gs
from benchmarks import workloads

Run = tuple[Callable[[], Any], Callable[[Any], Any]]


def _dataset(name: str, package: str = "lme4") -> pd.DataFrame:
    from r_compare import r_dataset

    frame = r_dataset(name, package)
    if name == "Contraception":
        return frame.assign(use=1 * (frame["use"] == "Y"), urban=1.0 * (frame["urban"] == "Y"))
    if name == "VerbAgg":
        return frame.assign(r2=1 * (frame["r2"] == "Y"))
    return frame.assign(cHEIGHT=frame["cHEIGHT"] / 100) if name == "grouseticks" else frame


FITS = {  # data, formula, family, quadrature nodes
    "small": (lambda: workloads.small().sample, "y ~ x + (1|area)", "binomial", 1),
    "large": (workloads.large, workloads.LARGE_FORMULA, "binomial", 1),
    "large, 9 nodes": (workloads.large, workloads.LARGE_FORMULA, "binomial", 9),
    "sleepstudy": (partial(_dataset, "sleepstudy"), "Reaction ~ Days + (Days|Subject)", "gaussian", 1),
    "ScotsSec": (
        partial(_dataset, "ScotsSec", "mlmRev"),
        "attain ~ verbal + sex + (1|primary) + (1|second)",
        "gaussian",
        1,
    ),
    "Exam": (partial(_dataset, "Exam", "mlmRev"), "normexam ~ standLRT + sex + (standLRT|school)", "gaussian", 1),
    "Contraception": (
        partial(_dataset, "Contraception", "mlmRev"),
        "use ~ age + urban + livch + (urban|district)",
        "binomial",
        1,
    ),
    "VerbAgg": (partial(_dataset, "VerbAgg"), "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)", "binomial", 1),
    "grouseticks": (
        partial(_dataset, "grouseticks"),
        "TICKS ~ YEAR + cHEIGHT + (1|BROOD) + (1|INDEX) + (1|LOCATION)",
        "poisson",
        1,
    ),
    "InstEval": (partial(_dataset, "InstEval"), "y ~ service + (1|s) + (1|d) + (1|dept)", "gaussian", 1),
}


def _r_function(code: str, frame: pd.DataFrame, *arguments: Any) -> Callable[[], Any]:
    from r_compare import session

    session.call("need", "lme4")
    from rpy2 import rinterface

    data = rinterface.baseenv["list2DF"](session.to_r_value(session.columns_for_r(frame, list(frame.columns))))
    return partial(rinterface.evalr(code), data, *map(session.to_r_value, arguments))


def fit_runner(name: str, tool: str) -> Run:
    """A whole fit with standard errors, from formula and frame. The answer is the coefficients."""
    load, formula, family, nagq = FITS[name]
    data = load()
    if tool == "glmmsae":

        def ours() -> Any:
            model = gs.fit(formula, data, family, nagq=nagq)
            return model.params, model.bse

        return ours, lambda found: found[0]
    if tool == "glmm":
        import glmm

        data = data.astype({"area": str}) if "area" in data else data
        return partial(glmm.fit, data, formula, family, nagq=nagq, satterthwaite=False), lambda found: found.beta
    if tool == "gpboost":
        import gpboost

        X = np.column_stack([np.ones(len(data)), data[[name for name in data if name not in ("area", "y")]]])

        def theirs() -> Any:
            model = gpboost.GPModel(group_data=data["area"].to_numpy(), likelihood="bernoulli_logit")
            model.fit(data["y"].to_numpy(), X)
            return model.get_coef()

        return theirs, lambda found: np.ravel(found)[: X.shape[1]]
    code = """function(d, f, family, n) suppressWarnings(lme4::fixef(
        if (family == "gaussian") lme4::lmer(as.formula(f), d) else lme4::glmer(as.formula(f), d, family, nAGQ = n)))"""
    return _r_function(code, data, formula, family, nagq), list


def refit_runner() -> Run:
    """From the fit to another response, so that the refit has a real distance to go."""
    sample = workloads.small().sample
    model = gs.fit("y ~ x + (1|area)", sample, "binomial")
    start = model.refit(model.simulate(seed=1)["sim_1"])
    return partial(start.refit, sample["y"].to_numpy()), lambda found: found.params


def bootstrap_runner() -> Run:
    world = workloads.small()

    def run() -> Any:
        model = gs.fit("y ~ x + (1|area)", world.sample, "binomial")
        return gs.small_area(model, world.populations["known"], mse="telescoping", interval=None).model.params

    return run, list


def fay_herriot_runner(tool: str, count: int = 3000, mse: str = "taylor") -> Run:
    """The answer is the first areas' estimates."""
    data = workloads.areas(count)
    if tool == "glmmsae":
        return (
            lambda: (
                gs.small_area(gs.fay_herriot("y ~ x", data, variance="v", area="area"), mse=mse, interval="wald").table
            ),
            lambda table: table["estimate"][:50],
        )
    if tool == "metafor":
        return _r_function("function(d) metafor::blup(metafor::rma(y, v, mods = ~x, data = d))$pred[1:50]", data), list
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from samplics.sae import EblupAreaModel

    def samplics() -> Any:
        model = EblupAreaModel()
        model.fit(data["y"].to_numpy(), data[["x"]].to_numpy(), data["area"].to_numpy(), np.sqrt(data["v"].to_numpy()))
        model.predict(data[["x"]].to_numpy(), data["area"].to_numpy())
        return model

    return samplics, lambda model: list(model.area_est.values())[:50]


def poverty_runner() -> Run:
    sample, census = workloads.poverty()

    def run() -> Any:
        model = gs.fit(workloads.POVERTY_FORMULA, sample, transform="log")
        return gs.small_area(
            model, gs.Census(census), indicator=gs.Headcount(workloads.POVERTY_LINE), replicates=100
        ).table

    return run, lambda table: table["estimate"]


def svy_sae(python: str) -> str:
    """svy-sae needs a later Python than glmmsae does, so it may live in another environment."""
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in zip(("sample", "census"), workloads.poverty(), strict=True):
            frame.to_parquet(Path(folder) / f"{name}.parquet")
        command = [python, str(Path(__file__).with_name("svy_sae_peer.py")), folder, str(workloads.POVERTY_LINE)]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def national_runner(path: str, rows: int = 300_000, areas: int = 3000, replicates: int = 400) -> Run:
    sample = workloads.large(rows, areas)

    def run() -> Any:
        return gs.small_area(
            gs.fit(workloads.LARGE_FORMULA, sample, "binomial"), gs.Census(path), replicates=replicates
        ).table

    gs.small_area(gs.fit("y ~ x1 + (1|area)", sample[:20_000], "binomial"), gs.Census(sample), replicates=20)
    return run, lambda table: table["estimate"][:50]
