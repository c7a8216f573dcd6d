"""A region from a catalogue and OpenStreetMap, against the services of `services.py`."""

import datetime as dt
import json
import re
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
import yaml
from builders import FIXED, SMALL_MODELS, ebia, outlines, read, write_polygons
from stand_ins import Elements

import ebia_dl
from ebia_dl import InputError
from ebia_dl.labels import osm
from ebia_dl.routes.bundle import WORLD, load_bundle
from ebia_dl.simulate.files import write_raster
from ebia_dl.simulate.renderer import Overpass, Renderer
from ebia_dl.simulate.site import demo_surface
from ebia_dl.simulate.spectra import Palette
from ebia_dl.workflows.open_data.label_choice import learning_year
from ebia_dl.workflows.open_data.site import SourceKeys, choose_site

QUICK = SMALL_MODELS["built_buffer"]
BRIEF = {"max_steps": 2, "batch_size": 2, "tensorboard": False}
COUNTRY = [116.0, 33.0, 117.5, 34.0]


@pytest.fixture
def villages(site_file):
    return gpd.read_file(site_file.parent / "reference.gpkg").to_crs(4326).geometry


def serve_outlines(services, outlined, named=()):
    elements = Elements()
    for village in outlined:
        elements.way(village.exterior.coords[:], landuse="residential")
    for point in named:
        elements.node(point.x, point.y, place="village")
    services.write("overpass", {"version": 0.6, "elements": elements})


@pytest.fixture
def items(services, site_file, villages, monkeypatch):
    """Serves the simulated site."""
    monkeypatch.setattr(osm, "present_year", lambda: 2025)
    home = site_file.parent
    products = [*sorted(home.glob("scenes/*_12203?_2020*"))[::3][:6], *home.glob("scenes/*_12203?_1990*")]
    with (
        rasterio.open(home / "landcover.tif") as source,
        rasterio.open(services.folder / "cover.tif", "w", **source.profile) as copy,
    ):
        copy.write(np.array([80, 10, 30, 90, 40, 20, 50, 60], np.uint8)[source.read()])
    services.write("items", items := [*map(services.item, products), services.cover_item("cover.tif")])
    serve_outlines(services, villages, villages.representative_point())
    return items


@pytest.fixture
def bbox(items, villages):
    return villages.total_bounds.round(3).tolist()


@pytest.fixture
def run(services, bbox, tmp_path):
    """`map_region` with the default catalogue and Overpass server, which lead to the stand-ins."""

    def call(**keys):
        usual = {"bbox": bbox, "year": 2020, "imagery": {"sign": True}, "land_cover": {"sign": True}}
        return ebia_dl.map_region(**usual | keys, out=tmp_path / "out")

    return call


def record(tmp_path):
    return yaml.safe_load((tmp_path / "out/run-map.yaml").read_text())


def assert_mapped_with_world(services, tmp_path, reason):
    (said,) = [line for line in record(tmp_path)["warnings"] if "pretrained model 'world'" in line]
    assert reason in said
    assert record(tmp_path)["config"]["checkpoint"] == WORLD
    assert "and is not scored" in (tmp_path / "out/report.html").read_text()
    assert not (tmp_path / "out/metrics.json").exists()
    assert not services.requests("cover.tif")


def test_the_command_maps_a_box_end_to_end(services, bbox, tmp_path):
    out = tmp_path / "out"
    done = ebia(
        "map",
        f"bbox={bbox}",
        "year=2020",
        f"stac={services.url}",
        f"overpass={services.url}/api",
        "imagery.sign=true",
        "land_cover.sign=true",
        "model=rf_all_labels",
        "model.trees=12",
        "device=cpu",
        f"out={out}",
    )
    assert done.returncode == 0, done.stderr
    assert "this will download" in done.stderr.splitlines()[0]
    assert json.loads((out / "metrics.json").read_text())["models"]["rf"]["strict"]["f1_50"] > 0.3
    assert "OpenStreetMap" in (out / "report.html").read_text()
    assert "OpenStreetMap" in pyogrio.read_info(out / "settlements.gpkg")["layer_metadata"]["DESCRIPTION"]
    assert read(out / "probability.tif").shape == read(out / "landcover.tif").shape
    assert list(ebia_dl.load_site(out / "site.yaml").area) == bbox
    assert len(services.requests("interpreter")) == 1
    assert all(each["agent"].startswith("ebia-dl/") for each in services.requests())


