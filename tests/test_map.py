"""A region from a catalogue and OpenStreetMap, against the services of `services.py`."""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyogrio
import pytest
import rasterio
import yaml
from builders import GRID, SMALL_MODELS, ebia, prepared, read, scene, site_of, textured
from planetary_computer import sas, settings

import ebia_dl
from ebia_dl import InputError
from ebia_dl.geo.grid import Window
from ebia_dl.geo.placing import bounds_in_degrees
from ebia_dl.imagery.products.landsat import band_numbers
from ebia_dl.remote import patience
from ebia_dl.remote.overpass import fetch_features

ASSETS = ("blue", "green", "red", "nir08", "swir16", "swir22")


@dataclass
class Services:
    folder: Path
    url: str

    @property
    def source(self):
        return {"stac": self.url, "sign": True}

    def write(self, name, content):
        (self.folder / f"{name}.json").write_text(json.dumps(content))

    def requests(self, part=""):
        """The status and size of each answer to a path that holds `part`."""
        lines = [line.split() for line in (self.folder / "requests.log").read_text().splitlines()]
        return [(int(status), int(size)) for path, status, size in lines if part in path]

    def item(self, product):
        name, satellite = (
            shutil.copytree(product, self.folder / "scenes" / product.name).name,
            int(product.name[3]),
        )
        layers = {key: f"SR_B{n}" for key, n in zip(ASSETS, band_numbers(satellite).values(), strict=True)}
        properties = {
            "datetime": f"{name[17:21]}-{name[21:23]}-{name[23:25]}T10:00:00Z",
            "platform": f"landsat-{satellite}",
            "landsat:wrs_path": name[10:13],
            "eo:cloud_cover": 10,
        }
        assets = {
            key: {"href": f"{self.url}/files/scenes/{name}/{name}_{layer}.TIF"}
            for key, layer in {**layers, "qa_pixel": "QA_PIXEL"}.items()
        }
        return {"id": name, "collection": "landsat-c2-l2", "properties": properties, "assets": assets}


@pytest.fixture
def services(tmp_path, monkeypatch):
    (folder := tmp_path / "served").mkdir()
    with subprocess.Popen(
        [sys.executable, Path(__file__).with_name("services.py"), folder], stdout=subprocess.PIPE
    ) as server:
        running = Services(folder, f"http://127.0.0.1:{int(server.stdout.readline())}")
        running.write("faults", {})
        monkeypatch.setenv("PC_SDK_SAS_URL", f"{running.url}/token")
        monkeypatch.setenv("EBIA_CACHE", str(tmp_path / "cache"))
        monkeypatch.setattr(patience, "FIRST_WAIT_S", 0.001)
        settings.Settings.get.cache_clear()
        sas.TOKEN_CACHE.clear()
        yield running
        server.kill()


@pytest.fixture
def bbox(services, site_file):
    """Serves the simulated site, and gives a box inside it."""
    home = site_file.parent
    items = [services.item(product) for product in sorted(home.glob("scenes/*_12203?_2020*"))[::2]]
    with (
        rasterio.open(home / "landcover.tif") as source,
        rasterio.open(services.folder / "cover.tif", "w", **source.profile) as copy,
    ):
        copy.write(np.array([80, 10, 30, 90, 40, 20, 50, 60], np.uint8)[source.read()])
    dated = {"datetime": None, "start_datetime": "2020-01-01T00:00:00Z"}
    cover = {
        "id": "cover",
        "collection": "esa-worldcover",
        "properties": dated,
        "assets": {"map": {"href": f"{services.url}/files/cover.tif"}},
    }
    services.write("items", [*items, cover])

    villages, elements = gpd.read_file(home / "reference.gpkg").to_crs(4326), []
    for way, village in enumerate(villages.geometry, 1):
        nodes = [
            {"type": "node", "id": 1000 * way + n, "lon": x, "lat": y}
            for n, (x, y) in enumerate(village.exterior.coords[:-1])
        ]
        ring = [node["id"] for node in (*nodes, nodes[0])]
        elements += [*nodes, {"type": "way", "id": way, "nodes": ring, "tags": {"landuse": "residential"}}]
    services.write("overpass", {"version": 0.6, "elements": elements})
    return villages.total_bounds.round(3).tolist()


