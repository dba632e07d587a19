import dataclasses
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import POINTS, quietly, reference, values
from numpy.testing import assert_allclose

import glmmsae as gs
import r_compare
from benchmarks import hard_fits
from r_compare.__main__ import main
from r_compare.session import call
from r_compare.simulated import CASES

pytestmark = pytest.mark.live_r

HERDS = "cbind(incidence, size - incidence) ~ period + (1|herd)"
SLOPES = "Reaction ~ Days + (Days|Subject)"
GLMER = f"m <- glmer({HERDS}, cbpp, binomial, control = glmerControl('bobyqa', tolPwrss = 1e-12));"
LMER = f"m <- lmer({SLOPES}, sleepstudy, control = lmerControl('bobyqa'));"


@pytest.fixture
def fits():
    return {
        GLMER: gs.fit(HERDS, r_compare.r_dataset("cbpp"), "binomial"),
        LMER: gs.fit(SLOPES, r_compare.r_dataset("sleepstudy")),
    }


def test_the_suite_agrees(capsys):
    assert main(["--suite"]) == 0
    assert capsys.readouterr().out.count("| agrees |") >= 65


def test_the_full_likelihood_is_reported_under_quadrature():
    found = r_compare.compare(HERDS, r_compare.r_dataset("cbpp"), family="binomial", nagq=9)
    assert found.agrees and found.table["R"].iloc[0] == pytest.approx(-91.983, abs=1e-3)
    assert list(found.table.columns) == ["quantity", "glmmsae", "R", "difference", "tolerance"]


@pytest.mark.parametrize("field", ["beta", "loglik", "effects", "factors"])
@pytest.mark.parametrize(
    "case",
    ["Gaussian, slope", "Gaussian, log link", "logit", "Poisson, offset", "negative binomial", "Gamma, log link"],
)
def test_a_wrong_fit_fails(data, case, field):
    formula, options = CASES[case]
    model = gs.fit(formula, data, **options)
    value = getattr(model.model.solution, field)
    wrong = tuple(0.98 * part for part in value) if isinstance(value, tuple) else 0.98 * value
    model.model.solution = dataclasses.replace(model.model.solution, **{field: wrong})
    found = r_compare.compare_fit(model)
    assert not found.ok and "Disagrees" in found.diagnosis


@pytest.mark.parametrize("fitted", [GLMER, LMER])
def test_methods_after_the_fit(r, fits, fitted):
    model = fits[fitted]
    for kind in ("response", "pearson", "deviance", "working"):
        assert_allclose(model.residuals(kind), r(fitted + "residuals(m, kind)", kind=kind), atol=1e-3)
    assert_allclose(model.ranef().to_frame()["condsd"], r(fitted + "as.data.frame(ranef(m))$condsd"), rtol=1e-4)
    assert_allclose(
        next(iter(model.coef().values())).to_numpy().ravel("F"), r(fitted + "unlist(coef(m)[[1]])"), atol=1e-3
    )
    assert_allclose(model.varcorr().to_frame()["sdcor"], r(fitted + "as.data.frame(VarCorr(m))$sdcor"), atol=1e-3)
    assert_allclose(
        model.predict(re_form="NA", type="response"),
        r(fitted + "predict(m, re.form = NA, type = 'response')"),
        rtol=1e-5,
    )
    assert_allclose([model.aic, model.bic], r(fitted + "c(AIC(m), BIC(m))"), atol=1e-5)
    assert_allclose(model.drop1()["AIC"], r(fitted + "drop1(m)$AIC"), atol=1e-3)


@pytest.mark.parametrize("fitted", [GLMER, LMER])
def test_profile_intervals(r, fits, fitted):
    assert_allclose(fits[fitted].confint().to_numpy().ravel("F"), r(fitted + "confint(m)"), rtol=2e-3, atol=2e-3)


def test_anova_refits_by_maximum_likelihood(r, fits):
    smaller = fits[LMER].update(". ~ Days + (1|Subject)")
    expected = r(LMER + "a <- anova(m, update(m, . ~ Days + (1|Subject))); c(a$logLik, a$Chisq[2])")
    found = gs.anova(fits[LMER], smaller)
    assert_allclose([*found["logLik"], found["Chisq"].iloc[1]], expected, atol=1e-4)


