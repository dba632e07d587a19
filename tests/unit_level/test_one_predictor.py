"""Crossed terms, the binned approximation, and long runs."""

import signal
import threading
import time
from concurrent.futures import CancelledError

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, values
from numpy.testing import assert_allclose
from scipy import special

import glmmsae as gs
from glmmsae.runtime.workers import Workers, stop_if_abandoned


def test_crossed_terms_against_importance_sampling():
    generator = np.random.default_rng(1)
    cells = pd.DataFrame(np.ndindex(7, 5), columns=["state", "age"]).assign(
        x=generator.normal(size=35), units=generator.integers(50, 300, 35)
    )
    eta = (
        -0.5
        + 0.5 * cells["x"]
        + generator.normal(0, 0.9, 7)[cells["state"]]
        + generator.normal(0, 0.9, 5)[cells["age"]]
    )
    sample = cells.assign(n=4, y=generator.binomial(4, special.expit(eta))).query("state < 6")
    model = gs.fit("cbind(y, n - y) ~ x + (1|state) + (1|age)", sample, "binomial")
    result = gs.small_area(
        model, gs.Census(cells, counts="units", finite=False), area="state", mse="naive", interval=None
    )
    sds = [model.varcorr()[name].iloc[0, 0] ** 0.5 for name in ("state", "age")]
    assert min(sds) > 0.3
    modes = np.concatenate([model.ranef()["state"].iloc[:, 0], [0], model.ranef()["age"].iloc[:, 0]])
    prior = np.repeat(sds, [7, 5])
    effects = modes + prior * generator.standard_normal((1_000_000, 12))
    shares = special.expit(
        model.predict(cells, re_form="NA").to_numpy() + effects[:, cells["state"]] + effects[:, 7 + cells["age"]]
    )
    loglik = np.log(shares[:, :30]) @ sample["y"] + np.log1p(-shares[:, :30]) @ (4 - sample["y"])
    weights = special.softmax(loglik - effects @ (modes / prior**2))
    means = (shares * cells["units"].to_numpy()).reshape(-1, 7, 5).sum(axis=2) / cells.groupby("state")[
        "units"
    ].sum().to_numpy()
    assert_allclose(values(result), weights @ means, atol=0.004)
    assert_allclose(values(result, "mse"), weights @ (means - weights @ means) ** 2, rtol=0.12)


@pytest.mark.parametrize("units, draws", [(20, 20_000), (600, 3000), (5000, 600), (100_000, 60)])
def test_quantiles_and_gini_have_their_posterior_means_and_variances(units, draws):
    """Against populations that are simulated unit by unit, with the area effect stratified."""
    generator = np.random.default_rng(units)
    sample = pd.DataFrame({"area": np.arange(400) % 40, "x": generator.normal(size=400)})
    sample["y"] = np.exp(generator.normal(0.5 * sample["x"] + generator.normal(0, 0.3, 40)[sample["area"]], 0.6))
    model, census = (
        gs.fit("y ~ x + (1|area)", sample, transform="log"),
        pd.DataFrame({"area": 0, "x": generator.exponential(size=units)}),
    )
    with quietly():
        table = gs.small_area(
            model,
            gs.Census(census),
            indicator=["gini", gs.Quantile(0.1), gs.Quantile(0.5)],
            areas=[0],
            draws=draws,
            mse="naive",
            interval=None,
        ).table
    effects = model.ranef().cond_var["area"].iloc[0, 0] ** 0.5 * special.ndtri((np.arange(draws) + 0.5) / draws)
    y = np.sort(np.exp(generator.normal(model.predict(census).to_numpy() + effects[:, None], model.sigma)), axis=1)
    truth = np.array(
        [y @ (2 * np.arange(1, units + 1) - units - 1) / units / y.sum(axis=1), *np.quantile(y, [0.1, 0.5], axis=1)]
    )
    assert (np.abs(table["estimate"] - truth.mean(axis=1)) < 4 * truth.std(axis=1) * np.sqrt(2 / draws)).all()
    assert_allclose(table["mse"], truth.var(axis=1, ddof=1), rtol=max(4 * np.sqrt(4 / draws), 0.1))


def test_an_interrupt_reaches_work_that_is_under_way():
    started, stopped = threading.Event(), threading.Event()

    def endless(_, item):
        started.set()
        try:
            for _ in range(6000):
                stop_if_abandoned()
                time.sleep(0.01)
        except CancelledError:
            stopped.set()

    def interrupt():
        started.wait()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals go to the main thread")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            list(Workers(2).map(endless, None, range(4), 4, "test"))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert stopped.wait(30)


def test_a_cluster_without_workers_says_so_and_uses_one_that_joins():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=0, processes=False, dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        threading.Timer(0.5, cluster.scale, [1]).start()
        with pytest.warns(gs.GlmmsaeWarning, match="no workers"):
            assert list(Workers(1, client).map(pow, 2, range(5), 5, "test")) == [1, 2, 4, 8, 16]
