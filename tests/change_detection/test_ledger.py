"""First year + gained − lost = last year, in every file and table."""

import datetime as dt
import tempfile
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from builders import GRID, boxes, ebia, scene, site_of, write_polygons
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import ebia_dl
from ebia_dl import InputError
from ebia_dl.change_detection.series import Rules, follow_maps
from ebia_dl.change_detection.strata import strata_of
from ebia_dl.evaluation.tallies import OUTSIDE, tally_by_zone
from ebia_dl.geo.polygons import clip, dissolve
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.routes.postprocessing.vectoriser import Settlements
from ebia_dl.simulate.sensors import CLEAR, CLOUD
from ebia_dl.tiling.runtime import Runtime

SEEDS = st.integers(0, 2**32 - 1)


def discs(random, count, largest):
    return shapely.buffer(
        shapely.points(random.uniform(0, 3000, (count, 2))), random.uniform(20, largest, count)
    )


def assert_balanced(table, *by):
    """That each row's area is that of the year before, with its gain and without its loss."""
    steps = table.groupby(list(by))["area_ha"].diff() if by else table["area_ha"].diff()
    np.testing.assert_allclose(steps.fillna(0), table["gained_ha"] - table["lost_ha"], atol=0.01)


def assert_one_ledger(trend, strata, events, changes, **tables):
    first, *_, last = trend["area_ha"]
    hectares = strata.set_index("stratum").area / 1e4
    is_gain = events["kind"].isin(["emergent", "grown", "merged"])
    assert_balanced(trend)
    for found, expected in [
        (hectares["stable_settlement"] + hectares["lost"], first),
        (hectares["stable_settlement"] + hectares["gained"], last),
        (hectares.sum(), trend["shared_ground_ha"][0]),
        (events.area[is_gain].sum() / 1e4, trend["gained_ha"].sum()),
        (events["area_ha"][~is_gain].sum(), trend["lost_ha"].sum()),
        (changes["start_ha"].sum(), first),
        (changes["end_ha"].sum(), last),
    ]:
        assert found == pytest.approx(expected, abs=0.01)
    for column, table in tables.items():
        assert_balanced(table, column)
        amounts = ["count", "area_ha", "gained_ha", "lost_ha"]
        np.testing.assert_allclose(table.groupby("year")[amounts].sum(), trend[amounts], atol=0.01)


@settings(max_examples=25)
@given(SEEDS, st.integers(2, 4), st.booleans())
def test_any_maps_under_any_clouds_give_one_ledger(seed, years, steady):
    random, whole = np.random.default_rng(seed), shapely.box(0, 0, 3000, 3000)
    pool = discs(random, 25, random.choice([150, 500]))
    outlines = {2000 + n: dissolve(pool[random.random(25) < 0.7]) for n in range(years)}
    maps = {year: Settlements(each, np.ones(len(each))) for year, each in outlines.items()}
    seen = [whole - shapely.union_all(discs(random, 4, 700)) for _ in maps]
    series = follow_maps(maps, seen, GRID.crs, Rules(0.25, steady, 1))
    ledger = series.ledger
    zones = gpd.GeoSeries(boxes((0, 0, 1000, 3000), (1000, 0, 3000, 2000)), ["west", "east"], crs=GRID.crs)
    by_zone = tally_by_zone(ledger.entries, ledger.years, zones, ledger.ground)
    assert_one_ledger(
        series.trend, strata_of(ledger), ledger.events, series.changes, zone=by_zone, size=ledger.by_size()
    )


def assert_files_agree(folder, **tables):
    files = [gpd.read_file(folder / f"{name}.gpkg") for name in ("strata", "events", "changes")]
    sizes = pd.read_csv(folder / "tables/sizes.csv")
    assert_one_ledger(pd.read_csv(folder / "trend.csv"), *files, size=sizes, **tables)


def test_the_files_of_a_run_agree(changed):
    assert_files_agree(changed)
    built_over = pd.read_csv(changed / "tables/built_over.csv").filter(like="_ha")
    assert built_over.sum().sum() == pytest.approx(
        pd.read_csv(changed / "trend.csv")["gained_ha"].sum(), abs=0.01
    )
    assert built_over.sum().idxmax() == "crops_ha"


@pytest.mark.slow
@settings(max_examples=5)
@given(SEEDS, st.integers(-10, 10), st.integers(-10, 10), st.sampled_from([1, 4, 15]), st.booleans())
def test_an_image_does_not_differ_from_itself_under_a_mask_or_a_shift(
    site, cache, seed, down, across, cloud_size, is_masked_first
):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        composite = SiteFeatures(fetch_imagery(site, Runtime(cache, folder / "scratch"))).make_composite()
        grid = composite.grid
        values = np.nan_to_num(composite.read(grid.window, [f"{role}_p50" for role in ROLES]))
        noise = ndimage.gaussian_filter(
            np.random.default_rng(seed).normal(size=grid.window.shape), cloud_size
        )
        masks = [CLEAR, np.where(noise < np.quantile(noise, 0.45), CLOUD, CLEAR)][
            :: -1 if is_masked_first else 1
        ]
        moved = grid.crop(grid.window._replace(row=down, col=across))
        for year, mask, placed in zip((2015, 2020), masks, (moved, grid), strict=True):
            scene(folder / "in", values, mask, placed, dt.date(year, 6, 1))
        ebia_dl.change(site_of(folder / "in"), [2015, 2020], "world", folder / "out")
        trend = pd.read_csv(folder / "out/trend.csv")
        assert gpd.read_file(folder / "out/events.gpkg").empty
        assert trend["area_ha"][0] == trend["area_ha"][1] > 0
        assert trend["count"][0] == trend["count"][1]