def test_change_takes_a_box(services, bbox, tmp_path):
    changes = ebia_dl.change(
        bbox=bbox, years=[1990, 2020], checkpoint=WORLD, imagery={"sign": True}, out=tmp_path
    )
    assert (changes["status"] == "unchanged").sum() > 3
    assert not services.requests("cover") + services.requests("interpreter")


def test_change_searches_every_year_before_it_downloads_or_learns(services, bbox, tmp_path):
    with pytest.raises(InputError, match="1985: No scene"):
        ebia_dl.change(bbox=bbox, years=[1985, 2020], imagery={"sign": True}, out=tmp_path)
    assert not services.requests("/files/") + services.requests("interpreter")


def test_a_rerun_keeps_outlines_that_were_corrected(services, run, tmp_path):
    run(model=QUICK)
    path = tmp_path / "out/outlines.gpkg"
    gpd.read_file(path)[1:].to_file(path)
    corrected = path.read_bytes()
    for keys in ({"model": QUICK}, {"reference": False}):
        with pytest.raises(InputError, match=r"outlines.gpkg has changed since ebia wrote it"):
            run(**keys)
    assert path.read_bytes() == corrected


def test_change_learns_in_its_recent_year_and_maps_every_year_with_that(services, bbox, tmp_path):
    keys = {"imagery": {"sign": True}, "land_cover": {"sign": True}, "trainer": BRIEF}
    ebia_dl.change(bbox=bbox, years=[1990, 2020], out=tmp_path, **keys)
    assert load_bundle(tmp_path / "model").sites[0].year == 2020
    assert len(gpd.read_file(tmp_path / "outlines.gpkg")) > 10
    old = pyogrio.read_info(tmp_path / "1990/settlements.gpkg")["layer_metadata"]
    assert "the box" in old["TRAINING_GROUND"] and "OpenStreetMap" in old["DESCRIPTION"]


def test_change_does_without_a_sites_labels_that_fail_but_not_without_those_of_a_key(site, tmp_path, caplog):
    missing = tmp_path / "missing.gpkg"
    ebia_dl.change(replace(site, reference=missing), [2000, 2020], out=tmp_path / "out")
    assert re.search("Nothing could be learnt: .*missing.gpkg.*pretrained model", caplog.text)
    with pytest.raises(InputError, match=r"missing.gpkg does not exist"):
        ebia_dl.change(site, [2000, 2020], out=tmp_path / "out", reference=missing)


def test_the_command_learns_from_footprints_where_openstreetmap_has_no_outline(
    services, bbox, villages, roofs, tmp_path
):
    serve_outlines(services, [], villages.representative_point())
    services.overture(roofs)
    done = ebia(
        "map",
        f"bbox={bbox}",
        "year=2020",
        f"stac={services.url}",
        f"overpass={services.url}/api",
        f"overture={services.url}/overture",
        "imagery.sign=true",
        "land_cover.sign=true",
        "device=cpu",
        "trainer.max_steps=20",
        "trainer.batch_size=4",
        *(f"model.postprocess.{k}={v}" for k, v in FIXED.items()),
        f"out={(out := tmp_path / 'out')}",
    )
    assert done.returncode == 0, done.stderr
    assert re.search(
        "OpenStreetMap outlines 0 .* learns from the building footprints of Overture", done.stderr
    )
    for text in (done.stdout, (out / "report.html").read_text()):
        assert "derived by rule from the building footprints of Overture Maps" in text
    assert "Overture Maps Foundation, ODbL" in (out / "report.html").read_text()
    assert json.loads((out / "metrics.json").read_text())["models"]["unet"]["strict"]["f1_50"] > 0.5
    assert load_bundle(out / "model").model.details["fine_tuned"]
    assert ebia_dl.load_site(out / "site.yaml").reference.buildings == "overture"
    assert len(gpd.read_file(out / "outlines.gpkg")) > 10