@pytest.mark.parametrize("formula", ["normal ~ x * f + (x|area)", "normal ~ z + f + (1|area) + (1|rater)"])
def test_satterthwaite_matches_lmertest(r, data, formula):
    model = gs.fit(formula, data)
    expected = r(f"m <- lmerTest::lmer({formula}, d); list(coef(summary(m))[, 'df'], anova(m, type = 1)$DenDF)", d=data)
    assert_allclose(model.satterthwaite()["df"], expected[0], rtol=2e-3)
    assert_allclose(model.anova()["DenDF"], expected[1], rtol=0.02)


def test_hard_fits_are_never_below_lme4():
    assert not [number for number in [*range(15), 248, 723] if hard_fits.verdict(number).startswith("FAILED")]


def test_double_bars_do_not_split_a_factor(data):
    with quietly():
        assert r_compare.compare("normal ~ f + (f||rater)", data).table["difference"].iloc[0] > -1e-4


@pytest.mark.parametrize("fitted", [GLMER, LMER])
def test_r_functions_work_on_an_exported_fit(r, fits, fitted):
    model = fits[fitted]
    exported = r_compare.to_r(model)
    found = r(
        "list(coef(summary(m))[, 2], predict(m), unlist(ranef(m)), predict(m, d), capture.output(summary(m)))",
        m=exported,
        d=model.model.design.frame,
    )
    assert_allclose(found[0], model.bse, rtol=1e-3)
    assert_allclose(found[1], model.predict(), atol=1e-5)
    assert_allclose(found[2], next(iter(model.ranef().values())).to_numpy().ravel("F"), atol=1e-5)
    assert_allclose(found[3], model.predict(), atol=1e-5)
    assert "Fixed effects:" in found[4]


@pytest.mark.parametrize(
    "code",
    [
        f"glmer({HERDS}, cbpp, binomial, contrasts = list(period = 'contr.sum'))",
        "glmer(incidence/size ~ period + (1|herd), cbpp, binomial('probit'), weights = size, nAGQ = 5, "
        "subset = size > 2)",
        "glmer(count ~ poly(x, 2) + log(z) * f + (1|area), d, poisson, offset = log(trials))",
        "glmer(binary > 0 ~ I(x > 0) + factor(cluster) + offset(x / 2) + (1|area), d, binomial)",
        "lmer(log(amount) ~ scale(x) + ordered(cluster) + (x||area) + (1|area:cluster), d, weights = z, REML = FALSE)",
        "{contrasts(d$f) <- contr.helmert(3); lmerTest::lmer(normal ~ f + (f|area), d)}",
        "glmer.nb(spread ~ x + (1|area), d)",
    ],
)
def test_saved_models_are_refitted(r, data, tmp_path, code):
    path = tmp_path / "it's a model.rds"
    beta = r(f"m <- {code}; saveRDS(m, path); fixef(m)", d=data, path=str(path))
    with quietly():
        found = r_compare.compare_rds(path)
    assert found.ok, found
    assert_allclose(found.model.params, beta, atol=0.01)


