"""The small real sites in the shared folder's `third_inputs/`: footprints, boundaries, points and stacks."""

import re
from dataclasses import replace

import geopandas as gpd
import pandas as pd
import pytest
import rasterio

import ebia_dl
from ebia_dl import InputError, load_site

TRUE_HA = 362


@pytest.fixture(scope="module")
def cases(shared):
    if not (shared / "third_inputs/clean").is_dir():
        pytest.skip(f"no third inputs in {shared}")
    return shared / "third_inputs"


@pytest.fixture(scope="module")
def assessed(cases):
    return assess(cases, cases / "clean/points.csv")


def assess(cases, labels, predicted="clean/map.shp"):
    return ebia_dl.assess(cases / predicted, labels, site=cases / "clean")


def hits(cases, reference):
    found = ebia_dl.evaluate(cases / "clean/reference.shp", reference, min_area_ha=2)["strict"]
    return found["tp"], found["fp"], found["fn"]


@pytest.mark.parametrize(
    ("case", "count"),
    [
        ("clean", 8),
        ("google_points_no_header", 8),
        ("footprints_from_earth_engine", 8),
        ("footprints_with_curves", 8),
        ("geofabrik_folder", 8),
        ("footprints_of_two_makers", 8),
        ("geofabrik_geopackage", 12),
        ("geofabrik_geopackage_unpacked", 12),
        ("outlines_cut_at_tiles", 8),
        ("outlines_in_two_strokes", 8),
    ],
)
def test_inspect_counts_the_settlements(cases, case, count):
    found = ebia_dl.inspect(cases / case)
    assert found["problems"] == []
    assert found["settlements"]["all"] == count


@pytest.mark.parametrize("case", ["gadm_zipped_json", "geoboundaries_all", "district_with_a_numbered_twin"])
def test_the_grid_is_that_of_the_named_district(cases, case):
    assert ebia_dl.inspect(cases / case)["grid"]["width"] in (79, 80)


@pytest.mark.parametrize("case", ["outlines_cut_at_tiles", "outlines_in_two_strokes"])
def test_outlines_in_pieces_score_as_whole_ones(cases, case):
    assert hits(cases, cases / case / "villages.shp") == (8, 0, 0)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("tile_index_among_footprints", r"tiles\.geojson are buildings"),
        ("administrative_villages", "cover all the ground.* no outlines of settlements"),
        ("border_among_outlines", "One polygon .* holds 8 others"),
        ("footprints_as_outlines", "key 'buildings'"),
        ("outlines_out_of_place", "out of place: they lie 480 m east and 270 m south"),
        ("cover_resampled", "resampled"),
        ("worldcover_resampled", "resampled"),
        ("numbers_against_descriptions", "describes band 1 as red"),
        ("stacks_of_six_and_seven", "different numbers of bands"),
        ("order_differs_between_dates", "order that differs"),
        ("drawn_part_under_gap", "shows none of the labelled ground"),
    ],
)
def test_train_refuses_and_names_the_cause(cases, tmp_path, case, cause):
    with pytest.raises(InputError, match=cause):
        ebia_dl.train(cases / case, out=tmp_path, trainer={"max_steps": 2})


@pytest.mark.parametrize(
    "case", ["administrative_villages", "border_among_outlines", "footprints_as_outlines"]
)
def test_evaluate_refuses_what_train_refuses_unless_it_is_checked(cases, case):
    reference = load_site(cases / case).reference
    with pytest.raises(InputError, match="checked: true"):
        hits(cases, reference)
    checked, area = replace(reference, checked=True), (5.5, 51.85, 5.65, 52)
    assert ebia_dl.evaluate(cases / "clean/reference.shp", checked, reference_area=area)["strict"]["fp"] >= 7


def test_outlines_out_of_place_are_found_by_the_imagery_alone(shared, tmp_path):
    site = load_site(shared / "sites/beetzsee")
    gpd.read_file(site.reference.path).translate(-300, 150).to_file(moved := tmp_path / "moved.gpkg")
    (problem,) = ebia_dl.inspect(replace(site, reference=moved, land_cover=None))["problems"]
    found = re.search(r"they lie (\d+) m west and (\d+) m north", problem).groups()
    assert list(map(int, found)) == pytest.approx([300, 150], abs=30)  # to a pixel