def test_sentinel_2_is_mapped_with_the_pretrained_model(services, site, site_file, villages, run, tmp_path):
    surface, random = demo_surface(150, 0)[0], np.random.default_rng(0)
    renderer, palette, items = Renderer(surface, 10, 33, random), Palette(surface.region, random), []
    for month in (3, 6, 9):
        values, _ = renderer.scene(palette, Overpass(dt.date(2020, month, 1), "msi"), random)
        counts = np.rint(values.clip(0) * 10_000 + 1000).astype(np.uint16)
        layers = dict(zip(("B02", "B03", "B04", "B8A", "B11", "B12"), counts, strict=True))
        layers |= {"B08": layers["B8A"], "SCL": np.full_like(counts[0], 4)}
        for key, layer in layers.items():
            step = 1 if key in ("B02", "B03", "B04", "B08") else 2
            grid = replace(renderer.grid, resolution=10 * step, height=450 // step, width=450 // step)
            write_raster(services.folder / f"{month}/{key}.tif", layer[::step, ::step], grid)
        properties = {"datetime": f"2020-0{month}-01T03:00:00Z", "s2:processing_baseline": "05.00"}
        assets = {key: {"href": f"{services.url}/files/{month}/{key}.tif"} for key in layers}
        items.append(
            {"id": f"S2_{month}", "collection": "sentinel-2-l2a", "properties": properties, "assets": assets}
        )
    services.write("items", items)
    serve_outlines(services, [])
    run(imagery={"sign": True, "collection": "sentinel-2-l2a"})
    assert_mapped_with_world(services, tmp_path, "OpenStreetMap outlines 0 settlements")
    assert "3 scenes from" in (tmp_path / "out/report.html").read_text()
    scores = ebia_dl.evaluate(tmp_path / "out/settlements.gpkg", site.reference, min_area_ha=2)
    assert scores["strict"]["f1_50"] > 0.7


def test_a_score_that_leaves_out_built_ground_says_what_that_hides(services, villages, run, tmp_path):
    serve_outlines(services, villages[villages.index % 4 > 0])
    run(model=SMALL_MODELS["rf"])
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    scored, whole = (metrics["models"]["rf"][key] for key in ("strict", "with_unoutlined_ground"))
    assert whole["fp"] > scored["fp"] and whole["f1_50"] < scored["f1_50"]
    page = (tmp_path / "out/report.html").read_text()
    assert f"flatters the scores. With them, rf has {whole['fp']} false alarms in place of" in page


def test_good_outlines_fine_tune_the_pretrained_model(services, run, tmp_path, caplog):
    run(model={"route": "unet", "postprocess": FIXED}, trainer=BRIEF)
    assert "The model learns from OpenStreetMap, which outlines" in caplog.text
    assert not services.requests("overture")
    bundle = load_bundle(tmp_path / "out/model")
    assert bundle.model.details["fine_tuned"]
    assert bundle.sites[1:] == load_bundle(WORLD).sites
    assert "unet" in json.loads((tmp_path / "out/metrics.json").read_text())["models"]


def test_a_checkpoint_skips_the_labels_and_an_accepted_gap_is_named(services, items, run, trained, tmp_path):
    lost = items[0]["id"]
    services.fail({"path": f"{lost}_SR_B5", "how": 404})
    assert len(run(checkpoint=trained("rf"), reference="mine.gpkg")) > 5
    assert "'reference' is not used" in record(tmp_path)["warnings"][0]
    assert not services.requests("cover") + services.requests("interpreter")
    assert f"{lost} was left out: unreadable" in " ".join(record(tmp_path)["warnings"])
    assert f"{lost} was left out" in (tmp_path / "out/report.html").read_text()


def test_sparse_outlines_are_found_first_and_the_pretrained_model_maps(services, villages, run, tmp_path):
    serve_outlines(services, villages[:0], villages.representative_point()[:7])
    found = run()
    assert_mapped_with_world(services, tmp_path, "too few to learn from (10 are needed). Of the 7 villages")
    paths = [each["path"] for each in services.requests()]
    assert not any(path.startswith("/files/") for path in paths[: paths.index("/api/interpreter")])
    assert outlines(found) == outlines(ebia_dl.predict(tmp_path / "out/site.yaml", WORLD, tmp_path / "again"))


def test_outlines_that_miss_most_named_villages_are_not_learnt_from(services, villages, run, tmp_path):
    metric = villages.to_crs(villages.estimate_utm_crs())
    open_country = shapely.box(*metric.total_bounds).buffer(-200) - metric.buffer(400).union_all()
    named = gpd.GeoSeries([open_country], crs=metric.crs).sample_points(12, rng=0).explode().to_crs(4326)
    serve_outlines(services, villages, named)
    run()
    assert_mapped_with_world(services, tmp_path, "Of the 12 villages and towns it names, 12 lack an outline")


def test_footprints_that_miss_most_named_villages_are_not_learnt_from(services, roofs, run, tmp_path):
    open_country = shapely.box(*roofs.total_bounds).buffer(-200) - roofs.buffer(400, 2).union_all()
    named = gpd.GeoSeries([open_country], crs=roofs.crs).sample_points(12, rng=0).explode().to_crs(4326)
    serve_outlines(services, [], named)
    services.overture(roofs)
    run()
    assert_mapped_with_world(services, tmp_path, "Overture's footprints are too incomplete here. Of the 12")


def test_todays_outlines_do_not_label_1990(services, run, tmp_path):
    run(year=1990, train_year=1990)
    assert_mapped_with_world(services, tmp_path, "settlements of today, not those of 1990")
    assert not services.requests("interpreter") + services.requests("overture")


@pytest.mark.parametrize(
    ("keys", "year", "expected"),
    [
        ({}, 1990, 2020),
        ({}, 2012, 2012),
        ({"year": 1990, "reference": {"buildings": "roofs.csv"}}, 1990, 2020),
        ({"year": 1990, "reference": {"osm": True}, "imagery": {"stac": "earth_search"}}, 1990, 2023),
        ({"reference": {"osm": True}, "imagery": {"stac": "earth_search"}}, 1990, 2020),
        ({"reference": {"osm": True}, "imagery": {"stac": "earth_search"}}, 2016, 2016),
    ],
)
def test_the_year_to_learn_in_fits_the_labels(site, runtime, monkeypatch, keys, year, expected):
    monkeypatch.setattr(osm, "present_year", lambda: 2025)
    assert learning_year(replace(site, **keys), year, runtime) == expected


@pytest.mark.parametrize("train_year", [2020, None])
def test_a_model_learns_in_a_recent_year_and_maps_1990(run, tmp_path, monkeypatch, train_year):
    monkeypatch.setattr(osm, "present_year", lambda: 2025 if train_year else 2022)
    run(year=1990, train_year=train_year, model=QUICK)
    assert [site.year for site in load_bundle(tmp_path / "out/model").sites] == [2020]
    assert json.loads((tmp_path / "out/metrics.json").read_text())["year"] == 2020
    assert ebia_dl.load_site(tmp_path / "out/site.yaml").year == 1990
    page = (tmp_path / "out/report.html").read_text()
    assert "1 scenes from 1989-07-01" in page and "are of that year, not of 1990" in page


def test_another_route_is_told_that_the_outlines_are_of_today(services, run, caplog):
    services.fail({"path": "^/files/", "how": 404})  # it is said before any download
    with pytest.raises(InputError, match="could not be downloaded"):
        run(year=1990, train_year=1990, model=QUICK)
    assert "outlines are of today, and here they label the imagery of 1990" in caplog.text


def test_a_site_without_a_reference_is_mapped_with_the_pretrained_model(services, site, tmp_path):
    ebia_dl.map_region(site=replace(site, reference=None, year=2010), out=tmp_path / "out")
    assert_mapped_with_world(services, tmp_path, "There are no outlines to learn from")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "rf"}, "outlines 3 settlements here, too few"),
        ({"model": "unet_temporal"}, "outlines 3 settlements here, too few"),
        ({"model": "rf", "reference": False}, "no 'reference' to train the chosen model on"),
        ({"model": "rf", "bbox": COUNTRY}, r"not meant for a box of 15,4\d\d km².*region.osm.pbf"),
        ({"reference": "elsewhere.gpkg"}, "No settlement in .*elsewhere.gpkg overlaps"),
        ({"reference": "missing.osm.pbf"}, "missing.osm.pbf"),
        ({"reference": False, "train_year": 2020}, "train_year: nothing is trained"),
        ({"area": "elsewhere.gpkg"}, "either 'bbox' or 'area'"),
        ({"bbox": "elsewhere.gpkg"}, "A polygon file goes in 'area'"),
        ({"year": 1980}, "No scene of .* is usable"),
    ],
)
def test_what_the_user_chose_is_refused_before_any_download_and_not_replaced(
    services, villages, run, tmp_path, monkeypatch, keys, message
):
    monkeypatch.chdir(tmp_path)
    write_polygons("elsewhere.gpkg", [shapely.box(5, 50, 5.01, 50.01)], 4326)
    serve_outlines(services, villages[:3])
    with pytest.raises(InputError, match=message):
        run(**keys)
    assert not services.requests("/files/")
    assert not (tmp_path / "out").exists()


