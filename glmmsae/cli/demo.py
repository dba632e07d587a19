"""`glmmsae demo`: county estimates from real data whose truth is known."""

import numpy as np
import pandas as pd

from glmmsae import datasets
from glmmsae.areas.estimate import small_area
from glmmsae.mixed.fitting import fit
from glmmsae.population.sources import Census
from glmmsae.report.text import frame_table

FORMULA = "api00 >= 700 ~ meals + stype + (1|county)"


def run_demo() -> None:
    sample, population = datasets.california_sample(), datasets.california_population()
    print(
        f"Each California county's share of schools with api00 >= 700, from {len(sample)} of "
        f"{len(population):,} schools.\n"
    )
    model = fit(FORMULA, sample, family="binomial")
    print(model.summary(), end="\n\n")
    table = small_area(model, Census(population)).table.set_index("area")
    table["truth"] = (population["api00"] >= 700).groupby(population["county"]).mean()
    plugin = small_area(model, Census(population), predictor="plugin", mse=None, interval=None).table.set_index("area")
    columns = ["n", "direct", "estimate", "se", "lower", "upper", "truth"]
    print(frame_table(table[columns].rename_axis("county").reset_index(), digits=2).as_text())
    sampled = table["n"] > 0
    errors = pd.DataFrame(
        {"direct": table["direct"], "model, plug-in": plugin["estimate"], "model, MMSE": table["estimate"]}
    ).sub(table["truth"], axis=0)
    print(f"\nRoot mean squared error over the {sampled.sum()} sampled counties:")
    for name, column in errors[sampled].items():
        print(f"  {name:<15} {np.sqrt((column**2).mean()):.3f}")
    covered = table["truth"].between(table["lower"], table["upper"])
    print(f"The 95% intervals hold the truth in {covered.sum()} of {len(table)} counties.")
    print("Data: California Department of Education, as distributed in the R package survey.")
