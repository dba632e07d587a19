# %% [markdown]
# # Covariate means measured with error
# Often there is no census, only each area's covariate means, and these may come from another survey. The less is
# known, the larger the MSE. The data are simulated, so the real errors can stand beside the estimated ones.

# %%
import numpy as np
import pandas as pd
from scipy.special import expit

import glmmsae as gs

generator = np.random.default_rng(1)
m = 600
means, effects = generator.normal(0, 0.4, m), generator.normal(0, 0.5, m)
area = np.repeat(np.arange(m), np.resize([2, 5, 10], m))
x = generator.normal(means[area], 0.6)
survey = pd.DataFrame({"area": area, "x": x, "y": generator.binomial(1, expit(x - 0.8 + effects[area]))})
truth = expit((means - 0.8 + effects)[:, None] + generator.normal(0, 0.6, 5000)).mean(axis=1)

known = pd.DataFrame({"area": range(m), "x": means})
second = known.assign(x=generator.normal(means, 0.6 / np.sqrt(10)), n=10)

# %%
model = gs.fit("y ~ x + (1|area)", survey, family="binomial")
populations = {
    "true means": gs.AreaMeans(known),
    "second survey, random means": gs.EstimatedMeans(second, random=True),
    "second survey, fixed means": gs.EstimatedMeans(second),
    "sample only, random means": gs.EstimatedMeans(None, random=True),
    "the sample's own x": gs.SampleCovariates(),
}
for name, population in populations.items():
    table = gs.small_area(model, population, interval=None).table
    real = ((table["estimate"] - truth) ** 2).mean()
    print(f"{name:<30} estimated MSE {table['mse'].mean():.4f}, real {real:.4f}")