def test_an_overpass_that_is_down_gives_way_to_footprints(services, roofs, run, tmp_path):
    services.overture(roofs)
    services.fail({"path": "interpreter", "how": 504})
    run(model=QUICK)
    assert re.search(r"keeps failing: HTTP 504.* learns from the building", record(tmp_path)["warnings"][1])
    assert "footprints are not checked against the villages" in record(tmp_path)["warnings"][0]
    assert len(services.requests("interpreter")) == 6
    assert json.loads((tmp_path / "out/metrics.json").read_text())["reference_derived_from"]


@pytest.mark.parametrize("overture", [True, False])
def test_with_no_source_of_labels_the_pretrained_model_maps(services, run, tmp_path, overture):
    services.fail({"path": "interpreter|overture", "how": 504})
    run(overture=overture)
    assert_mapped_with_world(services, tmp_path, "Overture's catalogue" if overture else "HTTP 504")
    assert bool(services.requests("overture")) == overture


def test_with_no_source_of_labels_another_model_is_refused_before_any_download(services, run):
    services.fail({"path": "interpreter", "how": 504})
    with pytest.raises(InputError, match=r"Overpass at .* keeps failing: HTTP 504.*region.osm.pbf"):
        run(model="rf")
    assert len(services.requests("interpreter")) == 6
    assert not services.requests("/files/")


