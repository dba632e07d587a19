"""The report, as text and in a browser."""

import base64
import io
import os
import re
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import quietly, reference, world
from numpy.testing import assert_allclose

import glmmsae as gs
from glmmsae.report.drawing import short_labels

HOSTILE = "<img src=x onerror=\"document.title='run'\">"


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    import geopandas
    import shapely

    names = {code: f"District {code}" for code in range(29)} | {29: HOSTILE}
    sample, census = (frame.assign(area=frame["area"].map(names)) for frame in world())
    shapes = geopandas.GeoDataFrame(
        {"area": names.values()}, geometry=[shapely.box(i, j, i + 1, j + 1) for i, j in np.ndindex(6, 5)]
    )
    path = tmp_path_factory.mktemp("report") / "report.html"
    with quietly():
        model = gs.fit("income ~ x + (1|area)", sample.assign(x=sample["x"].mask(sample.index == 9)), transform="log")
        result = gs.small_area(
            model, gs.Census(census, id="id"), indicator=[gs.Headcount(2200), "gini"], replicates=100
        )
    result.report(path, shapes=shapes.dissolve("area"))
    return result, path


def test_the_page_opens_with_words_and_findings_and_keeps_the_warnings(published):
    result, path = published
    page = path.read_text(encoding="utf-8")
    text, whole = re.sub("<[^>]*>", " ", page[page.index("<body>") :]), result.table.query("indicator == 'headcount'")
    order = [
        "share with income below 2,200",
        f"All areas together  {whole['estimate'].mean():.3f}",
        "Highest",
        "Dropped 1 of",
        "Annex",
        "gs.small_area",
    ]
    assert [text.index(part) for part in order] == sorted(text.index(part) for part in order)
    assert f"{(whole['cv'] <= 0.2).sum()} of 30 estimates are reliable" in text
    assert page.count('alt="map plot') == 4 and not re.search(r'(src|href)="(?!data:|#)', page)
    download = pd.read_csv(io.BytesIO(base64.b64decode(re.search('text/csv;base64,([^"]*)', page)[1])))
    assert_allclose(download["estimate"], result.table["estimate"])


def test_a_workbook_has_the_method_and_the_warnings(published, tmp_path):
    published[0].save(tmp_path / "areas.xlsx")
    notes = list(openpyxl.load_workbook(tmp_path / "areas.xlsx")["method"].values)
    assert ("headcount", "Share with income below 2,200") in notes and any(
        kind == "Warning" and "Dropped 1" in text for kind, text in notes
    )
    assert_allclose(gs.read_table(tmp_path / "areas.xlsx")["estimate"], published[0].table["estimate"])


def test_an_area_level_report_invents_no_sample_size(tmp_path):
    model = gs.fay_herriot("y ~ x", reference("panel"), variance="v", area="area", time="year")
    gs.small_area(model, replicates=50).report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Sample size" not in page and "36 areas in 4 periods" in page


@pytest.mark.parametrize("pattern", ["{} " + "long " * 9, "long " * 9 + "{}", "long " * 9 + "{} " + "long " * 9])
def test_long_labels_stay_distinct(pattern):
    short = short_labels(pattern.format(code) for code in range(30))
    assert len(set(short)) == 30 and max(map(len, short)) < 30


@pytest.fixture(scope="module")
def browser():
    if not (driver := shutil.which("chromedriver")):
        (pytest.fail if os.environ.get("GLMMSAE_REQUIRE_BROWSER") else pytest.skip)("chromedriver is not installed")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    # Chromium cannot start its sandbox as root. The page is a local file, so no name needs to resolve.
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-dev-shm-usage",
        "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE localhost",
    ]
    for flag in flags + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running


def test_the_table_sorts_and_filters_in_a_browser(published, browser):
    table = published[0].table.query("indicator == 'headcount'")
    browser.get(published[1].as_uri())

    def shown():
        return browser.execute_script(
            "return [...document.querySelector('.areas tbody').rows].filter(r => !r.hidden).map(r => "
            "r.cells[0].textContent)"
        )

    assert shown()[1:] == [f"District {code}" for code in range(29)] and browser.title == "Small area estimates"
    heading = browser.find_element("xpath", "//button[.='Estimate']")
    heading.click()
    assert shown() == table.sort_values("estimate")["area"].tolist()
    heading.click()
    assert shown() == table.sort_values("estimate")["area"].tolist()[::-1]
    browser.find_element("xpath", "//option[.='unreliable']").click()
    assert set(shown()) == set(table["area"][table["cv"] > 0.3]) != set()
    browser.find_element("xpath", "//option[.='all']").click()
    browser.find_element("css selector", "input").send_keys("district 1")
    assert len(shown()) == 11


@pytest.mark.parametrize("width", [360, 1400])
def test_the_page_fits_the_screen(published, browser, width):
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.get(published[1].as_uri())
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
