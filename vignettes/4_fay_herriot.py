# %% [markdown]
# # Fay-Herriot
# An area-level model needs only a direct estimate, its variance and covariates for each area. Here: each county's
# mean score, from a sample of 600 schools.

# %%
import glmmsae as gs

population = gs.datasets.california_population()
sample = population.sample(600, random_state=1)

direct = gs.direct_estimates("api00", sample, area="county")
counties = population.groupby("county", as_index=False).agg(meals=("meals", "mean"), schools=("school", "size"))
counties = counties.merge(direct, how="left")  # a county without a sample keeps its row, with a missing response

# %% [markdown]
# A variance from a few schools is noisy, and from one it is missing. A pooled variance over n is steadier.

# %%
pooled = (direct["variance"] * direct["n"] * (direct["n"] - 1)).sum() / (direct["n"] - 1).sum()
counties["variance"] = pooled / counties["n"]

model = gs.fay_herriot("direct ~ meals", counties, variance="variance", area="county", n="n", method="adjusted")
print(model.summary())
areas = gs.small_area(model)
print(areas.summary())

# %%
for mse in ("taylor", "weighted_jackknife", "corrected_bootstrap", "tilted"):
    print(f"{mse:<20} mean MSE {gs.small_area(model, mse=mse, interval=None).table['mse'].mean():.0f}")

# %% [markdown]
# Benchmarking makes the counties add up to a published mean for the state.

# %%
sizes = counties[["county", "schools"]]
print(areas.benchmark(population["api00"].mean(), sizes=sizes).roll_up(sizes=sizes).table["estimate"])
