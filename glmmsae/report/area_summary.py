"""The summary of a set of small area estimates."""

from typing import TYPE_CHECKING

import numpy as np

from glmmsae.arrays import ratio
from glmmsae.report.text import Summary, Table, frame_table

if TYPE_CHECKING:
    from glmmsae.areas.result import SmallAreaResults

_MOST_ROWS = 20


def method_lines(results: "SmallAreaResults") -> list[str]:
    settings, rows = results.settings, results._rows
    lines = [f"Model: {results.model.formula}"] if hasattr(results.model, "formula") else []
    lines += [f"Population: {settings.population}"] * (settings.population != "None")
    lines.append(f"Areas: {len(rows.areas):,}, of which {np.count_nonzero(rows.n):,} are sampled")
    interval = "none" if results.interval_method is None else f"{100 * settings.level:g}% {results.interval_method}"
    lines.append(f"Predictor: {settings.predictor}; MSE: {results.mse_method or 'none'}; interval: {interval}")
    if results.replicates:
        lines.append(
            f"Replicates: {results.replicates:,} (seed {settings.seed}); "
            f"{results.failed} failed, {results.boundary} on the boundary"
        )
    if (error := results.monte_carlo_se) is not None:
        lines.append(
            "Monte Carlo error of the MSE: "
            f"{np.median(ratio(error.to_numpy(), results._table['mse'].to_numpy())):.1%} (median)"
        )
    if (best := results.best_second_level) is not None:
        lines.append(f"Most efficient second-level size: {best:.1f}")
    return lines + [f"Then {step}." for step in settings.steps]


def area_summary(results: "SmallAreaResults") -> Summary:
    table = results.table
    parts: list[str | Table] = ["Small area estimates", *method_lines(results)]
    for _, own in table.dropna(axis=1, how="all").groupby("indicator", sort=False):
        parts += ["", frame_table(own.head(_MOST_ROWS).astype({"area": str}), labels=2)]
        parts += [f"... and {len(own) - _MOST_ROWS:,} more rows in .table"] * (len(own) > _MOST_ROWS)
    return Summary(parts)
