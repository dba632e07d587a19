# %% [markdown]
# # Poverty mapping
# A model for log income, fitted on a survey, predicts every household of a census. The data are simulated.

# %%
import numpy as np
import pandas as pd

import glmmsae as gs

generator = np.random.default_rng(1)
district = np.repeat(np.arange(40), 300)
census = pd.DataFrame({"household": range(len(district)), "district": district})
census["schooling"] = generator.poisson(generator.uniform(5, 11, 40)[district])
census["rural"] = generator.random(len(census)) < generator.random(40)[district]
log_income = 8.2 + 0.08 * census["schooling"] - 0.3 * census["rural"] + generator.normal(0, 0.15, 40)[district]
survey = census.assign(income=np.exp(generator.normal(log_income, 0.5))).sample(700, random_state=1)

# %%
model = gs.fit("income ~ schooling + rural + (1|district)", survey, transform="log")
households = gs.Census(census, id="household")  # or the path of a Parquet or CSV file

poverty = gs.small_area(model, households, indicator=["mean", gs.Headcount(4000), gs.PovertyGap(4000)])
print(poverty.table.groupby("indicator").head(3))
print(poverty.diagnostics())
poverty.plot("cv", indicator="headcount")

# %%
regions = {code: "north" if code < 20 else "south" for code in range(40)}
print(poverty.roll_up(regions).table[["area", "indicator", "estimate", "se", "lower", "upper"]])

# %% [markdown]
# Quantiles, the Gini coefficient and functions of your own are simulated, which takes longer.

# %%
inequality = gs.small_area(model, households, indicator=[gs.Quantile(0.5), gs.Gini()], replicates=100)
print(inequality.table.groupby("indicator").head(3))
