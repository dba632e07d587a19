"""The tables in the summaries of fitted models."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from glmmsae.report.text import Table, aligned_numbers
from glmmsae.runtime.arrays import correlations

_STARS = ((0.001, "***"), (0.01, "** "), (0.05, "*  "), (0.1, ".  "), (np.inf, "   "))


_LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


def variance_table(components: Mapping[str, pd.DataFrame], residual_variance: float | None) -> Table:
    labels, variances, tails = [], [], []
    for name, frame in components.items():
        correlation = correlations(frame.to_numpy())
        for row, effect in enumerate(frame.columns):
            labels.append((" " + name * (row == 0), effect))
            variances.append(frame.iat[row, row])
            tails.append([f"{value:.2f}" for value in correlation[row, :row]])
    if residual_variance is not None:
        labels.append((" Residual", ""))
        variances.append(residual_variance)
        tails.append([])
    width = max(map(len, tails), default=0)
    numbers = zip(aligned_numbers(variances), aligned_numbers(np.sqrt(variances)), strict=True)
    rows = [
        [*label, *pair, *tail, *[""] * (width - len(tail))]
        for label, pair, tail in zip(labels, numbers, tails, strict=True)
    ]
    return Table([" Groups", "Name", "Variance", "Std.Dev.", *(["Corr"] + [""] * width)[:width]], rows, labels=2)


def coefficient_table(frame: pd.DataFrame) -> list[str | Table]:
    header, columns = ["", *frame.columns], [list(frame.index)]
    for name, column in frame.items():
        if name.startswith("Pr("):
            columns.append(["< 2e-16" if p < 2e-16 else f"{p:.3g}" for p in column])
            columns.append([next((stars for limit, stars in _STARS if p < limit), "") for p in column])
            header.append("")
        else:
            columns.append(
                aligned_numbers(column) if name in ("Estimate", "Std. Error") else [f"{value:.3f}" for value in column]
            )
    table = Table(header, list(zip(*columns, strict=True)))
    return [table, "---", _LEGEND] if header[-1] == "" else [table]
