import datetime as dt
import json
import shutil
from collections import Counter
from dataclasses import replace
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import torch
from builders import GRID, SMALL_MODELS, outlines, read, scene, site_of, stack, textured
from scipy import ndimage

import ebia_dl
from ebia_dl import InputError
from ebia_dl.change_detection.detail import local_contrast
from ebia_dl.change_detection.registration import estimate_shift
from ebia_dl.imagery import site_imagery
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.outputs import maps as outputs
from ebia_dl.routes.unet.inference import pairs as pair_inference
from ebia_dl.simulate.files import write_raster
from ebia_dl.tiling.raster import in_memory


def test_villages_known_to_appear_and_vanish_are_found_and_few_others(site_file, changed):
    changes, villages = (
        gpd.read_file(p) for p in (changed / "changes.gpkg", site_file.with_name("villages.gpkg"))
    )
    for status, known in {
        "emergent": villages[villages["appears"] > 0],
        "disappeared": villages[villages["vanishes"] < 2020],
    }.items():
        reported = changes[changes["status"] == status]
        assert known.intersects(reported.union_all()).mean() >= 0.5
        assert reported.intersects(known.union_all()).mean() >= 0.85
    assert list(pd.read_csv(changed / "trend.csv")["year"]) == [2000, 2010, 2020]
    for suffix in ("png", "pdf"):
        assert {path.stem for path in changed.glob(f"figures/*.{suffix}")} == {"trend", "change", "examples"}


def test_what_did_not_change_is_the_same_polygon_whatever_the_sensor(changed):
    changes, events = gpd.read_file(changed / "changes.gpkg"), gpd.read_file(changed / "events.gpkg")
    quiet = changes[~changes.intersects(events.union_all().buffer(150))]
    assert len(quiet) > len(changes) / 2
    for year in (2000, 2010, 2020):
        assert set(outlines(quiet)) <= set(outlines(gpd.read_file(changed / f"{year}/settlements.gpkg")))


def test_counts_agree_between_the_files_and_the_report_says_what_it_counts(changed):
    for row in pd.read_csv(changed / "trend.csv").itertuples():
        mapped = gpd.read_file(changed / f"{row.year}/settlements.gpkg")
        trust = json.loads((changed / f"{row.year}/trust.json").read_text())
        assert len(mapped) == trust["settlements"] == row.polygons
        assert (mapped["area_ha"] >= row.min_area_ha).sum() == row.count_all
    opening = (changed / "report.html").read_text().partition("<section>")[0]
    assert "settlements of 1 ha and more" in opening
    assert "No year is doubtful" in opening


@pytest.mark.parametrize(("name", "column"), [("strata", "stratum"), ("history", "year")])
def test_a_style_tells_apart_each_stratum_and_each_year(changed, name, column):
    renderer = ElementTree.parse(changed / f"{name}.qml").find("renderer-v2")
    values = set(gpd.read_file(changed / f"{name}.gpkg")[renderer.get("attr")].astype(str))
    colours = {each.get("value") for each in renderer.iterfind(".//Option[@name='color']")}
    assert renderer.get("attr") == column
    assert {each.get("value") for each in renderer.iter("category")} == values
    assert len(colours) == len(values) > 2


def test_scenes_are_selected_once_and_each_map_is_written_once(site, tmp_path, monkeypatch):
    calls = []
    for module, name in ((site_imagery, "select_scenes"), (outputs, "write_geopackage")):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=function, **k: calls.append(f.__name__) or f(*a, **k))
    ebia_dl.change(site, [2000, 2005], "world", tmp_path)
    assert Counter(calls) == {"select_scenes": 2, "write_geopackage": 2}


