# %% [markdown]
# # First estimates
# Which share of each California county's schools scores 700 or more? The sample has 200 schools, and misses 19 of the
# 57 counties. The covariates are known for every school.

# %%
import glmmsae as gs

sample = gs.datasets.california_sample()
population = gs.datasets.california_population()

model = gs.fit("api00 >= 700 ~ meals + stype + (1|county)", sample, family="binomial")
print(model.summary())

# %% [markdown]
# `id=` finds the sampled schools in the census, so they keep their observed values and only the others are predicted.

# %%
areas = gs.small_area(model, gs.Census(population, id="school"), survey_weights="weight")
print(areas.summary())
areas.plot()

# %% [markdown]
# Here the truth is known, so the errors can be measured.

# %%
table = areas.table.set_index("area").query("n > 0")
truth = (population["api00"] >= 700).groupby(population["county"]).mean()
print((table[["direct", "estimate"]].sub(truth, axis=0) ** 2).mean() ** 0.5)

# %% [markdown]
# Other levels and the state's total come from the replicates already drawn.

# %%
print(areas.interval(0.8).head())
print(areas.roll_up().table)
print(areas.diagnostics())
