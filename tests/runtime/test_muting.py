"""Work in one thread must never hide another thread's warnings."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import world
from scipy import stats
from statsmodels.genmod.generalized_linear_model import GLM

import glmmsae as gs
from glmmsae.area_level.fay_herriot.call import FayHerriotModel
from glmmsae.mixed.model import MixedModel
from glmmsae.runtime.muting import muted_library

FLAT = {"y": [1.0, 1.1, 0.9, 1.0, 1.05], "v": [1.0] * 5}
SPREAD = FLAT | {"y": [1.0, 3.1, -0.9, 1.0, 2.05]}


def load(results):
    return pickle.loads(pickle.dumps(results))


@pytest.mark.parametrize(
    ("owner", "method", "work"),
    [
        (GLM, "fit", lambda _: gs.fit("binary ~ x", world()[0], "binomial")),
        (MixedModel, "__init__", lambda fits: load(fits[0])),
        (FayHerriotModel, "__init__", lambda fits: load(fits[1])),
    ],
)
def test_a_warning_is_given_while_another_thread_mutes_its_own(monkeypatch, owner, method, work):
    fits = gs.fit("normal ~ x + (1|area)", world()[0]), gs.fay_herriot("y ~ 1", SPREAD, variance="v")
    inside, released, original = threading.Event(), threading.Event(), getattr(owner, method)

    def paused(*arguments, **options):
        if not inside.is_set():
            inside.set()
            released.wait(60)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, method, paused)
    with ThreadPoolExecutor(1) as thread:
        working = thread.submit(work, fits)
        try:
            assert inside.wait(60)
            with pytest.raises(gs.SingularFitWarning):  # the suite turns this package's warnings into errors
                gs.fay_herriot("y ~ 1", FLAT, variance="v")
        finally:
            released.set()
        working.result()


@pytest.mark.filterwarnings("error")
def test_a_library_is_muted_for_one_message_in_one_thread_and_only_meanwhile():
    with ThreadPoolExecutor(1) as thread, muted_library("chatter"):
        warnings.warn("chatter", stacklevel=1)
        assert isinstance(thread.submit(warnings.warn, "chatter").exception(), UserWarning)
        with pytest.raises(UserWarning, match="news"):
            warnings.warn("news", stacklevel=1)
    with pytest.raises(UserWarning, match="chatter"):
        warnings.warn("chatter", stacklevel=1)


@pytest.mark.filterwarnings("error")
def test_separation_in_a_plain_glm_is_reported_in_our_words_alone():
    with pytest.warns(gs.ConvergenceWarning, match="Separation") as given:
        gs.fit("x > 0 ~ x", world()[0], "binomial")
    assert {item.category for item in given} == {gs.ConvergenceWarning}


def test_boundary_replicates_of_a_users_estimator_are_counted_and_not_announced():
    def estimator(y, data):
        fit = gs.fay_herriot("y ~ 1", {**data, "y": y}, variance="v")
        return [*fit.params, fit.area_variance + 1e-9]

    model = gs.TwoLevelModel(
        lambda theta, data: stats.norm(theta, 1), lambda p, data: stats.norm(p[0], np.sqrt(p[1])), estimator,
        lower_bounds=[-np.inf, 0],
    )  # fmt: skip
    result = gs.small_area(model.fit("y", SPREAD), mse="bootstrap", interval=None, replicates=40, n_jobs=2)
    assert 0 < result.boundary < 40