def test_a_year_long_past_is_mapped_even_if_no_recent_one_has_imagery(services, run, tmp_path):
    run(year=1990)
    assert_mapped_with_world(services, tmp_path, "No scene of the box")


def test_the_keys_of_the_sources_change_a_named_site(services, items, bbox, tmp_path):
    keys = {"site": "anhui", "bbox": bbox, "year": 2020, "model": QUICK, "out": tmp_path / "out"}
    other = f"{services.url}/other"
    ebia_dl.map_region(**keys, stac=other, imagery={"sign": True}, land_cover={"sign": True})
    used = ebia_dl.load_site(tmp_path / "out")
    assert [(each.stac, each.sign) for each in (*used.imagery, used.land_cover)] == [(other, True)] * 2
    assert not services.requests("planetary_computer")
    for command, years in ((ebia_dl.map_region, {"year": 2020}), (ebia_dl.change, {"years": [1990, 2020]})):
        with pytest.raises(InputError, match="no collection 'hls'"):
            command(site="anhui", bbox=bbox, imagery={"collection": "hls"}, out=tmp_path / "out", **years)


def test_a_map_that_is_not_scored_still_describes_its_model(site, trained, tmp_path):
    ebia_dl.map_region(site=site, checkpoint=trained("rf"), out=tmp_path)
    assert (tmp_path / "figures/importances_final_map.png").exists()
    assert (tmp_path / "tables/postprocess_final_map.csv").exists()


def test_the_keys_of_the_sources_change_a_site_of_files_or_are_refused(site, tmp_path):
    assert choose_site(site, None, None, SourceKeys(land_cover=False)).land_cover is None
    (files,) = choose_site(site, None, None, SourceKeys(imagery={"level1": True})).imagery
    assert files == replace(site.imagery[0], level1=True)
    (catalogue,) = choose_site(site, None, None, SourceKeys(imagery={"stac": "earth_search"})).imagery
    assert (catalogue.stac, catalogue.path) == ("earth_search", None)
    with pytest.raises(InputError, match=r"stac: .* reads files.*imagery.stac=earth_search"):
        ebia_dl.change(site, [2000, 2020], out=tmp_path, stac="earth_search")


