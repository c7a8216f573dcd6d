import json
import shutil
import sqlite3
import zipfile
from contextlib import closing
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from builders import GRID, boxes, write_polygons
from pyarrow import parquet

from ebia_dl import InputError
from ebia_dl.config import Outlines
from ebia_dl.geo.grid import Window
from ebia_dl.io.vectors.reading import read_polygons
from ebia_dl.io.vectors.writing import export_copy, write_geopackage, write_table
from ebia_dl.simulate.files import write_raster

VILLAGES = gpd.GeoSeries([GRID.box(Window(2, 3, 5, 6)), GRID.box(Window(20, 20, 8, 4))], crs=GRID.crs)


def save(folder, kind):
    path, frame = folder / f"é b.{kind}", gpd.GeoDataFrame(geometry=VILLAGES)
    if kind == "parquet":
        frame.to_crs(3035).to_parquet(path)
    elif kind == "tif":
        write_raster(path, (GRID.rasterize(VILLAGES.to_numpy(), GRID.window) > 0).astype(np.uint8), GRID)
    elif kind == "zip":
        (folder / "pack/inner").mkdir(parents=True)
        shutil.make_archive(path.with_suffix(""), "zip", save(folder / "pack/inner", "shp").parents[1])
    elif kind == "kmz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(save(folder, "kml"), "doc.kml")
    elif kind == "kml":
        frame.to_crs(4326).to_file(path, driver="KML", layer="villages")
    else:
        frame.to_crs(3857 if kind in ("gpkg", "shp") else 4326).to_file(path)
    return path


@pytest.mark.parametrize("kind", ["gpkg", "shp", "zip", "geojson", "kml", "kmz", "parquet", "tif"])
def test_every_format_gives_the_same_polygons(tmp_path, kind):
    found = read_polygons(Outlines(path=save(tmp_path, kind)), GRID.crs)
    assert len(found) == 2
    assert found.union_all().symmetric_difference(VILLAGES.union_all()).area < 5


def test_repairs_are_made_and_counted(tmp_path, caplog):
    bow_tie = shapely.Polygon([(0, 0), (100, 100), (100, 0), (0, 100)])
    raised, first, second, neighbour = boxes(
        (200, 0, 300, 100), (400, 0, 500, 100), (450, 0, 550, 100), (550, 0, 650, 100)
    )
    shapes = [bow_tie, shapely.force_3d(raised, 5), first, second, neighbour, shapely.Point(0, 0), None]
    found = read_polygons(Outlines(path=write_polygons(tmp_path / "a.geojson", shapes)))
    assert list(found.area) == [5000, *[10_000] * 4]
    assert found.is_valid.all()
    assert "1 flattened from 3D; 1 invalid made valid; 2 without an area dropped" in caplog.text


def test_a_file_of_several_layers_needs_a_name(tmp_path):
    for layer, count in (("roads", 1), ("villages", 2)):
        path = write_polygons(tmp_path / "a.gpkg", VILLAGES[:count], layer=layer)
    assert len(read_polygons(Outlines(path=path, layer="villages"))) == 2
    with pytest.raises(InputError, match="several layers: roads, villages"):
        read_polygons(Outlines(path=path))


@pytest.mark.filterwarnings("ignore:'crs' was not provided")  # the test leaves it out
@pytest.mark.parametrize("name", ["a.shp", "a.geojson", "a.gpkg"])
def test_a_missing_crs_is_asked_for(tmp_path, name):
    path = write_polygons(tmp_path / name, VILLAGES.to_numpy(), None)
    with pytest.raises(InputError, match="Give it as 'crs'"):
        read_polygons(Outlines(path=path))
    assert read_polygons(Outlines(path=path, crs=GRID.crs)).geom_equals(VILLAGES).all()


def test_a_raster_of_classes_is_not_taken_for_a_mask(tmp_path):
    write_raster(tmp_path / "a.tif", GRID.rasterize(VILLAGES.to_numpy(), GRID.window), GRID)
    with pytest.raises(InputError, match="several values"):
        read_polygons(Outlines(path=tmp_path / "a.tif"))
    assert list(read_polygons(Outlines(path=tmp_path / "a.tif", values=[2])).area) == [32 * 900]


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize(
    ("kind", "suffix"),
    [("geoparquet", "parquet"), ("geojson", "geojson"), ("shapefile", "shp"), ("kml", "kml")],
)
def test_exports_read_back(tmp_path, kind, suffix, count):
    export_copy(tmp_path / "a.gpkg", gpd.GeoDataFrame({"id": [1, 2]}, geometry=VILLAGES)[:count], kind)
    assert [path.name for path in tmp_path.glob(f"*.{suffix}")] == [f"a.{suffix}"]
    if count:
        assert list(read_polygons(Outlines(path=tmp_path / f"a.{suffix}"), GRID.crs).area) == pytest.approx(
            list(VILLAGES.area), abs=5
        )


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [("geoparquet", "parquet"), ("geojson", "geojson"), ("shapefile", "txt"), ("kml", "kml")],
)
def test_a_copy_keeps_the_credits(tmp_path, kind, suffix):
    note = "Simulated data. © Smith & Sons"
    export_copy(tmp_path / "a.gpkg", gpd.GeoDataFrame({"id": [1, 2]}, geometry=VILLAGES), kind, note)
    stored = {
        "parquet": lambda path: parquet.read_schema(path).metadata[b"description"].decode(),
        "geojson": lambda path: json.loads(path.read_bytes())["description"],
        "txt": lambda path: path.read_text("utf-8").strip(),
        "kml": lambda path: ElementTree.parse(path).findtext(".//{*}Folder/{*}description"),
    }
    assert stored[suffix](tmp_path / f"a.{suffix}") == note


def test_a_geopackage_is_of_a_version_that_older_programs_know(tmp_path):
    write_geopackage(tmp_path / "a.gpkg", {"a": gpd.GeoDataFrame(geometry=VILLAGES)})
    with closing(sqlite3.connect(tmp_path / "a.gpkg")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (10200,)


def test_a_geopackage_comes_with_its_style(tmp_path):
    frame = gpd.GeoDataFrame({"outcome": ["hit", "miss"]}, geometry=VILLAGES)
    write_geopackage(
        tmp_path / "a.gpkg", {"a": frame}, style=("outcome", {"hit": "#0000ff", "miss": "#ff0000"})
    )
    renderer = ElementTree.parse(tmp_path / "a.qml").find("renderer-v2")
    assert renderer.get("attr") == "outcome"
    assert [each.get("value") for each in renderer.iter("category")] == ["hit", "miss"]


def test_text_cannot_run_as_a_formula_and_numbers_stay_numbers(tmp_path):
    write_table(tmp_path / "a.csv", pd.DataFrame({"=name": ["=1+1", "@a"], "value": [-1.5, 2]}))
    assert (tmp_path / "a.csv").read_text() == "'=name,value\n'=1+1,-1.5\n'@a,2.0\n"
