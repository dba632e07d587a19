# %% [markdown]
# # From a weighted, clustered survey to a poverty map
# A simulated country has 48 districts, each of 30 villages of 40 households. The survey takes 160 villages, favouring
# poor ones, and 10 households in each. As usual, the census does not say which village a household is in.

# %%
import numpy as np
import pandas as pd

import glmmsae as gs

rng = np.random.default_rng(2026)
village = np.repeat(np.arange(48 * 30), 40)
country = pd.DataFrame({"household": np.arange(len(village)), "village": village, "district": village // 30})
country["members"] = 1 + rng.poisson(3, len(country))
country["schooling"] = rng.normal(rng.normal(8, 1.5, 48)[country["district"]], 3).clip(0)
effects = rng.normal(0, 0.15, 48)[country["district"]] + rng.normal(0, 0.2, 48 * 30)[village]
country["income"] = np.exp(rng.normal(7.8 + 0.07 * country["schooling"] - 0.05 * country["members"] + effects, 0.45))

chance = 1 / country.groupby("village")["income"].mean() ** 2
chance *= 160 / chance.sum()
survey = country[(rng.random(len(chance)) < chance).to_numpy()[village]].groupby("village").sample(10, random_state=1)
survey = survey.assign(weight=4 / survey["village"].map(chance))
census = country.drop(columns=["income", "village"])

# %% [markdown]
# The design goes to the fit. The villages get a random intercept, and the weights correct for the selection.

# %%
formula = "income ~ schooling + members + (1|district)"
model = gs.fit(formula, survey, transform="log", design=gs.SurveyDesign(weights="weight", cluster="village"))
print(model.summary())

# %% [markdown]
# Poverty is counted in persons, so each household is weighted by its members. `cluster_size` is a village's households.

# %%
population = gs.Census(census, id="household", weights="members", cluster_size=40)
districts = gs.small_area(model, population, indicator=[gs.Headcount(2500), gs.PovertyGap(2500)])
print(districts.summary())

# %% [markdown]
# Here the truth is known. Without the design, the national rate comes out too high.

# %%
ignoring = gs.fit(formula, survey, transform="log")
ignored = gs.small_area(
    ignoring, gs.Census(census, weights="members"), indicator=gs.Headcount(2500), mse=None, interval=None
)
print("truth:", np.average(country["income"] < 2500, weights=country["members"]))
print("without the design:", ignored.roll_up().table["estimate"].item())
print(districts.roll_up().table)

# %% [markdown]
# A map takes GeoJSON or a GeoDataFrame. `districts.report("map.html", shapes=shapes)` writes the page to publish.

# %%
corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
squares = [{"type": "Polygon", "coordinates": [(corners + divmod(code, 6)).tolist()]} for code in range(48)]
shapes = {"features": [{"properties": {"district": code}, "geometry": square} for code, square in enumerate(squares)]}
districts.plot("map", shapes=shapes)