def test_starting_r_leaves_the_library_path_alone():
    code = (
        "import os, r_compare; a = os.getenv('LD_LIBRARY_PATH'); "
        "assert r_compare.r_available() and os.getenv('LD_LIBRARY_PATH') == a"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_file_without_a_model_is_refused(r, tmp_path):
    r("saveRDS(1:3, path)", path=str(tmp_path / "x.rds"))
    with pytest.raises(gs.InputError, match="no lmer or glmer fit"):
        r_compare.compare_rds(tmp_path / "x.rds")


def test_names_and_labels_reach_r_as_data(data, tmp_path):
    marker = tmp_path / "ran"
    attack = f"x); file.create('{marker}'); (x"
    frame = data.rename(columns={"x": attack}).assign(f=data["f"].replace("c", f"\"); file.create('{marker}') # é"))
    assert r_compare.compare(f"normal ~ `{attack}` + f + (1|area)", frame).agrees
    with pytest.raises(gs.InputError, match="cannot call file.create"):
        call("model_matrix", {"formula": f"~ file.create('{marker}')", "allowed": ["~"], "data": {"x": np.ones(2)}})
    assert not marker.exists()


def test_the_command_line_reports_by_its_status(data, tmp_path, monkeypatch, capsys):
    data.to_csv(tmp_path / "d.csv", index=False)
    arguments = ["binary ~ x + (1|area)", str(tmp_path / "d.csv"), "--family", "binomial"]
    done = subprocess.run([sys.executable, "-m", "r_compare", *arguments], capture_output=True, text=True)
    assert done.returncode == 0 and "Agrees" in done.stdout
    monkeypatch.setattr(gs.MixedResults, "bse", property(lambda self: self.params.abs()))
    assert main(arguments) == 1
    assert main(["binary ~ nothing", arguments[1]]) == 2


@pytest.mark.parametrize("method", ["reml", "ml", "fh", "prasad_rao"])
@pytest.mark.parametrize("transform", [None, gs.Log(shift=10)])
def test_fay_herriot_matches_metafor(method, transform):
    areas = reference("areas")
    areas.loc[3, "y"] = np.nan
    found = r_compare.compare("y ~ x + region", areas, variance="variance", method=method, transform=transform)
    assert found.agrees, found


@pytest.mark.parametrize(
    ("name", "design", "options"),
    [
        ("apistrat", "ids = ~1", {}),
        ("apistrat", "ids = ~1, strata = ~stype", {"strata": "stype"}),
        ("apiclus2", "ids = ~dnum", {"cluster": "dnum"}),
    ],
)
@pytest.mark.parametrize("indicator", ["mean", "total"])
def test_direct_estimates_match_the_survey_package(r, name, design, options, indicator):
    schools = r_compare.r_dataset(name, "survey")[["api00", "cnum", "pw", "stype", "dnum"]]
    found = gs.direct_estimates("api00", schools, "cnum", "pw", indicator=indicator, **options)
    code = (
        f"b <- survey::svyby(~api00, ~cnum, survey::svydesign({design}, weights = ~pw, data = d), "
        f"survey::svy{indicator}); list(b$api00, b$se)"
    )
    estimate, se = r(code, d=schools)
    known = found["direct_se"].notna()
    assert known.sum() >= 5
    assert_allclose(found["direct"], estimate)
    assert_allclose(found["direct_se"][known], se[known])


def test_the_tables_direct_columns_match_the_survey_package(r):
    schools = r_compare.r_dataset("apistrat", "survey")[["api00", "cnum", "pw", "meals"]]
    table = gs.small_area(gs.fit("api00 ~ meals + (1|cnum)", schools), survey_weights="pw", **POINTS).table
    se = r(
        "survey::svyby(~api00, ~cnum, survey::svydesign(~1, weights = ~pw, data = d), survey::svymean)$se", d=schools
    )
    assert_allclose(table["direct_se"], np.where(table["n"] > 1, se, np.nan))


def test_the_bundled_schools_are_those_of_r():
    for ours, name in ((gs.datasets.california_population(), "apipop"), (gs.datasets.california_sample(), "apisrs")):
        theirs = r_compare.r_dataset(name, "survey")[["cds", "cname", "stype", "meals", "api00"]]
        assert ours.iloc[:, :5].to_numpy().tolist() == theirs.to_numpy().tolist()


@pytest.mark.parametrize(
    ("suffix", "save"), [("rds", "saveRDS(d, path)"), ("rda", "other <- 1; save(d, other, file = path)")]
)
def test_r_data_files_give_the_same_estimates(r, data, tmp_path, suffix, save):
    data["flag"] = pd.array(data["x"] > 0, dtype="boolean")
    r(
        "d$area <- as.character(d$area); d$trials <- as.integer(d$trials);" + save,
        d=data,
        path=str(tmp_path / f"d.{suffix}"),
    )
    found, expected = (
        gs.small_area(gs.fit("normal ~ trials + f + flag + (1|area)", frame), **POINTS)
        for frame in (gs.read_table(tmp_path / f"d.{suffix}"), data)
    )
    assert_allclose(values(found), values(expected))
