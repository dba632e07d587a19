import io
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from conftest import REFERENCE
from helpers import SAE, world
from numpy.testing import assert_allclose

import glmmsae as gs
from glmmsae.cli import main

ROOT = Path(__file__).parents[2]
LOGIT = ["binary ~ x + f + (1|area)", "sample.csv", "--family", "binomial"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = [frame.assign(area=frame["area"].map("{:03}".format).replace("004", "NA")) for frame in world()]
    frames[0].to_csv("sample.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    frames[1].to_csv("census.csv", index=False)
    return frames


def test_the_demo_gives_the_errors_that_r_gives(capsys):
    assert main(["demo"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "38 sampled counties: direct 0.319 model, plug-in 0.102" in printed and "of 57 counties" in printed


def test_every_public_name_loads_and_is_documented():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert [name for name in gs.__all__ if getattr(gs, name) is None or name not in manual] == []


def test_fit_prints_the_summary(files, capsys):
    assert main(["fit", *LOGIT]) == 0
    assert capsys.readouterr().out.strip() == gs.fit(LOGIT[0], files[0], "binomial").summary().as_text()


def test_estimate_writes_the_librarys_table(files, capsys):
    assert (
        main(
            [
                "estimate",
                *LOGIT,
                "--census",
                "census.csv",
                "--id",
                "id",
                "--mse",
                "bootstrap",
                "--interval",
                "percentile",
                "--seed",
                "5",
            ]
        )
        == 0
    )
    found = pd.read_csv(
        io.StringIO(capsys.readouterr().out), dtype={"area": str}, keep_default_na=False, na_values=[""]
    )
    expected = gs.small_area(
        gs.fit(LOGIT[0], files[0], "binomial"),
        gs.Census(files[1], id="id"),
        mse="bootstrap",
        interval="percentile",
        seed=5,
    )
    pd.testing.assert_frame_equal(found, expected.table, check_dtype=False)
    assert {"000", "NA"} <= set(found["area"])


def test_poverty_indicators_go_to_files(capsys):
    arguments = [
        "income ~ x + (1|area)",
        "sample.csv",
        "--transform",
        "log",
        "--census",
        "census.csv",
        "--replicates",
        "20",
    ]
    assert (
        main(
            [
                "estimate",
                *arguments,
                "--indicator",
                "headcount:2000",
                "--indicator",
                "gini",
                "--out",
                "o.xlsx",
                "--report",
                "r.html",
            ]
        )
        == 0
    )
    assert not capsys.readouterr().out
    assert pd.read_excel("o.xlsx", engine="openpyxl")["indicator"].value_counts().to_dict() == {
        "headcount": 30,
        "gini": 30,
    }
    assert "glmmsae estimate &#x27;income ~ x" in Path("r.html").read_text()


def test_fay_herriot(capsys):
    assert (
        main(["estimate", "y ~ x + region", str(REFERENCE / "areas.csv"), "--variance", "variance", "--area", "area"])
        == 0
    )
    assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out))["mse"], SAE["fay_herriot"]["reml"]["mse"], atol=1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["binary ~ xx + (1|area)", "sample.csv"], "Did you mean 'x'"),
        (["binary ~ (", "sample.csv"], "formula"),
        ([LOGIT[0], "absent.csv"], "does not exist"),
        ([LOGIT[0]], "required"),
        ([*LOGIT, "--mse", "best"], "Choose from"),
        ([*LOGIT, "--seed", "x"], "--seed"),
        ([*LOGIT, "--census", "absent.csv"], "does not exist"),
        ([*LOGIT, "--id", "id"], "needs --census"),
        ([*LOGIT, "--variance", "x"], "does not apply"),
        ([*LOGIT, "--indicator", "headcount"], "needs a number"),
        ([*LOGIT, "--out", "o.doc"], "extensions"),
        ([*LOGIT, "--out", "nowhere/o.csv"], "cannot be written"),
        ([*LOGIT, "--out", "sample.csv"], "would replace"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(capsys, arguments, message):
    assert main(["estimate", "--out", "o.csv", *arguments]) == 2
    captured = capsys.readouterr()
    errors = [line for line in captured.err.splitlines() if "warning" not in line]
    assert not captured.out and len(errors) == 1 and message in errors[0]
    assert sorted(os.listdir()) == ["census.csv", "sample.csv"]


def test_without_rpy2_r_compare_says_how_to_get_r():
    code = "import sys; sys.modules['rpy2'] = None; from r_compare.__main__ import main; sys.exit(main(sys.argv[1:]))"
    done = subprocess.run([sys.executable, "-c", code, *LOGIT], capture_output=True, text=True)
    assert done.returncode == 2 and "Install R with lme4" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.filterwarnings("ignore::glmmsae.UncertaintyWarning")
def test_the_readmes_example_runs(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {}
    exec((ROOT / "README.md").read_text().split("```python\n")[1].split("```")[0], names)
    assert len(names["areas"].table) == 57


def printed(capsys, *arguments):
    assert main(list(arguments)) == 0, capsys.readouterr().err
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


@pytest.fixture
def survey():
    sample, census = (
        frame.eval("psu = id // 5\nw = 1.0 + id % 3\nstratum = area % 2") for frame in world(sizes=(0, 5, 10, 25) * 8)
    )
    sample.to_csv("survey.csv", index=False)
    census.drop(columns="psu").to_csv("households.csv", index=False)
    census.groupby("area", as_index=False)[["x"]].mean().to_csv("areas.csv", index=False)
    return sample, census.drop(columns="psu")


DESIGN = ["--design-weights", "w", "--strata", "stratum", "--cluster", "psu"]


@pytest.mark.filterwarnings("ignore::glmmsae.GlmmsaeWarning")
def test_a_design_and_a_poverty_map_from_the_command_line(survey, capsys):
    options = [
        "--census",
        "households.csv",
        "--census-weights",
        "w",
        "--cluster-size",
        "5",
        "--id",
        "id",
        "--replicates",
        "40",
    ]
    table = printed(
        capsys,
        "estimate",
        "income ~ x + (1|area)",
        "survey.csv",
        "--transform",
        "log",
        "--indicator",
        "fgt:2200:2",
        "--areas",
        "3",
        "--areas",
        "4",
        *DESIGN,
        *options,
    )
    model = gs.fit("income ~ x + (1|area)", survey[0], transform="log", design=gs.SurveyDesign("w", "stratum", "psu"))
    expected = gs.small_area(
        model,
        gs.Census(survey[1], id="id", weights="w", cluster_size=5),
        indicator=gs.FGT(2200, 2),
        areas=[3, 4],
        replicates=40,
    )
    assert_allclose(table.iloc[:, 2:], expected.table.iloc[:, 2:], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::glmmsae.GlmmsaeWarning")
def test_an_area_level_model_straight_from_the_survey(survey, capsys):
    table = printed(
        capsys,
        "estimate",
        "income < 2200 ~ x",
        "survey.csv",
        "--area",
        "area",
        "--area-data",
        "areas.csv",
        "--family",
        "binomial",
        "--validate",
        "v.csv",
        *DESIGN,
    )
    direct = printed(capsys, "direct", "income < 2200", "survey.csv", "--area", "area", "--smooth", *DESIGN)
    assert_allclose(
        direct["effective_n"],
        gs.direct_estimates(
            survey[0]["income"] < 2200, survey[0], "area", design=gs.SurveyDesign("w", "stratum", "psu"), smooth=True
        )["effective_n"],
    )
    model = gs.fay_herriot(
        "direct ~ x",
        pd.read_csv("areas.csv").merge(direct, how="left"),
        area="area",
        effective_n="effective_n",
        family="binomial",
    )
    assert_allclose(table[["estimate", "mse"]], gs.small_area(model).table[["estimate", "mse"]], rtol=1e-5)
    assert table["n"].sum() == len(survey[0]) and len(pd.read_csv("v.csv")) == 24


def test_space_time_and_selection_from_the_command_line(capsys):
    panel, pairs = (str(REFERENCE / f"{name}.csv") for name in ("panel", "neighbours"))
    common = [panel, "--area", "area", "--variance", "v", "--time", "year", "--neighbours", pairs]
    table = printed(
        capsys,
        "estimate",
        "y ~ 1",
        *common,
        "--step",
        "--scope",
        "x + v",
        "--change",
        "2020",
        "2023",
        "--replicates",
        "40",
    )
    estimates = (
        gs.fay_herriot("y ~ x", pd.read_csv(panel), area="area", variance="v", time="year", neighbours=pairs)
        .predict()
        .to_numpy()
    )
    assert_allclose(table["estimate"], estimates[3::4] - estimates[::4], atol=1e-6)
    assert (
        main(
            [
                "fit",
                "y ~ x_seen",
                str(REFERENCE / "spatial.csv"),
                "--variance",
                "v",
                "--covariate-variance",
                "x_seen=x_variance",
                "--checks",
            ]
        )
        == 0
    )
    assert "Area variance: 1.6397" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--report", "r.html", "--shapes", "absent.geojson"], "of --shapes does not exist"),
        (["--report", "r.pdf"], "should end in .html"),
        (["--indicator", "hedcount:5"], "headcount:LINE"),
        (["--level", "95"], "--level must"),
        (["--census-sheet", "a"], "needs --census"),
    ],
)
def test_arguments_are_checked_before_any_file_is_read(arguments, message, capsys):
    Path("empty.csv").touch()
    assert main(["estimate", "y ~ x + (1|area)", "empty.csv", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_demo_fits_a_screen_and_writes_its_report(capsys):
    assert main(["demo", "--report", "demo.html"]) == 0
    captured = capsys.readouterr()
    assert len(captured.out.splitlines()) <= 24 and "warning" not in captured.err
    assert "Share with api00 &gt;= 700" in Path("demo.html").read_text(encoding="utf-8")