def test_a_clip_to_an_area_with_many_holes_and_islands_is_the_plain_one():
    random = np.random.default_rng(0)
    area = shapely.box(0, 0, 3000, 3000) - shapely.union_all(discs(random, 300, 60))
    area = area - shapely.box(500, 500, 2000, 2000) | area & shapely.box(700, 700, 1800, 1800)
    beyond = shapely.box(*(np.arange(20) * 50 + [[9000], [9000], [9020], [9020]]))
    polygons = np.concatenate([discs(random, 60, 200), beyond, [shapely.Polygon()]])
    differences = shapely.symmetric_difference(clip(polygons, area), shapely.intersection(polygons, area))
    assert shapely.area(differences).max() < 1e-3


def placed(*corners):
    return shapely.transform(boxes(*corners), lambda xy: xy + np.array([GRID.west, GRID.north]))


@pytest.fixture
def given_maps(tmp_path):
    """Two villages of 4 ha merge over 2 ha. Further east, one of 9 ha goes, and one of 1 ha comes."""
    write_polygons(tmp_path / "a.gpkg", placed((0, 0, 200, 200), (300, 0, 500, 200), (2000, 0, 2300, 300)))
    later = gpd.GeoSeries(placed((0, 0, 500, 200), (3000, 0, 3100, 100)), crs=GRID.crs)
    later.to_file(tmp_path / "b c.gpkg")
    borders = placed((-500, -500, 400, 900), (400, -500, 2500, 900))
    names = {"country": "X", "code": [7, 8], "district": ["=Łódź", "007"]}
    gpd.GeoDataFrame(names, geometry=borders, crs=GRID.crs).to_crs(4326).to_file(tmp_path / "districts.gpkg")
    return {1990: tmp_path / "a.gpkg", 2020: tmp_path / "b c.gpkg"}


def test_given_maps_are_summed_by_district(given_maps, tmp_path):
    keys = "maps={1990: a.gpkg, 2020: b c.gpkg} zones=districts.gpkg out=out"
    assert ebia("change", *keys.split(), cwd=tmp_path).returncode == 0
    zones = pd.read_csv(tmp_path / "out/zones.csv")
    assert list(zones["zone"].unique()) == ["'=Łódź", "007", OUTSIDE]
    expected = [[2, 6, 0, 0], [1, 8, 2, 0], [1, 11, 0, 0], [0, 2, 0, 9], [0, 0, 0, 0], [1, 1, 1, 0]]
    found = zones[["count", "area_ha", "gained_ha", "lost_ha"]].to_numpy()
    np.testing.assert_allclose(found[:, 1:], np.array(expected)[:, 1:], atol=0.01)
    assert found[1::2, 0].tolist() == [1, 0, 1]
    assert_files_agree(tmp_path / "out", zone=zones)
    by_status = gpd.read_file(tmp_path / "out/changes.gpkg").groupby("status")["area_ha"].sum()
    assert dict(by_status) == pytest.approx({"merged": 10, "disappeared": 9, "emergent": 1})
    assert (
        "3 villages of 17 ha in 1990 became 2 of 11 ha in 2020" in (tmp_path / "out/report.html").read_text()
    )
    assert len(ebia_dl.change_points(tmp_path / "out", tmp_path / "points", count=2)) == 8


def test_zones_that_overlap_or_have_no_clear_names_are_refused(given_maps, tmp_path):
    borders = placed((0, 0, 900, 900), (0, 0, 400, 400))
    frame = gpd.GeoDataFrame({"town": ["a", "b"], "mayor": ["c", "d"]}, geometry=borders, crs=GRID.crs)
    frame.to_file(path := tmp_path / "odd.gpkg")
    for zones, cause in ((path, "may be in town, mayor"), ({"path": path, "column": "Town"}, "overlap b")):
        with pytest.raises(InputError, match=cause):
            ebia_dl.change(maps=given_maps, zones=zones, out=tmp_path / "out")


def test_a_zone_with_no_polygon_is_not_dropped_in_silence(given_maps, tmp_path):
    borders = [*placed((0, 0, 900, 900)), None]
    gpd.GeoDataFrame({"name": ["a", "b"]}, geometry=borders, crs=GRID.crs).to_file(tmp_path / "odd.gpkg")
    with pytest.raises(InputError, match="no polygon can be read for b"):
        ebia_dl.change(maps=given_maps, zones=tmp_path / "odd.gpkg", out=tmp_path / "out")


def test_ground_that_one_of_our_own_maps_lacks_is_no_change(site, trained, tmp_path):
    whole = ebia_dl.predict(site, trained("built_buffer"), tmp_path / "whole", report=False)
    west, south, east, north = whole.total_bounds
    half = write_polygons(
        tmp_path / "half.gpkg", [shapely.box(west, south, (west + east) / 2, north)], whole.crs
    )
    ebia_dl.predict(
        replace(site, area=half), trained("built_buffer"), tmp_path / "half", report=False, zones=half
    )
    maps = {1990: tmp_path / "half/settlements.gpkg", 2020: tmp_path / "whole/settlements.gpkg"}
    ebia_dl.change(maps=maps, out=tmp_path / "out")
    before, after = pd.read_csv(tmp_path / "out/trend.csv")["area_ha"]
    assert after == pytest.approx(before, rel=0.05)
    assert pd.read_csv(tmp_path / "half/zones.csv")["area_ha"].sum() == pytest.approx(before, rel=0.02)
    assert "Simulated data" in (tmp_path / "out/report.html").read_text()
