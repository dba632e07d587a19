"""Fits without random terms."""

import numpy as np
import pandas as pd
import pytest

import glmmsae as gs


@pytest.mark.parametrize("unit", [1e-10, 1.0, 1e10])
def test_an_inverse_gaussians_scale_has_its_closed_form_in_any_units(unit):
    """With one mean, the maximum-likelihood scale is the mean of 1 / y - 1 / mean(y)."""
    y = unit * np.random.default_rng(0).wald(2.0, 3.0, 200)
    model = gs.fit("y ~ 1", pd.DataFrame({"y": y}), "inverse_gaussian", link="log")
    scale = np.mean(1 / y - 1 / y.mean())
    assert model.scale / scale == pytest.approx(1, rel=1e-5)
    assert model.bse.item() == pytest.approx(np.sqrt(scale * y.mean() / len(y)), rel=1e-5)