def test_the_command_maps_a_box_end_to_end(services, bbox, tmp_path):
    out = tmp_path / "out"
    done = ebia(
        "map", f"bbox={bbox}", "year=2020", f"stac={services.url}", f"overpass={services.url}/api",
        "imagery.sign=true", "land_cover.sign=true", "model=rf_all_labels", "model.trees=12",
        f"out={out}",
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    assert "this will download" in done.stderr.splitlines()[0]
    assert json.loads((out / "metrics.json").read_text())["models"]["rf"]["strict"]["f1_50"] > 0.3
    assert "OpenStreetMap" in (out / "report.html").read_text()
    assert "OpenStreetMap" in pyogrio.read_info(out / "settlements.gpkg")["layer_metadata"]["DESCRIPTION"]
    assert read(out / "probability.tif").shape == read(out / "landcover.tif").shape
    assert list(ebia_dl.load_site(out / "site.yaml").area) == bbox


def test_faults_are_outlasted_and_the_composite_equals_that_from_disk(services, bbox, tmp_path):
    statuses = {
        "^/$": (502, 1),
        "search": (429, 3),
        "SR_B4": (503, 3),
        "QA_PIXEL": (429, 2),
        "token": (429, 1),
    }
    services.write("faults", {"statuses": statuses, "token_life": 40})
    remote = prepared(site_of(services.source, area=bbox), tmp_path / "remote")
    np.testing.assert_equal(
        remote, prepared(site_of(services.folder / "scenes", area=bbox), tmp_path / "local")
    )
    assert {status for status, _ in services.requests()} >= {403, 429, 502, 503}

    before = len(services.requests("files"))
    services.write("faults", {"statuses": {".": (503, 1000)}})
    np.testing.assert_equal(remote, prepared(site_of(services.source, area=bbox), tmp_path / "offline"))
    assert len(services.requests("files")) == before


def test_a_checkpoint_skips_the_labels_and_an_unreadable_scene_is_named(services, bbox, trained, tmp_path):
    lost = min((services.folder / "scenes").iterdir()).name
    services.write("faults", {"statuses": {f"{lost}_SR_B5": (500, 1000)}})
    found = ebia_dl.map_region(
        bbox, 2020, out=tmp_path / "out", imagery=services.source, checkpoint=trained("rf")
    )
    assert len(found) > 5
    assert not services.requests("cover") + services.requests("interpreter")
    assert f"{lost} was left out: unreadable" in " ".join(
        yaml.safe_load((tmp_path / "out/run-map.yaml").read_text())["warnings"]
    )
    assert f"{lost} was left out" in (tmp_path / "out/report.html").read_text()


def test_only_the_needed_window_is_downloaded(services, tmp_path):
    grid = replace(GRID, height=1024, width=1024)
    services.write("items", [services.item(scene(tmp_path / "in", textured(grid), grid=grid))])
    area = bounds_in_degrees(grid.crop(Window(300, 300, 50, 50)))
    assert prepared(site_of(services.source, area=area), tmp_path / "out")["count"][25, 25] == 1
    stored = sum(file.stat().st_size for file in services.folder.rglob("*.TIF"))
    assert sum(size for _, size in services.requests("files")) < stored / 5


def test_a_catalogue_that_stays_down_is_named(services, bbox, tmp_path):
    services.write("faults", {"statuses": {"search": (500, 1000)}})
    keys = {"stac": services.url, "overpass": services.url, "model": SMALL_MODELS["rf"]}
    with pytest.raises(InputError, match=f"catalogue {services.url} gave no usable answer"):
        ebia_dl.map_region(bbox, 2020, out=tmp_path / "out", **keys)
    assert not (tmp_path / "out").exists()


def test_overpass_is_asked_again_when_busy_and_half_an_answer_is_refused(services, bbox, tmp_path):
    def fetch():
        return fetch_features(
            tuple(bbox), {"landuse": ["residential"]}, f"{services.url}/api/interpreter", tmp_path
        )

    services.write("faults", {"overpass": {"remark": "runtime error: Query timed out"}})
    with pytest.raises(InputError, match="Query timed out"):
        fetch()
    services.write("faults", {"statuses": {"interpreter": (504, 2)}})
    assert len(fetch()) > 15