def test_keys_that_have_no_part_in_a_run_are_named(site, trained, tmp_path):
    files = replace(site, imagery=replace(site.imagery[0], requester_pays=True))
    keys = {"model": "rf", "trainer": "gpu", "overpass": "http://127.0.0.1/api"}
    ebia_dl.map_region(site=files, checkpoint=trained("rf"), out=tmp_path / "out", **keys)
    said = " ".join(record(tmp_path)["warnings"])
    for unused in ("model", "trainer", "overpass", "requester_pays"):
        assert f"'{unused}' is not used" in said


def test_missing_land_cover_is_named_before_any_download(services, items, run):
    services.write("items", items[:-1])
    with pytest.raises(InputError, match=r"land_cover: .* has no collection 'esa-worldcover'"):
        run()
    assert not services.requests("/files/")


def test_overpass_is_not_asked_for_a_country(services, run, caplog):
    run(bbox=COUNTRY, dry_run=True)
    assert "is asked for 10,000 at most" in caplog.text and "pretrained model 'world'" in caplog.text
    services.fail({"path": "^/files/", "how": 404})
    with pytest.raises(InputError, match="could not be downloaded"):
        run(bbox=COUNTRY)
    assert not services.requests("interpreter")


def test_a_dry_run_counts_what_is_not_cached_and_fetches_nothing(services, bbox, run, tmp_path, caplog):
    plan = run(dry_run=True)
    assert list(plan["files"]) == [7] * 6
    box = gpd.GeoSeries([shapely.box(*bbox)], crs=4326).to_crs(32650)[0]
    pixels = box.buffer(9000, join_style="mitre").area / 30**2  # with its surroundings
    assert plan["megabytes"].sum() == pytest.approx(42 * pixels * 2e-6, rel=0.01)
    assert "42 files of 6 scenes" in caplog.text and "1 files of land cover" in caplog.text
    assert not services.requests("/files/") + services.requests("token") + services.requests("interpreter")
    assert not (tmp_path / "out").exists()

    ebia_dl.prepare(
        ebia_dl.config.Site(name="a", year=2020, area=bbox, imagery=services.source), tmp_path / "a"
    )
    assert not run(dry_run=True)["files"].any()


@pytest.fixture
def district(services, items, bbox, tmp_path):
    """A triangle, and a scene that reaches only the other half of a box around it."""
    west, south = bbox[:2]
    triangle = shapely.Polygon([(west, south), (west + 0.03, south), (west, south + 0.03)])
    items[0]["geometry"] = shapely.box(west + 0.07, south + 0.07, west + 1, south + 1).__geo_interface__
    services.write("items", items)
    path = tmp_path / "Our district (2020).gpkg"
    gpd.GeoSeries([triangle], crs=4326).to_crs(3857).to_file(path)
    return path


def test_a_polygon_file_takes_the_place_of_the_box(services, items, district, run, tmp_path):
    run(bbox=None, area=district, reference=False)
    assert_mapped_with_world(services, tmp_path, "There are no outlines to learn from")
    assert not services.requests(items[0]["id"]) + services.requests("interpreter")
    with rasterio.open(tmp_path / "out/probability.tif") as file:
        mapped = np.isfinite(file.read(1)).sum() * 30**2
        assert mapped == pytest.approx(gpd.read_file(district).to_crs(file.crs).area[0], rel=0.03)


def test_the_command_takes_a_polygon_no_outlines_and_a_dry_run(services, district, tmp_path):
    keys = f"area={district}", "year=2020", f"stac={services.url}", f"overpass={services.url}/api"
    done = ebia("map", *keys, "reference=false", "dry_run=true", f"out={tmp_path / 'out'}")
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    assert "35 files of 5 scenes" in done.stderr and "pretrained model 'world'" in done.stderr
    assert not (tmp_path / "out").exists()
