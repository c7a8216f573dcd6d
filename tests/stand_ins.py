"""Fixtures that start the servers of `services.py`, and stock them."""

import json
import logging
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import geopandas as gpd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from planetary_computer import settings

from ebia_dl.imagery.products.landsat import band_numbers
from ebia_dl.io.remote import catalogue, overpass, overture, retry

ASSETS = ("blue", "green", "red", "nir08", "swir16", "swir22")


@dataclass
class Services:
    folder: Path
    url: str
    waits: list = field(default_factory=list)  # the seconds that the product would have slept

    @property
    def source(self):
        return {"stac": self.url, "sign": True}

    def write(self, name, content):
        (self.folder / "next.json").write_text(json.dumps(content))
        (self.folder / "next.json").replace(self.folder / f"{name}.json")

    def fail(self, *rules, **faults):
        """Set the faults, and forget the requests and waits so far."""
        self.write("faults", {"rules": rules, **faults})
        (self.folder / "requests.log").write_text("")
        self.waits.clear()

    def requests(self, part=""):
        """Those whose path holds `part`."""
        entries = map(json.loads, (self.folder / "requests.log").read_text().splitlines())
        return [entry for entry in entries if part in entry["path"]]

    def item(self, product):
        """Serve a Landsat product, and give its item."""
        name = shutil.copytree(product, self.folder / "scenes" / product.name).name
        satellite = int(name[3])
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

    def cover_item(self, name, collection="esa-worldcover", asset="map"):
        dated = {"datetime": None, "start_datetime": "2020-01-01T00:00:00Z"}
        assets = {asset: {"href": f"{self.url}/files/{name}"}}
        return {"id": name, "collection": collection, "properties": dated, "assets": assets}

    def overture(self, *parts, release="2026-01-21.0"):
        """Serve each GeoSeries as a file of Overture's buildings, and give the files."""
        rows, files = [], []
        for kind in ("building_part", "building"):
            for number, part in enumerate(each.to_crs("OGC:CRS84") for each in parts):
                name = f"release/{release}/theme=buildings/type={kind}/part-{number}.zstd.parquet"
                (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                frame = gpd.GeoDataFrame({"id": part.index.astype(str), "height": 5.0}, geometry=part)
                frame.to_parquet(path, compression="zstd", write_covering_bbox=True, row_group_size=2000)
                extent = dict(zip(("xmin", "ymin", "xmax", "ymax"), part.total_bounds, strict=True))
                assets = {"aws": {"href": f"{self.url}/overture/{name}"}}
                rows.append({"type": "Feature", "collection": kind, "bbox": extent, "assets": assets})
                files.append(path)
        (self.folder / release).mkdir(exist_ok=True)
        pq.write_table(pa.Table.from_pylist(rows), self.folder / release / "collections.parquet")
        releases = [index.parent.name for index in self.folder.glob("*/collections.parquet")]
        links = [{"rel": "child", "href": f"./{each}/catalog.json"} for each in releases]
        self.write(
            "catalog", {"type": "Catalog", "id": "Overture Releases", "latest": release, "links": links}
        )
        return files[len(parts) :]


class Elements(list):
    """An answer of Overpass, built up from coordinates in degrees."""

    def node(self, lon, lat, **tags):
        self.append({"type": "node", "id": len(self) + 1, "lon": lon, "lat": lat, "tags": tags})
        return len(self)

    def way(self, corners, **tags):
        nodes = {corner: self.node(*corner) for corner in dict.fromkeys(corners)}
        self.append({"type": "way", "id": len(self) + 1, "nodes": [nodes[c] for c in corners], "tags": tags})
        return len(self)

    def multipolygon(self, outer, inner=(), **tags):
        members = [
            {"type": "way", "ref": way, "role": role}
            for role, ways in (("outer", outer), ("inner", inner))
            for way in ways
        ]
        tags = {"type": "multipolygon", **tags}
        self.append({"type": "relation", "id": len(self) + 1, "members": members, "tags": tags})


@contextmanager
def serving(folder, *certificate):
    """Gives the port of a server of `folder`."""
    command = [sys.executable, "-S", Path(__file__).with_name("services.py"), folder, *certificate]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            yield int(server.stdout.readline())
        finally:
            server.kill()


@pytest.fixture
def services(tmp_path, monkeypatch, caplog):
    """Every default address leads to the stand-ins, and waits are noted, not slept."""
    (folder := tmp_path / "served").mkdir()
    with serving(folder) as port:
        running = Services(folder, f"http://127.0.0.1:{port}")
        running.fail()
        running.write("overpass", {"version": 0.6, "elements": []})
        for name in [name for name in os.environ if name.startswith(("AWS_", "GDAL_HTTP"))]:
            monkeypatch.delenv(name)
        for name, value in {
            "PC_SDK_SAS_URL": f"{running.url}/token",
            "PC_SDK_SUBSCRIPTION_KEY": "",
            "EBIA_CACHE": str(tmp_path / "cache"),
            "AWS_S3_ENDPOINT": running.url.removeprefix("http://"),
            "AWS_HTTPS": "NO",
            "AWS_VIRTUAL_HOSTING": "FALSE",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
        }.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr(retry, "pause", lambda seconds, _: running.waits.append(seconds))
        monkeypatch.setattr(overpass, "PUBLIC_SERVER", f"{running.url}/api")
        monkeypatch.setattr(overture, "CATALOGUE", f"{running.url}/overture")
        for name in catalogue.CATALOGUES:
            monkeypatch.setitem(catalogue.CATALOGUES, name, f"{running.url}/{name}")
        logger = logging.getLogger("ebia_dl")  # a command that ran in this process has changed it
        monkeypatch.setattr(logger, "propagate", True)
        monkeypatch.setattr(logger, "handlers", [])
        caplog.set_level(logging.INFO, "ebia_dl")
        settings.Settings.get.cache_clear()
        yield running
