"""Cubes and frames in the place of files."""

import datetime as dt
import gc
import tracemalloc
from dataclasses import replace
from pathlib import Path

import dask
import dask.array
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray
from builders import GRID, outlines, read, scene, site_of, stack, textured
from reading import assert_reads, counts, strip

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import Outlines, Site
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.simulate.sensors import CLEAR, CLOUD

NAMES = ["blue", "green", "red", "nir08", "swir16", "swir22", "qa_pixel"]
LAYERS = [*(f"SR_B{number}" for number in range(2, 8)), "QA_PIXEL"]


def cube_of(folders, grid):
    """Scenes of Landsat 8, as odc-stac loads them."""
    values = np.stack(
        [[read(next(each.glob(f"*{layer}.TIF")))[0] for layer in LAYERS] for each in folders], 1
    )
    x, y = grid.centres(grid.window)
    times = pd.to_datetime([each.name.split("_")[3] for each in folders])
    variables = {
        name: (("time", "y", "x"), each, {"nodata": 0}) for name, each in zip(NAMES, values, strict=True)
    }
    return xarray.Dataset(variables, {"time": times, "x": x, "y": y}, {"crs": grid.crs})


@pytest.fixture(scope="module")
def scenes(site):
    """Four scenes of the simulated site, and a site of them."""
    folders = sorted(site.imagery[0].path.glob("LC08*_12203?_2020*"))[:4]
    files = [{"path": str(each)} for each in folders]
    return folders, Site(year=2020, imagery=files)


def test_a_cube_gives_the_map_of_its_files_and_the_map_is_scored_as_its_file(site, scenes, runtime, tmp_path):
    folders, files = scenes
    cube = cube_of(folders, fetch_imagery(files, runtime).grid).chunk({"x": 70, "y": (100, 10, 40)})
    found, expected = (
        ebia_dl.predict(each, out=tmp_path / name, report=False)
        for name, each in {"a": cube, "b": files}.items()
    )
    assert len(found) and outlines(found) == outlines(expected)
    villages = gpd.read_file(site.reference.path)
    assert ebia_dl.evaluate(found, villages) == ebia_dl.evaluate(
        tmp_path / "b/settlements.gpkg", site.reference
    )

    probability = ebia_dl.open_probability(tmp_path / "a")
    np.testing.assert_array_equal(probability, read(tmp_path / "b/probability.tif")[0])
    np.testing.assert_array_equal(probability["x"], cube["x"])
    composite = ebia_dl.open_composite(cube)
    in_file = read(ebia_dl.prepare(files, tmp_path / "c"))
    np.testing.assert_allclose(composite.to_dataarray()[:18], in_file[:18], atol=1e-4)
    assert len(ebia_dl.plot_map(found.to_crs(4326), cube).axes[1].collections[0].get_segments()) >= len(found)


def test_a_map_in_memory_remembers_the_ground_that_its_model_has_learnt(site, trained, tmp_path):
    found = ebia_dl.predict(site, trained("built_buffer"), tmp_path, report=False)
    assert ebia_dl.evaluate(found[found["area_ha"] > 1], site.reference)["strict"] is None


def test_an_array_as_stackstac_makes_it(tmp_path, runtime):
    quality = np.where(strip(), CLOUD, CLEAR)
    folder = scene(tmp_path, textured(), quality)
    array = cube_of([folder], GRID).to_dataarray("band").astype(float)
    array[:6] = array[:6] * 2.75e-5 - 0.2
    array = array.assign_coords(platform=("time", ["landsat-8"]), instruments=((), np.array({"oli", "tirs"})))
    assert_reads(array.assign_attrs(spec=object()), runtime, textured(), ~strip())
    older = array.assign_coords(platform=("time", ["landsat-7"]))
    assert fetch_imagery(site_of(older), runtime).selection.used[0].before_oli


def test_files_may_have_the_common_names_too(tmp_path, runtime):
    names = ["blue", "green", "red", "nir", "swir16", "swir22", "scl"]
    layers = np.uint16([*counts(textured()), np.where(strip(), 9, 4)])
    assert_reads(stack(tmp_path / "a_20200601.tif", layers, names), runtime, textured(), ~strip())


def test_a_lazy_cube_is_never_held_whole(tmp_path, runtime):
    def peak(rows):
        grid = replace(GRID, height=rows, width=512)
        values = dask.array.full((2, *grid.window.shape), 0.1, chunks=(1, 512, 512))
        x, y = grid.centres(grid.window)
        coordinates = {"time": pd.to_datetime(["2020-05-01", "2020-06-01"]), "x": x, "y": y}
        variables = {name: (("time", "y", "x"), values * n) for n, name in enumerate(NAMES[:4], 1)}
        site = ebia_dl.load_site(xarray.Dataset(variables, coordinates, {"crs": GRID.crs}))
        with dask.config.set(scheduler="synchronous"):
            tracemalloc.start()
            assert fetch_imagery(site, runtime).grid == grid
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(512)  # it loads the libraries
    assert peak(5120) < 0.1 * 4 * 2 * 5120 * 512 * 8


def test_a_frame_lasts_as_long_as_its_settings(site):
    source = Outlines(path=gpd.read_file(site.reference.path).assign(fid="a"))
    path = str(source.path)
    gc.collect()
    assert len(gpd.read_file(path))
    del source
    gc.collect()
    assert not Path(path).exists()


def test_a_wrong_type_is_an_input_error(site, tmp_path):
    frame, cube = gpd.read_file(site.reference.path), cube_of([scene(tmp_path)], GRID)
    long = xarray.concat([cube, cube.assign_coords(time=[dt.datetime(2010, 1, 1)])], "time")
    for call, cause in [
        (lambda: ebia_dl.predict(np.zeros((6, 9, 9))), "not a ndarray"),
        (lambda: ebia_dl.predict(frame), "not a GeoDataFrame"),
        (lambda: ebia_dl.predict(long), "dates from 2010 to 2020"),
        (lambda: ebia_dl.predict(cube.drop_attrs(), out=tmp_path / "out"), "has no CRS"),
        (lambda: Site(year=2020, imagery=frame), "not a GeoDataFrame"),
        (lambda: ebia_dl.evaluate(cube, frame), "not a Dataset"),
        (lambda: ebia_dl.evaluate(pd.DataFrame(frame), frame), "not a DataFrame"),
        (lambda: ebia_dl.evaluate(frame, frame.set_crs(None, allow_override=True)), "has no CRS"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