@pytest.mark.parametrize("seed", range(3))
def test_five_outlines_that_are_in_place_are_not_refused(shared, seed):
    site = load_site(shared / "sites/wageningen")
    outlines = gpd.read_file(site.reference.path).geometry
    five = outlines[outlines.area >= 2e4].sample(5, random_state=seed)
    assert not ebia_dl.inspect(replace(site, reference=five, land_cover=None))["problems"]


@pytest.mark.slow
def test_years_out_of_register_show_no_change(cases, tmp_path, caplog):
    ebia_dl.change(cases / "years_out_of_register", [2014, 2018], "world", tmp_path)
    assert gpd.read_file(tmp_path / "events.gpkg").empty
    assert "moved 210 m west and 120 m south" in caplog.text


def test_predict_refuses_bands_in_alphabetical_order(cases, tmp_path):
    with pytest.raises(InputError, match="green land is brightest in the band that is called swir2"):
        ebia_dl.predict(cases / "bands_in_alphabetical_order", out=tmp_path)


def test_a_mosaic_with_haze_on_one_half_is_not_taken_for_swapped_bands(cases, tmp_path):
    site = load_site(cases / "clean")
    with rasterio.open(site.imagery[0].path) as file:
        values, profile = file.read(), file.profile
    values[0, file.height // 2 :] += 1200
    with rasterio.open(path := tmp_path / site.imagery[0].path.name, "w", **profile) as file:
        file.write(values)
    mosaic = replace(site, imagery=replace(site.imagery[0], path=path))
    assert ebia_dl.prepare(mosaic, tmp_path / "out").exists()


def test_red_and_blue_swapped_are_refused(cases, tmp_path):
    site = load_site(cases / "clean")
    swapped = replace(site.imagery[0], bands=site.imagery[0].bands | {"blue": 3, "red": 1})
    with pytest.raises(InputError, match="as if the two were swapped"):
        ebia_dl.prepare(replace(site, imagery=swapped), tmp_path)
    assert ebia_dl.prepare(replace(site, imagery=replace(swapped, checked=True)), tmp_path).exists()


def test_the_clean_points_are_a_hundred_on_each_side(assessed):
    counts = assessed["points"]
    assert (counts["tp"] + counts["fp"], counts["fn"] + counts["tn"]) == (100, 100)


@pytest.mark.parametrize(
    "case",
    ["points_of_two_people", "points_on_two_sheets", "points_from_collect_earth", "points_described_in_html"],
)
def test_points_count_as_the_clean_ones(cases, assessed, case):
    assert assess(cases, next((cases / case).iterdir())) == assessed


@pytest.mark.parametrize(
    ("case", "cause"), [("only_yes_typed", "no label is 0"), ("points_rounded_by_excel", "are rounded")]
)
def test_points_that_would_give_a_wrong_area_are_refused(cases, case, cause):
    with pytest.raises(InputError, match=cause):
        assess(cases, cases / case / "points.csv")


def test_points_of_another_map_serve_only_with_their_record(cases, tmp_path):
    boxes = ebia_dl.points(cases / "clean/map.shp", tmp_path, site=cases / "clean")
    truth = boxes.centroid.within(gpd.read_file(cases / "clean/reference.shp").to_crs(boxes.crs).union_all())
    pd.read_csv(tmp_path / "points.csv").assign(label=truth.astype(int)).to_csv(
        sheet := tmp_path / "done.csv"
    )
    wider = "points_of_another_map/wider_map.shp"
    own, other = assess(cases, sheet), assess(cases, sheet, wider)
    assert other["area_ha"]["interval"][0] < TRUE_HA < other["area_ha"]["interval"][1]
    assert other["area_ha"]["estimate"] == own["area_ha"]["estimate"]
    assert other["area_weighted"]["ua"] < own["area_weighted"]["ua"]

    (tmp_path / "sample.json").unlink()
    assert assess(cases, sheet) == own
    with pytest.raises(InputError, match="drawn on another map"):
        assess(cases, sheet, wider)


@pytest.mark.slow
def test_every_real_site_and_scene_is_taken_as_it_is(shared):
    files = [*shared.glob("sites/*/site.yaml"), *shared.glob("scenes/*/site.yaml")]
    problems = {file.parent.name: ebia_dl.inspect(file)["problems"] for file in files}
    assert len(problems) > 40
    assert {name: each for name, each in problems.items() if each} == {}
