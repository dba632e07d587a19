"""Workloads for the spatial model, for stepwise choice and for reading files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, spatial, special
from scipy.sparse.linalg import spsolve

import glmmsae as gs


def _map(areas: int) -> tuple[pd.DataFrame, Any]:
    """Random points, with their Delaunay neighbours less the long links along the edge."""
    generator = np.random.default_rng(8)
    points = generator.random((areas, 2))
    triangles = spatial.Delaunay(points).simplices
    first, second = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    near = np.linalg.norm(points[first] - points[second], axis=1) < 4 / np.sqrt(areas)
    W = sparse.csr_array((np.ones(near.sum()), (first[near], second[near])), shape=(areas, areas))
    W = (W + W.T > 0) * 1.0
    W = sparse.diags_array(1 / W.sum(axis=1)) @ W
    effects = spsolve((sparse.eye_array(areas) - 0.6 * W).tocsc(), generator.normal(size=areas))
    x, v = generator.normal(size=areas), generator.uniform(0.3, 2, areas)
    return pd.DataFrame({"y": generator.normal(x + effects, np.sqrt(v)), "x": x, "v": v}), W


def _dense(data: pd.DataFrame, W: np.ndarray) -> np.ndarray:
    """REML by Fisher scoring, and the second-order MSE, straight from the textbook formulas."""
    X, y, D = np.column_stack([np.ones(len(data)), data["x"]]), data["y"].to_numpy(), np.diag(data["v"])
    theta, square, step = np.array([np.median(data["v"]), 0.5]), W.T @ W, np.ones(2)
    while np.abs(step).max() > 1e-5:
        t, rho = theta
        inverse, turn = np.linalg.inv(np.eye(len(y)) - rho * (W + W.T) + rho**2 * square), 2 * rho * square - W - W.T
        pulled = inverse @ turn
        slopes, precision = [inverse, -t * pulled @ inverse], np.linalg.inv(t * inverse + D)
        covariance = np.linalg.inv(X.T @ precision @ X)
        P = precision - precision @ X @ covariance @ (X.T @ precision)
        products = [P @ slope for slope in slopes]
        information = np.array([[np.vdot(a, b.T) / 2 for a in products] for b in products])
        step = np.linalg.solve(information, [(y @ own @ (P @ y) - np.trace(own)) / 2 for own in products])
        theta = theta + step
    rest, spread = D @ precision, np.linalg.inv(information)
    changes = [rest @ slope for slope in slopes]
    curve = 2 * spread[0, 1] * slopes[1] / t + spread[1, 1] * 2 * (-pulled @ slopes[1] - t * inverse @ square @ inverse)
    g1, g2 = data["v"] * (1 - rest.diagonal()), ((rest @ X) @ covariance * (rest @ X)).sum(axis=1)
    g3 = sum(spread[a, b] * (changes[a] @ precision * changes[b]).sum(axis=1) for a in (0, 1) for b in (0, 1))
    return np.append(y - D @ P @ y, g1 + g2 + 2 * g3 - (rest @ curve * rest).sum(axis=1) / 2)


def spatial_runner(tool: str, areas: int = 3000, interval: str | None = None) -> Any:
    data, W = _map(areas)

    def ours() -> np.ndarray:
        table = gs.small_area(gs.fay_herriot("y ~ x", data, variance="v", neighbours=W), interval=interval).table
        return np.append(table["estimate"], table["mse"])

    return (ours if tool == "glmmsae" else lambda: _dense(data, W.toarray())), list


def step_runner(family: str) -> Any:
    """100 candidates, of which 10 matter, and 20,000 rows in 200 areas."""
    generator = np.random.default_rng(9)
    data = pd.DataFrame(generator.normal(size=(20_000, 100)) + generator.normal(0, 0.5, (20_000, 1))).add_prefix("x")
    eta = data.iloc[:, :10] @ np.linspace(-0.3, 0.3, 10) + generator.normal(0, 0.5, 200)[data.index % 200]
    formula, y = f"y ~ {' + '.join(data)} + (1|area)", generator.binomial(1, special.expit(eta))
    data = data.assign(area=data.index % 200, y=y if family == "binomial" else generator.normal(eta))
    return lambda: gs.fit(formula, data, family).step(), lambda found: found.params


def write_csv_census(path: Path, rows: int) -> Path:
    from benchmarks import mapping

    mapping.census(rows, 300).round(4).assign(tenure="rented", id=np.arange(rows)).to_csv(path, index=False)
    return path


def streaming_runner(path: str, rows: int) -> Any:
    from benchmarks import mapping

    model = gs.fit(f"income ~ {' + '.join(mapping.COLUMNS)} + (1|area)", mapping.survey(10_000, 300, rows))
    return lambda: gs.small_area(model, gs.Census(path), interval=None).table, lambda table: table["estimate"] / 1e4
