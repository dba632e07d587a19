# %% [markdown]
# # Moving from lme4
# Formulas paste in unchanged, and coefficients keep R's names. The R call is beside each line.

# %%
import glmmsae as gs

schools = gs.datasets.california_population()

# lmer(api00 ~ scale(meals) + stype + (scale(meals) | county), schools)
slopes = gs.lmer("api00 ~ scale(meals) + stype + (scale(meals) | county)", schools)
print(slopes.summary(ddf="satterthwaite"))  # lmerTest's summary(m)

# %%
intercepts = slopes.update(". ~ scale(meals) + stype + (1 | county)")  # update(m, ...)
print(gs.anova(intercepts, slopes))  # anova(m0, m)
print(intercepts.confint())  # confint(m0)
print(slopes.ranef().to_frame().head())  # as.data.frame(ranef(m))

# %%
# glmer(api00 >= 700 ~ meals + (1 | county), schools, binomial, nAGQ = 9)
logit = gs.glmer("api00 >= 700 ~ meals + (1 | county)", schools, "binomial", nAGQ=9)
new = {"meals": [10, 10], "county": ["Marin", "Elsewhere"]}
print(logit.predict(new, allow_new_levels=True, type="response", se_fit=True))  # predict(m, new, ...)
print(logit.bootstrap(lambda fit: fit.params, replicates=100))  # bootMer(m, fixef, 100)

# %% [markdown]
# Where R is installed, `r_compare` fits the same model there and tabulates the agreement.

# %%
from r_compare import compare_fit, r_available  # noqa: E402

print(compare_fit(logit) if r_available() else "Install R and the extra glmmsae[r] to compare.")
