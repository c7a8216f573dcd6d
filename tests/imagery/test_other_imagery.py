"""Sentinel-2, HLS, PlanetScope, Earth Engine exports, and rasters with stated bands."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from builders import GRID, SPECTRUM, flat, prepared, site_of, spectrum_of, stack

import ebia_dl
from ebia_dl import InputError
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.imagery.scene import ROLES
from ebia_dl.simulate.files import write_raster
from ebia_dl.simulate.sensors import CLEAR

TWENTY = replace(GRID, resolution=20)
SENTINEL = ("B02", "B03", "B04", "B8A", "B11", "B12")
OLI = [f"SR_B{number}" for number in range(2, 8)]
METADATA = """<Level-2A_User_Product><PROCESSING_BASELINE>05.00</PROCESSING_BASELINE>
<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>{}</Level-2A_User_Product>"""


def counts(values, shift=0):
    return np.rint(values * 1e4 + shift).astype(np.uint16)


def collection_2(values):
    return np.rint((values + 0.2) / 0.0000275).astype(np.uint16)


def first_row(value, rest):
    return np.where(np.indices(GRID.window.shape)[0] == 0, value, rest).astype(np.uint8)


def sentinel(folder, shift):
    for name, band in zip(SENTINEL, counts(flat(), shift), strict=True):
        write_raster(folder / f"T31UFT_20200601T104021_{name}_20m.tif", band, TWENTY)
    write_raster(folder / "T31UFT_20200601T104021_SCL_20m.tif", first_row(9, 4), TWENTY)


@pytest.mark.parametrize("zipped", [False, True])
def test_a_safe_product_takes_its_offset_from_its_metadata(tmp_path, zipped):
    safe = tmp_path / "in/S2A_MSIL2A_20200601T104021_N0500_R008_T31UFT_20230101T000000.SAFE"
    sentinel(safe / "GRANULE/L2A_T31UFT/IMG_DATA/R20m", 1500)
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{band}">-1500</BOA_ADD_OFFSET>' for band in range(13))
    (safe / "MTD_MSIL2A.xml").write_text(METADATA.format(offsets))
    path = shutil.make_archive(tmp_path / "product", "zip", safe.parent) if zipped else safe
    composite = prepared(site_of(path), tmp_path / "out")
    assert spectrum_of(composite) == pytest.approx(SPECTRUM, abs=1e-6)
    assert (composite["count"] == first_row(0, 1)).all()


@pytest.mark.parametrize("shift", [0, 1000])
def test_loose_sentinel_bands_show_their_offset_in_their_pixels(tmp_path, caplog, shift):
    sentinel(tmp_path / "in", shift)
    assert spectrum_of(prepared(site_of(tmp_path / "in"), tmp_path / "out")) == pytest.approx(
        SPECTRUM, abs=1e-6
    )
    assert ("offset of 1000 was removed" in caplog.text) == bool(shift)


@pytest.mark.parametrize(("kind", "names"), [("S30", SENTINEL), ("L30", [f"B0{n}" for n in range(2, 8)])])
def test_hls_is_read_with_its_fmask(tmp_path, kind, names):
    for name, band in [*zip(names, counts(flat()), strict=True), ("Fmask", first_row(66, 64))]:
        write_raster(tmp_path / f"in/HLS.{kind}.T31UFT.2020153T104021.v2.0.{name}.tif", band, GRID)
    composite = prepared(site_of(tmp_path / "in"), tmp_path / "out")
    assert spectrum_of(composite) == pytest.approx(SPECTRUM)
    assert (composite["count"] == first_row(0, 1)).all()


@pytest.mark.parametrize(
    ("suffix", "order"), [("SR", [0, 1, 2, 3]), ("SR_8b_clip", [5, 0, 5, 1, 5, 2, 5, 3])]
)
def test_planetscope_gives_the_features_that_four_bands_allow(tmp_path, suffix, order):
    write_raster(
        tmp_path / f"in/20200601_104021_12_2413_3B_AnalyticMS_{suffix}.tif", counts(flat())[order], GRID
    )
    write_raster(tmp_path / "in/20200601_104021_12_2413_3B_udm2.tif", np.stack([first_row(0, 1)] * 8), GRID)
    composite = prepared(site_of(tmp_path / "in"), tmp_path / "out")
    assert spectrum_of(composite) == pytest.approx(SPECTRUM[:4])
    assert {name.split("_")[0] for name in composite} == {*ROLES[:4], "evi", "ndwi", "count"}
    assert (composite["count"] == first_row(0, 1)).all()


def test_a_tobands_stack_in_split_tiles_with_zeros_for_no_data(tmp_path):
    images = {"LC08_198024_20200701": 1.2, "1_LC08_198024_20200601": 0.8, "LC08_198024_20100601": 2}
    quality = np.full((1, *GRID.window.shape), CLEAR, np.uint16)
    values = np.concatenate(
        [part for gain in images.values() for part in (collection_2(gain * flat()), quality)]
    )
    values[:7, 0] = 0
    names = [f"{image}_{band}" for image in images for band in (*OLI, "QA_PIXEL")]
    for col in (0, 25):
        tile = GRID.crop(Window(0, col, 40, 25))
        stack(tmp_path / f"in/export-0000000000-{col:010}.tif", values[..., col : col + 25], names, tile)
    composite = prepared(site_of(tmp_path / "in"), tmp_path / "out")
    assert (composite["count"] == first_row(1, 2)).all()
    assert spectrum_of(composite) == pytest.approx(SPECTRUM, abs=2e-5)


@pytest.mark.parametrize(
    "values", [collection_2(flat()), flat().astype(np.float32)], ids=["counts", "scaled"]
)
def test_an_export_in_degrees_goes_on_a_grid_in_metres(tmp_path, values):
    stack(
        tmp_path / "in/LC08_198024_20200601.tif", values, OLI, Grid("EPSG:4326", 34, -14, 0.000269495, 40, 50)
    )
    assert spectrum_of(prepared(site_of(tmp_path / "in"), tmp_path / "out")) == pytest.approx(
        SPECTRUM, abs=2e-5
    )
    with rasterio.open(tmp_path / "out/composite.tif") as file:
        assert (file.crs, file.res) == ("EPSG:32736", (30, 30))


@pytest.mark.parametrize("by", ["number", "description", "file"])
def test_stated_bands_go_by_number_description_or_file(tmp_path, by):
    values = counts(flat(), 500)
    if by == "file":
        for role, band in zip(ROLES, values, strict=True):
            write_raster(tmp_path / f"in/2020-06-01/{role}.tif", band, GRID)
    else:
        stack(tmp_path / "in/image_2020-06-01.tif", values[::-1], "fedcba")
    bands = {"number": range(6, 0, -1), "description": "abcdef", "file": [f"{role}.tif" for role in ROLES]}[
        by
    ]
    source = {
        "path": tmp_path / "in",
        "bands": dict(zip(ROLES, bands, strict=True)),
        "scale": 1e-4,
        "offset": -0.05,
    }
    assert spectrum_of(prepared(site_of(source), tmp_path / "out")) == pytest.approx(SPECTRUM, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "cannot be reflectance"),
        ({"scale": 0.0000275}, "missing 'imagery.offset'"),
        ({"scale": 1e-8}, "cannot be reflectance"),
        ({"bands": {"blue": 1, "nir": 9}}, "has no band '9'"),
        ({"bands": {"blue": 1, "NIR1": 2}}, "not a role"),
        ({"bands": None}, "no known product"),
        ({"date": None}, "no date in its name"),
    ],
)
def test_values_that_cannot_be_right_are_explained(tmp_path, keys, message):
    write_raster(tmp_path / "image.tif", collection_2(flat()), GRID)
    source = {
        "path": tmp_path / "image.tif",
        "date": "2020-06-01",
        "bands": dict(zip(ROLES, range(1, 7), strict=True)),
    }
    with pytest.raises(InputError, match=message):
        ebia_dl.prepare(site_of(source | keys), tmp_path / "out")
