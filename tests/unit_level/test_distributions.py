"""Quantiles, the Gini coefficient and callables under several random terms."""

import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, values
from numpy.testing import assert_allclose
from scipy import linalg

import glmmsae as gs
from glmmsae.engines.general.blocks import Layout
from glmmsae.engines.inputs import Effects

# With twelve areas, a variance of some of these structures is estimated at zero.
pytestmark = pytest.mark.filterwarnings("ignore::glmmsae.SingularFitWarning")

LINE = 2500
DEFINITIONS = {
    gs.Quantile(0.2): lambda y: np.quantile(y, 0.2, axis=-1),
    gs.Gini(): lambda y: np.abs(y[..., :, None] - y[..., None, :]).mean(axis=(-1, -2)) / (2 * y.mean(axis=-1)),
}


def share_poor(y):
    return (y < LINE).mean(axis=-1)


def households():
    """Twelve areas of four clusters of four. Two areas, every last cluster and one rater are unsampled."""
    generator = np.random.default_rng(0)
    census = pd.MultiIndex.from_product([range(12), range(4), range(4)], names=["area", "cluster", "unit"])
    census = census.to_frame(index=False).assign(id=lambda d: d.index, x=generator.normal(size=192))
    census["rater"], census["w"] = generator.integers(7, size=192), generator.uniform(0.5, 2, 192)
    area, cluster, rater = (census[name].to_numpy() for name in ("area", "cluster", "rater"))
    effects = generator.normal(0, 0.4, 12)[area] + generator.normal(0, 0.4, (12, 4))[area, cluster]
    effects += generator.normal(0, 0.3, 7)[rater] + census["x"] * generator.normal(0.3, 0.3, 12)[area]
    census["income"] = np.exp(generator.normal(8 + effects, 0.3))
    return census.query("area < 10 and cluster < 3 and unit < 3 and rater < 6"), census


def covariance(model, census):
    """Of the random part, for every pair of units."""
    total = np.zeros((len(census), len(census)))
    for name, block in model.varcorr().items():
        level = census.groupby(name.split(":")).ngroup().to_numpy()
        Z = census.assign(**{"(Intercept)": 1.0})[block.columns].to_numpy()
        total += Z @ block.to_numpy() @ Z.T * (level[:, None] == level)
    return total


@pytest.mark.parametrize("predictor", ["mmse", "plugin"])
@pytest.mark.parametrize("terms", ["(1|area/cluster)", "(x|area)", "(x|area) + (1|area:cluster) + (1|rater)"])
def test_the_predictor_equals_draws_from_the_dense_conditional_normal(terms, predictor):
    sample, census = households()
    model = gs.fit(f"income ~ x + {terms}", sample, transform="log", weights="w")
    G, seen = covariance(model, census), sample.index.to_numpy()
    mean = model.params.iloc[0] + model.params["x"] * census["x"].to_numpy()
    gain = np.linalg.solve(G[np.ix_(seen, seen)] + np.diag(model.sigma**2 / sample["w"]), G[seen]).T
    spread = (G - gain @ G[seen]) * (predictor == "mmse") + np.diag(model.sigma**2 / census["w"])
    centre = mean + gain @ (np.log(sample["income"].to_numpy()) - mean[seen])
    drawn = np.exp(np.random.default_rng(1).multivariate_normal(centre, spread, 10_000, method="cholesky"))
    drawn[:, seen] = sample["income"]
    reference = np.hstack([function(drawn.reshape(-1, 12, 16)) for function in DEFINITIONS.values()])
    found = gs.small_area(
        model, gs.Census(census, id="id"), area="area", predictor=predictor, indicator=list(DEFINITIONS),
        draws=20_000, **POINTS,
    )  # fmt: skip
    error = reference.std(axis=0) * np.sqrt(2 / 10_000)
    assert (np.abs(values(found) - reference.mean(axis=0)) < 4 * error).all()


def test_the_posterior_draws_have_the_dense_covariance():
    generator = np.random.default_rng(0)
    terms = [
        Effects(generator.integers(n, size=50), n, generator.normal(size=(50, width))) for n, width in ((9, 2), (4, 1))
    ]
    factors, weights = [np.array([[0.8, 0.0], [-0.5, 0.0]]), np.array([[30.0]])], generator.uniform(0.5, 2, 50)
    Z = np.hstack([linalg.khatri_rao(np.eye(term.n_levels)[:, term.codes], term.Z.T).T for term in terms])
    G = linalg.block_diag(*[factors[0] @ factors[0].T] * 9, *[factors[1] ** 2] * 4)
    expected = G - G @ Z.T @ np.linalg.solve(Z @ G @ Z.T + np.diag(0.7 / weights), Z @ G)
    layout = Layout(terms)
    cholesky = layout.factorise(layout.Z @ layout.combine(factors), weights / 0.7, layout.cells)
    root = layout.scale(factors, cholesky.correlated(np.eye(22))).T[
        np.concatenate([at.ravel() for at in layout.positions])
    ]
    assert_allclose(root @ root.T, expected, atol=1e-8)


@pytest.mark.parametrize("transform", ["log", gs.BoxCox()])
def test_a_simulated_headcount_has_the_estimate_and_mse_of_the_closed_form(transform):
    sample, census = households()
    model = gs.fit("income ~ x + (1|area/cluster)", sample, transform=transform)
    options = {"area": "area", "indicator": [gs.Headcount(LINE), share_poor]}
    closed, simulated = values(gs.small_area(model, gs.Census(census), draws=40_000, **options, **POINTS)).reshape(
        2, -1
    )
    assert_allclose(simulated, closed, atol=0.003)
    with pytest.warns(gs.DataWarning, match="41% of the census, but is not linked"):
        result = gs.small_area(model, gs.Census(census), replicates=60, **options)
    closed, simulated = values(result, "mse").reshape(2, -1)
    assert simulated.mean() == pytest.approx(closed.mean(), rel=0.15)


def test_cells_with_counts_equal_their_units_and_an_observed_area_is_exact():
    sample, census = households()
    model = gs.fit("income ~ x + (1|area/cluster)", sample, transform="log")
    options = {"area": "area", "indicator": gs.Gini()}
    units = census.loc[census.index.repeat(3)].sample(frac=1, random_state=0)
    assert_allclose(
        values(gs.small_area(model, gs.Census(census.assign(n=3), counts="n"), **options, **POINTS)),
        values(gs.small_area(model, gs.Census(units), **options, **POINTS)),
    )
    census = census[(census["area"] > 0) | census.index.isin(sample.index)]
    first = gs.small_area(model, gs.Census(census, id="id"), replicates=20, **options).table.iloc[0]
    observed = DEFINITIONS[gs.Gini()](sample.query("area == 0")["income"].to_numpy())
    assert_allclose(first[["estimate", "lower", "upper", "mse"]].tolist(), [observed] * 3 + [0], atol=1e-12)
