import json
import os
import re
import shutil
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from builders import GRID, SMALL_MODELS, SMALL_TRAINER, boxes
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

import ebia_dl
from ebia_dl.change_detection.strata import STRATA
from ebia_dl.outputs.report.page import ORANGE, Page, write_report
from ebia_dl.outputs.report.webmap import vector_layer

NAME = "<img src=x onerror=alert(1)> & $sons$"


@pytest.fixture(scope="module")
def compared(site, tmp_path_factory):
    out = tmp_path_factory.mktemp("compared")
    models = {name: SMALL_MODELS[name] for name in ("unet", "rf", "threshold")}
    trainer = {**SMALL_TRAINER, "max_steps": 40}
    products = {"truth": site.reference.path}
    ebia_dl.compare(
        replace(site, name=NAME), out, models=models, trainer=trainer, products=products, town=[116.47, 33.33]
    )
    return out


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")) or not (driver := shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = (
        "headless",
        "disable-gpu",
        "disable-quic",
        "disable-background-networking",
        "disable-sync",
        "disable-component-update",
        "no-first-run",
        "disable-dev-shm-usage",
        "window-size=1200,1400",
        "host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1 , EXCLUDE localhost",
    )
    for flag in (*flags, *["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running


def polygons_shown(browser):
    return browser.execute_script(
        "return Object.values(map._layers).filter(l => l instanceof L.Polygon).length"
    )


def click_on_ground(browser, east, north):
    """The text of the popup that opens."""
    browser.execute_script(
        f"map.setView([{north}, {east}], -1, {{animate: false}}); map.getContainer().scrollIntoView()"
    )
    webdriver.ActionChains(browser).move_to_element(browser.find_element(By.ID, "map")).click().perform()
    return WebDriverWait(browser, 20).until(
        lambda b: b.find_element(By.CLASS_NAME, "leaflet-popup-content").text
    )


def test_compare_scores_what_it_wrote(site, compared):
    metrics = json.loads((compared / "metrics.json").read_text())
    assert metrics["simulated"]
    assert metrics["models"]["truth"]["strict"]["f1_50"] == 1
    for name, entry in metrics["models"].items():
        again = ebia_dl.evaluate(compared / name / "settlements.gpkg", site.reference, min_area_ha=1)
        assert all(again[rule]["a_f1"] == entry[rule]["a_f1"] for rule in ("strict", "paper"))
        outcomes = gpd.read_file(compared / name / "matches.gpkg")["outcome"]
        assert [(outcomes == kind).sum() for kind in ("hit", "false alarm", "miss")] == [
            entry["strict"][key] for key in ("tp", "fp", "fn")
        ]


def test_figures_and_tables_are_saved_and_marked_as_simulated(compared):
    figures = {
        "outcomes",
        "f1_by_iou",
        "pa_by_size",
        "pa_by_distance",
        "training_unet",
        "importances_rf",
        "ellipses_threshold",
        "worst_rf",
    }
    assert figures <= {path.stem for path in compared.glob("figures/*.png")}
    assert all(
        set(pd.read_csv(compared / f"tables/{name}.csv")["data"]) == {"simulated"}
        for name in ("scores", "table3", "land_cover_rf")
    )


def test_the_page_answers_first_toggles_a_layer_and_tells_of_a_settlement(compared, browser):
    browser.get((compared / "report.html").as_uri())
    assert NAME in browser.find_element(By.TAG_NAME, "h1").text
    assert browser.find_element(By.CLASS_NAME, "answer").text.startswith("truth scores best")

    matches, before = gpd.read_file(compared / "rf/matches.gpkg"), polygons_shown(browser)
    browser.find_element(
        By.XPATH, "//div[@class='leaflet-control-layers-overlays']//label[normalize-space()='rf']"
    ).click()
    assert polygons_shown(browser) == before + len(matches)

    hit = matches[matches["outcome"] == "hit"].iloc[0]
    point = hit.geometry.representative_point()
    text = click_on_ground(browser, point.x - 450_015, point.y - (3_690_015 - 150 * 30))
    assert all(
        part in text
        for part in (f"area_ha: {round(hit.area_ha, 2):g}", f"iou: {round(hit.iou, 2):g}", "confidence")
    )
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_the_legend_is_that_of_the_layers_that_are_on(site, trained, browser, tmp_path):
    def legend_after(layer):
        browser.find_element(By.XPATH, f"//div[@id='map']//label[normalize-space()='{layer}']").click()
        return [each.text for each in browser.find_elements(By.CSS_SELECTOR, "#legend span")]

    ebia_dl.predict(site, trained("rf"), tmp_path)
    browser.get((tmp_path / "report.html").as_uri())
    assert legend_after("false colour") == ["settlements"]
    assert legend_after("land cover")[:2] == ["water", "trees"]
    assert len(legend_after("settlements")) == 8
    assert legend_after("true colour") == []
    assert browser.get_log("browser") == []


def test_the_page_of_change_steps_through_the_years_and_swipes(changed, browser):
    def shown(side):
        script = f"return {side}.shown && [{side}.shown.getLayers().length - 1, {side}.pane.style.clip]"
        return browser.execute_script(script)

    counts = pd.read_csv(changed / "trend.csv")["year"].map(
        lambda year: len(gpd.read_file(changed / f"{year}/settlements.gpkg"))
    )
    browser.get((changed / "report.html").as_uri())
    assert (shown("right")[0], shown("left")[0]) == (counts[2], counts[0])
    browser.find_element(By.ID, "year").send_keys(Keys.LEFT)
    assert (browser.find_element(By.ID, "year-shown").text, shown("right")[0]) == ("2010", counts[1])
    browser.find_element(By.ID, "other-year").send_keys("2020")
    count, clip = shown("left")
    browser.find_element(By.ID, "swipe").send_keys(Keys.END)
    assert (count, shown("left")[1] != clip) == (counts[2], True)
    assert browser.get_log("browser") == []


def test_points_are_labelled_by_keys_and_clicks_and_assessed(changed, browser, tmp_path):
    def press(keys):
        webdriver.ActionChains(browser).send_keys(keys).perform()

    ebia_dl.change_points(changed, tmp_path, count=3)
    strata = [point["stratum"] for point in json.loads((tmp_path / "sample.json").read_text())["points"]]
    assert not re.search("gained|stable_", (tmp_path / "chips.html").read_text())
    keys = {"gained": "ny", "lost": "10", "stable_settlement": "YY", "stable_other": "nn"}
    browser.get((tmp_path / "chips.html").as_uri())
    assert [each.get_property("naturalWidth") for each in browser.find_elements(By.TAG_NAME, "img")] == [
        41
    ] * 4
    press("u" + Keys.LEFT + "".join(keys[each] for each in strata[:6]))
    browser.refresh()
    assert browser.find_element(By.ID, "point").text == "Point 7 of 12"
    for stratum in strata[6:-1]:
        for column, is_settled in zip(("before", "after"), STRATA[stratum], strict=True):
            browser.find_element(By.CSS_SELECTOR, f"[data-column={column}] [value='{is_settled:d}']").click()
    press("yu")
    browser.execute_cdp_cmd(
        "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)}
    )
    browser.find_element(By.ID, "download").click()
    WebDriverWait(browser, 20).until(lambda _: (tmp_path / "labels.csv").exists())
    assert browser.get_log("browser") == []

    shutil.copytree(changed, out := tmp_path / "change")
    result = ebia_dl.assess_change(changed, tmp_path / "labels.csv", out)
    assert np.trace(result["counts"]) == np.sum(result["counts"]) == 11
    assert result["net_change"]["estimate_ha"] == pytest.approx(result["net_change"]["mapped_ha"])
    assert (out / "report.html").read_bytes() == (changed / "report.html").read_bytes()
    assert "settled in 2020" in (out / "assessment.html").read_text()


def test_the_map_works_with_10_000_settlements_and_keeps_names_as_text(browser, tmp_path):
    grid = replace(GRID, west=0, north=100_000, height=3334, width=3334)
    squares = boxes(*((1000 * x, 1000 * y, 1000 * x + 400, 1000 * y + 400) for x, y in np.ndindex(100, 100)))
    frame = gpd.GeoDataFrame({"name": [f"</script>{NAME} {n}" for n in range(10_000)]}, geometry=squares)
    layer = vector_layer(NAME, frame, [ORANGE] * 10_000, grid, True)
    data = {"width": 100_000, "height": 100_000, "images": [], "layers": [layer], "legend": {}}
    write_report(tmp_path, Page("Many", "", {}, True, data))
    browser.get((tmp_path / "report.html").as_uri())
    assert polygons_shown(browser) == 10_000
    assert click_on_ground(browser, 50_200, 50_200) == f"{NAME}\nname: </script>{NAME} 5050"
    assert browser.get_log("browser") == []