def test_the_pair_network_depends_on_neither_the_order_of_the_years_nor_the_tiles(site, runtime, monkeypatch):
    monkeypatch.setattr(pair_inference, "fast_dtype", lambda _: torch.float32)
    before, after = (SiteFeatures(fetch_imagery(replace(site, year=year), runtime)) for year in (2000, 2020))
    lost, gained = (each.read(each.grid.window) for each in pair_inference.compare_years(before, after))
    monkeypatch.setattr(pair_inference, "TILE", 80)
    backwards = [each.read(each.grid.window) for each in pair_inference.compare_years(after, before)]
    assert gained.max() > 0.9
    np.testing.assert_allclose(backwards, [gained, lost], atol=2e-3)


def test_imagery_that_the_pair_network_cannot_take_is_followed_by_its_maps(site, tmp_path, caplog):
    coarse = replace(site, resolution=45)
    model = ebia_dl.train(coarse, out=tmp_path / "model", model=SMALL_MODELS["rf"])
    assert len(ebia_dl.change(coarse, [2000, 2020], model, tmp_path / "out"))
    assert "Change is told from the separate maps" in caplog.text


def test_a_year_of_poor_imagery_is_flagged_and_clears_no_village(site, tmp_path, caplog):
    for product in (
        *site.imagery[0].path.glob("*_12203?_2010*"),
        *site.imagery[0].path.glob("*_12203?_2005*"),
    ):
        shutil.copytree(product, tmp_path / "in" / product.name)
    for band in tmp_path.glob("in/*_12203?_2010*/*SR_B?.TIF"):
        with rasterio.open(band, "r+") as file:
            file.write(ndimage.gaussian_filter(file.read(1), 3), 1)
    changes = ebia_dl.change(replace(site, imagery=tmp_path / "in"), [2005, 2010], "world", tmp_path / "out")
    assert list(pd.read_csv(tmp_path / "out/trend.csv")["poor_imagery"]) == [False, True]
    assert "The imagery of 2010 is poorer" in caplog.text
    assert "Doubtful years: 2010." in (tmp_path / "out/report.html").read_text()
    assert not (changes["status"] == "disappeared").any()


def test_detail_ignores_a_gain_and_is_brought_into_register(site, runtime):
    brighter = replace(site, imagery=replace(site.imagery[0], scale=2 * 0.0000275, offset=2 * -0.2))
    usual, other = (
        local_contrast(
            SiteFeatures(
                fetch_imagery(replace(each, year=2010, composite={"harmonise": False}), runtime)
            ).make_composite(),
            runtime,
        )
        for each in (site, brighter)
    )
    assert np.nanmedian(abs(usual.read(usual.grid.window) - other.read(usual.grid.window))) <= 1

    pattern = 1e4 * ndimage.gaussian_filter(textured()[:3] - textured(seed=1)[:3], 1, axes=(1, 2))
    moved = in_memory(ndimage.shift(pattern, (0, 4.2, -7)), GRID)
    assert estimate_shift(moved, in_memory(pattern, GRID)).tolist() == [-4, 7]
    assert estimate_shift(moved, in_memory(pattern[:, ::-1], GRID)).tolist() == [0, 0]  # nothing alike


def test_imagery_without_green_has_detail_too(tmp_path, runtime):
    write_raster(tmp_path / "scene.tif", textured()[2:4].astype(np.float32), GRID)
    imagery = {"path": tmp_path / "scene.tif", "date": "2020-06-01", "bands": {"red": 1, "nir": 2}}
    detail = local_contrast(
        SiteFeatures(fetch_imagery(site_of(imagery), runtime)).make_composite(), runtime
    ).read(GRID.window)
    assert detail.std((1, 2)).all()


