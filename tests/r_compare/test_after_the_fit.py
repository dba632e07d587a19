"""Live checks against lmerTest, car, emmeans and performance, on unbalanced data; and of r_compare itself."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from numpy.testing import assert_allclose
from scipy import special

import glmmsae as gs
import r_compare
from r_compare.simulated import AWKWARD, awkward_data

pytestmark = pytest.mark.live_r
RIGHT = "f * h + x * f + z + (1|g)"
LINEAR = f"m <- lmerTest::lmer(y ~ {RIGHT}, d, control = lmerControl('bobyqa'));"
LOGIT = f"""m <- glmer(b ~ {RIGHT}, d, binomial, control = glmerControl('bobyqa', tolPwrss = 1e-12),
    contrasts = list(f = 'contr.sum', h = 'contr.sum'));"""


@pytest.fixture(scope="module")
def d():
    generator, n = np.random.default_rng(3), 420
    g = generator.choice(18, n, p=generator.dirichlet(np.full(18, 3)))
    frame = pd.DataFrame(
        {"g": g, "f": generator.choice(list("abc"), n, p=[0.5, 0.3, 0.2]), "h": np.where(g % 3, "u", "v")}
    )
    frame = frame.assign(x=generator.normal(1, 1, n) + (frame["f"] == "b"), z=generator.binomial(1, 0.3, n))
    eta = 0.4 * frame["x"] - 0.6 * (frame["f"] == "c") + generator.normal(0, 0.8, 18)[g] - 0.5
    return frame.assign(y=generator.normal(eta), b=generator.binomial(1, special.expit(eta)))


@pytest.mark.parametrize("kind", [2, 3])
def test_terms_are_tested_as_by_lmertest_and_car(d, r, kind):
    expected = r(LINEAR + f"as.list(anova(m, type = {kind}))", d=d)
    for contrasts in (None, {"f": "helmert"}):
        table = gs.fit(f"y ~ {RIGHT}", d, contrasts=contrasts).anova(type=kind)
        assert_allclose(table["F value"], expected["F value"], rtol=1e-4)
        assert_allclose(table["DenDF"], expected["DenDF"], rtol=2e-3 if contrasts is None else 0.02)
    table, expected = (
        gs.fit(f"b ~ {RIGHT}", d, "binomial").anova(type=kind),
        r(LOGIT + f"tail(car::Anova(m, type = {kind})$Chisq, 6)", d=d),
    )
    assert_allclose(table["Chisq"], expected, rtol=3e-3, atol=1e-4)
    assert "Type " + "I" * kind in str(table)


@pytest.mark.parametrize(
    "family, by, scale",
    [("gaussian", None, "link"), ("gaussian", "h", "link"), ("binomial", "h", "response"), ("binomial", None, "link")],
)
def test_marginal_means_and_pairs_are_those_of_emmeans(d, r, family, by, scale):
    means = gs.fit(f"{'y' if family == 'gaussian' else 'b'} ~ {RIGHT}", d, family).marginal_means("f", by, scale)
    expected = r(
        (LINEAR if family == "gaussian" else LOGIT)
        + f"""e <- emmeans::emmeans(m, ~ f {"| h" * bool(by)}, type = '{scale}', lmer.df = 'satterthwaite', data = d)
        numbers <- function(table) unname(Filter(is.numeric, as.list(table)))
        list(numbers(summary(e)), numbers(confint(pairs(e))),
            lapply(c('tukey', 'holm', 'sidak', 'scheffe'), function(a) summary(pairs(e), adjust = a)$p.value))""",
        d=d,
    )
    columns = ["estimate", "se", "df", "lower", "upper"]
    assert_allclose([means.table[columns].T, means.pairs()[columns].T], expected[:2], rtol=3e-3, atol=3e-4)
    assert_allclose(
        [means.pairs(name)["p_value"] for name in ("tukey", "holm", "sidak", "scheffe")],
        expected[2],
        rtol=0.02,
        atol=1e-6,
    )


def test_r_squared_icc_and_vif_are_those_of_performance_and_car(d, r):
    for code, model in (
        (LINEAR, gs.fit(f"y ~ {RIGHT}", d)),
        (LOGIT, gs.fit(f"b ~ {RIGHT}", d, "binomial", contrasts={"f": "sum", "h": "sum"})),
    ):
        expected = r(
            "d <<- d;"
            + code
            + "s <- performance::r2_nakagawa(m); "
            + "c(s$R2_marginal, s$R2_conditional, performance::icc(m)$ICC_adjusted, car::vif(m)[, 1])",
            d=d,
        )
        assert_allclose([*model.r_squared(), *model.icc(), *model.vif()], expected, rtol=2e-3)


def test_f_test_has_lmertests_degrees_of_freedom(d, r):
    found = gs.fit(f"y ~ {RIGHT}", d).f_test(np.eye(10)[2:4])
    expected = r(LINEAR + "as.list(lmerTest::contest(m, diag(10)[3:4, ]))", d=d)
    assert_allclose(
        [found.fvalue, found.df_denom, found.pvalue],
        [expected[key][0] for key in ("F value", "DenDF", "Pr(>F)")],
        rtol=2e-3,
    )


def test_predictions_for_a_missing_group_and_part_of_a_term(r):
    model = gs.lmer("Reaction ~ Days + (Days|Subject)", sleep := r_compare.r_dataset("sleepstudy"))
    found = [
        *model.predict({"Days": [1, 2], "Subject": [None, "308"]}, allow_new_levels=True),
        *model.predict(sleep[5:7], re_form="~(1|Subject)"),
    ]
    expected = r("""m <- lmer(Reaction ~ Days + (Days|Subject), sleepstudy)
        c(predict(m, data.frame(Days = 1:2, Subject = c(NA, "308")), allow.new.levels = TRUE),
            predict(m, sleepstudy[6:7, ], re.form = ~(1|Subject)))""")
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models_raise_no_false_alarm(name):
    with quietly():
        found = r_compare.compare(AWKWARD[name][0], awkward_data(), **AWKWARD[name][1])
    assert found.ok, found


def test_a_model_in_r_can_be_updated_profiled_and_bootstrapped(r):
    model = gs.lmer("Reaction ~ Days + (Days|Subject)", r_compare.r_dataset("sleepstudy"))
    code = """use <- function(m) c(confint(m, "Days", quiet = TRUE),
            as.data.frame(VarCorr(update(m, . ~ . - Days)))$sdcor[2], bootMer(m, sigma, 2, seed = 1)$t)
        list(use(q), use(lmer(Reaction ~ Days + (Days|Subject), sleepstudy)))"""
    assert_allclose(*r(code, q=r_compare.to_r(model)), rtol=1e-3)
    herds = gs.glmer("cbind(incidence, size - incidence) ~ period + (1|herd)", r_compare.r_dataset("cbpp"), "binomial")
    code = """use <- function(m) c(getME(update(m, . ~ . - period), "theta"), bootMer(m, fixef, 2, seed = 1)$t)
        list(use(q), use(glmer(cbind(incidence, size - incidence) ~ period + (1|herd), cbpp, binomial)))"""
    assert_allclose(*r(code, q=r_compare.to_r(herds)), rtol=0.02)


@pytest.mark.parametrize(
    "call",
    [
        "lmer(y ~ flag + (1|g), d)",
        "lmer(y ~ f + flag + (f|g), d)",
        "lmer(y ~ poly(x, 2) * factor(z) + (1|g:f), d, weights = z + 1, offset = x)",
        "lmer(d$y ~ d$x + (1|d$g))",
        "lmer(y ~ mine(x) + (mine(x)||g), d, subset = f != 'a')",
        "glmer(cbind(b, 1 - b) ~ C(f, helmert) + (1|g), d, binomial)",
    ],
)
def test_a_saved_model_is_refitted_whatever_its_formula(d, r, tmp_path, call):
    code = f"""d$flag <- d$x > 1; mine <- function(x) x^3; old <- options(contrasts = c("contr.sum", "contr.poly"))
        m <- tryCatch({call}, finally = options(old)); saveRDS(m, path); fixef(m)"""
    expected = r(code, d=d, path=str(tmp_path / "m.rds"))
    with quietly():
        found = r_compare.compare_rds(tmp_path / "m.rds")
    assert found.ok, found
    assert_allclose(found.model.params, expected, atol=2e-3)


@pytest.mark.parametrize(
    "code",
    [
        "m <- glmer(Reaction ~ Days + (1|Subject), sleepstudy, Gamma('log'))",
        "m <- lmer(Reaction ~ Days + (Days|Subject), sleepstudy); m@beta[2] <- 11",
    ],
)
def test_saved_numbers_that_differ_are_never_ok(r, tmp_path, code):
    r(code + "; saveRDS(m, path); 0", path=str(tmp_path / "m.rds"))
    found = r_compare.compare_rds(tmp_path / "m.rds")
    assert not found.ok and found.failures["quantity"].str.startswith("saved").all()
