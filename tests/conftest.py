import os
from pathlib import Path

import pandas as pd
import pytest

REFERENCE = Path(__file__).parent / "reference"


def pytest_runtest_setup(item):
    if item.get_closest_marker("live_r"):
        import r_compare

        if not r_compare.r_available():
            (pytest.fail if os.environ.get("GLMMSAE_REQUIRE_R") else pytest.skip)("R, lme4 or rpy2 is not installed")


@pytest.fixture
def data():
    """Simulated data with a response of every kind: see r_compare.simulated."""
    return pd.read_csv(REFERENCE / "simulated.csv")


@pytest.fixture
def r():
    """Evaluates R code, with keyword arguments as R variables, and converts the result."""
    from r_compare import session

    assert session.r_available()
    from rpy2 import rinterface

    def evaluate(code, **values):
        base = rinterface.baseenv
        env = base["new.env"](parent=rinterface.globalenv)
        for name, value in values.items():
            if isinstance(value, pd.DataFrame):
                value = base["list2DF"](session.to_r_value(session.columns_for_r(value, list(value.columns))))
            env[name] = value if isinstance(value, rinterface.Sexp) else session.to_r_value(value)
        wrapped = "suppressMessages(suppressWarnings({library(lme4)\n" + code + "}))"
        return session._from_r_value(base["eval"](rinterface.parse(wrapped), env))

    return evaluate