def test_a_sample_labelled_by_the_truth_gives_back_the_true_areas(site, site_file, trained, tmp_path):
    """With a model of the site, so that the width of the interval does not depend on the shipped weights."""
    ebia_dl.change(site, [2000, 2020], trained("unet"), changed := tmp_path / "change")
    drawn = ebia_dl.change_points(changed, tmp_path, count=100)
    assert (tmp_path / "chips.html").read_text().count("data:image/webp") == 4 * len(drawn) == 1600
    assert '"simulated">Simulated data' in (tmp_path / "chips.html").read_text()
    assert read(changed / "2000/image.tif").shape == (3, 150, 150)
    villages = gpd.read_file(site_file.with_name("villages.gpkg"))
    before, after = (
        villages[(villages["appears"] <= year) & (year < villages["vanishes"])].union_all()
        for year in (2000, 2020)
    )
    sheet = pd.read_csv(tmp_path / "points.csv").assign(
        before=drawn.within(before), after=drawn.within(after)
    )
    sheet.to_csv(tmp_path / "done.csv", sep=";", decimal=",", index=False)
    result = ebia_dl.assess_change(changed, tmp_path / "done.csv", tmp_path)
    assert result == json.loads((tmp_path / "metrics.json").read_text())
    assert np.sum(result["counts"], 1).tolist() == [100] * 4
    low, high = result["classes"]["stable_settlement"]["interval_ha"]
    assert low < (before & after).area / 1e4 < high < 2 * low
    for name, truth in (
        ("before", before.area),
        ("after", after.area),
        ("net_change", after.area - before.area),
    ):
        assert result[name]["interval_ha"][0] < truth / 1e4 < result[name]["interval_ha"][1]
    assert (
        f"The net change is {result['net_change']['estimate_ha']:,.0f} ha"
        in (tmp_path / "report.html").read_text()
    )
    truths = [
        ~sheet["before"] & sheet["after"],
        sheet["before"] & ~sheet["after"],
        sheet["before"] & sheet["after"],
    ]
    assert np.sum(result["counts"], 0)[:3].tolist() == [each.sum() for each in truths]

    sheet.astype({"after": object}).assign(after=[None, *sheet["after"][1:]]).to_csv(tmp_path / "half.csv")
    with pytest.raises(InputError, match="row 2: fill both"):
        ebia_dl.assess_change(changed, tmp_path / "half.csv")
    with pytest.raises(InputError, match=r"no strata\.gpkg"):
        ebia_dl.change_points(tmp_path, tmp_path / "again")


def test_a_year_without_scenes_is_named_and_nothing_is_written(site, tmp_path):
    with pytest.raises(InputError, match="1975: No scene"):
        ebia_dl.change(site, [1975, 2020], "world", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_one_scene_is_not_compared_with_itself(tmp_path):
    product = scene(tmp_path / "scenes", textured(), date=dt.date(2020, 3, 1))
    with pytest.raises(InputError, match="2019: No scene"):
        ebia_dl.change(site_of(product), [2019, 2020], "world", tmp_path / "out")


def test_a_composite_of_several_years_is_not_compared_with_itself(tmp_path):
    bands = [f"SR_B{number}" for number in range(2, 8)]
    path = stack(tmp_path / "median_2019_2020.tif", textured().astype(np.float32), bands)
    with pytest.raises(InputError, match=r"median_2019_2020.tif would count for both 2019 and 2020"):
        ebia_dl.change(site_of(path), [2019, 2020], "world", tmp_path / "out")


def test_a_scene_counts_for_the_nearest_year_alone_and_the_report_gives_the_dates(tmp_path):
    for seed, day in enumerate(["2018-09-01", "2019-11-01", "2020-02-01", "2021-04-01"]):
        scene(tmp_path / "scenes", textured(seed=seed), date=dt.date.fromisoformat(day))
    site = site_of(tmp_path / "scenes")
    ebia_dl.change(site, [2019, 2020], "world", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text()
    assert "Imagery of 2019: 2 dates, from 2018-09-01 to 2019-11-01." in page
    assert "Imagery of 2020: 2 dates, from 2020-02-01 to 2021-04-01." in page
    ebia_dl.predict(replace(site, year=2018), out=tmp_path / "map")
    assert "Imagery of 2018: 2018-09-01." in (tmp_path / "map/report.html").read_text()
