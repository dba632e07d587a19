"""`glmmsae demo`: county estimates from real data whose truth is known."""

import numpy as np
import pandas as pd

from glmmsae import datasets
from glmmsae.areas.estimate import small_area
from glmmsae.mixed.fitting import fit
from glmmsae.population.sources import Census
from glmmsae.report.text import frame_table

FORMULA = "api00 >= 700 ~ meals + stype + (1|county)"
_SHOWN = 7


def run_demo(report: str | None = None) -> None:
    sample, population = datasets.california_sample(), datasets.california_population()
    model = fit(FORMULA, sample, family="binomial")
    results = small_area(model, Census(population))
    if report is not None:
        results.report(report, title="California's schools, by county", call="glmmsae demo --report FILE")
    table = results.table.set_index("area")
    table["truth"] = (population["api00"] >= 700).groupby(population["county"]).mean()
    plugin = small_area(model, Census(population), predictor="plugin", mse=None, interval=None).table.set_index("area")
    print(
        f"Each California county's share of schools with api00 >= 700, from {len(sample)} of {len(population):,} "
        "schools."
    )
    print(f"Model: {FORMULA}, binomial\n")
    shown = table[["n", "direct", "estimate", "se", "lower", "upper", "truth"]].head(_SHOWN)
    print(frame_table(shown.rename_axis("county").reset_index(), digits=2).as_text())
    print(f"... and {len(table) - _SHOWN} more counties.")
    sampled = table["n"] > 0
    estimates = {"direct": table["direct"], "model, plug-in": plugin["estimate"], "model, MMSE": table["estimate"]}
    print(f"\nRoot mean squared error over the {sampled.sum()} sampled counties:")
    for name, column in pd.DataFrame(estimates).sub(table["truth"], axis=0)[sampled].items():
        print(f"  {name:<15} {np.sqrt((column**2).mean()):.3f}")
    covered = table["truth"].between(table["lower"], table["upper"])
    print(f"The 95% intervals hold the truth in {covered.sum()} of {len(table)} counties.")
    print("Data: California Department of Education, as distributed in the R package survey.")
    print(
        "\nFor the full report: glmmsae demo --report FILE.html" if report is None else f"\nThe report is in {report}."
    )
